"""The ellipsoid in which simulations are placed, and their arrangement inside it."""

import functools
from dataclasses import dataclass

import numpy as np

from sbi_meta.metamodel.basis import n_terms
from sbi_meta.metamodel.fit import Fit

REPLICATES = 2  # Points at the very centre in each round; their difference is pure noise.
MARGIN = 1.05  # Radii. A point just outside a window that has moved a little still counts.
_SAME_CENTRE, _SAME_SIZE = 0.25, (0.7, 1.35)  # Within these, a change is no more than noise.
_PAIRED_FROM = 4  # Points for each coefficient of a quadratic.
_OUTWARDS = -0.3  # A power of the dimension. In many, points near the centre tell little.

# The radius's quantiles. A cubic's slope at the centre is best measured from about half-way
# out; the rim and the middle pin down the other terms.
_SHARES = (0.0, 0.1, 0.62, 0.72, 1.0)
_RADII = (0.05, 0.35, 0.72, 1.0, 1.0)


@dataclass(frozen=True)
class Window:
    """The estimation-scale points ``centre + axes @ u`` with |u| at most 1."""

    centre: np.ndarray
    axes: np.ndarray

    @property
    def reach(self) -> np.ndarray:
        """How far each parameter ranges from the centre."""
        return np.linalg.norm(self.axes, axis=1)

    def to_unit(self, points: np.ndarray) -> np.ndarray:
        reach = self.reach  # Dividing it out keeps badly scaled parameters accurate.
        return np.linalg.solve(self.axes / reach[:, None], ((points - self.centre) / reach).T).T

    def from_unit(self, u: np.ndarray) -> np.ndarray:
        return self.centre + u @ self.axes.T

    def holds(self, points: np.ndarray, radius: float = MARGIN) -> np.ndarray:
        return np.linalg.norm(self.to_unit(points), axis=1) <= radius

    def moved(self, step: np.ndarray, shape: np.ndarray) -> "Window":
        """The window with centre `step` and axes `shape`, both in this one's units."""
        return Window(self.from_unit(step), self.axes @ shape)

    def cut(self, direction: np.ndarray, low: float, high: float) -> "Window":
        """Change its extent along a unit vector from -1..1 to `low`..`high`."""
        shape = np.eye(len(direction)) + ((high - low) / 2 - 1) * np.outer(direction, direction)
        return self.moved(direction * (low + high) / 2, shape)

    def resembles(self, other: "Window") -> bool:
        ratios = np.linalg.svd(self.to_unit(self.centre + other.axes.T), compute_uv=False)
        near = np.linalg.norm(self.to_unit(other.centre)) < _SAME_CENTRE
        return bool(near and _SAME_SIZE[0] < ratios[-1] and ratios[0] < _SAME_SIZE[1])


def unit_points(count: int, dim: int, rng: np.random.Generator) -> np.ndarray:
    """Points in the unit ball, the first `REPLICATES` at its centre."""
    spread = max(count - REPLICATES, 0)
    # Opposite pairs separate slope from curvature, but a small round cannot spare the points.
    paired = dim == 1 or spread >= _PAIRED_FROM * n_terms(dim, 2)
    distinct = -(-spread // 2) if paired else spread
    shares = (np.arange(distinct) + rng.random()) / max(distinct, 1)
    radii = np.interp(shares, _SHARES, _RADII) ** dim**_OUTWARDS
    directions = rng.standard_normal((distinct, dim))
    points = directions * (radii / np.linalg.norm(directions, axis=1))[:, None]
    points = np.vstack([points, -points])[:spread]
    return np.vstack([np.zeros((count - spread, dim)), points])


@functools.cache
def design_variances(dim: int, degree: int) -> tuple[float, float]:
    """M Var / sigma^2 for the slope and the second derivative at the centre of such a design."""
    count = max(400, 8 * n_terms(dim, degree))
    u = unit_points(count, dim, np.random.default_rng(0))
    fit, centre = Fit(u, np.zeros(count), np.ones(count), degree), np.zeros(dim)
    slopes, curvatures = fit.basis.gradient(centre), fit.basis.hessian(centre).diagonal().T
    return (
        count * float(np.trace(slopes @ fit.U @ slopes.T)) / dim,
        count * float(np.trace(curvatures @ fit.U @ curvatures.T)) / dim,
    )
