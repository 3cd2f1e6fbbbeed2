"""Puts particles in order of a key, by counting sorts, with no data-dependent jumps.

A key is a combination of the states. Each state is first centred and scaled by the particles' own
mean and mean absolute deviation, so that a key keeps its meaning when the parameters move. Keys
that are nearly equal may stay in their old order. That costs nothing, since resampling is unbiased
in any order.
"""

import numpy as np

from pomp_models.kernels.elementary import ROUNDER
from pomp_models.kernels.jit import inlined, kernel
from pomp_models.kernels.vectors import WIDTH, bits_of, from_bits, load, store, sum_of, where, zeros

_HALFWAY = 1.5  # The key that lies halfway from the middle bin to the last


@kernel
def standardise(
    centres: np.ndarray, scales: np.ndarray, states: np.ndarray, weights: np.ndarray, n: int
) -> None:
    """Each state's mean and the inverse of its spread, or 0 for both where it has no spread.

    Only particles with some weight count, as others may be infinite. `weights` ends in zeros.
    """
    counts = zeros()
    for j in range(0, n, WIDTH):
        counts = counts + where(load(weights, j) > 0.0, 1.0, 0.0)
    count = sum_of(counts)
    for row in range(len(centres)):
        x, sums, spreads = states[row], zeros(), zeros()
        for j in range(0, n, WIDTH):
            sums = sums + where(load(weights, j) > 0.0, load(x, j), 0.0)
        centre = sum_of(sums) / count
        for j in range(0, n, WIDTH):
            spreads = spreads + where(load(weights, j) > 0.0, abs(load(x, j) - centre), 0.0)
        spread = sum_of(spreads) / count
        varies = 1e-12 * abs(centre) + 1e-300 < spread < np.inf
        centres[row], scales[row] = (centre, 1.0 / spread) if varies else (0.0, 0.0)


@kernel
def find_bins(
    bins: np.ndarray,
    count: int,
    key: np.ndarray,
    centres: np.ndarray,
    scales: np.ndarray,
    states: np.ndarray,
    n: int,
) -> None:
    """Each particle's bin, of `count`, in the low bits of a float."""
    for j in range(0, n, WIDTH):
        store(bins, j, 0.0)
    for row in range(len(key)):
        x, centre, factor = states[row], centres[row], key[row] * scales[row]
        for j in range(0, n if factor != 0.0 else 0, WIDTH):
            store(bins, j, load(bins, j) + factor * (load(x, j) - centre))
    middle = 0.5 * (count - 1)
    for j in range(0, n, WIDTH):
        squashed = load(bins, j) / (_HALFWAY + abs(load(bins, j)))
        store(bins, j, middle + middle * where(abs(squashed) <= 1.0, squashed, 1.0) + ROUNDER)


@inlined
def bin_of(bins: np.ndarray, j: int) -> np.uint32:
    return np.uint32(bits_of(bins[j]))


@kernel
def counting_sort(order: np.ndarray, bins: np.ndarray, n: int, starts: np.ndarray) -> None:
    """Fill ``order[:n]`` with the particles, by bin. `starts` is scratch, an entry for each bin."""
    for b in range(len(starts)):
        starts[b] = 0
    for j in range(n):  # A particle's place within its bin goes in the high bits.
        b = bin_of(bins, j)
        bins[j] = from_bits(np.int64(starts[b]) << 32 | np.int64(b))
        starts[b] += np.uint32(1)
    before = np.uint32(0)
    for b in range(len(starts)):
        before, starts[b] = np.uint32(before + starts[b]), before
    for j in range(n):
        order[np.uint32(starts[bin_of(bins, j)] + (bits_of(bins[j]) >> 32))] = j
