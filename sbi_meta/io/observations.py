"""Observed data: a table's numeric columns in order of time, for one unit or for each."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from sbi_meta.core import checks
from sbi_meta.io import sources
from sbi_meta.io.observed_table import ObservedTable
from sbi_meta.times.table.options import Options
from sbi_meta.times.timeline import Observations

if TYPE_CHECKING:
    import pandas as pd

Columns = str | int | Sequence[str | int]


def read_observations(
    source: "sources.Source | pd.DataFrame | pd.Series",
    *,
    columns: Columns | None = None,
    unit: str | int | Sequence[str | int] | None = None,
    unit_column: Columns | None = None,
    time_column: Columns | None = None,
    time_format: str | None = None,
    gaps: str | None = None,
    row_order: str | None = None,
    empty_rows: str | None = None,
    object: str | None = None,
    sheet: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    skip_lines: int = 0,
    missing: float | str | Sequence[float | str] | None = None,
) -> Observations:
    """Read one observed series from a text, Excel, Parquet, Feather, Stata, NumPy or R file.

    Parameters
    ----------
    source
        A path, an open file, ``"-"`` for standard input, or a pandas data frame or series.
    columns
        Names, or positions from 1. By default, all but times, row names and text.
    unit, unit_column
        In a long table, the label of the rows to read, or several labels that they all have;
        and the column or columns of those labels, by default found.
    time_column
        The column or columns that give the time, by default found. ``"none"`` says that the
        rows are a sample, with neither times nor units.
    time_format : {"ymd", "dmy", "mdy", "month", "iso-week", "cdc-week", "52-week"}
        Settles a spelling that has several readings. Where years are listed beside finer times,
        ``"year"``, ``"quarter"`` or ``"month"`` chooses the series.
    gaps : {"missing", "close"}
        Whether a time that a regular series lacks gets a missing observation. By default it does,
        with a warning. Weekends that a series always lacks are closed up, with a warning too.
    row_order : {"date", "file"}
        Sort the rows by date, or keep their order. By default, rows that run from newest to oldest
        are reversed with a warning, and dates in no order are an error.
    empty_rows : {"skip", "missing"}
        What an empty row is, where no date column shows whether it stands for an observation.
        By default it is skipped with a warning.
    object, sheet, delimiter, decimal, encoding, header, skip_lines, missing
        As for `read`.

    Returns
    -------
    Observations
        A dict of arrays, with the `times` and `dates`, and a `layout` that prints what was taken
        for what. Columns without a heading are ``V1``, ``V2`` and so on.

    Examples
    --------
    >>> import io
    >>> table = io.StringIO("year,week,cases\\n2020,52,3\\n2020,53,5\\n2021,2,9\\n")
    >>> read_observations(table, gaps="missing")["cases"].tolist()
    [3.0, 5.0, nan, 9.0]
    """
    options = Options(**{k: x for k, x in locals().items() if k != "source"})
    return ObservedTable(source, options).series()


def read_panel(source: "sources.Source | pd.DataFrame", **options: Any) -> dict[str, Observations]:
    """Read every unit of a long table, or every column of a wide one as a unit.

    The options are those of `read_observations`. Each unit runs from its own first time to its
    own last, on a clock that all share.

    Returns
    -------
    dict
        The `Observations` of each unit, by its label.

    Examples
    --------
    >>> import io
    >>> table = io.StringIO("town,week,cases\\nA,1,3\\nA,2,5\\nB,1,40\\nB,2,60\\n")
    >>> read_panel(table)["B"]["cases"].tolist()
    [40.0, 60.0]
    """
    checks.known_names("The call", options, read_observations.__kwdefaults__ or {}, TypeError)
    return ObservedTable(source, Options(**options)).panel()
