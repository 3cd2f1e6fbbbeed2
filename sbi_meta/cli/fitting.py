"""The options of `sbi_meta.ht` and `sbi_meta.ci`, on the command line."""

import argparse
import dataclasses
from typing import Any

from sbi_meta.cli import inputs, options
from sbi_meta.metamodel.analysis import Options
from sbi_meta.metamodel.simll import SimLL
from sbi_meta.results.metamodel import PLOT_KINDS


def add_drop_failed(parser: Any) -> None:
    parser.add_argument(
        "--drop-failed", action="store_true", help="leave out simulations that are not finite"
    )


def add_fit_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("fitting")
    group.add_argument("--method", help="quadratic, which gives R's numbers, or robust")
    group.add_argument("--case", help="stationary or iid (default: the stored or the model's)")
    group.add_argument("--batch-size", type=int, metavar="N", help="observations in a block")
    group.add_argument("--k1-method", metavar="NAME", help="batch, blocks or autocov")
    group.add_argument("--max-lag", type=int, metavar="N", help="for autocov")
    group.add_argument(
        "--auto-adjust", action="store_true", default=None, help="down-weight far points"
    )
    group.add_argument("--mc-correction", metavar="NAME", help="none or Wishart")
    group.add_argument("--degree", type=int, metavar="N", help="of the robust fit")
    group.add_argument("--plot-kind", choices=PLOT_KINDS, help="what --plot shows")
    add_drop_failed(group)


def fit_options(args: argparse.Namespace) -> dict[str, Any]:
    """Those that were given."""
    given = {x.name: getattr(args, x.name, None) for x in dataclasses.fields(Options)}
    return {name: value for name, value in given.items() if value is not None}


def plot_options(args: argparse.Namespace) -> dict[str, Any]:
    return {"kind": args.plot_kind} if args.plot_kind else {}


def to_fit(s: SimLL, args: argparse.Namespace) -> SimLL:
    return s.without_failed() if args.drop_failed else s


def load(args: argparse.Namespace) -> SimLL:
    """The saved simulations to fit. A plot that could not be saved is refused first."""
    options.check_plot(args)
    return to_fit(inputs.load_simulations(args), args)
