"""Finds the columns that say when each row was observed, and reads them."""

import bisect
import re
from collections.abc import Sequence

import numpy as np

from sbi_meta.core import dates
from sbi_meta.core.timeline import is_monotone
from sbi_meta.io.table import Table, distinct
from sbi_meta.storage import headings

_CLOCK_TIME = re.compile(r"\d\d?:\d\d(:\d\d(\.\d+)?)?( ?[ap]m)?", re.IGNORECASE)
_NUMBERED = re.compile(r"\D*(\d{1,15})")  # Such as Week 5, or ll_5 from pivot_longer.
_PACKED = re.compile(r"^((?:1[5-9]|20)\d\d)(\d\d)(\d\d)(?:(\d\d)(\d\d)(\d\d)?)?$")
_ISO = "{}-{}-{} {}:{}:{}"
_EXCEL_EPOCH = np.datetime64("1899-12-30", "us")


def find(table: Table, observed: Sequence[int]) -> tuple[list[int], set[int]]:
    """The columns that give the time, and those that only repeat it in another form."""
    free = [k for k in table.columns if k not in observed or is_monotone(table.values[:, k])]
    free = free if len(table.names) > 1 else []
    parts = {name: table.having(form, free) for name, form in headings.PARTS.items()}
    if not (parts["year"] and parts["month"]):
        parts["day"] = []
    headed = [k for k in free if _is_headed_as_time(table, k)]
    dated = [k for k in free if _holds_dates(table, k, k in headed)]
    dated.sort(key=lambda k: -distinct(table.codes(k)))  # Not the date of the export.
    spare = {*dated, *(k for found in parts.values() for k in found)}
    parts = {name: found[:1] for name, found in parts.items()}
    finer = parts["month"] + parts["day"] if parts["day"] else []
    finer = finer or parts["week"] or parts["month"] or parts["quarter"]
    finer = finer or [k for k in table.having(headings.CLOCK, free) if k in table.words][:1]
    options = [[k] for k in dated] + [parts["year"] + finer] * bool(parts["year"] and finer)
    options += [[k] for k in sorted(headed, key=lambda k: -distinct(table.codes(k)))]
    varying = [x for x in options if any(distinct(table.codes(k)) > 1 for k in x)]
    found = next(iter(varying or options), [])
    hours = table.having(headings.HOUR, free)
    hours += [k for k in free if _CLOCK_TIME.fullmatch(table.text(k)[0])]
    if found and hours and hours[0] not in found and (found[0] in dated or parts["day"]):
        found = found + hours[:1] * (":" not in table.text(found[0])[0])
    return found, spare | set(found)


def _is_headed_as_time(table: Table, k: int) -> bool:
    """A heading such as ``time`` may also be that of an observed duration: the values decide."""
    heading, values = headings.plain(table.names[k]), table.values[:, k]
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
        return table.is_mostly_text(k) and any(map(dates.looks_like_date, table.words_in(k)[:3]))
    values = table.values[:, k]
    if not headed:
        if table.repeats_header:  # Years may follow the months, which must then be reported.
            values = values[: (len(values) + 1) // 2]
        # With nothing to say so, only a first column of long numbers in order is taken for dates.
        if k or not 1e5 < values.min() <= values.max() < 1e19:
            return False
        if not (table.is_whole(k) and is_monotone(values)):
            return False
        gaps = np.abs(np.diff(values))
        is_even = len(gaps) > 2 and gaps.any() and np.mean(gaps == np.median(gaps)) >= 0.5
        if not is_even and (any(table.names) or not 15e6 < values[0] < 22e6):
            return False
    return bool(_dates_from_numbers(table, k, values, _hint(table, [k])))


def _hint(table: Table, columns: Sequence[int]) -> str | None:
    said = " ".join(headings.plain(table.names[k]) for k in columns)
    if re.search(headings.UNITS["week"], said):
        return "cdc-week" if "mmwr" in said else "iso-week" if "iso" in said else "week"
    return next((x for x in ("quarter", "month") if re.search(headings.UNITS[x], said)), None)


def readings(table: Table, columns: list[int], form: str | None = None) -> dict[str, np.ndarray]:
    """Each way of reading those columns as dates or as numbers. There is at least one."""
    hint, k = form or _hint(table, columns), columns[0]
    values = table.values[:, k]
    if len(columns) == 1 and np.isfinite(values).all():
        return _dates_from_numbers(table, k, values, hint) or {"number": values}
    # The year or the date comes first.
    columns = sorted(columns, key=lambda k: not (table.values[0, k] > 1000))
    forms = dict.fromkeys(columns[1:], "q{}" if hint == "quarter" else "{}")
    forms |= dict.fromkeys(table.having(headings.HOUR, columns[1:]), "{}:00")
    texts = [
        [forms[k].format(x) if k in forms and x.isdigit() else x for x in table.cells(k)]
        for k in columns
    ]
    cells = [" ".join(row) for row in zip(*texts, strict=True)]
    if found := read_labels(cells, hint):
        return found
    names = " and ".join(map(table.name, columns))
    # The first row that cannot be read together with those above it.
    row = bisect.bisect(range(len(cells)), 0, key=lambda k: not read_labels(cells[: k + 1], hint))
    problem = (
        "is spelled unlike those above" if read_labels([cells[row]], hint) else "is not a date"
    )
    raise ValueError(f"{table.place(row)}: {cells[row][:40]!r} in column {names} {problem}")


def read_labels(cells: list[str], hint: str | None = None) -> dict[str, np.ndarray]:
    """Dates, or else labels that count, such as ``Week 5``, ``March`` or ``09:30``."""
    if found := dates.readings(cells, hint):
        return found
    if all(map(_CLOCK_TIME.fullmatch, cells)):
        found = dates.readings([f"1970-01-01 {cell}" for cell in cells])
        return {name: moments.astype(float) / 3600e6 for name, moments in found.items()}
    numbers = [m[1] if (m := _NUMBERED.fullmatch(x)) else dates.month_number(x) for x in cells]
    return {"number": np.array(numbers, dtype=float)} if all(numbers) else {}


def _dates_from_numbers(
    table: Table, k: int, values: np.ndarray, hint: str | None
) -> dict[str, np.ndarray]:
    """20200131, 31012020, 202005, 2020.05, a spreadsheet's serial days, or Unix time."""
    if not (1000 < values.min() <= values.max() < 1e19):
        return {}
    cells, spellings = table.cells(k)[: len(values)], []
    if not table.is_whole(k):
        spellings = [[f"{x:.2f}" for x in values]] * ("week" in (hint or ""))
    elif values.min() > 1e6:
        spellings = [[_PACKED.sub(lambda m: _ISO.format(*m.groups("00")), x) for x in cells]]
        spellings += [[f"{x[:-6]}-{x[-6:-4]}-{x[-4:]}" for x in cells]]
    elif hint or values.min() > 1e5:
        spellings = [[f"{x[:4]}-{'q' * (hint == 'quarter')}{x[4:]}" for x in cells]]
    for spelling in spellings:
        if found := dates.readings(spelling, hint):
            return found
    if 30_000 < values.min() <= values.max() < 70_000 and table.having(headings.DATE, [k]):
        return {"serial": _EXCEL_EPOCH + np.rint(values * 86_400).astype("timedelta64[s]")}
    for per_second in (1, 1e3, 1e6, 1e9):
        if 1e8 * per_second < values.min() <= values.max() < 5e9 * per_second:
            return {"unix": np.rint(values / per_second * 1e6).astype(np.int64).view("M8[us]")}
    return {}
