"""Finds the parts of a date, such as a year and a week, whose headings do not name them."""

from collections.abc import Sequence

import numpy as np

from sbi_meta.times import dates
from sbi_meta.times.rows.time_columns import counts_on, find, starts_again
from sbi_meta.times.table import headings
from sbi_meta.times.table.table import Table, distinct, without

_BY_LAST_NUMBER = {12: "month", 52: "week", 53: "week"}


def spell_out(table: Table, taken: Sequence[int]) -> list[int]:
    """Give each part its English heading in `table.plain`. Those `taken` have another use.

    Return the columns that only their numbers show to be months or weeks, and might be units.
    """
    _by_letters(table)
    free = without(table.columns, taken, table.having(headings.UNIT, table.columns))
    for k in without(filter(table.is_text, free), _parts(table)):
        if dates.month_number(table.text(k)[0]) and dates.are_months(table.cells(k)):
            table.plain[k] = "month"
    shown, known = _by_numbers(table, free, taken), _parts(table)
    guessed = [k for k, part in shown.items() if part in _BY_LAST_NUMBER.values()]
    guessed = without(guessed, known, table.having(headings.CLOCK, guessed))
    for k in without(shown, known):
        table.plain[k] = shown[k]
    return guessed


def _parts(table: Table) -> list[int]:
    return [k for form in headings.PARTS.values() for k in table.having(form, table.columns)]


def _repeats(table: Table, k: int) -> bool:
    """Whether it has several rows for each year, and does not wander as a count near 2,000 may."""
    years = table.codes(k).clip(0, 1e9)
    changes = np.diff(years)[np.diff(years) != 0]
    # In a panel, the years start again for each further unit.
    turns = min(np.sum(changes > 0), np.sum(changes < 0))
    wanders = 8 * turns >= len(years) and 4 * turns >= len(changes)
    return 2 * distinct(years) <= len(years) and not wanders


def _by_letters(table: Table) -> None:
    """Columns headed Y, M and D, or the first of a table with no header, if they count as such."""
    columns, before = table.columns[:-1], list(table.plain)
    letters = before if any(table.names) or len(columns) < 2 else _likely_letters(table)
    for k, letter in zip(columns, letters, strict=False):
        for form, part, least, most in headings.SHORT:
            is_new = form.fullmatch(letter) and part not in table.plain
            if is_new and counts_on(table, k, least, most):
                table.plain[k] = part
                break
    years = table.having(headings.PARTS["year"], columns)
    parts = _parts(table)
    is_date = len(parts) > 1 and any(_repeats(table, k) for k in years)
    if not is_date or (not any(table.names) and distinct(*map(table.codes, parts)) < 4):
        table.plain = before


def _likely_letters(table: Table) -> str:
    second = table.values[:, 1]
    is_quarterly = second.max() == 4 and np.count_nonzero(np.diff(second)) > len(second) / 2
    return "yq" if is_quarterly else "ymd" if second.max() <= 12 else "yw"


def _by_numbers(table: Table, free: list[int], taken: Sequence[int]) -> dict[int, str]:
    """A column that runs through years, and counts that start again in each, under any heading.

    Where the counts could as well be units, only the year is named, and its repeats are reported.
    """
    years = (k for k in free if counts_on(table, k, 1800, 2100) and np.ptp(table.values[:, k]))
    if (year := next((k for k in years if _repeats(table, k)), None)) is None:
        return {}
    steps = [k for k in free if counts_on(table, k, 1, 53) and starts_again(table, k, year)]
    if not without([year, *steps], _parts(table)):  # Their headings name them all.
        return {}
    labels = list(filter(table.is_text, table.columns))
    others = set(find(table, taken, guess=False)[0]) - {year}
    if others - {*steps, *table.having(headings.PARTS["month"], labels)}:
        return {}
    last = {int(table.values[:, k].max()): k for k in reversed(steps)}
    if 12 in last and 31 in last and len(table.names) > 3:
        months, days = table.codes(last[12]), table.codes(last[31])
        # Some month must lack a day 31, or the column may be 31 provinces.
        if distinct(months, days) < 31 * distinct(months):
            return {year: "year", last[12]: "month", last[31]: "day"}
    if (top := max(_BY_LAST_NUMBER.keys() & last.keys(), default=0)) and len(table.names) > 2:
        is_headed = table.plain[last[top]] in ("time", "t")
        if (is_headed and year in _parts(table)) or _is_ragged(table, last[top], year):
            return {year: "year", last[top]: _BY_LAST_NUMBER[top]}
    rows = distinct(table.codes(year))
    is_crossed = any(distinct(table.codes(year), table.codes(k)) > rows for k in steps + labels)
    return {year: "year"} if is_crossed and others <= set(labels) else {}


def _is_ragged(table: Table, k: int, year: int) -> bool:
    """Whether it starts or ends in mid-year, or has one long year. Twelve clinics would not."""
    steps, years = table.values[:, k], table.values[:, year]
    first, last = steps[years == years.min()].min(), steps[years == years.max()].max()
    long_years = distinct(years[steps == 53])
    return bool(first - 1 + steps.max() - last > 1 or 0 < 2 * long_years < distinct(years))
