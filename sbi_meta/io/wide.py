"""A table with a column for each time, turned into one with a row for each."""

import itertools
from dataclasses import replace

import numpy as np

from sbi_meta.core import dates
from sbi_meta.io import clock, units
from sbi_meta.io.table import Table, distinct
from sbi_meta.io.text import warn
from sbi_meta.storage import headings


def times_across(table: Table) -> tuple[str, dict[int, str]] | None:
    """If three or more headings are times of one kind: that kind, and the times by column."""
    # A total or an average may follow the times.
    kinds = [_time(name)[0] for name in table.names[-10:]]
    if not (kind := next((x for x in kinds if x and kinds.count(x) >= 3), None)):
        return None
    times = {k: x for k, (its, x) in enumerate(map(_time, table.names)) if its == kind}
    if kind == "month" and len(set(map(dates.month_number, times.values()))) < 6:
        return None  # Such as the counties Marion, Marshall and Martin.
    years, labels = _years_and_labels(table, kind, times)
    # Beside times of their own, or no labels, columns such as 2019 and 2020 are just series.
    is_series = not years + labels or set(clock.find(table, list(times))[0]) - {*years, *times}
    return None if is_series and not dates.looks_like_date(times[max(times)]) else (kind, times)


def _years_and_labels(table: Table, kind: str, times: dict[int, str]) -> tuple[list[int], ...]:
    rest = [k for k in table.columns if k not in times]
    years = table.having(headings.PARTS["year"], rest) if kind in ("month", "week") else []
    labels = {*filter(table.is_label, rest), *units.headed_as_units(table, rest)}
    return years, sorted(labels - set(years))


def lengthened(
    table: Table, kind: str, times: dict[int, str], wanted: list[str], named: list[int]
) -> tuple[Table, list[int], list[int]]:
    """The `wanted` unit's rows, the columns that still tell units apart, and those of the time.

    Choosing first keeps a table of thousands of places by a thousand days small.
    """
    years, labels = _years_and_labels(table, kind, times)
    others = [table.names[k] for k in table.columns[min(times) :] if k not in {*times, *labels}]
    if unlike := [name for name in others if any(map(str.isdigit, name))]:
        warn(
            f"{table.source}: column {unlike[0]!r} was left out, as its heading is unlike the "
            "other times. If it is one of them, mend the heading."
        )
    labels, rows = named or labels, np.arange(len(table.values))
    if not labels and not years and 0 not in times:
        labels = [0]
    elif not labels and not years:  # The rows' numbers are all that names them.
        labels, numbered = [len(table.names)], np.column_stack([table.values, rows + 1])
        table = replace(table, names=[*table.names, ""], values=numbered)
    when = table.codes(years[0]) if years else np.zeros(len(rows))

    def telling() -> list[int]:
        return named or units.telling_apart(table, rows, when[rows], labels, False) or labels

    for label in wanted:
        name, groups, _ = units.select(table, rows, label, [telling(), *([k] for k in labels)])
        rows = groups[name]
    places = [k for k in units.headed_as_units(table, labels) if distinct(table.codes(k)[rows]) > 1]
    kept = places if distinct(when[rows]) == len(rows) else telling()
    long = _melted(table, rows, kept + years[:1], kind, times)
    return long, list(long.columns[: len(kept)]), list(long.columns[len(kept) : -1])


def _melted(
    table: Table, kept: np.ndarray, labels: list[int], kind: str, times: dict[int, str]
) -> Table:
    size, cells = len(times), table.values[kept]
    rows, places = np.divmod(np.arange(len(kept) * size), size)
    numbers = np.array([x if x.isdecimal() else np.nan for x in times.values()], dtype=float)
    values = np.column_stack([cells[:, labels][rows], numbers[places], cells[:, [*times]].ravel()])
    names = [*(table.names[k] or "unit" for k in labels), kind, "value"]
    words: dict[int, dict[int, str]] = {}
    spelled = {place: x for place, x in enumerate(times.values()) if not x.isdecimal()}
    for start, row in zip(itertools.count(0, size), kept.tolist()):
        found = [dict.fromkeys(range(size), x) if (x := table.cell(row, k)) else {} for k in labels]
        faults = {place: x for place, k in enumerate(times) if (x := table.cell(row, k))}
        for column, texts in enumerate([*found, spelled, faults]):
            if texts:
                words.setdefault(column, {}).update({start + k: x for k, x in texts.items()})
    lines = None if table.lines is None else np.array(table.lines)[kept][rows].tolist()
    return Table(table.source, names, values, words, lines)


def _time(heading: str) -> tuple[str | None, str]:
    """The heading that a column of such times would have, and the time."""
    if dates.looks_like_date(bare := heading.removeprefix("X")):  # R's read.csv adds the X.
        return "date", bare
    if match := headings.NUMBERED_TIME.fullmatch(headings.plain(heading)):
        return match.lastgroup, match[match.lastgroup or 0]
    return "month" if dates.month_number(heading) else None, heading
