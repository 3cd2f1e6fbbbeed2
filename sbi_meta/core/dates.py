"""Dates, weeks, months and quarters in their usual spellings.

Some spellings have several readings, such as day first and month first, and all are returned.
"""

import re
from collections.abc import Sequence
from datetime import datetime, timedelta

import numpy as np

DAY_ORDERS = ("ymd", "dmy", "mdy")
# ISO 8601 weeks start on Monday, and those of the US CDC on Sunday. Week 1 holds 4 January, so
# they have a week 53 in different years. Stata and some agencies always count 52.
WEEK_CALENDARS = ("iso-week", "cdc-week", "52-week")
FORMATS = (*DAY_ORDERS, "month", *WEEK_CALENDARS)

# English, German, French and Spanish, by their first letters.
_MONTHS = (
    "jan|jän|ene", "feb|fév|fev", "mar|mär|mrz", "apr|avr|abr", "may|mai", "jun|juin",
    "jul|juil", "aug|aoû|aou|ago", "sep", "oct|okt", "nov", "dec|dez|déc|dic",
)  # fmt: skip
_MONTH = rf"(?:{'|'.join(_MONTHS)})[^\W\d]{{0,7}}"
_FIELD = rf"(\d{{1,4}}|{_MONTH})(?:st|nd|rd|th)?"
_GAP = r"(?:[-/._,\s年月]{1,3}|\sde\s|(?<=\d)(?=[^\W\d])|(?<=[^\W\d])(?=\d))"
_DATE = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\s+)?"
    rf"{_FIELD}{_GAP}{_FIELD}(?:{_GAP}{_FIELD})?[.日月]?"
    r"(?:(?:t|,?\s+)(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))?\s*([ap]m)?"
    r"\s*(?:z|utc|[a-z]{2,3}t|([-+])(\d\d):?(\d\d)?)?)?"
)
_ISO = re.compile(r"[12]\d{3}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?)?", re.ASCII)
_LABEL = r"(?P<label>w|wk|week|[kce]w|woche|s(?=\d\d)|se|semaine|semana|[qt]|m)[-_.\s]*"
_PERIODS = [
    re.compile(form)
    for form in (
        rf"(?P<year>\d{{4}})[-/_.,:\s]*{_LABEL}(?P<number>\d\d?)(?:-(?P<weekday>[1-7]))?",
        rf"{_LABEL}(?P<number>\d\d?)[-/_.,\s]+(?:of )?(?P<year>\d{{4}})",
        r"(?P<number>[1-4])(?P<label>[qt])[-/\s]?(?P<year>\d{4})",
        r"(?P<year>\d{4})[-/_.\s](?P<number>\d\d?)(?P<label>)",
        r"(?P<number>\d\d?)[-/_.\s](?P<year>\d{4})(?P<label>)",
    )
]


def looks_like_date(cell: str) -> bool:
    return len(cell) < 50 and bool(readings([cell]))


def month_number(name: str) -> int | None:
    if not re.fullmatch(_MONTH + r"\.?", name := name.lower()):
        return None
    return next(k for k, month in enumerate(_MONTHS, 1) if re.match(month, name))


def readings(cells: Sequence[str], hint: str | None = None) -> dict[str, np.ndarray]:
    """The dates under each of `FORMATS` that fits every cell.

    `hint` is one of `FORMATS`, or ``"week"`` if a heading says only that much.
    """
    if _ISO.fullmatch(cells[0]) and all(map(_ISO.fullmatch, cells)):
        try:
            return {"ymd": np.array(cells, "datetime64[us]")}
        except ValueError:
            return {}
    places = {cell: k for k, cell in enumerate(dict.fromkeys(cells))}
    distinct = [cell.lower() for cell in places]
    if _period(distinct[0]):
        found = _periods(distinct, hint)
    else:
        orders = [hint] if hint in DAY_ORDERS else [*DAY_ORDERS, "ym", "my"]
        found = {order: dates for order in orders if (dates := _days(distinct, order)) is not None}
        if len(found) > 1 and not re.match(r"\d{4}|\d\d-\d\d-", distinct[0]):
            found.pop("ymd", None)  # Nobody writes 20/01/31 or 20-Jan-31 for a day in 2020.
    rows = [places[cell] for cell in cells]
    return {name: np.array(dates, "datetime64[us]")[rows] for name, dates in found.items()}


def _period(cell: str) -> re.Match[str] | None:
    return next(filter(None, (form.fullmatch(cell) for form in _PERIODS)), None)


def _periods(cells: list[str], hint: str | None) -> dict[str, list[datetime]]:
    matches = [match for match in map(_period, cells) if match]
    label = matches[0]["label"]
    if len(matches) < len(cells) or any(match["label"] != label for match in matches):
        return {}
    pairs = [(int(match["year"]), int(match["number"])) for match in matches]
    if not all(1000 < year < 3000 and number for year, number in pairs):
        return {}
    says_week = "week" in (hint or "")
    if label in ("q", "t", "m") or not (label or says_week):
        months = 3 if label in ("q", "t") else 1
        if all(number * months <= 12 for _, number in pairs):
            return {"month": [datetime(year, months * (k - 1) + 1, 1) for year, k in pairs]}
        weeks = [52 * year + number for year, number in pairs]
        # One mistyped month must not turn the others into weeks.
        if label or hint == "month" or max(weeks) - min(weeks) > 2 * len(weeks):
            return {}
    days = [int(match.groupdict().get("weekday") or 1) - 1 for match in matches]
    found = {}
    for calendar in [hint] if hint in WEEK_CALENDARS else WEEK_CALENDARS[:2]:
        starts = [_week_one(year, calendar) + timedelta(weeks=k - 1) for year, k in pairs]
        following = (_week_one(year + 1, calendar) for year, _ in pairs)
        if all((end - start).days >= 7 for start, end in zip(starts, following, strict=True)):
            found[calendar] = [x + timedelta(days) for x, days in zip(starts, days, strict=True)]
    is_iso = re.fullmatch(r"\d{4}-?w\d\d.*", cells[0]) and "iso-week" in found
    return {"iso-week": found["iso-week"]} if is_iso else found


def _week_one(year: int, calendar: str) -> datetime:
    if calendar == "52-week":
        return datetime(year, 1, 1)
    fourth = datetime(year, 1, 4)
    return fourth - timedelta((fourth.weekday() + (calendar == "cdc-week")) % 7)


def _days(cells: list[str], order: str) -> list[datetime] | None:
    local, zones = [], []
    for cell in cells:
        try:
            day, zone = _day(cell, order)
        except (ValueError, OverflowError):
            return None
        local.append(day)
        zones.append(zone)
    if len({day.date() for day in local}) == len(local):  # A day's value belongs to its local date.
        return local
    return [day - (zone - zones[0]) for day, zone in zip(local, zones, strict=True)]


def _day(cell: str, order: str) -> tuple[datetime, timedelta]:
    """The local time, and how far it is ahead of UTC."""
    if not (match := _DATE.fullmatch(cell)):
        raise ValueError(cell)
    *fields, hour, minute, seconds, half, sign, zone_hours, zone_minutes = match.groups()
    parts = {"d": "1"} | dict(zip(order, filter(None, fields), strict=True))
    named, year = month_number(parts["m"]), int(parts["y"])
    if len(parts["y"]) == 2 and (named or len(order) == 3):
        year += 2000 if year < 69 else 1900
    if not 1000 < year < 3000:
        raise ValueError(cell)
    hours = int(hour) % 12 + 12 * (half == "pm") if half else int(hour or 0)
    clock = timedelta(hours=hours, minutes=int(minute or 0), seconds=float(seconds or 0))
    zone = timedelta(hours=int(zone_hours or 0), minutes=int(zone_minutes or 0))
    day = datetime(year, named or int(parts["m"]), int(parts["d"]))
    return day + clock, -zone if sign == "-" else zone
