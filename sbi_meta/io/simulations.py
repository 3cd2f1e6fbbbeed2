"""The ways a table can hold simulations: a row each, a row a piece, or a plain matrix."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from sbi_meta.core import checks, limits
from sbi_meta.core.transforms import Transform
from sbi_meta.metamodel.simll import CASES, SimLL, from_owned
from sbi_meta.times import dates
from sbi_meta.times.rows import clock
from sbi_meta.times.table import headings
from sbi_meta.times.table.options import Options, option, warn
from sbi_meta.times.table.table import (
    Table,
    distinct,
    first_rows,
    groups,
    ranks,
    with_missing,
    without,
)

_PARAM_COLUMN = "--param-column NAME (param_columns= in Python)"
_DIRECTION = option("simulations_in", "columns or rows")


class Points(NamedTuple):
    """Parameter values, one row a simulation, with their headings and perhaps weights."""

    values: np.ndarray
    labels: Sequence[str] = ()
    weights: np.ndarray | None = None


def assemble(
    source: str, ll: np.ndarray, points: Points, case: str | None, own: Mapping[str, Transform]
) -> SimLL:
    """`own` holds the transforms that a label such as ``custom(x)`` cannot spell."""
    custom = {kind.label(name): (name, kind) for name, kind in own.items()}
    pairs = [custom.get(label) or headings.split_label(label) for label in points.labels]
    names = [name for name, _ in pairs] if pairs and all(points.labels) else None
    ll = np.asfortranarray(ll)  # One memory order, so that every format gives the same sums.
    values = points.values if points.values.size else None
    try:
        return from_owned(ll, values, points.weights, names, dict(pairs) if names else None, case)
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from None


def from_table(table: Table, options: Options, points: Points | None) -> SimLL:
    """`points` are the parameters from a second file or object, if one was named."""
    table.refuse_total(untimed=0 in table.words)
    table.blank(options.missing_words)
    named = table.find("--param-column", options.param_columns)
    free = without(table.columns, table.row_names(), named)
    pieces = _numbered(table, free, headings.NUMBERED_LOGLIK, table.plain)
    totals = table.having(headings.LOGLIK, free)
    if options.simulations_in and not totals:
        pieces = []
    elif not pieces and not totals and points is None:
        pieces = _numbered_by_r(table, free, options)
    own, case = Points(np.empty(0)), None
    if pieces:
        own = _points_in(table, without(free, pieces, totals), options)
    if pieces and (points is None or own.values.size or own.weights is not None):
        ll, case = table.numbers(pieces, last_use=True).T, _case(table)
    elif pieces or not totals:
        ll = _matrix(table, pieces or free, options.simulations_in, points)
    elif len(totals) > 1:
        raise ValueError(f"{table.source} has log-likelihoods in {table.listed(totals)}. Keep one.")
    else:
        (ll, own), case = _long(table, totals[0], without(free, totals), options), _case(table)
    if points is not None and own.values.size:
        raise ValueError(
            f"{table.source} has its own parameters ({checks.some(own.labels)}). "
            "Leave out --params (params= in Python)."
        )
    if points is not None:
        own = points._replace(weights=own.weights) if points.weights is None else points
    ll = with_missing(ll, options.missing_codes, table.source)
    return assemble(table.source, ll, own, case, {})


def parameter_file(table: Table, options: Options) -> Points:
    table.refuse_total()
    free = without(table.columns, table.row_names())
    points = _points_in(table, free, options) if any(table.names) else Points(_finite(table, free))
    if not points.values.size:
        raise ValueError(f"{table.source} has no column of parameters. Give {_PARAM_COLUMN}.")
    # One row is one parameter, written across the page.
    return Points(points.values.T) if len(points.values) == 1 else points


def _points_in(table: Table, free: Sequence[int], options: Options) -> Points:
    """The parameters and weights among the `free` columns, for each row."""
    named = table.find("--param-column", options.param_columns)
    weights = table.having(headings.WEIGHT, without(free, named))
    if len(weights) > 1:
        raise ValueError(f"{table.source} has weights in {table.listed(weights)}. Keep one.")
    if options.param_columns is None:
        free = without(free, weights, _identifiers(table, free))
        named = [k for k in free if not table.is_text(k)]
        if len(named) > limits.MAX_PARAMETERS:
            raise ValueError(
                f"{table.source} has {len(named):,} columns of parameters ({table.listed(named)})"
                f", over the limit of {limits.MAX_PARAMETERS}. Choose with {_PARAM_COLUMN}."
            )
        for k in without(free, named):
            labels = list(dict.fromkeys(table.words_in(k)))
            if 1 < len(labels) <= len(table.values) / 2 and not dates.looks_like_date(labels[0]):
                warn(
                    f"{table.source}: column {table.name(k)} ({checks.some(labels)}) is text and "
                    "was set aside, so its groups are pooled. If they differ in model or data, "
                    "split them."
                )
    labels = list(map(table.name, named))
    return Points(_finite(table, named), labels, _finite(table, weights)[:, 0] if weights else None)


def _identifiers(table: Table, among: Sequence[int]) -> list[int]:
    found = table.having(headings.SIMULATION, among)
    return [k for k in found if k in table.words or table.is_whole(k)]


def _finite(table: Table, columns: Sequence[int]) -> np.ndarray:
    if not np.isfinite(values := table.numbers(columns)).all():
        row, k = np.argwhere(~np.isfinite(values))[0]
        raise ValueError(
            f"{table.place(row)}: {table.name(columns[k])} is missing or infinite. Mend the row, "
            f"or if that column is not a parameter, choose those that are with {_PARAM_COLUMN}."
        )
    return values


def _case(table: Table) -> str | None:
    found = ({x.lower() for x in table.words[k]} for k in table.having(headings.CASE, table.words))
    return next((labels.pop() for labels in found if len(labels) == 1 and labels <= {*CASES}), None)


def _numbered(table: Table, free: list[int], form: re.Pattern[str], names: list[str]) -> list[int]:
    """Those of the `free` columns with `names` such as ll_1 to ll_n, in order of number."""
    found = sorted((int(match[1]), k) for k in free if (match := form.fullmatch(names[k])))
    for place, (number, k) in enumerate(found):
        if number != found[0][0] + place:
            raise ValueError(
                f"{table.source} has column {table.name(k)} after {table.name(found[place - 1][1])}"
                ", so a piece is missing or repeated. Number the pieces 1, 2, 3 and so on."
            )
    return [k for _, k in found]


def _numbered_by_r(table: Table, free: list[int], options: Options) -> list[int]:
    """What data.frame(theta, t(ll)) and as.data.frame call a matrix's columns."""
    for form in re.compile(r"V(\d+)"), re.compile(r"X(\d+)"):
        if pieces := _numbered(table, free, form, table.names):
            others = without(free, pieces, table.having(headings.PIECE, free))
            clash = any(re.fullmatch(r"[VX]\d+\.\d+", table.names[k]) for k in others)
            if options.param_columns or (not clash and _points_in(table, others, options).labels):
                return pieces
    return []


def _matrix(table: Table, free: list[int], along: str | None, points: Points | None) -> np.ndarray:
    """The n by M matrix of a table whose simulations are `along` its columns or its rows."""
    if points is None and along is None:
        raise ValueError(
            f"{table.source} has no column called ll, or ll_1, ll_2 and so on (it has "
            f"{table.listed(table.columns)}). If it is a plain matrix, give its parameters with "
            f"{option('params', 'FILE or OBJECT')}; if all its simulations are at one point, give "
            f"{_DIRECTION}."
        )
    labels = table.having(headings.PIECE, first := free[:1]) or _identifiers(table, first)
    free = without(free, labels, filter(table.is_text, first))
    _check_no_parameter_column(table, free, points)
    sizes = {"rows": len(table.values), "columns": len(free)}
    fitting = [x for x in sizes if along in (x, None)]
    fitting = [x for x in fitting if not points or sizes[x] == len(points.values)]
    if points and not fitting:
        raise ValueError(
            f"{table.source} has {len(table.values)} rows and {len(free)} columns, but there are "
            f"{len(points.values)} points. Give one point for each simulation, and check "
            "--simulations-in and that neither file was cut short."
        )
    if len(fitting) > 1:
        raise ValueError(
            f"{table.source} is a square matrix ({len(free)} by {len(free)}), so its simulations "
            f"could be its columns or its rows. Give {_DIRECTION}."
        )
    if fitting == ["rows"]:
        return table.numbers(free).T
    table.refuse_text(free)
    names = table.row_names() if table.second_header else []
    if any(distinct(table.codes(k)) < len(table.values) for k in names):
        raise ValueError(
            f"{table.source} holds several matrices, one below another, whose rows are the same "
            "pieces. Give them as separate files, each with its --params."
        )
    return table.values[:, free]


def _check_no_parameter_column(table: Table, free: list[int], points: Points | None) -> None:
    """A matrix's headings differ only in their numbers. One that stands out is not a piece."""
    stems = [re.sub(r"\d+", "", table.names[k]) for k in free]
    given = set(points.labels) if points else set()
    is_numbered = len(stems) > 2 and stems[-1] == stems[-2] != stems[0] and stems[-1].strip("-.,e")
    stands_out = is_numbered and not table.names[free[-1]].startswith(stems[0])
    if stands_out or (stems and table.names[free[0]] in given - {"V1", "X1"}):
        raise ValueError(
            f"{table.source} is read as a plain matrix, but its column {table.name(free[0])} is "
            "unlike the others. Remove it, or if it is a parameter, leave out --params and "
            "--simulations-in and head the pieces ll_1, ll_2 and so on."
        )


def _long(table: Table, total: int, free: list[int], options: Options) -> tuple[np.ndarray, Points]:
    """The n by M matrix in the column `total`, and the points among the `free` columns."""
    found = table.having(headings.PIECE, free)
    found.sort(key=lambda k: table.plain[k] in ("time", "date"))
    if options.piece_column is not None:
        found = table.find("--piece-column", options.piece_column)
    free = without(free, found)
    values, labels, weights = points = _points_in(table, free, options)
    table.refuse_text([total])
    ll, identifiers = table.values[:, total], _identifiers(table, free)
    same = np.broadcast_to(0, len(ll)) if weights is None else weights
    group = groups(same, *map(table.codes, identifiers), *values.T)
    if not found:
        _check_totals(table, free, options, identifiers if group.max() + 1 < len(ll) else [])
        return ll[None, :].copy(), points

    piece = _piece_numbers(table, found[0])
    if distinct(group * (n := piece.max() + 1) + piece) < len(ll):
        # The k-th time that a point meets a piece belongs to the k-th simulation at that point.
        repeat = _occurrences(group * n + piece)
        if identifiers and not table.second_header:
            raise ValueError(
                f"{table.place(int(repeat.argmax()))} repeats a piece of its simulation. Remove "
                "the copy, or give each simulation a number of its own."
            )
        group = groups(group, repeat)
    firsts, counts = first_rows(group), np.bincount(group)
    if (counts != n).any():
        raise ValueError(
            f"{table.place(firsts[counts.argmin()])}: this simulation has {counts.min()} of the "
            f"{n} values of {table.name(found[0])}. Complete or remove it. If a column that is not "
            f"a parameter changes from piece to piece, choose the parameters with {_PARAM_COLUMN}."
        )
    matrix = np.empty((n, len(firsts)), order="F")
    matrix[piece, group] = ll
    return matrix, Points(values[firsts], labels, None if weights is None else weights[firsts])


def _check_totals(table: Table, free: list[int], options: Options, repeated: list[int]) -> None:
    """Refuse to take pieces for totals, which would count each as a simulation."""
    if options.param_columns is not None and not repeated:
        return
    others = without(free, _identifiers(table, free), table.having(headings.WEIGHT, free))
    for k in (k for k in others if table.is_text(k) or table.is_whole(k)):
        values, counts = np.unique(table.codes(k), return_counts=True)
        if len(values) > 2 and (counts == counts[0]).all() and (np.diff(values) == 1).all():
            raise ValueError(
                f"{table.source}: column {table.name(k)} could number the pieces of each "
                f"simulation. If so, give {option('piece_column', table.name(k))}. If each row is "
                f"a whole simulation, name the parameters with {_PARAM_COLUMN}."
            )
    if repeated and not table.second_header:
        raise ValueError(
            f"{table.source} has several rows for one {table.listed(repeated)}. If they are "
            f"pieces, number them in a column and give {option('piece_column', 'NAME')}; if they "
            "are whole simulations, give each a number of its own."
        )


def _piece_numbers(table: Table, column: int) -> np.ndarray:
    """Each row's piece, from 0, in order of number or date."""
    if column not in table.words:
        return ranks(_finite(table, [column])[:, 0])
    codes = table.codes(column).astype(int)
    labels = table.words[column][first_rows(codes)].tolist()
    readings = list(clock.read_labels(labels).values())
    if not readings or any((times[1:] > times[:-1]).all() for times in readings):
        return codes
    order, *others = (np.argsort(np.argsort(times, kind="stable")) for times in readings)
    if any((other != order).any() for other in others):
        raise ValueError(
            f"{table.source}: the dates in column {table.name(column)} could have the day or the "
            "month first, which changes their order. Write them as 2010-01-31."
        )
    return order[codes]


def _occurrences(keys: np.ndarray) -> np.ndarray:
    """For each key, how many equal ones come before it."""
    order = np.argsort(keys, kind="stable")
    keys, counts = keys[order], np.arange(len(keys))
    counts -= np.searchsorted(keys, keys)
    keys[order] = counts
    return keys
