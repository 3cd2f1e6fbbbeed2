"""Matrix arithmetic that compiles, and skips the constant zeros that it would multiply by."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

Rows = Sequence[Sequence[Any]] | Any


def is_zero(entry: Any) -> bool:
    """Whether it is 0 as a plain number. In a trace, a computed value never counts as one."""
    return isinstance(entry, numbers.Real) and entry == 0


def inner(weights: Any, values: Any) -> Any:
    """The sum of products, over as many terms as there are `values`."""
    return sum(a * x for a, x in zip(weights, values, strict=False) if not is_zero(a))


def cholesky(cov: Rows) -> list[list[Any]]:
    """The rows of a lower triangular root, up to the diagonal. A singular matrix is allowed."""
    root: list[list[Any]] = []
    for i, row in enumerate(cov):
        root.append([])
        for j in range(i + 1):
            rest = row[j] - inner(root[j], root[i])
            if i == j:
                rest = np.sqrt(np.where(abs(rest) <= 1e-12 * abs(row[i]), 0.0, rest))
            elif not is_zero(rest):
                rest = rest / np.where(root[j][j] > 0, root[j][j], np.inf)
            root[i].append(rest)
    return root
