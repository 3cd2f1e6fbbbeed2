"""The resampling of a coupled filter, which changes little when the parameters do.

1. The particles are sorted by a key, so slightly other weights give a child a similar parent.
2. They are resampled with a look ahead, as in the auxiliary particle filter (Pitt and Shephard,
   1999). A particle that covers the range (a, b) of the cumulative weight is chosen with chance
   G(b) - G(a), and its children carry the weight (b - a) / (G(b) - G(a)). G favours the ranks that
   suited the later observations in a pilot run. The filter is unbiased for any increasing G.
3. The children are cut into strips, and each strip is sorted by a second key. The random numbers
   of a slot then meet nearly the same particle at all parameter values.

The number of children may differ from that of their parents. All are in one group.
"""

import math
from typing import NamedTuple

import numpy as np

from pomp_models.kernels.elementary import exp
from pomp_models.kernels.jit import inlined, kernel
from pomp_models.kernels.resampling import FIRST_CHILD, SCALE, SHIFT, largest_of, systematic
from pomp_models.kernels.sorting import bin_of, counting_sort, find_bins, standardise
from pomp_models.kernels.vectors import WIDTH, Floats, from_bits, load, store, where

DEFENSIVE = 0.2
"""The share of the children that ignore the look ahead, which bounds the weights at its inverse."""
WEIGHT, RANK, CHANCE, ANCESTOR, FIRST_STATE = range(5)
"""The rows of a `Sorter.history`. The rank is the middle of the particle's range."""


class Sorter(NamedTuple):
    """The settings of a coupled filter, and the memory for its resampling."""

    sizes: np.ndarray  # The number of particles at each observation, and after the last
    keys: np.ndarray  # (keys, states), with at most two keys
    strip: float  # Of n children, a strip holds this times the root of n.
    tilts: np.ndarray  # (observations, 2): the `odds` and `sharpness` of `tilted`
    carried: np.ndarray  # The weight that each particle brings along
    floats: np.ndarray  # Scratch: three rows of particles
    moments: np.ndarray  # Scratch: two rows of states
    indices: np.ndarray  # Scratch: three rows of particles
    starts: np.ndarray  # Scratch: the bins
    history: np.ndarray  # (observations, rows, particles), filled in turn. Only a pilot has any.


@inlined
def tilted(u: Floats, odds: float, sharpness: float) -> Floats:
    """G(u). On the logit scale it mixes u with a shift by log(odds), at full and at half width."""
    above = odds * (1.0 - u)
    wide, narrow = u + above, u * u + above * above
    mixed = u * ((1.0 - sharpness) * narrow + sharpness * u * wide) / (wide * narrow)
    return DEFENSIVE * u + (1.0 - DEFENSIVE) * mixed


@inlined
def _weigh(weights: np.ndarray, log_weights: np.ndarray, carried: np.ndarray, n: int) -> float:
    """Fill `weights`, and return the log of the factor that they leave out."""
    largest = largest_of(log_weights, n)
    for j in range(0, n, WIDTH):
        store(weights, j, exp(load(log_weights, j) - largest) * load(carried, j))
    return largest


@inlined
def _sort_strips(sorter: Sorter, states: np.ndarray, n: int, ranks: np.ndarray) -> None:
    """Reorder the children, whose parents have these `ranks`, within each strip."""
    _, keys, strip, _, _, floats, moments, indices, starts, _ = sorter
    parent_bins, bins, order, places, old = floats[0], floats[2], indices[0], indices[1], indices[2]
    children, length = len(ranks), int(min(strip * math.sqrt(len(ranks)), len(ranks)))
    if length < 2:
        return
    find_bins(parent_bins, length, keys[1], moments[0], moments[1], states, n)
    for first in range(0, children, length):
        for j in range(first, min(first + length, children)):
            old[j] = ranks[j]
            bins[j] = from_bits(first + bin_of(parent_bins, order[ranks[j]]))
    counting_sort(places, bins, children, starts[: children + length])
    for j in range(children):
        ranks[j] = old[places[j]]


@inlined
def _record(
    rows: np.ndarray, sorter: Sorter, states: np.ndarray, weights: np.ndarray, total: float
) -> None:
    chances, moments, order, below = sorter[5][2], sorter[6], sorter[7][0], 0.0
    for rank in range(rows.shape[1]):
        j = order[rank]
        weight = rows[WEIGHT, j] = weights[j] / total
        rows[RANK, j], rows[CHANCE, j] = below + 0.5 * weight, chances[rank]
        below += weight
    for row in range(moments.shape[1]):
        for j in range(rows.shape[1]):
            standard = (states[row, j] - moments[0, row]) * moments[1, row]
            rows[FIRST_STATE + row, j] = standard if abs(standard) < 1e6 else 0.0


@kernel
def resample(
    sorter: Sorter,
    i: int,
    states: np.ndarray,
    log_weights: np.ndarray,
    is_observed: bool,
    offset: float,
    weights: np.ndarray,
    cumulative: np.ndarray,
    tallies: np.ndarray,
    ancestors: np.ndarray,
) -> float:
    """Weigh and resample at observation i, for an `offset` in [0, 1). Returns the piece."""
    sizes, keys, _, tilts, carried, floats, moments, indices, starts, history = sorter
    n, children, order = sizes[i], sizes[i + 1], indices[0]
    largest = _weigh(weights, log_weights, carried, n) if is_observed else 0.0
    if not is_observed or largest == -np.inf:  # Nothing to learn
        for j in range(n):
            is_nan = is_observed and np.isnan(log_weights[j])
            weights[j] = np.nan if is_nan else carried[j]
    store(weights, n, 0.0)

    if len(keys):
        standardise(moments[0], moments[1], states, weights, n)
        find_bins(floats[0], n, keys[0], moments[0], moments[1], states, n)
        counting_sort(order, floats[0], n, starts[:n])
    else:
        for j in range(n):
            order[j] = j
    shares, ratios, chances, total = floats[0], floats[1], floats[2], 0.0
    for rank in range(n):
        weight = shares[rank] = weights[order[rank]]
        total = cumulative[rank] = total + weight
    if not total > 0.0:  # A log weight is NaN or +inf.
        return np.nan

    # A missing observation's piece is 0, so the children carry on the mean weight.
    inverse, mean = 1.0 / total, 1.0 if is_observed else total / n
    for j in range(0, n, WIDTH):
        store(cumulative, j, tilted(load(cumulative, j) * inverse, tilts[i, 0], tilts[i, 1]))
    chances[0] = cumulative[0]
    for j in range(1, n, WIDTH):
        store(chances, j, load(cumulative, j) - load(cumulative, j - 1))
    for j in range(0, n, WIDTH):
        share, chance = load(shares, j) * inverse, load(chances, j)
        # Only rounding can break the bound.
        store(ratios, j, mean * where(chance > DEFENSIVE * share, share / chance, 1 / DEFENSIVE))
    if len(history):
        _record(history[i % len(history)], sorter, states, weights, total)

    tallies[0, SCALE], tallies[0, SHIFT] = children / cumulative[n - 1], -offset
    tallies[0, FIRST_CHILD], tallies[1, FIRST_CHILD] = 0, children
    systematic(cumulative, 0, n, tallies, ancestors)
    if len(keys) > 1:
        _sort_strips(sorter, states, n, ancestors[:children])
    for j in range(children):
        carried[j], ancestors[j] = ratios[ancestors[j]], order[ancestors[j]]
    for j in range(children if len(history) else 0):
        history[i % len(history), ANCESTOR, j] = ancestors[j]
    return largest + math.log(total / n) if is_observed else 0.0


@kernel
def smoothing_weights(out: np.ndarray, history: np.ndarray, lag: int) -> None:
    """The weight of each particle's descendants, `lag` to 2 `lag` observations later."""
    for first in range(0, len(history), lag):
        last = min(first + 2 * lag, len(history)) - 1
        for j in range(out.shape[1]):
            out[last, j] = history[last, WEIGHT, j]
        for i in range(last - 1, first - 1, -1):
            for j in range(out.shape[1]):
                out[i, j] = 0.0
            for j in range(out.shape[1]):
                out[i, np.uint32(history[i, ANCESTOR, j])] += out[i + 1, j]
