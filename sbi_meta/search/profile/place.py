"""A point of a search, with local axes that are each about one standard error long.

Under a log or logit, a bound is an endless plateau, on which a search sees no slope and from
which it never returns. So a coordinate z that has little effect is *folded* about a value m:

    z = m + 2 log |tan((w + pi) / 4)|.

Near m, w is z - m. The bounds lie at w = +-pi, where the natural value is quadratic in w, as with
the sine transformation of MINUIT. A maximum at a bound is then an ordinary maximum, and a bound
that should be left is an ordinary minimum.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sbi_meta.search.profile.noise import Noise

# With the others known, the standard errors above which a coordinate is folded, and below which
# it is unfolded. They differ so that it does not switch at every step.
_FOLD_AT, _UNFOLD_AT = 0.5, 0.3
_WIDEST_TRANSFORMED = 1.0  # For an axis: a third of the way to a bound.
LONGEST_MOVE = 3.0  # In one step, in a coordinate's longest axes: under a log, a factor of 20.
_TOWARDS_BOUND = 0.85  # The share of the distance to a bound that a prediction may cover.
_OFF_BOUND = 0.02  # Standard errors. On the bound itself nothing has a slope.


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


def narrowing(axes: np.ndarray, widest: np.ndarray) -> np.ndarray:
    """The matrix by which to multiply `axes`, so that no coordinate's error exceeds `widest`."""
    _, lengths, directions = np.linalg.svd(axes / widest[:, None], full_matrices=False)
    return directions.T / np.maximum(lengths, 1.0) @ directions


@dataclass(frozen=True)
class Place:
    """Where to simulate next.

    Attributes
    ----------
    point : ndarray, shape (d,)
    axes : ndarray, shape (d, m)
        The directions in w that are free, scaled so that the curvature along them is about the
        identity.
    middle : ndarray, shape (d,)
        The m of each folded coordinate, and NaN for the others.
    limits, widest : ndarray, shape (d,)
        Each coordinate's largest size, which is finite under a transform; and its longest axis.
    noise : Noise
    """

    point: np.ndarray
    axes: np.ndarray
    middle: np.ndarray
    limits: np.ndarray
    widest: np.ndarray
    noise: Noise = field(default_factory=Noise)

    @property
    def w(self) -> np.ndarray:
        return fold(self.point, self.middle)

    @property
    def is_folded(self) -> np.ndarray:
        return ~np.isnan(self.middle)

    @property
    def errors(self) -> np.ndarray:
        """Each coordinate's standard error in w."""
        return np.linalg.norm(self.axes, axis=1)

    @property
    def conditional_errors(self) -> np.ndarray:
        """Each coordinate's standard error with the others known."""
        units = self.axes / self.errors.clip(1e-300)[:, None]
        return self.errors / np.linalg.norm(np.linalg.pinv(units), axis=0).clip(1.0)

    @property
    def bounds_reached(self) -> np.ndarray:
        """-1 or 1 for a coordinate that is as good as on that bound, and otherwise 0."""
        is_there = self.is_folded & (np.abs(self.w) > np.pi - 4 * _OFF_BOUND)
        return np.sign(self.w) * (is_there | (np.abs(self.point) >= self.limits))

    def to_points(self, w: np.ndarray) -> np.ndarray:
        return np.clip(unfold(w, self.middle), -self.limits, self.limits)

    def around(self, steps: np.ndarray) -> np.ndarray:
        """The points at these steps along the axes."""
        return self.to_points(self.w + steps @ self.axes.T)

    def unfolded(self, count: float) -> tuple[np.ndarray, np.ndarray]:
        """The axes in z; and the z at `count` standard errors either way, infinite past a bound.

        At a bound dz / dw is endless, so the axes take the slope of the chord to the nearer end.
        """
        # No local model goes far enough to show that both bounds are within reach.
        most = np.where(self.is_folded, 0.75 * (np.pi + np.abs(self.w)), np.inf)
        w = self.w + np.outer([-1, 1], np.minimum(count * self.errors, most))
        is_past = self.is_folded & (np.abs(w) >= np.pi)
        ends = np.where(is_past, np.copysign(np.inf, w), unfold(w, self.middle))
        nearer = np.abs(ends - self.point).min(axis=0)
        slopes = np.where(self.is_folded, nearer / (count * self.errors).clip(1e-300), 1.0)
        return self.axes * slopes[:, None], ends

    def steps_to(self, point: np.ndarray) -> np.ndarray:
        """How far `point` lies along each axis, in standard errors."""
        return np.linalg.lstsq(self.axes, fold(point, self.middle) - self.w, rcond=None)[0]

    def allowed_share(self, move: np.ndarray) -> float:
        """Of a move in w, so that no transformed coordinate goes too far at once."""
        longest = np.abs(move[np.isfinite(self.limits)]).max(initial=0.0)
        return 1 / max(1.0, longest / LONGEST_MOVE)

    def ahead(self, move: np.ndarray) -> "Place":
        """The place that a prediction leads to. It stops short of the bounds."""
        move = self.allowed_share(move) * move
        room = np.where(self.is_folded, _TOWARDS_BOUND * (np.pi - np.sign(move) * self.w), np.inf)
        return self.at(self.w + move.clip(-room, room))

    def at(self, w: np.ndarray) -> "Place":
        """The place at `w`, which is reflected at any bound that it has passed."""
        turned = (w + np.pi) % (4 * np.pi) - np.pi
        is_beyond = self.is_folded & (turned > np.pi)
        edge = np.pi - _OFF_BOUND * np.where(self.errors, np.minimum(self.errors, 1.0), 1.0)
        inside = np.clip(np.where(is_beyond, 2 * np.pi - turned, turned), -edge, edge)
        axes = self.axes * np.where(is_beyond, -1, 1)[:, None]
        return replace(self, point=self.to_points(np.where(self.is_folded, inside, w)), axes=axes)

    def holding(self, held: list[int], values: np.ndarray) -> "Place":
        """Where the other coordinates should be best, if those `held` keep these `values`."""
        point, rows = self.point.copy(), self.axes[held]
        point[held] = np.clip(values, -self.limits[held], self.limits[held])
        steps = np.linalg.lstsq(rows, (fold(point, self.middle) - self.w)[held], rcond=None)[0]
        is_held = np.isin(np.arange(len(point)), held)
        axes = ~is_held[:, None] * self.axes @ np.linalg.svd(rows)[2][len(held) :].T
        point = np.where(is_held, point, self.ahead(self.axes @ steps).point)
        return replace(self, point=point, axes=axes, middle=np.where(is_held, np.nan, self.middle))

    def prepared(self, spread: float) -> "Place":
        """Folded and narrowed for simulations at about `spread` standard errors on each axis."""
        conditional = self.conditional_errors * max(1.0, spread)
        slopes = np.cosh(np.nan_to_num(self.point - self.middle).clip(-60, 60) / 2)  # dz / dw
        opens = self.is_folded & (conditional * slopes < _UNFOLD_AT) & (self.errors > 0)
        closes = ~self.is_folded & np.isfinite(self.limits) & (conditional > _FOLD_AT)
        middle = np.select([opens, closes], [np.nan, self.point], self.middle)
        axes = self.axes * np.where(opens, slopes, 1.0)[:, None]
        axes = axes @ narrowing(axes, self.widest / max(1.0, spread))
        return replace(self, axes=axes, middle=middle)


def first_place(
    point: np.ndarray, axes: np.ndarray, limits: np.ndarray, widest: np.ndarray
) -> Place:
    widest = np.where(np.isfinite(limits), _WIDEST_TRANSFORMED, widest)
    return Place(point, axes, np.full(len(point), np.nan), limits, widest)
