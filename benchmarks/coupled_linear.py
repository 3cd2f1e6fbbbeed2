"""The block and ensemble filters on linear Gaussian units, beside Kalman's exact answers.

errors      the log-likelihood on the Brownian benchmark
growth      time and memory, up to 200 units
intervals   infer on 20 units, coupled through the drift or through shared noise
proposal    an AR(1) that is seen almost exactly
"""

import argparse
import sys
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
from timing import heading, row

import pomp_models as pm
import sbi_meta as sbi

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import linear_units as linear

# The model, the filter, and each estimated parameter's start
CELLS = {
    "drift-block": ("ring", "block", {"a": 0.5, "c": 0.1, "sigma": 1.2}),
    "drift-ensemble": ("ring", "ensemble", {"c": 0.1, "sigma": 1.2}),
    "noise-block": ("brownian", "block", {"rho": 0.3, "tau": 1.2}),
    "noise-ensemble": ("brownian", "ensemble", {"rho": 0.3, "tau": 1.2}),
}


def timed(job, *arguments, **options):
    start = time.process_time()
    return job(*arguments, **options), time.process_time() - start


def errors(args):
    heading("Units", "Blocks of three, 20,000", "Their limit", "Ensemble, 10,000")
    for units in (10, 40, 100):
        matrices, found = linear.brownian_matrices(units), []
        for seed in range(args.runs):
            model = linear.brownian(y := linear.simulated(matrices, 50, seed))
            logliks = [
                pm.pfilter(model, blocks=3, particles=20_000, rng=seed, workers=1).loglik,
                linear.kalman(y, *matrices, linear.in_blocks(units, 3))[0].sum(),
                pm.pfilter(model, method="ensemble", particles=10_000, rng=seed).loglik,
            ]
            found.append(logliks - linear.kalman(y, *matrices)[0].sum())
        spreads = np.std(found, axis=0, ddof=1) / np.sqrt(args.runs)
        row(units, *map("{:.1f} ± {:.1f}".format, np.mean(found, axis=0), spreads))


def growth(args):
    heading("Model", "Units", "First use, s", "Block, ns", "MB", "Ensemble, ns", "MB")
    for name in ("ring", "brownian"):
        for units in (5, 25, 50, 100, 200):  # The first loads the kernels.
            y = linear.simulated(getattr(linear, f"{name}_matrices")(units), 20, 1)
            model, first = timed(getattr(linear, name), y)
            cells = [first + timed(pm.pfilter, model, particles=8)[1]]
            for method in ("block", "ensemble"):
                options = {"method": method, "particles": 2000, "workers": 1}
                seconds = min(timed(pm.pfilter, model, **options)[1] for _ in range(3))
                tracemalloc.start()
                pm.pfilter(model, **options)
                cells += [seconds / y.size / 2000 * 1e9, tracemalloc.get_traced_memory()[1] / 1e6]
                tracemalloc.stop()
            if units > 5:
                row(name, units, *cells)


def intervals(args):
    heading("Cell", "Seed", "Worst miss, widths", "Movement", "Cautions", "Simulations", "CPU s")
    for cell in args.cells:
        name, method, start = CELLS[cell]
        matrices = getattr(linear, f"{name}_matrices")
        for seed in range(args.first, args.runs):
            y = linear.simulated(matrices(20), 50, seed)
            simulator = pm.loglik_simulator(getattr(linear, name)(y), method=method)
            fit, seconds = timed(sbi.infer, simulator, start, rng=seed, workers=1)
            miss = max(linear.misses(fit, linear.profile_intervals(y, matrices, start)).values())
            movement = max(fit.approximate_filter.get("movement", {"": np.nan}).values())
            row(cell, seed, miss, movement, [x.kind for x in fit.doubts], fit.budget, seconds)


def proposal(args):
    heading("Seed", "Worst miss, widths", "Cautions", "CPU s")
    start = {"a": 0.3, "sigma": 2.0}
    for seed in range(args.runs):
        y = linear.simulated(linear.alone(1), 200, seed)
        simulator = pm.loglik_simulator(linear.precise(y[:, 0], 1e-5))
        fit, seconds = timed(sbi.infer, simulator, start, rng=seed, workers=1)
        exact = linear.profile_intervals(y, linear.alone, {"a": 0.6, "sigma": 1.0})
        row(seed, max(linear.misses(fit, exact).values()), len(fit.doubts), seconds)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["errors", "growth", "intervals", "proposal"])
    parser.add_argument("--runs", type=int, default=10, help="data sets")
    parser.add_argument("--first", type=int, default=0, help="the first one's seed")
    parser.add_argument("--cells", nargs="+", choices=CELLS, default=list(CELLS))
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    globals()[args.study](args)
