"""The simulations that enter a fit, with their points on a standard scale."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from sbi_meta.core import checks
from sbi_meta.metamodel.basis import n_terms
from sbi_meta.metamodel.simll import SimLL

_CHUNK = 2**20  # Values of ll copied at a time.


def checked_simll(s: Any, weights: Any = None) -> SimLL:
    if not isinstance(s, SimLL):
        raise TypeError(f"The first argument is a {type(s).__name__}. Give simll(ll, params).")
    return s if weights is None else s.with_weights(weights)


def usable(s: SimLL) -> tuple[np.ndarray, np.ndarray]:
    """Which simulations have weight, and their log-likelihoods, which must be finite."""
    kept, totals = s.weights > 0, s.loglik
    failed = np.flatnonzero(kept & ~np.isfinite(totals))
    if failed.size:
        column = s.ll[:, failed[0]]
        pieces = np.flatnonzero(~np.isfinite(column))
        raise ValueError(
            f"ll is not finite for {failed.size} simulation(s), at point(s) {checks.some(failed)} "
            f"(counting from 0); in the first, piece(s) {checks.some(pieces)} hold "
            f"{checks.some(column[pieces], 1)}. Simulate them again with more particles or over a "
            "narrower range, or leave them out with weight zero: s.without_failed(), or "
            "--drop-failed on the command line."
        )
    return kept, totals[kept]


class Sample:
    """The M simulations of positive weight, with theta = centre + scale @ z.

    Each parameter is standardised alone, as in R. With `decorrelate` they are whitened together,
    which keeps a polynomial of high degree well conditioned on a thin, slanted design.
    """

    def __init__(self, s: SimLL, *, decorrelate: bool = False) -> None:
        if s.params is None:
            raise ValueError(
                "The simulations have no params. Give simll(ll, params), or use test='moments' "
                "for simulations at a single point."
            )
        self.simll = s
        self.kept, self.totals = usable(s)
        self.weights, self.points = s.weights[self.kept], s.params[self.kept]
        self.size, self.dim = self.points.shape
        self.n = s.ll.shape[0]
        self._check_design()
        self.centre = self.points.mean(axis=0)
        spread = self.points.std(axis=0, ddof=1)
        self.z = (self.points - self.centre) / spread
        self.scale, self.unscale = np.diag(spread), np.diag(1 / spread)
        if self.dim > 1:
            _, lengths, axes = np.linalg.svd(self.z / np.sqrt(self.size - 1), full_matrices=False)
            self._check_collinearity(lengths, axes)
            if decorrelate:
                self.scale = self.scale @ (axes.T * lengths) @ axes
                self.unscale = (axes.T / lengths) @ axes @ self.unscale
                self.z = self.to_z(self.points)

    def to_z(self, theta: np.ndarray) -> np.ndarray:
        return (theta - self.centre) @ self.unscale.T

    def to_theta(self, z: np.ndarray) -> np.ndarray:
        return self.centre + z @ self.scale.T

    def spread_out(self, values: np.ndarray) -> np.ndarray:
        """One value for every simulation, with zero for those left out."""
        full = np.zeros(len(self.kept))
        full[self.kept] = values
        return full

    def block_sums(self, size: int) -> Iterator[np.ndarray]:
        """Sums of the pieces over blocks of `size`, a few rows at a time, so as not to copy ll."""
        ll = self.simll.ll
        step = size * max(1, _CHUNK // (size * ll.shape[1]))
        for first in range(0, self.n, step):
            rows = ll[first : first + step]
            if size > 1:
                with np.errstate(invalid="ignore"):  # In columns that are then left out.
                    rows = np.add.reduceat(rows, np.arange(0, len(rows), size))
            yield rows if self.size == ll.shape[1] else rows[:, self.kept]

    def project(self, columns: np.ndarray) -> np.ndarray:
        """``ll @ columns`` over the kept simulations."""
        if self.kept.all():
            return self.simll.ll @ columns
        return np.vstack([rows @ columns for rows in self.block_sums(1)])

    def _check_design(self) -> None:
        p = n_terms(self.dim, 2)
        if self.size <= p:
            raise ValueError(
                f"There are {self.size} simulation points of positive weight, but a quadratic in "
                f"{self.dim} parameter(s) has {p} coefficients, leaving too few to estimate the "
                f"noise. Simulate at {p + 1} or more points, or vary fewer parameters."
            )
        for name, column in zip(self.simll.names, self.points.T, strict=True):
            if np.ptp(column) <= 1e-13 * abs(column[0]):
                raise ValueError(
                    f"params holds {name} constant at {column[0]:g}. Vary it, or leave it out."
                )

    def _check_collinearity(self, lengths: np.ndarray, axes: np.ndarray) -> None:
        if lengths[-1] < 1e-9:
            tied = [
                name for name, x in zip(self.simll.names, axes[-1], strict=True) if abs(x) > 1e-6
            ]
            raise ValueError(
                f"In params, {' and '.join(tied)} are collinear: one is a linear function of the "
                "rest. Vary them independently, as on a grid, or leave one out."
            )
