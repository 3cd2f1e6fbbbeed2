"""Linear Gaussian models of coupled units, with their exact likelihoods."""

import numpy as np
from scipy import linalg, optimize, stats

import pomp_models as pm


def kalman(y, transition, noise, error, blocks=None):
    """The pieces and filtered means of x' = transition x + N(0, noise), y = x + N(0, error^2).

    x starts at 0. Given `blocks` as a 0-1 matrix, it is the block filter with unlimited particles.
    """
    mean, spread = np.zeros(y.shape[1]), np.zeros((y.shape[1],) * 2)
    pieces, means = [], []
    for row in y:
        mean, spread = transition @ mean, transition @ spread @ transition.T + noise
        spread = spread if blocks is None else spread * blocks
        seen = ~np.isnan(row)
        total = spread[np.ix_(seen, seen)] + error**2 * np.eye(seen.sum())
        residual = row[seen] - mean[seen]
        solved = np.linalg.solve(total, np.column_stack([residual, spread[seen]]))
        pieces.append(-0.5 * (residual @ solved[:, 0] + np.linalg.slogdet(2 * np.pi * total)[1]))
        mean, spread = mean + solved[:, 1:].T @ residual, spread - spread[:, seen] @ solved[:, 1:]
        means.append(mean)
    return np.array(pieces), np.array(means)


def in_blocks(units, size):
    block = np.arange(units) // size
    return block[:, None] == block


def _model(y, params, transforms, rprocess, **options):
    units = y.shape[1]
    return pm.Model(
        {"y": y},
        units=[f"u{k}" for k in range(units)],
        states=["x"],
        params=params,
        transforms=transforms,
        rinit=lambda: np.zeros(units),
        rprocess=rprocess,
        dmeasure=lambda y, x, tau: pm.normal_logpdf(y, x, tau),
        rmeasure=lambda x, tau, rng: rng.normal(x, tau),
        **options,
    )


def ring(y, **options):
    """Each unit drifts towards the mean of its two neighbours."""

    def rprocess(x, a, c, sigma, rng):
        return rng.normal(a * x + c * (np.roll(x, 1) + np.roll(x, -1)) / 2, sigma)

    params = {"a": 0.6, "c": 0.2, "sigma": 1.0, "tau": 1.0}
    return _model(y, params, {"sigma": "log", "tau": "log"}, rprocess, **options)


def ring_matrices(units, a=0.6, c=0.2, sigma=1.0, tau=1.0):
    eye = np.eye(units)
    return a * eye + c * (np.roll(eye, 1, 0) + np.roll(eye, -1, 0)) / 2, sigma**2 * eye, tau


def _distances(units):
    return linalg.circulant(np.minimum(np.arange(units), units - np.arange(units)))


def brownian(y, **options):
    """Random walks on a circle, which share more of their noise the nearer they are."""
    distances = _distances(y.shape[1])

    def rprocess(x, rho, sigma, rng):
        return x + sigma * (rho**distances @ rng.standard_normal(len(x)))

    params = {"rho": 0.4, "sigma": 1.0, "tau": 1.0}
    return _model(y, params, {"rho": "logit", "sigma": "log", "tau": "log"}, rprocess, **options)


def brownian_matrices(units, rho=0.4, sigma=1.0, tau=1.0):
    root = sigma * rho ** _distances(units)
    return np.eye(units), root @ root.T, tau


def precise(y, error, guided=True, **options):
    """Autoregressions that are seen almost exactly, with the locally best proposal."""

    def proposal(x, y, a, sigma, rng):
        gain = np.where(np.isnan(y), 0.0, sigma**2 / (sigma**2 + error**2))
        mean = a * x + gain * np.nan_to_num(y - a * x)
        sd = np.where(np.isnan(y), sigma, error * np.sqrt(gain))
        new = rng.normal(mean, sd)
        weight = pm.normal_logpdf(new, a * x, sigma) - pm.normal_logpdf(new, mean, sd)
        return {"x": new, "log_weight": weight}

    return pm.Model(
        {"y": y},
        states=["x"],
        params={"a": 0.6, "sigma": 1.0},
        transforms={"sigma": "log"},
        rinit=lambda: np.zeros(y.shape[1:]),
        rprocess=lambda x, a, sigma, rng: rng.normal(a * x, sigma),
        dmeasure=lambda y, x: pm.normal_logpdf(y, x, error),
        proposal=proposal if guided else None,
        **options,
    )


def alone(units, a=0.6, sigma=1.0):
    """The matrices of `precise`, for an error of 1e-5."""
    return ring_matrices(units, a, 0.0, sigma, 1e-5)


def simulated(matrices, times, seed):
    """Data that owe nothing to the code under test."""
    (transition, noise, error), rng = matrices, np.random.default_rng(seed)
    x, rows, root = np.zeros(len(noise)), [], np.linalg.cholesky(noise)
    for _ in range(times):
        x = transition @ x + root @ rng.standard_normal(len(x))
        rows.append(rng.normal(x, error))
    return np.array(rows)


def profile_intervals(y, matrices, start):
    """Kalman's 95% profile intervals for the parameters in `start`, by name."""
    names, drop = list(start), stats.chi2.ppf(0.95, 1) / 2
    usual = matrices(y.shape[1])
    # The matrices are circulant, so Fourier's modes are independent scalar models.
    assert all(np.allclose(x, linalg.circulant(x[:, 0])) for x in usual[:2])
    modes = np.fft.fft(y, norm="ortho")

    def loss(values):
        transition, noise, error = matrices(y.shape[1], **dict(zip(names, values, strict=True)))
        a, q = np.fft.fft(transition[:, 0]).real, np.fft.fft(noise[:, 0]).real
        mean, spread, total = 0.0, 0.0, 0.0
        for row in modes:
            mean, spread = a * mean, a * a * spread + q
            variance = spread + error**2
            total += (np.abs(row - mean) ** 2 / variance + np.log(variance)).sum() / 2
            mean, spread = mean + spread / variance * (row - mean), spread * error**2 / variance
        return total

    best = optimize.minimize(loss, list(start.values()))

    def excess(value, k):
        def held(rest):
            return loss(np.insert(rest, k, value))

        rest = np.delete(best.x, k)
        return (optimize.minimize(held, rest).fun if len(rest) else held(rest)) - best.fun - drop

    def end(k, sign):
        step = sign * np.sqrt(best.hess_inv[k, k])
        while excess(best.x[k] + step, k) < 0:
            step *= 1.5
        return optimize.brentq(excess, best.x[k], best.x[k] + step, args=(k,), xtol=1e-5)

    return {name: np.array([end(k, -1), end(k, 1)]) for k, name in enumerate(names)}


def misses(fit, exact):
    """How far each interval's worse end is from the exact one, in widths."""
    return {x: np.abs(fit.interval(x) - ends).max() / np.ptp(ends) for x, ends in exact.items()}
