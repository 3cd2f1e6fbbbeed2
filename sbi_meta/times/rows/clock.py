"""Reads the time of each row, from the columns that give it."""

import bisect
import contextlib
import re
from collections.abc import Sequence
from statistics import mode

import numpy as np

from sbi_meta.times import dates, periods
from sbi_meta.times.rows import digits, time_of_day
from sbi_meta.times.table import headings
from sbi_meta.times.table.table import Table, first_rows, groups
from sbi_meta.times.timeline import Timeline

_ELAPSED = re.compile(r"(\d{1,6}) days?,? (\d\d?):?(\d\d):?(\d\d(?:\.\d+)?)?")
_NUMBERED = re.compile(r"(\D*)(\d{1,15})(?: days?)?")  # Week 5, 5 days, or ll_5.
# Numbers such as 202012 and 122020 jump at each new year, so they are not plain counts.
_YEAR_AND_PERIOD = re.compile(r"(19|20)\d\d\d\d?|\d\d?(19|20)\d\d")
_ODD_WEEK = re.compile(r"\D(0?0|53)$")
_IN_A_YEAR = {"month": 12, "biweek": 26, "fortnight": 26, "week": 52}
_IN_A_YEAR |= {"seasonweek": 52, "seasonmonth": 12}
_DAY = 86_400  # Seconds.


def hint_of(table: Table, columns: Sequence[int]) -> str | None:
    said = " ".join(table.plain[k] for k in columns)
    if re.search(headings.UNITS["week"], said):
        return headings.week_calendar(said) or "week"
    if columns[1:] and table.having(headings.PARTS["day"], columns):
        return "day"
    return next((x for x in ("quarter", "month") if re.search(headings.UNITS[x], said)), None)


def readings(table: Table, columns: list[int], form: str | None = None) -> dict[str, np.ndarray]:
    """Each way of reading those columns as dates or as numbers. There is at least one."""
    is_epidemiological = any(headings.EPIWEEK.search(table.plain[k]) for k in columns)
    if not form and is_epidemiological and hint_of(table, columns) == "week":
        with contextlib.suppress(ValueError):  # A week 53 may show that they are ISO's.
            return readings(table, columns, "cdc-week")
    # The year comes first.
    columns = sorted(
        columns, key=lambda k: not table.values[0, k] > 1000 or time_of_day.is_of_day(table, k)
    )
    hint, k, last = form or hint_of(table, columns), columns[0], columns[-1]
    values, may_count = table.values[:, k], bool(columns[1:]) and table.is_whole(last)
    is_period = hint and 150_000 < values.min() <= values.max() < 210_000
    is_period = is_period or (150_000 < values[0] < 210_000 and 1500 < values.min() < 2100)
    if may_count and table.having(headings.CYCLE, [last]):
        return _counted(table, columns, form)
    if found := _with_time_of_day(table, columns, form) or digits.from_parts(table, columns, form):
        return found
    if len(columns) > 1 or not np.isfinite(values).all():
        cells = _joined(table, columns, hint)
    elif (found := digits.from_numbers(table, k, hint)) or not is_period:
        if "ymd" in found and (slips := np.flatnonzero(np.isnat(found["ymd"]))).size:
            raise _unreadable(table, k, slips[0], "a date")
        return found or {"number": _through_new_year(values, hint)}
    else:  # Such as 202013 or 2021 among months.
        cells = digits.spellings_of(table.cells(k), hint)[0]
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


def zone_of(table: Table, columns: list[int], rows: np.ndarray, line: Timeline) -> Timeline:
    """`line`, which was made of these `rows`, with any zone that their dates state."""
    if columns[1:] or columns[0] not in table.words:
        return line
    return line.in_zone(table.text(columns[0])[rows])


def _unreadable(table: Table, k: int, row: int, what: str) -> ValueError:
    cell = table.cells(k, [row])[0][:40]
    return ValueError(f"{table.place(row)}: {cell!r} in column {table.name(k)} is not {what}")


def _with_time_of_day(table: Table, columns: list[int], form: str | None) -> dict[str, np.ndarray]:
    """A day in any spelling, or its number, and then an hour or the like in other columns."""
    within = [k for k in columns[1:] if time_of_day.is_of_day(table, k)]
    if not within:
        return {}
    seconds = np.zeros(len(table.values))
    for k in within:
        seconds += time_of_day.seconds_in(table, k)
        if (is_wrong := ~((seconds >= 0) & (seconds < 2 * _DAY))).mean() > 0.5:
            return {}
        if is_wrong.any():
            raise _unreadable(table, k, int(is_wrong.argmax()), "a time of day")
    found = readings(table, [k for k in columns if k not in within], form)
    if "number" in found and 0 <= found["number"].min() <= found["number"].max() < 1000:
        return {"number": found["number"] + seconds / _DAY}
    if any(x.dtype.kind != "M" or (x.view(int) % (_DAY * 10**6)).any() for x in found.values()):
        return {}
    return {x: days + np.rint(1e6 * seconds).astype("timedelta64[us]") for x, days in found.items()}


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
    firsts = first_rows(which := groups(*map(table.codes, columns)))  # Units repeat the times.
    forms = dict.fromkeys(columns[1:], "q{}" if hint == "quarter" else "{}") | {columns[0]: "{}"}
    forms |= dict.fromkeys(table.having(headings.HOUR, columns[1:]), "{}:00")
    forms |= dict.fromkeys(table.having(headings.FISCAL, columns), "fy{}")
    texts = [
        [forms[k].format(x) if x.isdigit() else x for x in table.cells(k, firsts)] for k in columns
    ]
    # A spreadsheet's date comes with a midnight.
    spelled = [" ".join(row).replace(" 00:00:00 ", " ") for row in zip(*texts, strict=True)]
    return np.array(spelled, object)[which].tolist()


def read_labels(
    cells: list[str], hint: str | None = None, *, is_time: bool = False
) -> dict[str, np.ndarray]:
    """Dates, or else labels that count, such as ``Week 5``, ``March`` or ``09:30``."""
    if found := dates.readings(cells, hint, is_time=is_time):
        return found
    if all(map(time_of_day.CLOCK_TIME.fullmatch, cells)):
        return {"number": np.array(list(map(time_of_day.clock_seconds, cells))) / 3600}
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
