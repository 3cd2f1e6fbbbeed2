"""Where chunks run: in this process, in threads, in processes, or on the user's executor."""

import time
import uuid
import warnings
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any

from sbi_meta.core import checks
from sbi_meta.running.work import Chunk, Outcome, receive, run_chunk, run_remotely


class Serial:
    """Runs in the calling thread, and pickles nothing."""

    capacity = 1  # How many chunks can run at once.
    queued = 1  # How many to hand over for each of those.
    chunk_seconds = 0.05  # Long enough to hide the cost of handing one over.

    def __init__(self, simulator: Any) -> None:
        self.simulator = simulator

    def submit(self, chunk: Chunk, resend: bool = False) -> "Future[Any]":
        future: Future[Outcome] = Future()
        future.set_result(run_chunk(self.simulator, chunk))
        return future

    def close(self) -> None:
        pass


class Threads(Serial):
    queued = 2

    def __init__(self, simulator: Any, workers: int, pool: Executor | None = None) -> None:
        self.simulator, self.capacity = simulator, workers
        self.owned, self.pool = pool is None, pool or ThreadPoolExecutor(workers)

    def submit(self, chunk: Chunk, resend: bool = False) -> "Future[Any]":
        return self.pool.submit(run_chunk, self.simulator, chunk)

    def close(self) -> None:
        if self.owned:
            self.pool.shutdown(wait=False, cancel_futures=True)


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
        # The idle timeout ends workers whose parent was killed.
        self.pool = loky.ProcessPoolExecutor(
            workers, timeout=60, initializer=receive, initargs=(self.token, payload)
        )

    def close(self) -> None:
        self.pool.shutdown(kill_workers=True)


class Dask(Remote):
    chunk_seconds = 0.5  # Each task costs the client, scheduler and worker some milliseconds.

    def __init__(self, payload: bytes, client: Any) -> None:
        self.client, self.token = client, uuid.uuid4().hex
        self._threads, self._counted_at = 0, 0.0
        self.pool = client.get_executor(pure=False)
        # A task, unlike scattered data, is restored by the scheduler when its worker dies.
        with warnings.catch_warnings(action="ignore"):  # Of a large graph: it is sent only once.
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
    import cloudpickle
    import loky

    count = int(workers or getattr(executor, "_max_workers", None) or loky.cpu_count())
    if executor is None and count == 1:
        return Serial(simulator)
    in_threads = executor is None and getattr(simulator, "releases_gil", False)
    if in_threads or isinstance(executor, ThreadPoolExecutor):
        return Threads(simulator, count, executor)
    try:
        payload = cloudpickle.dumps(simulator)
    except Exception as error:
        message = f"The simulator cannot be sent to other processes ({error})."
        if workers or executor:
            raise TypeError(f"{message} Use workers=1, or a ThreadPoolExecutor.") from None
        warnings.warn(f"{message} It runs on one core; workers=1 silences this.", stacklevel=2)
        return Serial(simulator)
    if executor is None:
        return Processes(payload, count)
    if hasattr(executor, "get_executor"):
        return Dask(payload, executor)
    known = workers or hasattr(executor, "_max_workers")
    return Remote(payload, count if known else 256, executor)
