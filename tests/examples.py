"""Small problems with known answers, shared by several test files."""

import numpy as np
from scipy import optimize, stats

import pomp_models as pm
import sbi_meta as sbi


def quadratic_simulations(rng, n=60, size=40, dim=1, noise=0.3, centre=0.0):
    """Pieces -|y_i - theta|^2 / 2 plus noise: the metamodel holds exactly. Also the MESLE."""
    y, theta = centre + rng.normal(size=(n, dim)), rng.uniform(-1, 1, (size, dim))
    ll = -0.5 * ((y[:, None] - theta) ** 2).sum(axis=2) + noise * rng.normal(size=(n, size))
    return sbi.simll(ll, theta), y.mean(axis=0)


def critical_value(slopes, centre=None):
    """Student's 97.5% point, on Satterthwaite's degrees of freedom, but at least 11."""
    n, squares = len(slopes), (slopes - (np.mean(slopes) if centre is None else centre)) ** 2
    excess_kurtosis = np.mean(squares**2) / np.mean(squares) ** 2 - 3
    df = 1 / (1 / (n - 1) + max(excess_kurtosis, 0) / (2 * n))
    return stats.t(max(df, min(n - 1, 11))).ppf(0.975)


class NormalMean:
    """A log-likelihood simulator for the mean `a` of unit-variance data."""

    def __init__(self, y, noise=0.3):
        self.y, self.noise, self.calls = y, noise, 0

    def __call__(self, params, rng):
        self.calls += 1
        return -0.5 * (self.y - params["a"]) ** 2 + self.noise * rng.standard_normal(len(self.y))


def random_walk(y=(0.0, 0.0, 0.0), **changes):
    """x takes N(0, sd^2) steps from 0, and is observed with unit noise."""
    parts = {
        "states": ["x"],
        "params": {"sd": 1.0},
        "transforms": {"sd": "log"},
        "rinit": lambda: {"x": 0.0},
        "rprocess": lambda x, sd, rng: {"x": x + rng.normal(0, sd)},
        "dmeasure": lambda y, x: pm.normal_logpdf(y, x),
        "rmeasure": lambda x, rng: {"y": rng.normal(x)},
    }
    return pm.Model({"y": y}, **parts | changes)


def exact_random_walk(y, sd=1.0):
    model = pm.linear_gaussian(y, transition=[[1.0]], process_cov=[[sd**2]])
    return pm.kalman(model)


def assert_unbiased(logliks, exact):
    """The likelihood estimates average to the exact one, within four standard errors."""
    ratios = np.exp(np.asarray(logliks) - exact)
    se = ratios.std(ddof=1) / np.sqrt(len(ratios))
    assert se < 0.1, "too noisy to show anything"
    assert abs(ratios.mean() - 1) < 4 * se


def filter_logliks(model, runs, particles, params=None):
    rngs = np.random.default_rng(1).spawn(runs)
    return pm.loglik_simulator(model, particles).batch([params or {}] * runs, rngs).sum(axis=1)


def exact_interval(loglik, start, k, bounds, level=0.95):
    """Parameter k's likelihood-ratio interval, by SciPy's optimiser. A bound can be an end."""

    def best(box):
        x = np.clip(start, *np.transpose(box))
        return optimize.minimize(lambda x: -loglik(*x), x, bounds=box, tol=1e-12)

    top = best(bounds)
    cutoff = top.fun + stats.chi2.ppf(level, 1) / 2

    def excess(value):
        return best([*bounds[:k], (value, value), *bounds[k + 1 :]]).fun - cutoff

    return tuple(
        bound if excess(bound) < 0 else optimize.brentq(excess, top.x[k], bound)
        for bound in bounds[k]
    )


def uncoupled(rng, params):
    """A generator that shares no random numbers with that of any other parameter values."""
    digits = np.array(list(params.values()), dtype=float).view(np.uint32)
    return np.random.default_rng([int(rng.integers(2**32)), *digits.tolist()])


class Noise:
    """Whether `with_noise` gives simulators that a shared seed couples. A fixture sets it."""

    is_coupled = True


def with_noise(pieces, sd):
    """A simulator of `pieces(**params)`, whose total has this standard deviation."""
    is_coupled = Noise.is_coupled

    def simulator(params, rng):
        exact, rng = pieces(**params), rng if is_coupled else uncoupled(rng, params)
        return exact + sd / np.sqrt(np.size(exact)) * rng.standard_normal(np.shape(exact))

    return simulator


def assert_ends(fit, name, exact):
    """A search's errors are at most about 4% of the width, so four of them are 16%."""
    np.testing.assert_allclose(fit.interval(name), exact, rtol=0, atol=4 * 0.04 * np.ptp(exact))
