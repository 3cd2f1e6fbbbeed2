"""Tells a sample from a series: a column headed ``year`` or ``time`` may be just an observation."""

from collections.abc import Sequence
from itertools import chain, combinations

import numpy as np

from sbi_meta.times.rows import clock, digits, time_columns, units
from sbi_meta.times.table.table import Table, distinct, often_repeat
from sbi_meta.times.timeline import Timeline, is_monotone

_ROWS_OF_A_UNIT = 1.5  # On average, at least: a panel of two waves may lose a third of its units.
_LIKELY_LABELS = 8  # Columns that are tried in twos and threes.


def is_doubtful(table: Table, k: int) -> bool:
    """Whether it holds plain numbers that are in no order, or rise with many repeats."""
    values = table.values[:, k]
    if not np.isfinite(values).all() or distinct(values) == 1:
        return False
    if is_monotone(values) and (values[0] > values[-1] or not often_repeat(values)):
        return False
    return not digits.from_numbers(table, k, clock.hint_of(table, [k]))


def is_sample(table: Table, times: np.ndarray, free: Sequence[int], telling: list[int]) -> bool:
    """Whether doubtful `times` are no panel's, and no shuffled series'.

    The `telling` columns tell apart some of the rows that have the same time.
    """
    counts = time_columns.unread(table, np.arange(len(times)), free)  # Such as W41 and W42.
    if units.headed_as_units(table, telling) or any(k in table.words for k in counts):
        return False
    if not often_repeat(times):
        return not telling and Timeline.of(np.unique(times), "close").spacing == "irregular"
    most, span = units.most_at_once(times), distinct(times)
    lost_its_labels = most <= span and len(times) >= 0.7 * most * span
    return not (lost_its_labels or _has_units(table, times, free, telling))


def _has_units(table: Table, times: np.ndarray, free: Sequence[int], telling: list[int]) -> bool:
    """Whether some columns tell nearly all rows of a time apart, and recur from time to time.

    Any covariate tells some rows of a sample apart. Enough to tell all apart leave each on its own.
    """
    most = len(times) / _ROWS_OF_A_UNIT
    codes = [k for k in free if table.is_label(k) or table.is_whole(k)]
    few = [k for k in codes if 1 < distinct(table.codes(k)) <= most]
    likely = sorted(few, key=lambda k: not table.is_label(k))[:_LIKELY_LABELS]
    keys = chain([telling], zip(few), combinations(likely, 2), combinations(likely, 3))
    each = ([*map(table.codes, key)] for key in keys if key)
    return any(distinct(*x) <= most and distinct(times, *x) >= 0.9 * len(times) for x in each)
