"""``sbi-meta design``."""

import argparse

import sbi_meta as sbi
from sbi_meta.cli import fitting, inputs, options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    inputs.add_simulation_arguments(parser)
    parser.add_argument("--points", type=int, default=1, metavar="N", help="how many to propose")
    parser.add_argument(
        "--new-weight", type=float, default=1.0, metavar="W", help="of a new simulation"
    )
    options.add_many(parser, "--init", "VALUE", "a point to search from, on the estimation scale")
    parser.add_argument(
        "--refgap", type=float, default=float("inf"), metavar="GAP", help="to start from"
    )
    parser.add_argument(
        "--refgap-for-comp", type=float, metavar="GAP", help="also report at this gap"
    )
    parser.add_argument("--no-auto-adjust", action="store_true", help="keep --refgap as it is")
    fitting.add_drop_failed(parser)
    options.add_report_options(parser, level=False)


def run(args: argparse.Namespace) -> None:
    result = sbi.opt_design(
        fitting.load(args),
        init=options.numbers(args.init, "--init") or None,
        weight=args.new_weight,
        auto_adjust=not args.no_auto_adjust,
        refgap=args.refgap,
        refgap_for_comp=args.refgap_for_comp,
        size=args.points,
    )
    options.report(result, args)
