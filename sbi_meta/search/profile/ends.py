"""Solves for one end of an interval, by predictor-corrector continuation.

The predictor moves along the ridge to a chosen drop below the maximum: half-way to the cut-off,
then a little past it. The corrector is Newton's method over the other parameters. Further points go
to the end itself, until its error is small enough.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from math import hypot

import numpy as np

from sbi_meta.search.ledger import Task
from sbi_meta.search.problem import MOST_FOR_WINDOW
from sbi_meta.search.profile.constraint import Constraint, across, furthest, gradient
from sbi_meta.search.profile.curve import FINEST_ERROR, Curve
from sbi_meta.search.profile.newton import newton_step, slope_variance_for
from sbi_meta.search.profile.noise import Effort, median_rises
from sbi_meta.search.profile.place import Place, fold
from sbi_meta.search.profile.point import Evaluator, Point
from sbi_meta.search.profile.side import Side
from sbi_meta.search.targets import Target

_BEYOND = 1.15  # Times the cut-off's root, so that the end is interpolated.
_STRIDE = 0.6  # Of that, in one step. Where points are dear, a step takes the whole.
_ERROR = 0.3  # Of a profile point. It moves the end of a quadratic profile by 4% of the width.
_ROUGH = 1.5  # Times that, on the way out.
_OWN_SHARE = 0.8  # Of the variance that an end may have. The rest is the maximum's.
_VARIANCE_CUT = (1.5, 4.0)  # The range of the factor by which one more point lowers it.
_GROWTH = (0.3, 4.0)  # The range of one step over the last.
_SHARES = np.array([16, 3, 1, 1 / 2, 1 / 4, 1 / 16])  # Of a step, for a line search.
_OFF_RIDGE = 2.0  # How far a step may fall below its prediction.
_CORRECTIONS = 5  # Newton steps at one point.
_HOPELESS = 25.0  # Times the variance at the maximum: the filter has failed, whatever its mean.
_STALLED = 1e-3  # Of the distance covered: a derived quantity that gains less is at its edge.
_CLIFF = 0.01  # Of the distance from the maximum: a drop within it is a jump.
_FAR_TO_BOUND, _FAR_TO_INFINITY = 7.0, 10.0  # Past both start and maximum: 1,000 and 20,000 times.
_FAR_PLAIN = 1e3  # Times the start. A profile that is level so far out is taken to stay level,
_UNBOUNDED = (30.0, 1e5)  # though never before or after these many standard errors.
_ENOUGH_POINTS, _MOST_POINTS = 8, 40  # On a side: to place an end between them, and in all.


@dataclass
class EndSolver:
    """Adds points to one side of `curve`, until the end's error is under `tolerance` widths.

    `start` is the user's, which says what scale is plausible.
    """

    target: Target
    curve: Curve
    sign: int
    level: float
    tolerance: float
    evaluator: Evaluator
    effort: Effort
    start: np.ndarray
    steps: int = 0

    def advance(self) -> Task[bool]:
        """Add one point, or find the end of the quantity's range. False if there is no need."""
        curve, sign = self.curve, self.sign
        side, root = curve.side(sign), curve.root(self.level)
        self.steps += 1
        if np.isnan(curve.maximum.value):  # The quantity is not defined there.
            curve.limits[sign] = np.nan
            return False
        if not root or max(self.steps, len(self._own())) > _MOST_POINTS:
            return False
        if sign not in curve.limits and not self._is_past(side, root):
            yield from self._go_outwards(side, root)
        elif self._is_wide(side, root):
            yield from self._bisect(side, root)
        elif (error := self._error_wanted(side, root)) is not None:
            yield from self._go_to_end(side, error)
        else:
            return False
        return True

    def add(self, place: Place, error: float) -> Task[None]:
        """Maximise over the other parameters from `place`, measure the result, and keep it."""
        value, maximum, step = float(self.target(place.point)), self.curve.maximum, None
        constraint = Constraint(self.target, value, maximum.place.errors)
        dim = place.axes.shape[1]
        for _ in range(_CORRECTIONS if dim else 0):
            step = yield from newton_step(
                place,
                slope_variance_for(error / 2, dim),
                self.effort,
                enough=error,
                # The scores stand in for a full measurement of the curvature, if there are any.
                is_full=len(maximum.pieces) < dim,
                constraint=None if self.target.index is not None else constraint,
            )
            place = step.place if step else place
            # Far above the maximum, stop: the climb restarts from there, once for all the profiles.
            if step is None or step.is_trusted or step.model.mean > maximum.loglik + _OFF_RIDGE:
                break
        found = yield from self.measure(place, error)
        most = _HOPELESS * max(maximum.place.noise.variance, 1.0)
        if self.evaluator.is_unbiased and found.place.noise.variance > most:
            found = replace(found, loglik=-np.inf, variance=0.0)
        elif step and found.loglik > -np.inf:
            found = found.after(step)
        self.curve.points.append(replace(found, value=value))

    def measure(self, place: Place, error: float) -> Task[Point]:
        return self.evaluator.measure(place, 0.85 * error, len(self._own()), self.effort)

    @property
    def key(self) -> tuple[str, int]:
        return self.target.name, self.sign

    @property
    def usual_error(self) -> float:
        return _ERROR * self.curve.cutoff.factor

    @property
    def _has_many_parameters(self) -> bool:
        return len(self.start) > MOST_FOR_WINDOW

    def _own(self) -> list[Point]:
        centre = self.curve.maximum.value
        return [x for x in self.curve.points if not self.sign * (x.value - centre) < 0]

    def _margin(self, side: Side) -> float:
        """The least difference from the cut-off that the last point can show."""
        finest = FINEST_ERROR * self.curve.cutoff.factor
        return 2 * float(np.sqrt(side.variances[-1] + side.maximum.variance + finest**2))

    def _is_past(self, side: Side, root: float) -> bool:
        return bool(side.roots[-1] ** 2 - root**2 > 2 * self._margin(side))

    def _go_outwards(self, side: Side, root: float) -> Task[None]:
        """One step of the predictor and the corrector, unless the quantity can go no further."""
        if (limit := self._limit(side)) is not None:
            self.curve.limits[self.sign] = limit
            return
        last, aim = side.points[-1], self._next_root(side, root)
        tried, shares = self._candidates(side, aim)
        if not tried:
            self.curve.limits[self.sign] = self._edge(last)
            return
        # A longer step than was predicted must not fall below the aim, even before it is corrected.
        room = (aim**2 - side.roots[-1] ** 2) / 2
        allowed = np.where(shares > 1, room, room + _OFF_RIDGE * self.curve.cutoff.factor)
        place = yield from self._longest(last.place, tried, allowed)
        # A rough point will do well inside the cut-off. With many parameters every outward point is
        # rough, and the precise ones go to the end itself.
        is_flat = len(side.points) > 2 and side.roots[-1] < root / 2
        is_rough = self._has_many_parameters or aim < root or is_flat
        yield from self.add(place, self.usual_error * (_ROUGH if is_rough else 1))

    def _next_root(self, side: Side, root: float) -> float:
        """A stride further out, but only so far past the cut-off as noise demands."""
        margin = max(self._margin(side), self._has_many_parameters * 2 * _ROUGH * self.usual_error)
        goal = max(_BEYOND * root, np.sqrt(root**2 + 3 * min(margin, root**2)))
        is_dear = self._has_many_parameters or self.effort.is_short(len(self.start))
        return min(side.roots[-1] + (1.0 if is_dear else _STRIDE) * goal, goal)

    def _candidates(self, side: Side, aim: float) -> tuple[list[Place], np.ndarray]:
        """For the line search: shares of the first prediction that takes the quantity further."""
        covered = side.x[-1] - side.x[0]
        least = (self.target.index is None) * _STALLED * (covered or self._units.max())
        for place, move in self._predictions(side, aim):
            tried = [place.ahead(share * place.allowed_share(move) * move) for share in _SHARES]
            advances = self.sign * self.target(np.array([x.point for x in tried])) - side.x[-1]
            advances = np.where(np.isfinite(advances), advances, 0.0)
            if advances.max() > least:
                is_visible = (advances > 0) & (
                    advances >= min(_CLIFF * covered, advances.max() / 64)
                )
                is_distinct = advances != np.r_[advances[1:], 0.0]  # A bound may stop several.
                kept = np.flatnonzero(is_visible & is_distinct)
                return [tried[k] for k in kept], _SHARES[kept]
        return [], _SHARES[:0]

    def _predictions(self, side: Side, aim: float) -> Iterator[tuple[Place, np.ndarray]]:
        """The last place, and moves in w that should take the root of the drop to `aim`.

        The secant of the ridge comes first. At the maximum there is none, and for a derived
        quantity it may lead nowhere.
        """
        place, root = side.points[-1].place, side.roots[-1]
        if len(side.points) > 1:
            gaps = side.x[-1] - side.x[:-1]
            behind = np.flatnonzero(gaps >= np.diff(side.x)[-3:].max() / 4)[-1]
            # A small drop is mostly noise, which must not pass for flatness.
            unseen = np.sqrt(root**2 + np.sqrt(side.variances[-1])) - root
            rise = max(root - side.roots[behind], unseen / 2, 1e-9)
            secant = place.w - fold(side.points[behind].place.point, place.middle)
            yield place, np.clip((aim - root) / rise, *_GROWTH) * secant
            place = self.curve.surroundings(side.points[-1])
        step = furthest(self.target, self.sign, place, aim - root)
        yield across(self.target, place), place.axes @ step

    def _longest(self, base: Place, tried: list[Place], allowed: np.ndarray) -> Task[Place]:
        """The first of those places that, with all after it, drops no more than it is `allowed`."""
        needed = 2 * base.noise.of_difference / (_OFF_RIDGE * self.curve.cutoff.factor) ** 2
        count, noise = self.effort.allocate(base.noise, needed, 1, 2 * len(tried))
        points = np.array([x.point for x in (base, *tried)])
        drops = -(yield from median_rises(self.effort.seeds(count), points, noise))[1:]
        if drops.min() < -_OFF_RIDGE * self.curve.cutoff.factor:  # A hill, not to be stepped over.
            return tried[drops.argmin()]
        is_fine = np.maximum.accumulate(drops[::-1])[::-1] <= allowed
        return tried[is_fine.argmax() if is_fine.any() else -1]

    def _is_wide(self, side: Side, root: float) -> bool:
        """Whether the points on either side of the end are too far apart to interpolate."""
        inner = side.last_within(root)
        if inner + 1 == len(side.x) or not root < np.ptp(side.roots[inner : inner + 2]) < np.inf:
            return False
        if np.abs(side.roots - root).min() < root / 4:
            return False
        ends = self.sign * side.x[[0, inner, inner + 1]]
        centre, near, far = self.curve.transform.to_natural(ends)
        return bool(abs(far - near) > _CLIFF * abs(near - centre))

    def _bisect(self, side: Side, root: float) -> Task[None]:
        inner, outer = (x.place for x in side.points[side.last_within(root) :][:2])
        middle = (outer.w + fold(inner.point, outer.middle)) / 2
        yield from self.add(outer.at(middle), self.usual_error)

    def _go_to_end(self, side: Side, error: float) -> Task[None]:
        """From the nearest point, along the chord to the nearest on the end's other side."""
        end, worked = side.crossing(self.curve.root(self.level)).value, np.isfinite(side.roots)
        gaps = np.where(worked, side.x - self.sign * end, np.inf)
        near = int(np.abs(gaps[1:]).argmin()) + 1
        other = np.where(gaps * gaps[near] < 0, np.abs(gaps), np.inf).argmin()
        place = side.points[near].place
        move = fold(side.points[other].place.point, place.middle) - place.w
        w = place.w + np.outer(np.linspace(0, 1, 65), move)
        misses = np.nan_to_num(np.abs(self.target(place.to_points(w)) - end), nan=np.inf)
        yield from self.add(place.at(w[misses.argmin()]), error)
        # If it is far too high, the points beyond it may not have reached the ridge.
        new, curve = self.curve.points[-1], self.curve
        cutoff = curve.maximum.loglik - curve.root(self.level) ** 2 / 2
        is_surprise = new.loglik - cutoff > 2 * self.usual_error + 2 * np.sqrt(new.variance)
        if is_surprise and place.axes.size and self.steps <= _ENOUGH_POINTS:
            curve.points = [x for x in curve.points if self.sign * (x.value - new.value) <= 0]

    def _error_wanted(self, side: Side, root: float) -> float | None:
        """Of one more point at the end, if that needs one."""
        end = self.curve.end(self.sign, self.level)
        if end.kind != "cutoff" or not end.error:
            return None
        share = self.curve.relative_errors(self.level)[int(self.sign > 0)]
        excess = (share / self.tolerance * end.own_error / end.error) ** 2 / _OWN_SHARE
        variance, finest = side.variance_near(root), 6 * self.usual_error * self.tolerance
        # Below this, more would be lost among the errors that no new point lessens.
        if excess > 1 and not variance < max(finest**2, side.maximum.variance / 2):
            # Precisions add, so a point of variance v / (k - 1) cuts the pooled v by k.
            error = np.sqrt(variance / (np.clip(excess, *_VARIANCE_CUT) - 1)) + 1e-6
            return min(error, self.usual_error)
        if len(self._own()) >= _ENOUGH_POINTS:
            return None
        nearest = np.abs(side.roots - root).argmin()
        noise = np.sqrt(side.variances[nearest] + side.maximum.variance) / root
        is_far = abs(side.roots[nearest] - root) > root / 10 + noise
        # One point may have missed the ridge, so a second confirms it.
        is_lone = len(side.variances_near(root)) < 2
        return self.usual_error if is_far or is_lone else None

    @cached_property
    def _units(self) -> np.ndarray:
        """How far the quantity moves in a standard error either way from the maximum."""
        maximum = self.curve.maximum
        slopes = gradient(self.target, maximum.place, maximum.place.errors) @ maximum.place.axes
        values = self.target(
            maximum.place.around(np.outer([-1, 1], slopes / (hypot(*slopes) or 1.0)))
        )
        return np.nan_to_num(np.abs(values - maximum.value))

    def _limit(self, side: Side) -> float | None:
        """The edge of the quantity's range, if the points have as good as reached it."""
        transform, sign, k = self.curve.transform, self.sign, self.target.index
        last = side.points[-1]
        start = float(self.target(self.start))
        if transform.name == "none":
            reach = np.clip(
                _FAR_PLAIN * (abs(start) or 1.0), *np.multiply(_UNBOUNDED, self._units.min())
            )
            return sign * np.inf if 0 < reach < side.x[-1] - side.x[0] else None
        far = (
            _FAR_TO_BOUND if np.isfinite(transform.to_natural(sign * np.inf)) else _FAR_TO_INFINITY
        )
        middle = np.nan if k is None else side.maximum.place.middle[k]
        centre = side.maximum.value if np.isnan(middle) else middle
        is_there = side.x[-1] >= min(max(sign * centre, sign * start) + far, transform.limit)
        is_there |= k is not None and last.place.bounds_reached[k] == sign
        return sign * np.inf if is_there or self.curve.is_beside_bound(sign, last) else None

    def _edge(self, last: Point) -> float:
        """Where a derived quantity stops, with the parameters that run to a bound put on it."""
        place, maximum = last.place, self.curve.maximum.place
        is_far = np.isfinite(place.limits) & (
            np.abs(place.point - maximum.point) > _FAR_TO_BOUND / 2
        )
        bounds = np.where(is_far, np.sign(place.point - maximum.point), place.bounds_reached)
        edge = float(self.target(np.where(bounds, 1e3 * bounds, place.point)))
        gain = self.sign * (edge - last.value)
        close = _CLIFF * max(abs(last.value - self.curve.maximum.value), self._units.max())
        return edge if 0 <= gain <= close or gain == np.inf else last.value
