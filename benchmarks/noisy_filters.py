"""Whether a fit either covers the truth or says that its filter is too noisy.

python benchmarks/noisy_filters.py [--data-sets N] [--seed N] [--particles N]

The series are autoregressions. Many of them in one state, or very precise observations of one, make
the bootstrap filter collapse. Kalman's filter is not needed, since the truth is known.
"""

import argparse
import functools
import warnings

import numpy as np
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


def one_fit(dim, tau, name, particles, is_fixed, rng):
    """Whether it covers, and whether it has the caution."""
    blank = series(dim, particles)
    model = blank.with_data(pm.simulate(blank, {"tau": tau}, rng=rng))
    fixed = {} if name == "tau" else {"tau": tau}
    f = pm.loglik_simulator(model, particles if is_fixed else None, fixed=fixed)
    fit = sbi.infer(f, {name: 1.0}, rng=rng, workers=1)
    lower, upper = fit.interval()
    return lower <= 0.5 <= upper, any(doubt.kind in NOISY for doubt in fit.doubts)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=10)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--particles", type=int, default=50, help="infer may raise them 64 times")
    args = parser.parse_args()
    warnings.simplefilter("ignore", sbi.doubts.Doubt)
    heading("Series", "Error", "Particles", "Fits", "Cover", "With the caution", "Neither")
    for k, (dim, tau, name) in enumerate(CELLS):
        for is_fixed in (False, True):
            particles = args.particles * (10 if is_fixed else 1)
            rngs = np.random.default_rng([args.seed, k, is_fixed]).spawn(args.data_sets)
            covers, warns = np.transpose(
                [one_fit(dim, tau, name, particles, is_fixed, x) for x in rngs]
            )
            counts = covers.sum(), warns.sum(), np.sum(~covers & ~warns)
            row(dim, tau, particles if is_fixed else "free", len(rngs), *map(int, counts))
