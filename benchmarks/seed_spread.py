"""How far `infer`'s ends move with the seed on one data set, beside the errors that it reports."""

import argparse
import functools
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from coverage_study import CELLS, automatic
from timing import heading, row

import sbi_meta as sbi

SHOWN = [name for name in CELLS if name not in ("measles", "logistic-20")]


def ends_and_errors(name, method, seed):
    warnings.simplefilter("ignore", sbi.doubts.Doubt)
    cell = CELLS[name]
    simulator, _ = cell.fresh(np.random.default_rng(0))
    result = automatic(cell, simulator, getattr(simulator, "case", "iid"), seed, method)
    return [[x["lb"], x["ub"]] for x in (result.natural_interval, result.simulation_error)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cells", nargs="*", default=SHOWN, help=", ".join(CELLS))
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--method", default="auto")
    parser.add_argument("--workers", type=int)
    args = parser.parse_args()
    heading(
        "Cell", "Budget", "Seeds", "Sd of an end / width", "Reported / sd", "Within two errors, %"
    )
    with ProcessPoolExecutor(args.workers) as pool:
        for name in args.cells:
            runs = pool.map(
                functools.partial(ends_and_errors, name, args.method), range(args.seeds)
            )
            ends, errors = np.swapaxes([run for run in runs if np.isfinite(run[0]).all()], 0, 1)
            middle, moves = np.median(ends, axis=0), np.isfinite(errors).all(axis=0)  # No bounds.
            widths = np.broadcast_to(middle[1] - middle[0], middle.shape)[moves]
            ends, errors, middle = ends[:, moves], errors[:, moves], middle[moves]
            spread = ends.std(axis=0, ddof=1)
            ratios = np.sqrt(np.mean(errors**2, axis=0)) / spread
            row(
                name,
                CELLS[name].budget,
                len(ends),
                f"{np.mean(spread / widths):.3f}",
                f"{ratios.min():.2f} to {ratios.max():.2f}",
                f"{100 * np.mean(np.abs(ends - middle) < 2 * errors):.0f}",
            )
