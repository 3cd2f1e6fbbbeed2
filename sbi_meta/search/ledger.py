"""Every simulation of a search, what each round was for, and how many may still be run."""

import contextlib
import copy
from collections.abc import Collection, Generator, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from sbi_meta.core import limits
from sbi_meta.core.doubts import Doubt
from sbi_meta.core.space import Coordinates
from sbi_meta.metamodel.simll import SimLL, from_owned
from sbi_meta.running.runner import Runner, describe_error

_LARGEST_TOTAL = 1e60  # Its fourth power overflows, and it says no more than -inf does.
_LARGEST_BATCH = 1000  # Keeps a cluster busy, and the pieces in hand small.
_NEAR_DROP = 4.0  # Past the cut-off of any usual level.

T = TypeVar("T")


class Request(NamedTuple):
    points: np.ndarray
    multiple: float = 1  # Of the simulator's own number of particles.
    seeds: np.ndarray | None = None  # Points with the same seed share their random numbers.


Task = Generator[Request, np.ndarray, T]
"""A computation that pauses whenever it needs seeded simulations, and is sent their pieces."""


class Batch(NamedTuple):
    points: np.ndarray
    rows: np.ndarray
    phase: str


class Round(NamedTuple):
    phase: str
    simulations: int
    particles: int | None
    failed: int
    best: float  # The highest simulated log-likelihood.


def totals_of(rows: np.ndarray) -> np.ndarray:
    """Each simulation's log-likelihood, with NaN for one that failed."""
    with np.errstate(invalid="ignore", over="ignore"):
        totals = rows.sum(axis=1)
    return np.where(np.abs(totals) < _LARGEST_TOTAL, totals, np.nan)


class Ledger:
    """Runs simulations at points in `coordinates`, and keeps them.

    Its lists are replaced, never changed, so a shallow copy is independent.
    """

    def __init__(self, coordinates: Coordinates, runner: Runner, case: str | None) -> None:
        self.coordinates, self.runner, self.case = coordinates, runner, case
        self.batches: list[Batch] = []
        self.rounds: list[Round] = []
        self.limit, self.note = 0, ""  # The note follows the phase on the progress bar.
        self.unfinished = 0  # Simulations that were numbered, and then stopped.
        self.best: tuple[float, np.ndarray] | None = None  # The highest total, and its point.
        self.elsewhere = 0  # For passes of iterated filtering, which have no pieces.
        self.pilot_trajectories = 0
        self.doubts: tuple[Doubt, ...] = tuple(runner.abilities.doubts)
        # One simulation by which the simulator can be recognised: its stream, point, particles
        # and total, and any settings of its coupling.
        self.witness: Sequence[Any] | None = None

    def continued(self, more: int, **running: Any) -> Self:
        """A copy that may run `more` simulations."""
        other = copy.copy(self)
        other.runner, other.limit = self.runner.continued(0, **running), self.count + more
        return other

    @property
    def count(self) -> int:
        return self.runner.count + self.elsewhere - self.unfinished

    @property
    def left(self) -> int:
        return self.limit - self.count

    @contextlib.contextmanager
    def at_most(self, share: float) -> Iterator[None]:
        """Inside, only this share of the simulations that are left may be spent."""
        limit, self.limit = self.limit, self.count + int(share * self.left)
        try:
            yield
        finally:
            self.limit = limit

    @property
    def finished(self) -> int:
        return self.runner.count - self.unfinished

    @property
    def first_error(self) -> str | None:
        errors = self.runner.errors
        return describe_error(errors[min(errors)]) if errors else None

    @property
    def kept(self) -> int:
        """How many simulations still have their pieces."""
        return sum(len(batch.points) for batch in self.batches)

    def simulate(
        self, request: Request, phase: str, *, is_window: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """The points as they were run, and a row of pieces for each.

        A window's points may be moved to any that a checkpoint holds, and are always kept.
        """
        coordinates, runner = self.coordinates, self.runner
        own = runner.abilities.precision
        precision = round(own * request.multiple) if own and request.multiple != 1 else None
        if runner.abilities.is_deterministic and runner.abilities.has_precision:
            precision = 1
        planned = coordinates.to_natural(request.points)
        design = runner.as_stored(planned, planned, precision, request.seeds, loosely=is_window)
        points = request.points.copy()
        if (moved := np.any([design[x] != planned[x] for x in design], axis=0)).any() and is_window:
            points[moved] = coordinates.to_estimation({x: design[x][moved] for x in design})
        runner.announce(f"{phase}, {self.note}" if self.note else phase)
        deadline = runner.deadline
        if self.witness is None:  # A fit needs one simulation that worked.
            runner.deadline = np.inf
        try:
            return points, runner(design, precision, request.seeds)
        finally:  # Whatever stopped the round, its finished simulations are kept.
            runner.deadline, done = deadline, np.flatnonzero(runner.finished)
            self.unfinished += len(points) - len(done)
            rows = runner.rows if len(done) == len(points) else runner.rows[done]
            if len(done):
                self._keep(Batch(points[done], rows, phase), precision or own, is_window=is_window)
            if self.witness is None and self.best is not None:
                k = done[np.nanargmax(totals_of(rows))]
                point = {name: float(column[k]) for name, column in design.items()}
                coupling = None if request.seeds is None else runner.coupling
                self.witness = (runner.number_of(k), point, precision, self.best[0], coupling)

    def _keep(self, batch: Batch, particles: int | None, *, is_window: bool) -> None:
        points, rows, phase = batch
        if is_window or 8 * (self.kept + len(rows)) * rows.shape[1] <= limits.MAX_KEPT_BYTES:
            self.batches = [*self.batches, batch]
        totals = totals_of(rows)
        best = float(np.where(np.isnan(totals), -np.inf, totals).max())
        if best > (self.best or [-np.inf])[0]:
            self.best = best, points[np.nanargmax(totals)]
        done = Round(phase, len(rows), particles, int(np.isnan(totals).sum()), best)
        self.rounds = [*self.rounds, done]

    def couple(self, point: np.ndarray) -> None:
        """Tune the simulator's coupling at `point`, if it has any."""
        runner = self.runner
        if runner.abilities.has_coupling and not runner.abilities.is_deterministic:
            params = {name: float(x) for name, x in self.coordinates.to_natural(point).items()}
            runner.announce("pilot")
            with contextlib.suppress(ValueError):  # The model is not defined there.
                rng = runner.generator(2**30 + self.count)
                runner.coupling, trajectories = runner.simulator.coupled(params, rng)
                self.pilot_trajectories += trajectories

    def spent_elsewhere(self, phase: str, simulations: int, particles: int) -> None:
        self.elsewhere += simulations
        self.rounds = [*self.rounds, Round(phase, simulations, particles, 0, np.nan)]

    def together(self, tasks: Iterable[Task[T]], phase: str) -> list[T | None]:
        """Run tasks side by side, so that their simulations fill large batches.

        A task whose next request the budget cannot meet is dropped, and its result is None.
        """
        running = dict(enumerate(tasks))
        results: list[T | None] = [None] * len(running)
        waiting: dict[int, Request] = {}

        def resume(k: int, rows: Any) -> None:
            try:
                waiting[k] = running[k].send(rows)
            except StopIteration as end:
                results[k] = end.value

        for k in running:
            resume(k, None)
        while waiting:
            multiple, batch, size = next(iter(waiting.values())).multiple, {}, 0
            for k, request in list(waiting.items()):
                if request.multiple == multiple and size < _LARGEST_BATCH:
                    del waiting[k]
                    if size + len(request.points) <= self.left:
                        batch[k], size = request, size + len(request.points)
            if batch:
                ends = np.cumsum([len(request.points) for request in batch.values()])
                rows = self._simulate_once(list(batch.values()), phase)
                for k, part in zip(batch, np.split(rows, ends[:-1]), strict=True):
                    resume(k, part)
        return results

    def _simulate_once(self, requests: list[Request], phase: str) -> np.ndarray:
        """The pieces for them all, or NaN at a NaN point. No point runs twice under one seed."""
        points = np.vstack([x.points for x in requests])
        seeds = np.hstack([x.seeds for x in requests])  # type: ignore[misc]
        is_possible = ~np.isnan(points).any(axis=1)
        distinct, which = np.unique(np.c_[seeds, points][is_possible], axis=0, return_inverse=True)
        self.runner.expect(len(distinct))
        request = Request(distinct[:, 1:], requests[0].multiple, distinct[:, 0].astype(np.int64))
        found = self.simulate(request, phase)[1] if len(distinct) else np.empty((0, 1))
        rows = np.full((len(points), found.shape[1]), np.nan)
        rows[is_possible] = found[which.ravel()]
        return rows

    def run(self, task: Task[T], phase: str) -> T | None:
        return self.together([task], phase)[0]

    def stacked(self) -> tuple[np.ndarray, np.ndarray]:
        """The kept points and their pieces, a column each."""
        batches = [batch[:2] for batch in self.batches]
        n = max(rows.shape[1] for _, rows in batches)  # A round that all failed has one column.
        ll = np.vstack([np.broadcast_to(rows, (len(rows), n)) for _, rows in batches]).T
        return np.vstack([points for points, _ in batches]), ll

    def simll(self, weights: np.ndarray | None = None) -> SimLL:
        points, ll = self.stacked()
        columns = self.coordinates.to_own_scales(points)
        return from_owned(ll, columns, weights, None, self.coordinates.transforms, self.case)

    def totals(self) -> np.ndarray:
        return np.concatenate([totals_of(batch.rows) for batch in self.batches])

    def totals_at(self, point: np.ndarray) -> np.ndarray:
        """Of the kept simulations at exactly that point which worked."""
        totals = self.totals()[np.concatenate([(x.points == point).all(1) for x in self.batches])]
        return totals[~np.isnan(totals)]

    def near_maximum(self, phases: Collection[str]) -> np.ndarray:
        """Which kept simulations belong to those phases, and lie within reach of an interval."""
        is_chosen = np.repeat(
            [x.phase in phases for x in self.batches], [len(x.rows) for x in self.batches]
        )
        totals = self.totals()
        if (is_chosen := is_chosen & ~np.isnan(totals)).any():
            lower, middle, upper = np.quantile(totals[is_chosen], [0.25, 0.5, 0.75])
            is_chosen &= totals > middle - _NEAR_DROP - 2 * (upper - lower)
        return is_chosen
