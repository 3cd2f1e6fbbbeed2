"""Uniform and normal numbers, many at a time.

The bits come from Doty-Humphrey's SFC64, the generator of `numpy.random.SFC64`. It needs only
shifts and additions, so copies of it run side by side in vector registers, several times as fast
as a counter-based generator. Normals come from the ziggurat of Marsaglia and Tsang (2000), with
separate bits for the layer and the position within it.

A *stream* is a uint64 array that holds the generators' states, and a pool each of uniforms and
normals. Each simulation has its own, so results do not depend on threads.
"""

import math
from collections.abc import Callable

import numpy as np

from pomp_models.kernels.intrinsics import trailing_zeros
from pomp_models.kernels.jit import aligned, inlined, kernel, template
from pomp_models.kernels.vectors import (
    WIDTH,
    as_float,
    bits_of,
    from_bits,
    gather,
    lanes_of,
    load,
    store,
)

COPIES = 32
_POOL = 256
# A stream starts with the four words of each copy's state, a row a word.
_LEFT = 4 * COPIES
SPARE = _LEFT + 2  # Six entries that are free for `coupled_draws`
_UNIFORMS, _NORMALS, _BITS, _TABLE_COPY = range(_LEFT + 8, _LEFT + 8 + 4 * _POOL, _POOL)
_FRACTION = np.uint64(2**52 - 1)
_ONE_BITS = np.float64(1.0).view(np.uint64)

_LAYERS = 1024
LENGTH = _TABLE_COPY + _LAYERS
_LAYER_BITS = np.uint64(_LAYERS - 1)
_TAIL = 4.038849846109504  # Where the tail starts: the value for which the layers end at the mode.


def _layer_widths() -> np.ndarray:
    """Widths of rectangles of equal area under exp(-x^2 / 2). The lowest also holds the tail."""
    height = math.exp(-0.5 * _TAIL**2)
    area = _TAIL * height + math.sqrt(math.pi / 2) * math.erfc(_TAIL / math.sqrt(2))
    widths = [area / height, _TAIL]
    while len(widths) < _LAYERS:
        height += area / widths[-1]
        widths.append(math.sqrt(-2 * math.log(height)))
    return np.array([*widths, 0.0])


WIDTHS = _layer_widths()
_HEIGHTS = np.exp(-0.5 * WIDTHS**2)
# One look-up gives a layer's width and, in its last ten bits, how many 1024ths of it lie wholly
# under the curve. That changes the width by less than 1 part in 10^12.
_TABLE = WIDTHS[:-1].view(np.uint64) >> 10 << 10 | (1024 * WIDTHS[1:] / WIDTHS[:-1]).astype(
    np.uint64
)


def new_streams(count: int, length: int = LENGTH) -> np.ndarray:
    """The memory for streams, a row each, which must then be seeded."""
    streams = aligned(count, length).view(np.uint64)
    streams[:, _TABLE_COPY:LENGTH] = _TABLE
    return streams


def draw_seeds(rng: np.random.Generator, count: int) -> np.ndarray:
    """For each of `count` streams, 256 bits of `rng` for every copy."""
    if isinstance(rng.bit_generator, np.random.PCG64):  # The same numbers, several times sooner.
        return rng.bit_generator.random_raw((count, _LEFT))
    return rng.integers(2**64, size=(count, _LEFT), dtype=np.uint64)


@inlined
def restart(stream: np.ndarray, seed: np.ndarray) -> None:
    for i in range(_LEFT):
        stream[i] = seed[i]
    stream[_LEFT] = stream[_LEFT + 1] = 0


def seeded_streams(rng: np.random.Generator, streams: np.ndarray) -> np.ndarray:
    """What `restart` does, for each row of `streams`, from Python."""
    streams[:, :_LEFT], streams[:, _LEFT : _LEFT + 2] = draw_seeds(rng, len(streams)), 0
    return streams


@inlined
def next_bits(stream: np.ndarray, copy: int) -> np.uint64:
    a, b, c = stream[copy], stream[COPIES + copy], stream[2 * COPIES + copy]
    bits = a + b + stream[3 * COPIES + copy]
    stream[copy] = b ^ (b >> np.uint64(11))
    stream[COPIES + copy] = c + (c << np.uint64(3))
    stream[2 * COPIES + copy] = ((c << np.uint64(24)) | (c >> np.uint64(40))) + bits
    stream[3 * COPIES + copy] += np.uint64(1)
    return bits


@inlined
def open_unit(bits: np.uint64) -> float:
    """The midpoint of one of 2^52 equal cells of (0, 1): never 0 and never 1."""
    return from_bits((bits >> np.uint64(12)) & _FRACTION | _ONE_BITS) - (1.0 - 2.0**-53)


@kernel
def _fill_uniform(stream: np.ndarray) -> None:
    for copy in range(COPIES):
        for first in range(_UNIFORMS, _UNIFORMS + _POOL, COPIES):
            stream[np.uint64(first + copy)] = bits_of(open_unit(next_bits(stream, copy)))


@inlined
def one_uniform(stream: np.ndarray) -> float:
    return open_unit(next_bits(stream, 0))


@inlined
def _signed_unit(bits: np.uint64) -> float:
    return 2.0 * open_unit(bits) - 1.0


@inlined
def _candidate(bits: np.uint64) -> tuple[np.uint64, float]:
    layer = bits & _LAYER_BITS
    return layer, _signed_unit(bits) * WIDTHS[layer]


@kernel
def _outside_core(layer: np.uint64, x: float, stream: np.ndarray) -> float:
    """Finish the one draw in 250 that is not certainly under the curve."""
    while abs(x) >= WIDTHS[layer + np.uint64(1)]:
        if layer == 0:
            while True:
                excess = -math.log(one_uniform(stream)) / _TAIL
                if -2.0 * math.log(one_uniform(stream)) > excess * excess:
                    return math.copysign(_TAIL + excess, x)
        low, high = _HEIGHTS[layer], _HEIGHTS[layer + np.uint64(1)]
        if low + one_uniform(stream) * (high - low) < math.exp(-0.5 * x * x):
            break
        layer, x = _candidate(next_bits(stream, 0))
    return x


@inlined
def one_normal(stream: np.ndarray) -> float:
    layer, x = _candidate(next_bits(stream, 0))
    return _outside_core(layer, x, stream)


@kernel
def _fill_normal(stream: np.ndarray) -> None:
    for copy in range(COPIES):
        for first in range(_BITS, _BITS + _POOL, COPIES):
            stream[np.uint64(first + copy)] = next_bits(stream, copy)
    for j in range(0, _POOL, WIDTH):
        store(stream, _NORMALS + j, load(stream, _BITS + j) & _LAYER_BITS)
    for first in range(0, _POOL, 64):
        doubtful = 0
        for j in range(first, first + 64, WIDTH):
            entry = gather(stream[_TABLE_COPY:], stream, _NORMALS + j)
            u = _signed_unit(load(stream, _BITS + j))
            store(stream, _NORMALS + j, bits_of(u * from_bits(entry)))
            doubtful |= lanes_of(abs(u) * 1024 >= as_float(entry & _LAYER_BITS)) << (j - first)
        while doubtful:
            j = first + trailing_zeros(doubtful)
            layer, x = _candidate(stream[_BITS + j])
            stream[_NORMALS + j] = bits_of(_outside_core(layer, x, stream))
            doubtful &= doubtful - 1


@template
def _take(
    fill: Callable[..., None], which: int, out: np.ndarray, n: int, stream: np.ndarray
) -> None:
    pool = stream[_UNIFORMS + which * _POOL :]
    left = np.int64(stream[_LEFT + which])
    for first in range(0, n, WIDTH):
        if left == 0:
            fill(stream)
            left = np.int64(_POOL)
        left -= WIDTH
        store(out, first, from_bits(load(pool, left)))
    stream[_LEFT + which] = left


@kernel
def uniform(out: np.ndarray, n: int, stream: np.ndarray) -> None:
    """Fill ``out[:padded(n)]`` with uniforms on (0, 1)."""
    _take(_fill_uniform, 0, out, n, stream)


@kernel
def normal(out: np.ndarray, n: int, stream: np.ndarray) -> None:
    """Fill ``out[:padded(n)]`` with standard normals."""
    _take(_fill_normal, 1, out, n, stream)
