"""Finds the columns that say when each row was observed."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain

import numpy as np

from sbi_meta.times import dates
from sbi_meta.times.rows import agreement, clock, digits, time_of_day
from sbi_meta.times.table import headings
from sbi_meta.times.table.table import Table, distinct, groups, often_repeat, without
from sbi_meta.times.timeline import Timeline, is_monotone

_YEAR = re.compile(r"(?<![\d.])(19|20)\d\d(?!\d)")
_LAST_NUMBER = re.compile(r"([0-9]{1,15})[^0-9]{0,20}$")
_QUARTER = re.compile(r"(?<![a-z])q ?\d|\dq", re.IGNORECASE)
_LEADING = 4  # Columns. A time comes before the observations.


def find(
    table: Table, observed: Sequence[int], guess: bool = True, named: Sequence[int] = ()
) -> tuple[list[int], set[int]]:
    """The columns that give the time, unless they are `named`; and with them, those that repeat it.

    Failing others, the `guess` is labels that each hold a year, a run of years, or a count whose
    heading mentions a time.
    """
    free, headed, dated = _candidates(table, observed)
    cycles = _cycles(table, free)
    found = list(named) or _clock(table, free, headed, dated, cycles, observed, guess)
    if not (others := without(_time_like(table, free, headed, dated), found)):
        return found, set(found)
    twins = [
        k for k in dated if found and table.names[k].removesuffix(".1") == table.names[found[0]]
    ]
    aside = {*found, *twins, *filter(table.is_label, others)}
    if found and (numeric := without(others, aside)):
        try:
            readings = list(clock.readings(table, found).values())
        except ValueError:
            readings = [groups(*map(table.codes, found))]
        aside |= _agreeing(table, numeric, readings, aside)
    return found, aside


def repeating(table: Table, observed: Sequence[int], readings: Iterable[np.ndarray]) -> set[int]:
    """The columns that only repeat times which are known from elsewhere."""
    others = _time_like(table, *_candidates(table, observed))
    labels = set(filter(table.is_label, others))
    return labels | _agreeing(table, without(others, labels), list(readings), labels)


def _candidates(table: Table, observed: Sequence[int]) -> tuple[list[int], list[int], list[int]]:
    """The columns that may give the time, those headed as if they did, and those with dates."""
    free = [k for k in table.columns if k not in observed or is_monotone(table.values[:, k])]
    free = free if len(table.names) > 1 else []
    headed = [k for k in free if _is_headed_as_time(table, k)]
    n = table.second_header  # A second table may start again, or have other kinds of time.
    first = table.part(np.arange(n)) if 3 < n < len(table.values) else table
    return free, headed, [k for k in free if _holds_dates(first, k, k in headed)]


def _cycles(table: Table, free: list[int]) -> list[int]:
    cycles = [k for k in table.having(headings.CYCLE, free) if counts_on(table, k, 0, 366)]
    return [k for k in cycles if np.ptp(table.values[:, k])]


def _time_like(table: Table, free: list[int], headed: list[int], dated: list[int]) -> list[int]:
    """The columns that are worth comparing with the time."""
    decimal = [k for k in table.having(headings.DATE, headed) if not table.is_whole(k)]
    counters = filter(table.counts_rows, table.having(headings.CLOCK, free))
    hours = [*table.having(headings.HOUR, free), *table.having(headings.MINUTE, free)]
    hours += [k for k in free if time_of_day.holds_hours(table, k)]
    cycles = _cycles(table, free)
    return sorted({*dated, *decimal, *counters, *hours, *cycles, *_parts(table, free, cycles)[1]})


def _agreeing(
    table: Table, numeric: list[int], readings: list[np.ndarray], aside: set[int]
) -> set[int]:
    found = {k for k in numeric if any(agreement.agrees(table, k, x) for x in readings)}
    if all(map(table.is_text, without(table.columns, aside, found))):  # One is left to be observed.
        return set(sorted(found)[:-1])
    return found


def _clock(
    table: Table,
    free: list[int],
    headed: list[int],
    dated: list[int],
    cycles: list[int],
    observed: Sequence[int],
    guess: bool,
) -> list[int]:
    def variety(columns: list[int]) -> int:
        return distinct(*map(table.codes, columns))

    parted, parts = _parts(table, free, cycles)
    of_day = [k for k in free if agreement.gives_time_of_day(table, k)]
    hour = [k for k in of_day if time_of_day.holds_hours(table, k)][:1]
    hour += table.having(headings.MINUTE, of_day if hour else ())[:1]
    labels = without(free, parts, of_day, cycles, dated)

    def finer(coarse: list[int], others: list[int]) -> list[int]:
        """Numbers refine a time only where it leaves the rows of a unit together."""
        is_spelled = not others or others[0] in table.words
        return others * (is_spelled or not _tells_apart(table, coarse, others, labels))

    timed = [k for k in dated if ":" in table.text(k)[0] or table.values[0, k] > 1e8]
    timed = [k for k in timed if hour and variety([k]) == variety([k, *hour])]
    options = [[k] + finer([k], hour) * (k not in timed + hour) for k in dated]
    # Prefer the column that varies most, which a date of export does not; and text to numbers.
    options.sort(key=lambda x: (variety(x), x[0] in table.words), reverse=True)
    spelled = [x for x in options if x[0] in table.words and not table.having(headings.STAMP, x)]
    if spelled and _tells_apart(table, spelled[0], [], labels):
        return spelled[0]
    if len(parted) == 2 and variety(parted[:1]) > 2 and variety(parted[1:]) > 1:
        parted = parted if finer(parted[:1], parted[1:]) else []  # Such as each year's peak week.
    if parted:  # They come after a date, unless that only names the season or the like.
        is_finest = not options or variety(parted) > 2 * variety(options[0])
        has_day = table.having(headings.PARTS["day"], parted)
        options.insert(0 if is_finest else len(options), parted + (has_day and finer(parted, hour)))
    days = [k for k in table.having(headings.PARTS["day"], headed) if table.is_whole(k)]
    counted = [[k, *hour] for k in days[:1] if variety([k, *finer([k], hour)]) > variety([k]) > 1]
    plain = sorted(headed, key=lambda k: k not in table.words and not _names_a_time(table, k))
    options += sorted(counted + [[k] for k in plain], key=variety, reverse=True)
    others = [x for x in options if not table.having(headings.STAMP, x)]
    if others and others[0] != options[0] and variety(others[0]) >= variety(options[0]):
        options = others
    texts = [k for k in free if all(map(_holds_year, table.text(k)[:4])) and variety([k]) > 3]
    spare = without(free, observed or free[-1:])  # One column is left to be observed.
    guesses = [[k] for k in texts] + [[k] for k in spare if _may_be_years(table, k)]
    worded = (k for k in spare if headings.TIME_WORD.search(table.names[k]))
    guesses += [[k] for k in worded if counts(table, k)]
    found = next(chain(filter(lambda x: variety(x) > 1, options), guesses * guess, options), [])
    for k in cycles if found else ():
        found = found + finer(found, [k]) * (variety([*found, k]) > variety(found))
    return found


def _tells_apart(table: Table, times: list[int], finer: list[int], labels: list[int]) -> bool:
    """Whether no two rows have the same time, or none of the same unit.

    A label that settles the `finer` columns, as a shift does its hour, names no unit.
    """
    when, size = groups(*map(table.codes, times)), len(table.values)
    if (span := distinct(when)) in (1, size):
        return span == size
    named = [k for k in labels if table.is_label(k) or table.having(headings.UNIT, [k])]
    named = [k for k in named if distinct(table.codes(k)) <= size / 2]
    most = np.bincount(when).max()
    codes = [[k] for k in labels[:-1] if table.is_whole(k) and distinct(table.codes(k)) == most]
    for key in filter(None, [named, *codes]):
        unit = groups(*map(table.codes, key))
        is_unit = not finer or distinct(unit, *map(table.codes, finer)) > distinct(unit)
        if is_unit and distinct(unit) <= size / 2 and distinct(when, unit) == size:
            return True
    return False


def doubt(table: Table, columns: list[int]) -> str | None:
    """Why the last of these columns of the time may be a measurement, if it may."""
    k = columns[-1]
    values, heading = table.values[:, k], table.names[k]
    if k in table.words or k in table.row_names() or not heading or not np.isfinite(values).all():
        return None
    if columns[1:]:
        is_hour = time_of_day.is_of_day(table, k) and columns[0] in table.words
        is_rare = is_hour and not often_repeat(table.codes(columns[0]))
        return "few of the dates repeat" if is_rare and len(values) > 5 else None
    is_named, levels = _names_a_time(table, k), np.unique(values)
    if spelled := digits.from_numbers(table, k, clock.hint_of(table, [k])):
        is_sure = is_named or set(spelled) != {"serial"}
        return None if is_sure else "its heading may mean something else"
    is_even = Timeline.of(levels, "close").spacing != "irregular"
    has_heading = headings.is_telling(heading) or table.plain[k] != headings.plain(heading)
    are_years = 1000 < levels[0] <= levels[-1] < 2200
    is_named |= are_years and _mentions_years(table, k)
    if not is_named and not (are_years and is_even and not table.is_whole(k)):
        steps_by_one = len(levels) > 1 and np.median(np.diff(levels)) == 1
        is_count = is_even and (levels[0] in (0, 1) or (steps_by_one and are_years))
        return None if has_heading and is_count else "its heading may mean something else"
    if is_even or are_years or often_repeat(values):
        return None
    has_ties = len(levels) < len(values) and is_monotone(values)
    if headings.is_telling(heading) and not (has_ties or _may_mark_censoring(table, k)):
        return None
    return "its steps are uneven, as those of sorted durations are"


def _may_mark_censoring(table: Table, k: int) -> bool:
    """Whether another column is an indicator that varies, or all the others are indicators."""
    others = without(
        table.columns, [k], table.row_names(), table.having(headings.UNIT, table.columns)
    )
    varies, is_indicator = [], []
    for j in (j for j in others if table.names[j]):
        levels = np.unique((codes := table.codes(j))[~np.isnan(codes)])
        varies.append(len(levels) > 1)
        is_indicator.append(len(levels) < 3 if j in table.words else set(levels[:4]) <= {0, 1, 2})
    return all(is_indicator) or bool(np.logical_and(varies, is_indicator).any())


def reason(table: Table, columns: list[int], readings: Iterable[str]) -> str:
    """Why these columns were taken for the time, given the names of their `readings`."""
    if why := doubt(table, columns):
        return f"a guess: {why}"
    if columns[1:]:
        return f"{table.listed(columns)} give it between them"
    return "it holds dates" if set(readings) - {"number"} else "it counts as a time does"


def _names_a_time(table: Table, k: int) -> bool:
    """Whether its heading mentions a time and can hardly mean anything else."""
    heading = table.names[k]
    if headings.AMBIGUOUS.fullmatch(heading):
        return False
    if table.having(headings.DATE, [k]):
        return bool(headings.DATE_WORD.search(heading))
    return headings.is_telling(table.plain[k]) or bool(headings.TIME_WORD.search(heading))


def _mentions_years(table: Table, k: int) -> bool:
    return "year" in table.plain[k] or bool(headings.TIME_WORD.search(table.names[k]))


def _may_be_years(table: Table, k: int) -> bool:
    """Under a heading that mentions no time, only where that moves no row: S may start at 2,000."""
    if not holds_years(table, k, 4):
        return False
    if k in table.row_names() or not table.names[k] or _mentions_years(table, k):
        return True
    return not table.is_whole(k) or bool((np.diff(table.values[:, k]) == 1).all())


def _holds_year(label: str) -> bool:
    return len(label) <= dates.LONGEST and bool(_YEAR.search(label))


def _parts(table: Table, free: list[int], cycles: list[int]) -> tuple[list[int], list[int]]:
    """The columns that give a date between them, if any; and all those that hold parts of one."""
    # A calendar year comes before a fiscal one, and before a season such as 2020-21.
    later = {*table.words, *table.having(headings.FISCAL, free)}
    ranked = sorted(free, key=later.__contains__)
    parts = {name: table.having(form, ranked) for name, form in headings.PARTS.items()}
    parts["year"] += [
        k for k in table.having(headings.SEASON, free) if _YEAR.match(table.text(k)[0])
    ]
    year, quarter, month, week, day = (parts[name][:1] for name in headings.UNITS)
    if not (month and (year or counts_on(table, (day or month)[0], 1, 31))):
        parts["day"] = []
    week = [k for k in week if not _runs_past(table.values[:, k], 53)]
    if week and year and (month or quarter) and not _names_a_time(table, week[0]):
        week = []  # Beside a year and a month, kW is a power.
    month = [k for k in month if not _runs_past(table.values[:, k], 12)]
    labels = [k for k in table.having(headings.CLOCK, free) if k in table.words]
    years = list(map(table.codes, year))
    labels = [k for k in labels if year and distinct(*years, table.codes(k)) > distinct(*years)]
    within = [k for k in day + cycles if year and starts_again(table, k, year[0])]
    labels = [k for k in labels if not (within and time_of_day.holds_hours(table, k))]
    finer = (parts["day"] and month + day) or week or month or quarter or (labels + within)[:1]
    return year + finer if len(year + finer) > 1 else [], list(chain(*parts.values()))


def _runs_past(values: np.ndarray, last: int) -> bool:
    """Whether it counts from the start of the series, well past the last number of a year."""
    return values.max() < 1000 and distinct(values[values > last]) > 2


def starts_again(table: Table, k: int, year: int) -> bool:
    """Whether it counts within each year, and not on through them all."""
    values, years = table.values[:, k], table.codes(year)
    is_within = table.is_whole(k) and 1 <= values.min() < values.max() <= 366
    if not is_within or 2 * distinct(years) > len(years):
        return False
    return distinct(years) == 1 or not is_monotone(values[np.lexsort([values, years])])


def counts(table: Table, k: int) -> bool:
    """Whether it moves in even steps through several values, as a time would."""
    return counts_on(table, k, -(10**9), 10**9) and distinct(table.values[:, k]) > 3


def unread(table: Table, rows: np.ndarray, free: Sequence[int]) -> Iterator[int]:
    """Columns that move in even steps as a time does, and as the time would change the series.

    They run backwards, skip or start again. Of a label, the last number counts.
    """
    named = table.having(headings.UNIT, free) + table.having(headings.SIMULATION, free)
    for k in without(free[:_LEADING], table.row_names(), named, table.columns[-1:]):
        # The first rows rule out most columns cheaply.
        if len(rows) > 5 and _shares_of_steps(table, k, rows[:1000])[0] > 0.7:
            even, rising = _shares_of_steps(table, k, rows)
            if even > 0.7 and rising < 1:
                yield k


def _shares_of_steps(table: Table, k: int, rows: np.ndarray) -> tuple[float, float]:
    """How many of a column's steps are the usual one, and how many are that and upwards."""
    values = table.values[rows, k]
    if k in table.words:
        found = map(_LAST_NUMBER.search, table.text(k)[rows])
        values = np.array([x[1] if x else "nan" for x in found], float)
    if not (np.abs(values) < 1e19).all():
        return 0.0, 0.0
    usual = np.median(steps := np.diff(values))
    # Decimal years are printed coarsely, so their steps look uneven.
    is_decimal_year = 1500 < values[0] < 2100 and abs(usual) < 0.6
    rounding = 0.55 if is_decimal_year and values[0] % 1 + values[1] % 1 else 1e-6
    even = np.mean(np.abs(steps - usual) < rounding * abs(usual))
    return even, even * (usual > 0)


def counts_on(table: Table, k: int, least: int, most: int) -> bool:
    """Whether it stays in this range, and most of its changes are one step round it."""
    values = table.values[:, k]
    if not (least <= values[0] <= most and table.is_whole(k)):
        return False
    if values.min() < least or values.max() > most:
        return False
    steps = (changes := np.diff(values).astype(np.int64))[changes != 0] % int(np.ptp(values) + 1)
    needed = max(0.6 * len(steps), min(len(steps), 4))
    return not steps.size or np.sum(steps == np.median(steps)) >= needed


def holds_years(table: Table, k: int, least: int) -> bool:
    """Whether it runs through at least so many years, under any heading but a unit's."""
    values = table.values[:, k]
    if not 1800 <= values[0] <= 2100 or table.having(headings.UNIT, [k]):
        return False
    if not table.is_whole(k):  # Such as 1962.25, 1962.5.
        is_long = is_monotone(values) and 1 <= abs(values[-1] - values[0]) < len(values) / 2
        return is_long and Timeline.of(values, "close").spacing == "regular"
    steps = np.diff(values.clip(0, 9999)) * (1 if values[0] < values[-1] else -1)
    return bool((steps > 0).all() and (steps == 1).sum() >= max(least - 1, 0.7 * len(steps)))


def frequencies(table: Table, rows: np.ndarray, k: int) -> dict[str, np.ndarray]:
    """If a series' years are listed beside finer times: the rows of each kind, the finest last."""
    values = table.values[rows, k]
    is_year = (values > 1500) & (values < 2100)
    # A single year may be a month whose last digits were lost.
    least = 1 if table.second_header else 2
    if not least <= is_year.sum() < len(rows) / 2 or (values[~is_year] < 15_000).any():
        return {}
    finer = rows[~is_year][0]
    if np.isnan(table.values[finer, k]) and not dates.looks_like_date(table.text(k)[finer]):
        return {}  # Such as 2021 (p).
    is_quarter = np.array([bool(_QUARTER.search(x)) for x in table.text(k)[rows]])
    kinds = {"year": is_year, "quarter": is_quarter, "month": ~(is_year | is_quarter)}
    return {name: rows[kept] for name, kept in kinds.items() if kept.any()}


def _is_headed_as_time(table: Table, k: int) -> bool:
    """A heading such as ``time`` may also be that of an observed duration: the values decide."""
    heading, values = table.plain[k], table.values[:, k]
    is_part = any(form.fullmatch(heading) for x, form in headings.PARTS.items() if x != "day")
    is_date, is_clock = headings.DATE.fullmatch(heading), headings.CLOCK.fullmatch(heading)
    if table.is_text(k):
        has_digit = any(map(str.isdigit, table.text(k)[0]))
        return bool(is_part or (is_date and has_digit) or heading in ("date", "day", "time"))
    if (is_part or is_date or is_clock) and not (k in table.words or _names_a_time(table, k)):
        spelled = set(digits.from_numbers(table, k, clock.hint_of(table, [k])))
        spelled -= {"serial", "unix"} if is_date else set()
        # Such as kW, or the votes for a candidate.
        if not (spelled or counts_on(table, k, 0, 10**13) or (np.diff(values) >= 0).all()):
            return False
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
    if not (headed or _can_only_be_dates(table, k)):
        return False
    return bool(digits.from_numbers(table, k, clock.hint_of(table, [k])))


def _can_only_be_dates(table: Table, k: int) -> bool:
    """Days such as 20200131, periods such as 202005, Unix time, or a first column's long run."""
    values = table.values[:, k]
    # A year and a quarter, such as 20104
    if 18_000 < values[0] < 21_000 and {*values[:40].clip(0, 1e5) % 10} == {1, 2, 3, 4}:
        return len(values) > 7
    if not (values[0] > 1e5 or digits.turns_a_year(values)) or not table.is_whole(k):
        return False
    is_varied, is_unit = distinct(values) > 3, table.having(headings.UNIT, [k])
    is_day = 15e6 < values.min() <= values.max() < 22e6 and (values % 100).max() < 32
    is_period = counts_on(table, k, 180_001, 210_053) or digits.turns_a_year(values)
    if is_varied and (is_day or (is_period and not is_unit)):
        return True
    gaps = np.diff(values.clip(0, 1e19))
    is_unix = is_varied and values.min() > 1e8 and (values % 60 == 0).all()  # In whole minutes
    if is_unix and (values.min() > 1e11 or np.median(np.abs(gaps)) <= 7 * 86_400):
        gaps = gaps[gaps != 0]
    elif k or values[0] < 1e5 or not is_monotone(values):
        return False
    is_even = len(gaps) > 2 and gaps.any() and np.mean(gaps == np.median(gaps)) >= 0.5
    return bool(is_even or (is_day and not any(table.names)))
