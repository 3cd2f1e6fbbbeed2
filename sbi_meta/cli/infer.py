"""``sbi-meta infer``."""

import argparse
import contextlib
import sys
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import sbi_meta as sbi
from sbi_meta.cli import fitting, models, options, simulate
from sbi_meta.cli.formula import Formula
from sbi_meta.core.protocols import Abilities
from sbi_meta.core.space import ParameterSpace
from sbi_meta.metamodel.analysis import Options
from sbi_meta.metamodel.basis import n_terms
from sbi_meta.storage.state import check_fit_path

_SEARCH_METHODS = ("auto", "metamodel", "profile")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    models.add_model_arguments(parser)
    options.add_many(
        parser,
        "--vary",
        "NAME[=LOW:HIGH]",
        "a parameter to estimate. If each has a range, the ranges are filled evenly and fitted by "
        "--method, unless --global is given. Otherwise a search starts from the default, or from "
        "--set",
        required=True,
    )
    parser.add_argument(
        "--budget",
        "--points",
        dest="points",
        type=int,
        metavar="M",
        help="most simulations (default: until the ends are steady; with ranges, 100 a parameter)",
    )
    parser.add_argument(
        "--time-limit", type=float, metavar="SECONDS", help="then report the best fit so far"
    )
    parser.add_argument(
        "--extend",
        type=int,
        metavar="M",
        action="append",
        default=[],
        help="then continue the search with more; with --checkpoint, only those are run",
    )
    parser.add_argument(
        "--global",
        dest="is_global",
        action="store_true",
        help="search from all over the ranges, and beyond them",
    )
    options.add_many(
        parser, "--derived", "NAME=FORMULA", "a function of the parameters: 'R0=beta/gamma'"
    )
    options.add_many(parser, "--intervals", "NAME", "those that get intervals (default: all)")
    parser.add_argument("--diagnostics", action="store_true", help="also say how the search went")
    parser.add_argument("-o", "--output", metavar="FILE", help="also save the simulations")
    parser.add_argument("--save-fit", metavar="FILE", help="also save the whole fit, as .npz")
    parser.add_argument("--start-from", metavar="FILE", help="an earlier fit, from --save-fit")
    parser.add_argument(
        "--report", choices=("markdown", "latex"), help="print a table and methods for a paper"
    )
    options.add_report_options(parser)
    fitting.add_fit_options(parser)
    options.add_running_options(parser)


def run(args: argparse.Namespace) -> None:
    if args.report and args.json:
        raise ValueError("--report and --json both say what to print. Give one.")
    varied = options.named(args.vary, "--vary", form=None)
    simulator, space = simulate.prepare(args, varied)
    chosen = {"case": Abilities(simulator).case or "stationary", **fitting.fit_options(args)}
    needs_search = args.is_global or args.derived or args.intervals or args.save_fit
    needs_search = needs_search or args.time_limit is not None or args.start_from or args.report
    is_search = needs_search or chosen.get("method") in _SEARCH_METHODS or not all(varied.values())
    route = _by_search if is_search else _over_ranges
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
    if args.extend or args.diagnostics:
        raise ValueError(
            f"{'--extend continues' if args.extend else '--diagnostics describes'} a search, and "
            "ranges alone run none. Leave it out, or add --method auto."
        )
    if args.points is not None and args.points <= (terms := n_terms(len(varied), 2)):
        raise ValueError(f"--points is {args.points}, too few for a fit. Give {terms + 1} or more.")
    s = simulate.simulate_over_ranges(args, varied, simulator, space)
    with contextlib.nullcontext() if args.output else options.keeping_work(args, s):
        result = sbi.ci(fitting.to_fit(s, args), options.levels(args), rng=args.seed, **chosen)
    return replace(result, doubts=(*Abilities(simulator).doubts, *result.doubts))


@contextlib.contextmanager
def _reporting_interrupted() -> Iterator[None]:
    """After Ctrl-C, show the best fit so far. It is no result, so it goes to standard error."""
    try:
        yield
    except KeyboardInterrupt as error:
        if (fit := getattr(error, "fit", None)) is not None:
            error.__notes__ = [x for x in error.__notes__ if "`fit`" not in x]
            print(fit.summary(), file=sys.stderr)
        raise


def _earlier(path: str, varied: Mapping[str, str]) -> sbi.InferResult:
    fit = sbi.read_fit(path)
    if (names := fit.peaks[0]["params"].keys()) != varied.keys() or any(varied.values()):
        raise ValueError(
            f"{path} varied {', '.join(names)}, and gives their start. Name those in --vary, "
            "without ranges."
        )
    return fit


def _by_search(
    args: argparse.Namespace,
    varied: Mapping[str, str],
    simulator: Any,
    space: ParameterSpace,
    chosen: dict[str, Any],
) -> sbi.IntervalResult:
    method = chosen.pop("method", "auto")
    unfit = [name for name in chosen if name not in ("case", "batch_size")]
    if unfit := unfit + ["method"] * (method == "quadratic"):
        raise ValueError(
            f"--{unfit[0].replace('_', '-')} does not go with a search, which uses the robust "
            "metamodel or profiles. Leave it out, or give every parameter a range."
        )
    if args.is_global and not any(varied.values()):
        raise ValueError("--global needs a range to search. Give one: --vary NAME=LOW:HIGH.")
    if args.save_fit:
        check_fit_path(args.save_fit)
    formulas = options.named(args.derived, "--derived", "NAME=FORMULA")
    wanted = dict.fromkeys(args.intervals)
    start: dict[str, Any] = {}
    scale = {}
    for name, text in varied.items():
        start[name] = Abilities(simulator).defaults.get(name)
        if text and args.is_global:
            start[name] = tuple(options.value_range(name, text))
        elif text:  # A range is only the first window.
            low, high = simulate.estimation_range(name, text, space.transforms[name])
            start[name] = space.transforms[name].to_natural((low + high) / 2)
            scale[name] = abs(high - low) / 2  # A transform of the model's own may be decreasing.
        if start[name] is None and not args.start_from:
            raise ValueError(f"{name} has no default to start from. Add --set {name}=VALUE.")
    with options.keeping_work(args), _reporting_interrupted(), options.running(args) as running:
        result = sbi.infer(
            simulator,
            _earlier(args.start_from, varied) if args.start_from else start,
            transform=space.declared,
            derived={name: Formula(text, space.names) for name, text in formulas.items()},
            intervals=list(wanted) or None,
            method="metamodel" if method == "robust" else method,
            budget=args.points,
            time_limit=args.time_limit,
            level=options.levels(args),
            scale=scale,
            **chosen,
            **running,
        )
        for more in args.extend:
            result = result.extend(more, executor=running["executor"])
    if args.diagnostics:
        print(
            result.diagnostics(),
            end="\n\n",
            file=sys.stderr if args.json or args.report else sys.stdout,
        )
    for saved, path in ((result, args.save_fit), (result.simll, args.output)):
        if path:
            with options.saving(args, result.simll):
                saved.save(path)
    return result
