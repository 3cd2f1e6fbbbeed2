"""The standard normal's distribution function and its inverse, for a row of particles.

Each is a polynomial for all but about one value in 1,000, and those are done again one by one. The
errors are below 1e-13. The polynomials interpolate SciPy's functions at Chebyshev's points.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from pomp_models.kernels.elementary import log_positive
from pomp_models.kernels.intrinsics import trailing_zeros
from pomp_models.kernels.jit import kernel
from pomp_models.kernels.vectors import WIDTH, lanes_of, load, polynomial, store

_MOST_SQUARE = 12.0  # Of z
_MOST_DEPTH = 6.0  # Of w = -log(4 u (1 - u))
_BELOW_ONE = 1.0 - 2.0**-53


def _fitted(function: Callable[..., Any], end: float, degree: int) -> tuple[float, ...]:
    """The polynomial in 2 x / end - 1 that follows `function` from 0 to `end`."""
    series = chebyshev.chebinterpolate(lambda t: function(0.5 * end * (t + 1)), degree)
    return tuple(map(float, chebyshev.cheb2poly(series)))


def _quantile_ratio(depth: np.ndarray) -> np.ndarray:
    signed = np.sqrt(-np.expm1(-depth))
    return math.sqrt(2) * special.erfinv(signed) / signed


_CDF = _fitted(lambda zz: 0.5 * special.erf(np.sqrt(zz / 2)) / np.sqrt(zz), _MOST_SQUARE, 17)
_QUANTILE = _fitted(_quantile_ratio, _MOST_DEPTH, 19)


@kernel
def cdf(out: np.ndarray, z: np.ndarray, n: int) -> None:
    """Fill ``out[:padded(n)]`` with Phi(z), which is never 0 or 1. `out` must not be `z`."""
    for first in range(0, n, 64):
        in_tail = 0
        for j in range(first, min(first + 64, n), WIDTH):
            x = load(z, j)
            store(out, j, 0.5 + x * polynomial(x * x * (2 / _MOST_SQUARE) - 1.0, _CDF))
            in_tail |= lanes_of(x * x > _MOST_SQUARE) << (j - first)
        while in_tail:
            j, in_tail = first + trailing_zeros(in_tail), in_tail & (in_tail - 1)
            out[j] = min(0.5 * math.erfc(-z[j] * math.sqrt(0.5)), _BELOW_ONE)


@kernel
def one_quantile(u: float) -> float:
    """Newton's steps on log Phi, which is concave, so that they cannot overshoot from the left."""
    tail = min(u, 1.0 - u)
    z, step = -math.sqrt(-2.0 * math.log(tail)), 1.0
    while step > 1e-9:
        below = 0.5 * math.erfc(-z * math.sqrt(0.5))
        step = math.log(tail / below) * below * math.sqrt(2 * math.pi) * math.exp(0.5 * z * z)
        z += step
    return z if u < 0.5 else -z


@kernel
def quantile(out: np.ndarray, u: np.ndarray, n: int) -> None:
    """Fill ``out[:padded(n)]`` with the z at which Phi(z) = u. `out` must not be `u`."""
    for j in range(0, n, WIDTH):
        store(out, j, -log_positive(4.0 * load(u, j) * (1.0 - load(u, j))))
    for first in range(0, n, 64):
        in_tail = 0
        for j in range(first, min(first + 64, n), WIDTH):
            depth = load(out, j)
            ratio = polynomial(depth * (2 / _MOST_DEPTH) - 1.0, _QUANTILE)
            store(out, j, (2.0 * load(u, j) - 1.0) * ratio)
            in_tail |= lanes_of(depth > _MOST_DEPTH) << (j - first)
        while in_tail:
            j, in_tail = first + trailing_zeros(in_tail), in_tail & (in_tail - 1)
            out[j] = one_quantile(u[j])
