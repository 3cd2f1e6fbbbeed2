"""Ctrl-C and SIGTERM, for work that Python's own handling does not reach."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from types import FrameType

_this_thread = threading.local()


class Terminated(KeyboardInterrupt):
    """SIGTERM, raised as Ctrl-C is, so that the same code keeps the finished work."""


def _terminate(number: int, frame: FrameType | None) -> None:
    raise Terminated("terminated by SIGTERM")


@contextlib.contextmanager
def on_sigterm() -> Iterator[None]:
    """Treat SIGTERM as Ctrl-C, unless the program has a handler of its own."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGTERM) is not signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTERM, _terminate)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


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
