"""The numba settings that every kernel shares."""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

LANES = 104
"""Particles handled together: few enough that their rows stay in the first-level cache."""

# "contract" allows fused multiply-adds and nothing else, so NaN and infinity keep their meaning.
# Kernels never allocate, so reference counting (_nrt) would be pure cost.
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"contract"},
    "nogil": True,
    "_nrt": False,
    "no_cfunc_wrapper": True,
}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that allocates nothing, and keep the machine code on disk."""
    compiled = numba.njit(**_OPTIONS)(function)
    with contextlib.suppress(RuntimeError):  # No writable folder: compile on each start.
        compiled.enable_caching()
    return compiled


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a scalar function into its callers, so that their loops can be vectorised."""
    return numba.njit(forceinline=True, **_OPTIONS)(function)


def template(function: Callable[..., Any]) -> Any:
    """Expand a function that takes other kernels as arguments, which numba cannot cache alone."""
    return numba.njit(inline="always", **_OPTIONS)(function)


def aligned(*shape: int) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector straddles two."""
    size = math.prod(shape)
    memory = np.zeros(size + 7)
    skip = -memory.ctypes.data % 64 // 8
    return memory[skip : skip + size].reshape(shape)


@inlined
def padded(n: int) -> int:
    """Round up to whole vectors: spare lanes cost less than a scalar remainder loop."""
    return (n + 7) & ~7
