"""Spends a budget in rounds, moving the window after each."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sbi_meta.core.transforms import TRANSFORMS
from sbi_meta.metamodel.analysis import Options
from sbi_meta.metamodel.basis import n_terms
from sbi_meta.metamodel.dependence import block_sizes
from sbi_meta.metamodel.fit import SingularDesign
from sbi_meta.metamodel.robust import block_size
from sbi_meta.metamodel.simll import SimLL, from_owned
from sbi_meta.running.runner import Runner
from sbi_meta.search.steering import clear_of_failures, close_in, steer, within_limits
from sbi_meta.search.survey import Survey
from sbi_meta.search.window import Window, unit_points

_LIMITS = {"none": np.inf, "log": 300.0, "logit": 30.0}
_WIDEST_TRANSFORMED = 8.0
_FRUITLESS_ROUNDS = 4
_MOST_GROWTH = 3.0


def _smallest_round(dim: int) -> int:
    return 2 * n_terms(dim, 2) + 4


def least_budget(dim: int) -> int:
    """Four pilot rounds, and four points for each coefficient of a cubic."""
    return 4 * _smallest_round(dim) + 4 * n_terms(dim, 3)


class Explorer:
    """The state of a search: its window, and every simulation so far.

    Its arrays and lists are replaced, never changed, so a shallow copy is independent.
    """

    def __init__(self, transforms: Mapping[str, str], window: Window) -> None:
        self.transforms, self.names, self.dim = dict(transforms), tuple(transforms), len(transforms)
        self.limits = np.array([_LIMITS[kind] for kind in transforms.values()])
        self.widest = np.where(np.isinf(self.limits), 1e8 * window.reach, _WIDEST_TRANSFORMED)
        self.window = within_limits(window, self.limits, self.widest)
        self.points = np.empty((0, self.dim))
        self.rounds: list[np.ndarray] = []  # Each round's pieces, a row a simulation.
        self.failed = np.empty(0, dtype=bool)
        self.plunged = np.empty(0, dtype=bool)
        self.weights = np.empty(0)  # In the final fit.
        self.blocks: np.ndarray | None = None  # Sums over blocks of pieces, a column a simulation.
        self.sizing = False  # Whether the top seems to be inside the window.
        self.settled = False
        self.travelling = False
        self.climbed = np.zeros(self.dim)  # How far it has followed a clear slope.
        self._growth = _MOST_GROWTH

    def spend(self, budget: int, runner: Runner) -> None:
        left, reserve = budget, max(round(0.35 * budget), _smallest_round(self.dim))
        while left:
            # On the way up many small rounds do best; near the top, fewer and larger ones.
            pilot = max(_smallest_round(self.dim), budget // (24 if self.sizing else 80))
            if not self.settled and left - pilot >= reserve:
                size = pilot
            else:  # In parts, so that the window can still be corrected.
                size = left if left < reserve + pilot else min(left - reserve, reserve)
            self._simulate(size, runner)
            left -= size
            if left:
                if left < reserve + pilot:  # A last mistake could not be put right.
                    self._growth = min(self._growth, 1.3)
                self._steer(left)
        self._look()
        self.window = self._cleared(self.window)
        used, survey = self._look()
        self.weights = used.astype(float)
        if survey is not None:
            self.weights[used] = survey.fit.w / survey.fit.w.max()

    def _next_points(self, size: int, runner: Runner) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """A round's points on the estimation scale, and by name on the natural scale."""
        unit = unit_points(size, self.dim, runner.generator(len(self.rounds)))
        points = self.window.from_unit(unit)
        maps = [TRANSFORMS[kind] for kind in self.transforms.values()]
        planned = {name: maps[k].to_natural(points[:, k]) for k, name in enumerate(self.names)}
        design = runner.as_stored(planned, self.names)
        for k, name in enumerate(self.names):
            moved = design[name] != planned[name]
            points[moved, k] = maps[k].forward(design[name][moved])
        return points, design

    def _simulate(self, size: int, runner: Runner) -> None:
        points, design = self._next_points(size, runner)
        self.pending = points
        rows = runner(design)
        self.points, self.rounds = np.vstack([self.points, points]), [*self.rounds, rows]
        self.plunged = np.r_[self.plunged, np.zeros(size, dtype=bool)]
        # Beyond this size a total's fourth power overflows, and it says no more than -inf does.
        with np.errstate(invalid="ignore", over="ignore"):
            self.failed = np.r_[self.failed, ~(np.abs(rows.sum(axis=1)) < 1e60)]
            if self.failed.all():
                if len(self.rounds) == _FRUITLESS_ROUNDS or len(self.points) == runner.total:
                    raise _nothing_worked(len(self.points), runner.errors)
                return
            n = rows.shape[1]
            if self.blocks is None:
                step = max(block_size(n, self.dim, Options()), n // (50 * self.dim))
                self.sizes = block_sizes(n, step, least=self.dim + 1)
                self.blocks = np.full((len(self.sizes), len(self.points) - size), np.nan)
            sums = np.add.reduceat(rows, np.cumsum(self.sizes) - self.sizes, axis=1)
        self.blocks = np.hstack([self.blocks, sums.T])

    def _steer(self, left: int) -> None:
        window = self.window
        used, survey = self._look()
        # Under a transform the scale is roughly known, and a long step is out of all proportion.
        hurry = self.travelling and bool(np.isinf(self.limits).all())
        self.travelling = False
        if survey is None:
            proposed = self._retreat(used)
        elif survey.is_gross:
            proposed = close_in(window, survey.fit.z, survey.fit.y)
        else:
            proposed, self.travelling = steer(
                window, survey, left + int(used.sum()), growth=self._growth, hurry=hurry
            )
            # A window that has proved too wide regains its freedom to grow only by degrees.
            strained = not self.travelling and survey.is_strained
            self._growth = 1.2 if strained else min(1.25 * self._growth, _MOST_GROWTH)
        wanted = window.to_unit(proposed.centre)
        proposed = self._cleared(proposed)
        if self.travelling:
            uphill = wanted / np.linalg.norm(wanted)
            if window.to_unit(proposed.centre) @ uphill < 0.3:  # Blocked: look closer at the wall.
                proposed = self._cleared(window.cut(uphill, 0.0, 1.2))
            self.climbed = self.climbed + proposed.centre - window.centre
        proposed = within_limits(proposed, self.limits, self.widest)
        self.sizing = survey is not None and not (self.travelling or survey.is_gross)
        was_settled = self.settled
        resolved = survey is not None and not survey.weakest_is_noise
        self.settled = self.sizing and resolved and window.resembles(proposed)
        if not (was_settled and self.settled and survey is not None and not survey.misfit):
            self.window = proposed

    def _cleared(self, window: Window) -> Window:
        return clear_of_failures(window, self.points, self.failed | self.plunged)

    def _look(self) -> tuple[np.ndarray, Survey | None]:
        """Survey the window without the simulations that plunged, worst first."""
        inside = self.window.holds(self.points) & ~self.failed
        used, survey = inside, self._survey(inside)
        for _ in range(8):
            if survey is None or not survey.plunged.any():
                break
            rest = used.copy()
            rest[used] = ~survey.plunged
            if rest.sum() < 0.6 * inside.sum() or (again := self._survey(rest)) is None:
                break
            used, survey = rest, again
        self.plunged = np.where(inside, ~used, self.plunged)
        return used, survey

    def _survey(self, used: np.ndarray) -> Survey | None:
        if self.blocks is None or used.sum() < n_terms(self.dim, 2) + 3:
            return None
        u = self.window.to_unit(self.points[used])
        try:
            return Survey(u, self.blocks[:, used], self.sizes, self._coherence(self.blocks))
        except SingularDesign:
            return None

    def _coherence(self, blocks: np.ndarray) -> float:
        """How much more each round's replicates differ in total than their blocks would explain."""
        first = np.cumsum([0, *map(len, self.rounds[:-1])])
        alike = (self.points[first] == self.points[first + 1]).all(axis=1)
        first = first[alike & ~(self.failed[first] | self.failed[first + 1])]
        differences = blocks[:, first] - blocks[:, first + 1]
        totals = differences.sum(axis=0)
        scatter = (
            1 / self.sizes @ (differences - np.outer(self.sizes / self.sizes.sum(), totals)) ** 2
        )
        expected = scatter * self.sizes.sum() / (len(self.sizes) - 1)
        ratios = totals**2 / np.maximum(expected, 1e-200)
        return float(np.clip(ratios.mean(), 1, 1e100)) if len(ratios) else 1.0

    def _retreat(self, used: np.ndarray) -> Window:
        """Too few simulations worked for a fit: close in on those that did."""
        if self.failed.all():  # Look both nearer and further.
            return Window(self.window.centre, self.window.axes * (0.1, 40, 3)[len(self.rounds) - 1])
        assert self.blocks is not None
        totals = np.where(self.failed, -np.inf, np.nansum(self.blocks.clip(-1e100, 1e100), axis=0))
        centre = self.points[used].mean(axis=0) if used.any() else self.points[totals.argmax()]
        return Window(centre, 0.4 * self.window.axes)

    def simll(self, unfinished: Runner | None = None) -> SimLL:
        """Every simulation, with weight zero for those that failed or lie outside the window."""
        points, rounds = self.points, self.rounds
        if unfinished is not None and unfinished.count > len(points):
            points = np.vstack([points, self.pending[unfinished.finished]])
            rounds = [*rounds, unfinished.rows[unfinished.finished]]
        n = max(rows.shape[1] for rows in rounds)
        ll = np.vstack([np.broadcast_to(rows, (len(rows), n)) for rows in rounds]).T
        weights = None if unfinished else self.weights
        return from_owned(ll, points, weights, self.names, self.transforms)


def _nothing_worked(count: int, errors: Mapping[int, Any]) -> BaseException:
    first = errors[min(errors)] if errors else None
    if len(errors) == count and isinstance(first, BaseException):
        return first
    example = "" if first is None else f" One raised: {first}"
    return ValueError(
        f"All {count} simulations around the start failed, with -inf, NaN or an error. Try another "
        f"start, or more particles.{example}"
    )
