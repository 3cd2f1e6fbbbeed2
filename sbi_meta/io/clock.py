"""Finds the columns that say when each row was observed, and reads them."""

import bisect
import re
from collections.abc import Sequence
from itertools import chain

import numpy as np

from sbi_meta.core import dates
from sbi_meta.core.timeline import is_monotone
from sbi_meta.io.table import Table, distinct
from sbi_meta.storage import headings

_CLOCK_TIME = re.compile(r"\d\d?:\d\d(:\d\d(\.\d+)?)?( ?[ap]m)?", re.IGNORECASE)
_NUMBERED = re.compile(r"(\D*)(\d{1,15})(?: days?)?")  # Week 5, 5 days, or ll_5.
_YEAR = re.compile(r"(?<![\d.])(19|20)\d\d(?!\d)")
# Ten digits from 1500000000 to 1899999999 are Unix time, not a date and an hour.
_PACKED = re.compile(r"^(?!1[5-8]\d{8}$)((?:1[5-9]|20)\d\d)(\d\d)(\d\d)(\d\d)?(\d\d)?(\d\d)?$")
_EXCEL_EPOCH = np.datetime64("1899-12-30", "us")


def find(table: Table, observed: Sequence[int], guess: bool = True) -> tuple[list[int], set[int]]:
    """The columns that give the time, and those that only repeat it in another form.

    Failing others, the `guess` is labels that each hold a year, or a run of years.
    """
    free = [k for k in table.columns if k not in observed or is_monotone(table.values[:, k])]
    free = free if len(table.names) > 1 else []
    # A calendar year comes before a fiscal one, and before a season such as 2020-21.
    later = {*table.words, *table.having(headings.FISCAL, free)}
    ranked = sorted(free, key=later.__contains__)
    parts = {name: table.having(form, ranked) for name, form in headings.PARTS.items()}
    between = [k + 1 for k in parts["year"] if k + 2 in parts["day"]]
    parts["month"] += table.having(headings.SHORT_MONTH, between)
    if not (parts["year"] and parts["month"]):
        parts["day"] = []
    headed = [k for k in free if _is_headed_as_time(table, k)]
    dated = [k for k in free if _holds_dates(table, k, k in headed)]
    decimal = [k for k in table.having(headings.DATE, headed) if not table.is_whole(k)]
    spare = {*dated, *decimal, *chain(*parts.values())}
    year, quarter, month, week, day = (parts[name][:1] for name in headings.UNITS)
    periods = [k for k in table.having(headings.CLOCK, free) if k in table.words][:1]
    finer = (day and month + day) or week or month or quarter or periods
    hour = [k for k in free if _holds_hours(table, k)][:1]

    def variety(columns: list[int]) -> int:
        return distinct(*map(table.codes, columns))

    timed = [k for k in dated if ":" in table.text(k)[0] and variety([k]) == variety([k, *hour])]
    options = [[k] + hour * (k not in timed + hour) for k in dated]
    options.sort(key=variety, reverse=True)  # Not the date of the export.
    if year and finer:  # They come after a date, unless that only names the season or the like.
        is_finest = not options or variety(year + finer) > 2 * variety(options[0])
        options.insert(0 if is_finest else len(options), year + finer + (day and hour))
    options += sorted(([k] for k in headed), key=variety, reverse=True)
    others = [x for x in options if not table.having(headings.STAMP, x)]
    if others and others[0] != options[0] and variety(others[0]) >= variety(options[0]):
        options = others
    texts = [k for k in free if all(map(_YEAR.search, table.text(k)[:4])) and variety([k]) > 3]
    guesses = [[k] for k in texts] + [[k] for k in free[:-1] if holds_years(table, k, 4)]
    varying = chain(filter(lambda x: variety(x) > 1, options), guesses * guess, options)
    return (found := next(varying, [])), spare | set(found)


def holds_years(table: Table, k: int, least: int) -> bool:
    """Whether it runs through at least so many years, under any heading but a unit's."""
    values = table.values[:, k]
    if not (1800 <= values[0] <= 2100 and table.is_whole(k)) or table.having(headings.UNIT, [k]):
        return False
    steps = np.diff(values.clip(0, 9999)) * (1 if values[0] < values[-1] else -1)
    return bool((steps > 0).all() and (steps == 1).sum() >= max(least - 1, 0.7 * len(steps)))


def _holds_hours(table: Table, k: int) -> bool:
    """Hours, or times such as 09:30 and 93000."""
    heading, values = table.plain[k], table.values[:, k]
    if heading == "time" and table.is_whole(k):
        is_hhmm00 = (values % 100 == 0) & (values % 10_000 < 6000)
        return bool(2400 < values.max() < 240_000 and is_hhmm00.all())
    return bool(headings.HOUR.fullmatch(heading) or _CLOCK_TIME.fullmatch(table.text(k)[0]))


def _is_headed_as_time(table: Table, k: int) -> bool:
    """A heading such as ``time`` may also be that of an observed duration: the values decide."""
    heading, values = table.plain[k], table.values[:, k]
    is_part = any(form.fullmatch(heading) for x, form in headings.PARTS.items() if x != "day")
    is_date, is_clock = headings.DATE.fullmatch(heading), headings.CLOCK.fullmatch(heading)
    if table.is_text(k):
        has_digit = any(map(str.isdigit, table.text(k)[0]))
        return bool(is_part or (is_date and has_digit) or heading in ("date", "day", "time"))
    if is_part or (is_date and (k in table.words or table.is_whole(k))):
        return True
    if not (is_date or is_clock) or np.isnan(values).mean() > 0.2:
        return False
    values = values[np.isfinite(values)]
    if is_monotone(values) and distinct(values) > 1:
        return k < len(table.names) - 1 or len(values) > 3
    # Out of order, or starting again for each unit.
    levels, counts = np.unique(values, return_counts=True)
    rises, falls = (np.diff(values) > 0).sum(), (np.diff(values) < 0).sum()
    is_grid = len(levels) > 1 and len(set(counts)) == 1
    is_grid = is_grid and (counts[0] > 1 or len(set(np.diff(levels))) == 1)
    return (is_grid and len(values) > 3) or max(rises, falls) >= max(8, 3 * min(rises, falls))


def _holds_dates(table: Table, k: int, headed: bool) -> bool:
    if k in table.words:  # A spreadsheet turns the odd number into a date, which is a fault.
        return table.is_label(k) and any(map(dates.looks_like_date, table.words_in(k)[:3]))
    values = table.values[:, k]
    if not headed:
        if table.repeats_header:  # Years may follow the months, which must then be reported.
            values = values[: (len(values) + 1) // 2]
        # With nothing to say so, only days such as 20200131 are taken for dates, or a first
        # column of long numbers in even steps.
        is_day = 15e6 < values.min() <= values.max() < 22e6 and (values % 100).max() < 32
        if not ((is_day or (k == 0 and values[0] > 1e5)) and table.is_whole(k)):
            return False
        gaps = np.diff(values.clip(0, 1e19))
        is_even = len(gaps) > 2 and gaps.any() and np.mean(gaps == np.median(gaps)) >= 0.5
        is_run = k == 0 and is_monotone(values) and (is_even or (is_day and not any(table.names)))
        if not (is_run or (is_day and distinct(values) > 3)):
            return False
    return bool(_dates_from_numbers(table, k, values, _hint(table, [k])))


def _hint(table: Table, columns: Sequence[int]) -> str | None:
    said = " ".join(table.plain[k] for k in columns)
    if re.search(headings.UNITS["week"], said):
        return "cdc-week" if "mmwr" in said else "iso-week" if "iso" in said else "week"
    return next((x for x in ("quarter", "month") if re.search(headings.UNITS[x], said)), None)


def readings(table: Table, columns: list[int], form: str | None = None) -> dict[str, np.ndarray]:
    """Each way of reading those columns as dates or as numbers. There is at least one."""
    hint, k = form or _hint(table, columns), columns[0]
    values = table.values[:, k]
    is_period = hint and 150_000 < values.min() <= values.max() < 210_000
    if len(columns) > 1 or not np.isfinite(values).all():
        cells = _joined(table, columns, hint)
    elif (found := _dates_from_numbers(table, k, values, hint)) or not is_period:
        return found or {"number": values}
    else:  # Such as 202013 among months.
        cells = _spellings(table.cells(k), hint)[0]
    if found := read_labels(cells, hint):
        return found
    names = " and ".join(map(table.name, columns))
    # The first row that cannot be read together with those above it.
    row = bisect.bisect(range(len(cells)), 0, key=lambda k: not read_labels(cells[: k + 1], hint))
    is_date = read_labels([cells[row]], hint)
    problem = "is spelled unlike those above" if is_date else "is not a date"
    raise ValueError(f"{table.place(row)}: {cells[row][:40]!r} in column {names} {problem}")


def _joined(table: Table, columns: list[int], hint: str | None) -> list[str]:
    """Each row's cells as one spelling, in which the year or the date comes first."""
    columns = sorted(columns, key=lambda k: not (table.values[0, k] > 1000))
    forms = dict.fromkeys(columns[1:], "q{}" if hint == "quarter" else "{}") | {columns[0]: "{}"}
    forms |= {k: "{:0>6}" for k in columns[1:] if _holds_hours(table, k)}
    forms |= dict.fromkeys(table.having(headings.HOUR, columns[1:]), "{}:00")
    forms |= dict.fromkeys(table.having(headings.FISCAL, columns), "fy{}")
    texts = [[forms[k].format(x) if x.isdigit() else x for x in table.cells(k)] for k in columns]
    # A spreadsheet's date comes with a midnight.
    return [" ".join(row).replace(" 00:00:00 ", " ") for row in zip(*texts, strict=True)]


def read_labels(cells: list[str], hint: str | None = None) -> dict[str, np.ndarray]:
    """Dates, or else labels that count, such as ``Week 5``, ``March`` or ``09:30``."""
    if found := dates.readings(cells, hint):
        return found
    if all(map(_CLOCK_TIME.fullmatch, cells)):
        found = dates.readings([f"1970-01-01 {cell}" for cell in cells])
        return {name: moments.astype(float) / 3600e6 for name, moments in found.items()}
    matches = [_NUMBERED.fullmatch(dates.NOTE.sub("", cell)) for cell in cells]
    numbers = [m[2] if m else dates.month_number(x) for m, x in zip(matches, cells, strict=True)]
    stems = {headings.plain(m[1]) for m in matches if m}  # Spring 2020 and Fall 2020 do not count.
    return {"number": np.array(numbers, dtype=float)} if all(numbers) and len(stems) < 2 else {}


def _dates_from_numbers(
    table: Table, k: int, values: np.ndarray, hint: str | None
) -> dict[str, np.ndarray]:
    """20200131, 31012020, 202005, 2020.05, 05.2020, a spreadsheet's serial days, or Unix time."""
    if hint and (np.abs(values.clip(0, 54) % 1 - 0.2) < 0.01).all():
        return dates.readings([f"{x:.4f}" for x in values], hint)
    if not (1000 < values.min() <= values.max() < 1e19):
        return {}
    spellings = []
    if table.is_whole(k) and (hint or values.min() > 1e5):
        spellings = _spellings(table.cells(k)[: len(values)], hint)
    elif values.max() < 2100 and not table.is_whole(k) and (values == values.round(2)).all():
        spellings, hint = [[f"{x:.2f}" for x in values]], hint or "month"
    for spelling in spellings:
        if found := dates.readings(spelling, hint):
            return found
    if 30_000 < values.min() <= values.max() < 70_000 and table.having(headings.DATE, [k]):
        return {"serial": _EXCEL_EPOCH + np.rint(values * 86_400).astype("timedelta64[s]")}
    for per_second in (1, 1e3, 1e6, 1e9):
        if 1e8 * per_second < values.min() <= values.max() < 5e9 * per_second:
            return {"unix": np.rint(values / per_second * 1e6).astype(np.int64).view("M8[us]")}
    return {}


def _spellings(digits: list[str], hint: str | None) -> list[list[str]]:
    """Runs of digits, parted as a year and a period, or as a date with its year first or last."""
    if len(digits[0]) < 7:
        return [[f"{x[:4]}-{'q' * (hint == 'quarter')}{x[4:]}" for x in digits]]
    first = [_PACKED.sub(lambda m: "{}-{}-{} {}:{}:{}".format(*m.groups("00")), x) for x in digits]
    return [first, [f"{x[:-6]}-{x[-6:-4]}-{x[-4:]}" for x in digits]]
