"""The ways a table can hold simulations: a row each, a row a piece, or a plain matrix."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sbi_meta import checks, doubts, limits
from sbi_meta.io import dates, headings
from sbi_meta.io.table import Table
from sbi_meta.io.text import ReadingWarning, option
from sbi_meta.simll import SimLL, from_owned

_PARAM_COLUMN = "--param-column NAME (param_columns= in Python)"
# What data.frame(theta, t(ll)) and as.data.frame call a matrix's columns.
_R_NUMBERED = (re.compile(r"V(\d+)"), re.compile(r"X(\d+)"))


@dataclass(frozen=True)
class Layout:
    """What the user says about the columns. None leaves it to the headings."""

    simulations_in: str | None
    param_columns: Sequence[str | int] | None
    piece_column: str | int | None


@dataclass(frozen=True)
class Points:
    """Parameter values, one row a simulation, with their headings and perhaps weights."""

    values: np.ndarray
    labels: Sequence[str] = ()
    weights: np.ndarray | None = None


def assemble(source: str, ll: np.ndarray, points: Points) -> SimLL:
    pairs = [headings.split_label(label) for label in points.labels]
    named = bool(pairs) and all(points.labels)
    try:
        return from_owned(
            np.asfortranarray(ll),  # One memory order, so that every format gives the same sums.
            points.values if points.values.size else None,
            points.weights,
            [name for name, _ in pairs] if named else None,
            dict(pairs) if named else None,
        )
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from None


def simulations(table: Table, layout: Layout, points: Points | None) -> SimLL:
    """`points` are the parameters from a second file or object, if one was named."""
    free = sorted(set(table.columns) - set(table.row_names()))
    if layout.param_columns is not None:
        free = sorted(set(free) - set(_named_parameters(table, layout)))
    pieces = _numbered(table, free, headings.NUMBERED_LOGLIK, plain=True)
    totals = table.having(headings.LOGLIK, free)
    if layout.simulations_in and not totals:
        return _matrix(table, free, layout, points)
    if not pieces and not totals and points is None:
        pieces = _numbered_by_r(table, free, layout)
    if pieces:
        own = points_in(table, sorted(set(free) - {*pieces, *totals}), layout)
        if points is not None and not own.values.size and own.weights is None:
            return _matrix(table, pieces, layout, points)
        ll = table.numbers(pieces).T
    elif len(totals) > 1:
        raise ValueError(
            f"{table.source} has log-likelihoods in columns {_listed(table, totals)}. Keep one."
        )
    elif totals:
        ll, own = _long(table, totals[0], [k for k in free if k != totals[0]], layout)
    else:
        return _matrix(table, free, layout, points)
    if points is not None and own.values.size:
        raise ValueError(
            f"{table.source} has its own parameters ({checks.some(own.labels)}). "
            "Leave out --params (params= in Python)."
        )
    if points is not None:
        weights = own.weights if points.weights is None else points.weights
        own = Points(points.values, points.labels, weights)
    return assemble(table.source, ll, own)


def parameter_file(table: Table, layout: Layout) -> Points:
    if any(table.names):
        points = points_in(table, sorted(set(table.columns) - set(table.row_names())), layout)
    else:
        points = Points(_finite(table, sorted(set(table.columns) - set(table.row_names()))))
    if not points.values.size:
        raise ValueError(f"{table.source} has no column of parameters. Give {_PARAM_COLUMN}.")
    if len(points.values) == 1:  # One parameter, written across the page.
        return Points(points.values.T)
    return points


def points_in(table: Table, free: Sequence[int], layout: Layout) -> Points:
    """The parameters and weights among the `free` columns, for each row."""
    named = _named_parameters(table, layout)
    free = [k for k in free if k not in named]
    weights = table.having(headings.WEIGHT, free)
    if len(weights) > 1:
        raise ValueError(f"{table.source} has weights in {_listed(table, weights)}. Keep one.")
    if layout.param_columns is None:
        aside = {*weights, *_identifiers(table, free)}
        named = [k for k in free if k not in aside and not table.is_text(k)]
        if len(named) > limits.MAX_PARAMETERS:
            raise ValueError(
                f"{table.source} has {len(named):,} columns of parameters ({_listed(table, named)})"
                f", over the limit of {limits.MAX_PARAMETERS}. Choose with {_PARAM_COLUMN}."
            )
        _warn_of_categories(table, [k for k in free if k not in aside and k not in named])
    labels = [table.name(k) for k in named]
    return Points(_finite(table, named), labels, _finite(table, weights) if weights else None)


def _named_parameters(table: Table, layout: Layout) -> list[int]:
    return [table.find("--param-column", name) for name in layout.param_columns or ()]


def _identifiers(table: Table, among: Sequence[int]) -> list[int]:
    found = table.having(headings.SIMULATION, among)
    return [k for k in found if k in table.words or table.is_whole(k)]


def _warn_of_categories(table: Table, columns: list[int]) -> None:
    for k in columns:
        labels = list(dict.fromkeys(table.words[k].values()))
        if 1 < len(labels) <= len(table.values) / 2 and not dates.looks_like_date(labels[0]):
            message = (
                f"{table.source}: column {table.name(k)} ({checks.some(labels)}) is text and was "
                "set aside, so its groups are pooled. If they differ in model or data, split them."
            )
            doubts.warn([ReadingWarning(message)])


def _finite(table: Table, columns: Sequence[int]) -> np.ndarray:
    values = table.numbers(columns)
    if not np.isfinite(values).all():
        row, k = np.argwhere(~np.isfinite(values))[0]
        raise ValueError(
            f"{table.place(row)}: {table.name(columns[k])} is missing or infinite. Mend the row, "
            f"or if that column is not a parameter, choose those that are with {_PARAM_COLUMN}."
        )
    return values


def _listed(table: Table, columns: Sequence[int]) -> str:
    return checks.some([table.name(k) for k in columns])


def _numbered(table: Table, free: list[int], form: re.Pattern[str], plain: bool) -> list[int]:
    """Columns such as ll_1 to ll_n, in the order of their numbers."""
    names = (headings.plain(table.names[k]) if plain else table.names[k] for k in free)
    matches = zip(map(form.fullmatch, names), free, strict=True)
    found = sorted((int(match[1]), k) for match, k in matches if match)
    for place, (number, k) in enumerate(found):
        if number != found[0][0] + place:
            raise ValueError(
                f"{table.source} has column {table.name(k)} after {table.name(found[place - 1][1])}"
                ", so a piece is missing or repeated. Number the pieces 1, 2, 3 and so on."
            )
    return [k for _, k in found]


def _numbered_by_r(table: Table, free: list[int], layout: Layout) -> list[int]:
    for form in _R_NUMBERED:
        if pieces := _numbered(table, free, form, plain=False):
            others = sorted(set(free) - {*pieces, *table.having(headings.PIECE, free)})
            clash = any(re.fullmatch(r"[VX]\d+\.\d+", table.names[k]) for k in others)
            if layout.param_columns or (not clash and points_in(table, others, layout).labels):
                return pieces
    return []


def _matrix(table: Table, free: list[int], layout: Layout, points: Points | None) -> SimLL:
    if points is None and layout.simulations_in is None:
        raise ValueError(
            f"{table.source} has no column called ll, or ll_1, ll_2 and so on (it has "
            f"{_listed(table, table.columns)}). If it is a plain matrix, give its parameters with "
            f"{option('params', 'FILE or OBJECT')}; if all its simulations are at one point, give "
            f"{option('simulations_in', 'columns or rows')}."
        )
    labels = {*table.having(headings.PIECE, free[:1]), *_identifiers(table, free[:1])}
    free = [k for k in free if k not in labels and not (k == free[0] and table.is_text(k))]
    _check_no_parameter_column(table, free, points)
    shape = (len(table.values), len(free))
    simulations_in = layout.simulations_in or _orientation(table.source, shape, points)
    values = table.numbers(free, column_major=simulations_in == "columns")
    if simulations_in == "columns" and table.repeats_header:
        for k in table.row_names():
            if len(np.unique(table.codes(k))) < len(values):
                raise ValueError(
                    f"{table.source} holds several matrices, one below another, whose rows are "
                    "the same pieces. Give them as separate files, each with its --params."
                )
    ll = values if simulations_in == "columns" else values.T
    if points is not None and len(points.values) != ll.shape[1]:
        raise ValueError(
            f"{table.source} has {ll.shape[1]} {simulations_in}, but there are "
            f"{len(points.values)} points. Check --params and --simulations-in."
        )
    return assemble(table.source, ll, points or Points(np.empty(0)))


def _check_no_parameter_column(table: Table, free: list[int], points: Points | None) -> None:
    """A matrix's headings differ only in their numbers. One that stands out is not a piece."""
    stems = [re.sub(r"\d+", "", table.names[k]) for k in free]
    given = set(points.labels) if points else set()
    numbered = len(stems) > 2 and stems[-1] == stems[-2] and stems[-1].strip("-.,e")
    if (numbered and stems[0] != stems[-1] and not table.names[free[-1]].startswith(stems[0])) or (
        stems and table.names[free[0]] in given - {"V1", "X1"}
    ):
        raise ValueError(
            f"{table.source} is read as a plain matrix, but its column {table.name(free[0])} is "
            "unlike the others. Remove it, or if it is a parameter, leave out --params and "
            "--simulations-in and head the pieces ll_1, ll_2 and so on."
        )


def _orientation(source: str, shape: tuple[int, ...], points: Points | None) -> str:
    size = len(points.values) if points else 0
    if shape == (size, size):
        raise ValueError(
            f"{source} is a square matrix ({size} by {size}), so its simulations could be its "
            f"columns or its rows. Give {option('simulations_in', 'columns or rows')}."
        )
    if size not in shape:
        raise ValueError(
            f"{source} has {shape[0]} rows and {shape[1]} columns, but there are {size} points. "
            "Give one point for each simulation, and check that neither file was cut short."
        )
    return "columns" if size == shape[1] else "rows"


def _long(table: Table, column: int, free: list[int], layout: Layout) -> tuple[np.ndarray, Points]:
    """One column of log-likelihoods: a row for each piece, or else for each simulation's total."""
    if layout.piece_column is None:
        found = table.having(headings.PIECE, free)
        found.sort(key=lambda k: headings.plain(table.names[k]) in ("time", "date"))
    else:
        found = [table.find("--piece-column", layout.piece_column)]
    free = [k for k in free if k not in found]
    points = points_in(table, free, layout)
    ll = table.numbers([column])[:, 0]
    identifiers = [table.codes(k) for k in _identifiers(table, free)]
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
            f"a parameter changes from piece to piece, choose the parameters with {_PARAM_COLUMN}."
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
    identifiers = _identifiers(table, free)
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
                f"a whole simulation, name the parameters with {_PARAM_COLUMN}."
            )
    if repeated and not table.repeats_header:
        raise ValueError(
            f"{table.source} has several rows for one {_listed(table, identifiers)}. If they are "
            f"pieces, number them in a column and give {option('piece_column', 'NAME')}; if they "
            "are whole simulations, give each a number of its own."
        )


def _piece_numbers(table: Table, column: int) -> np.ndarray:
    """Each row's piece, from 0, in order of number or date."""
    if column not in table.words:
        return np.unique(_finite(table, [column])[:, 0], return_inverse=True)[1]
    codes = table.codes(column).astype(int)
    words = table.words[column]
    labels = [words.get(row, "") for row in np.unique(codes, return_index=True)[1].tolist()]
    readings = dates.readings(labels)
    numbered = [
        re.fullmatch(r"\D*(\d+)", label) for label in labels
    ]  # As pivot_longer leaves them.
    if not readings and all(numbered):
        readings = [np.array([int(match[1]) for match in numbered if match])]
    if not readings or any((np.diff(times) > 0).all() for times in readings):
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
