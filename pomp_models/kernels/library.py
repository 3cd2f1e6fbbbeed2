"""The instructions that all models share: samplers, and functions too long to compile for each.

An instruction's first operand is its result, and the others are its arguments. Each is compiled
when a model first needs it, and then cached.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types

from pomp_models.kernels import elementary, samplers, streams
from pomp_models.kernels.intrinsics import array_at, from_bits
from pomp_models.kernels.jit import LANES, callback, padded
from pomp_models.kernels.machine import SCRATCH, SCRATCH_ROWS

_POINTERS = [types.CPointer(kind) for kind in (types.float64, types.int64, types.uint64)]
SIGNATURE = types.int64(_POINTERS[0], _POINTERS[1], types.int64, _POINTERS[2])
_ROW, _SCRATCH, _STREAM = (LANES,), (SCRATCH_ROWS, LANES), (streams.LENGTH,)
Instruction = Callable[..., int]


def _of_one(function: Callable[[float], float]) -> Instruction:
    def instruction(work: Any, operands: Any, n: int, stream: Any) -> int:
        out, x = array_at(work, operands[0], _ROW), array_at(work, operands[1], _ROW)
        for j in range(n if n == 1 else padded(n)):
            out[j] = function(x[j])
        return 0

    return instruction


def _of_two(function: Callable[[float, float], float]) -> Instruction:
    def instruction(work: Any, operands: Any, n: int, stream: Any) -> int:
        out = array_at(work, operands[0], _ROW)
        x, y = array_at(work, operands[1], _ROW), array_at(work, operands[2], _ROW)
        for j in range(n if n == 1 else padded(n)):
            out[j] = function(x[j], y[j])
        return 0

    return instruction


def _noise(fill: Callable[..., None]) -> Instruction:
    def instruction(work: Any, operands: Any, n: int, stream: Any) -> int:
        fill(array_at(work, operands[0], _ROW), n, array_at(stream, 0, _STREAM))
        return 0

    return instruction


def _sampler(draw: Callable[..., None], arguments: int) -> Instruction:
    def instruction(work: Any, operands: Any, n: int, stream: Any) -> int:
        out, a = array_at(work, operands[0], _ROW), array_at(work, operands[1], _ROW)
        b = array_at(work, operands[arguments], _ROW)
        draw(out, a, b, n, array_at(work, SCRATCH, _SCRATCH), array_at(stream, 0, _STREAM))
        return 0

    return instruction


def _dot(work: Any, operands: Any, n: int, stream: Any) -> int:
    """A weighted sum of rows. The operands give the number of terms, the weights and the rows."""
    out, terms = array_at(work, operands[0], _ROW), operands[1]
    for j in range(padded(n)):
        out[j] = 0.0
    for k in range(2, 2 + terms):
        weight, row = work[operands[k]], array_at(work, operands[terms + k], _ROW)
        for j in range(padded(n)):
            out[j] += weight * row[j]
    return 0


def _seed(work: Any, operands: Any, n: int, stream: Any) -> int:
    """64 bits with which to seed another generator."""
    work[operands[0]] = from_bits(streams.next_bits(array_at(stream, 0, _STREAM), 0))
    return 0


# Those from `math` and NumPy call the C library, and do not vectorise.
FUNCTIONS: dict[str, Instruction] = {
    **{name: _of_one(getattr(elementary, name)) for name in ("exp", "expm1", "log", "log1p")},
    **{name: _of_one(getattr(math, name)) for name in ("sin", "cos", "tan", "erf", "erfc")},
    **{name: _of_one(getattr(math, name)) for name in ("sinh", "cosh", "tanh", "log2", "log10")},
    **{name: _of_one(getattr(np, name)) for name in ("arcsin", "arccos", "arctan")},
    **{name: _of_two(getattr(np, name)) for name in ("arctan2", "hypot")},
    **{name: _of_two(getattr(elementary, name)) for name in ("remainder", "floor_divide")},
    "gammaln": _of_one(elementary.lgamma),
    "power": _of_two(elementary.power),
    "dot": _dot,
}
SAMPLERS: dict[str, Instruction] = {
    "uniform": _noise(streams.uniform),
    "normal": _noise(streams.normal),
    "gamma": _sampler(samplers.gamma, 1),
    "poisson": _sampler(samplers.poisson, 1),
    "binomial": _sampler(samplers.binomial, 2),
    "seed": _seed,
}


@functools.cache
def _compiled(name: str) -> Any:
    function = (FUNCTIONS | SAMPLERS)[name]
    function.__qualname__ = f"instruction_{name}"  # The cache and the linker go by this name.
    return callback(function, SIGNATURE)


def address(name: str) -> int:
    return _compiled(name).address
