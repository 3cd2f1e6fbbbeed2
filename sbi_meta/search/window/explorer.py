"""The metamodel's search: simulate in a window, survey it, and move it, round by round.

Each round ends in one of these phases, which the record of rounds names.

==========  ================================================================================
lost        Too few simulations worked for a fit. Close in on those that did.
narrowing   No polynomial describes the window. Shrink it, going by the points' ranks.
travelling  The maximum lies outside. Step uphill, and stretch.
sizing      The maximum is inside. Follow the curvature, and take the least size that will do.
settled     The window has stopped changing. Fill it.
==========  ================================================================================
"""

import copy
from collections.abc import Iterator, Mapping
from typing import Any, Literal, Self

import numpy as np

from sbi_meta.core.space import Coordinates
from sbi_meta.metamodel.analysis import Options
from sbi_meta.metamodel.basis import n_terms
from sbi_meta.metamodel.dependence import block_sizes
from sbi_meta.metamodel.fit import SingularDesign
from sbi_meta.metamodel.robust import block_size
from sbi_meta.search.ledger import Ledger, Request, totals_of
from sbi_meta.search.window.steering import clear_of_failures, close_in, steer, within_limits
from sbi_meta.search.window.survey import Survey, coherence
from sbi_meta.search.window.window import Window, unit_points

Phase = Literal["starting", "lost", "narrowing", "travelling", "sizing", "settled"]

WIDEST_PLAIN = 1e8  # Times the first window, for a parameter without a transform.
_WIDEST_TRANSFORMED = 8.0  # A factor of 3,000 each way.
_RESERVE = 0.35  # Of the budget, kept for the last window.
_PILOTS_NEAR, _PILOTS_FAR = 24, 80  # Into which a budget is cut: small rounds climb fastest.
_BLOCKS_PER_PARAMETER = 50  # More would slow each survey, and tell it little.
_RESCALINGS = (0.1, 40, 3)  # While everything fails: look nearer, then further.
_RETREAT = 0.4  # The window's shrinkage, while little works.
_MOST_GROWTH = 3.0  # In one round.
_LATE_GROWTH = 1.3  # In the last rounds, when a mistake could not be put right.
_STRAINED_GROWTH, _RECOVERY = 1.2, 1.25  # After a window proved too wide, and each round since.
_BLOCKED = 0.3  # Radii. A step uphill that a wall cuts to less has run into it.
_BESIDE_WALL = (0.0, 1.2)  # The stretch uphill to look at then.
_CENTRAL, _RARE, _TROUBLED_NOISE = (
    0.6,
    0.02,
    12.0,
)  # Radii; a share of them; the least variance then.
_OUTLIER_PASSES = 8
_LEAST_KEPT = 0.6  # If more than the rest seem to be outliers, it is the fit that is wrong.


def _smallest_round(dim: int) -> int:
    """Two points for each coefficient of a quadratic, and some to measure the noise."""
    return 2 * n_terms(dim, 2) + 4


def least_budget(dim: int) -> int:
    """Four pilot rounds, and four points for each coefficient of a cubic."""
    return 4 * _smallest_round(dim) + 4 * n_terms(dim, 3)


class Explorer:
    """The window, and the simulations that bear on it.

    Its arrays are replaced, never changed, so a shallow copy is independent.

    Attributes
    ----------
    positions : ndarray
        Where its simulations stand among those that the ledger keeps.
    blocks : ndarray or None
        Their sums over blocks of pieces, a column each.
    replicates : ndarray
        The first simulation of each round. The next is at the same point.
    climbed : ndarray
        How far the window has followed a clear slope.
    multiple : float
        The multiple of the particles that its simulations have.
    """

    def __init__(self, coordinates: Coordinates, window: Window) -> None:
        self.names, self.dim, self.limits = coordinates.names, coordinates.dim, coordinates.limits
        is_plain = np.isinf(self.limits)
        self.widest = np.where(is_plain, WIDEST_PLAIN * window.reach, _WIDEST_TRANSFORMED)
        self.window = within_limits(window, self.limits, self.widest)
        self.phase: Phase = "starting"
        self.climbed, self.growth, self.n_rounds = np.zeros(self.dim), _MOST_GROWTH, 0
        self.survey: Survey | None = None
        self.error_axes = self.window.axes
        self.start_afresh(multiple=1)

    def start_afresh(self, multiple: float) -> None:
        """Keep the window, but not its simulations, which have another Jensen bias."""
        self.multiple, self.points = multiple, np.empty((0, self.dim))
        self.positions, self.replicates = np.empty(0, dtype=int), np.empty(0, dtype=int)
        self.failed, self.is_outlier = np.empty(0, dtype=bool), np.empty(0, dtype=bool)
        self.weights = np.empty(0)  # In the final fit.
        self.blocks: np.ndarray | None = None
        if self.phase == "settled":
            self.phase = "sizing"

    @property
    def is_near_maximum(self) -> bool:
        return self.phase in ("sizing", "settled")

    def central_noise(self) -> float:
        """The variance of a simulation near the maximum. Outliers show that it is understated."""
        if self.survey is None:
            return 0.0
        near = self.window.holds(self.points, _CENTRAL)
        troubled = (self.is_outlier | self.failed)[near].sum() > max(1, _RARE * near.sum())
        return max(self.survey.central_noise, _TROUBLED_NOISE * troubled)

    def spend(self, budget: int, ledger: Ledger, least_pieces: int = 0) -> Iterator[int]:
        """Simulate in rounds, pausing after all but the last with the number still to come.

        It ends at once, leaving `blocks` as None, if there are fewer than `least_pieces`.
        """
        smallest = _smallest_round(self.dim)
        left, reserve = budget, max(round(_RESERVE * budget), smallest)
        while left:
            pilot = max(smallest, budget // (_PILOTS_NEAR if self.is_near_maximum else _PILOTS_FAR))
            if self.phase != "settled" and left - pilot >= reserve:
                size = pilot
            else:  # In parts, so that the window can still be corrected.
                size = left if left < reserve + pilot else min(left - reserve, reserve)
            left -= size
            rows = self._simulate(size, ledger)
            if not self.failed.all():
                if rows.shape[1] < least_pieces:
                    return
                self.add_blocks(rows)
            elif len(self.replicates) > len(_RESCALINGS) or not left:
                raise nothing_worked(len(self.points), ledger.runner.errors)
            if left:
                if left < reserve + pilot:
                    self.growth = min(self.growth, _LATE_GROWTH)
                self._steer(left)
                before = ledger.count
                yield left
                left -= ledger.count - before  # What the caller spent in the pause.

    def finished(self) -> Self:
        """A copy with the final `weights`."""
        final = copy.copy(self)
        used, final.survey = final._survey_inside()
        if (cleared := final._cleared(final.window)) is not final.window:
            final.window = cleared
            used, final.survey = final._survey_inside()
        final.weights = used.astype(float)
        if final.survey is not None:
            final.weights[used] = final.survey.fit.w / final.survey.fit.w.max()
        return final

    def _simulate(self, size: int, ledger: Ledger) -> np.ndarray:
        unit = unit_points(size, self.dim, ledger.runner.generator(self.n_rounds))
        first, request = ledger.kept, Request(self.window.from_unit(unit), self.multiple)
        points, rows = ledger.simulate(request, self.phase, is_window=True)
        self.n_rounds += 1
        self.replicates = np.r_[self.replicates, len(self.points)]
        self.points = np.vstack([self.points, points])
        self.positions = np.r_[self.positions, first + np.arange(size)]
        self.is_outlier = np.r_[self.is_outlier, np.zeros(size, dtype=bool)]
        self.failed = np.r_[self.failed, np.isnan(totals_of(rows))]
        return rows

    def add_blocks(self, rows: np.ndarray) -> None:
        """Sum the pieces of the latest simulations over blocks."""
        if self.blocks is None:
            n = rows.shape[1]
            step = max(block_size(n, self.dim, Options()), n // (_BLOCKS_PER_PARAMETER * self.dim))
            self.sizes = block_sizes(n, step, least=self.dim + 1)
            self.blocks = np.full((len(self.sizes), len(self.points) - len(rows)), np.nan)
        with np.errstate(invalid="ignore", over="ignore"):
            sums = np.add.reduceat(rows, np.cumsum(self.sizes) - self.sizes, axis=1)
        self.blocks = np.hstack([self.blocks, sums.T])

    def _steer(self, left: int) -> None:
        window, was_settled = self.window, self.phase == "settled"
        used, survey = self._survey_inside()
        proposed, self.phase = self._propose(survey, used, left)
        if survey is not None:  # In the coordinates' own units, which outlast the window.
            self.error_axes = window.axes @ survey.error_axes
        self.survey, wanted = survey, window.to_unit(proposed.centre)
        proposed = self._cleared(proposed)
        if self.phase == "travelling":
            uphill = wanted / np.linalg.norm(wanted)
            if window.to_unit(proposed.centre) @ uphill < _BLOCKED:
                proposed = self._cleared(window.cut(uphill, *_BESIDE_WALL))
            self.climbed = self.climbed + proposed.centre - window.centre
        proposed = within_limits(proposed, self.limits, self.widest)
        if survey is not None and self.phase == "sizing":
            if not survey.weakest_is_noise and window.resembles(proposed):
                self.phase = "settled"
            if was_settled and self.phase == "settled" and not survey.misfit:
                return  # A small move would only leave simulations outside.
        self.window = proposed

    def _propose(self, survey: Survey | None, used: np.ndarray, left: int) -> tuple[Window, Phase]:
        if survey is None:
            return self._retreat(used), "lost"
        if survey.is_gross:
            return close_in(self.window, survey.fit.z, survey.fit.y), "narrowing"
        # Under a transform the scale is roughly known, and a long step is out of all proportion.
        hurry = self.phase == "travelling" and bool(np.isinf(self.limits).all())
        proposed, is_travelling = steer(
            self.window, survey, left + int(used.sum()), growth=self.growth, hurry=hurry
        )
        is_strained = not is_travelling and survey.is_strained
        self.growth = (
            _STRAINED_GROWTH if is_strained else min(_RECOVERY * self.growth, _MOST_GROWTH)
        )
        return proposed, "travelling" if is_travelling else "sizing"

    def _cleared(self, window: Window) -> Window:
        return clear_of_failures(window, self.points, self.failed | self.is_outlier)

    def _survey_inside(self) -> tuple[np.ndarray, Survey | None]:
        """Survey the window without the simulations that are outliers, worst first."""
        inside = self.window.holds(self.points) & ~self.failed
        used, survey = inside, self._survey(inside)
        for _ in range(_OUTLIER_PASSES):
            if survey is None or not survey.is_outlier.any():
                break
            rest = used.copy()
            rest[used] = ~survey.is_outlier
            if rest.sum() < _LEAST_KEPT * inside.sum() or (again := self._survey(rest)) is None:
                break
            used, survey = rest, again
        self.is_outlier = np.where(inside, ~used, self.is_outlier)
        return used, survey

    def _survey(self, used: np.ndarray) -> Survey | None:
        if self.blocks is None or used.sum() < n_terms(self.dim, 2) + 3:
            return None
        first = self.replicates[self.replicates + 1 < len(self.points)]
        alike = (self.points[first] == self.points[first + 1]).all(axis=1)
        first = first[alike & ~(self.failed[first] | self.failed[first + 1])]
        factor = coherence(self.blocks[:, first] - self.blocks[:, first + 1], self.sizes)
        try:
            u = self.window.to_unit(self.points[used])
            return Survey(u, self.blocks[:, used], self.sizes, factor)
        except SingularDesign:
            return None

    def _retreat(self, used: np.ndarray) -> Window:
        if self.failed.all():
            factor = _RESCALINGS[len(self.replicates) - 1]
            return Window(self.window.centre, self.window.axes * factor)
        assert self.blocks is not None
        totals = np.where(self.failed, -np.inf, np.nansum(self.blocks.clip(-1e100, 1e100), axis=0))
        centre = self.points[used].mean(axis=0) if used.any() else self.points[totals.argmax()]
        return Window(centre, _RETREAT * self.window.axes)


def nothing_worked(count: int, errors: Mapping[int, Any]) -> BaseException:
    first = errors[min(errors)] if errors else None
    if len(errors) == count and isinstance(first, BaseException):
        return first
    example = "" if first is None else f" One raised: {first}"
    return ValueError(
        f"All {count} simulations around the start failed, with -inf, NaN or an error. Try another "
        f"start, or more particles.{example}"
    )
