"""The data that a user gives a model: their columns checked, and their rows in order of time."""

import contextlib
import inspect
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pomp_models.errors import DataWarning, ModelError
from pomp_models.model import dated
from pomp_models.model.row_times import RowTimes
from pomp_models.model.schedule import increasing_times
from sbi_meta.core.checks import known_names
from sbi_meta.core.doubts import warn
from sbi_meta.times.layout import Column
from sbi_meta.times.timeline import Columns, Observations, Timeline, kind_of


class GivenData:
    """The `columns` that a model sees, and apart from them, those `of_time`."""

    def __init__(
        self,
        data: Any,
        times: Any,
        observed: Collection[str] | None,
        known: Collection[str],
        dmeasure: Callable[..., Any] | None,
        rmeasure: Callable[..., Any] | None,
    ) -> None:
        self._given = data
        self._times_name = times if isinstance(times, str) else None
        if isinstance(times, str) and hasattr(data, "keys") and not dated.date_readings(times):
            known_names("times", [times], data.keys(), ModelError)
            times, data = data[times], {name: x for name, x in data.items() if name != times}
        self.data, self.times = data, times
        rest, self.readings = dated.split_dates(data)
        is_table = hasattr(rest, "columns") or isinstance(rest, Mapping)
        if not (names := [name for name, _ in rest.items()] if is_table else []):
            raise ModelError("data needs names. Give a dict such as {'y': values}, or a DataFrame.")
        self.times_as_dates = dated.date_readings(times, self._times_name or "")
        self._known, self._is_named = known, observed is not None
        if observed is not None:
            known_names("observed", observed, names, ModelError)
            if not observed or set(observed) & set(known):
                raise ModelError(f"observed is {list(observed)}. Name columns that known does not.")
            self.used = {*observed, *known}
        else:
            self.used = _named_by(dmeasure, names) | _named_by(rmeasure, names)
            if dmeasure is None:  # Nothing then shows which columns are observed.
                self.used |= set(names).difference(known)
        dates = self.times_as_dates or self.readings
        searched = {x: y for x, y in rest.items() if x not in (observed or ())}
        if observed is None or len(searched) == 0:
            searched = rest
        else:  # Under no name, a column is not searched, but its index is.
            searched[None] = rest[next(iter(observed))]
        self.found = RowTimes.find(searched, self.used.difference(known), dates=dates)
        aside = self.found.columns.difference(self.used, known) if self.found else set()
        if observed is not None:
            aside = set(names) - self.used
        elif any(map(_takes_all, [dmeasure, rmeasure])):
            aside = set()
        self.columns = checked({name: x for name, x in rest.items() if name not in aside})
        self._aside = aside
        self.of_time: Columns = {}
        for name in aside:
            with contextlib.suppress(ModelError):  # Labels such as "Jan".
                self.of_time[name] = dated.as_numbers(rest[name])

    def roles(self) -> list[Column]:
        """What each column was taken for, and why."""
        if isinstance(self._given, Observations):  # The reader knows more about its own columns.
            own = {name: self._role(name) for name in self._given}
            return [own.pop(x.name, x) for x in self._given.layout.columns] + list(own.values())
        found = [self._role(name) for name, _ in self._given.items()]
        clock = self.found.clock if self.found and self.times is None else []
        is_indexed = (self.readings or clock) and not any(x.role == "time" for x in found)
        return [Column("the index", "time", "it holds times")] * bool(is_indexed) + found

    def _role(self, name: str) -> Column:
        if name in self._known:
            return Column(name, "known", "named by known")
        if name in self.columns:
            return Column(name, "observed", "named by observed" if self._is_named else "numbers")
        if name == self._times_name:
            return Column(name, "time", "named by times")
        if name not in self._aside:
            return Column(name, "time" if self.times is None else "set aside", "it holds dates")
        if self.found and name in self.found.clock and self.times is None:
            return Column(name, "time", self.found.found.reason)
        reason = "not named by observed" if self._is_named else "it agrees with the time"
        return Column(str(name), "set aside", reason)

    @property
    def fixes_rows(self) -> bool:
        """Whether the user's own times, or their functions, already say what each row is."""
        if self.times is not None and not self.times_as_dates:
            return True
        return bool(self.found and self.used & {*self.found.clock, *self.found.labels})

    def timeline(
        self, t0: Any, unit: str | None, may_move: bool, is_sample: bool
    ) -> tuple[Timeline, float]:
        """The rows' times, and when the process starts."""
        data, times, readings, line = self.data, self.times, self.readings, None
        found = None if readings else self.found
        n = len(next(iter(self.columns.values())))
        if times is not None and np.size(times) != n:
            raise ModelError(
                f"times has {np.size(times)} entries and data has {n}. Make them agree."
            )
        if isinstance(data, Observations) and data.dates is not None and len(data.dates) == n:
            line, readings = (
                replace(data.timeline, rows=np.arange(n)),
                dated.Readings({"dates": data.dates}),
            )
        if self.times_as_dates:
            line, readings = None, self.times_as_dates
        elif times is not None:
            if t0 is None or unit is not None:
                raise ModelError(
                    "times is given without t0. Give the time at which the process starts."
                    if t0 is None
                    else "time_unit goes with dates, but times are numbers. Leave it out."
                )
            if found and not self.used.intersection(found.clock):
                found.check_direction()
            own, line = line, dated.labelled(increasing_times("times", times), readings)
            if own:
                line = replace(line, spelling=own.spelling, zone=own.zone)
            return line, float(dated.as_times("t0", t0, line))
        if readings and len(next(iter(readings.values()))) != n:
            raise ModelError(f"data has {n} rows, but not as many dates. Make them agree.")
        kind = kind_of(self.columns.values())
        if readings:
            line = line or dated.timeline_of(readings, kind, unit is not None)
        elif found:
            line = found.timeline(may_move, is_sample or bool(self.used & {*found.labels}), kind)
        if line is None:
            line = Timeline.as_given(np.arange(n))
            _note_uneven(data)
        step = 1.0
        if unit is not None:
            if line.dates is None:
                raise ModelError("time_unit goes with dates, but the data have none. Leave it out.")
            days, line = line.days, line.in_units(unit)
            step = line.times[0] - line.months_from(0, -1) if line.monthly else days / line.days
        elif line.spacing == "irregular" and not isinstance(data, Observations):
            note = (
                "The dates have no regular step, so t and dt are in days. Confirm with time_unit."
            )
            warn([DataWarning(note)])
        return line, float(line.times[0] - step if t0 is None else dated.as_times("t0", t0, line))


def _named_by(function: Any, names: list[Any]) -> set[str]:
    """The columns that it takes, or spells out, as in the dict that it returns."""
    constants = repr(getattr(getattr(function, "__code__", None), "co_consts", ()))
    arguments = inspect.signature(function).parameters if callable(function) else ()
    return {x for x in names if isinstance(x, str) and (x in arguments or repr(x) in constants)}


def _takes_all(function: Any) -> bool:
    arguments = inspect.signature(function).parameters.values() if callable(function) else ()
    return any(argument.kind is argument.VAR_KEYWORD for argument in arguments)


def _note_uneven(data: Any) -> None:
    if isinstance(data, Observations) and _is_uneven(data.times):
        message = "The file's times are uneven, but the model counts 1, 2, ... Give times and t0."
        warn([DataWarning(message)])
    elif _skips_rows(data):
        message = (
            "The data's index is uneven, but the model counts 1, 2, ... Give times and t0, or keep "
            "missing rows as NaN. To take the rows as they stand, give plain arrays."
        )
        warn([DataWarning(message)])


def compare_times(given: np.ndarray, own: np.ndarray) -> None:
    if given.shape != own.shape or (given.dtype.kind in "iuf") != (own.dtype.kind == "f"):
        return
    agrees = np.isclose(given, own, rtol=1e-9) if own.dtype.kind == "f" else given == own
    if not agrees.all():
        row = agrees.argmin()
        message = (
            f"Row {row} of data is for {given[row]}, but is taken to be for the model's own "
            f"{own[row]}. For other times, build a new model."
        )
        warn([DataWarning(message)])


def _skips_rows(data: Any) -> bool:
    """Whether pandas's labels rise unevenly, as do years with a gap, or rows after `dropna`."""
    labels = [np.asarray(x.index) for _, x in data.items() if hasattr(x, "iloc")]
    return any(x.dtype.kind in "iuf" and (np.diff(x) > 0).all() and _is_uneven(x) for x in labels)


def _is_uneven(times: np.ndarray) -> bool:
    return not np.allclose(steps := np.diff(times), steps[:1])


def checked(data: Mapping[str, Any]) -> Columns:
    columns = {}
    for name, series in data.items():
        values = dated.as_numbers(series, f"data[{name!r}]", "numbers")
        if values.ndim not in (1, 2) or not values.size:
            raise ModelError(
                f"data[{name!r}] has shape {values.shape}. Give one row for each time."
            )
        if np.isinf(values).any():
            raise ModelError(
                f"data[{name!r}] is infinite in row {np.argwhere(np.isinf(values))[0, 0]} "
                "(counting from 0). Correct it, or mark it missing with NaN."
            )
        values.flags.writeable = False
        columns[name] = values
    if len({len(values) for values in columns.values()}) > 1:
        lengths = ", ".join(f"{name}: {len(values)}" for name, values in columns.items())
        raise ModelError(f"data has series of different lengths ({lengths}). Fill gaps with NaN.")
    return columns
