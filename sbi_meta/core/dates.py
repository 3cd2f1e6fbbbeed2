"""Dates, weeks, months and quarters in their usual spellings.

Some spellings have several readings, such as day first and month first, and all are returned.
"""

import contextlib
import re
from collections.abc import Sequence
from datetime import datetime, timedelta
from itertools import pairwise, takewhile

import numpy as np

DAY_ORDERS = ("ymd", "dmy", "mdy")
# ISO 8601 weeks start on Monday, and those of the US CDC on Sunday. Week 1 holds 4 January, so
# they have a week 53 in different years. Stata and some agencies always count 52.
WEEK_CALENDARS = ("iso-week", "cdc-week", "52-week")
FORMATS = (*DAY_ORDERS, "month", *WEEK_CALENDARS)
# These readings give an order and a spacing, but not the calendar's own dates.
UNDATED = ("fiscal", "yearless")
_LONGEST = 60  # Characters.
_LAST_SHORT_YEAR = 2039  # Records from the 1940s are commoner than forecasts for the 2040s.

# English, German, French and Spanish, by their first letters.
_MONTHS = (
    "jan|jän|ene", "feb|fév|fev", "mar|mär|mrz", "apr|avr|abr", "may|mai", "jun|juin",
    "jul|juil", "aug|aoû|aou|ago", "sep", "oct|okt", "nov", "dec|dez|déc|dic",
)  # fmt: skip
# Italian, Dutch, Portuguese and Nordic names that those do not cover. They start too many labels.
_OTHER_MONTHS = {
    "gen": "jan", "gennaio": "jan", "mrt": "mar", "maart": "mar", "mag": "may", "maggio": "may",
    "mei": "may", "maj": "may", "giu": "jun", "giugno": "jun", "lug": "jul", "luglio": "jul",
    "set": "sep", "settembre": "sep", "setembro": "sep", "ott": "oct", "ottobre": "oct",
    "out": "oct", "outubro": "oct",
}  # fmt: skip
_WORD = re.compile(r"[a-z]+")
_MONTH = rf"(?:{'|'.join(_MONTHS)})[^\W\d]{{0,7}}"
_FIELD = rf"(\d{{1,4}}|{_MONTH})(?:st|nd|rd|th)?"
_GAP = r"(?:[-/._,\s年月]{1,3}|\sde\s|(?<=\d)(?=[^\W\d])|(?<=[^\W\d])(?=\d))"
_DATE = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\s+)?"
    rf"{_FIELD}{_GAP}{_FIELD}(?:{_GAP}{_FIELD})?[.日月]?"
    r"(?:(?:t|,?\s+)(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))?\s*([ap]m)?"
    r"\s*(z|utc|[a-z]{2,3}t|mes?z)?\s*(?:([-+])(\d\d):?(\d\d)?)?)?"
)
_SUMMER_TIME = re.compile(r"[a-z]{1,2}dt|bst|[cew]est|mesz")
_ISO = re.compile(r"[12]\d{3}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?)?", re.ASCII)
_LABEL = r"(?P<label>[wvu]|wk|week|[kce]w|woche|se|semaine|semana|[qkthsm]|mm)[-_.\s]*"
_PERIODS = [
    re.compile(form)
    for form in (
        rf"(?P<year>\d{{4}})[-/_.,:\s]*{_LABEL}(?P<number>\d\d?)(?:-(?P<weekday>[1-7]))?",
        rf"{_LABEL}(?P<number>\d\d?)[-/_.,\s]+(?:of )?(?P<year>\d{{4}})",
        r"(?P<number>[1-4])(?P<label>[qth])[-/\s]?(?P<year>\d{4})",
        r"(?P<number>[1-4])(?P<label>q)[-/\s']{0,2}(?P<year>\d\d)",
        r"(?P<label>q)(?P<number>[1-4])[-/\s']{1,2}(?P<year>\d\d)",
        r"(?P<year>\d\d)[-/\s]?(?P<label>q)(?P<number>[1-4])",
        r"(?P<year>\d{4})[-/_.\s](?P<number>\d\d?)(?P<label>)",
        r"(?P<number>\d\d?)[-/_.\s](?P<year>\d{4})(?P<label>)",
    )
]
_MONTHS_IN = {"m": 1, "mm": 1, "q": 3, "k": 3, "t": 3, "h": 6}

# The mark of a footnote, such as 2021 (p) or 2021*.
NOTE = re.compile(r" ?([*†]{1,3}|\([a-z]{1,12}\)|\[[^]]{1,12}\])$")
_RESPELLINGS = [
    (NOTE, ""),
    (re.compile(r"^(w/?[ce]\.?|week (of|end|commenc|beginn|start)(ing|ed)?) "), ""),
    (re.compile(r"^(mo|di|mi|do|fr|sa|so)\.?,? (?=\d)"), ""),  # German days of the week
    (re.compile(r"\b(qtr|quarter|quartal|trimestre)\.? ?"), "q"),
    (re.compile(r"^(\d\d?)(?:\.|st|nd|rd|th|er?|º) (q|kw |woche )(?=\d{4})"), r"\2\1 "),
    (re.compile(r"(?<=^\d{4})jj00$"), "-01-01"),  # A year at Statistics Netherlands
    (re.compile(r" [a-z]+/[a-z_]+$"), ""),  # America/New_York
    (re.compile(r"^(\d{4})(\d\d)(\d\d)(?=[ t]\d)"), r"\1-\2-\3"),
    (re.compile(r"(?<=\d[ t])(\d\d)(\d\d)(\d\d)(?=z?$)"), r"\1:\2:\3"),
    (re.compile(r"(?<=-\d\dt\d\d)$"), ":00"),
    (re.compile(r"( \d\d:\d\d:\d\d(?: [a-z]+)?)( \d{4})$"), r"\2\1"),  # C's ctime
]
_RANGE = re.compile(
    r"(.+?)(?:\s(?:[-\N{EN DASH}]|to)\s|(?<=-\d\d)/|(?<=[a-z]{3})-(?=[a-z]{3}))(?=.*\d{4})(.{7,})"
)
_SPLIT_YEAR = re.compile(r"\b([12]\d{3})[-/](?:[12]\d)?(\d\d)\b(?![-/.])")
_FISCAL = re.compile(r"fy\s?")
_YEARLESS = re.compile(rf"(\d\d?)[-\s]({_MONTH})|({_MONTH})[-\s](\d\d?)")


def looks_like_date(cell: str) -> bool:
    return bool(readings([cell]))


def month_number(name: str) -> int | None:
    if not re.fullmatch(_MONTH + r"\.?", name := name.lower()):
        return None
    return next(k for k, month in enumerate(_MONTHS, 1) if re.match(month, name))


def readings(cells: Sequence[str], hint: str | None = None) -> dict[str, np.ndarray]:
    """The dates under each of `FORMATS` and `UNDATED` that fits every cell.

    `hint` is one of `FORMATS`, or ``"week"`` if a heading says only that much.
    """
    if _ISO.fullmatch(cells[0]) and all(map(_ISO.fullmatch, cells)):
        try:
            return {"ymd": np.array(cells, "datetime64[us]")}
        except ValueError:
            return {}
    if not any(map(str.isdigit, cells[0])) or max(map(len, cells)) > _LONGEST:
        return {}
    places = {cell: k for k, cell in enumerate(dict.fromkeys(cells))}
    distinct = [cell.lower() for cell in places]
    # Alone, 2019-20 is a week or a fiscal year. Beside 2020-21 it is a year.
    fiscal = _fiscal(distinct)
    found = {} if fiscal and len(distinct) > 1 else _calendar(distinct, hint)
    found = found or fiscal or _calendar(_respelled(distinct), hint)
    if hint in (None, "week") and (len(distinct) > 1 or not found):
        found |= _yearless(distinct)
    rows = [places[cell] for cell in cells]
    return {name: np.array(dates, "datetime64[us]")[rows] for name, dates in found.items()}


def _calendar(cells: list[str], hint: str | None) -> dict[str, list[datetime]]:
    if _period(cells[0]):
        return _periods(cells, hint)
    if not (matches := _all_matching(_DATE, cells)):
        return {}
    orders = [hint] if hint in DAY_ORDERS else [*DAY_ORDERS, "ym", "my"]
    found = {order: dates for order in orders if (dates := _days(matches, order))}
    if len(found) > 1 and not re.match(r"\d{4}|\d\d-\d\d-", cells[0]):
        found.pop("ymd", None)  # Nobody writes 20/01/31 or 20-Jan-31 for a day in 2020.
    return found


def _all_matching(form: re.Pattern[str], cells: list[str]) -> list[re.Match[str]]:
    matches = list(takewhile(bool, map(form.fullmatch, cells)))
    return list(filter(None, matches)) if len(matches) == len(cells) else []


def _respelled(cells: list[str]) -> list[str]:
    """Rarer spellings as common ones. A range stands for its start, if that has its own year."""
    for form, replacement in _RESPELLINGS:
        cells = [form.sub(replacement, cell) for cell in cells]
    if len({word for cell in cells for word in _WORD.findall(cell)}) > 1:  # Not Set 10, Set 11.
        cells = [_WORD.sub(lambda m: _OTHER_MONTHS.get(m[0], m[0]), cell) for cell in cells]
    ranges = _all_matching(_RANGE, cells)
    side = 1 if all(re.search(r"\d{4}", match[1]) for match in ranges) else 2
    return [match[side] for match in ranges] or cells


def _fiscal(cells: list[str]) -> dict[str, list[datetime]]:
    """Years such as 2019/20, and quarters of those or of FY2020. Their first month is unknown."""
    plain = []
    for cell in cells:
        split = _SPLIT_YEAR.search(bare := _FISCAL.sub("", cell))
        if split and (int(split[1]) + 1) % 100 == int(split[2]):
            bare = bare.replace(split[0], split[1]) + " q1" * (bare == split[0])
        if bare == cell or not re.search("[qh]", bare):
            return {}
        plain.append(bare)
    found = _calendar(plain, None)
    return {"fiscal": found["month"]} if "month" in found else {}


def _yearless(cells: list[str]) -> dict[str, list[datetime]]:
    """28-Jan, 29-Jan and so on, as a spreadsheet shows days. Jan-28, Feb-28 are months."""
    matches = _all_matching(_YEARLESS, cells)
    names = [match[2] or match[3] for match in matches]
    months = [month_number(name) or 0 for name in names]
    # A label such as Market 1 starts as a month does.
    if max(map(len, names), default=0) != 3 or 2 * np.count_nonzero(np.diff(months)) >= len(cells):
        return {}
    steps = np.diff(months, prepend=months[0])
    turns = (np.cumsum(steps == -11) - np.cumsum(steps == 11)).tolist()  # Of the year.
    for first in 2001, 2002, 2003, 2004:  # One of them may have to hold a 29 February.
        with contextlib.suppress(ValueError):
            days = zip(turns, months, (int(x[1] or x[4]) for x in matches), strict=True)
            return {"yearless": [datetime(first + turn, m, d) for turn, m, d in days]}
    return {}


def _full_years(years: list[str]) -> list[int]:
    """Years of two digits get the centuries that keep them closest together."""
    short = sorted({int(year) for year in years if len(year) == 2}) or [0]
    last = max(pairwise([*short, short[0] + 100]), key=lambda pair: pair[1] - pair[0])[0]
    end = _LAST_SHORT_YEAR - (_LAST_SHORT_YEAR - last) % 100
    return [end - (last - int(year)) % 100 if len(year) == 2 else int(year) for year in years]


def _period(cell: str) -> re.Match[str] | None:
    return next(filter(None, (form.fullmatch(cell) for form in _PERIODS)), None)


def _periods(cells: list[str], hint: str | None) -> dict[str, list[datetime]]:
    matches = [match for match in map(_period, cells) if match]
    label = matches[0]["label"]
    if len(matches) < len(cells) or any(match["label"] != label for match in matches):
        return {}
    years = _full_years([match["year"] for match in matches])
    pairs = [(year, int(match["number"])) for year, match in zip(years, matches, strict=True)]
    if not all(1000 < year < 3000 and number for year, number in pairs):
        return {}
    says_week = "week" in (hint or "")
    if label == "s" and not says_week and all(len(match["number"]) == 1 for match in matches):
        label = "h"  # A semester, where S01 is a semaine.
    if len(set(years)) > 1 and all(re.fullmatch(r"\d{4}kw0[1-4]", cell) for cell in cells):
        label = label if hint in WEEK_CALENDARS else "q"  # A Dutch kwartaal, not a German week.
    if label in _MONTHS_IN or not (label or says_week):
        months = _MONTHS_IN.get(label, 1)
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


def _days(matches: list[re.Match[str]], order: str) -> list[datetime]:
    """Empty unless the fields of every date fit that `order`."""
    try:
        fields = [dict(zip(order, filter(None, x.group(1, 2, 3)), strict=True)) for x in matches]
        years = _full_years([parts["y"] for parts in fields])
        local = list(map(_local_time, matches, fields, years))
    except (ValueError, OverflowError):
        return []
    if len({day.date() for day in local}) == len(local):  # A day's value belongs to its local date.
        return local
    zones = list(map(_zone, matches))
    return [day - (zone - zones[0]) for day, zone in zip(local, zones, strict=True)]


def _local_time(match: re.Match[str], parts: dict[str, str], year: int) -> datetime:
    hour, minute, seconds, half = match.group(4, 5, 6, 7)
    named = month_number(parts["m"])
    if not 1000 < year < 3000 or not (named or "d" in parts or len(parts["y"]) == 4):
        raise ValueError(match[0])
    hours = int(hour) % 12 + 12 * (half == "pm") if half else int(hour or 0)
    clock = timedelta(hours=hours, minutes=int(minute or 0), seconds=float(seconds or 0))
    return datetime(year, named or int(parts["m"]), int(parts.get("d", 1))) + clock


def _zone(match: re.Match[str]) -> timedelta:
    """How far the time is ahead of UTC, or if its zone has only a name, of that zone in winter."""
    name, sign, hours, minutes = match.group(8, 9, 10, 11)
    if not sign:
        return timedelta(hours=bool(name and _SUMMER_TIME.fullmatch(name)))
    return int(sign + "1") * timedelta(hours=int(hours), minutes=int(minutes or 0))
