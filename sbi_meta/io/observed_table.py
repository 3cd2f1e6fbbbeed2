"""Sorts a table's columns into times, labels and observations, and takes out the series."""

from collections import Counter
from typing import Any

import numpy as np

from sbi_meta.core import checks
from sbi_meta.io.reading import any_table
from sbi_meta.times.rows import date_parts, samples, time_columns, units
from sbi_meta.times.rows.ordering import Ordering, with_empty_rows
from sbi_meta.times.table.options import (
    KEEP_ORDER,
    NO_TIME,
    TIME_COLUMN,
    UNIT_COLUMN,
    Options,
    option,
    several,
    warn,
)
from sbi_meta.times.table.table import Table, distinct, groups, with_missing, without
from sbi_meta.times.timeline import Observations, Timeline

_COLUMN = "--column (columns= in Python)"
_CHOOSE = f"one with {option('unit', 'NAME')}, or read all with --panel (read_panel in Python)"


class ObservedTable:
    """A table, with its columns sorted into times, labels and observations."""

    def __init__(self, source: Any, given: Options, of_runs: bool = False) -> None:
        """`of_runs` says that the rows are independent runs, which may share a date."""
        table, chosen = any_table(source, given), list(map(str, several(given.unit)))
        titled = table.with_titles()
        self._has_titles, table = titled is not table, titled
        if absent := set(given.missing_words).difference(*table.words.values()):
            raise ValueError(f"missing is {min(absent)!r}, which {table.source} lacks. Omit it.")
        table.blank(given.missing_words)
        self.wanted = table.find("--column (columns=)", given.columns)
        self._is_timeless = several(given.time_column) == ["none"] and "none" not in table.names
        named = None if self._is_timeless else given.time_column
        times = table.find("--time-column (time_column=)", named)
        is_series = not (of_runs or self._is_timeless)
        self.labels = table.find("--unit-column (unit_column=)", given.unit_column)
        self.options, self.of_runs, self._as_it_stands = given, of_runs, None
        if is_series and not (self.wanted or times) and (across := units.times_across(table)):
            if across[0] in ("day", "week") and not (chosen or self.labels):
                self._as_it_stands = table  # It may hold repeated measures, a row for each subject.
            table, self.labels, times = units.lengthened(table, *across, chosen, self.labels)
            chosen = []
        elif is_series:
            for k in without(date_parts.spell_out(table, self.wanted + self.labels), times):
                warn(
                    f"{table.source}: column {table.name(k)} was read as the {table.plain[k]} of "
                    f"the year. To confirm that, give {TIME_COLUMN} for each part of the time; if "
                    f"it tells units apart, give {UNIT_COLUMN}."
                )
            table.fill_down()
        self._sort_columns(table, times, chosen)

    def _sort_columns(self, table: Table, times: list[int], chosen: list[str]) -> None:
        found, spare = ([], set()) if self._is_timeless else time_columns.find(table, self.wanted)
        self.table = table
        self.clock = times or (found and self._own_clock(found, sorted(spare)))
        table.refuse_total(untimed=not self.clock)
        self.free = without(table.columns, spare, self.clock, self.wanted)
        self.rows, self.named_by = np.arange(len(table.values)), list(self.labels)
        for label in chosen:
            places = [self._telling(), *([k] for k in self.labels or self._may_label())]
            name, parts, columns = units.select(table, self.rows, label, places)
            self._note_strays(parts, name)
            self.rows = parts[name]
            self.named_by += columns
        if len(self.clock) == 1:
            self._keep_one_frequency()
        self.ordering = Ordering(table, self.clock, self.rows, self.options, self.of_runs)

    def _keep_one_frequency(self) -> None:
        kinds = time_columns.frequencies(self.table, self.rows, self.clock[0])
        if not kinds or self._telling() or self._stacked():
            return
        if (kept := self.options.time_format or "") not in kinds:
            *coarse, kept = kinds
            warn(
                f"{self.table.place(kinds['year'][0])}: the rows for each {' and '.join(coarse)} "
                "were left out, and the finer series was read. Choose with "
                f"{option('time_format', ' or '.join(kinds))}."
            )
        self.rows = kinds[kept]

    def _may_label(self) -> list[int]:
        """Text, and numbers too few to be observations, which would hold any small code."""
        table = self.table
        most = units.most_at_once(self._times()) if self.clock else len(table.values) / 2
        named = set(units.labelling(table, self.free))
        others = without(table.columns, self.clock, self.wanted)
        return [k for k in others if k in named or distinct(table.codes(k)) <= most]

    def _own_clock(self, found: list[int], spare: list[int]) -> list[int]:
        """Market terminals export series side by side, each to the right of its own dates."""
        table, heading = self.table, self.table.names[found[0]]
        twins = [k for k in spare if heading and table.names[k] in (heading, f"{heading}.1")]
        if len(twins) < 2:
            return found
        own = [max(j for j in twins if j < k or j == twins[0]) for k in self.wanted] or twins
        if all(table.cells(k) == table.cells(own[0]) for k in own[1:]):
            return [own[0], *found[1:]]
        if self.options.row_order == "file":
            return []
        raise ValueError(
            f"{table.source} has several columns {heading}, with different times. Choose one "
            f"series with {_COLUMN}."
        )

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
        if self.clock and not (self.of_runs or self._has_titles):
            warn(*dict.fromkeys(units.strays(self.table, parts, self._times(), chosen)))

    def _stacked(self) -> list[int]:
        return units.stacked(self.table, self.rows, self.free, bool(self.clock))

    def series(self) -> Observations:
        if self._as_it_stands is not None and self._telling():
            warn(
                f"{self.table.source}: each row was read as one observation of several columns. If "
                f"each is a unit's series, choose {_CHOOSE}."
            )
            self.labels = []
            self._sort_columns(self._as_it_stands, [], [])
        if not self.of_runs and self._is_sample():
            if not self.options.row_order:
                warn(
                    f"{self.table.source}: column {self.table.name(self.clock[0])} repeats or is "
                    "in no order, so it was taken for an observation, and the rows stay as they "
                    f"are. To confirm that, give {NO_TIME}; if it is part of the time, give "
                    f"{TIME_COLUMN} for each part."
                )
            self._is_timeless = True
            self._sort_columns(self.table, [], [])
        if not self.of_runs and (self.labels or not self._is_timeless):
            self._check_one_series()
        table, line = self.table, self.ordering.of_series()
        columns, is_whole = self._observed(), len(self.rows) == len(table.values)
        if table.gaps and is_whole and not (self.clock or table.row_names()):
            line = with_empty_rows(table, self.options.empty_rows)
        return self._taken(columns, line)

    def _is_sample(self) -> bool:
        """Whether the column that is headed as a time holds durations, or a covariate."""
        table, given = self.table, self.options
        if given.time_column or given.row_order == "date" or self.named_by or len(self.clock) != 1:
            return False
        is_doubtful = samples.is_doubtful(table, self.clock[0])
        return is_doubtful and samples.is_sample(table, self._times(), self.free, self._telling())

    def _check_one_series(self) -> None:
        table = self.table
        if labels := (telling := self._telling()) or self._stacked():
            message = (
                f"{table.source} holds several units, by {' and '.join(map(table.name, labels))}: "
                f"{checks.some(list(units.split(table, self.rows, labels)))}. Choose {_CHOOSE}."
            )
            if telling and len(labels) == 1 and not units.headed_as_units(table, labels):
                message += f" If it is part of the time, give {TIME_COLUMN} for each part."
            if telling or not self.ordering.is_in_order():
                raise ValueError(f"{message} If the rows are a sample, give {NO_TIME}.")
            warn(f"{message} Their rows were read as one series.")
        elif not (self.clock or self.options.row_order):
            for k in time_columns.unread(table, self.rows, self.free):
                warn(
                    f"{table.source}: column {table.name(k)} counts as a time does, but runs "
                    f"backwards, skips or starts again. If it is the time, give {TIME_COLUMN}; "
                    f"if not, give {KEEP_ORDER}."
                )

    def panel(self) -> dict[str, Observations]:
        table, labels = self.table, self._telling() or self._stacked()
        if labels:
            self.named_by += labels
            columns = self._observed()
            self._note_strays(parts := units.split(table, self.rows, labels))
            lines = self.ordering.of_panel(parts)
            found = {name: self._taken(columns, line) for name, line in lines.items()}
        else:
            whole = self.series()
            found = {name: Observations({"value": y}, whole.timeline) for name, y in whole.items()}
        units.note_total(table.source, found)
        return found

    def _observed(self) -> dict[str, np.ndarray]:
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
        names, codes = [table.name(k) for k in chosen], self.options.missing_codes
        if len(set(names)) < len(names):
            twice = [name for name, count in Counter(names).items() if count > 1]
            raise ValueError(
                f"{table.source} has several columns called {checks.some(twice)}. Choose columns "
                f"with different names, by name or position, with {_COLUMN}."
            )
        columns = {name: table.values[:, k] for name, k in zip(names, chosen, strict=True)}
        for name, y in columns.items():
            own = with_missing(y[self.rows], codes, f"Column {name} of {table.source}")
            if codes:  # The table itself may be read-only.
                columns[name] = y.copy()
                columns[name][self.rows] = own
        if all(np.isnan(y[self.rows]).all() for y in columns.values()):
            raise ValueError(
                f"{table.source}: every value of {names[0]} is missing. Check the file, "
                f"or choose another column with {_COLUMN}."
            )
        return columns

    def _taken(self, columns: dict[str, np.ndarray], line: Timeline) -> Observations:
        table = self.table
        aside = without(table.columns, self.free, self.wanted, table.words)
        of_time = {table.name(k): line.take(table.values[:, k]) for k in aside}
        return Observations({name: line.take(y) for name, y in columns.items()}, line, of_time)
