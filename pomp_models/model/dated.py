"""Data that carry dates: a date column, a date index, or what `read_observations` gives."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pomp_models.errors import DataWarning, ModelError
from pomp_models.model.row_times import RowTimes
from sbi_meta.core import doubts
from sbi_meta.times import dates
from sbi_meta.times.rows import ordering
from sbi_meta.times.table import headings
from sbi_meta.times.timeline import Kind, Observations, Timeline, kind_of

_AS_THEY_STAND = "To take the rows as they stand, give plain arrays."
_CONVERT = "Convert them with pandas.to_datetime, giving their format."
_GAPS = "To choose, give sbi_meta.read_observations(data, gaps='missing'), or 'close'."


class Readings(dict[str, np.ndarray]):
    """Dates under each spelling that fits, and the `cells` of text that they were read from."""

    def __init__(self, found: Mapping[str, np.ndarray], cells: Sequence[str] = ()) -> None:
        super().__init__(found)
        self.cells = cells


def as_numbers(series: Any, what: str = "y", remedy: str = "the observations alone") -> np.ndarray:
    """A new float array, with NaN where `series` is masked."""
    try:
        if np.asarray(series).dtype.kind in "mM":
            raise TypeError("it holds dates or durations")
        return np.ma.filled(np.ma.array(series, dtype=float, copy=True), np.nan)
    except (TypeError, ValueError) as error:
        raise ModelError(f"{what} is not numeric ({error}). Give {remedy}.") from None


def date_readings(values: Any, name: Any = "", calendar: str | None = None) -> Readings:
    """The ways of reading `values` as dates. There is none for numbers or other text.

    `calendar` is that of any weeks, if their `name` does not say it.
    """
    if hasattr(getattr(values, "dtype", None), "freq"):  # pandas's periods
        values = getattr(values, "dt", values).start_time
    try:
        array = np.atleast_1d(values)
    except ValueError:
        return Readings({})
    if array.dtype.kind not in "MOU" or array.ndim > 1 or not array.size:
        return Readings({})
    if array.dtype.kind == "M" and not np.isnat(array).any():
        return Readings({"dates": array.astype("datetime64[us]")})
    cells = [str(getattr(x, "start_time", x)) for x in array]
    name = str(name).lower()
    is_time = name in ("date", "week", "month", "quarter")  # Only then is 1/86 a date.
    hints = [calendar or (name if name in ("month", "quarter") else None)]
    if "week" in name:
        hints = ["cdc-week", "week"] if headings.EPIWEEK.search(name) else ["week"]
        hints = [x] if (x := headings.week_calendar(name)) else hints
    looks_dated = array.dtype.kind == "M" or any(map(dates.looks_like_date, cells[:3]))
    for hint in hints if looks_dated or is_time else ():
        if found := dates.readings(cells, hint, is_time=is_time):
            return Readings(found, cells)
    if not looks_dated:
        return Readings({})
    wrong = next((cell for cell in cells if not dates.looks_like_date(cell)), cells[-1])
    raise ModelError(f"{wrong!r} is not a date like the others. Mend or drop that row.")


def split_dates(data: Any) -> tuple[Any, Readings]:
    """The data without their date column, and the readings of their dates, if any."""
    is_table = hasattr(data, "columns") or isinstance(data, Mapping)
    series = dict(data.items()) if is_table else {"": data}
    columns = {name: found for name, x in series.items() if (found := date_readings(x, name))}
    if columns and is_table:
        if len(columns) > 1:
            raise ModelError(f"data has dates in {' and '.join(map(repr, columns))}. Keep one.")
        ((name, found),) = columns.items()
        return {other: x for other, x in series.items() if other != name}, found
    indexes = [x.index for x in series.values() if hasattr(x, "iloc")]
    for index in indexes:
        for level in map(index.get_level_values, range(index.nlevels)):
            if found := date_readings(level, level.name):
                if not all(index.equals(other) for other in indexes):
                    raise ModelError("data has series with different dates. Join them in a frame.")
                return data, found
    return data, Readings({})


def timeline_of(readings: Readings, kind: Kind = None, has_unit: bool = False) -> Timeline:
    """The dates' order and gaps, with a note of whatever that changes."""
    first = next(iter(readings.values()))
    try:
        line = ordering.by_time("data's dates", readings, kind=kind)
    except ordering.Repeated:
        values, counts = np.unique(first, return_counts=True)
        date = np.datetime_as_string(values[counts.argmax()], "auto")
        raise ModelError(
            f"data has {counts.max()} rows for {date}. If they are different units, select one, "
            f"or build a Panel. {_AS_THEY_STAND}"
        ) from None
    except ordering.NoOrder as fault:
        remedy = _CONVERT if isinstance(fault, ordering.Ambiguous) else _AS_THEY_STAND
        raise ModelError(f"{fault}. {remedy}") from None
    if has_unit:  # A clock that counts days or hours runs through weekends too.
        line = replace(line, closed="")
    notes = [f"The data have gaps: {gaps}. {_GAPS}" for gaps in [line.describe_gaps()] if gaps]
    if not line.keeps_order:
        notes.append(f"The {len(first):,} rows were put in order of date, oldest first.")
    doubts.warn(DataWarning(f"{note} {_AS_THEY_STAND}") for note in notes)
    return line.in_zone(readings.cells) if readings.cells else line


def labelled(times: np.ndarray, readings: Readings) -> Timeline:
    """The user's own times, with the dates beside them only as labels."""
    line = Timeline(np.arange(len(times)), times)
    if len(readings) != 1 or len(times) < 2 or set(readings) & set(dates.UNDATED):
        return line
    (given,) = readings.values()
    if (given[1:] < given[:-1]).any():
        raise ModelError(
            f"times increase, but the data's dates do not. Sort them. {_AS_THEY_STAND}"
        )
    if len(np.unique(given)) != len(times):
        return line
    own = replace(Timeline.of(given, gaps="close"), spelling=next(iter(readings)))
    own = own.in_zone(readings.cells) if readings.cells else own
    ratios = np.diff(own.times) / np.diff(times)
    if own.spacing != "trading" or np.allclose(ratios, 1):
        return replace(own, times=times, days=own.days * float(np.median(ratios)))
    days = (given[-1] - given[0]) / np.timedelta64(1, "D") / np.ptp(times)
    return replace(own, times=times, spacing="irregular", days=days)


def as_times(what: str, values: Any, timeline: Timeline) -> Any:
    """`values` on the model's clock, if they are dates; else as they are.

    They are read as the data's own were: in the same calendar of weeks, and as the same instants.
    """
    calendar = timeline.spelling if timeline.spelling in dates.WEEK_CALENDARS else None
    if not (readings := list((found := date_readings(values, calendar=calendar)).values())):
        return values
    if timeline.dates is None:
        raise ModelError(
            f"{what} has dates, but the data have none. Give numbers, or date the data."
        )
    if set(found) & set(dates.UNDATED) or any((other != readings[0]).any() for other in readings):
        raise ModelError(f"{what} has dates that could be read in two ways. Write 2020-01-31.")
    return timeline.times_at(_in_zone(what, found, timeline)).round(9).reshape(np.shape(values))


def _in_zone(what: str, found: Readings, line: Timeline) -> np.ndarray:
    spelling, own = next(iter(found.items()))
    if not (line.zone and found.cells and (stated := dates.instants(found.cells, spelling))):
        return own
    both = np.concatenate([own, line.dates])  # type: ignore[list-item]
    if line.days >= 1 and np.ptp(both - both.astype("datetime64[D]")) == np.timedelta64(0, "us"):
        return own  # A day's value belongs to its local date.
    if stated[1] != line.zone.is_utc:
        raise ModelError(
            f"{what} and the data state their zones differently, one by a name such as CET, which "
            "does not settle an offset. Give both with offsets, such as 2020-01-31 09:00+01:00."
        )
    return line.zone.dates_at(stated[0])


def one_step_a_row(y: Any, kind: Kind = None) -> tuple[Any, Timeline | None]:
    """For a built-in series: its values in order, and their timeline if they have dates."""
    line: Timeline | None
    if isinstance(y, Observations):
        values, line = np.column_stack(list(y.values())), y.timeline
    else:
        rest, readings = split_dates(y)
        found = RowTimes.find(rest, dates=readings)
        values, line = _without_times(rest, found), None
        if readings:
            line = timeline_of(readings, kind or kind_of([as_numbers(values)]))
        elif found:
            line = found.timeline(kind=kind)
        if line is None:
            return values, None
        values = line.take(as_numbers(values).reshape(len(values), -1))
    if line.spacing == "irregular":
        message = "The times are unevenly spaced, but this model takes one step for each row."
        doubts.warn([DataWarning(message)])
        line = replace(line, days=float(np.mean(np.diff(line.times))) * line.days)
    return values, replace(line, times=np.arange(1.0, len(values) + 1))


def as_sample(y: Any) -> Any:
    """For a built-in model of independent observations: their values, without any times."""
    return _without_times(y, RowTimes.find(y, index=False))


def _without_times(data: Any, found: RowTimes | None) -> Any:
    aside = found.columns if found else set()
    if found:
        found.check_columns()
    if not (aside or (isinstance(data, Mapping) and data)):
        return data
    return np.column_stack([as_numbers(x) for name, x in data.items() if name not in aside])
