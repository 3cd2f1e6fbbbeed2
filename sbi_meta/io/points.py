"""Finds the parameters and weights among a table's columns."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sbi_meta.core import checks, dates, limits
from sbi_meta.io.table import Table
from sbi_meta.io.text import warn
from sbi_meta.storage import headings

PARAM_COLUMN = "--param-column NAME (param_columns= in Python)"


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


def parameter_file(table: Table, layout: Layout) -> Points:
    if any(table.names):
        points = points_in(table, sorted(set(table.columns) - set(table.row_names())), layout)
    else:
        points = Points(finite_numbers(table, sorted(set(table.columns) - set(table.row_names()))))
    if not points.values.size:
        raise ValueError(f"{table.source} has no column of parameters. Give {PARAM_COLUMN}.")
    if len(points.values) == 1:  # One parameter, written across the page.
        return Points(points.values.T)
    return points


def points_in(table: Table, free: Sequence[int], layout: Layout) -> Points:
    """The parameters and weights among the `free` columns, for each row."""
    named = named_parameters(table, layout)
    free = [k for k in free if k not in named]
    weights = table.having(headings.WEIGHT, free)
    if len(weights) > 1:
        raise ValueError(f"{table.source} has weights in {listed(table, weights)}. Keep one.")
    if layout.param_columns is None:
        aside = {*weights, *identifiers_in(table, free)}
        named = [k for k in free if k not in aside and not table.is_text(k)]
        if len(named) > limits.MAX_PARAMETERS:
            raise ValueError(
                f"{table.source} has {len(named):,} columns of parameters ({listed(table, named)})"
                f", over the limit of {limits.MAX_PARAMETERS}. Choose with {PARAM_COLUMN}."
            )
        _warn_of_categories(table, [k for k in free if k not in aside and k not in named])
    labels = [table.name(k) for k in named]
    return Points(
        finite_numbers(table, named), labels, finite_numbers(table, weights) if weights else None
    )


def named_parameters(table: Table, layout: Layout) -> list[int]:
    return [table.find("--param-column", name) for name in layout.param_columns or ()]


def identifiers_in(table: Table, among: Sequence[int]) -> list[int]:
    found = table.having(headings.SIMULATION, among)
    return [k for k in found if k in table.words or table.is_whole(k)]


def _warn_of_categories(table: Table, columns: list[int]) -> None:
    for k in columns:
        labels = list(dict.fromkeys(table.words[k].values()))
        if 1 < len(labels) <= len(table.values) / 2 and not dates.looks_like_date(labels[0]):
            warn(
                f"{table.source}: column {table.name(k)} ({checks.some(labels)}) is text and was "
                "set aside, so its groups are pooled. If they differ in model or data, split them."
            )


def finite_numbers(table: Table, columns: Sequence[int]) -> np.ndarray:
    values = table.numbers(columns)
    if not np.isfinite(values).all():
        row, k = np.argwhere(~np.isfinite(values))[0]
        raise ValueError(
            f"{table.place(row)}: {table.name(columns[k])} is missing or infinite. Mend the row, "
            f"or if that column is not a parameter, choose those that are with {PARAM_COLUMN}."
        )
    return values


def listed(table: Table, columns: Sequence[int]) -> str:
    return checks.some([table.name(k) for k in columns])
