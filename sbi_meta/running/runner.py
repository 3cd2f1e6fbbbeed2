"""Runs simulations in any place and order, with results that depend on the seed alone."""

import contextlib
import copy
import hashlib
import os
import time
import warnings
from collections import deque
from collections.abc import Collection, Mapping
from concurrent.futures import BrokenExecutor, Future
from typing import Any, Self

import numpy as np

from sbi_meta.core import checks, doubts, limits, stopping
from sbi_meta.core.protocols import Abilities
from sbi_meta.running import recognition
from sbi_meta.running.backends import Serial, check_placement, open_backend
from sbi_meta.running.checkpoint import Checkpoint
from sbi_meta.running.work import Chunk, Outcome, last_coupled

_BRANCH = 2**32  # Added to the simulations' numbers, once a search has left its checkpoint's path.
_SHARED = 2**60  # Added to the number of a stream that several simulations share.


def _is_rounding(first: np.ndarray, second: np.ndarray) -> bool:
    return np.allclose(first, second, rtol=1e-6, atol=0)


def _settings(particles: int | None, seeds: np.ndarray | None, row: int) -> list[int]:
    """What a checkpoint keeps of a simulation after its point."""
    if seeds is None:
        return [particles] if particles else []
    return [particles or 0, int(seeds[row])]


def digest(*arrays: np.ndarray) -> str:
    """A short stand-in for arrays, in a run's `identity`."""
    return hashlib.sha256(b"".join(np.asarray(a, "<f8").tobytes() for a in arrays)).hexdigest()


def describe_error(error: BaseException | str) -> str:
    return error if isinstance(error, str) else f"{type(error).__name__}: {error}"


class OutOfTime(Exception):
    """A runner has passed its `deadline`."""


class Runner:
    """Calls ``simulator(params, rng)``, which returns equally many numbers each time.

    Simulations are numbered in the order asked for, and each draws from the stream of its
    number, unless it is given a seed to share with others. Use it in a ``with`` block.

    Attributes
    ----------
    coupling : dict or None
        For the simulator's ``with_coupling``, in simulations that share seeds.
    deadline : float
        The `time.monotonic` after which no simulation is started.

    Parameters
    ----------
    identity
        JSON values that a checkpoint must match, under names fit for "a run with another ...".
    total
        How many simulations the progress bar expects. With 0, it only counts them.
    tolerant
        Record an error as a row of NaN, with its message in `errors`, rather than raising it.
    """

    def __init__(
        self,
        simulator: Any,
        *,
        identity: Mapping[str, Any],
        total: int,
        rng: checks.Seed = None,
        workers: int | None = None,
        executor: Any = None,
        checkpoint: str | os.PathLike[str] | None = None,
        progress: bool | None = None,
        tolerant: bool = False,
    ) -> None:
        if not callable(simulator):
            raise TypeError(
                f"The simulator is a {type(simulator).__name__}. Give a function f(params, rng); "
                "for a model, pomp_models.loglik_simulator(model)."
            )
        check_placement(workers, executor)
        self.simulator, self.total, self.tolerant = simulator, total, tolerant
        self.abilities = Abilities(simulator)
        self.workers, self.executor, self.progress = workers, executor, progress
        self.entropy = checks.generator(rng).integers(2**32, size=4, dtype=np.uint32)
        self.count, self.finished = 0, np.zeros(0, dtype=bool)
        self.width: int | None = None  # How many numbers a simulation returns.
        self.errors: dict[int, BaseException | str] = {}
        self._identity, self._seeded, self.checkpoint = dict(identity), rng is not None, checkpoint
        self._seconds_each: float | None = None
        self._particles: int | None = None
        self._seeds: np.ndarray | None = None
        self.coupling: dict[str, Any] | None = None
        self.deadline = np.inf
        self._branch = 0
        self.checkpoint_release = ""  # The one that began it, if it is being resumed.
        self._warned: set[tuple[type[Warning], str]] = set()

    def __enter__(self) -> Self:
        from tqdm.auto import tqdm

        self._backend: Serial | None = None
        self._log: Checkpoint | None = None
        self._reruns, self._strayed = 0, False
        with contextlib.ExitStack() as stack:
            stack.enter_context(stopping.on_sigterm())
            if self.checkpoint is not None:
                self._log = stack.enter_context(contextlib.closing(Checkpoint(self.checkpoint)))
                self._match_checkpoint(self._log)
            # By default the bar shows on a terminal or in a notebook, and only on long work.
            hide = None if self.progress is None else not self.progress
            delay = 0 if self.progress else 2
            total = self.total if self.total > self.count else None
            bar = tqdm(total=total, initial=self.count, unit=" sim", disable=hide, delay=delay)
            self._bar = stack.enter_context(bar)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()
        last_coupled.clear()
        del self._stack, self._bar, self._backend, self._log

    def continued(self, more: int, **running: Any) -> Self:
        """A copy that expects `more` simulations, with any of the running options changed."""
        checks.known_names("The call", running, ("workers", "executor", "checkpoint", "progress"))
        other = copy.copy(self)
        other.total, other.errors = self.total + more, dict(self.errors)
        vars(other).update(running)
        check_placement(other.workers, other.executor)
        return other

    def state(self) -> dict[str, Any]:
        """What `restored` needs, as JSON values."""
        counts = {"count": self.count, "width": self.width, "branch": self._branch}
        return {"seed": self.entropy.tolist(), "identity": self._identity, **counts} | {
            "coupling": self.coupling
        }

    @classmethod
    def restored(
        cls, simulator: Any, state: Mapping[str, Any], like: "Runner | None" = None
    ) -> Self:
        """A tolerant runner that goes on from `state`, where and how `like` ran."""
        runner = cls(
            simulator, identity=state["identity"], total=state["count"], rng=0, tolerant=True
        )
        runner.entropy = np.array(state["seed"], dtype=np.uint32)
        runner.count, runner.width, runner._branch = state["count"], state["width"], state["branch"]
        runner.coupling = state.get("coupling")
        if like is not None:
            runner.workers, runner.progress = like.workers, like.progress
            runner.checkpoint, runner.errors = like.checkpoint, dict(like.errors)
        return runner

    def generator(self, purpose: int = 0) -> np.random.Generator:
        """A stream for the caller's own choices, apart from every simulation's."""
        entropy: Any = self.entropy
        return np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=(1, purpose)))

    def _match_checkpoint(self, log: Checkpoint) -> None:
        if log.header is not None and not self._seeded:
            self.entropy = np.array(log.header["seed"], dtype=np.uint32)
        self._seeded = True
        header = {**self._identity, "seed": self.entropy.tolist()}
        if log.header is None:
            log.begin(header | recognition.signature(self.abilities))
            return
        self.checkpoint_release = recognition.release_of(log.header)
        for what, value in header.items():
            if log.header.get(what) != value:
                raise log.refusal(what)
        self._reruns = recognition.reruns_needed(log, self.abilities)

    def as_stored(
        self,
        design: Mapping[str, np.ndarray],
        chosen: Collection[str],
        particles: int | None = None,
        seeds: np.ndarray | None = None,
        *,
        loosely: bool = True,
    ) -> dict[str, np.ndarray]:
        """A search's next `design`, moved to any points that the checkpoint holds for it.

        Another processor's rounding, or another release, steers a search along another path, and
        must not cost the finished simulations. Only the `chosen` parameters may differ, and unless
        `loosely`, only by rounding. Otherwise the search goes on under new numbers, beside them.
        """
        names = sorted(design)
        planned = np.column_stack([design[name] for name in names])
        while (points := self._stored_points(planned, particles, seeds, loosely)) is None:
            self._branch += _BRANCH
        if not self._strayed and (self._branch or not _is_rounding(points, planned)):
            self._strayed = True
            message = (
                f"The checkpoint {self.checkpoint} holds other points than this search would "
                "choose, as happens on another machine or release. They are used as far as they "
                "can be, so the result is sound, but it differs from an unbroken run's."
            )
            doubts.warn([UserWarning(message)])
        columns = {x: points[:, names.index(x)].astype(np.asarray(design[x]).dtype) for x in design}
        return {x: columns[x] if x in chosen else design[x] for x in design}

    def _stored_points(
        self, planned: np.ndarray, particles: int | None, seeds: np.ndarray | None, loosely: bool
    ) -> np.ndarray | None:
        """`planned` with the checkpoint's points in their places, or None if they will not do."""
        points, dim = planned.copy(), planned.shape[1]
        stored = self._log.stored if self._log else {}
        for row in range(len(points) if stored else 0):
            if (record := stored.get(self._branch + self.count + row)) is not None:
                if record[0][dim:].tolist() != _settings(particles, seeds, row):
                    return None
                points[row] = record[0][:dim]
        return points if loosely or _is_rounding(points, planned) else None

    def expect(self, more: int) -> None:
        """Note that `more` simulations are to come, which may repay starting processes."""
        self.total = max(self.total, self.count + more)
        if self._bar.total:
            self._bar.total = self.total

    def announce(self, phase: str) -> None:
        self._bar.set_description(phase, refresh=False)

    def __call__(
        self,
        design: Mapping[str, np.ndarray],
        particles: int | None = None,
        seeds: np.ndarray | None = None,
    ) -> np.ndarray:
        """Simulate at each point of `design`, and return one row for each.

        `particles` is passed to the simulator's ``with_precision``. Points with equal `seeds` get
        the same random numbers. After an error, `rows` and `finished` hold what was done.
        """
        self._seeds = seeds
        self._names = sorted(design)
        self._columns = [np.asarray(design[name]) for name in self._names]
        self._first, size = self._branch + self.count, len(self._columns[0])
        if particles != self._particles:
            self._particles, self._seconds_each = particles, None
        self.count += size
        self.finished = np.zeros(size, dtype=bool)
        self.rows = np.full((size, self.width or 1), np.nan)
        if self._log is not None:
            self._restore(self._log)
        waiting = deque(np.flatnonzero(~self.finished).tolist())
        if waiting:
            self._run(waiting)
        return self.rows

    def number_of(self, row: int) -> int:
        """The number of the stream of a simulation in the last design."""
        return self._first + row if self._seeds is None else _SHARED + int(self._seeds[row])

    def _point(self, row: int) -> dict[str, Any]:
        return {name: c.item(row) for name, c in zip(self._names, self._columns, strict=True)}

    def _vector(self, row: int) -> np.ndarray:
        settings = _settings(self._particles, self._seeds, row)
        return np.array([column[row] for column in self._columns] + settings, dtype=float)

    def _chunk(self, rows: list[int]) -> Chunk:
        streams, points = list(map(self.number_of, rows)), list(map(self._point, rows))
        coupling = None if self._seeds is None else self.coupling
        return Chunk(self.entropy, streams, points, self.tolerant, self._particles, coupling)

    def _restore(self, log: Checkpoint) -> None:
        for row in range(len(self.finished)):
            if (stored := log.stored.pop(self._first + row, None)) is not None:
                point, result = stored
                if not np.array_equal(point, self._vector(row)):
                    raise log.refusal("design")
                if self._reruns and not isinstance(result, str) and np.isfinite(result).all():
                    is_same = recognition.repeats(log, self.abilities, self._chunk([row]), result)
                    self._reruns = self._reruns - 1 if is_same else 0
                self._keep(row, result)
        self._bar.update(int(self.finished.sum()))

    def _run(self, waiting: deque[int]) -> None:
        if self._backend is None:
            backend = open_backend(self.simulator, self.workers, self.executor)
            self._backend = self._stack.enter_context(contextlib.closing(backend))
        backend = self._backend
        running: dict[Future[Any], list[int]] = {}
        deliveries: dict[str, Future[Any]] = {}
        failure: BaseException | None = None
        try:
            while running or (waiting and failure is None):
                if waiting and failure is None and time.monotonic() > self.deadline:
                    failure = OutOfTime()
                capacity = backend.capacity
                while waiting and failure is None and len(running) < backend.queued * capacity:
                    size = self._chunk_size(len(waiting), capacity, backend.chunk_seconds)
                    rows = [waiting.popleft() for _ in range(size)]
                    running[backend.submit(self._chunk(rows))] = rows
                later = max(self.total - self.count, 0)
                for future in backend.wait(running, len(waiting), later):
                    rows = running[future]
                    deliveries = {name: f for name, f in deliveries.items() if f is not future}
                    if isinstance(outcome := future.result(), str):
                        # One copy of the simulator at a time for each worker that lacks it.
                        again = backend.submit(self._chunk(rows), resend=outcome not in deliveries)
                        deliveries.setdefault(outcome, again)
                        running[again] = rows
                    else:
                        failure = self._absorb(rows, outcome, failure)
                    del running[future]
                if isinstance(failure, KeyboardInterrupt):
                    break
                if failure is not None:  # Start nothing new, but keep what is under way.
                    running = {
                        future: rows for future, rows in running.items() if not future.cancel()
                    }
        except BrokenExecutor as error:
            raise RuntimeError(
                "A worker process died: it may have run out of memory, or the simulator may have "
                "crashed or failed to load there. Try workers=1."
            ) from error
        finally:
            for future, outcome in backend.stop(running).items():
                with contextlib.suppress(Exception):  # The first error is the one to report.
                    self._absorb(running[future], outcome, None)
        if failure is not None:
            raise failure

    def _chunk_size(self, waiting: int, capacity: int, seconds: float) -> int:
        # With a checkpoint, a finished simulation must not wait for a slow one after it.
        careful = self._log is not None and not self.abilities.has_batch
        if self._seconds_each is None or (careful and (capacity == 1 or self._seconds_each > 2e-3)):
            return 1
        share = waiting if capacity == 1 else -(-waiting // (2 * capacity))
        if self._log is not None:
            seconds = Serial.chunk_seconds
        return max(1, min(share, int(seconds / self._seconds_each)))

    def _absorb(
        self, rows: list[int], outcome: Outcome, failure: BaseException | None
    ) -> BaseException | None:
        """Keep a chunk's results, and return the error that should end the run, if any."""
        self._seconds_each = max(outcome.seconds / len(outcome.results), 1e-6)
        for category, message in outcome.warned:
            if (category, message) not in self._warned:
                self._warned.add((category, message))
                warnings.warn(message, category, stacklevel=2)
        for row, result in zip(rows, outcome.results, strict=False):
            if self.finished[row]:  # An interruption came while this chunk was being kept.
                continue
            if isinstance(result, BaseException):
                result.add_note(f"In simulation {self._first + row}, at {self._describe(row)}.")
                if not (self.tolerant and isinstance(result, Exception)):
                    return failure or result
            self._keep(row, result)
            if self._log is not None:
                record = describe_error(result) if isinstance(result, BaseException) else result
                self._log.append(self._first + row, self._vector(row), record)
        self._bar.update(len(rows))
        return failure

    def _describe(self, row: int) -> str:
        return ", ".join(f"{name}={value:.10g}" for name, value in self._point(row).items())

    def _keep(self, row: int, result: np.ndarray | BaseException | str) -> None:
        if not isinstance(result, np.ndarray):
            self.errors[self._first + row] = result
        elif result.size == 1 and not np.isfinite(result).all() and self.width != 1:
            # A bare -inf or NaN says that the whole simulation failed.
            self.rows[row] = result.item()
        else:
            self._check_shape(row, result)
            self.rows[row] = result.ravel()
        self.finished[row] = True

    def _check_shape(self, row: int, result: np.ndarray) -> None:
        if result.size == 0 or result.size != max(result.shape, default=1):
            raise ValueError(
                f"The simulator returned shape {result.shape} at {self._describe(row)}. "
                "Return a vector, with one piece for each observation."
            )
        if self.width is None:
            limits.check_size(max(self.total, len(self.rows)), pieces=result.size)
            self.width = result.size
            self.rows = np.repeat(self.rows, self.width, axis=1)
        if result.size != self.width:
            raise ValueError(
                f"The simulator returned {result.size} values at {self._describe(row)}, and "
                f"{self.width} before. Return the same number at every point."
            )
