"""Where chunks run: in this process, in threads, in processes, or on the user's executor."""

import contextlib
import os
import queue
import threading
import time
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Collection
from concurrent import futures
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any

import numpy as np

from sbi_meta.core import checks, stopping
from sbi_meta.core.limits import cores as _cores
from sbi_meta.core.protocols import Abilities
from sbi_meta.running.work import Chunk, Outcome, run_chunk, run_remotely, start_worker

_POLL_SECONDS = 0.2  # On Windows, Ctrl-C does not end a wait.


class Serial:
    """Runs in the calling thread, and pickles nothing."""

    capacity = 1  # How many chunks can run at once.
    queued = 1  # How many to hand over for each of those.
    chunk_seconds = 0.05  # Long enough to hide the cost of handing one over.
    grace_seconds = 0.2  # How long an interrupted chunk has to hand back what it finished.

    def __init__(self, simulator: Any) -> None:
        self.simulator = simulator

    def submit(self, chunk: Chunk, resend: bool = False) -> "Future[Any]":
        future: Future[Outcome] = Future()
        future.set_result(run_chunk(self.simulator, chunk))
        return future

    def wait(
        self, running: Collection["Future[Any]"], waiting: int, later: int
    ) -> list["Future[Any]"]:
        """Those that have ended, after a short wait for the first.

        `waiting` simulations of this round are yet to be submitted, and `later` ones will follow.
        """
        done = futures.wait(running, _POLL_SECONDS, futures.FIRST_COMPLETED).done
        return [future for future in running if future in done]

    def stop(self, running: Collection["Future[Any]"]) -> dict["Future[Any]", Outcome]:
        """Give up on these chunks, and return whatever they finished."""
        started = [future for future in running if not future.cancel()]
        done = futures.wait(started, self.grace_seconds).done if started else ()
        results = {f: f.result() for f in done if not f.cancelled() and f.exception() is None}
        return {f: result for f, result in results.items() if isinstance(result, Outcome)}

    def close(self) -> None:
        pass


class _DaemonPool(Executor):
    """Threads that, unlike ThreadPoolExecutor's, do not keep an interrupted program alive."""

    def __init__(self, workers: int) -> None:
        self._tasks: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._workers, self._started = workers, 0

    def submit(self, function: Callable[..., Any], /, *args: Any, **_: Any) -> "Future[Any]":
        future: Future[Any] = Future()
        self._tasks.put((future, function, args))
        if self._started < self._workers:
            self._started += 1
            threading.Thread(target=self._serve, daemon=True).start()
        return future

    def _serve(self) -> None:
        for future, function, args in iter(self._tasks.get, None):
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(function(*args))
                except BaseException as error:
                    future.set_exception(error)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        for _ in range(self._started):
            self._tasks.put(None)


class Threads(Serial):
    queued = 2
    grace_seconds = 1.0  # Time for a filter to notice, or for a child program to be stopped

    def __init__(self, simulator: Any, workers: int, pool: Executor | None = None) -> None:
        self.simulator, self.capacity = simulator, workers
        self.owned, self.pool = pool is None, pool or _DaemonPool(workers)
        self._cancelled = threading.Event()

    def _run(self, chunk: Chunk, cancelled: threading.Event) -> Outcome:
        with stopping.watching(cancelled):
            return run_chunk(self.simulator, chunk)

    def submit(self, chunk: Chunk, resend: bool = False) -> "Future[Any]":
        return self.pool.submit(self._run, chunk, self._cancelled)

    def stop(self, running: Collection["Future[Any]"]) -> dict["Future[Any]", Outcome]:
        self._cancelled.set()
        self._cancelled = threading.Event()
        return super().stop(running)

    def close(self) -> None:
        self._cancelled.set()
        if self.owned:
            self.pool.shutdown()


class Remote(Serial):
    """Any executor. A task carries the simulator only after a worker has asked for it."""

    queued = 2

    def __init__(self, payload: Any, workers: int, pool: Any) -> None:
        self.token = uuid.uuid4().hex
        self.payload, self.capacity, self.pool = payload, workers, pool

    def submit(self, chunk: Chunk, resend: bool = False) -> "Future[Any]":
        return self.pool.submit(run_remotely, self.token, self.payload if resend else None, chunk)


class Processes(Remote):
    """Fresh processes from loky, which unlike Python's own do not run the user's script again."""

    def __init__(self, payload: bytes, workers: int) -> None:
        import loky

        super().__init__(payload, workers, None)
        self.pool = loky.ProcessPoolExecutor(
            workers, initializer=start_worker, initargs=(self.token, payload, os.getpid())
        )

    def submit(self, chunk: Chunk, resend: bool = False) -> "Future[Any]":
        with stopping.starting_workers():  # The pool starts them as work arrives.
            return super().submit(chunk, resend)

    def close(self) -> None:
        self.pool.shutdown(kill_workers=True)


class OnDemand(Serial):
    """Runs in the calling thread, until the measured work would repay starting processes."""

    START_SECONDS = 1.5  # To start Python and import the simulator's libraries.
    ROUND_SECONDS = 0.01  # A shorter round is over before processes could hand it back.
    BYTES_A_SECOND = 2e8  # At which results come back from a process.
    SAMPLE_SECONDS = 0.1  # Seconds of work before the time per simulation is trusted
    # If the first or the second call takes this many seconds, processes start while it runs. The
    # first gets longer, since it may be importing or compiling.
    PATIENCE = (3.0, 0.5)

    def __init__(self, simulator: Any, payload: bytes) -> None:
        self.simulator, self.payload = simulator, payload
        self.queued = 2 * (os.cpu_count() or 1)  # Work for processes that start beside a call.
        self._processes: Processes | None = None
        self._held: deque[tuple[Future[Any], Chunk]] = deque()
        self._chunks = self._simulations = 0
        self._seconds = self._handling_seconds = 0.0
        self._cores: int | None = None

    def submit(self, chunk: Chunk, resend: bool = False) -> "Future[Any]":
        if self._processes is not None:
            return self._processes.submit(chunk, resend)
        self._held.append((Future(), chunk))
        return self._held[-1][0]

    def wait(
        self, running: Collection["Future[Any]"], waiting: int, later: int
    ) -> list["Future[Any]"]:
        self._held = deque(held for held in self._held if not held[0].cancelled())
        if self._held and self._would_repay(
            waiting + sum(len(c.points) for _, c in self._held), later
        ):
            self._start_processes()
        if not self._held:
            return super().wait(running, waiting, later)
        future, chunk = self._held.popleft()
        future.set_result(self._run_here(chunk))
        return [future]

    def _run_here(self, chunk: Chunk) -> Outcome:
        with contextlib.ExitStack() as stack:
            if self._chunks < len(self.PATIENCE) and self._held:
                timer = threading.Timer(self.PATIENCE[self._chunks], self._start_processes)
                timer.start()
                stack.callback(timer.join)
                stack.callback(timer.cancel)
            outcome = run_chunk(self.simulator, chunk)
        if self._chunks:
            self._simulations += len(outcome.results)
            self._seconds += outcome.seconds
            sent = sum(r.nbytes for r in outcome.results if isinstance(r, np.ndarray))
            self._handling_seconds += sent / self.BYTES_A_SECOND
            self.queued = 1 if self._processes is None else self.queued
        self._chunks += 1
        return outcome

    def _would_repay(self, now: int, later: int) -> bool:
        if self._seconds < self.SAMPLE_SECONDS:
            return False
        each = self._seconds / self._simulations
        # A search that outlasts its plan is expected to go on for as long again.
        left = now + (later or (self._simulations if self._seconds > 4 * self.START_SECONDS else 0))
        if now < 2 or now * each < self.ROUND_SECONDS or left * each < self.START_SECONDS:
            return False
        saved = each * (1 - 1 / min(now, self._count_cores()))
        return left * (saved - self._handling_seconds / self._simulations) > self.START_SECONDS

    def _count_cores(self) -> int:
        self._cores = self._cores or _cores()
        return self._cores

    def _start_processes(self) -> None:
        if self._count_cores() == 1:
            return
        self._processes = Processes(self.payload, self._count_cores())
        self.capacity, self.queued = self._processes.capacity, self._processes.queued
        while self._held:
            future, chunk = self._held[0]
            _forward(self._processes.submit(chunk), future)
            self._held.popleft()

    def close(self) -> None:
        if self._processes is not None:
            self._processes.close()


def _forward(source: "Future[Any]", target: "Future[Any]") -> None:
    def finish(_: object) -> None:
        try:
            target.set_result(source.result())
        except BaseException as error:
            target.set_exception(error)

    if target.set_running_or_notify_cancel():
        source.add_done_callback(finish)


class Dask(Remote):
    chunk_seconds = 0.5  # Each task costs the client, scheduler and worker some milliseconds.

    def __init__(self, payload: bytes, client: Any) -> None:
        self.client, self.token = client, uuid.uuid4().hex
        self._threads, self._counted_at = 0, 0.0
        self.pool = client.get_executor(pure=False)
        # A task, unlike scattered data, is restored by the scheduler when its worker dies.
        # Dask warns of a large task, but this one is sent only once.
        with warnings.catch_warnings(action="ignore"):
            self.payload = client.submit(bytes, payload, key=f"simulator-{self.token}")

    @property
    def capacity(self) -> int:  # type: ignore[override]
        # A cluster may still be growing, but each count is a call to the scheduler.
        if not self._threads or time.monotonic() > self._counted_at + 1:
            self._threads, self._counted_at = sum(self.client.nthreads().values()), time.monotonic()
        return max(1, self._threads)

    def submit(self, chunk: Chunk, resend: bool = False) -> "Future[Any]":
        return super().submit(chunk, resend=True)

    def close(self) -> None:
        self.pool.shutdown(wait=False)
        self.payload.release()


def check_placement(workers: Any, executor: Any) -> None:
    if workers is not None:
        checks.whole_number("workers", workers)
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(
            f"executor is {executor!r}. Give a concurrent.futures.Executor or a Dask client."
        )


def open_backend(simulator: Any, workers: int | None, executor: Any) -> Serial:
    if executor is None and workers == 1:
        return Serial(simulator)
    count = workers or getattr(executor, "_max_workers", None)
    in_threads = executor is None and Abilities(simulator).releases_gil
    if in_threads or isinstance(executor, ThreadPoolExecutor):
        count = count or _cores()
        alone = executor is None and count == 1
        return Serial(simulator) if alone else Threads(simulator, count, executor)
    import cloudpickle

    try:  # Before its first call, which may leave it holding what cannot be sent.
        payload = cloudpickle.dumps(simulator)
    except Exception as error:
        message = f"The simulator cannot be sent to other processes ({error})."
        if workers or executor:
            raise TypeError(f"{message} Use workers=1, or a ThreadPoolExecutor.") from None
        if _cores() > 1:
            warnings.warn(f"{message} It runs on one core; workers=1 silences this.", stacklevel=2)
        return Serial(simulator)
    if executor is None:
        return Processes(payload, workers) if workers else OnDemand(simulator, payload)
    if hasattr(executor, "get_executor"):
        return Dask(payload, executor)
    return Remote(payload, count or 256, executor)
