"""What opposite pairs of simulations say about the slopes and the curvature between them.

With y0 at the centre, and y+ and y- at distance r along a unit direction u,

    odd  = (y+ - y-) / 2r          measures the slope g'u,
    even = (2 y0 - y+ - y-) / r^2  measures the curvature u'Ku.

A pair with a far larger even part than the rest has met a wall on one side. Its odd part is then
wrong by r / 2 times the excess, and is weighted accordingly.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from sbi_meta.search.ledger import totals_of

_FAILED_CURVATURE = 4.0  # Given to a direction with a failure, so that its axis is halved.
_MANY_PAIRS = 16  # Enough for their median to say what is usual.
_STEEP = 3.0  # Times the usual curvature.
_SKEW = 0.05  # The share of an ordinary pair's slope at the rim that is put down to cubic terms.


class Centre(NamedTuple):
    mean: float
    noise: float
    replicates: int


class Slopes(NamedTuple):
    """`roughness` is the variance of an odd part that neither they nor the noise explain."""

    values: np.ndarray
    variance: float
    roughness: float
    of_pieces: np.ndarray


@dataclass(frozen=True)
class Differences:
    """A row for each direction. `odd_pieces` has a column for each piece."""

    u: np.ndarray
    radius: float
    odd: np.ndarray
    even: np.ndarray
    odd_pieces: np.ndarray
    centre: Centre

    @classmethod
    def of(cls, u: np.ndarray, radius: float, rows: np.ndarray, centre: Centre) -> Self:
        """From the pieces at all the steps, and then at their opposites."""
        plus, minus = (totals_of(rows) - centre.mean).reshape(2, -1)
        has_failed = np.isnan(plus + minus)
        one_sided = (np.nan_to_num(plus).clip(0) - np.nan_to_num(minus).clip(0)) / radius
        odd = np.where(has_failed, one_sided, (plus - minus) / (2 * radius))
        even = np.where(has_failed, _FAILED_CURVATURE, -(plus + minus) / radius**2)
        pieces = np.subtract(*np.where(has_failed[:, None], 0.0, np.split(rows, 2))) / (2 * radius)
        return cls(u, radius, odd, even, pieces, centre)

    @property
    def odd_noise(self) -> float:
        return self.centre.noise / (2 * self.radius**2)

    @property
    def even_noise(self) -> float:
        """The variance of each even part's own error."""
        return 2 * self.centre.noise / self.radius**4

    @property
    def shared_noise(self) -> float:
        """The variance of the error that the centre gives to all the even parts."""
        return 2 * self.even_noise / self.centre.replicates

    @property
    def excess(self) -> np.ndarray:
        """The part of each even part that is put down to a wall."""
        if len(self.u) < _MANY_PAIRS:
            return np.zeros(len(self.u))
        return (self.even - _STEEP * (self._usual + np.sqrt(self.even_noise) / 2)).clip(0)

    @property
    def _usual(self) -> float:
        return max(float(np.median(self.even)), 1.0)

    def slopes(self) -> Slopes:
        u, (count, dim) = self.u, self.u.shape
        ordinary = self.odd_noise + (_SKEW * self._usual * self.radius) ** 2
        weights = 1 / (1 + (self.excess * self.radius / 2) ** 2 / ordinary)
        inverse = np.linalg.inv(u.T * weights @ u + 1e-9 * np.eye(dim))
        solver = inverse @ u.T * weights
        values, roughness = solver @ self.odd, 0.0
        if df := count - dim:  # Cubic terms make the frames disagree, as noise does.
            disagreement = weights @ (self.odd - u @ values) ** 2 / df / (1 + 2 * np.sqrt(2 / df))
            roughness = max(float(disagreement) - self.odd_noise, 0.0)
        variance = (self.odd_noise + roughness) * float(np.trace(inverse)) / dim
        return Slopes(values, variance, roughness, (solver @ self.odd_pieces).T)
