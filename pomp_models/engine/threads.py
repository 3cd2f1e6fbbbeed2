"""Runs compiled work in threads, so that the caller stays free to notice Ctrl-C."""

import contextvars
import ctypes
import sys
import threading
from collections.abc import Callable, Sequence

import numpy as np

from pomp_models.kernels.filtering import DONE, STOPPED
from pomp_models.kernels.scheduling import STOP, YIELD
from sbi_meta.core import limits, stopping
from sbi_meta.core.checks import whole_number

_GLANCE = 0.05  # Seconds between looks at whether the run is cancelled
_GRACE = 1.0  # Seconds to wait for a stopped thread, which a user's own loop may hold for ever

if sys.platform == "win32":
    _yield = ctypes.windll.kernel32.SwitchToThread
else:
    _yield = ctypes.CDLL(None).sched_yield


def thread_count(workers: int | None, most: int = sys.maxsize) -> int:
    """`workers`, or by default the cores that this process may use; but at `most` so many."""
    if workers is not None:
        return min(whole_number("workers", workers), most)
    return 1 if most == 1 else min(limits.cores(), most)


def new_signals() -> np.ndarray:
    signals = np.zeros(YIELD + 1, np.int64)
    signals[YIELD] = ctypes.cast(_yield, ctypes.c_void_p).value or 0
    return signals


def run_in_threads(jobs: Sequence[Callable[[], int]], signals: np.ndarray) -> list[int]:
    """Each job's status. When one fails, or the caller is interrupted, all are told to stop."""
    statuses, errors = [STOPPED] * len(jobs), list[BaseException]()

    def run(k: int) -> None:
        try:
            statuses[k] = jobs[k]()
        except BaseException as error:
            errors.append(error)
        if statuses[k] != DONE:
            signals[STOP] = 1

    started = []
    try:
        for k in range(len(jobs)):
            thread = threading.Thread(target=contextvars.copy_context().run, args=(run, k))
            thread.daemon = True
            thread.start()
            started.append(thread)
        for thread in started:
            while thread.is_alive():
                thread.join(_GLANCE)
                stopping.check()
    except BaseException:
        signals[STOP] = 1
        for thread in started:
            thread.join(_GRACE / len(started))
        raise
    if errors:
        raise errors[0]
    return statuses
