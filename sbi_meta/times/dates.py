"""Dates, weeks, months and quarters in their usual spellings.

Some spellings have several readings, such as day first and month first, and all are returned.
"""

import re
from collections.abc import Callable, Iterable, Sequence
from datetime import datetime, timedelta
from itertools import pairwise, takewhile
from typing import Any

import numpy as np

from sbi_meta.core.texts import factorise
from sbi_meta.times import periods
from sbi_meta.times.periods import WEEK_CALENDARS, Readings

DAY_ORDERS = ("ymd", "dmy", "mdy")
FORMATS = (*DAY_ORDERS, "month", *WEEK_CALENDARS)
# These readings give an order and a spacing, but not the calendar's own dates.
UNDATED = ("fiscal", "yearless")
LONGEST = 60  # Characters.
SAMPLE = 200  # Cells. If so many are no dates, the rest of a long column is not tried.

# English, German, French and Spanish, by their first letters.
_MONTHS = (
    "jan|jän|ene", "feb|fév|fev", "mar|mär|mrz", "apr|avr|abr", "may|mai", "jun|juin",
    "jul|juil", "aug|aoû|aou|ago", "sep", "oct|okt", "nov", "dec|dez|déc|dic",
)  # fmt: skip
# Other Italian, Dutch, Portuguese and Nordic names. They must match whole, since too many ordinary
# labels start with the same letters.
_OTHER_MONTHS = {
    "gen": "jan", "gennaio": "jan", "mrt": "mar", "maart": "mar", "mag": "may", "maggio": "may",
    "mei": "may", "maj": "may", "giu": "jun", "giugno": "jun", "lug": "jul", "luglio": "jul",
    "set": "sep", "settembre": "sep", "setembro": "sep", "ott": "oct", "ottobre": "oct",
    "out": "oct", "outubro": "oct",
}  # fmt: skip
_WORD = re.compile(r"[a-z]+")
_MONTH = rf"(?:{'|'.join(_MONTHS)})[^\W\d]{{0,7}}"
_FIELD = rf"(\d{{1,4}}|{_MONTH})(?:st|nd|rd|th)?"
_GAP = r"(?:[-/._,\s年月년월]{1,3}|\sde\s|(?<=\d)(?=[^\W\d])|(?<=[^\W\d])(?=\d))"
_DATE = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\s+)?"
    rf"{_FIELD}{_GAP}{_FIELD}(?:{_GAP}{_FIELD})?[.日月일월]?"
    r"(?:(?:t|,?\s+)(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))?\s*([ap]m)?"
    r"\s*(z|utc|[a-z]{2,3}t|mes?z)?\s*(?:([-+])(\d\d):?(\d\d)?)?)?"
)
_SUMMER_TIME = re.compile(r"[a-z]{1,2}dt|bst|[cew]est|mesz")
_UTC = ("z", "utc", "gmt")
_ISO = re.compile(r"[12]\d{3}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?)?", re.ASCII)
_LABEL = (
    r"(?P<label>[wvu]|(?:epi[- ]?)?(?:wk|week)|[kce]w|woche|se|semaine|semana|[qkthsm]|mm)[-_.\s]*"
)
_PERIODS = [
    re.compile(form)
    for form in (
        rf"(?P<year>\d{{4}})[-/_.,:\s]*{_LABEL}(?P<number>\d\d?)(?:-(?P<weekday>[1-7]))?",
        rf"{_LABEL}(?P<number>\d\d?)[-/_.,\s]+(?:of )?(?P<year>\d{{4}})",
        r"(?P<number>[1-4])(?P<label>[qth])[-/\s]?(?P<year>\d{4})",
        r"(?P<year>\d{4})[-/\s](?P<number>[1-4])(?P<label>q)",
        r"(?P<number>[1-4])(?P<label>q)[-/\s']{0,2}(?P<year>\d\d)",
        r"(?P<label>q)(?P<number>[1-4])[-/\s']{1,2}(?P<year>\d\d)",
        r"(?P<year>\d\d)[-/\s]?(?P<label>q)(?P<number>[1-4])",
        r"(?P<year>\d\d)[-/\s]?(?P<label>w)(?P<number>\d\d)",
        r"(?P<year>\d{4})[-/_.:\s](?P<number>\d\d?)(?P<label>)",
        r"(?P<number>\d\d?)[-/_.\s](?P<year>\d{4})(?P<label>)",
    )
]

# The mark of a footnote, such as 2021 (p) or 2021*.
NOTE = re.compile(r" ?([*†]{1,3}|\([a-z]{1,12}\)|\[[^]]{1,12}\])$")
_RESPELLINGS: list[tuple[re.Pattern[str], Any]] = [
    (NOTE, ""),
    (re.compile(r"^(?:'|=\"(?=.*\"$))|\"$"), ""),  # What keeps a spreadsheet from making a date
    (re.compile(r"^(\d{4}\W?w\d\d?) \(.+\)$|^[a-z]+ \d\d? \((.*\d{4})\)$"), r"\1\2"),
    (re.compile(r"(?<=[a-z]) ?['\u2019](?=\d\d$)"), " "),  # Aug '18
    (re.compile(r"^(w/?[ce]\.?|week (of|end|commenc|beginn|start)(ing|ed)?) "), ""),
    (re.compile(r"^(mo|di|mi|do|fr|sa|so)\.?,? (?=\d)"), ""),  # German days of the week
    (re.compile(r"\b(qtr|quarter|quartal|trimestre)\.? ?"), "q"),
    (re.compile(r"^(\d\d?)(?:\.|st|nd|rd|th|er?|º) (q|kw |woche )(?=\d{4})"), r"\2\1 "),
    (re.compile(r"(?<=^\d{4})[-/. ](iv|i{1,3})$"), lambda m: f"q{4 if 'v' in m[1] else len(m[1])}"),
    (re.compile(r"(?<=^\d{4} [a-z]{3})-[a-z]{3}$"), ""),  # 2020 Jan-Mar
    (re.compile(r"(?<=^\d{4})年第?(\d\d?)[週周]$"), r"w\1"),
    (re.compile(r"(?<=[a-z]\d{4}):(?=\d\d:)"), " "),  # SAS's 01JAN2020:09:30
    (re.compile(r"^(?:year|jahr|vuosi|år) (\d{4}),? "), r"\1 "),
    (re.compile(r"\b(viikko|vecka|u[gk]e|settimana|tydzień) "), "w"),
    (re.compile(r"^week \d\d?[:,]? (?=\d{4}-\d\d-)"), ""),  # Its dates say the same.
    (re.compile(r"^([qhwm])((?:19|20)\d\d)([0-5]?\d)$"), r"\2\1\3"),  # W202005
    (re.compile(r"^([qhwm]\d\d?)((?:19|20)\d\d)$"), r"\1 \2"),  # Q42010
    (re.compile(r"(?<=^\d{4})jj00$"), "-01-01"),  # A year at Statistics Netherlands
    (re.compile(r" [a-z]+/[a-z_]+$"), ""),  # America/New_York
    (re.compile(r"^(\d{4})(\d\d)(\d\d)(?=[ t]\d)"), r"\1-\2-\3"),
    (re.compile(r"(?<=\d[ t])(\d\d)(\d\d)(\d\d)(?=z?$)"), r"\1:\2:\3"),
    (re.compile(r"(?<=-\d\dt\d\d)$"), ":00"),
    (re.compile(r"( \d\d:\d\d:\d\d(?: [a-z]+)?)( \d{4})$"), r"\2\1"),  # C's ctime
]
_RANGE = re.compile(
    r"(.+?)(?:\s(?:[-\N{EN DASH}]|to)\s|(?<=-\d\d)/|(?<=^\d{4}-\d\d-\d\d)-"
    r"|(?<=[a-z]{3})-(?=[a-z]{3}))(?=.*\d{4})(.{7,})"
)
_SPLIT_YEAR = re.compile(r"\b([12]\d{3})[-/](?:[12]\d)?(\d\d)\b(?![-/.])")
_FISCAL = re.compile(r"fy\s?")
_TWO_FIELDS = re.compile(rf"(\d\d?|{_MONTH})[-/.\s](\d\d?|{_MONTH})\.?")
_GERMAN_DAY = re.compile(r"\d\d?\.\d\d?\.")
_DAY_OF_YEAR = re.compile(r"((?:1[89]|20)\d\d)(?:[-/.\s]|(?=\d{3}))(\d{1,3})")
_IN_SEASON = re.compile(rf"{_SPLIT_YEAR.pattern}[-,\s]+((?:{_LABEL})?(?P<number>\d\d?)|{_MONTH})")


def looks_like_date(cell: str) -> bool:
    return bool(readings([cell]))


def month_number(name: str) -> int | None:
    if not re.fullmatch(_MONTH + r"\.?", name := name.lower()):
        return None
    return next(k for k, month in enumerate(_MONTHS, 1) if re.match(month, name))


def are_months(labels: Iterable[str]) -> bool:
    """Whether they name six months or more, as the counties Marion and Marshall do not."""
    numbers = set(map(month_number, set(labels)))
    return None not in numbers and len(numbers) >= 6


def readings(
    cells: Sequence[str], hint: str | None = None, *, is_time: bool = False
) -> dict[str, np.ndarray]:
    """The dates under each of `FORMATS` and `UNDATED` that fits every cell.

    `hint` is one of `FORMATS`, or if a heading says only that much, ``"day"``, ``"week"`` or
    ``"quarter"``. Spellings such as 3/14 and 2020-074 are also those of ages and of patients, and
    count only in a column that `is_time`.
    """
    if _ISO.fullmatch(cells[0]) and all(map(_ISO.fullmatch, cells)):
        try:
            return {"ymd": np.array(cells, "datetime64[us]")}
        except ValueError:
            return {}
    if not any(map(str.isdigit, cells[0])) or max(map(len, cells)) > LONGEST:
        return {}
    texts, rows = factorise(cells)
    if (step := len(texts) // SAMPLE) > 2:
        samples = texts[:SAMPLE], texts[::step]  # Some spellings need a run, and others variety.
        if not any(readings(sample, hint, is_time=is_time) for sample in samples):
            return {}
    distinct = [cell.lower() for cell in texts]
    if hint != "day" and (mended := _with_years_of_weeks(distinct, rows)):
        return readings(mended, hint, is_time=is_time)
    # Alone, 2019-20 is a week or a fiscal year. Beside 2020-21 it is a year.
    fiscal = _fiscal(distinct)
    found = {} if fiscal and len(distinct) > 1 else _calendar(distinct, hint)
    found = found or fiscal or _calendar(_respelled(distinct), hint)
    if is_time and (hint == "day" or not found):
        found = _days_of_year(distinct, hint) or _seasons(distinct, hint) or found
    if len(distinct) > 1 or not found:
        found |= _two_fields(distinct, hint, is_time)
    return {name: np.array(dates, "datetime64[us]")[rows] for name, dates in found.items()}


def from_fields(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    """The dates that whole numbers give, with NaT where the calendar has none."""
    fits = (year > 1000) & (year < 3000) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)
    year, month, day = (np.where(fits, x, 1).astype(np.int64) for x in (year, month, day))
    months = (12 * (year - 1970) + month - 1).view("datetime64[M]")
    days, late = months.astype("datetime64[D]") + (day - 1) * np.timedelta64(1, "D"), day > 28
    fits[late] = days[late].astype("datetime64[M]") == months[late]
    return np.where(fits, days.astype("datetime64[us]"), np.datetime64("NaT", "us"))


def _with_years_of_weeks(cells: list[str], rows: np.ndarray) -> list[str]:
    """Each row's cell, if some give a week the calendar year of one of its days."""
    if len(rows) < 3 or not (matches := all_matching(_period, cells)):
        return []
    years = np.array(periods.full_years([x["year"] for x in matches]))[rows]
    shifts = periods.year_shifts(years, np.array([int(x["number"]) for x in matches])[rows])
    mended = [cells[k] for k in rows] if shifts.any() else []
    for row in np.flatnonzero(shifts):
        (start, end), cell = matches[rows[row]].span("year"), mended[row]
        mended[row] = cell[:start] + str(years[row] + shifts[row])[start - end :] + cell[end:]
    return mended


def _calendar(cells: list[str], hint: str | None) -> Readings:
    if _period(cells[0]):
        return _periods(cells, hint)
    if not (matches := all_matching(_DATE.fullmatch, cells)):
        return {}
    orders = [hint] if hint in DAY_ORDERS else [*DAY_ORDERS, "ym", "my"]
    found = {order: dates for order in orders if (dates := _days(matches, order))}
    if len(found) > 1 and "ymd" in found and not re.match(r"\d{4}|\d\d-\d\d-", cells[0]):
        # A two-digit year seldom comes first, as in 20/01/31, so prefer the other orders.
        rare = found.pop("ymd")
        if _is_series(rare) and not any(map(_is_series, found.values())):
            return {"ymd": rare}
    return found


def _is_series(dates: list[datetime]) -> bool:
    """Whether they are in order, and not one day in the middle of a month of every year."""
    is_yearly = len({(x.month, x.day) for x in dates}) == 1 < len(dates) - 2
    is_at_edge = 1 in (dates[0].day, (dates[0] + timedelta(1)).day)
    return sorted(dates) in (dates, dates[::-1]) and (is_at_edge or not is_yearly)


def all_matching(
    match: Callable[[str], re.Match[str] | None], cells: list[str]
) -> list[re.Match[str]]:
    matches = list(takewhile(bool, map(match, cells)))
    return list(filter(None, matches)) if len(matches) == len(cells) else []


def _respelled(cells: list[str]) -> list[str]:
    """Rarer spellings as common ones. A range stands for its start, if that has its own year."""
    for form, replacement in _RESPELLINGS:
        cells = [form.sub(replacement, cell) for cell in cells]
    # A single repeated word, as in Set 10 and Set 11, is a label and not a month.
    if len({word for cell in cells for word in _WORD.findall(cell)}) > 1:
        cells = [_WORD.sub(lambda m: _OTHER_MONTHS.get(m[0], m[0]), cell) for cell in cells]
    ranges = all_matching(_RANGE.fullmatch, cells)
    side = 1 if all(re.search(r"\d{4}", match[1]) for match in ranges) else 2
    return [match[side] for match in ranges] or cells


def _years_follow(split: re.Match[str]) -> bool:
    return (int(split[1]) + 1) % 100 == int(split[2])


def _fiscal(cells: list[str]) -> Readings:
    """Years such as 2019/20, and quarters of those or of FY2020. Their first month is unknown."""
    plain = []
    for cell in cells:
        split = _SPLIT_YEAR.search(bare := _FISCAL.sub("", cell))
        if split and _years_follow(split):
            bare = bare.replace(split[0], split[1]) + " q1" * (bare == split[0])
        if bare == cell or not re.search("[qh]", bare):
            return {}
        plain.append(bare)
    found = _calendar(plain, None)
    return {"fiscal": found["month"]} if "month" in found else {}


def _seasons(cells: list[str], hint: str | None) -> Readings:
    """Weeks or months of a season such as 2019/20. Their order shows where the year turns."""
    matches = all_matching(_IN_SEASON.fullmatch, cells)
    if not matches or not all(map(_years_follow, matches)):
        return {}
    pairs = [(int(x[1]), int(x["number"] or month_number(x[3]) or 0)) for x in matches]
    per_year = 52 if max(k for _, k in pairs) > 12 else 12
    runs = ([k for year, k in pairs if year == season] for season in dict(pairs))
    if not (last := max(periods.last_after_turn(run, per_year) for run in runs)):
        return {}
    spelled = [f"{year + (k <= last)} {x[3]}" for (year, k), x in zip(pairs, matches, strict=True)]
    return _calendar(spelled, hint)


def _days_of_year(cells: list[str], hint: str | None) -> Readings:
    matches = all_matching(_DAY_OF_YEAR.fullmatch, cells)
    if not matches or (hint != "day" and any(len(match[2]) < 3 for match in matches)):
        return {}
    return periods.starts([(int(match[1]), int(match[2])) for match in matches], "d", hint)


def _two_fields(cells: list[str], hint: str | None, is_time: bool) -> Readings:
    """28-Jan, 3/14 or 40/19. The field that seldom changes is a day's month, or a short year."""
    fields = list(
        zip(*(x.groups() for x in all_matching(_TWO_FIELDS.fullmatch, cells)), strict=True)
    )
    if not fields:
        return {}
    if all(map(_GERMAN_DAY.fullmatch, cells)):
        return periods.yearless([*map(int, fields[1])], [*map(int, fields[0])])
    changes = [sum(a != b for a, b in pairwise(field)) for field in fields]
    coarse, fine = sorted(fields, key=lambda x: (changes[fields.index(x)], x[0].isdigit()))
    # A label such as Market 1 starts as a month does.
    is_clear = all(len(name) == 3 for name in coarse)
    is_read = (is_clear or is_time) and all(map(str.isdigit, fine))
    if not is_read or 2 * min(changes) >= len(cells):
        return {}
    found, numbers = {}, list(map(int, fine))
    is_day = hint in ("day", *DAY_ORDERS)
    if not is_day and all(year.isdigit() and len(year) == 2 for year in coarse):
        pairs = list(zip(periods.full_years(coarse), numbers, strict=True))
        found = periods.starts(pairs, "q" * (hint == "quarter"), hint or "month")
    elif hint == "month" and all(year.isdigit() for year in coarse):  # The years 1, 2 and 3.
        pairs = [(2000 + int(year), k) for year, k in zip(coarse, numbers, strict=True)]
        found = periods.starts(pairs, "m", hint)
        found = found and {"fiscal": found["month"]}
    if is_day or not hint or (is_clear and hint == "week"):
        months = [int(x) if x.isdigit() else month_number(x) or 0 for x in coarse]
        found |= periods.yearless(months, numbers)
    return found


def _period(cell: str) -> re.Match[str] | None:
    return next(filter(None, (form.fullmatch(cell) for form in _PERIODS)), None)


def _periods(cells: list[str], hint: str | None) -> Readings:
    matches = all_matching(_period, cells)
    if len({match["label"] for match in matches}) != 1:
        return {}
    label = matches[0]["label"]
    years = periods.full_years([match["year"] for match in matches])
    numbers, spans_years = [match["number"] for match in matches], len(set(years)) > 1
    if label == "s" and "week" not in (hint or "") and all(len(k) == 1 for k in numbers):
        label = "h"  # S1 is a semester, whereas S01 is a French week.
    if spans_years and all(re.fullmatch(r"\d{4}kw0[1-4]", cell) for cell in cells):
        label = label if hint in WEEK_CALENDARS else "q"  # A Dutch kwartaal, not a German week.
    # 2019-01 to 2019-04 may well be months, but not 2019-1 to 2019-4, nor 2019:01 to 2019:04.
    counts_to_four = {k.lstrip("0" * (":" in cells[0])) for k in numbers} == set("1234")
    if not label and (hint == "quarter" or (not hint and spans_years and counts_to_four)):
        label = "q"
    found = periods.starts(list(zip(years, map(int, numbers), strict=True)), label, hint)
    if re.fullmatch(r"\d{4}-?w\d\d.*", cells[0]) and "iso-week" in found:
        found = {"iso-week": found["iso-week"]}
    days = [timedelta(int(match.groupdict().get("weekday") or 1) - 1) for match in matches]
    return {name: [*map(datetime.__add__, dates, days)] for name, dates in found.items()}


def _days(matches: list[re.Match[str]], order: str, in_utc: bool = False) -> list[datetime]:
    """Empty unless the fields of every date fit that `order`."""
    fields = (dict(zip(order, filter(None, x.group(1, 2, 3)), strict=True)) for x in matches)
    try:
        years = periods.full_years([x[1 + order.index("y")] or "" for x in matches])
        local = list(map(_local_time, matches, fields, years))
    except (ValueError, OverflowError):
        return []
    hours = [day.hour for day in local]
    is_daily = len({day.date() for day in local}) == len(local) and max(hours) - min(hours) < 5
    if is_daily and not in_utc:  # A day's value belongs to its local date.
        return local
    zones = list(map(_zone, matches))
    own = timedelta() if in_utc else zones[0]
    return [day - (zone - own) for day, zone in zip(local, zones, strict=True)]


def instants(cells: Sequence[str], order: str) -> tuple[np.ndarray, bool] | None:
    """If the dates state their zones: each in UTC, and whether that is so.

    Of a zone that has only a name, such as CEST, they are in its winter time instead.
    """
    first = _DATE.fullmatch(_respelled([cells[0].lower()])[0])
    if order not in DAY_ORDERS or not (first and (first[8] or first[9])):
        return None
    texts, rows = factorise(list(cells))
    lower = [text.lower() for text in texts]
    matches = all_matching(_DATE.fullmatch, lower)
    matches = matches or all_matching(_DATE.fullmatch, _respelled(lower))
    if not (matches and (found := _days(matches, order, in_utc=True))):
        return None
    return np.array(found, "datetime64[us]")[rows], bool(first[9] or first[8] in _UTC)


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
