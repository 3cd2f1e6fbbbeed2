"""How often 95% intervals cover the truth: `infer`, and the paper's method at the same budget.

    python benchmarks/coverage_study.py [CELL ...] [--data-sets N] [--log FOLDER] [--seed N]

With --log, each data set's outcome is kept, and a later run adds only the missing ones. The
default seed is held out for the published table: use another while changing the search.
"""

import argparse
import contextlib
import functools
import json
import warnings
import zlib
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import coverage_cells
import numpy as np
import profile_cells
from scipy.stats import qmc
from timing import heading, row

import sbi_meta as sbi
from sbi_meta.core.space import ParameterSpace

CELLS = coverage_cells.CELLS | profile_cells.CELLS


def papers_method(cell, simulator, case, rng):
    """Even points in a box centred on the truth, which no user would know."""
    space = ParameterSpace.of(simulator, cell.truth, cell.paper_transform)
    transforms = {name: space.transforms[name] for name in cell.truth}
    shares = np.linspace(0, 1, cell.budget)[:, None]
    if len(transforms) > 1:
        shares = qmc.Halton(len(transforms), seed=0).random(cell.budget)
    design = {}
    for (name, kind), share in zip(transforms.items(), shares.T, strict=True):
        centre = kind.forward(cell.truth[name])
        design[name] = kind.inverse(centre + cell.half_widths[name] * (2 * share - 1))
    s = sbi.simulate_loglik(
        simulator, design, transform=transforms, rng=rng, workers=1, progress=False
    )
    return sbi.ci(s, case=case)


def automatic(cell, simulator, case, rng, method="auto"):
    return sbi.infer(
        simulator,
        cell.start,
        method=method,
        budget=cell.budget,
        case=case,
        rng=rng,
        workers=1,
        progress=False,
        **cell.options,
    )


METHODS = {
    "infer": automatic,
    "metamodel": functools.partial(automatic, method="metamodel"),
    "paper": papers_method,
}


def one_data_set(job):
    name, method, seed, index = job
    warnings.simplefilter("ignore", sbi.doubts.Doubt)
    cell, rng = CELLS[name], np.random.default_rng([zlib.crc32(name.encode()), index, seed])
    simulator, exact = cell.fresh(rng)
    result = METHODS[method](cell, simulator, getattr(simulator, "case", "iid"), rng)
    table, errors = result.natural_interval, getattr(result, "simulation_error", None)
    transforms = ParameterSpace.of(simulator, cell.truth).transforms
    outcome = {"doubts": [doubt.kind for doubt in result.doubts], "parameters": []}
    outcome["is_noisy"] = any("has a variance of" in str(doubt) for doubt in result.doubts)
    outcome["simulations"] = getattr(result, "budget", cell.budget)
    for k, (parameter, truth) in enumerate(cell.truth.items()):
        assert table["parameter"][k] == parameter
        lower, upper, inverted = table["lb"][k], table["ub"][k], table["inverted"][k]
        is_withheld = parameter in getattr(result, "undetermined", ())
        found = {
            "covers": bool(lower <= truth <= upper) != bool(inverted) and not is_withheld,
            "unbounded": bool(inverted or np.isinf(result.ub[k] - result.lb[k])),
            "profiled": getattr(result, "methods", {}).get(parameter) == "profile",
        }
        with np.errstate(all="ignore"):
            if isinstance(exact, dict):
                least, most = exact[parameter]
                found["exact_covers"] = bool(least <= truth <= most)
                found["over_exact"] = (
                    1.0 if upper == most == np.inf else (upper - lower) / (most - least)
                )
                found["misses"] = [
                    (x - y) / (most - least) for x, y in ((lower, least), (upper, most))
                ]
                found["errors"] = [errors[end][k] / (most - least) for end in ("lb", "ub")]
            elif exact is not None:
                width = np.diff(transforms[parameter].forward([lower, upper]))[0]
                found["over_exact"] = np.inf if inverted or np.isnan(width) else width / exact[k]
            found["width"] = (
                np.inf
                if inverted
                else np.nan_to_num(
                    np.ptp(transforms[parameter].forward([lower, upper])), nan=np.inf
                )
            )
        outcome["parameters"].append(found)
    return outcome


def outcomes(name, method, count, seed, log, pool):
    path = log and log / f"{name}.{method}.{seed}.jsonl"
    done = [json.loads(x) for x in path.read_text().splitlines()] if path and path.exists() else []
    jobs = [(name, method, seed, index) for index in range(len(done), count)]
    for outcome in (pool.map if pool else map)(one_data_set, jobs):
        done.append(outcome)
        if path:
            with path.open("a") as file:
                print(json.dumps(outcome), file=file)
    return done[: count or None]


def percent(flags):
    share = np.mean(flags)
    return f"{100 * share:.1f} ± {100 * np.sqrt(share * (1 - share) / len(flags)):.1f}"


def median(values):
    """With half the distance between the order statistics one standard error either side."""
    ranks = 0.5 + np.array([-0.5, 0, 0.5]) / np.sqrt(len(values))
    low, middle, high = np.quantile(values, ranks, method="nearest")
    return "unbounded" if np.isinf(high) else f"{middle:.3g} ± {float(f'{(high - low) / 2:.1g}'):g}"


def figures(runs, k):
    found = {key: [run["parameters"][k][key] for run in runs] for key in runs[0]["parameters"][k]}
    return (
        len(runs),
        round(np.mean([run["simulations"] for run in runs])),
        round(100 * np.mean(found["profiled"])),
        percent(found["covers"]),
        f"{100 * np.mean(found['exact_covers']):.1f}" if "exact_covers" in found else "",
        f"{100 * np.mean(found['unbounded']):.1f}",
        median(found["width"]),
        median(found["over_exact"]) if "over_exact" in found else "",
        f"{100 * np.mean([bool(run['doubts']) for run in runs]):.1f}",
        f"{100 * np.mean([run.get('is_noisy', False) for run in runs]):.1f}",
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cells", nargs="*", default=list(CELLS), help=", ".join(CELLS))
    parser.add_argument("--methods", nargs="+", default=["infer"], choices=list(METHODS))
    parser.add_argument("--data-sets", type=int, default=400)
    parser.add_argument("--seed", type=int, default=3)
    parser.add_argument("--log", type=Path)
    parser.add_argument("--logged-only", action="store_true", help="report what --log holds")
    parser.add_argument("--workers", type=int)
    args = parser.parse_args()
    if args.log:
        args.log.mkdir(parents=True, exist_ok=True)
    heading(
        "Cell",
        "Parameter",
        "Method",
        "Data sets",
        "Simulations",
        "Profiled, %",
        "Covers, %",
        "Exact covers, %",
        "Unbounded, %",
        "Median width",
        "Over exact",
        "Doubted, %",
        "Filter too noisy, %",
    )
    with (
        contextlib.nullcontext() if args.workers == 1 else ProcessPoolExecutor(args.workers) as pool
    ):
        for name in args.cells:
            cell = CELLS[name]
            count = 0 if args.logged_only else args.data_sets
            found = {
                method: outcomes(name, method, count, args.seed, args.log, pool)
                for method in args.methods
                if method == "infer" or cell.half_widths
            }
            for k, parameter in enumerate(cell.truth):
                for method, runs in found.items():
                    if runs:
                        row(name, parameter, method, *figures(runs, k))


if __name__ == "__main__":
    main()
