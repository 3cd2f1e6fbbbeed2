"""Ctrl-C and SIGTERM, for work that Python's own handling does not reach."""

import atexit
import contextlib
import math
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any

_REPEAT_SECONDS = 2.0
_RETRY_SECONDS = 0.002
_DEFAULT_HANDLERS: dict[int, Any] = {
    signal.SIGINT: signal.default_int_handler,
    signal.SIGTERM: signal.SIG_DFL,
}
_this_thread = threading.local()


class Terminated(KeyboardInterrupt):
    """SIGTERM, raised as Ctrl-C is, so that the same code keeps the finished work."""


def _is_in_llvm(frame: FrameType | None) -> bool:
    """Whether the compiler is at work in LLVM, whose callbacks discard any exception."""
    return any(
        caller.f_globals.get("__name__", "").startswith("llvmlite.binding")
        for caller, _ in traceback.walk_stack(frame)
    )


def _replace_default_handlers() -> list[int]:
    """Raise on Ctrl-C and on SIGTERM alike, and return the signals whose handlers were replaced.

    Wrappers such as ``timeout`` deliver one signal twice, and people press Ctrl-C twice. A quick
    repeat is ignored, since it would break off the saving of the finished work.
    """
    last = -math.inf
    retry: threading.Timer | None = None

    def interrupt(number: int, frame: FrameType | None) -> None:
        nonlocal last, retry
        if retry is not None:
            retry.cancel()
        if time.monotonic() <= last + _REPEAT_SECONDS:
            return
        if not _is_in_llvm(frame):
            last = time.monotonic()
            raise KeyboardInterrupt if number == signal.SIGINT else Terminated
        # An exception would be lost here, so send the signal again in a moment.
        retry = threading.Timer(_RETRY_SECONDS, signal.raise_signal, [number])
        retry.start()

    if threading.current_thread() is not threading.main_thread():
        return []
    numbers = [n for n, default in _DEFAULT_HANDLERS.items() if signal.getsignal(n) is default]
    for number in numbers:
        signal.signal(number, interrupt)
    return numbers


@contextlib.contextmanager
def on_sigterm() -> Iterator[None]:
    """Treat SIGTERM as Ctrl-C, unless the program has a handler of its own."""
    numbers = _replace_default_handlers()
    try:
        yield
    finally:
        for number in numbers:
            signal.signal(number, _DEFAULT_HANDLERS[number])


def on_sigterm_until_exit() -> None:
    """As `on_sigterm`, for the rest of a process, so that a repeat cannot change its status."""
    for number in _replace_default_handlers():
        # Python drops its handlers after the exit functions, but an ignored signal stays ignored.
        atexit.register(signal.signal, number, signal.SIG_IGN)


@contextlib.contextmanager
def keeping(so_far: Callable[[], Any]) -> Iterator[None]:
    """On Ctrl-C, leave the result `so_far` in the exception's ``fit``, unless it is None."""
    try:
        yield
    except KeyboardInterrupt as error:
        if (fit := so_far()) is not None:
            error.fit = fit  # type: ignore[attr-defined]
            error.add_note("The work so far is in this error's `fit`.")
        raise


@contextlib.contextmanager
def starting_workers() -> Iterator[None]:
    """Processes started inside hear no Ctrl-C before `become_worker`, as while they import."""
    if sys.platform == "win32":
        yield
        return
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()  # Starting it unblocks Ctrl-C, so it must be running already.
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def become_worker() -> None:
    """From now on Ctrl-C reaches this process only in `interruptible` work, and only once.

    A terminal signals every process. Anywhere else in a worker, that would print a traceback, or
    break off the handing back of finished work. The parent ends its workers itself.
    """

    def interrupt(number: int, frame: FrameType | None) -> None:
        if getattr(_this_thread, "interruptible", False) and not _is_in_llvm(frame):
            _this_thread.interruptible = False
            raise KeyboardInterrupt

    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, interrupt)
    if sys.platform != "win32":
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGINT])


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    try:
        _this_thread.interruptible = True
        yield
    finally:
        _this_thread.interruptible = False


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
    """Call this now and then during long work."""
    cancelled = getattr(_this_thread, "cancelled", None)
    if cancelled is not None and cancelled.is_set():
        raise KeyboardInterrupt
