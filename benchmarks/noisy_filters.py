"""Whether a fit either covers the truth or says that its filter is too noisy.

python benchmarks/noisy_filters.py [--data-sets N] [--seed N] [--particles N]

The series are autoregressions. Many of them in one state, or very precise observations of one, make
the bootstrap filter collapse. The exact likelihood says which misses are only the usual 5%.
"""

import argparse
import functools
import warnings

import numpy as np
from scipy import linalg, optimize, stats
from timing import heading, row

import pomp_models as pm
import sbi_meta as sbi

TIMES = 40
NOISY = {"collapse", "jensen_bias"}
# The number of series, their measurement error, and the parameter that is estimated.
CELLS = [(dim, 0.5, "tau") for dim in (5, 10, 20, 50)]
CELLS += [(1, tau, "sigma") for tau in (0.1, 0.03, 0.01, 1e-3, 1e-5)]


@functools.cache
def series(dim, particles):
    return pm.Model(
        {"y": np.zeros((TIMES, dim))},
        states={"x": dim},
        params={"sigma": 0.5, "tau": 0.5},
        transforms={"sigma": "log", "tau": "log"},
        rinit=lambda: {"x": np.zeros(dim)},
        rprocess=lambda x, sigma, rng: {"x": 0.7 * x + rng.normal(0, sigma, dim)},
        dmeasure=lambda y, x, tau: np.sum(pm.normal_logpdf(y, x, tau)),
        rmeasure=lambda x, tau, rng: {"y": rng.normal(x, tau)},
        particles=particles,
    )


def exact_covers(y, tau, name):
    """Whether the exact likelihood ratio accepts the true value, which is 0.5."""
    response = np.tril(linalg.toeplitz(0.7 ** np.arange(TIMES)))
    values, vectors = np.linalg.eigh(response @ response.T)

    def deviance(x):
        variances = (0.25 * values + x**2 if name == "tau" else x**2 * values + tau**2)[:, None]
        return np.sum(np.log(variances) + (vectors.T @ y) ** 2 / variances)

    least = optimize.minimize_scalar(deviance, bounds=(0.01, 3)).fun
    return deviance(0.5) - least < stats.chi2.ppf(0.95, 1)


def one_fit(dim, tau, name, particles, is_fixed, rng):
    """Whether it covers, whether it has the caution, and whether the exact interval covers."""
    blank = series(dim, particles)
    model = blank.with_data(pm.simulate(blank, {"tau": tau}, rng=rng))
    fixed = {} if name == "tau" else {"tau": tau}
    f = pm.loglik_simulator(model, particles if is_fixed else None, fixed=fixed)
    fit = sbi.infer(f, {name: 1.0}, rng=rng, workers=1)
    lower, upper = fit.interval()
    warns = any(doubt.kind in NOISY for doubt in fit.doubts)
    return lower <= 0.5 <= upper, warns, exact_covers(model.data["y"].reshape(TIMES, -1), tau, name)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=10)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--particles", type=int, default=20, help="infer may raise them 64 times")
    parser.add_argument("--skip", type=int, default=0, help="cells, to resume a run")
    args = parser.parse_args()
    warnings.simplefilter("ignore", sbi.doubts.Doubt)
    heading(
        "Series",
        "Error",
        "Particles",
        "Fits",
        "Cover",
        "With the caution",
        "Neither",
        "Of those, exact misses too",
    )
    for k, (dim, tau, name) in list(enumerate(CELLS))[args.skip :]:
        for is_fixed in (False, True):
            particles = args.particles * (15 if is_fixed else 1)
            rngs = np.random.default_rng([args.seed, k, is_fixed]).spawn(args.data_sets)
            covers, warns, exact = np.transpose(
                [one_fit(dim, tau, name, particles, is_fixed, x) for x in rngs]
            )
            counts = (
                covers.sum(),
                warns.sum(),
                np.sum(~covers & ~warns),
                np.sum(~covers & ~warns & ~exact),
            )
            row(dim, tau, particles if is_fixed else "free", len(rngs), *map(int, counts))
