"""Towns, patients or tickers that share the same times, in a long table or a wide one."""

import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from sbi_meta.core import checks
from sbi_meta.times import dates
from sbi_meta.times.rows import time_columns
from sbi_meta.times.table import headings
from sbi_meta.times.table.options import UNIT_COLUMN, warn
from sbi_meta.times.table.table import (
    Table,
    distinct,
    groups,
    often_repeat,
    signs_of_total,
    without,
)
from sbi_meta.times.timeline import Observations


def headed_as_units(table: Table, free: Sequence[int]) -> list[int]:
    found = table.having(headings.UNIT, free)
    return [k for k in found if k in table.words or k in table.spelled or table.is_whole(k)]


def labelling(table: Table, free: Sequence[int]) -> list[int]:
    """The columns that hold text, and those that are headed as units are."""
    return [*filter(table.is_label, free), *headed_as_units(table, free)]


def stacked(table: Table, rows: np.ndarray, free: Sequence[int], has_clock: bool) -> list[int]:
    """A column that is headed as units are, or tells apart a count that may be the time."""
    found = headed_as_units(table, free) + ([] if has_clock else _crossing_a_count(table, free))
    return [k for k in found if 1 < distinct(table.codes(k)[rows]) <= len(rows) / 3][:1]


def _crossing_a_count(table: Table, free: Sequence[int]) -> list[int]:
    """Labels or codes that each go through the same count, in one of the first columns."""
    codes = sorted(filter(table.is_whole, free[:-1][:3]), key=lambda k: distinct(table.codes(k)))
    labels, size = [*filter(table.is_label, free), *codes[:-1]], len(table.values)
    counts = [table.codes(k) for k in free[:-1][:3] if labels and time_columns.counts(table, k)]
    return [
        k
        for k in labels
        for x in counts
        if distinct(x, table.codes(k)) == size > distinct(x)
        and (table.is_label(k) or size > 0.8 * distinct(x) * distinct(table.codes(k)))
    ]


def telling_apart(
    table: Table, rows: np.ndarray, times: np.ndarray, free: Sequence[int], spare: bool
) -> list[int]:
    """As few of the `free` columns as tell apart those rows that have the same time.

    `spare` says that one numeric column must be left for the observations.
    """
    labels = labelling(table, free)
    if (span := distinct(times)) == len(rows):
        return []
    codes = {k: table.codes(k)[rows] for k in labels}
    # Observations differ from row to row too. A code has just one value for each unit.
    if often_repeat(times) and sum(not table.is_text(k) for k in free) > spare:
        most = most_at_once(times)
        for k in sorted(without(free, labels), key=lambda k: not table.is_whole(k)):
            code = table.codes(k)[rows]
            if distinct(code) == most < len(rows) == distinct(times, code):
                labels, codes[k] = [*labels, k], code
    if span > 1:  # Else each label has one row anyway.
        labels = [k for k in labels if distinct(codes[k]) <= len(rows) - span / 2]
    found: dict[int, np.ndarray] = {}
    while labels:
        keys = times, *found.values()
        best = max(labels, key=lambda k: (distinct(*keys, codes[k]), -distinct(codes[k])))
        if distinct(*keys, codes[best]) == distinct(*keys):
            break
        found[best] = codes[best]
    return sorted(found)


def most_at_once(times: np.ndarray) -> int:
    """The most rows that have one time."""
    return int(np.unique(times, return_counts=True)[1].max())


def split(
    table: Table, rows: np.ndarray, columns: Sequence[int], times: np.ndarray | None = None
) -> dict[str, np.ndarray]:
    """The rows of each unit, in order of appearance.

    Labels that differ only in letter case or the like are different units, unless the rows'
    `times` show a slip: one has only times that the other lacks, and is rare or completes it.
    """
    keys = groups(*(table.codes(k)[rows] for k in columns))
    found: dict[str, np.ndarray] = {}
    for part in np.split(rows[np.argsort(keys, kind="stable")], np.cumsum(np.bincount(keys))[:-1]):
        # Namibia, NA, was read as missing.
        name = "/".join(table.cells(k, part[:1])[0] or "NA" for k in columns)
        found[name] = np.union1d(found[name], part) if name in found else part
    if times is None:
        return found
    usual: dict[str, str] = {}
    longest = max(map(len, found.values()))
    for name in sorted(found, key=lambda x: -len(found[x])):
        own, other = found[name], found[twin := usual.setdefault(_folded(name), name)]
        is_slip = len(own) <= max(1, len(other) / 2) or len(own) + len(other) <= longest
        if is_slip and not np.isin(times[own], times[other]).any():
            found[twin] = np.union1d(other, found.pop(name))
    return dict(sorted(found.items(), key=lambda unit: unit[1].min()))


def note_merged(table: Table, units: dict[str, np.ndarray], columns: Sequence[int]) -> None:
    """Point out the labels that `split` took for slips, in one warning."""
    merged = [
        f"{other!r} as {name!r}"
        for name, rows in units.items()
        if any(np.ptp(table.codes(k)[rows]) > 0 for k in columns)
        for other in split(table, rows, columns)
        if other != name
    ]
    if merged:
        warn(
            f"{table.source}: similar labels that share no time were read as one unit: "
            f"{checks.some(merged)}. To confirm that, give {UNIT_COLUMN}; if they are different "
            "units, rename one."
        )


def _folded(label: str) -> str:
    """The same for ``London``, ``LONDON.`` and the like, and for 06001 and 6001."""
    return " ".join(unicodedata.normalize("NFKC", label).casefold().split()).rstrip(".").lstrip("0")


def clearest_first(table: Table, labels: list[str]) -> list[str]:
    """A label that several columns hold may be clear among the rows that the others leave."""
    columns = table.words.values() if labels[1:] else ()
    return sorted(labels, key=lambda label: sum(label in words for words in columns) > 1)


def select(
    table: Table,
    rows: np.ndarray,
    wanted: str,
    options: Sequence[Sequence[int]],
    times: np.ndarray | None = None,
) -> tuple[str, dict[str, np.ndarray], Sequence[int]]:
    """One unit's name, the rows of each, and their columns: the first of `options` that name it."""
    splits = [(split(table, rows, columns, times), columns) for columns in filter(None, options)]
    for spell in str, _folded:
        found = [(x, *each) for each in splits for x in each[0] if spell(x) == spell(wanted)]
        if not found:
            continue
        name, units, columns = found[0]
        for other, its_units, its_columns in found[1:]:
            # A small code recurs in any column of numbers. A city may lie in a state of its name.
            is_label = all(k in table.words for k in its_columns)
            if is_label and not np.isin(units[name], its_units[other]).all():
                raise ValueError(
                    f"{table.source}: the unit {wanted!r} could be {name!r} in column "
                    f"{table.listed(columns)} or {other!r} in column {table.listed(its_columns)}. "
                    f"Give its exact label, and its column with {UNIT_COLUMN}."
                )
        return found[0]
    known = list(splits[0][0]) if splits else []
    remedy = f"Choose from {checks.some(known, 20)}, or name" if known else "Name"
    raise ValueError(
        f"{table.source} has no unit {wanted!r}{checks.suggestion(wanted, known)}. "
        f"{remedy} the column of labels with {UNIT_COLUMN}."
    )


def strays(
    table: Table, units: dict[str, np.ndarray], times: np.ndarray, chosen: str | None = None
) -> Iterator[str]:
    """Doubts about labels that may be mistyped: the rarest, or those that rob the `chosen` unit."""
    span = distinct(times[np.concatenate(list(units.values()))])
    by_size = sorted(units, key=lambda name: len(units[name]))
    short = [x for x in ([chosen] if chosen else by_size[:5]) if len(units[x]) < span > 3]
    for name in short:
        rows = units[name]
        is_taken = np.isin(times, times[rows])
        fits = (x for x in by_size if len(rows) + len(units[x]) >= 0.8 * span)
        if other := next((x for x in fits if not is_taken[units[x]].any()), None):
            rare, usual = sorted([name, other], key=by_size.index)
            yield (
                f"{table.place(units[rare][0])}: {rare!r} has only times that {usual!r} lacks, "
                "but was read as another unit. If they are the same, mend the label."
            )
        elif len(rows) == 1 and len(units[by_size[-1]]) > 3:
            yield f"{table.place(rows[0])} is the only row of the unit {name!r}. Check its label."


def note_total(source: str, units: dict[str, Observations]) -> None:
    """A panel that holds its own total counts every case twice."""
    times = max((y.times for y in units.values()), key=len)
    times = times[:: 1 + len(times) // 100]
    values = np.array(
        [np.interp(times, y.times, next(iter(y.values())), 0, 0) for y in units.values()]
    )
    largest = int(np.nansum(np.abs(values) / len(times), axis=1).argmax())
    for k, (name, y) in enumerate(units.items()):
        is_hinted = headings.TOTAL_WORD.search(name) and min(len(units), len(y.times)) > 1
        if is_hinted or (k == largest and signs_of_total(values, k) > 2):
            warn(f"{source}: {name!r} was read as a unit. If it sums up the others, remove it.")


def times_across(table: Table) -> tuple[str, dict[int, str]] | None:
    """If three or more headings are times of one kind: that kind, and the times by column."""
    # A total or an average may follow the times.
    kinds = [_time(name)[0] for name in table.names[-10:]]
    if not (kind := next((x for x in kinds if x and kinds.count(x) >= 3), None)):
        return None
    times = {k: x for k, (its, x) in enumerate(map(_time, table.names)) if its == kind}
    # Keep each month's first heading only: after Apr, avrain is not French for April.
    if kind == "month":
        first = {dates.month_number(x): x for x in reversed(times.values())}
        times = {k: x for k, x in times.items() if x in first.values()}
    years, labels = _years_and_labels(table, kind, times)
    is_few = kind == "month" and not dates.are_months(times.values())
    if is_few or (kind == "quarter" and not (years and sorted(times.values()) == list("1234"))):
        return None  # Such as questions Q1 to Q9.
    # Beside times of their own, or no labels, columns such as 2019 and 2020 are just series.
    own_times, _ = time_columns.find(table, list(times), guess=False)
    is_series = not years + labels or set(own_times) - {*years, *times}
    are_dates = set(dates.readings([*times.values()][-2:])) - {"fiscal"}  # 2019-20 may be a season.
    return None if is_series and not are_dates else (kind, times)


def _years_and_labels(table: Table, kind: str, times: dict[int, str]) -> tuple[list[int], ...]:
    rest = without(table.columns, times)
    years = table.having(headings.PARTS["year"], rest)
    years = years or [k for k in rest[:1] if time_columns.holds_years(table, k, 2)]
    years = years if kind in ("quarter", "month", "week") else []
    return years, without(labelling(table, rest), years)


def left_out(table: Table, kind: str, times: dict[int, str], named: list[int]) -> list[str]:
    """The numeric columns of a wide table that its long form has no place for."""
    years, labels = _years_and_labels(table, kind, times)
    kept = named + labels + years or [0]
    others = without(table.columns, times, kept, table.row_names(), _unlike(table, times, labels))
    return [table.name(k) for k in others if np.isfinite(table.values[:, k]).any()]


def _unlike(table: Table, times: dict[int, str], labels: list[int]) -> list[int]:
    """Columns that may be times with a mistyped heading."""
    others = without(table.columns[min(times) :], times, labels)
    return [k for k in others if any(map(str.isdigit, table.names[k]))]


def lengthened(
    table: Table, kind: str, times: dict[int, str], wanted: list[str], named: list[int]
) -> tuple[Table, list[int], list[int]]:
    """The `wanted` unit's rows, the columns that still tell units apart, and those of the time.

    Choosing first keeps a table of thousands of places by a thousand days small.
    """
    years, labels = _years_and_labels(table, kind, times)
    if unlike := [repr(table.names[k]) for k in _unlike(table, times, labels)]:
        warn(
            f"{table.source}: column {checks.some(unlike)} was left out, as its heading is unlike "
            "the other times. If it is one of them, mend the heading."
        )
    labels, rows = named or labels, np.arange(len(table.values))
    if not labels and not years:
        labels = [len(table.names) if 0 in times else 0]
        if 0 in times:  # The table has no labels, so number its rows.
            table = replace(table, names=[*table.names, ""], values=np.c_[table.values, rows + 1])
    when = table.codes(years[0]) if years else np.zeros(len(rows))

    def telling() -> list[int]:
        return named or telling_apart(table, rows, when[rows], labels, False) or labels

    for label in clearest_first(table, wanted):
        name, units, _ = select(table, rows, label, [telling(), *([k] for k in labels)])
        rows = units[name]
    places = [k for k in headed_as_units(table, labels) if distinct(table.codes(k)[rows]) > 1]
    kept = places if distinct(when[rows]) == len(rows) else telling()
    if kind == "month" and years:
        kind, times = _months_in_order(times)
    if when[rows[0]] > when[rows[-1]]:  # The newest year comes first, so all of it runs backwards.
        times = dict(reversed(times.items()))
    columns, which = kept + years[:1], np.tile(range(len(times)), len(rows))
    names = [table.names[k] or ("year" if k in years else "unit") for k in columns]
    numbers = np.array([x if x.isdecimal() else np.nan for x in times.values()], float)
    spelled = np.array(["" if x.isdecimal() else x for x in times.values()], object)
    observed = table.values[rows][:, list(times)].ravel()
    faults = np.column_stack([table.text(k)[rows] for k in times]).ravel()
    rows = rows.repeat(len(times))
    values = np.column_stack([table.values[:, columns][rows], numbers[which], observed])
    words = [*(table.text(k)[rows] for k in columns), spelled[which], faults]
    lines = None if table.lines is None else np.array(table.lines)[rows]
    long = Table(table.source, [*names, kind, "value"], values, dict(enumerate(words)), lines)
    long.spell({j: table.spelled[k][rows] for j, k in enumerate(kept) if k in table.spelled})
    return long, list(long.columns[: len(kept)]), list(long.columns[len(kept) : -1])


def _months_in_order(times: dict[int, str]) -> tuple[str, dict[int, str]]:
    """July to June count from 1 to 12. A season may be named by either year, so it has no dates."""
    numbers, names = [dates.month_number(x) or 0 for x in times.values()], list(times.values())
    if names == sorted(names) or numbers == sorted(numbers, reverse=True):  # As a pivot sorts them
        return "month", dict(x for _, x in sorted(zip(numbers, times.items(), strict=True)))
    counts = [(x - numbers[0]) % 12 + 1 for x in numbers]
    if counts == sorted(counts) and numbers != sorted(numbers):
        return "seasonmonth", dict(zip(times, map(str, counts), strict=True))
    return "month", times


def _time(heading: str) -> tuple[str | None, str]:
    """The heading that a column of such times would have, and the time."""
    if dates.looks_like_date(bare := heading.removeprefix("X")):  # R's read.csv adds the X.
        return "date", bare
    if match := headings.NUMBERED_TIME.fullmatch(headings.plain(heading)):
        return match.lastgroup, match[match.lastgroup or 0]
    return "month" if dates.month_number(heading) else None, heading
