"""One quantity's profile: its points, and the interval that they give."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from sbi_meta.core.transforms import Transform
from sbi_meta.search.effort import relative_error
from sbi_meta.search.profile.place import Place, fold
from sbi_meta.search.profile.point import Point
from sbi_meta.search.profile.side import End, Side

SIGNS = (-1, 1)
_BESIDE_BOUND = 0.1  # Of the way from a bound to the maximum, on the natural scale.
FINEST_ERROR = 0.07  # The error that an imperfect maximisation leaves in a log-likelihood anyway.
_DOUBTFUL = 2.0  # Standard errors of a drop, within which it may be the cut-off's.
_LEAST_STRETCH, _LONGEST_STRETCH = 0.5, 3.0  # Of the distance from maximum to end
_SOARED = (5.0, 0.5)  # Times the maximum's variance at equal particles; and the least variance.


class Cutoff(NamedTuple):
    """`errors` are the root's, in proportion to it: from the maximum's noise, and from the rest."""

    factor: float = 1.0
    df: float = np.inf
    errors: Sequence[float] = (0.0, 0.0)

    def root(self, level: float) -> float:
        """The root of twice the drop at an interval's ends."""
        tail = (1 + level) / 2
        quantile = ndtri(tail) if np.isinf(self.df) else stdtrit(self.df, tail)
        return float(np.sqrt(self.factor) * quantile)

    def pvalues(self, roots: np.ndarray) -> np.ndarray:
        scores = -roots / np.sqrt(self.factor)
        return 2 * (ndtr(scores) if np.isinf(self.df) else stdtr(self.df, scores))


@dataclass
class Curve:
    """The points on both sides of `maximum`.

    Attributes
    ----------
    limits : dict
        For a side that was followed to the edge of the range, that edge.
    deficit : float
        How far this peak lies below the highest.
    estimate_error : float
        The Monte Carlo error of the quantity's value at the maximum.
    """

    transform: Transform
    maximum: Point
    points: list[Point] = field(default_factory=list)
    limits: dict[int, float] = field(default_factory=dict)
    cutoff: Cutoff = Cutoff()  # noqa: RUF009
    deficit: float = 0.0
    estimate_error: float = np.nan

    def side(self, sign: int) -> Side:
        is_transformed = np.isfinite(self.transform.limit)
        return Side(self.maximum, self.points, sign, is_transformed=bool(is_transformed))

    def root(self, level: float) -> float:
        """The root of twice the drop from this peak to the cut-off; 0 if the peak is below it."""
        return float(np.sqrt(max(self.cutoff.root(level) ** 2 - 2 * self.deficit, 0.0)))

    def end(self, sign: int, level: float) -> End:
        side, root = self.side(sign), max(self.root(level), 1e-6)
        if sign in self.limits and side.roots[-1] < root:
            return End(self.limits[sign], "bound")
        end = side.crossing(root, self.cutoff.errors)
        return self._allowing_for_level(end, side, root) if end.kind == "cutoff" else end

    def _allowing_for_level(self, end: End, side: Side, root: float) -> End:
        """The `end`, less sure if the profile stays within its error of the cut-off far beyond it.

        The parabola at an end cannot see that. Where no log-likelihood could settle it, the end is
        ``"level"``, and goes to the bound if the profile stays so all the way there.
        """
        finest = FINEST_ERROR * self.cutoff.factor
        errors = np.sqrt([self.maximum.variance, side.variance_near(root)])
        clear = np.sqrt(root**2 + 2 * _DOUBTFUL * np.linalg.norm([*errors, finest]))
        is_endless = side.roots[-1] < clear and side.sign in self.limits
        outer = self.limits[side.sign] if is_endless else side.points[side.last_within(clear)].value
        natural = self.transform.to_natural
        maximum, here, there = natural(np.array([self.maximum.value, end.value, outer]))
        share = np.clip((there - here) / (here - maximum or np.inf), 0.0, _LONGEST_STRETCH)
        moved = self.transform.forward(here + (here - maximum) * share / (_DOUBTFUL + 1))
        if share < _LEAST_STRETCH or not (error := abs(moved - end.value)) > end.error:
            return end
        if errors.max() < finest:
            return End(outer, "level") if is_endless else End(end.value, "level", 0.0, error)
        return End(end.value, end.kind, *(error * errors / np.linalg.norm(errors)))

    def is_beside_bound(self, sign: int, point: Point) -> bool:
        """Whether a point lies beside a finite bound, towards which the noise soars.

        A filter's does as a measurement error nears 0. Going closer costs ever more, and can move
        the end only a little on the natural scale.
        """
        values = np.array([sign * np.inf, point.value, self.maximum.value])
        bound, near, maximum = self.transform.to_natural(values)
        here, there = (x.place.noise.at(1).variance for x in (point, self.maximum))
        is_beside = np.isfinite(bound) and abs(near - bound) < _BESIDE_BOUND * abs(maximum - bound)
        return bool(is_beside and here > max(_SOARED[0] * there, _SOARED[1]))

    def at_ends(self, level: float) -> list[Point]:
        """On each side, the point that lies nearest to the cut-off."""
        sides = map(self.side, SIGNS)
        return [x.points[int(np.abs(x.roots - self.root(level)).argmin())] for x in sides]

    def relative_errors(self, level: float) -> np.ndarray:
        ends = [self.end(sign, level) for sign in SIGNS]
        values, errors = np.array([(end.value, end.error) for end in ends]).T
        return relative_error(self.transform, self.maximum.value, values, errors)

    def pvalues(self, nulls: np.ndarray) -> np.ndarray:
        """For estimation-scale values of the quantity. They agree with the ends at every level."""
        return self.cutoff.pvalues(np.sqrt(2 * self.drops(nulls)))

    def smooth_drops(self, values: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """`drops` without the kinks of its local fits. The two agree at these levels' ends."""
        from scipy.interpolate import PchipInterpolator

        x = [self.maximum.value, values.min(), values.max()]
        for sign in SIGNS:
            side, roots = self.side(sign), [self.root(level) for level in levels]
            if side.roots[-1] < min(roots):  # The shoulder of a plateau.
                roots = [0.8 * side.roots[-1]]
            ends = (side.crossing(max(root, 1e-6)) for root in roots)
            x += [end.value for end in ends if end.kind == "cutoff"]
        knots = np.unique(x)
        signed = np.sign(knots - self.maximum.value) * np.sqrt(
            2 * (self.drops(knots) - self.deficit)
        )
        if (known := np.isfinite(signed)).sum() < 2:
            return self.drops(values)
        return PchipInterpolator(knots[known], signed[known])(values) ** 2 / 2 + self.deficit

    def drops(self, nulls: np.ndarray) -> np.ndarray:
        """How far the smoothed profile lies below the highest peak."""
        roots = np.zeros(len(nulls))
        for sign in SIGNS:
            side = self.side(sign)
            highest = side.roots[np.isfinite(side.roots)].max()
            grid = np.linspace(0, max(highest, 1e-3), 41)[1:] * (1 - 1e-9)
            x = np.maximum.accumulate([side.x[0], *(sign * side.crossing(r).value for r in grid)])
            grid, x = np.r_[0, grid][np.isfinite(x)], x[np.isfinite(x)]
            outward = sign * nulls
            found = np.interp(outward, x, grid)
            if sign not in self.limits and len(x) > 4 and x[-1] > x[-4]:
                found += (grid[-1] - grid[-4]) * self._strides(sign * x[-4], sign * x[-1], nulls)
            if np.isinf(side.roots[-1]):
                found[outward >= side.x[np.isinf(side.roots)][0]] = np.inf
            roots = np.where(outward > side.x[0], found, roots)
        return roots**2 / 2 + self.deficit

    def _strides(self, inner: float, last: float, values: np.ndarray) -> np.ndarray:
        """How far `values` lie past `last`, in steps like that from `inner`.

        A transform puts a bound endlessly far away, so the natural scale counts if it says less.
        """
        with np.errstate(all="ignore"):
            scales = (np.positive, self.transform.to_natural)
            steps = [(f(values) - f(last)) / (f(last) - f(inner)) for f in scales]
        return np.fmin(*steps).clip(0)

    def surroundings(self, point: Point) -> Place:
        """The point's place, with one more axis: along the path that this profile took."""
        place, maximum = point.place, self.maximum
        others = [x for x in [maximum, *self.points] if np.isfinite(x.loglik)]
        # The nearest that is far enough for its direction not to be noise.
        gaps = np.array([abs(x.value - point.value) for x in others])
        gaps[gaps <= abs(point.value - maximum.value) / 4] = np.inf
        move = fold(others[int(gaps.argmin())].place.point, place.middle) - place.w
        if not (length := np.abs(move / maximum.place.errors).max()) > 0:
            return replace(place, axes=maximum.place.axes)
        return replace(place, axes=np.column_stack([place.axes, move / length]))

    def ridge(self) -> Iterator[tuple[np.ndarray, np.ndarray, float]]:
        """Each point's place, axes in z that reach towards its neighbours, and its drop."""
        for side in map(self.side, SIGNS):
            chain = [x for x in side.points if np.isfinite(x.loglik)]
            places = np.array([x.place.point for x in chain])
            for k, point in enumerate(chain[1:], start=1):
                across = np.nan_to_num(point.place.unfolded(1.0)[0], posinf=0, neginf=0)
                along = np.diff(places[k - 1 : k + 2], axis=0).mean(axis=0) / 2
                yield places[k], np.c_[across, along], self.maximum.loglik - point.loglik
