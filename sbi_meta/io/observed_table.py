"""Sorts a table's columns into times, labels and observations, and takes out the series."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from sbi_meta.core import checks
from sbi_meta.io.reading import any_table
from sbi_meta.times.layout import Column, Layout
from sbi_meta.times.rows import date_parts, samples, time_columns, units
from sbi_meta.times.rows.ordering import Ordering, with_empty_rows
from sbi_meta.times.table import headings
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
from sbi_meta.times.timeline import Kind, Observations, Timeline, is_monotone, kind_of

_COLUMN = "--column (columns= in Python)"
_COLUMNS = "--column (columns=)"
_CHOOSE = f"one with {option('unit', 'NAME')}, or read all with --panel (read_panel in Python)"


class ObservedTable:
    """A table, with its columns sorted into times, labels and observations."""

    def __init__(
        self, source: Any, given: Options, of_runs: bool = False, kind: Kind = None
    ) -> None:
        """`of_runs` says that the rows are independent runs, which may share a date."""
        table, chosen = any_table(source, given), list(map(str, several(given.unit)))
        self._kind, self._notes = kind, list[str]()
        titled = table.with_titles()
        self._has_titles, table = titled is not table, titled
        if absent := set(given.missing_words).difference(*table.words.values()):
            raise ValueError(f"missing is {min(absent)!r}, which {table.source} lacks. Omit it.")
        table.blank(given.missing_words)
        # A wide table's observations have this name only once its times have become rows.
        is_wide = several(given.columns) == ["value"] and "value" not in table.plain
        self.wanted = table.find(_COLUMNS, None if is_wide else given.columns)
        self._left_out = list[str]()
        self._is_timeless = several(given.time_column) == ["none"] and "none" not in table.names
        named = None if self._is_timeless else given.time_column
        times = table.find("--time-column (time_column=)", named)
        is_series = not (of_runs or self._is_timeless)
        self.labels = table.find("--unit-column (unit_column=)", given.unit_column)
        self.options, self.of_runs, self._as_it_stands = given, of_runs, None
        if is_series and not (self.wanted or times) and (across := units.times_across(table)):
            if across[0] in ("day", "week") and not (chosen or self.labels or is_wide):
                self._as_it_stands = table  # It may hold repeated measures, a row for each subject.
            self._notes.append(
                f"The {len(across[1])} columns headed by times became rows, as the column value. "
                "Other numeric columns were left out."
            )
            self._left_out = [] if is_wide else units.left_out(table, *across, self.labels)
            table, self.labels, times = units.lengthened(table, *across, chosen, self.labels)
            chosen = []
        elif is_wide:
            self.wanted = table.find(_COLUMNS, given.columns)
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
        found, spare = list[int](), set[int]()
        if not self._is_timeless:
            found, spare = time_columns.find(table, self.wanted, named=times)
        self._is_found = not times
        self.table = table
        self.clock = times or (found and self._own_clock(found, sorted(spare)))
        table.refuse_total(untimed=not self.clock)
        self.free = without(table.columns, spare, self.clock, self.wanted)
        self.rows, self.named_by = np.arange(len(table.values)), list(self.labels)
        self._settled = list[int]()  # These name the chosen unit, perhaps in several spellings.
        for label in units.clearest_first(table, chosen):
            places = [self._telling(), *([k] for k in self.labels or self._may_label())]
            name, parts, columns = units.select(table, self.rows, label, places, self._any_times())
            self._note_labels(parts, columns, name)
            self.rows = parts[name]
            self.named_by += columns
            self._settled += columns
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
            labels = (k for k in self.labels if k not in self._settled)
            return [k for k in labels if distinct(table.codes(k)[rows]) > 1]
        if not self.clock:
            return []
        return units.telling_apart(table, rows, self._times()[rows], self.free, not self.wanted)

    def _times(self) -> np.ndarray:
        codes = list(map(self.table.codes, self.clock))
        return groups(*codes) if codes[1:] else codes[0]

    def _any_times(self) -> np.ndarray | None:
        return self._times() if self.clock else None

    def _note_labels(
        self, parts: dict[str, np.ndarray], columns: Sequence[int], chosen: str | None = None
    ) -> None:
        if not self.options.unit_column:
            units.note_merged(self.table, {chosen: parts[chosen]} if chosen else parts, columns)
        if self.clock and not (self.of_runs or self._has_titles):
            warn(*dict.fromkeys(units.strays(self.table, parts, self._times(), chosen)))

    def _stacked(self) -> list[int]:
        free = without(self.free, self._settled)
        return units.stacked(self.table, self.rows, free, bool(self.clock))

    def series(self) -> Observations:
        if self._as_it_stands is not None and self._telling():
            warn(
                f"{self.table.source}: each row was read as one observation of several columns. If "
                f"each is a unit's series, choose {_CHOOSE}."
            )
            self.labels, self._notes, self._left_out = [], [], []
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
        self._before_ordering()
        table, line = self.table, self.ordering.of_series()
        columns, is_whole = self._observed(), len(self.rows) == len(table.values)
        if table.gaps and is_whole and not (self.clock or table.row_names()):
            line = with_empty_rows(table, self.options.empty_rows)
        return self._taken(columns, line)

    def _before_ordering(self) -> None:
        """Point out a time that may be a measurement, unless an option says that it is a series."""
        table, given = self.table, self.options
        numeric = self.wanted or without(self.free, table.words, table.row_names())
        self.ordering.kind = self._kind or kind_of(table.values[self.rows, k] for k in numeric)
        is_confirmed = given.gaps or given.time_format or given.row_order == "date"
        is_guess = self._is_found and not is_confirmed and without(self.clock[-1:], self.wanted)
        if is_guess and (doubt := time_columns.doubt(table, self.clock)):
            warn(
                f"{table.source}: column {table.name(self.clock[-1])} was taken for the time, "
                f"though {doubt}. To confirm that, give {TIME_COLUMN}; if it is an observation, "
                f"give {NO_TIME}."
            )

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
            if not telling and self._is_measured(labels[0]):
                return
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

    def _is_measured(self, k: int) -> bool:
        """Whether numbers under a heading such as ``state`` go to and fro along an even series."""
        values, readings = self.table.values[self.rows, k], self.ordering.readings.values()
        if k in self.table.words or np.count_nonzero(np.diff(values)) < distinct(values):
            return False
        lines = (Timeline.of(np.unique(times[self.rows]), "close") for times in readings)
        return any(x.spacing != "irregular" and distinct(np.diff(x.times)) == 1 for x in lines)

    def panel(self) -> dict[str, Observations]:
        table, labels = self.table, self._telling() or self._stacked()
        if labels:
            self.named_by += labels
            columns = self._observed()
            parts = units.split(table, self.rows, labels, self._any_times())
            self._note_labels(parts, labels)
            self._before_ordering()
            lines = self.ordering.of_panel(parts)
            found = {name: self._taken(columns, line) for name, line in lines.items()}
        else:
            whole = self.series()
            found = {
                name: Observations({"value": y}, whole.timeline, layout=whole.layout)
                for name, y in whole.items()
            }
        units.note_total(table.source, found)
        return found

    def _set_aside(self) -> dict[int, str]:
        """The free columns that are not observed, each with the reason."""
        table = self.table
        found = {k: "text" for k in self.free if table.is_text(k)}
        if self.named_by:
            unit = groups(*map(table.codes, self.named_by))
            for k in units.headed_as_units(table, self.free[:-1]):
                if distinct(unit, table.codes(k)) == distinct(unit) or table.numbers_rows(k):
                    found[k] = "a code of the unit or the row"
        names, doubtful = table.row_names(), []
        for k in without(names, found, self.clock):
            values, heading = table.values[:, k], table.plain[k]
            # An index may also be one of prices, which does not move in ones.
            in_ones = np.sum(np.abs(np.diff(values)) == 1) > len(values) * 0.35
            is_ordered = is_monotone(values) and distinct(values) == len(values)
            is_even = is_ordered and (heading != "index" or distinct(np.diff(values)) == 1)
            were_filtered = table.is_whole(k) and (is_even or (in_ones and is_ordered))
            were_filtered |= table.is_whole(k) and in_ones and values.min() == 0 < values.max() - 3
            if not heading or k in table.words or table.numbers_rows(k) or were_filtered:
                found[k] = "row names"
            elif table.is_whole(k) and not self.clock:
                doubtful.append(k)
        is_long = len(table.names) > 1 and len(table.values) > 3
        if is_long and 0 in without(self.free, found, self.named_by) and table.counts_rows(0):
            name = table.names[0]
            is_known = headings.NUMBERING.fullmatch(table.plain[0]) or headings.has_role(name)
            is_known = is_known and not headings.WEIGHT.fullmatch(table.plain[0])
            found[0] = "it counts the rows"
            doubtful += [0] * (not (is_known or headings.TIME_WORD.search(name)))
        if without(self.free, found, doubtful):
            for k in doubtful:
                found[k] = "it may number the rows"
                warn(
                    f"{table.source}: column {table.name(k)} was taken to number the rows, and "
                    f"left out. To confirm that or keep it, name the observations with {_COLUMN}."
                )
        return found

    def _observed(self) -> dict[str, np.ndarray]:
        table, chosen = self.table, self.wanted
        if self._left_out:
            warn(
                f"{table.source}: the columns headed by times became rows, and column(s) "
                f"{checks.some(self._left_out)} were left out. To confirm that, give "
                "--column value (columns= in Python); to read the table "
                "as it stands, name its own columns instead."
            )
        self._aside = {} if chosen else self._set_aside()
        if not chosen:
            chosen = without(self.free, self._aside, self.named_by)
            if not (chosen := chosen or self.free[-1:]):  # Its text is then reported.
                raise ValueError(
                    f"{table.source} has only times. Name a column of observations with {_COLUMN}."
                )
        observed = set(chosen)
        self._roles = [self._role(k, k in observed) for k in table.columns]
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

    def _role(self, k: int, is_observed: bool) -> Column:
        table, given, name = self.table, self.options, self.table.name(k)
        if is_observed:
            return Column(name, "observed", "named by columns" if self.wanted else "numbers")
        if k in self.clock:
            reason = "named by time_column" if given.time_column else self._why_time
            return Column(name, "time", reason)
        if k in self.named_by:
            reason = "named by unit_column" if given.unit_column else "it tells the units apart"
            return Column(name, "unit", reason)
        if k not in self.free:
            reason = "text about the time" if k in table.words else "it agrees with the time"
            return Column(name, "set aside", reason)
        return Column(name, "set aside", self._aside.get(k, "not named by columns"))

    @property
    def _why_time(self) -> str:
        return time_columns.reason(self.table, self.clock, self.ordering.readings)

    def _taken(self, columns: dict[str, np.ndarray], line: Timeline) -> Observations:
        table = self.table
        aside = without(table.columns, self.free, self.wanted, table.words)
        of_time = {table.name(k): line.take(table.values[:, k]) for k in aside}
        taken = {name: line.take(y) for name, y in columns.items()}
        return Observations(taken, line, of_time, Layout(self._roles, line, self._notes))
