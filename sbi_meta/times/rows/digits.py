"""Dates that a table holds as numbers."""

import numpy as np

from sbi_meta.times import dates, periods
from sbi_meta.times.rows.time_of_day import unpacked_seconds
from sbi_meta.times.table import headings
from sbi_meta.times.table.table import Table

_STEPS = set(range(1, 54))


def from_numbers(table: Table, k: int, hint: str | None) -> dict[str, np.ndarray]:
    """20200131, 31012020, 202005, 2005, 2020.05, 2020.1, a spreadsheet's days, or Unix time."""
    if (key := (k, table.plain[k], hint)) not in table.dates:
        table.dates[key] = _from_numbers(table, k, hint)
    return table.dates[key]


def _from_numbers(table: Table, k: int, hint: str | None) -> dict[str, np.ndarray]:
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
    if 15_000 < tenths.min() < tenths.max() - 4 < 21_000 and _are_quarters(tenths):
        spellings = [[f"{x // 10:.0f}q{x % 10:.0f}" for x in tenths]]
    elif table.is_whole(k) and (hint or values.max() > 1e5):
        may_be_packed = not np.isnat(_packed(values[:: 1 + len(values) // 9])).all()
        # Under a date's heading, the odd one that is no date is a slip, and stays NaT.
        if may_be_packed and np.isnat(packed := _packed(values)).mean() <= 0.2 * is_headed:
            return {"ymd": packed}
        if values.max() < 1e8 and _may_spell_dates(table, k, hint, is_headed):
            spellings = spellings_of(table.cells(k), hint, is_headed)
    elif values.max() < 2100 and not table.is_whole(k) and _has_two_decimals(values):
        spellings, hint = [[f"{x:.2f}" for x in values]], hint or "month"
    found: dict[str, np.ndarray] = {}
    for spelling in spellings:
        if set(found) <= set(periods.WEEK_CALENDARS):  # 200315 may be a week, or 15 March 2020.
            found |= dates.readings(spelling, hint, is_time=is_headed)
    if found:
        return found
    if 30_000 < values.min() <= values.max() < 70_000 and is_headed:
        seconds = np.rint(values * 86_400).astype("timedelta64[s]")
        return {"serial": np.datetime64(table.epoch, "us") + seconds}
    for per_second in (1, 1e3, 1e6, 1e9):
        if 1e8 * per_second < values.min() <= values.max() < 5e9 * per_second:
            return {"unix": np.rint(values / per_second * 1e6).astype(np.int64).view("M8[us]")}
    return {}


def from_parts(table: Table, columns: list[int], form: str | None) -> dict[str, np.ndarray]:
    """A year, month and day as numbers. Arithmetic is far quicker than spelling them out."""
    parts = [table.having(headings.PARTS[x], columns) for x in ("year", "month", "day")]
    is_plain = form in (None, "ymd") and not table.having(headings.FISCAL, columns)
    if not (is_plain and parts == [[k] for k in columns] and all(map(table.is_whole, columns))):
        return {}
    year, month, day = table.values[:, columns].T
    if 0 <= year.min() <= year.max() < 100:
        short, which = np.unique(year, return_inverse=True)
        year = np.array(periods.full_years([f"{x:02.0f}" for x in short]))[which]
    found = dates.from_fields(year, month, day)
    return {} if np.isnat(found).any() else {"ymd": found}


def _packed(values: np.ndarray) -> np.ndarray:
    """20200131, perhaps followed by the hour, the minute and the second. Else NaT."""
    padding = 100 ** np.searchsorted([-1e12, -1e10, -1e8], -values)
    day, hhmmss = np.divmod(values.clip(0, 1e14).astype(np.int64) * padding, 10**6)
    fits = (hhmmss < 240_000) & (hhmmss % 10_000 < 6000) & (hhmmss % 100 < 60)
    # Values from 1.5e9 to 1.9e9 are taken for Unix time.
    fits &= (day > 1.5e7) & (day < 2.1e7) & ((values < 1.5e9) | (values >= 1.9e9))
    days = dates.from_fields(day // 10_000 * fits, day // 100 % 100, day % 100)
    return days + unpacked_seconds(hhmmss).view("timedelta64[s]")


def _may_spell_dates(table: Table, k: int, hint: str | None, is_headed: bool) -> bool:
    """Spelling out a long column is slow, and its first rows mostly show that it holds no dates."""
    first = table.cells(k, slice(dates.SAMPLE))
    tried = (
        dates.readings(x, hint, is_time=is_headed) for x in spellings_of(first, hint, is_headed)
    )
    return len(set(first)) < dates.SAMPLE or any(tried)


def _are_quarters(tenths: np.ndarray) -> bool:
    return tenths[0] % 10 in range(1, 5) and np.unique(tenths % 10).tolist() == [1, 2, 3, 4]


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


def spellings_of(digits: list[str], hint: str | None, is_date: bool = False) -> list[list[str]]:
    """Runs of digits, as a year and a period, a year and its day, or a date with its year last."""
    if max(map(len, digits)) < 7:
        short = [f"{x[:2]}-{x[2:4]}-{x[4:]}" for x in (x.zfill(6) for x in digits)]
        starts = all("1500" < x[:4] < "2100" for x in digits)
        cut = -4 if hint and not starts and all("1800" < x[-4:] < "2100" for x in digits) else 4
        parted = [f"{x[:cut]}-{x[cut:]}".strip("-") for x in digits]
        return [parted, short] if is_date and not hint else [parted]
    return [digits, [f"{x[:-6]}-{x[-6:-4]}-{x[-4:]}" for x in digits]]
