"""``sbi-meta ht``."""

import argparse
from typing import Any

import numpy as np

import sbi_meta as sbi
from sbi_meta.cli import fitting, inputs, options
from sbi_meta.core import checks


def add_arguments(parser: argparse.ArgumentParser) -> None:
    inputs.add_simulation_arguments(parser)
    options.add_many(
        parser,
        "--null",
        "POINT",
        "on the estimation scale: 0.5, or 0.5,1.2, or NAME=0.5 to profile out the others. For "
        "moments: a, b, c by rows and the variance; or mean,variance at a single point",
        required=True,
    )
    parser.add_argument("--test", help="parameter (default), MESLE or moments")
    options.add_report_options(parser)
    fitting.add_fit_options(parser)


def _nulls(texts: list[str], s: sbi.SimLL, test: str | None) -> Any:
    if any("=" in text for text in texts):
        points = [options.named(text.split(","), "--null") for text in texts]
        if all(len(point) == 1 for point in points) and len({*map(tuple, points)}) == len(points):
            points = [options.named(texts, "--null")]  # One point, written as a=1 b=2.
        if any(point.keys() != points[0].keys() for point in points):
            raise ValueError(
                f"--null has {' '.join(texts)}. Name the same parameters in each point."
            )
        return {name: options.numbers([p[name] for p in points], "--null") for name in points[0]}
    dim = len(s.names)
    regression = dim > 0 and str(test).lower() == "moments"
    width = 2 + dim + dim * dim if regression else dim or 2
    values = np.array(options.numbers(texts, "--null"))
    if any((text.count(",") + 1) % width for text in texts if "," in text) or len(values) % width:
        raise ValueError(
            f"--null has {' '.join(texts)}. Give {width} numbers for each null, joined by commas."
        )
    rows = values.reshape(-1, width)
    return [(x[0], x[1 : 1 + dim], x[1 + dim : -1], x[-1]) for x in rows] if regression else rows


def run(args: argparse.Namespace) -> None:
    s, levels = fitting.load(args), options.levels(args)
    nulls = _nulls(args.null, s, args.test)
    result = sbi.ht(s, nulls, args.test, rng=args.seed, **fitting.fit_options(args))
    plot = {**fitting.plot_options(args), "level": levels}
    options.report(result, args, **(plot if isinstance(result, sbi.TestResult) else {}))
    if not args.json:
        for level in levels:
            rows = checks.some(np.flatnonzero(result.pvalue < 1 - level) + 1, 20)
            print(f"Rejected at {100 * (1 - level):g}%: {f'row {rows}' if rows else 'none'}.")
