"""Long tables, in which towns, patients or tickers share the same times."""

import unicodedata
from collections.abc import Iterator, Sequence

import numpy as np

from sbi_meta.core import checks
from sbi_meta.io.table import Table, distinct
from sbi_meta.storage import headings


def combined(*columns: np.ndarray) -> np.ndarray:
    """A number for each different row of these columns."""
    key = columns[0]
    for column in columns[1:]:
        key = len(key) * _ranks(key) + _ranks(column)
    return key


def _ranks(values: np.ndarray) -> np.ndarray:
    return np.unique(values, return_inverse=True)[1]


def _count(*columns: np.ndarray) -> int:
    return distinct(combined(*columns))


def headed_as_units(table: Table, free: Sequence[int]) -> list[int]:
    found = table.having(headings.UNIT, free)
    return [k for k in found if table.is_label(k) or table.is_whole(k)]


def telling_apart(
    table: Table, rows: np.ndarray, times: np.ndarray, free: Sequence[int], spare: bool
) -> list[int]:
    """As few of the `free` columns as tell apart those rows that have the same time.

    `spare` says that one numeric column must be left for the observations.
    """
    labels = [*filter(table.is_label, free), *headed_as_units(table, free)]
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
    keys = _ranks(combined(*(table.codes(k)[rows] for k in columns)))
    parts = np.split(rows[np.argsort(keys, kind="stable")], np.cumsum(np.bincount(keys))[:-1])
    groups: dict[str, np.ndarray] = {}
    first_spelling: dict[str, str] = {}
    for part in sorted(parts, key=lambda part: part[0]):
        # Namibia, NA, was read as missing.
        name = "/".join(table.cells(k, part[:1])[0] or "NA" for k in columns)
        name = first_spelling.setdefault(_folded(name), name)
        groups[name] = np.union1d(groups[name], part) if name in groups else part
    return groups


def _folded(label: str) -> str:
    """The same for ``London``, ``LONDON.`` and the like, and for 06001 and 6001."""
    return " ".join(unicodedata.normalize("NFKC", label).casefold().split()).rstrip(".").lstrip("0")


def select(
    table: Table, rows: np.ndarray, wanted: str, options: Sequence[Sequence[int]]
) -> tuple[str, dict[str, np.ndarray], Sequence[int]]:
    """One unit's name, the rows of each, and their columns: the first of `options` that name it."""
    known: list[str] = []
    for columns in filter(None, options):
        groups = split(table, rows, columns)
        if found := [name for name in groups if _folded(name) == _folded(wanted)]:
            return found[0], groups, columns
        known = known or list(groups)
    raise ValueError(
        f"{table.source} has no unit {wanted!r}{checks.suggestion(wanted, known)}. "
        + (f"Choose from: {checks.some(known, 20)}." if known else "It has no column of labels.")
    )


def strays(
    table: Table, groups: dict[str, np.ndarray], times: np.ndarray, chosen: str | None = None
) -> Iterator[str]:
    """Doubts about labels that may be mistyped: the rarest, or those that rob the `chosen` unit."""
    span = distinct(times[np.concatenate(list(groups.values()))])
    by_size = sorted(groups, key=lambda name: len(groups[name]))
    short = [x for x in ([chosen] if chosen else by_size[:5]) if len(groups[x]) < span > 3]
    for name in short:
        rows = groups[name]
        is_taken = np.isin(times, times[rows])
        fits = (x for x in by_size if len(rows) + len(groups[x]) >= 0.8 * span)
        if other := next((x for x in fits if not is_taken[groups[x]].any()), None):
            rare, usual = sorted([name, other], key=by_size.index)
            yield (
                f"{table.place(groups[rare][0])}: {rare!r} has only times that {usual!r} lacks, "
                "but was read as another unit. If they are the same, mend the label."
            )
        elif len(rows) == 1 and len(groups[by_size[-1]]) > 3:
            yield f"{table.place(rows[0])} is the only row of the unit {name!r}. Check its label."
