"""How far `infer`'s ends move with the seed on one data set, beside the errors that it reports."""

import argparse
import functools
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from coverage_cells import CELLS
from timing import heading, row

import sbi_meta as sbi

SHOWN = [name for name in CELLS if name != "measles"]


def ends_and_errors(name, method, seed):
    warnings.simplefilter("ignore", sbi.doubts.Doubt)
    cell = CELLS[name]
    simulator, _ = cell.fresh(np.random.default_rng(0))
    case = getattr(simulator, "case", "iid")
    result = sbi.infer(
        simulator,
        cell.start,
        method=method,
        budget=cell.budget,
        case=case,
        rng=seed,
        workers=1,
        progress=False,
    )
    return [[x["lb"], x["ub"]] for x in (result.natural_interval, result.simulation_error)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cells", nargs="*", default=SHOWN, help=", ".join(CELLS))
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--method", default="auto")
    args = parser.parse_args()
    heading(
        "Cell", "Budget", "Seeds", "Sd of an end / width", "Reported / sd", "Within two errors, %"
    )
    with ProcessPoolExecutor() as pool:
        for name in args.cells:
            runs = pool.map(
                functools.partial(ends_and_errors, name, args.method), range(args.seeds)
            )
            bounded = [run for run in runs if np.isfinite(run).all()]
            ends, errors = np.swapaxes(bounded, 0, 1)
            spread, middle = ends.std(axis=0, ddof=1), np.median(ends, axis=0)
            row(
                name,
                CELLS[name].budget,
                len(bounded),
                f"{np.mean(spread / (middle[1] - middle[0])):.3f}",
                f"{np.mean(np.sqrt(np.mean(errors**2, axis=0)) / spread):.2f}",
                f"{100 * np.mean(np.abs(ends - middle) < 2 * errors):.0f}",
            )
