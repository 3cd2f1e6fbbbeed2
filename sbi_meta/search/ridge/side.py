"""One side of a profile: where it crosses the cut-off, and how surely.

A station j has a value x_j and a height h_j below the top's H. The root of its fall,

    r_j = sqrt(2 (H - h_j)),

is nearly linear in x, and an end is where it reaches the normal quantile. A parabola is fitted to
the roots, with weights that allow for each station's noise and for its distance from the end.
The end is linear in the heights, which gives its Monte Carlo error.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sbi_meta.search.ridge.place import Place, fold, unfold

# Over the distance from top to end, as shares of the end's root: the likely size of the root's
# quadratic term, and of what a parabola misses. Where the root bends, it misses as much again.
_BEND, _TWIST = 0.45, 0.1
_FAR = 100.0  # Such distances. A station further off has no weight.
_CLEARLY = 3.0  # Standard errors.
_POOLED = 0.3  # Of the end's root: stations within it count as measuring the end.
_BASELINE = 0.25  # Of the end's root: stations nearer than this say little about the slope.


@dataclass(frozen=True, eq=False)
class Station:
    """The highest log-likelihood at one value of a quantity.

    `pieces` are the sums over blocks of observations, whose total has the variance `pieces_noise`.
    `mishaps` counts the replicates that failed, those that plunged, and all of them. A station at
    which every simulation failed has the height ``-inf``.
    """

    value: float
    height: float
    variance: float
    place: Place
    pieces: np.ndarray
    pieces_noise: float
    mishaps: Sequence[int] = (0, 0, 0)


class End(NamedTuple):
    """On the estimation scale. `kind` says what ends the interval.

    It is ``"cutoff"``, ``"bound"``, ``"wall"`` where simulations fail, ``"level"`` where the
    profile runs along the cut-off, or ``"open"`` if no station lies beyond it. The error has a
    part from the top's height, and a part from the rest.
    """

    value: float
    kind: str
    top_error: float = 0.0
    own_error: float = 0.0

    @property
    def error(self) -> float:
        return float(np.hypot(self.top_error, self.own_error))


class Side:
    """The top, then the stations in the direction `sign`, going outwards.

    Their `roots` are those of the nearest profile that never rises, so that one lucky or unsure
    station cannot carry an end with it.
    """

    def __init__(
        self, top: Station, stations: Sequence[Station], sign: int, *, is_transformed: bool
    ) -> None:
        from scipy.optimize import isotonic_regression

        self.top, self.sign, self._is_transformed = top, sign, is_transformed
        beyond = [s for s in stations if sign * (s.value - top.value) > 0]
        beyond.sort(key=lambda s: sign * s.value)
        self.stations = [top, *_without_dips(beyond, top.value)]
        self.x = sign * np.array([s.value for s in self.stations])
        self.variances = np.array([0.0, *(s.variance for s in self.stations[1:])])
        falls = np.array([top.height - s.height for s in self.stations])
        self._measured_roots = np.sqrt(2 * falls.clip(0))
        if (worked := np.flatnonzero(np.isfinite(falls))[1:]).size:
            weights = 1 / (self.variances[worked] + 1e-12)
            falls[worked] = isotonic_regression(falls[worked], weights=weights).x
        self.roots = np.sqrt(2 * falls.clip(0))

    def last_within(self, root: float) -> int:
        return int(np.flatnonzero(self.roots < root)[-1])

    def variances_near(self, root: float) -> np.ndarray:
        """Of the stations at about this root."""
        return self.variances[1:][np.abs(self.roots[1:] - root) < _POOLED * root]

    def variance_near(self, root: float) -> float:
        """Of their pooled height, or if there is none, of the nearest station's."""
        nearest = self.variances[1:][[np.abs(self.roots[1:] - root).argmin()]]
        close = self.variances_near(root)
        return float(1 / np.sum(1 / (close if close.size else nearest).clip(1e-12)))

    def crossing(self, root: float, root_errors: Sequence[float] = (0.0, 0.0)) -> End:
        """Where the root of the fall reaches `root`, as far as the stations show.

        `root_errors` are its relative errors from the top, and from the stations of both sides.
        """
        inner, roots = self.last_within(root), self.roots
        is_open = inner == len(roots) - 1
        if not is_open and np.isinf(roots[inner + 1]):
            return End(
                self.sign * self.x[inner], "wall", 0.0, (self.x[inner + 1] - self.x[inner]) / 2
            )
        usable = np.isfinite(roots)
        first = self.last_within(
            min((1 - _BASELINE) * root, max(roots[inner] - _BASELINE * root, 1e-9))
            if is_open
            else (1 - _BASELINE) * root
        )
        far = np.flatnonzero(usable & (roots > (1 + _BASELINE) * root) & (self.x > self.x[inner]))
        last = far[0] if far.size else np.flatnonzero(usable)[-1]
        if roots[last] <= roots[first]:
            return End(self.sign * np.inf, "open")
        # A transform's plateau would put the top endlessly far from the end.
        middle = self.x[min(inner + 1, last)] if self._is_transformed else np.nan
        x = fold(self.x, middle)
        slope = (roots[last] - roots[first]) / max(x[last] - x[first], 1e-300)
        pair = [first, last] if is_open else [inner, inner + 1]
        end = x[pair[0]] + np.ptp(x[pair]) * (root - roots[pair[0]]) / np.ptp(roots[pair])
        reach = max(min(end - x[0], root / slope), 1e-9 * np.ptp(x[usable]))
        end, top_error, own_error, per_root = self._fit_parabola(x, usable, root, end, reach)
        of_top, of_sides = np.multiply(root_errors, root * per_root)
        of_side = of_sides / np.sqrt(2)
        top_error, own_error = top_error + of_top, float(np.hypot(own_error + of_side, of_side))
        if self._is_transformed and end >= np.pi:
            return End(self.sign * np.inf, "open")
        stretch = 1 / np.cos(end / 2) if self._is_transformed else 1.0
        value = self.sign * float(unfold(end, middle))
        return End(value, "open" if is_open else "cutoff", stretch * top_error, stretch * own_error)

    def _fit_parabola(
        self, x: np.ndarray, usable: np.ndarray, root: float, end: float, reach: float
    ) -> tuple[float, float, float, float]:
        """The end, refined from a first guess; the two parts of its error; and d end / d root."""
        x, roots, variances = x[usable], self._measured_roots[usable], self.variances[usable]
        both = variances + self.top.variance
        # d root / d height. Where the fall is lost in noise, the noise sets the scale.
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
        of_top = abs(influence @ gains) * np.sqrt(self.top.variance)
        return end, of_top, float(np.sqrt(own)), reach / slope


def _without_dips(stations: list[Station], top: float) -> list[Station]:
    """Leave out any station far below one further out: it had lost the ridge, or is a valley."""
    distances = np.array([abs(s.value - top) for s in stations])
    heights = np.array([s.height for s in stations])
    margins = _CLEARLY * np.sqrt([s.variance for s in stations]) + 0.01
    is_beyond = distances >= distances[:, None]
    floors = np.where(is_beyond, heights - margins, -np.inf)
    is_kept = heights + margins >= floors.max(axis=1, initial=-np.inf)
    return [s for s, keep in zip(stations, is_kept, strict=True) if keep]
