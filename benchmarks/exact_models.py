"""`infer` with every default, on state-space models whose likelihood can be computed exactly.

python benchmarks/exact_models.py --data-sets 101 108 --seeds 3. No rule was tuned on these models.
"""

import argparse
import functools
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from math import exp, log, sqrt
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, stats
from timing import heading, row

import pomp_models as pm
import sbi_meta as sbi

FALL = stats.chi2.ppf(0.95, 1) / 2
REACH = 9.0  # From the truth, on the estimation scale. A profile that is level so far is unbounded.


class Case(NamedTuple):
    n: int
    truth: dict[str, float]
    start: dict[str, float]
    transforms: dict[str, Any]
    functions: tuple  # rinit, rprocess, dmeasure and rmeasure
    loglik: Any  # Of the observations and the parameters

    def model(self, y, params):
        names = "rinit", "rprocess", "dmeasure", "rmeasure"
        functions = dict(zip(names, self.functions, strict=True))
        return pm.Model(
            {"y": y}, states=["x"], params=params, transforms=self.transforms, **functions
        )


def forward(first, transitions, densities):
    """The log-likelihood of a hidden Markov chain."""
    total, weights = 0.0, first
    for density in densities:
        weights = weights @ transitions * density
        total += np.log(weights.sum())
        weights = weights / weights.sum()
    return total


def kalman(y, mean, shift, slope, sigma, tau):
    total, variance = 0.0, 0.0
    for observed in y:
        mean, variance = shift + slope * mean, slope**2 * variance + sigma**2
        spread, error = variance + tau**2, observed - mean
        total -= (np.log(2 * np.pi * spread) + error**2 / spread) / 2
        mean, variance = mean + variance / spread * error, variance * tau**2 / spread
    return total


def by_count(y, pmf):
    return pmf(np.arange(y.max() + 1)[:, None])[y.astype(int)]


def regimes_loglik(y, p, q, low, high):
    densities = stats.poisson.pmf(y[:, None], [low, high])
    return forward(np.full(2, 0.5), np.array([[1 - p, p], [q, 1 - q]]), densities)


def thinning_loglik(y, alpha, rate, rho):
    mean = rate / (1 - alpha)
    x = np.arange(int(min(mean + 7 * sqrt(mean) + 25, 220)))
    moves = stats.binom.pmf(x, x[:, None], alpha) @ stats.poisson.pmf(x - x[:, None], rate)
    densities = by_count(y, lambda k: stats.binom.pmf(k, x, rho))
    return forward(stats.poisson.pmf(x, mean), moves, densities)


def sis_step(x, beta, gamma, rng):
    return x - rng.binomial(x, gamma) + rng.binomial(60 - x, 1 - exp(-beta * (x + 0.5) / 60))


def sis_loglik(y, beta, gamma, rho):
    x = np.arange(61)
    stay = stats.binom.pmf(x, x[:, None], 1 - gamma)
    new = stats.binom.pmf(x, 60 - x[:, None], -np.expm1(-beta * (x[:, None] + 0.5) / 60))
    moves = np.array([np.convolve(a, b)[:61] for a, b in zip(stay, new, strict=True)])
    return forward(1.0 * (x == 8), moves, by_count(y, lambda k: stats.binom.pmf(k, x, rho)))


def latent_loglik(y, sigma, mu, phi=0.0):
    z = np.linspace(-5.5, 5.5, 161)
    moves = np.exp(-((z - phi * z[:, None]) ** 2) / (2 * (1 - phi**2)))
    densities = by_count(y, lambda k: stats.poisson.pmf(k, np.exp(mu + sigma * z)))
    first = stats.norm.pdf(z)
    return forward(first / first.sum(), moves / moves.sum(axis=1)[:, None], densities)


NORMAL = lambda y, x, tau: pm.normal_logpdf(y, x, tau), lambda x, tau, rng: rng.normal(x, tau)
REPORTED = lambda y, x, rho: pm.binomial_logpmf(y, x, rho), lambda x, rho, rng: rng.binomial(x, rho)
POISSON = (
    lambda y, x, mu: pm.poisson_logpmf(y, exp(mu + x)),
    lambda x, mu, rng: rng.poisson(exp(mu + x)),
)
CASES = {
    "Two Poisson regimes": Case(
        107,
        {"p": 0.08, "q": 0.12, "low": 15.0, "high": 26.0},
        {"p": 0.3, "q": 0.3, "low": 10.0, "high": 30.0},
        {"p": "logit", "q": "logit", "low": "log", "high": "log"},
        (
            lambda rng: float(rng.random() < 0.5),
            lambda x, p, q, rng: float(rng.random() < (1 - q if x else p)),
            lambda y, x, low, high: pm.poisson_logpmf(y, high if x else low),
            lambda x, low, high, rng: rng.poisson(high if x else low),
        ),
        regimes_loglik,
    ),
    "Gompertz": Case(
        100,
        {"r": 0.2, "K": 1.5, "sigma": 0.15, "tau": 0.1},
        {"r": 0.5, "K": 1.0, "sigma": 0.3, "tau": 0.3},
        dict.fromkeys(["r", "K", "sigma", "tau"], "log"),
        (
            lambda: 0.0,
            lambda x, r, K, sigma, rng: rng.normal(log(K) + exp(-r) * (x - log(K)), sigma),
            *NORMAL,
        ),
        lambda y, r, K, sigma, tau: kalman(y, 0.0, (1 - exp(-r)) * log(K), exp(-r), sigma, tau),
    ),
    "Local level": Case(
        100,
        {"sigma": 0.38, "tau": 1.23, "x0": 11.2},
        {"sigma": 1.0, "tau": 1.0, "x0": 10.0},
        {"sigma": "log", "tau": "log"},
        (lambda x0: x0, lambda x, sigma, rng: rng.normal(x, sigma), *NORMAL),
        lambda y, sigma, tau, x0: kalman(y, x0, 0.0, 1.0, sigma, tau),
    ),
    "Under-reported INAR(1)": Case(
        200,
        {"alpha": 0.7, "rate": 3.0, "rho": 0.6},
        {"alpha": 0.5, "rate": 5.0, "rho": 0.5},
        {"alpha": "logit", "rate": "log", "rho": "logit"},
        (
            lambda alpha, rate, rng: rng.poisson(rate / (1 - alpha)),
            lambda x, alpha, rate, rng: rng.binomial(x, alpha) + rng.poisson(rate),
            *REPORTED,
        ),
        thinning_loglik,
    ),
    "SIS among 60": Case(
        80,
        {"beta": 0.7, "gamma": 0.35, "rho": 0.5},
        {"beta": 1.0, "gamma": 0.5, "rho": 0.4},
        {"beta": "log", "gamma": "logit", "rho": "logit"},
        (lambda: 8.0, sis_step, *REPORTED),
        sis_loglik,
    ),
    "Poisson-lognormal": Case(
        80,
        {"sigma": 0.4, "mu": 1.0},
        {"sigma": 1.0, "mu": 0.0},
        {"sigma": "log"},
        (lambda: 0.0, lambda sigma, rng: rng.normal(0, sigma), *POISSON),
        latent_loglik,
    ),
    "Poisson with a latent AR(1)": Case(
        168,
        {"phi": 0.8, "sigma": 0.3, "mu": 1.5},
        {"phi": 0.2, "sigma": 0.5, "mu": 1.0},
        {"phi": (-1, 1), "sigma": "log"},
        (
            lambda sigma, rng: rng.normal(0, sigma),
            lambda x, phi, sigma, rng: rng.normal(phi * x, sigma * sqrt(1 - phi**2)),
            *POISSON,
        ),
        latent_loglik,
    ),
}


def exact_intervals(case, model):
    """Each profile is followed in short steps, and its end placed by Brent's method."""
    transforms = {name: model.space.transforms[name] for name in case.truth}
    truth = np.array([transforms[name].forward(x) for name, x in case.truth.items()])
    box = np.c_[truth - REACH, truth + REACH]

    @np.errstate(all="ignore")
    def loss(u):
        params = {
            x: float(t.to_natural(v)) for (x, t), v in zip(transforms.items(), u, strict=True)
        }
        return np.nan_to_num(-case.loglik(model.data["y"], **params), nan=1e10, posinf=1e10)

    minimize = functools.partial(optimize.minimize, method="L-BFGS-B", options={"eps": 1e-6})
    # A variance can have a second, higher maximum at zero.
    starts = [truth, *(truth - REACH / 2 * np.eye(len(truth)))]
    top = min((minimize(loss, x, bounds=box) for x in starts), key=lambda fit: fit.fun)

    def end(k, sign):
        def ridge(x, last):
            starts, bounds = (last, np.delete(truth, k)), np.delete(box, k, axis=0)
            fits = (minimize(lambda u: loss(np.insert(u, k, x)), u, bounds=bounds) for u in starts)
            return min(fits, key=lambda fit: fit.fun)

        x, rest, step = top.x[k], np.delete(top.x, k), 0.05 * sign
        while abs(x + step - truth[k]) < REACH:
            if (found := ridge(x + step, rest)).fun > top.fun + FALL:
                excess = lambda v, rest=rest: ridge(v, rest).fun - top.fun - FALL  # noqa: E731
                return optimize.brentq(excess, x, x + step, xtol=abs(step) / 200)
            x, rest, step = x + step, found.x, np.clip(1.6 * step, -1, 1)
        return sign * np.inf

    ends = np.array([[end(k, -1), end(k, 1)] for k in range(len(truth))])
    return np.array([t.to_natural(x) for t, x in zip(transforms.values(), ends, strict=True)])


def study(name, seeds, data_seed):
    """For each seed and parameter: the ends' misses, and whether the metamodel gave them."""
    warnings.simplefilter("ignore", sbi.doubts.Doubt)
    case = CASES[name]
    y = pm.simulate(case.model(np.zeros(case.n), case.truth), rng=data_seed)["y"].to_numpy()
    model = case.model(y[-case.n :], case.start)
    exact, start = exact_intervals(case, model), time.process_time()
    simulator = pm.loglik_simulator(model)
    fits = [sbi.infer(simulator, case.start, rng=1000 * data_seed + k) for k in range(seeds)]
    seconds = (time.process_time() - start) / seeds
    ends = np.array([[fit.interval(x) for x in case.truth] for fit in fits])
    # Beside an unbounded end, twice the distance from the estimate stands for the width.
    reach = 2 * np.abs(exact - [[fits[0].estimate[x]] for x in case.truth]).min(axis=1)
    widths = np.where(np.isfinite(exact).all(axis=1), np.ptp(exact, axis=1), reach)
    with np.errstate(invalid="ignore"):
        outwards = np.where(ends == exact, 0, ends - exact) * [-1, 1] / widths[:, None]
    is_fitted = np.array([[fit.methods[x] == "metamodel" for x in case.truth] for fit in fits])
    return outwards, is_fitted, sum(bool(fit.doubts) for fit in fits), seconds


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=list(CASES))
    parser.add_argument("--data-sets", type=int, nargs=2, default=[101, 108])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--workers", type=int)
    args = parser.parse_args()
    data_seeds = range(args.data_sets[0], args.data_sets[1] + 1)
    heading(
        "Model",
        "Ends",
        "Over 0.15 too far out",
        "Over 0.15 short",
        "Worst miss",
        "Intervals whose method the seed changes",
        "Fits with a caution",
        "Median CPU seconds",
    )
    with ProcessPoolExecutor(args.workers) as pool:
        for name in args.models:
            runs = pool.map(functools.partial(study, name, args.seeds), data_seeds)
            misses, is_fitted, cautions, seconds = map(np.array, zip(*runs, strict=True))
            is_mixed = is_fitted.any(axis=1) & ~is_fitted.all(axis=1)
            row(
                name,
                misses.size,
                int(np.sum(misses > 0.15)),
                int(np.sum(misses < -0.15)),
                f"{np.abs(misses).max():.2f}",
                f"{is_mixed.sum()} of {is_mixed.size}",
                int(cautions.sum()),
                f"{np.median(seconds):.0f}",
            )
