"""``sbi-meta compare``."""

import argparse
from pathlib import Path

import sbi_meta as sbi
from sbi_meta.cli import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("fits", metavar="FIT", nargs="+", help="two or more, from --save-fit")
    parser.add_argument(
        "--lr-test", action="store_true", help="test the first fit against the second, not by AIC"
    )
    parser.add_argument(
        "--on-bound",
        action=argparse.BooleanOptionalAction,
        help="whether the first puts a parameter on a bound (default: read from its fixed values)",
    )
    options.add_output_options(parser)


def run(args: argparse.Namespace) -> None:
    options.check_plot(args)
    if len({*args.fits}) < max(len(args.fits), 2) or (args.lr_test and args.fits[2:]):
        raise ValueError(f"Give two {'' if args.lr_test else 'or more '}different files of fits.")
    if args.on_bound is not None and not args.lr_test:
        raise ValueError("--on-bound goes with --lr-test. Add that, or leave it out.")
    stems = [Path(path).stem for path in args.fits]
    names = stems if len({*stems}) == len(stems) else args.fits
    fits = list(map(sbi.read_fit, args.fits))
    if args.lr_test:
        options.report(sbi.lr_test(*fits, on_bound=args.on_bound), args)
    else:
        options.report(sbi.compare(dict(zip(names, fits, strict=True))), args)
