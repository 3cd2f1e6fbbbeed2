"""One side of a profile: where it crosses the cut-off, and how surely.

A point j has a value x_j and a log-likelihood h_j below the maximum's H. The root of its drop,

    r_j = sqrt(2 (H - h_j)),

is nearly linear in x, and an end is where it reaches the normal quantile. A parabola is fitted to
the roots, with weights that allow for each point's noise and for its distance from the end.
The end is linear in the log-likelihoods, which gives its Monte Carlo error.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sbi_meta.search.profile.place import fold, unfold
from sbi_meta.search.profile.point import Point

# Over the distance from maximum to end, as shares of the end's root: the likely size of the root's
# quadratic term, and of what a parabola misses. Where the root bends, it misses as much again.
_BEND, _TWIST = 0.45, 0.1
_FAR = 100.0  # Such distances. A point further off has no weight.
_WILD = 5.0  # Times the end's root.
_CLEARLY = 3.0  # Standard errors.
_POOLED = 0.3  # Of the end's root: points within it count as measuring the end.
_BASELINE = 0.25  # Of the end's root: points nearer than this say little about the slope.


class End(NamedTuple):
    """On the estimation scale. `kind` says what ends the interval.

    It is ``"cutoff"``, ``"bound"``, ``"wall"`` where simulations fail, ``"level"`` where the
    profile runs along the cut-off, or ``"open"`` if no point lies beyond it. The error has a
    part from the maximum's log-likelihood, and a part from the rest.
    """

    value: float
    kind: str
    maximum_error: float = 0.0
    own_error: float = 0.0

    @property
    def error(self) -> float:
        return float(np.hypot(self.maximum_error, self.own_error))


class Side:
    """The maximum, then the points in the direction `sign`, going outwards.

    Their `roots` are those of the nearest profile that never rises, so that one lucky or unsure
    point cannot carry an end with it.
    """

    def __init__(
        self, maximum: Point, points: Sequence[Point], sign: int, *, is_transformed: bool
    ) -> None:
        from scipy.optimize import isotonic_regression

        self.maximum, self.sign, self._is_transformed = maximum, sign, is_transformed
        beyond = [s for s in points if sign * (s.value - maximum.value) > 0]
        beyond.sort(key=lambda s: sign * s.value)
        self.points = [maximum, *_without_dips(beyond, maximum.value)]
        self.x = sign * np.array([s.value for s in self.points])
        self.variances = np.array([0.0, *(s.variance for s in self.points[1:])])
        drops = np.array([maximum.loglik - s.loglik for s in self.points])
        self._measured_roots = np.sqrt(2 * drops.clip(0))
        if (worked := np.flatnonzero(np.isfinite(drops))[1:]).size:
            weights = 1 / (self.variances[worked] + 1e-12)
            drops[worked] = isotonic_regression(drops[worked], weights=weights).x
        self.roots = np.sqrt(2 * drops.clip(0))

    def last_within(self, root: float) -> int:
        return int(np.flatnonzero(self.roots < root)[-1])

    def variances_near(self, root: float) -> np.ndarray:
        """Of the points at about this root."""
        return self.variances[1:][np.abs(self.roots[1:] - root) < _POOLED * root]

    def variance_near(self, root: float) -> float:
        """Of their pooled log-likelihood, or if there is none, of the nearest point's."""
        nearest = self.variances[1:][[np.abs(self.roots[1:] - root).argmin()]]
        close = self.variances_near(root)
        return float(1 / np.sum(1 / (close if close.size else nearest).clip(1e-12)))

    def crossing(self, root: float, root_errors: Sequence[float] = (0.0, 0.0)) -> End:
        """Where the root of the drop reaches `root`, as far as the points show.

        `root_errors` are its relative errors from the maximum, and from the points of both sides.
        """
        inner, roots = self.last_within(root), self.roots
        is_open = inner == len(roots) - 1
        if not is_open and np.isinf(roots[inner + 1]):
            return End(
                self.sign * self.x[inner], "wall", 0.0, (self.x[inner + 1] - self.x[inner]) / 2
            )
        # Beside a point that is nearer, one far down a steep slope says nothing about the end.
        usable = roots <= max(_WILD * max(root, 2.0), roots[inner + (not is_open)])
        first = self.last_within(
            min((1 - _BASELINE) * root, max(roots[inner] - _BASELINE * root, 1e-9))
            if is_open
            else (1 - _BASELINE) * root
        )
        far = np.flatnonzero(usable & (roots > (1 + _BASELINE) * root) & (self.x > self.x[inner]))
        last = far[0] if far.size else np.flatnonzero(usable)[-1]
        if roots[last] <= roots[first]:
            return End(self.sign * np.inf, "open")
        # A transform's plateau would put the maximum endlessly far from the end.
        middle = self.x[min(inner + 1, last)] if self._is_transformed else np.nan
        x = fold(self.x, middle)
        slope = (roots[last] - roots[first]) / max(x[last] - x[first], 1e-300)
        pair = [first, last] if is_open else [inner, inner + 1]
        end = x[pair[0]] + np.ptp(x[pair]) * (root - roots[pair[0]]) / np.ptp(roots[pair])
        reach = max(min(end - x[0], root / slope), 1e-9 * np.ptp(x[usable]))
        end, maximum_error, own_error, per_root = self._fit_parabola(x, usable, root, end, reach)
        of_maximum, of_sides = np.multiply(root_errors, root * per_root)
        of_side = of_sides / np.sqrt(2)
        maximum_error, own_error = (
            maximum_error + of_maximum,
            float(np.hypot(own_error + of_side, of_side)),
        )
        if self._is_transformed and end >= np.pi:
            return End(self.sign * np.inf, "open")
        stretch = 1 / np.cos(end / 2) if self._is_transformed else 1.0
        value = self.sign * float(unfold(end, middle))
        return End(
            value, "open" if is_open else "cutoff", stretch * maximum_error, stretch * own_error
        )

    def _fit_parabola(
        self, x: np.ndarray, usable: np.ndarray, root: float, end: float, reach: float
    ) -> tuple[float, float, float, float]:
        """The end, refined from a first guess; the two parts of its error; and d end / d root."""
        x, roots, variances = x[usable], self._measured_roots[usable], self.variances[usable]
        both = variances + self.maximum.variance
        # d root / d log-likelihood. Where the drop is lost in noise, the noise sets the scale.
        gains = np.r_[
            0.0, np.maximum(self.roots[usable] ** 2, 2 * np.sqrt(both) + 1e-12)[1:] ** -0.5
        ]
        # The level is free. The slope and bend are about as they would be on a straight line.
        prior, guess = np.diag([0.0, 1 / root**2, 1 / (_BEND * root) ** 2]), np.array([0, root, 0])
        bend = 0.0
        for _ in range(3):
            t = ((x - end) / reach).clip(-_FAR, _FAR)
            terms = np.array([np.ones(len(t)), t, t**2])
            misfits = np.hypot(_TWIST * root, bend) * np.abs(t) ** 3
            weighted = terms / (both * gains**2 + misfits**2 + (1e-4 * root) ** 2)
            inverse = np.linalg.inv(weighted @ terms.T + prior)
            level, slope, bend = inverse @ (weighted @ roots + prior @ guess)
            slope = max(slope, root / 4)
            end += reach * np.clip((root - level) / slope, -0.5, 0.5)
        # A slope that noise has made steep would make the end seem surer than it is.
        slope = max(
            slope - np.sqrt((inverse[1] @ weighted) ** 2 @ (variances * gains**2)), slope / 2
        )
        influence = inverse[0] @ weighted * reach / slope
        unknown = (
            np.sum((influence * misfits) ** 2)
            + inverse[0] @ prior @ inverse[0] * (reach / slope) ** 2
        )
        # What the curve may miss is much the same for every seed, so it counts for less.
        own = (influence * gains) ** 2 @ variances + unknown / 2
        of_maximum = abs(influence @ gains) * np.sqrt(self.maximum.variance)
        return end, of_maximum, float(np.sqrt(own)), reach / slope


def _without_dips(points: list[Point], maximum: float) -> list[Point]:
    """Leave out any point far below one further out: it had lost the ridge, or is a valley."""
    distances = np.array([abs(s.value - maximum) for s in points])
    logliks = np.array([s.loglik for s in points])
    margins = _CLEARLY * np.sqrt([s.variance for s in points]) + 0.01
    is_beyond = distances >= distances[:, None]
    floors = np.where(is_beyond, logliks - margins, -np.inf)
    is_kept = logliks + margins >= floors.max(axis=1, initial=-np.inf)
    return [s for s, keep in zip(points, is_kept, strict=True) if keep]
