"""``sbi-meta ci``."""

import argparse

import sbi_meta as sbi
from sbi_meta.cli import fitting, inputs, options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    inputs.add_simulation_arguments(parser)
    parser.add_argument("--ci", default="parameter", help="parameter (default) or MESLE")
    options.add_report_options(parser)
    fitting.add_fit_options(parser)


def run(args: argparse.Namespace) -> None:
    s = fitting.load(args)
    result = sbi.ci(s, options.levels(args), args.ci, rng=args.seed, **fitting.fit_options(args))
    options.report(result, args, **fitting.plot_options(args))
