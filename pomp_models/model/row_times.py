"""Times that a frame holds as numbers or labels: a year, a year and a week, 202005, "Week 5".

Such a column may also be a plain covariate. So rows move only where the times leave no doubt, and
otherwise stay as they are, with a warning.
"""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from pomp_models.errors import DataWarning, ModelError
from sbi_meta.core import doubts
from sbi_meta.times.rows.frame_times import FrameTimes, is_part_of_date, times_among
from sbi_meta.times.rows.ordering import NoOrder, Repeated, by_time, runs_backwards
from sbi_meta.times.timeline import Kind, Observations, Timeline, is_monotone

_INDEX = "the index"
_FIRST_YEAR = 1800  # Smaller labels with no name are only the rows' numbers.
_CONFIRM = (
    "To take the rows as they stand, give the observations alone as plain arrays, or give times "
    "and t0; sbi_meta.read_observations(data) has options such as gaps and time_column."
)


@dataclass
class RowTimes:
    """The times of some data's rows, and the `names` of the index levels and columns searched."""

    found: FrameTimes
    names: list[str]
    columns: set[str]  # Of the data, which only give the time.
    is_row_count: bool  # The labels may be the rows' old numbers, after a slice and a reversal.

    @classmethod
    def find(
        cls,
        data: Any,
        observed: Collection[str] = (),
        index: bool = True,
        dates: Mapping[str, np.ndarray] | None = None,
    ) -> Self | None:
        """Of the `observed` columns, only a part of a date, such as a week, can give the time.

        With readings of the rows' `dates`, columns are set aside only if they agree with those.
        """
        is_table = hasattr(data, "columns") or isinstance(data, Mapping)
        if isinstance(data, Observations):
            return None
        series = dict(data.items()) if is_table else {None: data}
        levels = list(_levels(series.values())) if index and not dates else []
        shapes = {name: _shape(x) for name, x in series.items()}
        columns = [
            (name, x)
            for name, x in series.items()
            if isinstance(name, str) and len(shapes[name]) == 1
            if name not in observed or is_part_of_date(name)
        ]
        lengths = {shape[0] if shape else 0 for shape in shapes.values()}
        if not (searched := levels + columns) or (len(series) == 1 and not levels):
            return None
        lengths |= {len(x) for x in (dates or {}).values()}
        if len(lengths) > 1 or min(lengths) < 2:  # The model reports uneven lengths.
            return None
        names, values = map(list, zip(*searched, strict=True))
        found = times_among(["rownames" if x == _INDEX else x for x in names], values, dates or {})
        own = {names[k] for k in found.aside if k >= len(levels)}
        if len(own) == len(series):
            return None
        first = np.asarray(values[0])
        is_bare = found.clock == [0] and names[0] == _INDEX and first.dtype.kind in "iu"
        is_row_count = is_bare and ("number" in found.readings or (np.diff(first) == -1).all())
        return cls(found, [name or _INDEX for name in names], own, bool(is_row_count))

    @property
    def clock(self) -> list[str]:
        return [self.names[k] for k in self.found.clock]

    @property
    def labels(self) -> list[str]:
        return [self.names[k] for k in self.found.labels]

    def timeline(
        self, may_move: bool = True, quiet: bool = False, kind: Kind = None
    ) -> Timeline | None:
        """The rows in order and with their gaps, on a clock that counts from 1.

        None if they stay as they are. `quiet` is for a model to which their order is nothing.
        """
        try:
            line = self._sorted(kind)
            changes = list(self._changes(line))
            is_falling = line.rows[0] > line.rows[-1]
            if changes and (not may_move or (self.is_row_count and is_falling)):
                raise NoOrder(f"{self._where} {' and '.join(changes)}")
            if not may_move and line.dates is not None and line.spacing == "irregular":
                # Uneven dates are counted in days, and no longer match rows 1, 2, ...
                raise NoOrder(f"{self._where} are uneven")
        except NoOrder as fault:
            if not quiet and self.found.clock and self._has_units() and may_move:
                raise ModelError(
                    f"data holds several units, by {' and '.join(self.labels)}. Select one, or "
                    f"build a Panel from sbi_meta.read_panel(data). {_CONFIRM}"
                ) from None
            if not quiet and str(fault):
                doubts.warn([DataWarning(f"{fault}, but the rows stay as they are. {_CONFIRM}")])
            return None
        if changes:
            done = ["the rows were put in order, oldest first"] * (not line.keeps_order)
            done += filter(None, [line.describe_gaps()])
            note = f"{self._where} {' and '.join(changes)}, so {', and '.join(done)}. {_CONFIRM}"
            doubts.warn([DataWarning(note)])
        if line.dates is not None:
            return line
        if line.spacing == "irregular" and not quiet:
            note = f"{self._where} are uneven, but the model counts 1, 2, ... {_CONFIRM}"
            doubts.warn([DataWarning(note)])
        return Timeline.as_given(line.rows)

    def check_columns(self) -> None:
        """For a model that would otherwise observe every column."""
        if self.found.doubt and self.clock[-1] in self.columns:
            message = (
                f"Column {self.clock[-1]} was taken for the time, though {self.found.doubt}. If it "
                "is an observation, give sbi_meta.read_observations(data, time_column='none'); to "
                "confirm it, give its name as time_column."
            )
            doubts.warn([DataWarning(message)])

    def check_clock(self) -> None:
        """For a model that reads `t` or sets `dt`, which may be meant in these numbers' units."""
        if (times := self.found.readings.get("number")) is None or self.is_row_count:
            return
        line = Timeline.of(np.unique(times), "close")
        if line.spacing != "irregular" and line.times[:2].tolist() not in ([1], [1, 2]):
            message = (
                f"{self._where} start {', '.join(map(line.label, range(len(line.times[:2]))))}, "
                "but the model counts 1, 2, ... Give times and t0, for either clock."
            )
            doubts.warn([DataWarning(message)])

    def check_direction(self) -> None:
        """For rows that the user gave times of their own, which increase."""
        readings = self.found.readings.values()
        if not self.is_row_count and any(map(runs_backwards, readings)):
            doubts.warn([DataWarning(f"{self._where} run backwards, but times increase.")])

    @property
    def _where(self) -> str:
        return f"The times in {' and '.join(dict.fromkeys(self.clock))}"

    def _has_units(self) -> bool:
        """Steps that start again in each rising year could as well be a finer time."""
        are_ordered = all(map(is_monotone, self.found.readings.values()))
        return self.found.names_units or bool(self.labels and not are_ordered)

    def _sorted(self, kind: Kind) -> Timeline:
        found = self.found
        if found.labels:
            raise NoOrder(f"{' and '.join(self.labels)} may tell several units apart")
        if found.counts:
            name = self.names[found.counts[0]]
            raise NoOrder(f"{name} counts as a time does, yet runs backwards, skips or restarts")
        if not found.readings:
            raise NoOrder(found.fault)
        try:
            line = by_time(self._where, found.readings, kind=kind)
        except Repeated:
            # Years may label rows that are months. A few repeats are rows that were entered twice.
            first = next(iter(found.readings.values()))
            if 2 * len(np.unique(first)) > len(first) or not is_monotone(first):
                raise
            # Without a message, there is nothing to doubt either.
            raise NoOrder(f"{self._where} run backwards" * runs_backwards(first)) from None
        # Days of the month would sort wrongly, and so would a week under the wrong year.
        is_sortable = line.dates is not None and line.rows.min() >= 0
        if not (is_sortable or is_monotone(line.order)):
            raise NoOrder(f"{self._where} are out of order")
        return line

    @staticmethod
    def _changes(line: Timeline) -> Iterator[str]:
        if not line.keeps_order:
            yield "run backwards" if is_monotone(line.order) else "are out of order"
        if line.describe_gaps():
            yield "have gaps"


def _shape(values: Any) -> tuple[int, ...]:
    try:
        return np.shape(values)
    except ValueError:  # Ragged
        return ()


def _levels(series: Collection[Any]) -> Iterator[tuple[str, Any]]:
    indexes = [x.index for x in series if hasattr(x, "iloc")]
    if not indexes or not len(index := indexes[0]) or not all(map(index.equals, indexes[1:])):
        return
    for level in map(index.get_level_values, range(index.nlevels)):
        if level.name is not None:
            yield str(level.name), level
        elif level.dtype.kind == "f":
            yield "time", level
        elif index.nlevels > 1:
            yield "", level  # As in a file without a header.
        elif level.dtype.kind not in "iu" or level.min() >= _FIRST_YEAR:
            yield _INDEX, level
