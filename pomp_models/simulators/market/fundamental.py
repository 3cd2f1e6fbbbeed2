"""The stock's fundamental value: an Ornstein-Uhlenbeck process with jumps, in whole cents."""

import math
from typing import Any

import numpy as np

from pomp_models.kernels.jit import inlined
from pomp_models.simulators.market.chance import coin, two_normals, wait
from pomp_models.simulators.market.parameters import NANOSECONDS

FUNDAMENTAL = np.dtype([("value", float), ("time", float), ("next_jump", float)])


@inlined
def open_fundamental(fundamental: Any, p: Any, stream: np.ndarray) -> None:
    fundamental.value, fundamental.time = p.r_bar, 0.0
    fundamental.next_jump = wait(stream, p.jump_rate * NANOSECONDS)


@inlined
def _advance(fundamental: Any, p: Any, time: float, z: float, jump: float) -> None:
    gap = (time - fundamental.time) * NANOSECONDS
    decay = math.expm1(-p.kappa * gap)
    # 1 - exp(-2 kappa gap), factored so that it stays accurate for a small kappa gap.
    variance = -decay * (2.0 + decay) / (2.0 * p.kappa) if decay else gap
    mean = fundamental.value + (fundamental.value - p.r_bar) * decay
    fundamental.value = np.rint(max(0.0, mean + p.fund_vol * math.sqrt(variance) * z + jump))
    fundamental.time = time


@inlined
def observe(fundamental: Any, p: Any, time: float, stream: np.ndarray) -> float:
    """Bring the value up to `time`, in seconds, and return a noisy observation of it."""
    while fundamental.next_jump <= time:
        z, spread = two_normals(stream)
        jump = p.jump_mean + math.sqrt(p.jump_var) * spread
        _advance(fundamental, p, fundamental.next_jump, z, jump if coin(stream) else -jump)
        fundamental.next_jump += wait(stream, p.jump_rate * NANOSECONDS)
    z, error = two_normals(stream)
    _advance(fundamental, p, time, z, 0.0)
    return np.rint(fundamental.value + math.sqrt(p.obs_var) * error)
