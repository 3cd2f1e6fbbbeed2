"""The numba settings that every kernel shares."""

import contextlib
import gc
import math
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numba
import numpy as np
from numba import extending
from numba.core.ccallback import CFunc

from pomp_models.kernels import cache
from sbi_meta.core import stopping

LANES = 104
"""Particles handled together: few enough that their rows stay in the first-level cache."""

# "contract" allows fused multiply-adds and nothing else, so NaN and infinity keep their meaning.
# Kernels never allocate, so reference counting (_nrt) would be pure cost.
OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"contract"},
    "nogil": True,
    "_nrt": False,
    "no_cfunc_wrapper": True,
}

_LONG_WAIT = 2.0  # Seconds
_NOTICE = "Compiling the model, which takes some seconds at first use."
_outermost, _announced = threading.Lock(), threading.Event()


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that allocates nothing, and keep the machine code on disk."""
    compiled = numba.njit(**OPTIONS)(function)
    cache.keep(compiled, function)
    return compiled


def callback(function: Callable[..., Any], signature: Any) -> Any:
    """Compile a function now, as C would call it. The result has an `address`."""
    options = {name: OPTIONS[name] for name in ("error_model", "fastmath", "_nrt")}
    compiled = CFunc(function, (signature.args, signature.return_type), {}, options)
    cache.keep(compiled, function)
    compiled.compile()
    return compiled


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a function into its callers, and for them alone, which takes less time."""
    return extending.register_jitable(forceinline=True, **OPTIONS)(function)


def template(function: Callable[..., Any]) -> Any:
    """Expand a function in its callers' text, before types are known.

    That suits one that takes others as arguments, which numba cannot cache alone; and a short one
    that calls long ones, which would be compiled again for it.
    """
    return numba.njit(inline="always", **OPTIONS)(function)


def _announce() -> None:
    if not _announced.is_set():
        _announced.set()
        print(_NOTICE, file=sys.stderr, flush=True)


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """Around work that may compile: say so on standard error, at the first long wait.

    Garbage collection waits too. Its walks through the growing graphs take a quarter of the time.
    """
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        raise RuntimeError(
            "NUMBA_DISABLE_JIT is set, and the filters exist only as compiled code. Unset it. To "
            "debug a model function, call it yourself, with pm.Draws(np.random.PCG64(1)) as rng."
        )
    if not _outermost.acquire(blocking=False):
        yield
        return
    notice = threading.Timer(_LONG_WAIT, _announce)
    notice.daemon, was_collecting = True, gc.isenabled()
    try:
        gc.disable()
        notice.start()
        with stopping.on_sigterm():  # Its handler also keeps a Ctrl-C that LLVM would lose.
            yield
    finally:
        notice.cancel()
        if was_collecting:
            gc.enable()
        _outermost.release()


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
