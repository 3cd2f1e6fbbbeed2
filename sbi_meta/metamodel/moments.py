"""Tests on the mean and variance of the simulated log-likelihood (Park, 3.1 and S4.1)."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sbi_meta.core import checks
from sbi_meta.metamodel.analysis import plain
from sbi_meta.metamodel.scl import pscl

_LEADING = (("a", "b", "c"), ("mu",), ("mean",))  # What comes before the variance.


def moments_pvalues(
    sigma_sq: float, null_errors: np.ndarray, null_variances: np.ndarray, size: int, terms: int
) -> np.ndarray:
    """The lower SCL tail of the log likelihood ratio (equation 14)."""
    if not (null_variances > 0).all():
        raise ValueError(
            f"null_value has a variance of {null_variances.min():g}. Make it positive."
        )
    if sigma_sq <= 0:
        raise ValueError(
            "ll has no residual variance to test. Check that the simulations are random."
        )
    statistic = (size * np.log(sigma_sq / null_variances) - null_errors / null_variances + size) / 2
    return pscl(statistic, size, terms)


def _values(null: Any) -> Any:
    """A mapping's values. R goes by position, but a name such as mu or a can only mean itself."""
    if not isinstance(null, Mapping):
        return null
    first = next((names for names in _LEADING if set(names) <= null.keys()), ())
    return [null[name] for name in (*first, *(x for x in null if x not in first))]


def point_nulls(null_value: Any) -> np.ndarray:
    """Rows of (mean, variance)."""
    if hasattr(null_value, "keys"):
        nulls = checks.finite("null_value", _values(dict(null_value))).T
    else:
        rows = (
            list(map(_values, null_value)) if isinstance(null_value, list | tuple) else null_value
        )
        nulls = checks.finite("null_value", rows)
    if nulls.ndim not in (1, 2) or nulls.shape[-1] != 2:
        raise ValueError(
            f"null_value has shape {nulls.shape}. Give (mean, variance), or rows of them."
        )
    return np.atleast_2d(nulls)


def regression_nulls(null_value: Any, dim: int) -> list[dict[str, Any]]:
    """Nulls (a, b, c, sigma_sq), from one or a list of sequences or mappings."""
    form = (
        f"Give (a, b, c, sigma_sq), with b of length {dim} and c {dim} by {dim}, or a list of them."
    )
    try:
        given = list(_values(null_value))
        several = isinstance(given[0], Mapping) or (np.iterable(given[0]) and len([*given[0]]) == 4)
        nulls = [_values(null) for null in (given if several else [null_value])]
        parts = [[checks.finite("null_value", x) for x in null] for null in nulls]
        shaped = [(a.item(), b.reshape(dim), c.reshape(dim, dim), s.item()) for a, b, c, s in parts]
    except (TypeError, ValueError, IndexError):
        raise ValueError(f"null_value is {null_value!r}. {form}") from None
    if any(not np.allclose(c, c.T, rtol=1e-8, atol=0) for _, _, c, _ in shaped):
        raise ValueError(f"null_value is {null_value!r}, whose c is not symmetric. Make it so.")
    return [{"a": a, "b": plain(b), "c": plain(c), "sigma_sq": s} for a, b, c, s in shaped]


def null_means(null: Mapping[str, Any], points: np.ndarray) -> np.ndarray:
    b, c = np.atleast_1d(null["b"]), np.atleast_2d(null["c"])
    return null["a"] + points @ b + np.einsum("mi,ij,mj->m", points, c, points)
