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

from pomp_models.kernels import counts, coupled_draws, elementary, gamma, streams
from pomp_models.kernels.intrinsics import array_at
from pomp_models.kernels.jit import LANES, callback
from pomp_models.kernels.machine import SCRATCH, SCRATCH_ROWS
from pomp_models.kernels.vectors import WIDTH, from_bits, load, store

_POINTERS = [types.CPointer(kind) for kind in (types.float64, types.int64, types.uint64)]
SIGNATURE = types.int64(_POINTERS[0], _POINTERS[1], types.int64, _POINTERS[2])
_ROW, _SCRATCH, _STREAM = (LANES,), (SCRATCH_ROWS, LANES), (2**40,)  # A stream's length varies.
DOT_TERMS = 4
"""The terms of a "dot" come in groups of this many, which pass through the rows together."""
Instruction = Callable[..., int]


def _of_vectors(function: Callable[..., Any], arguments: int) -> Instruction:
    def instruction(work: Any, operands: Any, n: int, stream: Any) -> int:
        out, x = array_at(work, operands[0], _ROW), array_at(work, operands[1], _ROW)
        y = array_at(work, operands[arguments], _ROW)
        if n == 1:
            out[0] = function(x[0]) if arguments == 1 else function(x[0], y[0])
            return 0
        for j in range(0, n, WIDTH):
            if arguments == 1:
                store(out, j, function(load(x, j)))
            else:
                store(out, j, function(load(x, j), load(y, j)))
        return 0

    return instruction


def _of_numbers(function: Callable[..., float], arguments: int) -> Instruction:
    def instruction(work: Any, operands: Any, n: int, stream: Any) -> int:
        for j in range(n):
            x, y = work[operands[1] + j], work[operands[arguments] + j]
            work[operands[0] + j] = function(x) if arguments == 1 else function(x, y)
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
    for j in range(0, n, WIDTH):
        store(out, j, 0.0)
    for k in range(2, 2 + terms, DOT_TERMS):
        for j in range(0, n, WIDTH):
            total = load(out, j)
            for i in range(DOT_TERMS):
                row = array_at(work, operands[terms + k + i], _ROW)
                total = total + work[operands[k + i]] * load(row, j)
            store(out, j, total)
    return 0


def _seed(work: Any, operands: Any, n: int, stream: Any) -> int:
    """64 bits with which to seed another generator."""
    work[operands[0]] = from_bits(streams.next_bits(array_at(stream, 0, _STREAM), 0))
    return 0


def _turn(work: Any, operands: Any, n: int, stream: Any) -> int:
    coupled_draws.begin_turn(array_at(stream, 0, _STREAM), operands[0])
    return 0


_FROM_C = ("sin", "cos", "tan", "erf", "erfc", "sinh", "cosh", "tanh", "log2", "log10")
FUNCTIONS: dict[str, Instruction] = {
    **{x: _of_vectors(getattr(elementary, x), 1) for x in ("exp", "expm1", "log", "log1p")},
    **{x: _of_numbers(getattr(math, x), 1) for x in _FROM_C},
    **{x: _of_numbers(getattr(np, x), 1) for x in ("arcsin", "arccos", "arctan")},
    **{x: _of_numbers(getattr(np, x), 2) for x in ("arctan2", "hypot")},
    **{x: _of_numbers(getattr(elementary, x), 2) for x in ("remainder", "floor_divide")},
    "gammaln": _of_vectors(elementary.lgamma, 1),
    "power": _of_vectors(elementary.power, 2),
    "dot": _dot,
}
SAMPLERS: dict[str, Instruction] = {
    "uniform": _noise(streams.uniform),
    "normal": _noise(streams.normal),
    "gamma": _sampler(gamma.gamma, 1),
    "poisson": _sampler(counts.poisson, 1),
    "binomial": _sampler(counts.binomial, 2),
    "seed": _seed,
    "turn": _turn,
    "coupled_uniform": _noise(coupled_draws.uniform),
    "coupled_normal": _noise(coupled_draws.normal),
    "coupled_gamma": _sampler(coupled_draws.gamma, 1),
    "coupled_poisson": _sampler(coupled_draws.poisson, 1),
    "coupled_binomial": _sampler(coupled_draws.binomial, 2),
}


@functools.cache
def _compiled(name: str) -> Any:
    function = (FUNCTIONS | SAMPLERS)[name]
    function.__qualname__ = f"instruction_{name}"  # The cache and the linker go by this name.
    return callback(function, SIGNATURE)


def address(name: str) -> int:
    return _compiled(name).address
