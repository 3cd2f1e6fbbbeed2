"""Puts rows in order of time, for files and for models' data, and says what that changed."""

import contextlib
import functools
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from sbi_meta.times import dates
from sbi_meta.times.rows import clock
from sbi_meta.times.table.options import (
    KEEP_ORDER,
    NO_TIME,
    TIME_COLUMN,
    UNIT_COLUMN,
    Options,
    option,
    warn,
)
from sbi_meta.times.table.table import Table, distinct, often_repeat
from sbi_meta.times.timeline import Kind, Timeline, is_monotone


class NoOrder(ValueError):
    """Times cannot order their rows. The message says why, and the caller adds a remedy."""


class Repeated(NoOrder):
    """Several rows have one time."""


class Ambiguous(NoOrder):
    """The times have several readings, which differ in their order or gaps."""


def by_time(
    where: str, readings: Mapping[str, np.ndarray], gaps: str | None = None, kind: Kind = None
) -> Timeline:
    """The rows' order and gaps, under the simplest reading. `where` names the times."""
    first = next(iter(readings.values()))
    if repeats := len(first) - distinct(first):
        raise Repeated(f"{where} have {repeats} repeat(s)")
    try:
        line = Timeline.choose(readings, gaps, kind)
    except ValueError as error:
        raise NoOrder(f"{where} are far apart: {error}") from None
    if line is None:
        raise Ambiguous(f"{where} could be read as {' or '.join(readings)}")
    return line


def runs_backwards(times: np.ndarray) -> bool:
    return is_monotone(times) and bool(times[0] > times[-1])


class Ordering:
    """The times that the `columns` give to some `rows`. With no columns, rows keep their order."""

    def __init__(
        self, table: Table, columns: list[int], rows: np.ndarray, options: Options, of_runs: bool
    ) -> None:
        self.table, self.columns, self.rows, self.of_runs = table, columns, rows, of_runs
        self.kind: Kind = None
        self.gaps, self.row_order = options.gaps, options.row_order
        # The format "year" selects rows, and does not say how times are written.
        self.form = None if options.time_format == "year" else options.time_format
        self.where = f"{table.source}: the times in column {' and '.join(map(table.name, columns))}"

    def is_in_order(self) -> bool:
        return all(is_monotone(times[self.rows]) for times in self.readings.values())

    def of_series(self) -> Timeline:
        line = self._timeline(self.rows, self.gaps or ("close" if self.of_runs else None))
        self._note_gaps(line, self.table.source)
        return line

    def of_panel(self, parts: dict[str, np.ndarray]) -> dict[str, Timeline]:
        lines = dict(self._on_one_clock(parts))
        if gappy := [name for name, line in lines.items() if line.describe_gaps()]:
            others = f", like {len(gappy) - 1} other unit(s)," * bool(gappy[1:])
            self._note_gaps(lines[gappy[0]], f"{gappy[0]} in {self.table.source}{others}")
        return lines

    @functools.cached_property
    def readings(self) -> dict[str, np.ndarray]:
        if not self.columns:
            return {}
        try:
            return clock.readings_of(self.rows, self.table, self.columns, self.form)
        except ValueError as error:
            self.table.refuse_total(untimed=True)
            if self.row_order == "file" or (self.of_runs and not self.row_order):
                return {}
            if self._are_just_row_names():
                warn(
                    f"{self.table.source}: the row names hold years, but are no known spelling of "
                    f"a time, so the rows stay as they are. To confirm that, give {KEEP_ORDER}."
                )
                return {}
            raise ValueError(
                f"{error}. Mend it, name the times with {TIME_COLUMN}, or take the rows as they "
                f"stand with {KEEP_ORDER}."
            ) from None

    def _are_just_row_names(self) -> bool:
        if self.row_order or self.columns != self.table.row_names():
            return False
        words = self.table.words_in(self.columns[0])[:3]
        return len(words) == 3 and not any(map(dates.looks_like_date, words))

    def _on_one_clock(self, parts: dict[str, np.ndarray]) -> Iterator[tuple[str, Timeline]]:
        if not self.readings or self.row_order == "file":
            yield from ((name, self._timeline(rows, self.gaps)) for name, rows in parts.items())
            return
        times = next(iter(self.readings.values()))[self.rows]
        _, firsts, which = np.unique(times, return_index=True, return_inverse=True)
        shared = self._chosen_reading(self.rows[np.sort(firsts)], self.gaps)
        places = np.zeros(len(self.table.values), dtype=int)  # Of each row, on the shared clock.
        places[shared.order] = np.flatnonzero(shared.rows >= 0)
        places[self.rows] = places[self.rows[firsts]][which]
        # Units seen on different days may cover every day together, though none is daily.
        steps = np.concatenate([np.diff(np.sort(places[rows])) for rows in parts.values()])
        is_regular = self.gaps or shared.days >= 7 or 2 * np.sum(steps == 1) >= len(steps)
        keep_gaps = self.gaps != "close" and shared.spacing != "irregular" and is_regular
        for name, rows in parts.items():
            own = places[rows]
            if distinct(own) < len(own):
                raise ValueError(
                    f"{self.where} repeat within {name}. Remove the repeats, or give "
                    f"{UNIT_COLUMN} for each column that tells them apart."
                )
            line = replace(shared, rows=np.full(len(shared.rows), -1))
            line.rows[own] = rows
            kept = np.arange(own.min(), own.max() + 1) if keep_gaps else np.sort(own)
            yield name, line.part(kept)

    def _chosen_reading(self, rows: np.ndarray, gaps: str | None) -> Timeline:
        own = {name: times[rows] for name, times in self.readings.items()}
        try:
            line = by_time(self.where, own, gaps, self.kind)
        except Repeated:
            raise
        except NoOrder as fault:
            remedy = f"If no date is mistyped, give {option('gaps', 'close')}"
            if isinstance(fault, Ambiguous):
                remedy = f"Give {option('time_format', ' or '.join(own))}, or {KEEP_ORDER}"
            raise ValueError(f"{fault}. {remedy}.") from None
        return clock.zone_of(self.table, self.columns, rows, line).within(rows)

    def _timeline(self, rows: np.ndarray, gaps: str | None) -> Timeline:
        readings = [times[rows] for times in self.readings.values()]
        if not readings and self.row_order == "date":
            raise ValueError(f"{self.table.source} has no column of dates. Give {KEEP_ORDER}.")
        if not readings or (len(rows) > 1 and distinct(readings[0]) == 1):
            return Timeline.as_given(rows)
        if self.row_order == "file":
            with contextlib.suppress(ValueError):
                if all((times[1:] > times[:-1]).all() for times in readings):
                    return self._chosen_reading(rows, gaps)
            return Timeline.as_given(rows)
        try:
            line = self._chosen_reading(rows, gaps)
        except Repeated as fault:
            other = " and no second table follows" * bool(self.table.second_header)
            message = f"{fault}. If no row is there twice{other}, give"
            if not often_repeat(readings[0]):
                warn(f"{message} {KEEP_ORDER}.")
            elif not self.of_runs:
                raise ValueError(
                    f"{message} {UNIT_COLUMN} or {TIME_COLUMN} for what tells them "
                    f"apart, or {NO_TIME} if the rows are a sample."
                ) from None
            times = next(filter(is_monotone, readings), readings[0])
            falls = runs_backwards(times)
            line = Timeline.as_given(rows[::-1] if falls else rows[times.argsort(kind="stable")])
        order = line.order
        if not self.row_order and not is_monotone(order):
            steps = np.diff(np.argsort(order))
            row = rows[1 + np.argmax(steps * (1 if np.median(steps) >= 0 else -1) < 0)]
            remedy = "If it starts again each year, add a column of years"
            if self.columns[1:]:
                remedy = "If it belongs to the year before or after, mend the year"
            raise ValueError(
                f"{self.table.place(row)}: the time in column {self.table.name(self.columns[-1])} "
                f"is out of order. {remedy}. Else sort the rows with --row-order date, or keep "
                f"their order with {KEEP_ORDER}."
            )
        if not self.row_order and order[0] > order[-1]:
            keep = f"To keep them, give {KEEP_ORDER}"
            warn(f"{self.where} run backwards, so the rows were reversed. {keep}.")
        return line

    def _note_gaps(self, line: Timeline, what: str) -> None:
        if self.gaps is None and (gaps := line.describe_gaps()):
            warn(
                f"{what} has gaps: {gaps}. To make each gap a missing observation without this "
                f"note, give {option('gaps', 'missing')}; to close them up, give close."
            )


def with_empty_rows(table: Table, empty_rows: str | None) -> Timeline:
    """A spreadsheet saves a missing value in a lone column as it saves a spacer: an empty row."""
    rows = np.arange(len(table.values))
    gaps = [(row, line) for row, line, has_cells in table.gaps if has_cells and row < len(rows)]
    if empty_rows == "missing":
        return Timeline.as_given(np.insert(rows, np.array([row for row, _ in gaps], int), -1))
    double_spaced = len(rows) > 3 and [row for row, _ in gaps if row] == rows[1:].tolist()
    gaps = [(row, line) for row, line in gaps if row or any(table.names)]
    if gaps and not empty_rows and not double_spaced:
        warn(
            f"{table.source}: {len(gaps)} empty row(s), the first on line {gaps[0][1]}, were "
            f"skipped. If they are missing observations, give {option('empty_rows', 'missing')}; "
            "if not, give skip."
        )
    return Timeline.as_given(rows)
