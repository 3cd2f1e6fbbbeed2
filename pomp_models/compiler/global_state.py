"""Keeps model functions that call ``np.random`` or `random` reproducible."""

import contextlib
import random
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np

_lock = threading.RLock()


def global_states() -> tuple[Any, Any]:
    return np.random.get_state(), random.getstate()


def restore_globally(states: tuple[Any, Any]) -> None:
    np.random.set_state(states[0])
    random.setstate(states[1])


@contextlib.contextmanager
def seeded_globally(seed: int) -> Iterator[None]:
    """Seed NumPy's and Python's global generators, and afterwards put the user's states back."""
    with _lock:
        before = global_states()
        np.random.seed([seed >> 32, seed & 0xFFFFFFFF])
        random.seed(seed)
        try:
            yield
        finally:
            restore_globally(before)
