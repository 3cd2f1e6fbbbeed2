"""Long tables, in which towns, patients or tickers share the same times."""

import functools
import unicodedata
from collections.abc import Sequence

import numpy as np

from sbi_meta.core import checks, dates
from sbi_meta.io.table import Table
from sbi_meta.storage import headings


def combined(*columns: np.ndarray) -> np.ndarray:
    """A number from 0 for each different row of these columns."""
    key = np.zeros(len(columns[0]), dtype=int)
    for column in columns:
        key = key * len(key) + np.unique(column, return_inverse=True)[1]
        key = np.unique(key, return_inverse=True)[1]
    return key


def _count(*columns: np.ndarray) -> int:
    return int(combined(*columns).max()) + 1


def headed_as_units(table: Table, free: Sequence[int]) -> list[int]:
    found = table.having(headings.UNIT, free)
    return [k for k in found if table.is_text(k) or table.is_whole(k)]


def telling_apart(
    table: Table, rows: np.ndarray, times: np.ndarray, free: Sequence[int], spare: bool
) -> list[int]:
    """As few of the `free` columns as tell apart those rows that have the same time.

    `spare` says that one numeric column must be left for the observations.
    """
    labels = [*(k for k in free if table.is_text(k)), *headed_as_units(table, free)]
    found: list[int] = []
    keys, numeric = [times], [k for k in free if k not in labels and table.is_whole(k)]
    if (repeats := len(rows) - _count(times)) == 0:
        return found
    codes = {k: table.codes(k)[rows] for k in [*labels, *numeric]}
    # Observations differ from row to row too. A code has just one value for each unit.
    if 3 * repeats >= len(rows) and sum(not table.is_text(k) for k in free) > spare:
        most = np.unique(times, return_counts=True)[1].max()
        exact = [k for k in numeric if _count(codes[k]) == most < len(rows)]
        labels += [k for k in exact if _count(times, codes[k]) == len(rows)]
    if _count(times) > 1:  # Else each label has one row anyway.
        labels = [k for k in labels if _count(codes[k]) <= len(rows) - _count(times) / 2]
    while labels:
        best = max(labels, key=lambda k: (_count(*keys, codes[k]), -_count(codes[k])))
        if _count(*keys, codes[best]) == _count(*keys):
            break
        found.append(best)
        keys.append(codes[best])
    return sorted(found)


def split(table: Table, rows: np.ndarray, columns: Sequence[int]) -> dict[str, np.ndarray]:
    """The rows of each unit, in order of appearance."""
    texts, groups = [table.cells(k) for k in columns], {}  # type: ignore[var-annotated]
    first_spelling: dict[str, str] = {}
    for row in rows.tolist():
        name = "/".join(text[row] or "NA" for text in texts)  # Namibia was read as missing.
        groups.setdefault(first_spelling.setdefault(_folded(name), name), []).append(row)
    return {name: np.array(group) for name, group in groups.items()}


@functools.lru_cache(10_000)
def _folded(label: str) -> str:
    """The same for ``London``, ``LONDON.`` and the like, and for 06001 and 6001."""
    return " ".join(unicodedata.normalize("NFKC", label).casefold().split()).rstrip(".").lstrip("0")


def select(
    table: Table, rows: np.ndarray, wanted: str, options: Sequence[Sequence[int]]
) -> tuple[np.ndarray, Sequence[int]]:
    """The rows of one unit, and the columns that name it: the first of `options` that do."""
    known: list[str] = []
    for columns in options:
        groups = split(table, rows, columns)
        if found := [name for name in groups if _folded(name) == _folded(wanted)]:
            return groups[found[0]], columns
        known = known or list(groups)
    raise ValueError(
        f"{table.source} has no unit {wanted!r}{checks.suggestion(wanted, known)}. "
        + (f"Choose from: {checks.some(known, 20)}." if known else "It has no column of labels.")
    )


def lengthened(table: Table) -> Table:
    """A table with a column for each date, turned into one with a row for each unit and date."""
    if len(table.names) < 3 or not all(map(dates.looks_like_date, table.names[-3:])):
        return table
    dated = [k for k in table.columns if dates.looks_like_date(table.names[k])]
    labels = [k for k in table.columns if k not in dated and table.is_text(k)]
    labels = labels or [k for k in table.columns[:1] if k not in dated]
    units, size = len(table.values), len(dated)
    texts = [table.cells(k) for k in labels] or [[str(row + 1) for row in range(units)]]
    columns = [np.repeat(x, size).tolist() for x in texts] + [
        [table.names[k] for k in dated] * units
    ]
    values = np.full((units * size, len(columns) + 1), np.nan)
    values[:, -1] = table.numbers(dated).ravel()
    names = [table.names[k] or "unit" for k in labels] or ["unit"]
    words = {k: {row: x or "NA" for row, x in enumerate(cells)} for k, cells in enumerate(columns)}
    lines = None if table.lines is None else np.repeat(table.lines, size).tolist()
    return Table(table.source, [*names, "date", "value"], values, words, lines)
