"""The shapes of data that the built-in models accept."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pomp_models.errors import ModelError
from pomp_models.model.dated import as_numbers, one_step_a_row
from sbi_meta.core.checks import whole_number
from sbi_meta.times.timeline import Kind, Observations


def as_columns(y: ArrayLike, dim: int | None, default_dim: int = 1) -> np.ndarray:
    """One row a time. A whole number n stands for n missing rows, in a model meant to simulate."""
    dim = None if dim is None else whole_number("dim", dim)
    if isinstance(y, numbers.Integral):
        return np.full((whole_number("The number of observations", y), dim or default_dim), np.nan)
    values = as_numbers(y)
    columns = values[:, None] if values.ndim == 1 else values
    if columns.ndim != 2 or columns.shape[1] != (dim or columns.shape[1]):
        wanted = "" if dim is None else f" and {dim} column(s)"
        raise ModelError(f"y has shape {values.shape}. Give one row for each time{wanted}.")
    return columns


def as_series(
    name: str,
    y: Any,
    dim: int | None,
    default_dim: int = 1,
    *,
    is_vector: bool = True,
    kind: Kind = None,
) -> Mapping[str, np.ndarray]:
    """A model's data, in order of any dates that `y` has."""
    values, timeline = one_step_a_row(y, kind)
    columns = as_columns(values, dim, default_dim)
    data = {name: columns if is_vector else columns[:, 0]}
    return data if timeline is None else Observations(data, timeline)


def in_order(y: Any) -> Any:
    """`y` as it is, or if it has dates, its values from the oldest on, with NaN in any gap."""
    values, timeline = one_step_a_row(y)
    return values[:, 0] if timeline is not None and np.ndim(y) == 1 else values


def as_counts(y: ArrayLike) -> np.ndarray:
    counts = as_columns(y, 1)[:, 0]
    wrong = np.flatnonzero((counts < 0) | (np.floor(counts) < counts))
    if wrong.size:
        raise ModelError(
            f"Observation {wrong[0]} (counting from 0) is {counts[wrong[0]]:g}. Give counts: "
            "whole numbers of 0 or more, with NaN for a missing one."
        )
    return counts
