"""The arguments that name input files, and the options that settle what a file leaves open."""

import argparse
from typing import Any

from sbi_meta.core import checks
from sbi_meta.io import Observations, read
from sbi_meta.io.observed_table import ObservedTable
from sbi_meta.io.sources import name_of
from sbi_meta.metamodel.simll import SimLL
from sbi_meta.times.table.options import TIME_FORMATS, Options
from sbi_meta.times.timeline import Kind

SERIES_OPTIONS = (
    "unit",
    "unit_column",
    "time_column",
    "time_format",
    "gaps",
    "row_order",
    "empty_rows",
)
TEXT_OPTIONS = ("delimiter", "decimal", "encoding", "header", "skip_lines")


def add_simulation_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files",
        nargs="+",
        metavar="FILE",
        help="simulations: .npz, .rds, .RData or a table, perhaps gzipped; - is standard input; "
        "several are joined",
    )
    add = parser.add_argument_group("reading the simulations").add_argument
    add(
        "--params",
        action="append",
        metavar="FILE",
        help="the parameters of a plain matrix: a second file, or an object in the same R file; "
        "repeat it for each FILE",
    )
    add(
        "--simulations-in",
        choices=["columns", "rows"],
        help="read a plain matrix, with one simulation in each column or in each row",
    )
    add(
        "--param-column",
        action="append",
        metavar="NAME",
        help="a column that holds a parameter; repeat it for each (default: all with no other use)",
    )
    add("--piece-column", metavar="NAME", help="the column that numbers a long table's pieces")
    _add_shared_options(add)


def load_simulations(args: argparse.Namespace) -> SimLL:
    return read(
        args.files,
        params=args.params,
        simulations_in=args.simulations_in,
        param_columns=args.param_column,
        piece_column=args.piece_column,
        **_shared_options(args),
    )


def add_observation_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading the observations").add_argument
    add(
        "--column",
        action="append",
        metavar="NAME",
        help="a column of observations, by name or by position from 1; repeat it for several",
    )
    add("--unit", action="append", metavar="LABEL", help="in a long table, whose rows to read")
    add("--unit-column", action="append", metavar="NAME", help="the column of those labels")
    add("--time-column", action="append", metavar="NAME", help="repeat for year and week, or none")
    add("--time-format", choices=TIME_FORMATS, help="for a spelling with several readings")
    add("--gaps", choices=["missing", "close"], help="whether an absent time is an observation")
    add("--row-order", choices=["date", "file"], help="sort the rows by date, or keep their order")
    add(
        "--empty-rows",
        choices=["skip", "missing"],
        help="whether an empty row is nothing or a missing observation",
    )
    _add_shared_options(add)


def observed_table(
    args: argparse.Namespace, of_runs: bool = False, kind: Kind = None
) -> ObservedTable:
    options = {name: getattr(args, name) for name in SERIES_OPTIONS} | _shared_options(args)
    return ObservedTable(args.data, Options(columns=args.column, **options), of_runs, kind)


def check_width(columns: Observations, args: argparse.Namespace, width: int | None) -> Observations:
    """`width` is how many columns the model needs, or None for any number."""
    if width is not None and len(columns) != width:
        remedy = "Choose with --column NAME" + ", once for each" * (width > 1)
        if len(columns) < width and not args.column:
            remedy = "Check the file, or name the columns with --column NAME, once for each"
        raise ValueError(
            f"{name_of(args.data)} gives {len(columns)} numeric column(s) "
            f"({checks.some(list(columns), 8)}), and the model needs {width}. {remedy}."
        )
    return columns


def _add_shared_options(add: Any) -> None:
    add("--object", "--sheet", metavar="NAME", help="which, in an R file or workbook with several")
    add("--delimiter", metavar="CHAR", help="what separates cells: a character, tab or space")
    add("--decimal", metavar="MARK", help="the decimal mark: point or comma")
    add("--encoding", metavar="NAME", help="the text encoding, such as cp1250")
    add("--header", choices=["yes", "no"], help="whether the first row names the columns")
    add("--skip-lines", type=int, default=0, metavar="N", help="lines to ignore at the top")
    add("--missing", action="append", metavar="CODE", help="a missing value's code, or none")


def _shared_options(args: argparse.Namespace) -> dict[str, Any]:
    options = {name: getattr(args, name) for name in ("object", "missing", *TEXT_OPTIONS)}
    return options | {"header": None if args.header is None else args.header == "yes"}
