"""A table with one column of log-likelihoods: a row for each piece, or for each simulation."""

import numpy as np

from sbi_meta.core import dates
from sbi_meta.io import clock
from sbi_meta.io.points import (
    PARAM_COLUMN,
    Layout,
    Points,
    finite_numbers,
    identifiers_in,
    listed,
    points_in,
)
from sbi_meta.io.table import Table
from sbi_meta.io.text import option
from sbi_meta.storage import headings


def from_long(
    table: Table, column: int, free: list[int], layout: Layout
) -> tuple[np.ndarray, Points]:
    """The n by M matrix in `column`, and the points among the `free` columns."""
    if layout.piece_column is None:
        found = table.having(headings.PIECE, free)
        found.sort(key=lambda k: headings.plain(table.names[k]) in ("time", "date"))
    else:
        found = [table.find("--piece-column", layout.piece_column)]
    free = [k for k in free if k not in found]
    points = points_in(table, free, layout)
    ll = table.numbers([column])[:, 0]
    identifiers = [table.codes(k) for k in identifiers_in(table, free)]
    weights = [] if points.weights is None else [points.weights]
    group = _groups(np.column_stack([np.zeros(len(ll)), *identifiers, points.values, *weights]))
    if not found:
        _check_totals(table, free, layout, repeated=bool(identifiers) and group.max() + 1 < len(ll))
        return ll[None, :], points

    piece = _piece_numbers(table, found[0])
    # The k-th time that a point meets a piece belongs to the k-th simulation at that point.
    repeat = _occurrences(group * (piece.max() + 1) + piece)
    if identifiers and repeat.any() and not table.repeats_header:
        raise ValueError(
            f"{table.place(int(repeat.argmax()))} repeats a piece of its simulation. Remove the "
            "copy, or give each simulation a number of its own."
        )
    group = _groups(np.column_stack([group, repeat]))
    firsts, counts = np.unique(group, return_index=True, return_counts=True)[1:]
    n = piece.max() + 1
    if (counts != n).any():
        raise ValueError(
            f"{table.place(firsts[counts.argmin()])}: this simulation has {counts.min()} of the "
            f"{n} values of {table.name(found[0])}. Complete or remove it. If a column that is not "
            f"a parameter changes from piece to piece, choose the parameters with {PARAM_COLUMN}."
        )
    matrix = np.empty((n, len(firsts)), order="F")
    matrix[piece, group] = ll
    return matrix, Points(
        points.values[firsts], points.labels, weights[0][firsts] if weights else None
    )


def _check_totals(table: Table, free: list[int], layout: Layout, repeated: bool) -> None:
    """Refuse to take pieces for totals, which would count each as a simulation."""
    if layout.param_columns is not None and not repeated:
        return
    identifiers = identifiers_in(table, free)
    others = {*identifiers, *table.having(headings.WEIGHT, free)}
    for k in free:
        is_label = table.is_text(k)
        if k in others or not (is_label or table.is_whole(k)):
            continue
        values, counts = np.unique(table.codes(k), return_counts=True)
        if len(values) > 2 and (counts == counts[0]).all() and (np.diff(values) == 1).all():
            raise ValueError(
                f"{table.source}: column {table.name(k)} could number the pieces of each "
                f"simulation. If so, give {option('piece_column', table.name(k))}. If each row is "
                f"a whole simulation, name the parameters with {PARAM_COLUMN}."
            )
    if repeated and not table.repeats_header:
        raise ValueError(
            f"{table.source} has several rows for one {listed(table, identifiers)}. If they are "
            f"pieces, number them in a column and give {option('piece_column', 'NAME')}; if they "
            "are whole simulations, give each a number of its own."
        )


def _piece_numbers(table: Table, column: int) -> np.ndarray:
    """Each row's piece, from 0, in order of number or date."""
    if column not in table.words:
        return np.unique(finite_numbers(table, [column])[:, 0], return_inverse=True)[1]
    codes = table.codes(column).astype(int)
    words = table.words[column]
    labels = [words.get(row, "") for row in np.unique(codes, return_index=True)[1].tolist()]
    readings = list((dates.readings(labels) or clock.numbers_in(labels)).values())
    if not readings or any((times[1:] > times[:-1]).all() for times in readings):
        return codes
    ranks = [np.argsort(np.argsort(times, kind="stable")) for times in readings]
    if any(not np.array_equal(rank, ranks[0]) for rank in ranks):
        raise ValueError(
            f"{table.source}: the dates in column {table.name(column)} could have the day or the "
            "month first, which changes their order. Write them as 2010-01-31."
        )
    return ranks[0][codes]


def _groups(keys: np.ndarray) -> np.ndarray:
    """A number for each distinct row, in order of first appearance."""
    changes = np.r_[True, (keys[1:] != keys[:-1]).any(axis=1)]  # Sorting only these is far quicker.
    _, firsts, inverse = np.unique(keys[changes], axis=0, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(firsts))[inverse.ravel()][np.cumsum(changes) - 1]


def _occurrences(keys: np.ndarray) -> np.ndarray:
    """For each key, how many equal ones come before it."""
    order = np.argsort(keys, kind="stable")
    counts = np.empty(len(keys), dtype=int)
    counts[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return counts
