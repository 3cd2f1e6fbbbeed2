"""The ways a table can hold simulations: a row each, a row a piece, or a plain matrix."""

import re
from collections.abc import Mapping

import numpy as np

from sbi_meta.core import checks
from sbi_meta.core.transforms import Transform
from sbi_meta.io.long_table import from_long
from sbi_meta.io.points import (
    Layout,
    Points,
    identifiers_in,
    listed,
    named_parameters,
    points_in,
)
from sbi_meta.io.table import Table, distinct
from sbi_meta.io.text import option
from sbi_meta.metamodel.simll import CASES, SimLL, from_owned
from sbi_meta.storage import headings

# What data.frame(theta, t(ll)) and as.data.frame call a matrix's columns.
_R_NUMBERED = (re.compile(r"V(\d+)"), re.compile(r"X(\d+)"))


def assemble(
    source: str,
    ll: np.ndarray,
    points: Points,
    case: str | None = None,
    own: Mapping[str, Transform] | None = None,
) -> SimLL:
    """`own` holds the transforms that a label such as ``custom(x)`` cannot spell."""
    custom = {kind.label(name): (name, kind) for name, kind in (own or {}).items()}
    pairs = [custom.get(label) or headings.split_label(label) for label in points.labels]
    named = bool(pairs) and all(points.labels)
    try:
        return from_owned(
            np.asfortranarray(ll),  # One memory order, so that every format gives the same sums.
            points.values if points.values.size else None,
            points.weights,
            [name for name, _ in pairs] if named else None,
            dict(pairs) if named else None,
            case,
        )
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from None


def simulations(table: Table, layout: Layout, points: Points | None) -> SimLL:
    """`points` are the parameters from a second file or object, if one was named."""
    free = sorted(set(table.columns) - set(table.row_names()))
    if layout.param_columns is not None:
        free = sorted(set(free) - set(named_parameters(table, layout)))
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
        ll = table.numbers(pieces, last_use=True).T
    elif len(totals) > 1:
        raise ValueError(
            f"{table.source} has log-likelihoods in columns {listed(table, totals)}. Keep one."
        )
    elif totals:
        ll, own = from_long(table, totals[0], [k for k in free if k != totals[0]], layout)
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
    return assemble(table.source, ll, own, _case(table))


def _case(table: Table) -> str | None:
    for k in table.having(headings.CASE, list(table.words)):
        labels = {word.lower() for word in table.words[k].values()}
        if len(labels) == 1 and labels <= set(CASES) and len(table.words[k]) == len(table.values):
            return labels.pop()
    return None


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
            f"{listed(table, table.columns)}). If it is a plain matrix, give its parameters with "
            f"{option('params', 'FILE or OBJECT')}; if all its simulations are at one point, give "
            f"{option('simulations_in', 'columns or rows')}."
        )
    labels = {*table.having(headings.PIECE, free[:1]), *identifiers_in(table, free[:1])}
    free = [k for k in free if k not in labels and not (k == free[0] and table.is_text(k))]
    _check_no_parameter_column(table, free, points)
    shape = (len(table.values), len(free))
    simulations_in = layout.simulations_in or _orientation(table.source, shape, points)
    values = table.numbers(free, column_major=simulations_in == "columns")
    if simulations_in == "columns" and table.repeats_header:
        for k in table.row_names():
            if distinct(table.codes(k)) < len(values):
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
