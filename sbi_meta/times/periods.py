"""From a year and a number within it to a date: days, weeks, months, quarters and halves."""

import contextlib
from collections.abc import Sequence
from datetime import datetime, timedelta
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

# ISO 8601 weeks start on Monday, and those of the US CDC on Sunday. Week 1 holds 4 January, so
# they have a week 53 in different years. Stata and some agencies always count 52.
WEEK_CALENDARS = ("iso-week", "cdc-week", "52-week")
_MONTHS_IN = {"m": 1, "mm": 1, "q": 3, "k": 3, "t": 3, "h": 6}  # By a period's label.
_LAST_SHORT_YEAR = 2039  # Records from the 1940s are commoner than forecasts for the 2040s.

Readings = dict[str, list[datetime]]


def full_years(years: Sequence[str]) -> list[int]:
    """Years of two digits get the centuries that keep them closest together."""
    short = sorted({int(year) for year in years if len(year) == 2}) or [0]
    last = max(pairwise([*short, short[0] + 100]), key=lambda pair: pair[1] - pair[0])[0]
    end = _LAST_SHORT_YEAR - (_LAST_SHORT_YEAR - last) % 100
    return [end - (last - int(year)) % 100 if len(year) == 2 else int(year) for year in years]


def starts(pairs: list[tuple[int, int]], label: str, hint: str | None) -> Readings:
    """The first day of each (year, number), under each calendar that has them all.

    A `label` that is neither ``d`` nor in `_MONTHS_IN` means weeks. With none, months come first.
    """
    if not all(1000 < year < 3000 and number for year, number in pairs):
        return {}
    if label == "d":
        days = [datetime(year, 1, 1) + timedelta(k - 1) for year, k in pairs]
        return {"ymd": days} if [x.year for x in days] == [year for year, _ in pairs] else {}
    if label in _MONTHS_IN or not (label or "week" in (hint or "")):
        months = _MONTHS_IN.get(label, 1)
        if all(number * months <= 12 for _, number in pairs):
            return {"month": [datetime(year, months * (k - 1) + 1, 1) for year, k in pairs]}
        weeks = [52 * year + number for year, number in pairs]
        # One mistyped month must not turn the others into weeks.
        if label or hint == "month" or max(weeks) - min(weeks) > 2 * len(weeks):
            return {}
    found = {}
    for calendar in [hint] if hint in WEEK_CALENDARS else WEEK_CALENDARS[:2]:
        days = [_week_one(year, calendar) + timedelta(weeks=k - 1) for year, k in pairs]
        following = (_week_one(year + 1, calendar) for year, _ in pairs)
        if all((end - start).days >= 7 for start, end in zip(days, following, strict=True)):
            found[calendar] = days
    return found


def _week_one(year: int, calendar: str) -> datetime:
    if calendar == "52-week":
        return datetime(year, 1, 1)
    fourth = datetime(year, 1, 4)
    return fourth - timedelta((fourth.weekday() + (calendar == "cdc-week")) % 7)


def last_after_turn(numbers: ArrayLike, per_year: int) -> float:
    """For weeks or months that run through the turn of one year, as 40 to 52 and 1 to 20: the 20.

    They may run backwards, or be repeated for other units. If they do not turn, it is 0.
    """
    if (numbers := np.asarray(numbers)).max() > per_year + 1:
        return 0.0
    seen = numbers[np.sort(np.unique(numbers, return_index=True)[1])]
    for run in (seen, seen[::-1]) if len(seen) > 2 else ():
        falls = -np.diff(run)[np.diff(run) < 0]
        if len(falls) == 1 and falls[0] > 0.75 * per_year and run[-1] < run[0]:
            return float(run[-1])
    return 0.0


def year_shifts(years: np.ndarray, weeks: np.ndarray) -> np.ndarray:
    """What to add to each row's year, where that is the year of a day and not of its week.

    The week of 31 December 2018 may be given as 2018 and 1, and that of 1 January 2021 as 2021 and
    53. Such a week is moved if that makes it the neighbour of the weeks on both sides.
    """
    counts = 53.0 * years + weeks
    starts = np.flatnonzero(np.diff(counts, prepend=0))
    are_weeks = len(starts) > 2 and weeks.max() > 12
    shifts = np.select([weeks[starts] == 1, weeks[starts] >= 52], [1, -1]) * are_weeks
    moved = counts[starts] + 53 * shifts
    for beside in np.r_[np.nan, counts[starts][:-1]], np.r_[counts[starts][1:], np.nan]:
        # Neighbouring weeks count two apart across the end of a year without a week 53.
        shifts[(moved == beside) | (np.abs(moved - beside) > 3)] = 0
    return shifts.repeat(np.diff(starts, append=len(counts)))


def yearless(months: Sequence[int], days: Sequence[int]) -> Readings:
    """Days that give no year, in order. December and January are taken to meet."""
    steps = np.diff(months, prepend=months[0])
    turns = (np.cumsum(steps == -11) - np.cumsum(steps == 11)).tolist()
    for first in 2001, 2002, 2003, 2004:  # One of them may have to hold a 29 February.
        with contextlib.suppress(ValueError):
            parts = zip(turns, months, days, strict=True)
            return {"yearless": [datetime(first + turn, m, d) for turn, m, d in parts]}
    return {}
