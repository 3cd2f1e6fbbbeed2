"""Keeps model functions that call ``np.random`` or `random` reproducible."""

import contextlib
import random
import threading
from collections.abc import Iterator

import numpy as np

_lock = threading.RLock()


@contextlib.contextmanager
def seeded_globally(seed: int) -> Iterator[None]:
    """Seed NumPy's and Python's global generators, and afterwards put the user's states back."""
    with _lock:
        numpy_state, python_state = np.random.get_state(), random.getstate()
        np.random.seed([seed >> 32, seed & 0xFFFFFFFF])
        random.seed(seed)
        try:
            yield
        finally:
            np.random.set_state(numpy_state)
            random.setstate(python_state)
