"""Random numbers one at a time, from the first generator of a stream."""

import math

import numpy as np

from pomp_models.kernels.jit import inlined
from pomp_models.kernels.streams import COPIES, next_bits, one_uniform

SEED_WORDS = 4


def blank_stream() -> np.ndarray:
    return np.zeros(SEED_WORDS * COPIES, np.uint64)


@inlined
def reseed(stream: np.ndarray, seed: np.ndarray) -> None:
    for word in range(SEED_WORDS):
        stream[word * COPIES] = seed[word]


@inlined
def coin(stream: np.ndarray) -> int:
    return np.int64(next_bits(stream, 0) >> np.uint64(63))  # type: ignore[return-value]


@inlined
def integer(stream: np.ndarray, low: float, high: float) -> int:
    """Uniform on low, ..., high - 1."""
    return np.int64(low) + np.int64(one_uniform(stream) * (high - low))  # type: ignore[return-value]


@inlined
def wait(stream: np.ndarray, rate: float) -> float:
    """The time to a Poisson process's next event: infinite if its rate is 0."""
    return -math.log(one_uniform(stream)) / rate


@inlined
def two_normals(stream: np.ndarray) -> tuple[float, float]:
    """Independent standard normals, by Marsaglia's polar method."""
    while True:
        x, y = 2.0 * one_uniform(stream) - 1.0, 2.0 * one_uniform(stream) - 1.0
        radius = x * x + y * y
        if radius < 1.0:
            scale = math.sqrt(-2.0 * math.log(radius) / radius)
            return x * scale, y * scale
