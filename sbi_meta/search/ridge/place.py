"""A point of a search, with the local coordinates in which its surroundings look round.

Under a log or logit, a bound is an endless plateau, on which a search sees no slope and from
which it never returns. So a coordinate z that is poorly determined is *folded* about a value m:

    z = m + 2 log |tan((w + pi) / 4)|.

Near m, w is z - m. The bounds lie at w = +-pi, where the natural value is quadratic in w, as at
a mirror. A maximum at a bound is then an ordinary maximum, and a bound that should be left is an
ordinary minimum.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

_FOLD_AT = 0.5  # The standard error beyond which a coordinate's bounds begin to matter.
_UNFOLD_AT = 0.3  # Lower, so that a coordinate does not switch at every look.
WIDEST_TRANSFORMED = 1.0  # The typical displacement: a third of the way to a mirror.
LONGEST_MOVE = 3.0  # Of a transformed coordinate in one step: a factor of 20.
_TOWARDS_MIRROR = 0.75  # The share of the distance to a mirror that a prediction may cover.
_OFF_MIRROR = 0.02  # Standard errors. On the mirror itself nothing has a slope.


def fold(z: Any, middle: Any) -> Any:
    """w, for coordinates whose `middle` is not NaN. The others stay as they are."""
    with np.errstate(over="ignore"):
        return np.where(np.isnan(middle), z, 4 * np.arctan(np.exp((z - middle) / 2)) - np.pi)


def unfold(w: Any, middle: Any) -> Any:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(np.isnan(middle), w, middle + 2 * np.log(np.abs(np.tan((w + np.pi) / 4))))


def perpendicular(vector: np.ndarray) -> np.ndarray:
    """Orthonormal columns that span all that is perpendicular to `vector`."""
    return np.linalg.svd(vector[None])[2][1:].T


@dataclass(frozen=True)
class Place:
    """Where to simulate next.

    Attributes
    ----------
    point : ndarray, shape (d,)
    axes : ndarray, shape (d, m)
        The directions in w that are free, scaled so that the curvature along them is about the
        identity. A unit step along them is one standard error.
    middle : ndarray, shape (d,)
        The m of each folded coordinate, and NaN for the others.
    limits, widest : ndarray, shape (d,)
        Each coordinate's largest size, which is finite under a transform; and the largest typical
        displacement.
    noise, noise_df : float
        The variance of one simulation here, and the degrees of freedom that it rests on.
    boost : float
        The multiple of the particles that gives that variance.
    """

    point: np.ndarray
    axes: np.ndarray
    middle: np.ndarray
    limits: np.ndarray
    widest: np.ndarray
    noise: float = 0.0
    noise_df: float = 0.0
    boost: float = 1

    @property
    def w(self) -> np.ndarray:
        return fold(self.point, self.middle)

    @property
    def errors(self) -> np.ndarray:
        """Each coordinate's standard error in w."""
        return np.linalg.norm(self.axes, axis=1)

    def to_points(self, w: np.ndarray) -> np.ndarray:
        return np.clip(unfold(w, self.middle), -self.limits, self.limits)

    def unfolded(self, count: float) -> tuple[np.ndarray, np.ndarray]:
        """The axes in z; and the z at `count` standard errors either way, infinite past a mirror.

        At a mirror dz / dw is endless, so the axes take the slope of the chord to the nearer end.
        """
        # No look goes far enough to show that both mirrors are within reach.
        most = np.where(np.isnan(self.middle), np.inf, _TOWARDS_MIRROR * (np.pi + np.abs(self.w)))
        reach = np.minimum(count * self.errors, most)
        w = self.w + np.outer([-1, 1], reach)
        is_past = ~np.isnan(self.middle) & (np.abs(w) >= np.pi)
        ends = np.where(is_past, np.copysign(np.inf, w), unfold(w, self.middle))
        nearer = np.abs(ends - self.point).min(axis=0)
        slopes = np.where(np.isnan(self.middle), 1.0, nearer / (count * self.errors))
        return self.axes * slopes[:, None], ends

    def steps_to(self, point: np.ndarray) -> np.ndarray:
        """How far `point` lies along each axis, in standard errors."""
        return np.linalg.lstsq(self.axes, fold(point, self.middle) - self.w, rcond=None)[0]

    def shortened(self, move: np.ndarray) -> np.ndarray:
        """`move`, scaled down if it would take a transformed coordinate too far at once."""
        longest = np.abs(move[np.isfinite(self.limits)]).max(initial=0.0)
        return move / max(1.0, longest / LONGEST_MOVE)

    def at(self, w: np.ndarray) -> "Place":
        """The place at `w`, which may lie beyond a mirror."""
        folded = ~np.isnan(self.middle)
        turned = (w + np.pi) % (4 * np.pi) - np.pi
        is_beyond = folded & (turned > np.pi)
        edge = np.pi - _OFF_MIRROR * np.minimum(self.errors, 1.0)
        inside = np.clip(np.where(is_beyond, 2 * np.pi - turned, turned), -edge, edge)
        axes = self.axes * np.where(is_beyond, -1, 1)[:, None]
        return replace(self, point=self.to_points(np.where(folded, inside, w)), axes=axes)

    def ahead(self, move: np.ndarray) -> "Place":
        """The place that a prediction leads to. It stops short of the mirrors."""
        w, move = self.w, self.shortened(move)
        room = _TOWARDS_MIRROR * (np.pi - np.sign(move) * w)
        move = np.where(np.isnan(self.middle), move, np.clip(move, -room, room))
        return replace(self, point=self.to_points(w + move))

    def boosted(self, boost: float) -> "Place":
        if boost == self.boost:
            return self
        return replace(self, boost=boost, noise=self.noise * self.boost / boost, noise_df=1.0)

    def prepared(self, spread: float) -> "Place":
        """Folded and narrowed for simulations at about `spread` standard errors on each axis."""
        errors, folded = self.errors * max(1.0, spread), ~np.isnan(self.middle)
        slopes = np.cosh(np.nan_to_num(self.point - self.middle).clip(-60, 60) / 2)  # dz / dw
        opens = folded & (errors * slopes < _UNFOLD_AT)
        closes = ~folded & np.isfinite(self.limits) & (errors > _FOLD_AT)
        middle = np.select([opens, closes], [np.nan, self.point], self.middle)
        axes = self.axes * np.where(opens, slopes, 1.0)[:, None]
        for k in np.flatnonzero(spread * np.linalg.norm(axes, axis=1) > self.widest):
            length = np.linalg.norm(axes[k])
            along, factor = axes[k] / length, min(1.0, self.widest[k] / (spread * length))
            axes = axes - (1 - factor) * np.outer(axes @ along, along)
        return replace(self, axes=axes, middle=middle)


def first_place(
    point: np.ndarray, axes: np.ndarray, limits: np.ndarray, widest: np.ndarray
) -> Place:
    widest = np.where(np.isfinite(limits), WIDEST_TRANSFORMED, widest)
    return Place(point, axes, np.full(len(point), np.nan), limits, widest)
