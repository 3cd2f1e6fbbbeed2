"""Log weights to a likelihood piece, and systematic resampling, with no data-dependent jumps."""

import math

import numpy as np

from pomp_models.kernels.elementary import ROUNDER, exp
from pomp_models.kernels.instructions import bits_of, from_bits, running_maximum
from pomp_models.kernels.jit import inlined, kernel, padded

_MAGNITUDE = 2**63 - 1


@inlined
def _ordered(bits: int) -> int:
    """Map a double's bits to an integer that sorts as it does, and back."""
    return bits ^ ((bits >> 63) & _MAGNITUDE)


@kernel
def weigh(log_weights: np.ndarray, weights: np.ndarray, cumulative: np.ndarray, n: int) -> float:
    """Return the log mean of exp(log_weights[:n]) (Park, Algorithm 2, line 9).

    Fills `weights`, scaled so that the largest is 1, and their running sum. The result is
    ``-inf`` if every weight is zero, and NaN if any log weight is NaN or ``+inf``.
    """
    # An integer maximum vectorises; a floating-point one would have to ignore NaN.
    top = -_MAGNITUDE
    for j in range(n):
        top = max(top, _ordered(bits_of(log_weights[j])))
    largest = from_bits(_ordered(top))
    if largest == -np.inf:
        largest = 0.0
    for j in range(padded(n)):
        weights[j] = exp(log_weights[j] - largest)
    total = 0.0
    for j in range(n):
        total += weights[j]
        cumulative[j] = total
    return largest + math.log(total / n)


@kernel
def systematic(cumulative: np.ndarray, n: int, offset: float, ancestors: np.ndarray) -> None:
    """Give child i the particle whose share of [0, n) holds i + offset, for offset in [0, 1).

    Both arrays need ten spare entries, and `cumulative` is overwritten.
    """
    total = cumulative[n - 1]
    last = n - 1
    while last > 0 and cumulative[last - 1] == total:  # Trailing particles of no weight.
        last -= 1
    for i in range(n + 2):
        ancestors[i] = 0
    scale = n / total
    first_child = cumulative.view(np.int64)
    for j in range(padded(last)):
        first_child[j] = bits_of(np.ceil(cumulative[j] * scale - offset) + ROUNDER)
    # Mark each particle's first child. One with no children is overwritten by its successor.
    for j in range(last):
        ancestors[np.uint32(first_child[j])] = j + 1
    parent = np.uint32(0)
    for i in range(0, n, 8):
        parent = running_maximum(ancestors, i, parent)
