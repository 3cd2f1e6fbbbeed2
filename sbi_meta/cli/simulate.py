"""``sbi-meta simulate``, and the parts of it that ``infer`` shares."""

import argparse
import json
import os
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

import sbi_meta as sbi
from sbi_meta.cli import models, options
from sbi_meta.core import checks, limits
from sbi_meta.core.protocols import Abilities
from sbi_meta.core.space import ParameterSpace
from sbi_meta.core.transforms import Transform
from sbi_meta.io import check_output


def add_arguments(parser: argparse.ArgumentParser) -> None:
    models.add_model_arguments(parser)
    options.add_many(parser, "--vary", "NAME=LOW:HIGH", "a natural-scale range", required=True)
    parser.add_argument(
        "--points", type=int, metavar="M", help="simulations (default: 100 a parameter)"
    )
    parser.add_argument(
        "-o", "--output", metavar="FILE", required=True, help=".npz, .csv, .csv.gz or .rds"
    )
    options.add_report_options(parser)
    options.add_running_options(parser)


def prepare(args: argparse.Namespace, varied: dict[str, str]) -> tuple[Any, ParameterSpace]:
    """Check all that can be checked before simulating. Return the simulator and its space.

    In `varied`, a vector or a specific parameter is replaced by its entries.
    """
    options.check_plot(args)
    options.levels(args)
    if args.output:
        check_output(args.output)
    written = {"--output": args.output, "--save-fit": getattr(args, "save_fit", None)}
    paths = (*written.values(), args.data, args.checkpoint, args.plot)
    used = [os.path.realpath(path) for path in paths if path]
    for option, path in written.items():
        if path and used.count(os.path.realpath(path)) > 1:
            raise ValueError(f"{option} is {path}, which this command also uses. Choose another.")
    simulator = models.load_simulator(args, list(varied))
    declared = options.transforms(args)
    if Abilities(simulator).units:
        declared = simulator.model.expand(declared)
    each = ParameterSpace.of(simulator, ()).expand(varied)
    varied.clear()
    varied.update(each)
    return simulator, ParameterSpace.of(simulator, varied, declared)


def estimation_range(name: str, text: str, transform: Transform) -> np.ndarray:
    return transform.to_estimation(name, options.value_range(name, text))


def even_design(
    varied: Mapping[str, str], space: ParameterSpace, points: int | None
) -> dict[str, np.ndarray]:
    """Points that fill the ranges evenly on the estimation scale, and keep to any simplex."""
    size = 100 * len(varied) if points is None else checks.whole_number("--points", points)
    limits.check_size(size, len(varied))
    ranges = {x: estimation_range(x, varied[x], space.transforms[x]) for x in sorted(varied)}
    tried = size
    while True:
        design, is_possible = _spread(ranges, space, tried)
        if is_possible.sum() >= size:
            return {name: design[name][is_possible][:size] for name in varied}
        if (tried := 2 * tried) > 1000 * size:
            raise ValueError("Few or no points in those ranges lie in their simplex. Widen them.")


def _spread(
    ranges: Mapping[str, np.ndarray], space: ParameterSpace, size: int
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Points in a box, and which of them satisfy the simplexes."""
    fractions = np.linspace(0, 1, size)[:, None]
    if len(ranges) > 1:
        from scipy.stats import qmc

        fractions = qmc.Halton(len(ranges), seed=0).random(size)
    design = {
        name: space.transforms[name].to_natural(low + fraction * (high - low))
        for (name, (low, high)), fraction in zip(ranges.items(), fractions.T, strict=True)
    }
    is_possible = np.ones(size, dtype=bool)
    for group in space.simplexes:
        moving, held = [name for name in group if name in ranges], space.held(group, ranges)
        left = 1 - sum(held.values()) - sum(design[x] for x in moving)
        if moving and len(moving) + len(held) == len(group):  # The last takes what is left.
            last = moving[-1]
            design[last] = design[last] + left
            low, high = space.transforms[last].to_natural(ranges[last])
            is_possible &= (low <= design[last]) & (design[last] <= high)
        elif moving:
            is_possible &= left > 0
    return design, is_possible


def simulate_over_ranges(
    args: argparse.Namespace, varied: Mapping[str, str], simulator: Any, space: ParameterSpace
) -> sbi.SimLL:
    if both := [name for name in options.settings(args) if name in varied]:
        raise ValueError(f"{both[0]} has both a range and a value from --set. Keep one.")
    design = even_design(varied, space, args.points)
    with options.keeping_work(args), options.running(args) as running:
        s = sbi.simulate_loglik(simulator, design, transform=space.declared, **running)
    if args.output:
        with options.saving(args, s):
            s.save(args.output)
    return s


def run(args: argparse.Namespace) -> None:
    varied = options.named(args.vary, "--vary", "NAME=LOW:HIGH")
    simulator, space = prepare(args, varied)
    s = simulate_over_ranges(args, varied, simulator, space)
    (n, size), failed = s.ll.shape, int(s.failed.sum())
    for doubt in Abilities(simulator).doubts:
        print(f"warning: {doubt}", file=sys.stderr)
    if failed:
        print(f"warning: {failed} of {size} simulations are not finite.", file=sys.stderr)
    if args.level:
        options.report(sbi.ci(s, options.levels(args)), args)
        return
    if args.unwritten:
        return
    facts = {"output": args.output, "simulations": size, "pieces": n, "failed": failed}
    facts |= {"names": s.names, "transforms": s.transforms}
    print(
        json.dumps(facts, indent=2)
        if args.json
        else f"Saved {size} simulations of {n} pieces in {args.output}."
    )
    options.save_plot(s, args)
