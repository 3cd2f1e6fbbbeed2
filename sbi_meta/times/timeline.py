"""When each observation was made: the step of a series, its gaps, and the model's clock.

A regular series is counted in its own steps, from 1, so that every spelling of the same weeks
gives the same model. Trading days count as consecutive steps, which is pointed out. Other
dates are counted in days.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from sbi_meta.core import checks
from sbi_meta.times.dates import UNDATED, WEEK_CALENDARS, instants
from sbi_meta.times.layout import Column, Layout

_MICROSECOND, _DAY = np.timedelta64(1, "us"), 86_400e6
_ONE_DAY, _ONE_MONTH = np.timedelta64(1, "D"), np.timedelta64(1, "M")
_MONTH = 365.25 / 12
UNITS = {"year": 365.25, "quarter": 3 * _MONTH, "month": _MONTH, "week": 7.0, "day": 1.0}
UNITS |= {"hour": 1 / 24, "minute": 1 / 1440, "second": 1 / 86_400}
_SHIFT = 0.3  # Of a step: a holiday may move a weekly report by two days.
_ROUNDING = 0.06  # Of a step: decimal years are printed to a few digits.
_LONGEST_HOLIDAY = 14  # Days.
_SLOTS_IN_A_SESSION = 6  # At least. Fewer are samples, taken a few times a day.
_MOST_MISSING = 10  # For each observation. More suggests a mistyped year.

Columns = dict[str, np.ndarray]
Kind = Literal["returns", "counts"] | None
"""What a series is known to hold. Returns follow a market's calendar, and counts do not."""


class Zone(NamedTuple):
    """From each of some `instants` on, how far a timeline's dates are ahead of them."""

    instants: np.ndarray
    offsets: np.ndarray
    is_utc: bool  # Else the instants are in the winter time of a zone that has only a name.

    def dates_at(self, instants: np.ndarray) -> np.ndarray:
        latest = np.searchsorted(self.instants, instants, side="right") - 1
        return instants + self.offsets[latest.clip(0)]


@dataclass(frozen=True, eq=False)
class Timeline:
    """The times of a series, oldest first.

    Attributes
    ----------
    rows : ndarray of int
        The row of the table that belongs to each time, or -1 in a gap.
    times : ndarray
        The model's clock. Times that were given as numbers keep their values.
    dates : ndarray of datetime64, or None
        The date of each time. A week, month or quarter has that of its first day.
    spacing : str
        ``"regular"``, ``"monthly"``, ``"trading"`` or ``"irregular"``.
    days : float
        The length of one unit of `times`.
    spelling : str
        The reading that gave the dates, such as ``"dmy"`` or ``"cdc-week"``.
    zone : Zone or None
        How the dates relate to UTC, if they stated it.
    kind : str or None
        What the series was known to hold, so that other data for its model are read alike.
    closed : str
        The time that was closed up on a guess, in words.
    monthly : Timeline or None
        The same series counted in months, where `times` count their days.
    """

    rows: np.ndarray
    times: np.ndarray
    dates: np.ndarray | None = None
    spacing: str = "regular"
    days: float = 1.0
    spelling: str = ""
    zone: Zone | None = None
    kind: Kind = None
    closed: str = ""
    monthly: "Timeline | None" = None

    @classmethod
    def as_given(cls, rows: np.ndarray) -> Self:
        return cls(rows, np.arange(1.0, len(rows) + 1))

    @classmethod
    def of(cls, values: np.ndarray, gaps: str | None = None, kind: Kind = None) -> Self:
        """From distinct dates or numbers, in any order.

        `gaps` may be ``"close"``, to add no rows, or ``"missing"``, to add them at weekends too.
        """
        rows = np.argsort(values, kind="stable")
        values = values[rows]
        is_market = gaps == "close" or kind == "returns"
        if values.dtype.kind == "M":
            dates = values.astype("datetime64[us]")
            steps, spacing, days = _calendar_steps(dates, gaps != "missing", is_market, kind)
            line = cls(rows, steps + 1.0, dates, spacing, days)
            if spacing == "trading" and not is_market:
                return line._on_working_days(kind)
        elif (grid := _even_steps(values)) is not None:
            line, steps = cls(rows, values), grid[0]
            if gaps != "missing" and _counts_trading_days(steps):
                return replace(line, spacing="trading", closed="" if is_market else "weekends")
        else:
            return cls(rows, values, spacing="irregular")
        return line if gaps == "close" or line.spacing == "irregular" else line._filled(steps)

    @classmethod
    def choose(
        cls, readings: Mapping[str, np.ndarray], gaps: str | None = None, kind: Kind = None
    ) -> Self | None:
        """The simplest reading, or None if readings that are as simple differ in their rows."""
        ordered = {name: values for name, values in readings.items() if is_monotone(values)}
        lines, refusals = [], []
        for name, values in (ordered or readings).items():
            try:
                # Without a year, nothing shows which days are Saturdays.
                line = cls.of(values, gaps or ("missing" if name == "yearless" else None), kind)
                dates = None if name in UNDATED else line.dates
                lines.append(replace(line, dates=dates, spelling=name, kind=kind))
            except ValueError as error:
                refusals.append(error)
        if not lines:
            raise refusals[0]
        lines = [line for line in lines if line.spacing != "irregular"] or lines
        if not set(readings) <= set(WEEK_CALENDARS):  # Week 53 may really be missing.
            missing = {line: line.times[-1] - (line.rows >= 0).sum() for line in lines}
            lines = [x for x in lines if missing[x] / 5 <= max(0, min(missing.values()))] or lines
        first = lines[0]
        if any(not np.array_equal(line.rows, first.rows) for line in lines):
            return None
        if len(lines) == 1 or set(readings) <= set(WEEK_CALENDARS):
            return first
        if all(np.array_equal(line.dates, first.dates) for line in lines):  # type: ignore[arg-type]
            return first
        return None if first.spacing == "irregular" else replace(first, dates=None)

    def _on_working_days(self, kind: Kind) -> Self:
        """Weekends are closed up. Other absent days are gaps, unless they pass for holidays."""
        assert self.dates is not None
        if self.days != 1:
            return replace(self, closed="the hours outside its sessions")
        days = np.rint(_days_since(self.dates[0], self.dates)).astype(np.int64)
        every = np.arange(days[-1] + 1)
        seen, spanned = (np.bincount(x % 7, minlength=7) for x in (days, every))
        is_open = seen > 0.1 * spanned
        is_open[np.argsort(seen / spanned.clip(1), kind="stable")[:2]] = False
        working = np.union1d(every[is_open[every % 7]], days)
        steps = np.searchsorted(working, days)
        absent = np.diff(steps) - 1
        # Exchanges close on up to 7% of the weekdays, and for up to six in a row.
        are_holidays = absent.max() <= 6 and absent.sum() <= 3 + 0.07 * len(working)
        if not absent.any() or (are_holidays and kind != "counts"):
            return replace(
                self, closed="weekends" + f" and {absent.sum()} other day(s)" * any(absent)
            )
        rows, dates = np.full(len(working), -1), self.dates[0] + working * _ONE_DAY
        rows[steps], dates[steps] = self.rows, self.dates
        times = np.arange(1.0, len(rows) + 1)
        return replace(self, rows=rows, times=times, dates=dates, closed="weekends")

    def in_zone(self, cells: Sequence[str] | np.ndarray) -> Self:
        """With the zone that the `cells` of its rows state, if they do."""
        if self.dates is None or not (found := instants(cells, self.spelling)):  # type: ignore[arg-type]
            return self
        own = found[0][self.order]
        return replace(self, zone=Zone(own, self.dates[self.rows >= 0] - own, found[1]))

    def _filled(self, steps: np.ndarray) -> Self:
        if (missing := steps[-1] + 1 - len(steps)) == 0:
            return self
        if missing > _MOST_MISSING * (len(steps) + 10):
            k = int(np.diff(steps).argmax())
            raise ValueError(
                f"they would leave {missing:,.0f} missing observations beside {len(steps):,}, "
                f"most of them between {self.label(k)} and {self.label(k + 1)}"
            )
        rows = np.full(int(steps[-1]) + 1, -1)
        rows[steps.astype(np.int64)] = self.rows
        times = np.interp(np.arange(len(rows)), steps, self.times)
        return replace(self, rows=rows, times=times, dates=self.dates_at(times))

    @property
    def order(self) -> np.ndarray:
        """The table's rows, oldest first, without the gaps."""
        return self.rows[self.rows >= 0]

    @property
    def keeps_order(self) -> bool:
        """Whether the table's rows were oldest first already."""
        return bool((np.diff(self.order) > 0).all())

    def within(self, rows: np.ndarray) -> Self:
        """For times that were taken from those `rows` of a larger table."""
        return replace(self, rows=np.where(self.rows < 0, -1, rows[self.rows]))

    def part(self, kept: np.ndarray) -> Self:
        dates = None if self.dates is None else self.dates[kept]
        return replace(self, rows=self.rows[kept], times=self.times[kept], dates=dates)

    def take(self, values: np.ndarray) -> np.ndarray:
        """A table's rows in order of time, with NaN in the gaps."""
        taken = values[self.rows]
        taken[self.rows < 0] = np.nan
        return taken

    def label(self, k: int | np.integer) -> str:
        if self.dates is None:
            return f"{self.times[k]:.10g}"
        return str(np.datetime_as_string(self.dates[k], "auto"))

    @property
    def unit(self) -> str:
        """One unit of `times`, in words."""
        if self.spacing == "trading" and self.days == 1:
            return "trading day"
        counts = {name: self.days / days for name, days in UNITS.items()}
        name = next((x for x, n in counts.items() if abs(n - round(n)) < 1e-6 * n), "second")
        return name if np.isclose(counts[name], 1) else f"{counts[name]:.6g} {name}s"

    def describe(self) -> list[str]:
        """What became of the rows, in sentences."""
        step = "uneven steps" if self.spacing == "irregular" else "even steps"
        if self.dates is not None:
            step += f", time unit: {self.unit}"
        found = [f"{len(self.times)} times from {self.label(0)} to {self.label(-1)}, in {step}."]
        if self.spelling not in ("", "dates") and self.dates is not None:
            zone = ", in the zone of the first" * bool(self.zone)
            found.append(f"Dates were read as {self.spelling}{zone}.")
        if not self.keeps_order:
            found.append("The rows were put in order of time.")
        return found + [f"Gaps: {gaps}." for gaps in [self.describe_gaps()] if gaps]

    def describe_gaps(self) -> str | None:
        found = [f"{self.closed} were closed up, as for trading days"] * bool(self.closed)
        if (gaps := np.flatnonzero(self.rows < 0)).size:
            put = f"{len(gaps)} missing observation(s) were put in, from {self.label(gaps[0])}"
            found.insert(0, put)
        if found:
            return ", and ".join(found)
        if self.spacing == "trading" and self.dates is not None:
            pauses = np.flatnonzero(np.diff(self.dates) > np.timedelta64(_LONGEST_HOLIDAY, "D"))
            if pauses.size:
                return f"the long pause after {self.label(pauses[0])} counts as one step"
        return None

    def in_units(self, unit: str) -> Self:
        """The same dates on a clock that counts `unit`s, and starts one step before the first."""
        assert self.dates is not None
        days = UNITS[checks.choice("time_unit", str(unit).removesuffix("s"), list(UNITS))]
        if self.spacing == "monthly" and days < _MONTH:
            start = self.dates_at([0.0])[0]  # type: ignore[index]
            times = _days_since(start, self.dates) / days
            return replace(self, times=times, spacing="irregular", days=days, monthly=self)
        if self.spacing in ("regular", "monthly"):
            return replace(self, times=self.times * (self.days / days), days=days)
        times = (_days_since(self.dates[0], self.dates) + self.days) / days
        return replace(self, times=times, spacing="irregular", days=days)

    def months_from(self, row: int, steps: ArrayLike) -> np.ndarray:
        """The times so many `steps` from a row, where months are counted in days or the like."""
        assert self.monthly is not None
        return self.times_at(self.monthly.dates_at(self.monthly.times[row] + np.asarray(steps)))

    def dates_at(self, times: ArrayLike) -> np.ndarray | None:
        """The dates of any times, past the ends too. None if the series has no dates."""
        if self.dates is None:
            return None
        times = np.asarray(times, dtype=float)
        before = (np.searchsorted(self.times, times + 1e-9, side="right") - 1).clip(0)
        start, days = self.dates[before], (times - self.times[before]) * self.days
        if self.spacing == "monthly":
            months = np.floor(days / _MONTH + 1e-6)
            start, days = self._add_months(start, months.astype(np.int64)), days - months * _MONTH
        elif self.spacing == "trading" and self.days == 1:
            day, whole = start.astype("datetime64[D]"), np.floor(days).astype(np.int64)
            later = np.busday_offset(day, whole, roll="backward")
            start, days = np.where(whole == 0, start, start + (later - day)), days - whole
        return start + 1000 * np.rint(days * _DAY / 1000).astype(np.int64) * _MICROSECOND

    def _add_months(self, start: np.ndarray, count: np.ndarray) -> np.ndarray:
        month = start.astype("datetime64[M]")
        from_start, from_end = _places_in_month(self.dates)  # type: ignore[arg-type]
        if np.ptp(from_end) < np.ptp(from_start):
            return (month + (count + 1) * _ONE_MONTH) - ((month + _ONE_MONTH) - start)
        return (month + count * _ONE_MONTH) + (start - month)

    def times_at(self, dates: Any) -> np.ndarray:
        """The inverse of `dates_at`."""
        assert self.dates is not None
        wanted = _days_since(self.dates[0], np.asarray(dates, "datetime64[us]"))
        if self.spacing not in ("monthly", "trading"):
            known = _days_since(self.dates[0], self.dates)
            beyond = wanted - wanted.clip(0, known[-1])
            return np.interp(wanted, known, self.times) + beyond / self.days
        step = _MONTH if self.spacing == "monthly" else self.days
        outside = np.arange(1, np.abs(wanted).max() / step + 3) * step / self.days
        times = np.r_[self.times[0] - outside[::-1], self.times, self.times[-1] + outside]
        return np.interp(wanted, _days_since(self.dates[0], self.dates_at(times)), times)


class Observations(dict[str, np.ndarray]):
    """A float array for each column, with NaN for a missing value.

    A numeric column that gave the time is not among the keys, but ``y["year"]`` returns it.

    Attributes
    ----------
    times : ndarray
        Numbers that the table gives as times. Dates are counted from 1: in the steps of the
        series, such as weeks or trading days, or in days if it has no regular step.
    dates : ndarray of datetime64, or None
        The date of each time. A `pomp_models.Model` of these observations takes them up.
    layout : Layout
        Print it to see what was taken for what, and why.
    """

    def __init__(
        self,
        columns: Columns,
        timeline: Timeline,
        of_time: Columns | None = None,
        layout: Layout | None = None,
    ) -> None:
        super().__init__(columns)
        self.timeline, self.times, self.dates = timeline, timeline.times, timeline.dates
        self._of_time = of_time or {}
        self.layout = layout or Layout([Column(x, "observed", "given") for x in columns], timeline)

    def __missing__(self, name: str) -> np.ndarray:
        return self._of_time[name]


def is_monotone(values: np.ndarray) -> bool:
    return bool((values[1:] >= values[:-1]).all() or (values[1:] <= values[:-1]).all())


def _days_since(start: np.datetime64, dates: Any) -> np.ndarray:
    return (dates - start) / _MICROSECOND / _DAY


def _usual(gaps: np.ndarray) -> float:
    return float(np.sort(gaps)[(len(gaps) - 1) // 2]) if len(gaps) else 1.0


def _even_steps(values: np.ndarray, shift: float = _SHIFT) -> tuple[np.ndarray, float] | None:
    """Each value's number of steps from the first, and the step, if most gaps are one step."""
    with np.errstate(all="ignore"):
        gaps = np.diff(values)
        is_single = np.abs(gaps / _usual(gaps) - 1) < _ROUNDING
        step = float(gaps[is_single].mean()) if is_single.any() else 1.0
        counts = np.rint(gaps / step)
        fits = (counts >= 1).all() and (np.abs(gaps / step - counts) <= shift).all()
    if not fits or 2 * is_single.sum() < len(gaps):
        return None
    return np.r_[0, np.cumsum(counts)], _usual(gaps)


def _places_in_month(dates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    months, days = dates.astype("datetime64[M]"), dates.astype("datetime64[D]")
    return (days - months).astype(np.int64), ((months + _ONE_MONTH) - days).astype(np.int64)


def _calendar_steps(
    dates: np.ndarray, may_close: bool, is_market: bool, kind: Kind
) -> tuple[np.ndarray, str, float]:
    """Each date's number of steps from the first, the spacing, and the days in a step."""
    days = _days_since(dates[0], dates)
    whole = np.rint(days).astype(np.int64)
    # Summer time, or an early close, moves a daily value by a few hours.
    if len(days) > 1 and (np.abs(days - whole) < 0.2).all() and (gaps := np.diff(whole)).all():
        days, dates = whole, dates[0].astype("datetime64[D]") + whole * _ONE_DAY
        months = (dates.astype("datetime64[M]") - dates[0].astype("datetime64[M]")).astype(np.int64)
        same_place = min(map(np.ptp, _places_in_month(dates))) < 7
        is_monthly = same_place and gaps.min() >= 25 and np.diff(months).all() and (gaps % 28).any()
        if is_monthly and (step := _common_step(np.diff(months))):
            return months // step, "monthly", step * _MONTH
        if not (gaps % 7).any() and (step := _common_step(gaps)):
            return days // step, "regular", step
    usual = _usual(np.diff(days))
    has_nights = _skips_nights(dates, usual)
    if may_close and usual <= 1:
        is_session = kind != "counts" and _slots(dates, usual) >= _SLOTS_IN_A_SESSION
        has_weekends = (is_market or usual == 1 or is_session) and _skips_weekends(dates)
        if has_weekends or (is_market and has_nights):
            return np.arange(len(days)), "trading", usual
    # A night need be no whole number of steps, and must not be rounded to one.
    grid = _even_steps(days, _ROUNDING if has_nights else _SHIFT)
    if grid is not None and not (has_nights and grid[0][-1] > _MOST_MISSING * len(days)):
        return grid[0], "regular", grid[1]
    return days, "irregular", 1.0


def _common_step(gaps: np.ndarray) -> int:
    """0 if most gaps are many steps: elections that are all on Saturdays are no weekly series."""
    step = int(np.gcd.reduce(gaps))
    return step if _usual(gaps) <= _MOST_MISSING * step else 0


def _counts_trading_days(steps: np.ndarray) -> bool:
    """Whether the same two steps in seven are skipped, for a month or more."""
    is_skipped = np.bincount((steps % 7).astype(np.int64), minlength=7) == 0
    are_adjacent = bool((is_skipped & np.roll(is_skipped, 1)).any())
    return len(steps) >= 20 and is_skipped.sum() == 2 and are_adjacent


def _skips_weekends(dates: np.ndarray) -> bool:
    days, counts = np.unique(dates.astype("datetime64[D]").astype(np.int64), return_counts=True)
    # Currencies and futures open late on Sunday. 1970 began on a Thursday.
    days = days[((days + 3) % 7 < 6) | (counts > 0.3 * np.median(counts))] + 3
    seen = np.bincount(days % 7, minlength=7)
    spanned = np.bincount(np.arange(days[0], days[-1] + 1) % 7, minlength=7)
    is_closed = (spanned > 0) & (seen <= 0.1 * spanned)  # A special session is rare.
    if is_closed[6] and spanned[5] > 50:  # Exchanges used to open on Saturday mornings.
        is_closed[5] = seen[5] < 0.7 * spanned[5]
    # Some markets close on Friday and Saturday instead.
    has_weekends = is_closed[5] and (is_closed[6] or (is_closed[4] and spanned[4] > 1))
    return bool(has_weekends and seen.sum() >= 0.4 * spanned.sum())


def _skips_nights(dates: np.ndarray, step: float) -> bool:
    """Whether the same part of the day recurs, and the rest of it is never seen."""
    slots = _slots(dates, step)
    return step < 1 and slots * step < 0.9 and len(dates) >= 1.5 * slots


def _slots(dates: np.ndarray, step: float) -> int:
    """How many of a day's steps are ever seen."""
    clock = _days_since(dates.astype("datetime64[D]"), dates)  # type: ignore[arg-type]
    return len(np.unique(np.floor(clock / step + 1e-6)))


def kind_of(columns: Iterable[np.ndarray]) -> Kind:
    are_counts = all(not ((x < 0) | (np.floor(x) < x)).any() for x in columns)
    return "counts" if are_counts else None
