"""Runs Markov chains a few draws at a time, so that they can be stopped, saved and taken up again.

A checkpoint holds each simulation's log-likelihood, with the state in which it left its chain's
generator. A chain that is run again reads these in place of simulating, and so retraces its path.
"""

import contextlib
import itertools
import os
import threading
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from pomp_models.engine.threads import thread_count
from pomp_models.filters.loglik_simulator import loglik_simulator
from pomp_models.fitting import stored
from pomp_models.fitting.metropolis import Chain
from pomp_models.fitting.priors import Prior, checked, checked_prior
from pomp_models.model.model import Model
from pomp_models.model.panel import Panel
from pomp_models.progress import progress_bar
from sbi_meta.core import stopping
from sbi_meta.core.protocols import Abilities
from sbi_meta.core.space import Coordinates
from sbi_meta.running.checkpoint import Checkpoint

_TURN = 20  # Draws of one chain before the next has its turn
_WORD = 2**32


@dataclass(frozen=True)
class Target:
    """The posterior in `coordinates`, of which only those that `moves` marks are walked in."""

    simulator: Any
    prior: Any
    coordinates: Coordinates
    held: dict[str, float]
    moves: np.ndarray

    def natural(self, position: np.ndarray) -> dict[str, float]:
        return {name: float(x) for name, x in self.coordinates.to_natural(position).items()}

    def log_prior(self, position: np.ndarray) -> tuple[float, dict[str, float]]:
        """With its Jacobian; and the parameters there."""
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            params = self.natural(position)
            jacobian = float(self.coordinates.log_jacobian(params))
        if not np.isfinite([jacobian, *params.values()]).all():
            return -np.inf, params
        params |= self.held
        if callable(self.prior):
            prior = float(self.prior(params))
        else:
            prior = sum(float(self.prior[x].logpdf(params[x])) for x in self.coordinates.names)
        return checked("prior", prior, params) + jacobian, params


class Progress(NamedTuple):
    """How far one chain has got after its warm-up."""

    chain: dict[str, Any]  # For `Chain`
    generator: list[int]
    calls: int  # Of its target
    blocks: tuple[np.ndarray, ...]  # A row a draw: the parameters, log-likelihood and acceptance

    @property
    def draws(self) -> int:
        return sum(map(len, self.blocks))


@dataclass
class ChainsRun(stored.Run):
    """From a file, its target has no simulator or prior, and it has their `witness` instead."""

    target: Target
    starts: np.ndarray
    root: np.ndarray
    warmup: int
    adapt: bool
    seed: list[int]
    progress: list[Progress | None]
    witness: list[float] | None = None

    def advance(
        self,
        draws: int,
        *,
        workers: int | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        progress: bool | None = None,
    ) -> None:
        """Bring every chain to that many draws. After an error, `progress` holds what was done."""
        simulator = stored.required("simulator", self.target.simulator)
        stored.required("prior", self.target.prior)
        threads = thread_count(
            workers, len(self.starts) if Abilities(simulator).releases_gil else 1
        )
        left = sum(draws - (x.draws if x else -1 - self.warmup) for x in self.progress)
        with (
            stopping.on_sigterm(),
            self._log(checkpoint) as log,
            contextlib.closing(progress_bar(range(left), progress)) as bar,
            _mapping(threads) as each,
        ):
            while behind := [k for k, x in enumerate(self.progress) if not x or x.draws < draws]:
                each(lambda k: self._turn(k, draws, log, bar.update), behind)

    def _turn(self, k: int, draws: int, log: "_Log", tick: Callable[[], Any]) -> None:
        target, before = self.target, self.progress[k]
        rng = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(k,)))
        calls = itertools.count(before.calls if before else 0)

        def whole(moving: np.ndarray) -> np.ndarray:
            position = self.starts[k].copy()
            position[target.moves] = moving
            return position

        def log_density(moving: np.ndarray) -> float:
            stopping.check()
            tick()
            number, (prior, params) = k * _WORD + next(calls), target.log_prior(whole(moving))
            if prior == -np.inf:
                return prior
            return prior + log.loglik(target.simulator, params, rng, number)

        if before:
            _set_generator(rng, before.generator)
            chain = Chain(log_density, rng=rng, **before.chain)
        else:
            chain = Chain(log_density, self.starts[k][target.moves], self.root, rng)
            if self.adapt:
                chain.adapt(self.warmup)
            while chain.evaluations < self.warmup:
                chain.step()
        kept = np.empty(
            (min(_TURN, draws - (before.draws if before else 0)), len(target.moves) + 2)
        )
        for i in range(len(kept)):
            if (accepted := chain.step()[2]) or i == 0:
                position = whole(chain.position)
                row = [
                    *target.natural(position).values(),
                    chain.value - target.log_prior(position)[0],
                ]
            kept[i] = [*row, accepted]
        blocks = (*(before.blocks if before else ()), kept)
        self.progress[k] = Progress(chain.state(), _generator(rng), next(calls), blocks)

    @contextlib.contextmanager
    def _log(self, path: str | os.PathLike[str] | None) -> Iterator["_Log"]:
        if path is None:
            yield _Log(None)
            return
        with contextlib.closing(Checkpoint(path)) as file:
            loglik, *priors = self._witness()
            header: dict[str, Any] = {
                "purpose": ["pmcmc", *self.target.coordinates.names],
                "seed": self.seed,
                "warm-up": [self.warmup, self.adapt],
            }
            # Another processor may round these otherwise.
            near = {"start": self.starts.tolist(), "step": self.root.tolist(), "prior": priors}
            near["model, data set or setting"] = loglik
            if file.header is None:
                file.begin(header | near)
            for what, value in (header | near).items():
                then: Any = (file.header or {}).get(what)
                is_alike = what in near and np.shape(then) == np.shape(value)
                if not (np.allclose(then, value, 1e-9, 1e-12) if is_alike else then == value):
                    raise file.refusal(what)
            yield _Log(file)

    def with_functions(self, simulator: Any, prior: Prior | None) -> Self:
        """A copy. Each function is checked against what the draws came from."""
        target, names = self.target, self.target.coordinates.names
        if isinstance(simulator, Model | Panel):
            simulator = loglik_simulator(simulator)
        if simulator is not None:
            target = replace(target, simulator=simulator)
        if prior is not None:
            prior = checked_prior(prior, names, [*names, *target.held], "start")
            target = replace(target, prior=prior)
        run = replace(self, target=target, progress=list(self.progress))
        if target is not self.target:
            now, then = run._witness(), self._witness()
            stored.check_same("simulator", now[0], then[0])
            stored.check_same("prior", now[1:], then[1:])
        return run

    def _witness(self) -> list[float]:
        """One simulation, then the log prior at and about the first start."""
        target, start = self.target, self.starts[0]
        found = list(self.witness or [np.nan])
        if target.simulator is not None:
            found[0] = stored.witness(target.simulator, target.natural(start) | target.held)
        if target.prior is not None:
            points = start + np.outer([0, 0.1, -1], np.linspace(1, 2, len(start)))
            found[1:] = [target.log_prior(point)[0] for point in points]
        return found

    def state(self) -> dict[str, Any]:
        target = self.target
        return vars(self) | {
            "target": [target.coordinates.to_json(), target.held, target.moves],
            "progress": [x and x._replace(blocks=(np.vstack(x.blocks),)) for x in self.progress],
            "witness": self._witness(),
        }

    @classmethod
    def restored(cls, state: Mapping[str, Any]) -> Self:
        coordinates, *rest = state["target"]
        target = Target(None, None, Coordinates.from_json(coordinates), *rest)
        progress = [x and Progress(*x) for x in state["progress"]]
        return cls(**{**state, "target": target, "progress": progress})


class _Log:
    """Runs a simulation, unless the checkpoint holds it."""

    def __init__(self, file: Checkpoint | None) -> None:
        self.file, self._writing = file, threading.Lock()

    def loglik(
        self, simulator: Any, params: dict[str, float], rng: np.random.Generator, number: int
    ) -> float:
        if self.file is None:
            return checked("simulator", float(np.sum(simulator(params, rng))), params)
        point = np.array([*params.values()])
        # If rounding has led the chain elsewhere, a stored simulation is of no use.
        then = self.file.stored.pop(number, None)
        if then is not None and np.allclose(then[0], point, rtol=1e-6, atol=0):
            _set_generator(rng, [int(x) for x in then[1][1:]])
            return float(then[1][0])
        loglik = _Log(None).loglik(simulator, params, rng, number)
        with self._writing:
            self.file.append(number, point, np.array([loglik, *_generator(rng)]))
        return loglik


def _generator(rng: np.random.Generator) -> list[int]:
    """The state of a PCG64, in numbers that a float can hold."""
    bits: Any = rng.bit_generator
    state = bits.state
    words = [state["state"]["state"] // _WORD**k % _WORD for k in range(4)]
    return [*words, state["has_uint32"], state["uinteger"], bits.seed_seq.n_children_spawned]


def _set_generator(rng: np.random.Generator, numbers: list[int]) -> None:
    *words, has_uint32, uinteger, spawned = numbers
    bits: Any = rng.bit_generator
    state = bits.state | {"has_uint32": has_uint32, "uinteger": uinteger}
    state["state"]["state"] = sum(x * _WORD**k for k, x in enumerate(words))
    bits.state = state
    bits.seed_seq.spawn(max(spawned - bits.seed_seq.n_children_spawned, 0))


@contextlib.contextmanager
def _mapping(threads: int) -> Iterator[Callable[..., Any]]:
    """A function that calls another with each item. Its threads stop when one fails."""
    if threads == 1:
        yield lambda function, items: [*map(function, items)]
        return
    cancelled = threading.Event()

    def until_cancelled(function: Callable[[int], None], item: int) -> None:
        with stopping.watching(cancelled):
            function(item)

    with ThreadPoolExecutor(threads) as pool:
        try:
            yield lambda f, items: [*pool.map(until_cancelled, itertools.repeat(f), items)]
        finally:
            cancelled.set()
