"""From a rough start to the nearest maximum, by Newton's method with a line search."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sbi_meta.metamodel.summit import ascent_step
from sbi_meta.search.effort import WANTED_NOISE, Precision
from sbi_meta.search.ledger import Request, Task, totals_of
from sbi_meta.search.ridge.curvature import FEW_AXES, frames_needed
from sbi_meta.search.ridge.look import Look, Size, look, size_for
from sbi_meta.search.ridge.place import Place, fold

_BLUR = 0.3  # The standard error of a height, in the most careful look that a climb takes.
_CURVATURE_ERROR = 0.15
_SMALL_GAIN = 0.2  # Below it, the top is well within a standard error.
_NEWTON_POINTS = 5
_PATTERN = (0.5, 1.0, 2.0)  # Multiples of the last two moves together, which follow a bent ridge.
_FAR = 1e4  # Radii, the longest step that a line search tries.
_HARDER = 3.0  # The factor by which a look grows when it shows no way up.
_PATIENCE = 12  # Looks without progress. An axis along a flat direction has then grown vastly.
_MOST_LOOKS = 200
_RETRIES = (0.1, 40.0, 3.0)  # When the start fails, how the window changes: nearer, then further.
_SCATTERED = 12  # Points in each such retry.


class Visit(NamedTuple):
    """A place that a search has left, and a log-likelihood that it surely reaches there."""

    place: Place
    least_height: float

    @classmethod
    def of(cls, place: Place, height: float, variance: float) -> "Visit":
        return cls(place, height - float(np.sqrt(variance)))


class Climber:
    """One ascent, with looks of at most about `most` simulations.

    Attributes
    ----------
    height, variance : float
        The mean simulated log-likelihood at the last place that was looked at, and its variance.
    looked_at : ndarray
        That place's point.
    has_arrived : bool
    trace : list of float
        That height after each look.
    trail : list of Visit
    """

    def __init__(
        self, place: Place, precision: Precision, rng: np.random.Generator, most: float = 0.0
    ) -> None:
        self.place, self.precision, self.rng, self.most = place, precision, rng, most
        self.height, self.variance, self.has_arrived = -np.inf, 0.0, False
        self.looked_at = place.point
        self.trace: list[float] = []
        self.trail: list[Visit] = []
        self._path: list[np.ndarray] = []  # The points that it has risen from.
        self._reached = -np.inf  # The height after the last move.
        self._idle = 0  # Looks since the last progress.
        self._effort = 1.0  # The size of a look, over that of the smallest.

    @property
    def is_near_top(self) -> bool:
        return self._idle > 0

    @property
    def promise(self) -> float:
        """Its height if the last rise were to repeat, so that a slow starter is not dropped."""
        return self._reached + max(self._reached - self.height, 0.0) if self.trace else -np.inf

    @property
    def cost(self) -> int:
        """About how many simulations one look and its line search take."""
        return self._size().simulations(self.place.axes.shape[1]) + _NEWTON_POINTS + len(_PATTERN)

    def climb(self, looks: int = _MOST_LOOKS) -> Task[None]:
        """Go on until the top is reached, or for that many looks."""
        for _ in range(looks):
            if self.has_arrived:
                return
            size = self._size()
            is_careful = size.simulations(1) >= self._size(np.inf).simulations(1) / _HARDER
            seen = yield from look(self.place, size, self.rng)
            if seen is None:
                self.has_arrived = not (yield from self._find_footing())
                continue
            self.height = self._reached = seen.mean
            self.looked_at = seen.origin.point
            self.variance = seen.origin.noise / size.replicates
            self.trace.append(self.height)
            self.trail.append(Visit.of(seen.moved(seen.origin.w), self.height, self.variance))
            is_level = seen.gain < _SMALL_GAIN + 2 * np.sqrt(seen.gain_variance)
            if (
                is_level
                and seen.is_round()
                and seen.loss < 1
                and seen.origin.noise > _SMALL_GAIN**2
            ):
                self.place, rise = seen.improved(None), 0.0
            else:
                rise = yield from self._search_line(seen, max(size.replicates // 3, 1))
            if rise:  # The noise here says little about the noise there.
                self.place, self._idle = replace(self.place, noise_df=1.0), 0
                self._effort = max(
                    self._effort / _HARDER ** (rise > 5 * np.sqrt(self.variance) + 1), 1.0
                )
            else:
                self._take_stock(seen, is_level and is_careful)

    def _size(self, effort: float | None = None) -> Size:
        place, dim = self.place, self.place.axes.shape[1]
        frames = frames_needed(dim)
        least = 2 * dim * frames + 4
        most = max(min(least * (effort or self._effort), self.most), least)
        size = size_for(place, _BLUR, most, least_frames=frames)
        if not place.noise_df:
            return size._replace(radius=1.0)
        if dim > FEW_AXES:
            return size
        # An axis that is far too short hides the way up, and only a clear curvature reveals it.
        sd = np.sqrt(place.noise * max(dim / size.frames, 4 / size.replicates))
        return size._replace(radius=max(size.radius, float(np.sqrt(sd / _CURVATURE_ERROR))))

    def _search_line(self, seen: Look, replicates: int) -> Task[float]:
        """Try steps of many lengths, and move to the best. Returns the rise, if that is clear."""
        origin = seen.origin
        hessian = -(seen.vectors * seen.firm_values) @ seen.vectors.T
        newton = ascent_step(seen.slopes, hessian - 1e-3 * np.eye(len(hessian)), _FAR * seen.radius)
        length = float(np.linalg.norm(newton)) + 1e-9
        lengths = np.geomspace(min(length, seen.radius) / 3, length, _NEWTON_POINTS - 1)
        steps = [*(ascent_step(seen.slopes, hessian, x) for x in lengths), 2 * newton]
        moves = list(np.array(steps) @ origin.axes.T)
        if len(self._path) > 1:
            behind = origin.w - fold(self._path[-2], origin.middle)
            moves += [factor * behind for factor in _PATTERN]
        w = origin.w + np.array([origin.shortened(move) for move in moves])
        rows = yield Request(origin.to_points(w).repeat(replicates, axis=0), origin.boost)
        totals = np.median(np.nan_to_num(totals_of(rows), nan=-np.inf).reshape(len(w), -1), axis=1)
        sd = np.sqrt(origin.noise)
        # Noise flatters the best of many pairs more than the best of a few steps.
        candidates = [
            (seen.mean + sd / replicates**0.5, origin.w),
            (seen.best[0] - 3 * sd, seen.best[1]),
        ]
        total, best = max([*candidates, *zip(totals, w, strict=True)], key=lambda x: x[0])
        if total < seen.mean + _SMALL_GAIN / 2 + 2.5 * sd / replicates**0.5:
            # Going far on no evidence would let the search drift off along a flat ridge.
            is_short = np.linalg.norm(steps, axis=1) <= max(seen.radius, 1.0)
            near = zip(totals[: len(steps)][is_short], w[: len(steps)][is_short], strict=True)
            self.place = seen.moved(max([candidates[0], *near], key=lambda x: x[0])[1])
            return 0.0
        self.place, self._reached = seen.moved(best), total
        self._path.append(origin.point)
        return float(total - seen.mean)

    def _take_stock(self, seen: Look, is_certain: bool) -> None:
        """After a look that brought no rise: use more particles, look harder, or stop."""
        place = self.place
        failures = np.isnan(seen.totals).any()
        boost = self.precision.boosted(place.boost, max(place.noise, 4 * WANTED_NOISE * failures))
        if boost > place.boost:
            self.place, self._idle = place.boosted(boost), 0
            return
        self._idle, self._effort = self._idle + 1, self._effort * _HARDER
        self.has_arrived = (
            is_certain and seen.is_round() and self._idle > 1
        ) or self._idle >= _PATIENCE

    def _find_footing(self) -> Task[bool]:
        """The centre failed: move to the best of some points around it, if any of them works."""
        place, axes = self.place, self.place.axes
        for factor in np.cumprod([1.0, *_RETRIES]):
            moves = factor * self.rng.standard_normal((_SCATTERED, axes.shape[1])) @ axes.T
            w = place.w + np.array([place.shortened(move) for move in moves])
            totals = totals_of((yield Request(place.to_points(w), place.boost)))
            if not np.isnan(totals).all():
                self.place = replace(place, axes=axes / 2).at(w[np.nanargmax(totals)])
                return True
        boost = self.precision.boosted(place.boost, np.inf)
        self.place = place.boosted(boost)
        return boost > place.boost
