"""Whether a numeric column only repeats the rows' times, as a week's number does beside a date."""

import numpy as np

from sbi_meta.times.rows import clock, digits, time_of_day
from sbi_meta.times.table import headings
from sbi_meta.times.table.table import Table
from sbi_meta.times.timeline import is_monotone

_DAY = np.timedelta64(1, "D")
# For each part of a date: NumPy's unit, how many of those it spans, and after how many it restarts.
_COUNTS = {
    "year": ("Y", 1, [100]),
    "half": ("M", 6, [2]),
    "quarter": ("M", 3, [4]),
    "month": ("M", 1, [12]),
    "week": ("D", 7, [52, 53]),
    "day": ("D", 1, [7, 28, 29, 30, 31, 365, 366]),
    "hour": ("h", 1, [24]),
    "minute": ("m", 1, [60]),
}
_FORMS = headings.PARTS | {"hour": headings.HOUR, "minute": headings.MINUTE}
_CYCLES = {"half": "half", "halfyear": "half", "semester": "half", "seasonmonth": "month"}
_CYCLES |= {"seasonweek": "week", "weekofseason": "week", "weekday": "day", "dayofweek": "day"}


def agrees(table: Table, k: int, times: np.ndarray) -> bool:
    """`times` has each row's date or number. The heading only says which part of it to compare."""
    values = table.values[:, k]
    if not (seen := np.isfinite(values) & (times == times)).any():
        return False
    times, firsts, which = np.unique(times[seen], return_index=True, return_inverse=True)
    own = values[seen][firsts].clip(-1e15, 1e15)
    if (values[seen] != values[seen][firsts][which]).any():
        return False  # It differs between rows of the same time.
    part = next((x for x, form in _FORMS.items() if form.fullmatch(table.plain[k])), None)
    part = part or _CYCLES.get(table.plain[k])
    spelled = digits.from_numbers(table, k, clock.hint_of(table, [k])) if seen.all() else {}
    # A measurement under a heading such as kW may happen to rise with the time, but not from 1.
    may_count = own.min() <= 1 or not headings.AMBIGUOUS.fullmatch(table.names[k])
    if times.dtype.kind != "M":
        is_year = bool(spelled) or (part == "year" and 1500 < own.min() <= own.max() < 2100)
        counts = may_count and (_counts_round(own) or _is_linear(own, times))
        return counts or (is_year and is_monotone(own))
    # Serial numbers and Unix times fill a range, so that measurements can pass for them.
    for name, dates in spelled.items():
        is_loose = name in ("serial", "unix")
        lags = (dates[firsts] - times) / _DAY
        if is_monotone(own) and np.abs(lags).max() <= (7 if is_loose else 92):
            return True
    if part is None:
        if table.having(headings.DATE, [k]) and is_monotone(own) and _is_year(own // 1, times):
            return True  # A decimal year
        days = (times - times[0]) / _DAY
        return may_count and (_is_linear(own, days) or _counts_round(own, strictly=True))
    if part == "year" and _is_year(own, times):
        return True
    # A week may be dated by any of its days.
    shifts = [0] if part in ("day", "hour", "minute") else range(-6, 7)
    each = (times + shift * _DAY for shift in shifts)
    return any(_is_part(own, x, part) or (may_count and _counts_parts(own, x, part)) for x in each)


def gives_time_of_day(table: Table, k: int) -> bool:
    """Whether its values can be hours or minutes, bar the odd slip, as a heart rate's cannot."""
    if not time_of_day.is_of_day(table, k):
        return False
    seconds = time_of_day.seconds_in(table, k)
    most = 3600 if table.having(headings.MINUTE, [k]) else 30 * 3600  # Timetables run past 24:00.
    return k in table.words or bool(np.mean((seconds >= 0) & (seconds <= most)) > 0.6)


def _is_year(own: np.ndarray, dates: np.ndarray) -> bool:
    """A fiscal year, or that of a week, may be one off."""
    lags = own - (dates.astype("M8[Y]").astype(np.int64) + 1970)
    is_near = np.abs(lags).max() <= 1 and np.ptp(lags) <= 1
    return bool(is_near and (np.diff(own) >= 0).all())


def _is_part(own: np.ndarray, dates: np.ndarray, part: str) -> bool:
    """Whether it is the calendar's own number of that part of the dates."""
    unit, span, cycles = _COUNTS[part]
    if part in ("week", "day"):
        start = dates.astype("M8[Y]" if part == "week" else "M8[M]")
        lags = (dates - start) // _DAY // span + 1 - own
        if part == "week" and np.ptp(own) and _counts_parts(own, dates, part):
            return bool(
                np.median(np.abs(lags)) <= 1
            )  # Calendars differ on which week is the first.
        return not lags.any()
    counts = dates.astype(f"M8[{unit}]").astype(np.int64) // span
    first = {"year": 70, "hour": 0, "minute": 0}.get(part, 1)
    return bool(((counts + first - own) % cycles[0] == 0).all() and np.abs(own).max() <= cycles[0])


def _counts_parts(own: np.ndarray, dates: np.ndarray, part: str) -> bool:
    """Whether it counts such parts from a start of its own. Any constant would keep step."""
    unit, span, cycles = _COUNTS[part]
    counts = dates.astype(f"M8[{unit}]").astype(np.int64) // span
    behind = np.diff(counts) - np.diff(own)
    fits = behind == 0
    for cycle in cycles if own.min() >= 0 else ():
        if own.max() <= cycle + 3:
            fits |= (behind > 0) & (behind % cycle == 0)
    return bool(fits.all() and np.ptp(own))


def _counts_round(own: np.ndarray, strictly: bool = False) -> bool:
    """Whether each change is one step up, or from the top to 0 or 1. `strictly`, none repeats."""
    steps = np.diff(own)
    restarts = (own[:-1] >= max(3, own.max() - 1)) & np.isin(own[1:], [0, 1])
    return bool(
        (steps == 1).any() and ((steps == 1) | restarts | (steps == 0) & (not strictly)).all()
    )


def _is_linear(own: np.ndarray, times: np.ndarray) -> bool:
    """Whether it is the same time in other units, such as decimal years."""
    if len(own) < 3 or not (np.diff(own) > 0).all() or not np.isfinite(times).all():
        return False
    line = np.interp(times, times[[0, -1]], own[[0, -1]])
    return bool(np.abs(own - line).max() < 0.2 * np.median(np.diff(own)))
