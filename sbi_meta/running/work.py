"""What happens in a worker: a few simulations, each on its own random stream."""

import contextlib
import os
import platform
import threading
import time
import traceback
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sbi_meta.core import stopping
from sbi_meta.core.protocols import Abilities


def stream(entropy: Sequence[int], index: int) -> np.random.Generator:
    """The generator of simulation `index`, fixed by the seed and nothing else."""
    return np.random.Generator(
        np.random.PCG64(np.random.SeedSequence(entropy, spawn_key=(0, index)))
    )


@dataclass(frozen=True)
class Chunk:
    entropy: np.ndarray
    indices: list[int]
    points: list[dict[str, float]]
    go_on: bool  # Whether to continue past a simulation that raises.
    particles: int | None = None  # In place of the simulator's own.
    coupling: Mapping[str, Any] | None = None  # For its `with_coupling`.


@dataclass
class Outcome:
    """For each of a chunk's first simulations, its values or the error that it raised."""

    results: list[np.ndarray | BaseException] = field(default_factory=list)
    seconds: float = 0.0
    warned: list[tuple[type[Warning], str]] = field(default_factory=list)


def _values(result: Any) -> np.ndarray:
    if result is None or isinstance(result, str | Mapping) or np.iscomplexobj(result):
        raise TypeError(f"The simulator returned {result!r:.60}. Return an array of numbers.")
    return np.array(result, dtype=float)  # A copy, in case the simulator reuses its array.


last_coupled: list[tuple[Any, Mapping[str, Any], Any]] = []
"""A simulator, some settings, and its copy with those. That copy keeps its working memory."""


def _coupled(simulator: Any, settings: Mapping[str, Any]) -> Any:
    for original, known, coupled in list(last_coupled):
        if original is simulator and known == settings:
            return coupled
    coupled = simulator.with_coupling(settings)
    last_coupled[:] = [(simulator, settings, coupled)]
    return coupled


def run_chunk(simulator: Any, chunk: Chunk) -> Outcome:
    outcome, started = Outcome(), time.perf_counter()
    entropy: Any = chunk.entropy
    if chunk.coupling is not None:
        simulator = _coupled(simulator, chunk.coupling)
    if chunk.particles is not None:
        simulator = simulator.with_precision(chunk.particles)
    if Abilities(simulator).has_batch and len(chunk.points) > 1:
        # On an error, going through them one by one finds which it was.
        with contextlib.suppress(Exception):
            results = simulator.batch(chunk.points, [stream(entropy, m) for m in chunk.indices])
            outcome.results = [_values(r) for r, _ in zip(results, chunk.points, strict=True)]
    if not outcome.results:
        for index, point in zip(chunk.indices, chunk.points, strict=True):
            try:
                stopping.check()
                outcome.results.append(_values(simulator(dict(point), stream(entropy, index))))
            except (Exception, KeyboardInterrupt) as error:
                outcome.results.append(error)
                if not (chunk.go_on and isinstance(error, Exception)):
                    break
    outcome.seconds = time.perf_counter() - started
    return outcome


_received: dict[str, Any] = {}
_receiving = threading.Lock()
_MOST_KEPT = 4
_WATCH_SECONDS = 0.5


def receive(token: str, payload: bytes | None) -> Any:
    """The simulator known by `token` in this process, or None if it has yet to arrive."""
    import cloudpickle

    with _receiving:
        if token not in _received and payload is not None:
            _received[token] = cloudpickle.loads(payload)
            for old in list(_received)[:-_MOST_KEPT]:
                del _received[old]
        return _received.get(token)


def _end_with(parent: int) -> None:
    """A parent that is killed outright cannot end its workers, so each ends itself."""
    import psutil

    with contextlib.suppress(psutil.NoSuchProcess):
        process = psutil.Process(parent)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(_WATCH_SECONDS)
    for program in psutil.Process().children(recursive=True):
        with contextlib.suppress(psutil.Error):
            program.kill()
    os._exit(1)


def start_worker(token: str, payload: bytes, parent: int) -> None:
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()
    stopping.become_worker()
    receive(token, payload)


def run_remotely(token: str, payload: bytes | None, chunk: Chunk) -> Outcome | str:
    """`run_chunk` in another process. One without the simulator returns its own name instead."""
    if (simulator := receive(token, payload)) is None:
        return f"{platform.node()} {os.getpid()}"
    if threading.current_thread() is threading.main_thread():  # Else warnings cannot be caught.
        with warnings.catch_warnings(record=True) as caught, stopping.interruptible():
            outcome = run_chunk(simulator, chunk)
        outcome.warned = [(w.category, str(w.message)) for w in caught if _travels(w.category)]
    else:
        outcome = run_chunk(simulator, chunk)
    for k, error in enumerate(outcome.results):
        if isinstance(error, BaseException):
            if not _travels(error):
                outcome.results[k] = RuntimeError(f"{type(error).__name__}: {error}")
            where = traceback.extract_tb(error.__traceback__)[-1]
            outcome.results[k].add_note(f"Raised in {where.filename}, line {where.lineno}.")  # type: ignore[union-attr]
    return outcome


def _travels(thing: Any) -> bool:
    import pickle

    try:
        pickle.loads(pickle.dumps(thing))
    except Exception:
        return False
    return True
