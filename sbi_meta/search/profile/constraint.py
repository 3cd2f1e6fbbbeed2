"""The surface on which a quantity keeps its value, and the directions in which it grows."""

import math
from dataclasses import dataclass, replace

import numpy as np

from sbi_meta.search.profile.place import Place, perpendicular
from sbi_meta.search.targets import Target

_STEPS = (1e-4, 0.5, 2.0)  # Standard errors, for a derivative. The wider see past a level stretch.
_SECANT_STEPS = 8
_CLOSE = 1e-3  # Standard errors, within which a point counts as on the surface.
_TRIALS = 64  # In each round of `furthest`,
_SPREADS = (9.0, 1.0, 0.5, 0.2, 0.05, 0.01)  # and their spread, in radii.


def gradient(target: Target, place: Place, errors: np.ndarray) -> np.ndarray:
    """The derivative of `target` in w, whose coordinates have about these `errors`."""
    if target.index is not None:
        return np.eye(len(errors))[target.index]
    room = np.where(place.is_folded, (np.pi - np.abs(place.w)) / 2, np.inf)
    slopes = np.zeros(len(errors))
    for size in _STEPS:
        steps = np.minimum(size * errors, room).clip(1e-300)
        values = target(place.to_points(place.w + np.vstack([np.diag(steps), -np.diag(steps)])))
        found = np.nan_to_num(np.subtract(*values.reshape(2, -1)) / (2 * steps))
        if (slopes := np.where(slopes, slopes, found)).all():
            break
    return slopes


def furthest(target: Target, sign: int, place: Place, radius: float) -> np.ndarray:
    """The step of at most `radius` standard errors that takes the quantity furthest.

    For a parameter that is along its gradient. A derived quantity may have a corner, a pole or
    another branch. Trying its function costs no simulations, so the whole ball is searched.
    """
    best = sign * gradient(target, place, place.errors) @ place.axes
    best = best / (math.hypot(*best) or 1.0)
    rng = np.random.default_rng(0)
    for spread in _SPREADS if target.function is not None else ():
        u = np.vstack([best, rng.normal(best, spread / len(best) ** 0.5, (_TRIALS, len(best)))])
        u /= np.linalg.norm(u, axis=1, keepdims=True).clip(1.0)
        values = sign * target(place.around(radius * u))
        best = u[np.where(np.isfinite(values), values, -np.inf).argmax()]
    return radius * best


def across(target: Target, place: Place) -> Place:
    """With one axis fewer, so that the quantity does not change along the rest."""
    slopes = gradient(target, place, place.errors) @ place.axes
    axes = place.axes @ perpendicular(slopes / (math.hypot(*slopes) or 1.0))
    if target.index is not None:
        axes[target.index] = 0.0
    return replace(place, axes=axes)


@dataclass(frozen=True)
class Constraint:
    """target = value, for a derived quantity or a share. `errors` are those at the maximum."""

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
        normal, slopes = self._normal(place)
        axes = place.axes - np.outer(normal, slopes @ place.axes) / max(slopes @ normal, 1e-300)
        # What is left of a coordinate that the target fixes is rounding error.
        axes[np.linalg.norm(axes, axis=1) < 1e-9 * self.errors] = 0.0
        return replace(place, axes=axes)

    def project(self, place: Place, w: np.ndarray) -> np.ndarray:
        """Each row of `w`, moved onto the surface by the secant method; NaN if it cannot be."""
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
