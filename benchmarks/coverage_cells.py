"""The models of the coverage study. Each makes a fresh data set from a generator."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import optimize, stats

import pomp_models as pm

Z = stats.norm.ppf(0.975)


@dataclass(frozen=True)
class Cell:
    truth: dict  # Of the estimated parameters.
    start: dict
    budget: int | None
    # Returns a simulator, and what is known of the exact 95% intervals: their widths on the
    # estimation scale, or their natural ends by name, or None.
    fresh: Callable
    half_widths: dict | None = None  # Of the paper's design about the truth, on its own scale.
    paper_transform: dict = field(default_factory=dict)
    options: dict = field(default_factory=dict)  # For infer.


def from_model(build, truth=None, particles=None, exact=None):
    build = functools.cache(build)

    def fresh(rng):
        model = build().with_data(pm.simulate(build(), truth, rng=rng))
        return pm.loglik_simulator(model, particles, fixed=truth), exact and exact(model)

    return fresh


def negative_binomial_width(model):
    """The likelihood-ratio interval for the log rate."""
    y = model.data["y"]
    best = -np.log(y.mean())

    def loglik(x):
        return len(y) * x - (len(y) + y.sum()) * np.log1p(np.exp(x))

    def excess(x):
        return loglik(x) - loglik(best) + Z**2 / 2

    return [optimize.brentq(excess, best, best + 5) - optimize.brentq(excess, best - 5, best)]


def kalman_width(model):
    """From the exact log-likelihood's curvature, over about two standard errors each way."""
    low, middle, high = (pm.kalman(model, {"theta": x}).loglik for x in (0.0, 0.02, 0.04))
    return [2 * Z * 0.02 / np.sqrt(2 * middle - low - high)]


def gamma_poisson(n):
    fresh = from_model(lambda: pm.gamma_poisson(n), exact=negative_binomial_width)
    return Cell({"rate": 1.0}, {"rate": 20.0}, 400, fresh, {"rate": 0.2}, {"rate": "none"})


def normal_normal(n, truth, tau, start, half_width):
    widths = [2 * Z * np.sqrt((tau**2 + 1) / n)] * len(truth)
    fresh = from_model(
        lambda: pm.normal_normal(n, dim=len(truth)), {**truth, "tau": tau}, exact=lambda _: widths
    )
    return Cell(truth, dict.fromkeys(truth, start), 1000, fresh, dict.fromkeys(truth, half_width))


def volatility(names, budget):
    def chosen(**values):
        return {name: values[name] for name in names}

    return Cell(
        chosen(kappa=0.8, tau=1.0, mu=0.0),
        chosen(kappa=0.5, tau=2.0, mu=1.0),
        budget,
        from_model(lambda: pm.stochastic_volatility(500)),
        chosen(kappa=1.0 if len(names) == 1 else 0.5, tau=0.2, mu=0.4),
    )


def ricker():
    """Chaotic dynamics, in which even 1,000 particles lose track of some data sets."""
    return pm.Model(
        {"y": np.zeros(100)},
        states=["N"],
        params={"r": 44.7},
        transforms={"r": "log"},
        rinit=lambda: {"N": 7.0},
        rprocess=lambda N, r, rng: {"N": r * N * np.exp(-N + 0.3 * rng.normal())},
        dmeasure=lambda y, N: pm.poisson_logpmf(y, 10 * N),
        rmeasure=lambda N, rng: {"y": rng.poisson(10 * N)},
    )


SIZES = 10.0 ** np.arange(-2, 4)  # Of the regression's coefficients.


def regression(rng, n=500):
    """Y = X beta + U + N(0, 1), with U simulated; the columns are correlated and badly scaled."""
    X = (np.sqrt(0.7) * rng.normal(size=(n, 1)) + np.sqrt(0.3) * rng.normal(size=(n, 6))) / SIZES
    y = X @ SIZES + rng.normal(scale=np.sqrt(2), size=n)

    def simulator(params, rng):
        return -0.5 * (y - X @ [params[f"b{k}"] for k in range(6)] - rng.standard_normal(n)) ** 2

    return simulator, 2 * Z * np.sqrt(2 * np.diag(np.linalg.inv(X.T @ X)))


COEFFICIENTS = {f"b{k}": size for k, size in enumerate(SIZES)}
CELLS = {
    "gamma-poisson-100": gamma_poisson(100),
    "gamma-poisson-1000": gamma_poisson(1000),
    "normal-normal-1d": normal_normal(200, {"theta": 0.0}, 30.0, 500.0, 20.0),
    "normal-normal-2d": normal_normal(1000, {"theta1": 1.0, "theta2": 1.0}, 1.0, -10.0, 0.2),
    "linear-gaussian": Cell(
        {"theta": 0.02},
        {"theta": -0.05},
        400,
        from_model(lambda: pm.linear_gaussian(200), particles=200, exact=kalman_width),
        {"theta": 0.1},
    ),
    "volatility-1": volatility(["kappa"], 200),
    "volatility-2": volatility(["kappa", "tau"], 300),
    "volatility-3": volatility(["kappa", "mu", "tau"], 500),
    "measles": Cell(
        {"R0": 56.8},
        {"R0": 45.0},
        100,
        from_model(lambda: pm.measles("London", cases=104), particles=200),
        {"R0": 0.1},
    ),
    "regression-6": Cell(
        COEFFICIENTS,
        dict.fromkeys(COEFFICIENTS, 0.0),
        1800,
        regression,
        {name: size / 2 for name, size in COEFFICIENTS.items()},
    ),
    "ricker": Cell({"r": 44.7}, {"r": 20.0}, 150, from_model(ricker), {"r": 0.2}),
}
# Above the usual budget the window is sized by another rule, and bias has less noise to hide in.
CELLS |= {
    f"{name}-tenfold": replace(CELLS[name], budget=10 * CELLS[name].budget)
    for name in ("gamma-poisson-100", "gamma-poisson-1000")
}
# Raising the particles starts the window afresh, which 500 simulations can hardly afford.
CELLS["volatility-3-more"] = replace(CELLS["volatility-3"], budget=750)
CELLS["volatility-1-tenfold"] = replace(CELLS["volatility-1"], budget=2000)
