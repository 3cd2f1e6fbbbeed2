"""Log weights to a likelihood piece, and systematic resampling, with no data-dependent jumps.

With J particles of weights w_j, the piece is log(sum_j w_j / J) (Park, Algorithm 2, line 9). One
uniform u then gives child i the particle whose share of [0, J) holds i + u.

The particles come in groups, which threads may weigh and resample side by side. Row g of
`tallies` describes group g.
"""

import math

import numpy as np

from pomp_models.kernels.elementary import ROUNDER, exp
from pomp_models.kernels.intrinsics import running_maximum
from pomp_models.kernels.jit import inlined
from pomp_models.kernels.vectors import WIDTH, bits_of, ceil, from_bits, load, store, sum_of, zeros

# A group's weights are relative to its LARGEST, until multiplied by FACTOR. Its cumulative weight
# c lies at SCALE c + SHIFT among the children, of which its own start at FIRST_CHILD.
LARGEST, TOTAL, FACTOR, SCALE, SHIFT, FIRST_CHILD, SQUARES = range(7)
TALLY_WIDTH = 8
_MAGNITUDE = 2**63 - 1


@inlined
def _ordered(bits: int) -> int:
    """Map a double's bits to an integer that sorts as it does, and back."""
    return bits ^ ((bits >> 63) & _MAGNITUDE)


@inlined
def largest_of(values: np.ndarray, n: int) -> float:
    """The maximum of ``values[:n]``. A NaN counts as beyond the infinity of its own sign."""
    # An integer maximum vectorises; a floating-point one would have to ignore NaN.
    largest = -_MAGNITUDE
    for j in range(n):
        largest = max(largest, _ordered(bits_of(values[j])))
    return from_bits(_ordered(largest))


@inlined
def weigh(
    log_weights: np.ndarray, weights: np.ndarray, cumulative: np.ndarray, n: int, tally: np.ndarray
) -> None:
    """Fill one group's `weights`, of which the largest is 1, and their running sum."""
    largest = tally[LARGEST] = largest_of(log_weights, n)
    if largest == -np.inf:
        largest = 0.0
    # Each addition waits for the last, so the next vector's exponentials are begun before them.
    store(weights, 0, exp(load(log_weights, 0) - largest))
    total, last = 0.0, (n - 1) & -WIDTH
    for j in range(0, last, WIDTH):
        store(weights, j + WIDTH, exp(load(log_weights, j + WIDTH) - largest))
        for lane in range(WIDTH):
            total = cumulative[np.uint64(j + lane)] = total + weights[np.uint64(j + lane)]
    for j in range(last, n):
        total = cumulative[j] = total + weights[j]
    tally[TOTAL] = total


@inlined
def combine(tallies: np.ndarray, n: int) -> tuple[float, float]:
    """The piece, and the total weight.

    The piece is ``-inf`` if every weight is zero, and NaN if any log weight is NaN or ``+inf``.
    """
    groups, largest, total = len(tallies) - 1, -np.inf, 0.0
    for g in range(groups):
        largest = max(largest, tallies[g, LARGEST])
    for g in range(groups):
        own = tallies[g, LARGEST]
        tallies[g, FACTOR] = 1.0 if own == largest else math.exp(own - largest)
        total += tallies[g, FACTOR] * tallies[g, TOTAL]
    return largest + math.log(total / n), total


@inlined
def add_squares(weights: np.ndarray, n: int, tally: np.ndarray, exact_below: float) -> None:
    """Note the sum of one group's squared weights, for `effective_size`.

    No weight is above 1, so their total bounds that sum. From `exact_below` on, the bound is used.
    """
    if tally[TOTAL] >= exact_below:
        tally[SQUARES] = tally[TOTAL]
        return
    whole, squares = n & -WIDTH, zeros()
    for j in range(0, whole, WIDTH):
        squares = squares + load(weights, j) * load(weights, j)
    total = sum_of(squares)
    for j in range(whole, n):
        total += weights[j] * weights[j]
    tally[SQUARES] = total


@inlined
def effective_size(tallies: np.ndarray, total: float) -> float:
    """The squared `total` weight over the sum of squares, after `combine`."""
    squares = 0.0
    for g in range(len(tallies) - 1):
        squares += tallies[g, FACTOR] * tallies[g, FACTOR] * tallies[g, SQUARES]
    return total * total / squares if total > 0.0 else 0.0


@inlined
def share_out(tallies: np.ndarray, n: int, total: float, offset: float) -> None:
    """Give each group its children, for an `offset` in [0, 1)."""
    groups, scale, before = len(tallies) - 1, n / total, 0.0
    last = 0
    for g in range(groups):
        tallies[g, SCALE] = tallies[g, FACTOR] * scale
        tallies[g, SHIFT] = before * scale - offset
        tallies[g, FIRST_CHILD] = min(np.ceil(tallies[g, SHIFT]), n)
        weight = tallies[g, FACTOR] * tallies[g, TOTAL]
        before += weight
        last = g if weight > 0.0 else last
    for g in range(last + 1, groups + 1):  # Rounding must not give a child to a weightless group.
        tallies[g, FIRST_CHILD] = n


@inlined
def systematic(
    cumulative: np.ndarray, first: int, n: int, tallies: np.ndarray, ancestors: np.ndarray
) -> None:
    """Find the parents of one group's children, among its `n` particles from `first` on.

    `cumulative` and `tallies` start at that group. `cumulative` is overwritten.
    """
    begin, end = int(tallies[0, FIRST_CHILD]), int(tallies[1, FIRST_CHILD])
    if begin == end:
        return
    last = n - 1
    while last > 0 and cumulative[last - 1] == cumulative[n - 1]:  # Particles of no weight.
        last -= 1
    children, scale, shift = ancestors[begin:end], tallies[0, SCALE], tallies[0, SHIFT]
    for i in range(len(children)):
        children[i] = 0
    for j in range(0, last, WIDTH):  # The low bits then hold the first child of particle j + 1.
        store(cumulative, j, ceil(load(cumulative, j) * scale + shift) + ROUNDER)
    while last > 0 and np.uint32(bits_of(cumulative[last - 1])) >= end:
        last -= 1
    # Mark each particle's first child. One with no children is overwritten by its successor.
    for j in range(last):
        ancestors[np.uint32(bits_of(cumulative[j]))] = first + j + 1
    parent, whole = np.uint32(first), len(children) & ~7
    for i in range(0, whole, 8):
        parent = running_maximum(children, i, parent)
    for i in range(whole, len(children)):
        parent = children[i] = max(parent, children[i])
