"""Ctrl-C and SIGTERM, for work that Python's own handling does not reach."""

import contextlib
import math
import signal
import threading
import time
from collections.abc import Iterator
from types import FrameType
from typing import Any

_REPEAT_SECONDS = 2.0
_DEFAULT_HANDLERS: dict[int, Any] = {
    signal.SIGINT: signal.default_int_handler,
    signal.SIGTERM: signal.SIG_DFL,
}
_this_thread = threading.local()


class Terminated(KeyboardInterrupt):
    """SIGTERM, raised as Ctrl-C is, so that the same code keeps the finished work."""


@contextlib.contextmanager
def on_sigterm() -> Iterator[None]:
    """Treat SIGTERM as Ctrl-C, unless the program has a handler of its own.

    Wrappers such as ``timeout`` deliver one signal twice, and people press Ctrl-C twice. A quick
    repeat is ignored, since it would break off the saving of the finished work.
    """
    last = -math.inf

    def interrupt(number: int, frame: FrameType | None) -> None:
        nonlocal last
        if time.monotonic() > last + _REPEAT_SECONDS:
            last = time.monotonic()
            raise KeyboardInterrupt if number == signal.SIGINT else Terminated

    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for number, default in _DEFAULT_HANDLERS.items():
                if signal.getsignal(number) is default:
                    stack.callback(signal.signal, number, default)
                    signal.signal(number, interrupt)
        yield


@contextlib.contextmanager
def watching(cancelled: threading.Event) -> Iterator[None]:
    """In a worker thread, which gets no signals: let `check` raise once `cancelled` is set."""
    before = getattr(_this_thread, "cancelled", None)
    _this_thread.cancelled = cancelled
    try:
        yield
    finally:
        _this_thread.cancelled = before


def check() -> None:
    """Call this between slices of long work."""
    cancelled = getattr(_this_thread, "cancelled", None)
    if cancelled is not None and cancelled.is_set():
        raise KeyboardInterrupt
