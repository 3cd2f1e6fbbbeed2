"""Exact gamma draws for a block of particles, by the rejection of Marsaglia and Tsang (2000).

For a shape d + 1/3 of at least 1, a standard normal z and e = z / sqrt(9 d), the draw d (1 + e)^3
is accepted if a uniform v has

    log v < 3 d (log(1 + e) - e + e^2 / 2 - e^3 / 3).

The bracket is at least -e^4 / (4 min(1, 1 + e)), and log v is at most v - 1. That accepts nearly
all draws without a logarithm, a vector at a time, and the others are finished one by one. A shape
below 1 is raised by 1, and its draw multiplied by u^(1 / shape).
"""

import math
from typing import Any

import numpy as np

from pomp_models.kernels.elementary import exp, log_positive
from pomp_models.kernels.intrinsics import trailing_zeros
from pomp_models.kernels.jit import inlined, kernel, template
from pomp_models.kernels.streams import normal, one_normal, one_uniform, uniform
from pomp_models.kernels.vectors import (
    WIDTH,
    Floats,
    lanes_of,
    load,
    sqrt,
    store,
    where,
    within,
)


@inlined
def _d(shape: Floats) -> Floats:
    is_valid = (shape >= 0.0) & (shape < np.inf)
    return where(is_valid, where(shape < 1.0, shape + 1.0, shape) - 1 / 3, np.nan)


@inlined
def is_accepted(d: float, z: float, v: float) -> bool:
    e = z / math.sqrt(9.0 * d)
    return e > -1.0 and math.log(v) < 3.0 * d * (math.log1p(e) - e + e * e * (0.5 - e / 3.0))


@inlined
def proposal(d: float, z: float) -> float:
    return d * (1.0 + z / math.sqrt(9.0 * d)) ** 3


@kernel
def _finish(d: float, z: float, v: float, lane: int, stream: np.ndarray) -> float:
    while not is_accepted(d, z, v):
        z, v = one_normal(stream), one_uniform(stream)
    return proposal(d, z)


@template
def by_rejection(finish: Any, out: Any, shape: Any, z: Any, v: Any, n: int, source: Any) -> int:
    """Draws from the first proposals `z` and `v`. Returns whether any shape had to be raised.

    The doubtful ones go to `finish`, with the `source` of further random numbers.
    """
    raised = 0
    for first in range(0, n, 64):
        doubtful = 0
        for j in range(first, min(first + 64, n), WIDTH):
            d = _d(load(shape, j))
            e = load(z, j) / sqrt(9.0 * d)
            store(out, j, d * (1.0 + e) * (1.0 + e) * (1.0 + e))
            room = (1.0 - load(v, j)) * where(e < 0.0, 1.0 + e, 1.0)
            is_doubtful = room <= 0.75 * d * (e * e) * (e * e)
            doubtful |= (lanes_of(is_doubtful) & within(j, n)) << (j - first)
            raised |= lanes_of(load(shape, j) < 1.0) & within(j, n)
        while doubtful:
            j = first + trailing_zeros(doubtful)
            out[j] = finish(_d(shape[j]), z[j], v[j], j, source)
            doubtful &= doubtful - 1
    return raised


@inlined
def gamma(out: Any, shape: Any, _: Any, n: int, scratch: np.ndarray, stream: np.ndarray) -> None:
    """Fill ``out[:n]``, at unit scale. Shape 0 gives 0, and one outside its range NaN."""
    z, v = scratch[0], scratch[1]
    normal(z, n, stream)
    uniform(v, n, stream)
    if by_rejection(_finish, out, shape, z, v, n, stream):
        uniform(v, n, stream)
        for j in range(0, n, WIDTH):
            store(v, j, log_positive(load(v, j)) / abs(load(shape, j)))
        for j in range(0, n, WIDTH):
            store(out, j, load(out, j) * where(load(shape, j) < 1.0, exp(load(v, j)), 1.0))
