"""Cells of the coverage study in which one polynomial does not do. `infer` sets its own effort."""

import functools

import numpy as np
from coverage_cells import Cell, Z, from_model
from scipy import linalg, optimize

import pomp_models as pm

N = 200


def exact_interval(profile, grid, bounds=(0.0, np.inf)):
    """The likelihood-ratio interval of a profile. Where it passes the grid, it ends at a bound."""
    heights = np.array([profile(x) for x in grid])
    k = heights.argmax()
    around = grid[max(k - 1, 0)], grid[min(k + 1, len(grid) - 1)]
    top = -optimize.minimize_scalar(lambda x: -profile(x), bounds=around, method="bounded").fun
    cutoff = max(top, heights[k]) - Z**2 / 2
    first, last = np.flatnonzero(heights > cutoff)[[0, -1]]

    def crossing(k):
        return optimize.brentq(lambda x: profile(x) - cutoff, grid[k], grid[k + 1])

    return (
        crossing(first - 1) if first else bounds[0],
        crossing(last) if last < len(grid) - 1 else bounds[1],
    )


def uncoupled(rng, params):
    """A generator for these values alone, so that a shared seed cannot cancel the noise."""
    digits = np.array(list(params.values()), dtype=float).view(np.uint32)
    return np.random.default_rng([int(rng.integers(2**32)), *digits.tolist()])


def with_noise(pieces, sd):
    """A simulator whose total has this standard deviation, and which cannot be coupled."""
    return lambda params, rng: pieces(**params) + uncoupled(rng, params).normal(0, sd / N**0.5, N)


def positive_mean(truth):
    def fresh(rng):
        y = truth + rng.standard_normal(N)

        def pieces(a):
            return -0.5 * (y - a) ** 2

        exact = exact_interval(lambda a: pieces(a).sum(), np.linspace(0, 1, 201))
        return with_noise(pieces, 1.0), {"a": exact}

    return Cell({"a": truth}, {"a": 1.0}, None, fresh, options={"transform": {"a": "log"}})


TIMES = np.linspace(0, 1, N)


def saturation(rng):
    """y = A (1 - exp(-k t)) + N(0, 1), stopped early, so that little but A k is determined."""
    y = 6 * -np.expm1(-1.5 * TIMES) + rng.standard_normal(N)

    def pieces(A, k):
        return -0.5 * (y + A * np.expm1(-k * TIMES)) ** 2

    rates = np.geomspace(1e-6, 50, 1500)
    shapes = -np.expm1(-np.outer(rates, TIMES))
    products, squares = shapes @ y, np.sum(shapes**2, axis=1)

    def over_rates(A):
        return np.max(A * products - A**2 * squares / 2)

    def over_levels(k):
        return np.interp(np.log(k), np.log(rates), products**2 / squares / 2)

    exact = {
        "A": exact_interval(over_rates, np.geomspace(1, 1e4, 200)),
        "k": exact_interval(over_levels, np.geomspace(1e-5, 40, 400)),
        "slope": exact_interval(lambda slope: over_rates(slope / rates), np.linspace(2, 25, 100)),
    }
    return with_noise(pieces, 0.7), exact


def autoregression(n, params, transforms, particles):
    return pm.Model(
        {"y": np.zeros(n)},
        states=["x"],
        params=params,
        transforms=transforms,
        rinit=lambda x0: {"x": x0},
        rprocess=lambda x, sigma, rng: {"x": 0.8 * x + sigma * rng.normal()},
        dmeasure=lambda y, x, tau: pm.normal_logpdf(y, x, tau),
        rmeasure=lambda x, tau, rng: {"y": rng.normal(x, tau)},
        particles=particles,
    )


def exact_autoregression(name, grid, bounds):
    def exact(model):
        y, lags = model.data["y"], np.arange(len(model.times))
        response = np.tril(linalg.toeplitz(0.8**lags))
        values, vectors = np.linalg.eigh(response @ response.T)

        def loglik(value):
            p = {**model.params, name: value}
            variances = p["sigma"] ** 2 * values + p["tau"] ** 2
            errors = (y - p["x0"] * 0.8 ** (lags + 1)) @ vectors
            return -0.5 * np.sum(np.log(variances) + errors**2 / variances)

        return {name: exact_interval(loglik, grid, bounds)}

    return exact


def outbreak():
    """Twenty weeks of a chain-binomial epidemic among 2,000 people."""

    def rprocess(S, I, beta, rng):
        infected = rng.binomial(S, 1 - np.exp(-beta * I / 2000))
        return {"S": S - infected, "I": infected}

    return pm.Model(
        {"y": np.zeros(20)},
        states=["S", "I"],
        params={"beta": 1.5, "rho": 0.4},
        transforms={"beta": "log", "rho": "logit"},
        rinit=lambda: {"S": 1990.0, "I": 10.0},
        rprocess=rprocess,
        dmeasure=lambda y, I, rho: pm.negative_binomial_logpmf(y, 10, mean=rho * I + 0.1),
        rmeasure=lambda I, rho, rng: {"y": rng.negative_binomial(10, mean=rho * I + 0.1)},
        particles=200,
    )


def logistic_regression(dim, rng, n=1000, sd=1.0):
    """Correlated columns on scales from 0.1 to 10. Returns the simulator, X, y and the truth."""
    scales = np.logspace(-1, 1, dim)
    X = (rng.normal(size=(n, 1)) + 0.7 * rng.normal(size=(n, dim))) * scales
    truth = np.cos(np.arange(dim) * 2.0) / np.sqrt(dim) / scales
    y, names = rng.logistic(size=n) < X @ truth, [f"b{k:02}" for k in range(dim)]

    def simulator(params, rng):
        odds = X @ [params[name] for name in names]
        return y * odds - np.logaddexp(0, odds) + uncoupled(rng, params).normal(0, sd / n**0.5, n)

    return simulator, X, y, dict(zip(names, truth, strict=True))


BENT = {"transform": {"A": "log", "k": "log"}}
SLOPE = {"derived": {"slope": lambda p: p["A"] * p["k"]}, "intervals": "slope"}
TWENTY = logistic_regression(20, np.random.default_rng(0))[-1]
CELLS = {
    "initial-value": Cell(
        {"x0": 3.0},
        {"x0": 1.0},
        None,
        from_model(
            functools.partial(autoregression, 50, {"x0": 3.0, "sigma": 0.5, "tau": 0.5}, {}, 100),
            exact=exact_autoregression("x0", np.linspace(-5, 11, 40), (-np.inf, np.inf)),
        ),
    ),
    "at-bound": positive_mean(0.0),
    "near-bound": positive_mean(1.5 / np.sqrt(N)),
    "bent-ridge": Cell({"A": 6.0, "k": 1.5}, {"A": 1.0, "k": 5.0}, None, saturation, options=BENT),
    "derived": Cell({"slope": 9.0}, {"A": 1.0, "k": 5.0}, None, saturation, options=BENT | SLOPE),
    "outbreak": Cell(
        {"beta": 1.5, "rho": 0.4}, {"beta": 2.5, "rho": 0.2}, None, from_model(outbreak)
    ),
    "uneven-noise": Cell(
        {"tau": 0.6},
        {"tau": 2.0},
        None,
        from_model(
            functools.partial(
                autoregression, 60, {"x0": 0.0, "sigma": 0.7, "tau": 0.6}, {"tau": "log"}, 50
            ),
            exact=exact_autoregression("tau", np.linspace(0.001, 2.5, 100), (0.0, np.inf)),
        ),
    ),
    "logistic-20": Cell(
        {name: TWENTY[name] for name in ("b00", "b07", "b13", "b19")},
        dict.fromkeys(TWENTY, 0.0),
        None,
        lambda rng: (logistic_regression(20, rng)[0], None),
        options={"intervals": ["b00", "b07", "b13", "b19"]},
    ),
}
