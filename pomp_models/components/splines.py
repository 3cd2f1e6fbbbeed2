"""Periodic B-splines, for a seasonal rate.

With knots one unit apart, the B-spline of degree d that is centred on 0 is

    B(u) = sum_j (-1)^j C(d + 1, j) max((d + 1) / 2 - |u| - j, 0)^d / d!,

and the basis is its shifts round a circle.
"""

from typing import Any

import numpy as np


def periodic_bspline_basis(t: Any, size: int, period: float = 1.0, degree: int = 3) -> Any:
    """`size` smooth bumps that sum to one. Bump k, from 0, peaks at ``k * period / size``.

    It compiles inside a model function, where `size` and `degree` must be constants.

    Returns
    -------
    ndarray, shape (size,), or (len(t), size) for several times

    Examples
    --------
    >>> basis = periodic_bspline_basis(0.0, 6)
    >>> (6 * basis).round(10).tolist()
    [4.0, 1.0, 0.0, 0.0, 0.0, 1.0]
    >>> seasonal_rate = np.exp(basis @ [0.7, 6.4, -3.4, 4.2, 3.3, 4.6])
    """
    if not 1 <= degree < size or size != int(size) or degree != int(degree):
        raise ValueError("Give whole numbers, with a degree of 1 or more and a size above it.")
    knots = np.asarray(t / period * size)[..., None] - np.arange(size)
    inside = (degree + 1) / 2 - np.abs(knots - size * np.floor(knots / size + 0.5))
    weight = 1.0
    for k in range(2, degree + 1):
        weight /= k
    total = weight * np.maximum(inside, 0.0) ** degree
    for j in range(1, degree // 2 + 1):
        weight *= -(degree + 2 - j) / j
        total = total + weight * np.maximum(inside - j, 0.0) ** degree
    return total
