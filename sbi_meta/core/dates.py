"""Dates in their usual spellings. They serve only to put observations in order."""

import re
from collections.abc import Sequence
from datetime import datetime, timedelta

import numpy as np

# English, German, French and Spanish, by their first letters.
_MONTHS = (
    "jan|jän|ene", "feb|fév|fev", "mar|mär|mrz", "apr|avr|abr", "may|mai", "jun|juin",
    "jul|juil", "aug|aoû|aou|ago", "sep", "oct|okt", "nov", "dec|dez|déc|dic",
)  # fmt: skip
_MONTH = rf"(?:{'|'.join(_MONTHS)})[^\W\d]{{0,7}}"
_FIELD = rf"(\d{{1,4}}|{_MONTH})(?:st|nd|rd|th)?"
_GAP = r"(?:[-/.,\s年月]{1,3}|(?<=\d)(?=[^\W\d])|(?<=[^\W\d])(?=\d))"
_DATE = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\s+)?"
    rf"{_FIELD}{_GAP}(?:q([1-4])|{_FIELD}(?:{_GAP}{_FIELD})?)[.日]?"
    r"(?:(?:t|,?\s+)(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))?\s*([ap]m)?"
    r"\s*(?:z|utc|[a-z]{2,3}t|([-+])(\d\d):?(\d\d)?)?)?"
)
_ORDERS = {3: ("ymd", "dmy", "mdy"), 2: ("ym", "my")}


def looks_like_date(cell: str) -> bool:
    return len(cell) < 50 and any(_seconds(cell, order) is not None for order in _orders(cell))


def readings(cells: Sequence[str]) -> list[np.ndarray]:
    """The times under each order of day, month and year that fits every cell."""
    found = []
    for order in _orders(cells[0]):
        times = []
        for cell in cells:
            if (time := _seconds(cell, order)) is None:
                break
            times.append(time)
        else:
            found.append(np.array(times))
    return found


def _orders(cell: str) -> tuple[str, ...]:
    match = _DATE.fullmatch(cell.lower())
    return _ORDERS[3 if match[4] else 2] if match else ()


def _seconds(cell: str, order: str) -> float | None:
    if not (match := _DATE.fullmatch(cell.lower())):
        return None
    first, quarter, second, third, hour, minute, seconds, half, sign, *offset = match.groups()
    fields = [first, str(3 * int(quarter)) if quarter else second, *filter(None, [third])]
    if len(fields) != len(order):
        return None
    parts = {"d": "1"} | dict(zip(order, fields, strict=True))
    named = [k for k, month in enumerate(_MONTHS, 1) if re.match(month, parts["m"])]
    if len(parts["y"]) not in (2, 4) or not (third or named or len(parts["y"]) == 4):
        return None
    try:
        year = int(parts["y"])
        if len(parts["y"]) == 2:
            year += 2000 if year < 69 else 1900
        day = datetime(year, named[0] if named else int(parts["m"]), int(parts["d"]))
    except ValueError:
        return None
    hours = int(hour) % 12 + 12 * (half == "pm") if half else int(hour or 0)
    clock = timedelta(hours=hours, minutes=int(minute or 0), seconds=float(seconds or 0))
    zone = timedelta(hours=int(offset[0] or 0), minutes=int(offset[1] or 0))
    return (day - datetime(1970, 1, 1) + clock + (zone if sign == "-" else -zone)).total_seconds()
