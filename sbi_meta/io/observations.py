"""Observed data: a table's numeric columns, oldest row first."""

from collections.abc import Sequence

import numpy as np

from sbi_meta.core import checks, dates, doubts
from sbi_meta.io import sources
from sbi_meta.io.reading import any_table
from sbi_meta.io.table import Table
from sbi_meta.io.text import ReadingWarning, TextOptions, option
from sbi_meta.storage import headings


def read_observations(
    source: sources.Source,
    *,
    columns: str | int | Sequence[str | int] | None = None,
    row_order: str | None = None,
    empty_rows: str | None = None,
    object: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    skip_lines: int = 0,
) -> dict[str, np.ndarray]:
    """Read observed data from a text table, or from a vector, matrix or data frame saved by R.

    Parameters
    ----------
    source
        A path, an open file, or ``"-"`` for standard input.
    columns
        Names, or positions from 1. By default, all but dates, row names and text.
    row_order : {"date", "file"}
        Sort the rows by date, or keep their order. By default, rows that run from newest to oldest
        are reversed with a warning, and dates in no order are an error.
    empty_rows : {"skip", "missing"}
        What an empty row is, where no date column shows whether it stands for an observation.
        By default it is skipped with a warning.
    object, delimiter, decimal, encoding, header, skip_lines
        As for `read`.

    Returns
    -------
    dict
        A float array for each column, with NaN for a missing value. Columns without a heading
        are ``V1``, ``V2`` and so on.
    """
    options = TextOptions(delimiter, decimal, encoding, header, skip_lines)
    if row_order is not None:
        row_order = checks.choice("row_order", row_order, ["date", "file"])
    if empty_rows is not None:
        empty_rows = checks.choice("empty_rows", empty_rows, ["skip", "missing"])
    table = any_table(source, object, options)
    clock = _time_column(table)
    chosen = _chosen(table, columns, clock)
    values = table.numbers(chosen)
    if np.isnan(values).all():
        raise ValueError(
            f"{table.source}: every value of {table.name(chosen[0])} is missing. Check the file, "
            "or choose another column with --column (columns= in Python)."
        )
    if row_order != "file":
        values = values[_oldest_first(table, clock, sort=row_order == "date")]
    if clock is None and not table.row_names():
        values = _with_missing_rows(values, table, empty_rows)
    return {table.name(k): values[:, j].copy() for j, k in enumerate(chosen)}


def _chosen(
    table: Table, wanted: str | int | Sequence[str | int] | None, clock: int | None
) -> list[int]:
    if wanted is None:
        aside = {clock, *table.row_names()}
        if len(table.names) > 1 and len(table.values) > 3 and table.counts_rows(0):
            aside.add(0)
        chosen = [k for k in table.columns if k not in aside and not table.is_text(k)]
        chosen = chosen or [table.columns[-1]]  # Whose text is then reported.
    else:
        several = [wanted] if isinstance(wanted, str | int) else wanted
        chosen = [table.find("--column (columns=)", each) for each in several]
    names = [table.name(k) for k in chosen]
    if len(set(names)) < len(names) or not names:
        raise ValueError(
            f"{table.source}: the columns to read are {checks.some(names) or 'none'}. Choose "
            "columns with different names, by name or position, with --column (columns= in Python)."
        )
    return chosen


def _time_column(table: Table) -> int | None:
    """The first column of dates, or else of numbers that are headed and ordered as times are."""
    if len(table.names) == 1:
        return None
    for k, words in sorted(table.words.items()):
        # A spreadsheet turns the odd number into a date, which must be reported as a fault.
        is_mostly_text = len(words) > np.isfinite(table.values[:, k]).sum()
        if is_mostly_text and any(map(dates.looks_like_date, list(words.values())[:3])):
            return k
    for k in table.having(headings.DATE, table.columns):
        if k in table.words or table.is_whole(k) or _is_monotone(table.values[:, k]):
            return k
    for k in table.having(headings.CLOCK, table.columns[:-1]):
        if _is_monotone(table.values[:, k]):
            return k
    first = table.values[:, 0]
    if not any(table.names) and table.is_whole(0) and ((first > 15e6) & (first < 22e6)).all():
        return 0 if dates.readings(_spelled(table, 0)) else None
    return None


def _is_monotone(times: np.ndarray) -> bool:
    return bool((times[1:] > times[:-1]).all() or (times[1:] < times[:-1]).all())


def _spelled(table: Table, column: int) -> list[str]:
    """Each cell as text, with 20100104 as 2010-01-04."""
    words = table.words.get(column, {})
    digits = (f"{value:.0f}" for value in table.values[:, column])
    return [words.get(row, f"{d[:4]}-{d[4:6]}-{d[6:]}") for row, d in enumerate(digits)]


def _times(table: Table, column: int) -> list[np.ndarray]:
    """Each way of reading the column as times. There is none if the spelling is unknown."""
    values = table.values[:, column]
    if column in table.words:
        spelled = _spelled(table, column)
        if found := dates.readings(spelled):
            return found
        known = np.array([dates.looks_like_date(cell) for cell in spelled])
    elif (known := ~np.isnan(values)).all():
        if not (table.is_whole(column) and values.min() > 1e6 and values.max() < 1e8):
            return [values]
        year_last = [f"{d[:2]}-{d[2:4]}-{d[4:]}" for d in (f"{value:08.0f}" for value in values)]
        return dates.readings(_spelled(table, column)) or dates.readings(year_last) or [values]
    if known.mean() >= 0.5 and not known.all():
        row = int(known.argmin())
        cell = table.words.get(column, {}).get(row, "")
        raise ValueError(
            f"{table.place(row)}: {cell[:40]!r} in column {table.name(column)} is not a date. "
            f"Mend or remove that row, or keep it with {option('row_order', 'file')}."
        )
    return []


def _oldest_first(table: Table, column: int | None, sort: bool) -> slice | np.ndarray:
    readings = [] if column is None else _times(table, column)
    keep = option("row_order", "file")
    if column is None or not readings:
        if sort:
            raise ValueError(f"{table.source} has no column of dates in one spelling. Give {keep}.")
        if column is not None:
            _warn(
                f"{table.source}: the dates in column {table.name(column)} are not in one known "
                f"spelling, so the rows are taken to be oldest first. If they are, give {keep}."
            )
        return slice(None)
    where = f"{table.source}: the dates in column {table.name(column)}"
    if 0 < (repeats := len(readings[0]) - len(np.unique(readings[0]))) < len(readings[0]) / 3:
        _warn(f"{where} have {repeats} repeat(s). If no row is there twice, give {keep}.")
    rising = any((np.diff(times) >= 0).all() for times in readings)
    falling = any((np.diff(times) <= 0).all() and times[0] > times[-1] for times in readings)
    if rising and not falling:
        return slice(None)
    if falling and not rising:
        if not sort:
            _warn(f"{where} run backwards, so the rows were reversed. To keep them, give {keep}.")
        return slice(None, None, -1)
    orders = [np.argsort(times, kind="stable") for times in readings]
    if any(not np.array_equal(order, orders[0]) for order in orders) and (sort or rising):
        raise ValueError(
            f"{where} could have the day or the month first, which changes their order. "
            f"Write them as 2010-01-31, or give {keep}."
        )
    if sort:
        return orders[0]
    steps = np.diff(readings[0])
    row = 1 + int(np.argmax(steps * (1 if np.median(steps) >= 0 else -1) < 0))
    raise ValueError(
        f"{table.place(row)}: the date in column {table.name(column)} is out of order. "
        f"Sort the rows with --row-order date, or keep their order with {keep}."
    )


def _with_missing_rows(values: np.ndarray, table: Table, empty_rows: str | None) -> np.ndarray:
    """A spreadsheet saves a missing value in a lone column as it saves a spacer: an empty row."""
    gaps = [(row, line) for row, line, has_cells in table.gaps if has_cells and row < len(values)]
    rows = [row for row, _ in gaps]
    double_spaced = len(values) > 3 and [row for row in rows if row] == list(range(1, len(values)))
    if empty_rows == "missing":
        return np.insert(values, np.array(rows, dtype=int), np.nan, axis=0)
    gaps = [(row, line) for row, line in gaps if row or any(table.names)]
    if gaps and not empty_rows and not double_spaced:
        _warn(
            f"{table.source}: {len(gaps)} empty row(s), the first on line {gaps[0][1]}, were "
            f"skipped. If they are missing observations, give {option('empty_rows', 'missing')}; "
            "if not, give skip."
        )
    return values


def _warn(message: str) -> None:
    doubts.warn([ReadingWarning(message)])
