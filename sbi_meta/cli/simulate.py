"""``sbi-meta simulate``, and the parts of it that ``infer`` shares."""

import argparse
import contextlib
import json
import os
import sys
import tempfile
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

import sbi_meta as sbi
from sbi_meta.cli import models, options
from sbi_meta.core import checks, limits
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


def prepare(
    args: argparse.Namespace, varied: Mapping[str, str]
) -> tuple[Any, dict[str, Transform]]:
    """Check all that can be checked before simulating. Return the simulator and transforms."""
    options.check_plot(args)
    options.levels(args)
    if args.output:
        check_output(args.output)
        others = [path for path in (args.data, args.checkpoint, args.plot) if path]
        if any(os.path.realpath(path) == os.path.realpath(args.output) for path in others):
            raise ValueError(
                f"--output is {args.output}, which this command also uses. Choose another."
            )
    simulator = models.load_simulator(args, list(varied))
    given = options.named(args.transform, "--transform", "NAME=KIND")
    space = ParameterSpace.of(simulator, varied, given)
    return simulator, {name: space.transforms[name] for name in varied}


def estimation_range(name: str, text: str, transform: Transform) -> np.ndarray:
    return transform.to_estimation(name, options.value_range(name, text))


def even_design(
    varied: Mapping[str, str], transforms: Mapping[str, Transform], points: int | None
) -> dict[str, np.ndarray]:
    """Points that fill the ranges evenly on the estimation scale."""
    dim = len(varied)
    size = 100 * dim if points is None else checks.whole_number("--points", points)
    limits.check_size(size, dim)
    shares = np.linspace(0, 1, size)[:, None]
    if dim > 1:
        from scipy.stats import qmc

        shares = qmc.Halton(dim, seed=0).random(size)
    design = {}
    for name, share in zip(sorted(varied), shares.T, strict=True):
        low, high = estimation_range(name, varied[name], transforms[name])
        design[name] = transforms[name].to_natural(low + share * (high - low))
    return {name: design[name] for name in varied}


@contextlib.contextmanager
def keeping_work(args: argparse.Namespace, done: sbi.SimLL | None = None) -> Iterator[None]:
    """If the block fails, save the finished simulations, and say where."""
    try:
        yield
    except BaseException as error:
        finished = getattr(error, "finished", done)
        if finished is not None and args.checkpoint:
            error.add_note(
                f"Finished simulations are in {args.checkpoint}; the same command resumes."
            )
        elif finished is not None:
            beside = os.path.dirname(os.path.abspath(args.output)) if args.output else None
            for folder in (beside, None):
                with contextlib.suppress(OSError):
                    handle, path = tempfile.mkstemp(".npz", "sbi-meta-partial-", folder)
                    os.close(handle)
                    finished.save(path)
                    error.add_note(
                        f"The {finished.ll.shape[1]} finished simulation(s) are saved in {path}"
                    )
                    break
        raise


def simulate_over_ranges(
    args: argparse.Namespace, varied: Mapping[str, str], simulator: Any, transforms: dict[str, str]
) -> sbi.SimLL:
    if both := [name for name in options.settings(args) if name in varied]:
        raise ValueError(f"{both[0]} has both a range and a value from --set. Keep one.")
    design = even_design(varied, transforms, args.points)
    with keeping_work(args), options.running(args) as running:
        s = sbi.simulate_loglik(simulator, design, transform=transforms, **running)
    if args.output:
        with keeping_work(args, s):
            s.save(args.output)
    return s


def run(args: argparse.Namespace) -> None:
    varied = options.named(args.vary, "--vary", "NAME=LOW:HIGH")
    simulator, transforms = prepare(args, varied)
    s = simulate_over_ranges(args, varied, simulator, transforms)
    (n, size), failed = s.ll.shape, int(s.failed.sum())
    if failed:
        print(f"warning: {failed} of {size} simulations are not finite.", file=sys.stderr)
    if args.level:
        options.report(
            sbi.ci(s, options.levels(args), case=getattr(simulator, "case", "stationary")), args
        )
        return
    facts = {"output": args.output, "simulations": size, "pieces": n, "failed": failed}
    facts |= {"names": s.names, "transforms": s.transforms}
    print(
        json.dumps(facts, indent=2)
        if args.json
        else f"Saved {size} simulations of {n} pieces in {args.output}."
    )
    options.save_plot(s, args)
