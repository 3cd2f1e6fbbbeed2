"""Exact binomial and Poisson draws for a block of particles, by inversion.

Both laws have P(k + 1) = P(k) (mean - k p) / (q (k + 1)), where q = 1 - p and a Poisson has p = 0.
A small mean takes the first k at which P(0) + ... + P(k) reaches a uniform u. A large one takes a
standard normal z, and the quantile at Phi(z) from its Cornish-Fisher expansion. With s^2 = mean q,
that quantile is the whole part of

    mean + s z + (2 + 2p + (q - p) z^2) / 6 + ((14pq - 2) z - (1 + 2pq) z^3) / (72 s)
         + (q - p) (2 + pq) (3 z^4 + 7 z^2 - 16) / (1620 s^2) + e,

where |e| < (0.03 + 0.0015 z^6) / s^3. That bound was found numerically, and the tests check it.

Nothing is rejected, so whole vectors go through together, in single precision. The few draws that
rounding or e could change are done again, one by one and in double precision.

Each sampler fills ``out[:n]`` from per-particle arguments. Any outside their range give a draw
without meaning. ``scratch`` has shape (SCRATCH_ROWS, LANES).
"""

import math
from typing import Any

import numpy as np

from pomp_models.kernels.intrinsics import trailing_zeros
from pomp_models.kernels.jit import inlined, kernel, template
from pomp_models.kernels.streams import normal, uniform
from pomp_models.kernels.vectors import (
    WIDTH,
    Floats,
    double,
    floor,
    lanes_of,
    load,
    polynomial,
    single,
    sqrt,
    store,
    where,
)

# The lists hold where some vectors start, and the last two rows are in single precision.
CHANCES, MEANS, NOISE, SMALL_LIST, LARGE_LIST, _FIRST, _SECOND, SCRATCH_ROWS = range(8)
LARGE_MEAN = 4.0
_NEGLIGIBLE = 1e-18  # A probability that only the rounding of a running sum could reach.
# Several times what single precision loses: of a sum of probabilities, and of each unit of s z.
_SUM_SLACK, _EXPANSION_SLACK = 3e-5, 1e-6
_ATANH = tuple(2 / (2 * k + 1) for k in range(7))
_EXP = tuple((-1 / 16) ** k / math.factorial(k) for k in range(7))
_INVERSES = (1 / np.arange(1, 12)).astype(np.float32)


@kernel
def summed_quantile(mean: float, p: float, u: float) -> float:
    """The quantile at u, from probabilities relative to the mode's."""
    q, mode = 1.0 - p, np.floor(mean + p)
    total, k, mass = 0.0, mode, 1.0
    while mass > _NEGLIGIBLE and mean > (k + 0.5) * p:  # A binomial ends at k = mean / p.
        mass *= (mean - k * p) / (q * (k + 1.0))
        total, k = total + mass, k + 1.0
    highest, k, mass = k, mode, 1.0
    while k > 0.0 and mass > _NEGLIGIBLE:
        total, k = total + mass, k - 1.0
        mass *= q * (k + 1.0) / (mean - k * p)
    left = u * (total + mass)
    while left > mass and k < highest:
        left -= mass
        mass *= (mean - k * p) / (q * (k + 1.0))
        k += 1.0
    return k


@inlined
def invert_small(out: np.ndarray, count: int, scratch: np.ndarray) -> None:
    """For the listed vectors, whose uniforms lie one after another."""
    u, means, chances = scratch[NOISE], scratch[MEANS], scratch[CHANCES]
    starts = scratch[SMALL_LIST].view(np.int64)
    own, masses = scratch[_FIRST].view(np.float32), scratch[_SECOND].view(np.float32)
    opened = over_quarter = over_two = 0
    for i in range(count):  # P(0) is at least 1 less the mean, which settles most rare events.
        j, noise = starts[np.uint64(i)], load(u, WIDTH * i)
        is_open = (load(means, j) < LARGE_MEAN) & (noise > 1.0 - load(means, j))
        mean = single(where(is_open, load(means, j), 0.0))
        starts[np.uint64(opened)] = j
        store(own, WIDTH * opened, mean)
        store(u, WIDTH * opened, noise)
        opened += lanes_of(mean > 0.0) != 0
        over_quarter, over_two = over_quarter | lanes_of(mean > 0.25), over_two | lanes_of(mean > 2)
    # -log P(0) = (mean / p) 2 atanh(p / (2 - p)). In short loops, the processor overlaps the turns.
    for i in range(opened):
        p = single(load(chances, starts[np.uint64(i)]))
        half = 1.0 / (2.0 - p)
        squared = p * half * (p * half) + 1e-8  # Or its powers would underflow, which is slow.
        store(masses, WIDTH * i, half * load(own, WIDTH * i) * polynomial(squared, _ATANH))
    for i in range(opened):
        mass = polynomial(load(masses, WIDTH * i), _EXP)
        for _ in range(4):
            mass = mass * mass
        store(masses, WIDTH * i, mass)
    terms = 11 if over_two else 8 if over_quarter else 3  # Under one draw in 1,000 needs more.
    for i in range(opened):
        j, mean, mass = starts[np.uint64(i)], load(own, WIDTH * i), load(masses, WIDTH * i)
        p = where(mean > 0.0, single(load(chances, j)), 0.0)
        left = where(mean > 0.0, single(load(u, WIDTH * i)), 0.0) - mass
        ratio, fall, closest = mean / (1.0 - p), p / (1.0 - p), abs(left)
        draw = 0.0 * mean
        for k in range(terms):
            draw = where(left > 0.0, draw + 1.0, draw)
            mass, ratio = mass * (ratio * _INVERSES[np.uint64(k)]), ratio - fall
            left = left - mass
            closest = where(abs(left) < closest, abs(left), closest)
        store(out, j, double(draw))
        doubtful = lanes_of((closest < _SUM_SLACK) | (left > 0.0))
        while doubtful:
            lane, doubtful = trailing_zeros(doubtful), doubtful & (doubtful - 1)
            out[j + lane] = summed_quantile(means[j + lane], chances[j + lane], u[WIDTH * i + lane])


@inlined
def expansion(mean: Floats, p: Floats, z: Floats) -> tuple[Floats, Floats]:
    """The formula above less the mean, and the bound on e."""
    skew, pq, zz = 1.0 - 2.0 * p, p - p * p, z * z
    variance = mean - mean * p
    inverse = 1.0 / sqrt(variance)
    first = 1 / 3 + (1 / 3) * p + (1 / 6) * skew * zz
    second = z * ((14 / 72) * pq - 2 / 72 - (1 / 72 + (2 / 72) * pq) * zz)
    third = skew * (2.0 + pq) * (zz * ((3 / 1620) * zz + 7 / 1620) - 16 / 1620)
    offset = first + inverse * (variance * z + second + inverse * third)
    return offset, (0.03 + 0.0015 * zz * zz * zz) * (inverse * inverse * inverse)


@kernel
def _large_quantile(mean: float, p: float, z: float) -> float:
    offset, error = expansion(mean, p, z)
    draw = np.floor(mean + offset + error)
    if mean + offset - error < draw:
        return summed_quantile(mean, p, 0.5 * math.erfc(-z * math.sqrt(0.5)))
    return draw


@inlined
def invert_large(out: np.ndarray, count: int, scratch: np.ndarray) -> None:
    """For the listed vectors, whose normals lie one after another."""
    z, means, chances = scratch[NOISE], scratch[MEANS], scratch[CHANCES]
    starts = scratch[LARGE_LIST].view(np.int64)
    offsets, margins = scratch[_FIRST].view(np.float32), scratch[_SECOND].view(np.float32)
    for i in range(count):
        j, noise = starts[np.uint64(i)], single(load(z, WIDTH * i))
        offset, error = expansion(single(load(means, j)), single(load(chances, j)), noise)
        store(offsets, WIDTH * i, offset)
        store(margins, WIDTH * i, 0.5 - error - _EXPANSION_SLACK * (abs(offset) + 2.0))
    for i in range(count):
        j = starts[np.uint64(i)]
        x = load(means, j) + double(load(offsets, WIDTH * i))
        is_large = load(means, j) >= LARGE_MEAN
        store(out, j, where(is_large, floor(x), load(out, j)))
        is_sure = abs(single(x - floor(x)) - 0.5) < load(margins, WIDTH * i)
        doubtful = lanes_of(is_large) & ~lanes_of(is_sure)
        while doubtful:
            lane, doubtful = trailing_zeros(doubtful), doubtful & (doubtful - 1)
            out[j + lane] = _large_quantile(means[j + lane], chances[j + lane], z[WIDTH * i + lane])


@inlined
def list_vectors(out: np.ndarray, n: int, scratch: np.ndarray) -> tuple[int, int]:
    """List the vectors that hold small means and large ones, and count them. Clears `out`."""
    smalls, larges = scratch[SMALL_LIST].view(np.int64), scratch[LARGE_LIST].view(np.int64)
    small = large = 0
    store(scratch[MEANS], n, 0.0)  # Spare lanes must draw nothing. This may run on into NOISE.
    for j in range(0, n, WIDTH):
        mean = single(load(scratch[MEANS], j))
        store(out, j, 0.0)
        smalls[np.uint64(small)] = larges[np.uint64(large)] = j
        small += lanes_of((mean > 0.0) & (mean <= LARGE_MEAN)) != 0
        large += lanes_of(mean >= LARGE_MEAN) != 0
    return small, large


@kernel
def _invert(out: np.ndarray, n: int, scratch: np.ndarray, stream: np.ndarray) -> None:
    small, large = list_vectors(out, n, scratch)
    if small:
        uniform(scratch[NOISE], WIDTH * small, stream)
        invert_small(out, small, scratch)
    if large:
        normal(scratch[NOISE], WIDTH * large, stream)
        invert_large(out, large, scratch)


@template
def poisson_by(
    invert: Any, out: Any, mean: Any, n: int, scratch: np.ndarray, stream: np.ndarray
) -> None:
    for j in range(0, n, WIDTH):
        store(scratch[MEANS], j, load(mean, j))
        store(scratch[CHANCES], j, 0.0)
    invert(out, n, scratch, stream)


@template
def binomial_by(
    invert: Any, out: Any, size: Any, p: Any, n: int, scratch: np.ndarray, stream: np.ndarray
) -> None:
    likely = 0
    for j in range(0, n, WIDTH):  # The rarer outcome is the one that is counted.
        rarer = where(1.0 - load(p, j) < load(p, j), 1.0 - load(p, j), load(p, j))
        rarer = where(rarer > 0.0, rarer, 0.0)
        store(scratch[MEANS], j, load(size, j) * rarer)
        store(scratch[CHANCES], j, rarer)
        likely |= lanes_of(single(load(p, j)) >= 0.5)
    invert(out, n, scratch, stream)
    for j in range(0, n if likely else 0, WIDTH):
        store(out, j, where(load(p, j) > 0.5, load(size, j) - load(out, j), load(out, j)))


@inlined
def poisson(out: Any, mean: Any, _: Any, n: int, scratch: np.ndarray, stream: np.ndarray) -> None:
    poisson_by(_invert, out, mean, n, scratch, stream)


@inlined
def binomial(out: Any, size: Any, p: Any, n: int, scratch: np.ndarray, stream: np.ndarray) -> None:
    binomial_by(_invert, out, size, p, n, scratch, stream)
