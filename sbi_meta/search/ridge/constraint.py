"""The surface on which one quantity keeps its value, and over which the rest are maximised."""

import math
from dataclasses import dataclass, replace

import numpy as np

from sbi_meta.search.ridge.place import Place, perpendicular
from sbi_meta.search.targets import Target

_STEPS = (1e-4, 0.5, 2.0)  # Standard errors, for a derivative. The wider see past a level stretch.
_SECANT_STEPS = 8
_CLOSE = 1e-3  # Standard errors, within which a point counts as on the surface.


def gradient(target: Target, place: Place, errors: np.ndarray) -> np.ndarray:
    """The derivative of `target` in w, whose coordinates have about these `errors`."""
    if target.index is not None:
        return np.eye(len(errors))[target.index]
    room = np.where(np.isnan(place.middle), np.inf, (np.pi - np.abs(place.w)) / 2)
    slopes = np.zeros(len(errors))
    for size in _STEPS:
        steps = np.minimum(size * errors, room).clip(1e-300)
        values = target(place.to_points(place.w + np.vstack([np.diag(steps), -np.diag(steps)])))
        found = np.nan_to_num(np.subtract(*values.reshape(2, -1)) / (2 * steps))
        if (slopes := np.where(slopes, slopes, found)).all():
            break
    return slopes


def leave_top(target: Target, top: Place) -> tuple[np.ndarray, np.ndarray] | None:
    """One standard error along the target's ridge, and the axes that leave the target unchanged.

    None if the target does not change with the parameters there.
    """
    along = gradient(target, top, top.errors) @ top.axes
    if not 0 < (length := np.linalg.norm(along)) < np.inf:
        return None
    axes = top.axes @ perpendicular(along / length)
    if target.index is not None:
        axes[target.index] = 0.0
    return top.axes @ along / length, axes


@dataclass(frozen=True)
class Constraint:
    """target = value. `errors` are the coordinates' standard errors at the top."""

    target: Target
    value: float
    errors: np.ndarray

    def _normal(self, place: Place) -> tuple[np.ndarray, np.ndarray]:
        """A direction across the surface, of about one standard error; and the gradient."""
        slopes = gradient(self.target, place, self.errors)
        changes = self.errors * slopes
        return self.errors * changes / max(math.hypot(*changes), 1e-300), slopes

    def aligned(self, place: Place) -> Place:
        """`place`, with axes that are tangent to the surface."""
        if self.target.index is not None:
            return place
        normal, slopes = self._normal(place)
        drift = np.outer(normal, slopes @ place.axes) / max(slopes @ normal, 1e-300)
        axes = place.axes - drift
        # What is left of a coordinate that the target fixes is rounding error.
        axes[np.linalg.norm(axes, axis=1) < 1e-9 * self.errors] = 0.0
        return replace(place, axes=axes)

    def project(self, place: Place, w: np.ndarray) -> np.ndarray:
        """Each row of `w`, moved onto the surface; NaN if it cannot be."""
        if self.target.index is not None:
            return w
        normal, slopes = self._normal(place)
        unit = max(slopes @ normal, 1e-300)
        shift, slope = np.zeros(len(w)), np.full(len(w), unit)
        miss = self.target(place.to_points(w)) - self.value
        for _ in range(_SECANT_STEPS):
            if not (off := np.abs(miss) > _CLOSE * unit).any():
                break
            step = -miss[off] / slope[off]
            shift[off] += step
            new = self.target(place.to_points(w[off] + np.outer(shift[off], normal))) - self.value
            slope[off], miss[off] = ((new - miss[off]) / step).clip(unit / 100), new
        return w + np.outer(np.where(np.abs(miss) <= _CLOSE * unit, shift, np.nan), normal)
