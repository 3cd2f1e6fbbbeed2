"""Every simulation of a search, what each round was for, and how many may still be run."""

import contextlib
import copy
from collections.abc import Generator, Iterable, Iterator
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from sbi_meta.core import limits
from sbi_meta.core.doubts import Doubt
from sbi_meta.core.space import Coordinates
from sbi_meta.metamodel.simll import SimLL, from_owned
from sbi_meta.running.runner import Runner, describe_error

_LARGEST_TOTAL = 1e60  # Its fourth power overflows, and it says no more than -inf does.
_LARGEST_BATCH = 1000  # Keeps a cluster busy, and the pieces in hand small.

T = TypeVar("T")


class Request(NamedTuple):
    points: np.ndarray
    boost: float = 1  # The multiple of the simulator's own number of particles.


Task = Generator[Request, np.ndarray, T]
"""A computation that pauses whenever it needs simulations, and is sent their pieces."""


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
        self.limit = 0
        self.elsewhere = 0  # For passes of iterated filtering, which have no pieces.
        self.doubts: tuple[Doubt, ...] = tuple(runner.abilities.doubts)
        # One simulation by which the simulator can be recognised: number, point, particles, total.
        self.witness: tuple[int, dict[str, float], int | None, float] | None = None
        self._pending: np.ndarray | None = None

    def continued(self, more: int, **running: Any) -> Self:
        """A copy that may run `more` simulations."""
        other = copy.copy(self)
        other.runner, other.limit = self.runner.continued(0, **running), self.count + more
        return other

    @property
    def count(self) -> int:
        return self.runner.count + self.elsewhere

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
        return self.runner.count - (
            0 if self._pending is None else int(np.sum(~self.runner.finished))
        )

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
        precision = round(own * request.boost) if own and request.boost != 1 else None
        planned = coordinates.to_natural(request.points)
        design = runner.as_stored(planned, planned, precision, loosely=is_window)
        points = request.points.copy()
        if (moved := np.any([design[x] != planned[x] for x in design], axis=0)).any() and is_window:
            points[moved] = coordinates.to_estimation({x: design[x][moved] for x in design})
        self._pending = points
        runner.announce(phase)
        rows = runner(design, precision)
        self._pending = None
        if is_window or 8 * (self.kept + len(rows)) * rows.shape[1] <= limits.MAX_KEPT_BYTES:
            self.batches = [*self.batches, Batch(points, rows, phase)]
        totals = totals_of(rows)
        if self.witness is None and not np.isnan(totals).all():
            k = int(np.nanargmax(totals))
            point = {name: float(column[k]) for name, column in design.items()}
            self.witness = (runner.number_of(k), point, precision, float(totals[k]))
        best = float(np.nan_to_num(totals, nan=-np.inf).max())
        done = Round(phase, len(rows), precision or own, int(np.isnan(totals).sum()), best)
        self.rounds = [*self.rounds, done]
        return points, rows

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
            boost, batch, size = next(iter(waiting.values())).boost, {}, 0
            for k, request in list(waiting.items()):
                if request.boost == boost and size < _LARGEST_BATCH:
                    del waiting[k]
                    if size + len(request.points) <= self.left:
                        batch[k], size = request.points, size + len(request.points)
            if batch:
                self.runner.expect(size)
                _, rows = self.simulate(Request(np.vstack(list(batch.values())), boost), phase)
                ends = np.cumsum([len(points) for points in batch.values()])
                for k, part in zip(batch, np.split(rows, ends[:-1]), strict=True):
                    resume(k, part)
        return results

    def run(self, task: Task[T], phase: str) -> T | None:
        return self.together([task], phase)[0]

    def stacked(self) -> tuple[np.ndarray, np.ndarray]:
        """The kept points and their pieces, a column each, with any of an interrupted round."""
        batches, runner = [batch[:2] for batch in self.batches], self.runner
        if self._pending is not None:
            batches.append((self._pending[runner.finished], runner.rows[runner.finished]))
        n = max(rows.shape[1] for _, rows in batches)  # A round that all failed has one column.
        ll = np.vstack([np.broadcast_to(rows, (len(rows), n)) for _, rows in batches]).T
        return np.vstack([points for points, _ in batches]), ll

    def simll(self, weights: np.ndarray | None = None) -> SimLL:
        points, ll = self.stacked()
        columns = self.coordinates.to_own_scales(points)
        return from_owned(ll, columns, weights, None, self.coordinates.transforms, self.case)

    def looks_at_top(self) -> np.ndarray:
        """Which simulations worked, in the large rounds at the top since the last climb."""
        phases = np.array([batch.phase for batch in self.batches])
        sizes = np.array([len(batch.points) for batch in self.batches])
        is_top = (phases == "top") & (np.cumsum(phases[::-1] == "climb")[::-1] == 0)
        is_chosen = is_top & (sizes >= sizes[is_top].max(initial=0) / 2)
        totals = np.concatenate([totals_of(batch.rows) for batch in self.batches])
        return is_chosen.repeat(sizes) & ~np.isnan(totals)
