"""Observed data: a table's numeric columns in order of time, for one unit or for each."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sbi_meta.core import checks
from sbi_meta.core.timeline import Observations, Timeline, is_monotone
from sbi_meta.io import clock, sources, time_columns, units
from sbi_meta.io.options import Options, option, several, warn
from sbi_meta.io.reading import any_table
from sbi_meta.io.table import Table, distinct, groups, with_missing, without

Columns = str | int | Sequence[str | int]
_KEEP = option("row_order", "file")
_COLUMN = "--column (columns= in Python)"
_TIMES = option("time_column", "NAME")
_CHOOSE = f"one with {option('unit', 'NAME')}, or read all with --panel (read_panel in Python)"


def read_observations(
    source: sources.Source,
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
        A path, an open file, or ``"-"`` for standard input.
    columns
        Names, or positions from 1. By default, all but times, row names and text.
    unit, unit_column
        In a long table, the label of the rows to read, or several labels that they all have;
        and the column or columns of those labels, by default found.
    time_column
        The column or columns that give the time, by default found.
    time_format : {"ymd", "dmy", "mdy", "month", "iso-week", "cdc-week", "52-week"}
        Settles a spelling that has several readings.
    gaps : {"missing", "close"}
        Whether a time that a regular series lacks gets a missing observation. By default it does,
        with a warning, unless the times are trading days.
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
        A dict of arrays, with the `times` and `dates`. Columns without a heading are ``V1``,
        ``V2`` and so on.

    Examples
    --------
    >>> import io
    >>> table = io.StringIO("year,week,cases\\n2020,52,3\\n2020,53,5\\n2021,2,9\\n")
    >>> read_observations(table, gaps="missing")["cases"].tolist()
    [3.0, 5.0, nan, 9.0]
    """
    return ObservedTable(**locals()).series()


def read_panel(source: sources.Source, **options: Any) -> dict[str, Observations]:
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
    return ObservedTable(source, **options).panel()


class ObservedTable:
    """A table, with its columns sorted into times, labels and observations."""

    def __init__(self, source: sources.Source, *, of_runs: bool = False, **options: Any) -> None:
        """`of_runs` says that the rows are independent runs, which may share a date."""
        checks.known_names("The call", options, read_observations.__kwdefaults__ or {}, TypeError)
        self.options = given = Options(**options)
        table, chosen = any_table(source, given), list(map(str, several(given.unit)))
        table = table.without_yearly_summary()
        if absent := set(given.missing_words).difference(*table.words.values()):
            raise ValueError(f"missing is {min(absent)!r}, which {table.source} lacks. Omit it.")
        table.blank(given.missing_words)
        self.wanted = table.find("--column (columns=)", given.columns)
        times = table.find("--time-column (time_column=)", given.time_column)
        self.labels = table.find("--unit-column (unit_column=)", given.unit_column)
        self.gaps, self.row_order = given.gaps, given.row_order
        self.of_runs, self._as_it_stands = of_runs, None
        if not (of_runs or self.wanted or times) and (across := units.times_across(table)):
            if across[0] in ("day", "week") and not (chosen or self.labels):
                self._as_it_stands = table  # It may hold repeated measures, a row for each subject.
            table, self.labels, times = units.lengthened(table, *across, chosen, self.labels)
            chosen = []
        elif not of_runs:
            time_columns.spell_out(table)
            table.fill_down()
        self._sort_columns(table, times, chosen)

    def _sort_columns(self, table: Table, times: list[int], chosen: list[str]) -> None:
        found, spare = time_columns.find(table, self.wanted)
        self.table = table
        self.clock = times or (found and self._own_clock(found, sorted(spare)))
        table.refuse_total(untimed=not self.clock)
        self.free = without(table.columns, spare, self.clock, self.wanted)
        names = " and ".join(map(table.name, self.clock))
        self.where = f"{table.source}: the times in column {names}"
        self.readings = self._readings() if self.clock else {}
        self.rows, self.named_by = np.arange(len(table.values)), list(self.labels)
        for label in chosen:
            others = [[k] for k in self.free if table.is_label(k) or table.is_whole(k)]
            places = [self._telling(), *([[k] for k in self.labels] or others)]
            name, parts, columns = units.select(table, self.rows, label, places)
            self._note_strays(parts, name)
            self.rows = parts[name]
            self.named_by += columns

    def _own_clock(self, found: list[int], spare: list[int]) -> list[int]:
        """Market terminals export series side by side, each to the right of its own dates."""
        table, heading = self.table, self.table.names[found[0]]
        twins = [k for k in spare if heading and table.names[k] in (heading, f"{heading}.1")]
        if len(twins) < 2:
            return found
        own = [max(j for j in twins if j < k or j == twins[0]) for k in self.wanted] or twins
        if all(table.cells(k) == table.cells(own[0]) for k in own[1:]):
            return [own[0], *found[1:]]
        if self.row_order == "file":
            return []
        raise ValueError(
            f"{table.source} has several columns {heading}, with different times. Choose one "
            f"series with {_COLUMN}."
        )

    def _readings(self) -> dict[str, np.ndarray]:
        try:
            return clock.readings(self.table, self.clock, self.options.time_format)
        except ValueError as error:
            self.table.refuse_total(untimed=True)
            if self.row_order == "file" or (self.of_runs and not self.row_order):
                return {}
            raise ValueError(
                f"{error}. Mend it, name the times with {_TIMES}, or take the rows as they stand "
                f"with {_KEEP}."
            ) from None

    def _telling(self) -> list[int]:
        """The columns that tell apart the units among `rows`."""
        table, rows = self.table, self.rows
        if self.labels:
            return [k for k in self.labels if distinct(table.codes(k)[rows]) > 1]
        if not self.clock:
            return []
        return units.telling_apart(table, rows, self._times()[rows], self.free, not self.wanted)

    def _times(self) -> np.ndarray:
        codes = list(map(self.table.codes, self.clock))
        return groups(*codes) if codes[1:] else codes[0]

    def _note_strays(self, parts: dict[str, np.ndarray], chosen: str | None = None) -> None:
        if self.clock and not self.of_runs:
            warn(*dict.fromkeys(units.strays(self.table, parts, self._times(), chosen)))

    def _stacked(self) -> list[int]:
        """A column that is headed as units are, or tells apart a count that may be the time."""
        found = units.headed_as_units(self.table, self.free)
        found += [] if self.clock else units.crossing_a_count(self.table, self.free)
        most = len(self.rows) / 3
        return [k for k in found if 1 < distinct(self.table.codes(k)[self.rows]) <= most][:1]

    def series(self) -> Observations:
        if self._as_it_stands is not None and self._telling():
            warn(
                f"{self.table.source}: each row was read as one observation of several columns. If "
                f"each is a unit's series, choose {_CHOOSE}."
            )
            self.labels = []
            self._sort_columns(self._as_it_stands, [], [])
        table = self.table
        if not self.of_runs and (labels := (telling := self._telling()) or self._stacked()):
            message = (
                f"{table.source} holds several units, by {' and '.join(map(table.name, labels))}: "
                f"{checks.some(list(units.split(table, self.rows, labels)))}. Choose {_CHOOSE}."
            )
            if telling and len(labels) == 1 and not units.headed_as_units(table, labels):
                message += f" If it is part of the time, give {_TIMES} for each part."
            if telling or not all(is_monotone(x[self.rows]) for x in self.readings.values()):
                raise ValueError(message)
            warn(f"{message} Their rows were read as one series.")
        chosen, values = self._observed()
        line = self._timeline(self.rows, self.gaps or "close" * self.of_runs or None)
        self._note_gaps(line, table.source)
        if table.gaps and not (self.clock or table.row_names() or len(self.rows) < len(values)):
            line = Timeline.as_given(_with_empty_rows(table, self.options.empty_rows))
        return _taken(chosen, values, line)

    def panel(self) -> dict[str, Observations]:
        table, labels, found = self.table, self._telling() or self._stacked(), {}
        if labels:
            self.named_by += labels
            chosen, values = self._observed()
            self._note_strays(parts := units.split(table, self.rows, labels))
            for name, line in self._on_one_clock(parts):
                self._note_gaps(line, f"{name} in {table.source}")
                found[name] = _taken(chosen, values, line)
        else:
            whole = self.series()
            found = {name: Observations({"value": y}, whole.timeline) for name, y in whole.items()}
        units.note_total(table.source, found)
        return found

    def _on_one_clock(self, parts: dict[str, np.ndarray]) -> Iterator[tuple[str, Timeline]]:
        if not self.readings or self.row_order == "file":
            yield from ((name, self._timeline(rows, self.gaps)) for name, rows in parts.items())
            return
        times = next(iter(self.readings.values()))[self.rows]
        _, firsts, which = np.unique(times, return_index=True, return_inverse=True)
        shared = self._chosen_reading(self.rows[np.sort(firsts)], self.gaps)
        places = np.zeros(len(self.table.values), dtype=int)  # Of each row, on the shared clock.
        places[shared.rows[shared.rows >= 0]] = np.flatnonzero(shared.rows >= 0)
        places[self.rows] = places[self.rows[firsts]][which]
        keep_gaps = self.gaps != "close" and shared.spacing != "irregular"
        for name, rows in parts.items():
            own = places[rows]
            if distinct(own) < len(own):
                raise ValueError(
                    f"{self.where} repeat within {name}. Remove the repeats, or give "
                    f"{option('unit_column', 'NAME')} for each column that tells them apart."
                )
            line = replace(shared, rows=np.full(len(shared.rows), -1))
            line.rows[own] = rows
            kept = np.arange(own.min(), own.max() + 1) if keep_gaps else np.sort(own)
            yield name, line.part(kept)

    def _observed(self) -> tuple[list[str], np.ndarray]:
        table, chosen = self.table, self.wanted
        if not chosen:
            aside = {*table.row_names(), *self.named_by}
            if self.named_by:
                aside |= set(units.headed_as_units(table, self.free[:-1]))
            if len(table.names) > 1 and len(table.values) > 3 and table.counts_rows(0):
                aside.add(0)
            chosen = [k for k in self.free if k not in aside and not table.is_text(k)]
            if not (chosen := chosen or self.free[-1:]):  # Its text is then reported.
                raise ValueError(
                    f"{table.source} has only times. Name a column of observations with {_COLUMN}."
                )
        otherwise = f", or choose columns with {_COLUMN}" if chosen[1:] and not self.wanted else ""
        table.refuse_text(chosen, self.rows, otherwise)
        names, values = [table.name(k) for k in chosen], table.values[:, chosen]
        if len(set(names)) < len(names):
            raise ValueError(
                f"{table.source}: the columns to read are {checks.some(names)}. Choose columns "
                f"with different names, by name or position, with {_COLUMN}."
            )
        for name, y in zip(names, values.T, strict=True):
            where = f"Column {name} of {table.source}"
            y[self.rows] = with_missing(y[self.rows], self.options.missing_codes, where)
        if np.isnan(values).all(axis=1)[self.rows].all():
            raise ValueError(
                f"{table.source}: every value of {names[0]} is missing. Check the file, "
                f"or choose another column with {_COLUMN}."
            )
        return names, values

    def _chosen_reading(self, rows: np.ndarray, gaps: str | None) -> Timeline:
        try:
            line = Timeline.choose({x: times[rows] for x, times in self.readings.items()}, gaps)
        except ValueError as error:
            remedy = f"If no date is mistyped, give {option('gaps', 'close')}"
            raise ValueError(f"{self.where} are far apart: {error}. {remedy}.") from None
        if line is None:
            raise ValueError(
                f"{self.where} have several readings, which differ in their order or gaps. "
                f"Give {option('time_format', ' or '.join(self.readings))}, or {_KEEP}."
            )
        return line.within(rows)

    def _timeline(self, rows: np.ndarray, gaps: str | None) -> Timeline:
        readings = [times[rows] for times in self.readings.values()]
        if not readings and self.row_order == "date":
            raise ValueError(f"{self.table.source} has no column of dates. Give {_KEEP}.")
        if not readings or (len(rows) > 1 and distinct(readings[0]) == 1):
            return Timeline.as_given(rows)
        if self.row_order == "file":
            with contextlib.suppress(ValueError):
                if all((times[1:] > times[:-1]).all() for times in readings):
                    return self._chosen_reading(rows, gaps)
            return Timeline.as_given(rows)
        if repeats := len(rows) - distinct(readings[0]):
            other = " and no second table follows" * bool(self.table.second_header)
            message = (
                f"{self.where} have {repeats} repeat(s). If no row is there twice{other}, give"
            )
            if 3 * repeats >= len(rows) and not self.of_runs:
                raise ValueError(
                    f"{message} {option('unit_column', 'NAME')} or {_TIMES} for what tells them "
                    f"apart, or {_KEEP}."
                )
            if 3 * repeats < len(rows):
                warn(f"{message} {_KEEP}.")
            times = next(filter(is_monotone, readings), readings[0])
            falls = is_monotone(times) and times[0] > times[-1]
            line = Timeline.as_given(rows[::-1] if falls else rows[times.argsort(kind="stable")])
        else:
            line = self._chosen_reading(rows, gaps)
        order = line.rows[line.rows >= 0]
        if not self.row_order and not is_monotone(order):
            steps = np.diff(np.argsort(order))
            row = rows[1 + np.argmax(steps * (1 if np.median(steps) >= 0 else -1) < 0)]
            remedy = "If it starts again each year, add a column of years"
            if self.clock[1:]:
                remedy = "If it belongs to the year before or after, mend the year"
            raise ValueError(
                f"{self.table.place(row)}: the time in column {self.table.name(self.clock[-1])} "
                f"is out of order. {remedy}. Else sort the rows with --row-order date, or keep "
                f"their order with {_KEEP}."
            )
        if not self.row_order and order[0] > order[-1]:
            keep = f"To keep them, give {_KEEP}"
            warn(f"{self.where} run backwards, so the rows were reversed. {keep}.")
        return line

    def _note_gaps(self, line: Timeline, what: str) -> None:
        if self.gaps is None and (gaps := line.describe_gaps()):
            warn(
                f"{what} has gaps: {gaps}. To make each gap a missing observation without this "
                f"note, give {option('gaps', 'missing')}; to close them up, give close."
            )


def _taken(names: list[str], values: np.ndarray, line: Timeline) -> Observations:
    columns = np.ascontiguousarray(line.take(values).T)
    return Observations(dict(zip(names, columns, strict=True)), line)


def _with_empty_rows(table: Table, empty_rows: str | None) -> np.ndarray:
    """A spreadsheet saves a missing value in a lone column as it saves a spacer: an empty row."""
    rows = np.arange(len(table.values))
    gaps = [(row, line) for row, line, has_cells in table.gaps if has_cells and row < len(rows)]
    if empty_rows == "missing":
        return np.insert(rows, np.array([row for row, _ in gaps], dtype=int), -1)
    double_spaced = len(rows) > 3 and [row for row, _ in gaps if row] == rows[1:].tolist()
    gaps = [(row, line) for row, line in gaps if row or any(table.names)]
    if gaps and not empty_rows and not double_spaced:
        warn(
            f"{table.source}: {len(gaps)} empty row(s), the first on line {gaps[0][1]}, were "
            f"skipped. If they are missing observations, give {option('empty_rows', 'missing')}; "
            "if not, give skip."
        )
    return rows
