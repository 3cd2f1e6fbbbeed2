"""`infer` as the parameters grow in number, and on a likelihood with many peaks.

python benchmarks/many_parameters.py [DIM ...] [--peaks RUNS] [--cma RUNS]

The last needs the package cma.
"""

import argparse
import resource
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from coverage_cells import Z
from profile_cells import logistic_regression
from scipy import optimize, special
from timing import heading, row

import sbi_meta as sbi

POPULATIONS = (12, 50, 200)  # Of CMA-ES: its default, and larger ones that average out noise.


def newton(X, y, offset, b):
    for _ in range(8):
        p = special.expit(X @ b + offset)
        cov = np.linalg.inv(X.T * p * (1 - p) @ X)
        b = b + cov @ X.T @ (y - p)
    odds = X @ b + offset
    return np.sum(y * odds - np.logaddexp(0, odds)), b, cov


def exact_intervals(X, y):
    top, best, cov = newton(X, y, 0, np.zeros(X.shape[1]))

    def excess(value, k):
        rest = np.delete(best + cov[k] / cov[k, k] * (value - best[k]), k)
        return top - newton(np.delete(X, k, 1), y, value * X[:, k], rest)[0] - Z**2 / 2

    return np.array(
        [
            [optimize.brentq(excess, x, x + side * se, k, se / 300) for side in (-3, 3)]
            for k, (x, se) in enumerate(zip(best, np.sqrt(np.diag(cov)), strict=True))
        ]
    )


def regression(dim):
    simulator, X, y, truth = logistic_regression(dim, np.random.default_rng([dim, 2]))
    inside = 0.0

    def timed(params, rng):
        nonlocal inside
        began, pieces = time.process_time(), simulator(params, rng)
        inside += time.process_time() - began
        return pieces

    began = time.process_time()
    fit = sbi.infer(timed, dict.fromkeys(truth, 0.0), case="iid", rng=2, workers=1, progress=False)
    own = time.process_time() - began - inside
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    exact = exact_intervals(X, y)
    misses = (
        np.abs(np.array([fit.interval(x) for x in truth]) - exact) / np.ptp(exact, axis=1)[:, None]
    )
    figures = f"{own:.1f}", f"{own / inside:.1f}", round(megabytes), f"{misses.max():.3f}"
    return dim, fit.budget, *figures, len(fit.doubts)


def beside_cma(seed, dim=20):
    """The simulations of our climb, and how far below the top it and CMA-ES end with as many."""
    import cma

    simulator, X, y, truth = logistic_regression(dim, rng := np.random.default_rng([seed, 3]))
    start = dict.fromkeys(truth, 0.0)
    fit = sbi.infer(simulator, start, intervals="b00", case="iid", rng=rng, workers=1)
    spent = sum(x["simulations"] for x in fit.rounds if x["phase"] in ("climb", "maximum"))
    ends = [[fit.params[name] for name in truth]]
    for size in POPULATIONS:
        options = {"popsize": size, "seed": seed + 1, "verbose": -9}
        rival = cma.CMAEvolutionStrategy(np.zeros(dim), 1.0, options)
        while rival.countevals < spent:
            points = rival.ask()
            totals = [simulator(dict(zip(truth, x, strict=True)), rng).sum() for x in points]
            rival.tell(points, np.negative(totals))
        ends.append(rival.mean)
    odds, top = np.array(ends) @ X.T, newton(X, y, 0, np.zeros(dim))[0]
    return spent, *(top - np.sum(y * odds - np.logaddexp(0, odds), axis=1))


def finds_the_highest(seed):
    """A sine wave in noise. There is a peak for about each unit of frequency."""
    rng, t = np.random.default_rng([seed, 2]), np.linspace(0, 1, 150)
    y = 0.8 * np.sin(2 * np.pi * rng.uniform(2, 14) * t + rng.uniform(-1, 1)) + rng.normal(size=150)

    def simulator(p, rng):
        mean = p["amplitude"] * np.sin(2 * np.pi * p["frequency"] * t + p["phase"])
        return -0.5 * (y - mean) ** 2 + 0.05 * rng.standard_normal(150)

    box = {"frequency": (1, 15), "amplitude": (0.1, 3), "phase": (-np.pi, np.pi)}
    warnings.simplefilter("ignore", sbi.doubts.Doubt)
    fit = sbi.infer(simulator, box, intervals="frequency", case="iid", rng=rng, workers=1)
    grid = np.linspace(1, 15, 1401)
    waves = (np.column_stack([np.sin(x), np.cos(x)]) for x in 2 * np.pi * grid[:, None] * t)
    squares = np.array([np.linalg.lstsq(x, y)[1][0] for x in waves])
    peaks = np.sum((squares[1:-1] < squares[:-2]) & (squares[1:-1] < squares[2:]))
    return abs(abs(fit.estimate["frequency"]) - grid[squares.argmin()]) < 0.3, peaks, fit.budget


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dims", nargs="*", type=int)
    parser.add_argument("--peaks", type=int, default=0, metavar="RUNS")
    parser.add_argument("--cma", type=int, default=0, metavar="RUNS")
    args = parser.parse_args()
    if args.cma:
        heading("Simulations", "Below the top: ours", *(f"CMA-ES, {x}" for x in POPULATIONS))
        spent, *shortfalls = np.median([beside_cma(x) for x in range(args.cma)], axis=0)
        row(round(spent), *shortfalls)
    if args.dims:
        heading(
            "Parameters",
            "Simulations",
            "Own time, s",
            "Over the simulator's",
            "Peak memory, MB",
            "Worst miss",
            "Cautions",
        )
    for dim in args.dims:
        with ProcessPoolExecutor(1) as pool:  # A fresh process, for its peak memory.
            row(*pool.submit(regression, dim).result())
    if args.peaks:
        found, peaks, budgets = np.transpose([finds_the_highest(x) for x in range(args.peaks)])
        print(
            f"\nThe highest of at least {peaks.min()} peaks was found in {found.sum()} of "
            f"{args.peaks} runs, with a median of {np.median(budgets):.0f} simulations."
        )
