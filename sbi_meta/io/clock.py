"""Reads the time of each row, from the columns that give it."""

import bisect
import contextlib
import re
from collections.abc import Sequence
from statistics import mode

import numpy as np

from sbi_meta.core import dates, periods
from sbi_meta.core.timeline import Timeline
from sbi_meta.io.table import Table
from sbi_meta.storage import headings

_CLOCK_TIME = re.compile(r"\d\d?:\d\d(:\d\d(\.\d+)?)?( ?[ap]m)?", re.IGNORECASE)
_ELAPSED = re.compile(r"(\d{1,6}) days?,? (\d\d?):?(\d\d):?(\d\d(?:\.\d+)?)?")
_NUMBERED = re.compile(r"(\D*)(\d{1,15})(?: days?)?")  # Week 5, 5 days, or ll_5.
# Ten digits from 1500000000 to 1899999999 are Unix time, not a date and an hour.
_PACKED = re.compile(r"^(?!1[5-8]\d{8}$)((?:1[5-9]|20)\d\d)(\d\d)(\d\d)(\d\d)?(\d\d)?(\d\d)?$")
_YEAR_AND_PERIOD = re.compile(r"(19|20)\d\d\d\d?|\d\d?(19|20)\d\d")  # These do not count on.
_ODD_WEEK = re.compile(r"\D(0?0|53)$")
_IN_A_YEAR = {"month": 12, "biweek": 26, "fortnight": 26, "week": 52}
_IN_A_YEAR |= {"seasonweek": 52, "seasonmonth": 12}
_STEPS = set(range(1, 54))
_EXCEL_EPOCH = np.datetime64("1899-12-30", "us")


def holds_hours(table: Table, k: int) -> bool:
    """Hours, or times such as 09:30, 930 and 93000."""
    heading, values = table.plain[k], table.values[:, k]
    if heading == "time" and table.is_whole(k):
        has_seconds = values.max() > 2400
        hhmm, rises = values / 100 if has_seconds else values, np.sign(np.diff(values)).sum()
        is_likely = has_seconds or (values.max() > 500 and abs(rises) > len(values) / 2)
        return bool(is_likely and hhmm.max() <= 2400 and np.isin(hhmm % 100, range(60)).all())
    return bool(headings.HOUR.fullmatch(heading) or _CLOCK_TIME.fullmatch(table.text(k)[0]))


def _is_of_day(table: Table, k: int) -> bool:
    return holds_hours(table, k) or bool(table.having(headings.MINUTE, [k]))


def hint_of(table: Table, columns: Sequence[int]) -> str | None:
    said = " ".join(table.plain[k] for k in columns)
    if re.search(headings.UNITS["week"], said):
        return "cdc-week" if "mmwr" in said else "iso-week" if "iso" in said else "week"
    if columns[1:] and table.having(headings.PARTS["day"], columns):
        return "day"
    return next((x for x in ("quarter", "month") if re.search(headings.UNITS[x], said)), None)


def readings(table: Table, columns: list[int], form: str | None = None) -> dict[str, np.ndarray]:
    """Each way of reading those columns as dates or as numbers. There is at least one."""
    # The year comes first.
    columns = sorted(columns, key=lambda k: not table.values[0, k] > 1000 or _is_of_day(table, k))
    hint, k, last = form or hint_of(table, columns), columns[0], columns[-1]
    values, may_count = table.values[:, k], bool(columns[1:]) and table.is_whole(last)
    is_period = hint and 150_000 < values.min() <= values.max() < 210_000
    is_period = is_period or (150_000 < values[0] < 210_000 and 1500 < values.min() < 2100)
    if may_count and table.having(headings.CYCLE, [last]):
        return _counted(table, columns, form)
    if columns[1:] and values.max() < 1000 and all(_is_of_day(table, j) for j in columns[1:]):
        cells = [x.replace(" ", " days ", 1) for x in _joined(table, columns, hint)]
    elif len(columns) > 1 or not np.isfinite(values).all():
        cells = _joined(table, columns, hint)
    elif (found := dates_from_numbers(table, k, hint)) or not is_period:
        return found or {"number": _through_new_year(values, hint)}
    else:  # Such as 202013 or 2021 among months.
        cells = _spellings(table.cells(k), hint)[0]
    if found := read_labels(cells, hint, is_time=True):
        return found
    if may_count and (values.max() < 1000 or not headings.is_telling(table.plain[last])):
        return _counted(table, columns, form)
    names = " and ".join(map(table.name, columns))
    row = _odd_row(cells, hint)
    is_date = row and read_labels([cells[row]], hint)
    problem = "is spelled unlike those above" if is_date else "is not a date"
    if "week" in (hint or "") and row and _ODD_WEEK.search(cells[row]):
        problem += ". If it is the odd days at the turn of a year, add them to the week beside it"
    raise ValueError(f"{table.place(row)}: {cells[row][:40]!r} in column {names} {problem}")


def readings_of(
    rows: np.ndarray, table: Table, columns: list[int], form: str | None
) -> dict[str, np.ndarray]:
    """`readings` that hold for those `rows` only, as other units may have other kinds of time."""
    if len(rows) == len(table.values):
        return readings(table, columns, form)
    found, places = readings(table.part(rows), columns, form), np.zeros(len(table.values), int)
    if len(found) > 1:  # Their days past the twelfth, or their weeks 53, may settle these.
        with contextlib.suppress(ValueError):
            found = {x: found[x] for x in readings(table, columns, form) if x in found} or found
    places[rows] = np.arange(len(rows))
    return {name: times[places] for name, times in found.items()}


def _odd_row(cells: list[str], hint: str | None) -> int:
    """The first that cannot be read together with those above it, or else that looks unlike most.

    Some spellings, such as a season's weeks, can be read only as a whole column.
    """
    row = bisect.bisect(range(len(cells)), 0, key=lambda k: not read_labels(cells[: k + 1], hint))
    if 0 < row < len(cells):
        return row
    shapes = [re.sub(r"[^\W\d]+", "a", re.sub(r"\d+", "0", cell)) for cell in cells]
    usual = mode(shapes)
    return next((k for k, shape in enumerate(shapes) if shape != usual), 0)


def _counted(table: Table, columns: list[int], form: str | None) -> dict[str, np.ndarray]:
    """The last column counts steps within the others, as fortnights do within a year."""
    within = table.values[:, columns[-1]].clip(-1e15, 1e15)
    within = within + (within.min() == 0)
    length, found = _IN_A_YEAR.get(table.plain[columns[-1]], within.max()), {}
    for name, times in readings(table, columns[:-1], form).items():
        turns, which = np.unique(times, return_inverse=True)
        np.maximum.at(extra := np.zeros(len(turns)), which, within - length)  # Such as a week 53.
        steps = Timeline.of(turns, "close").times.clip(-1e15, 1e15)
        found[name] = ((steps - steps[0]) * length + np.cumsum(extra) - extra)[which] + within
    return found


def _through_new_year(numbers: np.ndarray, hint: str | None) -> np.ndarray:
    """Weeks 51, 52, 1, 2 of no named year count on as 51, 52, 53, 54, and months likewise."""
    if not (per_year := _IN_A_YEAR.get("week" if "week" in (hint or "") else hint or "")):
        return numbers
    last = periods.last_after_turn(numbers, per_year)
    return numbers + max(per_year, numbers.max()) * (numbers <= last) if last else numbers


def _joined(table: Table, columns: list[int], hint: str | None) -> list[str]:
    """Each row's cells as one spelling."""
    if not columns[1:]:
        return table.cells(columns[0])
    forms = dict.fromkeys(columns[1:], "q{}" if hint == "quarter" else "{}") | {columns[0]: "{}"}
    for k in filter(lambda k: holds_hours(table, k), columns[1:]):
        forms[k] = "{:0>6}" if table.values[:, k].max() > 2400 else "{:0>4}00"
    forms |= dict.fromkeys(table.having(headings.HOUR, columns[1:]), "{}:00")
    forms |= dict.fromkeys(table.having(headings.MINUTE, columns[1:]), ":{:0>2}")
    forms |= dict.fromkeys(table.having(headings.FISCAL, columns), "fy{}")
    texts = [[forms[k].format(x) if x.isdigit() else x for x in table.cells(k)] for k in columns]
    # A spreadsheet's date comes with a midnight.
    rows = (" ".join(row).replace(" 00:00:00 ", " ") for row in zip(*texts, strict=True))
    return [row.replace(":00 :", ":") for row in rows]


def read_labels(
    cells: list[str], hint: str | None = None, *, is_time: bool = False
) -> dict[str, np.ndarray]:
    """Dates, or else labels that count, such as ``Week 5``, ``March`` or ``09:30``."""
    if found := dates.readings(cells, hint, is_time=is_time):
        return found
    if all(map(_CLOCK_TIME.fullmatch, cells)):
        found = dates.readings([f"1970-01-01 {cell}" for cell in cells])
        return {name: moments.astype(float) / 3600e6 for name, moments in found.items()}
    if spans := dates.all_matching(_ELAPSED.fullmatch, cells):
        parts = np.array([x.groups("0") for x in spans], float)
        return {"number": parts @ [1, 1 / 24, 1 / 1440, 1 / 86_400]}
    matches = [_NUMBERED.fullmatch(dates.NOTE.sub("", cell)) for cell in cells]
    numbers = [m[2] if m else dates.month_number(x) for m, x in zip(matches, cells, strict=True)]
    stems = {headings.plain(m[1]) for m in matches if m}  # Spring 2020 and Fall 2020 do not count.
    hides_year = is_time and all(_YEAR_AND_PERIOD.fullmatch(str(x)) for x in numbers)
    if not all(numbers) or len(stems) > 1 or hides_year:
        return {}
    return {"number": _through_new_year(np.array(numbers, dtype=float), hint if stems else "month")}


def dates_from_numbers(table: Table, k: int, hint: str | None) -> dict[str, np.ndarray]:
    """20200131, 31012020, 202005, 2005, 2020.05, 2020.1, a spreadsheet's days, or Unix time."""
    values, is_headed = table.values[:, k], bool(table.having(headings.DATE, [k]))
    if hint and (np.abs(values.clip(0, 54) % 1 - 0.2) < 0.01).all():
        return dates.readings([f"{x:.4f}" for x in values], hint)
    if (
        values.max() < 1e4
        and not table.having(headings.PARTS["year"], [k])
        and turns_a_year(values)
    ):
        years = periods.full_years([f"{x // 100:02.0f}" for x in values])
        return dates.readings(
            [f"{y}-{x % 100:02.0f}" for y, x in zip(years, values, strict=True)], hint
        )
    least = 100 if is_headed and values.max() > 1e5 else 1000  # 000101 may follow 991231.
    if not least < values.min() <= values.max() < 1e19:
        return {}
    spellings, tenths = [], (values * (10 if values.max() < 2100 else 1)).round(6)
    if 15_000 < tenths.min() < tenths.max() - 4 < 21_000 and {*(tenths % 10)} == {1, 2, 3, 4}:
        spellings = [[f"{x // 10:.0f}q{x % 10:.0f}" for x in tenths]]
    elif table.is_whole(k) and (hint or values.max() > 1e5):
        spellings = _spellings(table.cells(k), hint, is_headed)
    elif values.max() < 2100 and not table.is_whole(k) and _has_two_decimals(values):
        spellings, hint = [[f"{x:.2f}" for x in values]], hint or "month"
    found: dict[str, np.ndarray] = {}
    for spelling in spellings:
        if set(found) <= set(periods.WEEK_CALENDARS):  # 200315 may be a week, or 15 March 2020.
            found |= dates.readings(spelling, hint, is_time=is_headed)
    if found:
        return found
    if 30_000 < values.min() <= values.max() < 70_000 and is_headed:
        return {"serial": _EXCEL_EPOCH + np.rint(values * 86_400).astype("timedelta64[s]")}
    for per_second in (1, 1e3, 1e6, 1e9):
        if 1e8 * per_second < values.min() <= values.max() < 5e9 * per_second:
            return {"unix": np.rint(values / per_second * 1e6).astype(np.int64).view("M8[us]")}
    return {}


def _has_two_decimals(values: np.ndarray) -> bool:
    """Stata's single precision makes 1947.01001 of 1947.01."""
    return bool(np.abs(values - values.round(2)).max() < 2e-4)


def turns_a_year(values: np.ndarray) -> bool:
    """Whether it goes as 1911, 1912, 2001 or 9952, 1, 2: a year, then a month or a week."""
    if not 100 < values.max() < 1e6 or not all(x % 100 in _STEPS for x in values[:20].tolist()):
        return False
    values = values.clip(0) + 1e4 * (values < values.max() - 5000) * (values.max() < 1e4)
    years, steps = np.divmod(seen := np.unique(values), 100)
    turns = np.flatnonzero(np.diff(years))
    last = 12 if steps.max() <= 12 else 53
    is_period = 1 <= steps.min() <= steps.max() <= last and turns.size > 0
    goes_round = (steps[turns] - steps[turns + 1] > 0.7 * last).all()
    return bool(is_period and goes_round and np.mean(np.diff(seen) == 1) > 0.6)


def _spellings(digits: list[str], hint: str | None, is_date: bool = False) -> list[list[str]]:
    """Runs of digits, parted as a year and a period, or as a date with its year first or last."""
    if max(map(len, digits)) < 7:
        short = [f"{x[:2]}-{x[2:4]}-{x[4:]}" for x in (x.zfill(6) for x in digits)]
        starts = all("1500" < x[:4] < "2100" for x in digits)
        cut = -4 if hint and not starts and all("1800" < x[-4:] < "2100" for x in digits) else 4
        parted = [f"{x[:cut]}-{x[cut:]}".strip("-") for x in digits]
        return [parted, short] if is_date and not hint else [parted]
    first = [_PACKED.sub(lambda m: "{}-{}-{} {}:{}:{}".format(*m.groups("00")), x) for x in digits]
    return [first, [f"{x[:-6]}-{x[-6:-4]}-{x[-4:]}" for x in digits]]
