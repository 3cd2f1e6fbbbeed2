"""Hours, minutes and times such as 09:30, in columns of their own."""

import re
from itertools import islice

import numpy as np

from sbi_meta.core.texts import factorise
from sbi_meta.times.table import headings
from sbi_meta.times.table.table import Table

CLOCK_TIME = re.compile(r"(\d\d?):([0-5]\d)(?::([0-6]\d(?:\.\d+)?))?(?: ?([ap])m)?", re.IGNORECASE)


def holds_hours(table: Table, k: int) -> bool:
    """Hours, or times such as 09:30, 930 and 93000."""
    heading, values = table.plain[k], table.values[:, k]
    if heading == "time" and table.is_whole(k):
        has_seconds = values.max() > 2400
        hhmm, rises = values // 100 if has_seconds else values, np.sign(np.diff(values)).sum()
        is_orderly = abs(rises) > len(values) / 2 or not (values % 100).any()
        is_likely = has_seconds or (values.max() > 500 and is_orderly)
        fits = (
            0 <= hhmm.min() <= hhmm.max() <= 2400
            and max((hhmm % 100).max(), (values % 100).max()) < 60
        )
        return bool(is_likely and fits)
    firsts = islice(filter(None, table.words.get(k, ())), 3)  # One may be mistyped.
    return bool(headings.HOUR.fullmatch(heading) or any(map(CLOCK_TIME.fullmatch, firsts)))


def is_of_day(table: Table, k: int) -> bool:
    return holds_hours(table, k) or bool(table.having(headings.MINUTE, [k]))


def seconds_in(table: Table, k: int) -> np.ndarray:
    """Since midnight, from minutes, hours, or times such as 09:30, 930 and 93000. Else NaN."""
    if table.is_label(k):
        texts, which = factorise(table.cells(k))
        return np.array(list(map(clock_seconds, texts)))[which]
    values = table.values[:, k].clip(-1, 1e9)
    if table.having(headings.MINUTE, [k]):
        return 60 * values
    if table.having(headings.HOUR, [k]):
        return 3600 * values
    return unpacked_seconds(values * (100 if values.max() <= 2400 else 1))


def clock_seconds(text: str) -> float:
    if not (match := CLOCK_TIME.fullmatch(text)):
        return np.nan
    hours = int(match[1]) % 12 + 12 * (match[4] in "pP") if match[4] else int(match[1])
    return 3600.0 * hours + 60 * int(match[2]) + float(match[3] or 0)


def unpacked_seconds(hhmmss: np.ndarray) -> np.ndarray:
    return hhmmss // 10_000 * 3600 + hhmmss // 100 % 100 * 60 + hhmmss % 100
