"""``sbi-meta infer``."""

import argparse
import contextlib
from collections.abc import Mapping
from typing import Any

import sbi_meta as sbi
from sbi_meta.cli import fitting, models, options, simulate
from sbi_meta.core.space import ParameterSpace
from sbi_meta.metamodel.analysis import Options
from sbi_meta.metamodel.basis import n_terms


def add_arguments(parser: argparse.ArgumentParser) -> None:
    models.add_model_arguments(parser)
    options.add_many(
        parser,
        "--vary",
        "NAME[=LOW:HIGH]",
        "a parameter to estimate. If each has a range, the ranges are filled evenly and fitted by "
        "--method. Otherwise a search starts from the default, or from --set",
        required=True,
    )
    parser.add_argument(
        "--budget",
        "--points",
        dest="points",
        type=int,
        metavar="M",
        help="simulations (default: 400 a parameter; with ranges, 100)",
    )
    parser.add_argument(
        "--extend",
        type=int,
        metavar="M",
        action="append",
        default=[],
        help="then continue the search with more; with --checkpoint, only those are run",
    )
    parser.add_argument("-o", "--output", metavar="FILE", help="also save the simulations")
    options.add_report_options(parser)
    fitting.add_fit_options(parser)
    options.add_running_options(parser)


def run(args: argparse.Namespace) -> None:
    varied = options.named(args.vary, "--vary", form=None)
    simulator, space = simulate.prepare(args, varied)
    chosen = {"case": getattr(simulator, "case", "stationary"), **fitting.fit_options(args)}
    route = _over_ranges if all(varied.values()) else _by_search
    options.report(
        route(args, varied, simulator, space, chosen), args, **fitting.plot_options(args)
    )


def _over_ranges(
    args: argparse.Namespace,
    varied: Mapping[str, str],
    simulator: Any,
    space: ParameterSpace,
    chosen: dict[str, Any],
) -> sbi.IntervalResult:
    Options(**chosen)  # Refuses a bad option before simulating.
    if args.extend:
        raise ValueError("--extend continues a search. Leave it out, or leave out the ranges.")
    if args.points is not None and args.points <= (terms := n_terms(len(varied), 2)):
        raise ValueError(f"--points is {args.points}, too few for a fit. Give {terms + 1} or more.")
    s = simulate.simulate_over_ranges(args, varied, simulator, space)
    with contextlib.nullcontext() if args.output else simulate.keeping_work(args, s):
        return sbi.ci(fitting.to_fit(s, args), options.levels(args), rng=args.seed, **chosen)


def _by_search(
    args: argparse.Namespace,
    varied: Mapping[str, str],
    simulator: Any,
    space: ParameterSpace,
    chosen: dict[str, Any],
) -> sbi.IntervalResult:
    if chosen.get("method") == "robust":
        del chosen["method"]
    if unfit := [name for name in chosen if name not in ("case", "batch_size")]:
        raise ValueError(
            f"--{unfit[0].replace('_', '-')} does not go with a search, which uses the robust "
            "method. Leave it out, or give every parameter a range."
        )
    start: dict[str, Any] = {}
    scale = {}
    for name, text in varied.items():
        start[name] = getattr(simulator, "defaults", {}).get(name)
        if text:  # A range is only the first window.
            low, high = simulate.estimation_range(name, text, space.transforms[name])
            start[name] = space.transforms[name].to_natural((low + high) / 2)
            scale[name] = (high - low) / 2
        if start[name] is None:
            raise ValueError(f"{name} has no default to start from. Add --set {name}=VALUE.")
    with simulate.keeping_work(args), options.running(args) as running:
        result = sbi.infer(
            simulator,
            start,
            transform=space.declared,
            budget=args.points,
            level=options.levels(args),
            scale=scale,
            **chosen,
            **running,
        )
        for more in args.extend:
            result = result.extend(more, executor=running["executor"])
    if args.output:
        with simulate.keeping_work(args, result.simll):
            result.simll.save(args.output)
    return result
