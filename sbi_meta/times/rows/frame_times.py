"""Finds the times among the columns of a frame in memory, by the rules for a file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sbi_meta.times.rows import clock, date_parts, time_columns, units
from sbi_meta.times.table import headings
from sbi_meta.times.table.table import Table, column_cells, groups, without


@dataclass
class FrameTimes:
    """What some columns say about the rows. Each list holds positions among those columns."""

    clock: list[int]  # They give the time between them.
    aside: set[int]  # Those, and any that repeat the time in another form.
    labels: list[int]  # They tell apart the rows that have one time.
    names_units: bool  # One of those is headed as units are.
    counts: list[int]  # Without a clock: they count as a time does, but not steadily upwards.
    readings: dict[str, np.ndarray] = field(default_factory=dict)
    fault: str = ""  # Why the clock has no readings.
    reason: str = ""  # Why it was taken for the time.
    doubt: str | None = None  # Why it may be a measurement.


def is_part_of_date(name: str) -> bool:
    return any(form.fullmatch(headings.plain(name)) for form in headings.PARTS.values())


def _heading(name: str, values: Any) -> str:
    """Durations may be a time under any heading."""
    return "time" if getattr(getattr(values, "dtype", None), "kind", "") == "m" else name


def times_among(
    names: list[str], columns: Sequence[Any], dates: Mapping[str, np.ndarray]
) -> FrameTimes:
    """With readings of the rows' `dates`, the columns can only repeat those."""
    cells = list(map(column_cells, columns))
    rows = np.arange(len(cells[0]))
    names = [_heading(name, x) for name, x in zip(names, columns, strict=True)]
    # The rules expect a table to end in an observation.
    table = Table.of_columns("data", [*names, ""], [*cells, np.full(len(rows), np.nan)])
    date_parts.spell_out(table, observed := [len(names)])
    if dates:
        return FrameTimes(
            [], time_columns.repeating(table, observed, dates.values()), [], False, []
        )
    table.fill_down()
    when, aside = time_columns.find(table, observed)
    free = without(table.columns, aside, observed)
    if not when:
        labels = units.stacked(table, rows, free + observed, has_clock=False)
        return FrameTimes([], set(), labels, False, list(time_columns.unread(table, rows, free)))
    labels = units.telling_apart(table, rows, groups(*map(table.codes, when)), free, spare=False)
    found = FrameTimes(when, aside, labels, bool(units.headed_as_units(table, labels)), [])
    try:
        found.readings = clock.readings(table, when)
    except ValueError as error:
        found.fault = str(error)
    found.doubt = time_columns.doubt(table, when)
    found.reason = time_columns.reason(table, when, found.readings)
    return found
