"""A table with a column for each time, turned into one with a row for each."""

import numpy as np

from sbi_meta.core import dates
from sbi_meta.io import clock, units
from sbi_meta.io.table import Table
from sbi_meta.storage import headings


def lengthened(table: Table) -> Table:
    """The table itself, unless at least three headings are times of one kind."""
    # A total or an average may follow the times.
    kinds = [_time(name)[0] for name in table.names[-10:]]
    if not (kind := next((x for x in kinds if x and kinds.count(x) >= 3), None)):
        return table
    times = {k: x for k, (its, x) in enumerate(map(_time, table.names)) if its == kind}
    if kind == "month" and len(set(map(dates.month_number, times.values()))) < 6:
        return table  # Such as the counties Marion, Marshall and Martin.
    rest = [k for k in table.columns if k not in times]
    years = table.having(headings.PARTS["year"], rest) if kind in ("month", "week") else []
    labels = sorted({*filter(table.is_label, rest), *units.headed_as_units(table, rest), *years})
    # Beside times of their own, or no labels, columns such as 2019 and 2020 are just series.
    is_series = not labels or set(clock.find(table, list(times))[0]) - {*years, *times}
    if is_series and not dates.looks_like_date(table.names[max(times)]):
        return table
    return _melted(table, labels or rest[: 0 in rest], kind, times)


def _melted(table: Table, labels: list[int], kind: str, times: dict[int, str]) -> Table:
    size, count = len(times), len(table.values)
    rows, places = np.divmod(np.arange(count * size), size)
    numbers = np.array([x if x.isdecimal() else np.nan for x in times.values()], dtype=float)
    keys = table.values[:, labels] if labels else np.arange(1.0, count + 1)
    values = np.column_stack([keys[rows], numbers[places], table.values[:, list(times)].ravel()])
    names = [*([table.names[k] or "unit" for k in labels] or ["unit"]), kind, "value"]
    words: dict[int, dict[int, str]] = {}
    for place, (k, time) in enumerate(times.items()):
        copied = {new: table.words.get(old, {}) for new, old in enumerate(labels)}
        copied[len(names) - 2] = {} if time.isdecimal() else dict.fromkeys(range(count), time)
        copied[len(names) - 1] = table.words.get(k, {})
        for new, cells in copied.items():
            for row, cell in cells.items():
                words.setdefault(new, {})[row * size + place] = cell
    lines = None if table.lines is None else np.repeat(table.lines, size).tolist()
    return Table(table.source, names, values, words, lines)


def _time(heading: str) -> tuple[str | None, str]:
    """The heading that a column of such times would have, and the time."""
    if dates.looks_like_date(bare := heading.removeprefix("X")):  # R's read.csv adds the X.
        return "date", bare
    if match := headings.NUMBERED_TIME.fullmatch(headings.plain(heading)):
        return match.lastgroup, match[match.lastgroup or 0]
    return "month" if dates.month_number(heading) else None, heading
