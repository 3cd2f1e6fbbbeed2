"""Samplers for coupled filters: common random numbers, stratified over the sorted particles.

Every draw is an increasing function of normal *scores*, and takes the same amount from the stream
whatever its arguments. So it keeps its random numbers when a parameter moves, and so do all later
draws. A *site* is one draw in a model function's text, and a *slot* a particle's index.

At each site, the scores of the K steps between two observations are a Brownian bridge. Their sum is
stratified: each aligned run of 2^k slots has one sum in each of 2^k equally likely ranges. That is
sequential quasi-Monte Carlo (Gerber and Chopin, 2015), with a van der Corput sequence that is
shuffled and shifted afresh for each site and observation. The scores of any one particle are still
independent standard normals, so the filter stays unbiased.
"""

import math
from typing import Any

import numpy as np

from pomp_models.kernels import normal_law, streams
from pomp_models.kernels.counts import (
    LARGE_LIST,
    NOISE,
    SMALL_LIST,
    binomial_by,
    invert_large,
    invert_small,
    list_vectors,
    poisson_by,
)
from pomp_models.kernels.elementary import exp, log_positive
from pomp_models.kernels.gamma import by_rejection, is_accepted, proposal
from pomp_models.kernels.jit import LANES, inlined, kernel
from pomp_models.kernels.streams import next_bits, open_unit
from pomp_models.kernels.vectors import (
    WIDTH,
    bits_of,
    load,
    low_half,
    reversed_bits,
    store,
    where,
    widened,
)

STRATIFIED_SITES = 4
"""For each of rinit and rprocess, and each coupled unit. Further sites draw independent scores:
with more of them, each holds too little of the noise to repay the cost."""
UNSORTED = -1
"""The first slot of a block whose lanes must be independent."""
_FIRST_SLOT, _STEP, _STEPS, _SITE, _LAST_SITE = range(streams.SPARE, streams.SPARE + 5)
# After the usual stream come two rows of scores, and for each site its shuffle and remaining sums.
_SCORES, _LISTED, _SITES = range(streams.LENGTH, streams.LENGTH + 3 * LANES, LANES)
_SUMS, _SITE_LENGTH = 8, 8 + LANES
_TURN = 2 * STRATIFIED_SITES
LENGTH = _SITES + _TURN * _SITE_LENGTH
_LANE_NUMBERS = np.arange(WIDTH)
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@inlined
def locate(stream: np.ndarray, first_slot: int, step: int, steps: int, is_initial: bool) -> None:
    """Say for which particles and step the next routine draws."""
    stream[_FIRST_SLOT], stream[_STEP], stream[_STEPS] = first_slot, step, steps
    stream[_SITE] = STRATIFIED_SITES * is_initial
    stream[_LAST_SITE] = STRATIFIED_SITES * (1 + is_initial)


def stream_length(units: int) -> int:
    """With room for the sites of that many units, besides the common ones."""
    return LENGTH + units * _TURN * _SITE_LENGTH


@inlined
def begin_turn(stream: np.ndarray, turn: int) -> None:
    """Within a routine, go on to the sites of a unit, which are counted from 1."""
    last = turn * _TURN + (np.int64(stream[_LAST_SITE]) - 1) % _TURN + 1
    stream[_SITE], stream[_LAST_SITE] = last - STRATIFIED_SITES, last


@inlined
def _stratified(out: np.ndarray, n: int, first_slot: int, words: np.ndarray) -> None:
    """Uniforms for the slots from `first_slot` on, from four random `words`."""
    a, b, c, shift = np.int64(words[0]), np.int64(words[1]), np.int64(words[2]), np.int64(words[3])
    lanes = low_half(load(_LANE_NUMBERS, 0))
    for j in range(0, n, WIDTH):
        # Each bit changes only with those below it, which keeps the strata of every aligned run.
        x = reversed_bits(lanes + (first_slot + j)) * (a | 1) + (a >> 32)
        x = (x ^ (x * (b & -2))) * (c | 1)
        store(out, j, open_unit((widened(x) << 32) + shift))


@kernel
def normal(out: np.ndarray, n: int, stream: np.ndarray) -> None:
    """Fill ``out[:padded(n)]`` with the next site's scores."""
    first_slot, site = np.int64(stream[_FIRST_SLOT]), np.int64(stream[_SITE])
    if first_slot == UNSORTED or stream[_SITE] == stream[_LAST_SITE]:
        streams.normal(out, n, stream)
        return
    stream[_SITE] = site + 1
    words = stream[_SITES + site * _SITE_LENGTH :]
    sums, left = words[_SUMS:].view(np.float64), float(stream[_STEPS] - stream[_STEP])
    if stream[_STEP] == 0:
        for k in range(4 if first_slot == 0 else 0):
            words[k] = next_bits(stream, 0)
        _stratified(out, n, first_slot, words)
        normal_law.quantile(sums, out, n)
        for j in range(0, n if left > 1.0 else 0, WIDTH):
            store(sums, j, load(sums, j) * math.sqrt(left))
    if left == 1.0:
        for j in range(0, n, WIDTH):
            store(out, j, load(sums, j))
        return
    streams.normal(out, n, stream)
    share, spread = 1.0 / left, math.sqrt(1.0 - 1.0 / left)
    for j in range(0, n, WIDTH):
        score = share * load(sums, j) + spread * load(out, j)
        store(out, j, score)
        store(sums, j, load(sums, j) - score)


@kernel
def uniform(out: np.ndarray, n: int, stream: np.ndarray) -> None:
    """Fill ``out[:padded(n)]`` with the next site's uniforms on (0, 1)."""
    scores = stream[_SCORES:].view(np.float64)
    normal(scores, n, stream)
    normal_law.cdf(out, scores, n)


@kernel
def _invert(out: np.ndarray, n: int, scratch: np.ndarray, stream: np.ndarray) -> None:
    """Counts, small or large, from one score for each particle."""
    scores = stream[_SCORES:].view(np.float64)
    normal(scores, n, stream)
    small, large = list_vectors(out, n, scratch)
    if small:
        listed = stream[_LISTED:].view(np.float64)
        _take_listed(listed, scores, scratch[SMALL_LIST], small)
        normal_law.cdf(scratch[NOISE], listed, WIDTH * small)
        invert_small(out, small, scratch)
    if large:
        _take_listed(scratch[NOISE], scores, scratch[LARGE_LIST], large)
        invert_large(out, large, scratch)


@inlined
def _take_listed(out: np.ndarray, row: np.ndarray, starts: np.ndarray, count: int) -> None:
    for i in range(count):
        store(out, WIDTH * i, load(row, bits_of(starts[i])))


@inlined
def poisson(out: Any, mean: Any, _: Any, n: int, scratch: np.ndarray, stream: np.ndarray) -> None:
    poisson_by(_invert, out, mean, n, scratch, stream)


@inlined
def binomial(out: Any, size: Any, p: Any, n: int, scratch: np.ndarray, stream: np.ndarray) -> None:
    binomial_by(_invert, out, size, p, n, scratch, stream)


@inlined
def _hashed_uniform(counter: np.uint64) -> float:
    """By the output function of SplitMix64."""
    x = (counter ^ (counter >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return open_unit(x ^ (x >> np.uint64(31)))


@kernel
def _finish_gamma(d: float, z: float, v: float, lane: int, seed: np.uint64) -> float:
    """After a rejection, a particle goes on with numbers of its own, which shift no other's."""
    counter = seed + _GOLDEN * np.uint64(lane << 32)
    while not is_accepted(d, z, v):
        z = normal_law.one_quantile(_hashed_uniform(counter))
        v = _hashed_uniform(counter + _GOLDEN)
        counter += _GOLDEN + _GOLDEN
    return proposal(d, z)


@inlined
def gamma(out: Any, shape: Any, _: Any, n: int, scratch: np.ndarray, stream: np.ndarray) -> None:
    """As `gamma.gamma`. But every shape is raised by 1, so that a draw does not jump at shape 1."""
    z, v, raised = scratch[0], scratch[1], scratch[2]
    normal(z, n, stream)
    streams.uniform(v, n, stream)
    for j in range(0, n, WIDTH):
        store(raised, j, where(load(shape, j) >= 0.0, load(shape, j) + 1.0, np.nan))
    by_rejection(_finish_gamma, out, raised, z, v, n, next_bits(stream, 0))
    uniform(v, n, stream)
    for j in range(0, n, WIDTH):
        store(v, j, log_positive(load(v, j)) / abs(load(shape, j)))
    for j in range(0, n, WIDTH):
        store(out, j, load(out, j) * exp(load(v, j)))
