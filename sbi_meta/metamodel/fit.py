"""Weighted least squares for a polynomial in the parameters (Park, 3.1)."""

import functools
from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc

from sbi_meta.metamodel.basis import basis, n_terms

_SINGULAR = 1e-10
_CACHED = 2**14  # Values. Larger temporary arrays cost more than the sums themselves.


class SingularDesign(ValueError):
    """The points cannot tell the polynomial's terms apart."""


class HigherTerms(NamedTuple):
    pvalue: float
    excess: float  # The sum of squares that they explain, beyond what noise alone would give.


def _orthonormal(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Q and R^-1 with Q = columns R^-1. Raises LinAlgError if the columns are dependent."""
    lengths = np.sqrt(np.einsum("ij,ij->j", columns, columns)).clip(1e-300)
    gram = columns.T @ columns / np.outer(lengths, lengths)
    values, vectors = np.linalg.eigh(gram)
    # The normal equations are several times faster, and as good when they are well conditioned.
    if values[0] > 1e-4 * values[-1]:
        inverse = vectors / np.sqrt(values) / lengths[:, None]
        return columns @ inverse, inverse
    q, singular, vt = np.linalg.svd(columns / lengths, full_matrices=False)
    if singular[-1] < _SINGULAR * singular[0]:
        raise np.linalg.LinAlgError
    return q, vt.T / singular / lengths[:, None]


class Fit:
    """The polynomial of a given degree through totals `y` at points `z`, with weights `w`."""

    def __init__(self, z: np.ndarray, y: np.ndarray, w: np.ndarray, degree: int = 2) -> None:
        self.z, self.y, self.w = z, y, w
        self.size, self.dim = z.shape
        self.basis = basis(self.dim, degree)
        self.df = self.size - len(self.basis)
        self._root_w = np.sqrt(w)
        try:
            if self.df < 1:
                raise np.linalg.LinAlgError
            self._q, self._inverse = _orthonormal(self.basis.values(z) * self._root_w[:, None])
        except np.linalg.LinAlgError:
            raise SingularDesign(
                f"The {self.size} simulation points and their weights cannot determine a "
                f"polynomial of degree {degree}. Give each parameter at least {degree + 1} "
                "distinct values, varied independently of the others."
            ) from None
        level = y.mean()  # Log-likelihoods are large beside their differences.
        target = (y - level) * self._root_w
        projection = target @ self._q
        self.coefficients = self._inverse @ projection
        self.coefficients[0] += level
        self.weighted_residuals = target - self._q @ projection
        self.rss = float(self.weighted_residuals @ self.weighted_residuals)
        self.sigma_sq = self.rss / self.size
        self.is_exact = self.rss <= 1e-26 * float(w @ y**2)

    @functools.cached_property
    def U(self) -> np.ndarray:
        """(X'WX)^-1."""
        return self._inverse @ self._inverse.T

    @property
    def leverage(self) -> np.ndarray:
        return np.einsum("ij,ij->i", self._q, self._q)

    @functools.cached_property
    def noise_covariance(self) -> np.ndarray:
        """The coefficients' covariance from simulation alone, for any variances (HC2)."""
        errors = self.weighted_residuals / np.sqrt(self.w * (1 - self.leverage).clip(1e-12))
        scores = self.influence(np.eye(len(self.basis))) * errors[:, None]
        return scores.T @ scores

    def influence(self, rows: np.ndarray) -> np.ndarray:
        """L, of shape (M, k), for which ``y @ L`` is ``rows @ coefficients`` for any y."""
        return self._q @ (rows @ self._inverse).T * self._root_w[:, None]

    def squared_residuals(self, ys: np.ndarray, scales: np.ndarray) -> np.ndarray:
        """``scales @ r**2``, for the weighted residuals r of each row of `ys`, fitted alike."""
        total, step = np.zeros((*scales.shape[:-1], self.size)), max(8, _CACHED // self.size)
        for first in range(0, len(ys), step):
            part = ys[first : first + step]
            r = part - part.mean(axis=1, keepdims=True)
            r *= self._root_w
            r -= r @ self._q @ self._q.T
            total += scales[..., first : first + step] @ np.square(r, out=r)
        return total

    def __call__(self, z: np.ndarray) -> np.ndarray:
        return self.basis.values(z) @ self.coefficients

    def gradient(self, z: np.ndarray) -> np.ndarray:
        return self.basis.values(z) @ self._first

    def hessian(self, z: np.ndarray) -> np.ndarray:
        return (self.basis.values(z) @ self._second).reshape(*z.shape, self.dim)

    @functools.cached_property
    def _first(self) -> np.ndarray:
        return self.basis.differentiated(self.coefficients)

    @functools.cached_property
    def _second(self) -> np.ndarray:
        return self.basis.differentiated(self._first).reshape(len(self.basis), -1)

    def higher_terms(self, degree: int, size: float | None = None) -> HigherTerms | None:
        """The F test of adding every term up to `degree`; None if the points cannot support it.

        `size` is the number of points that the weights amount to, if far ones were discounted.
        """
        size = self.size if size is None else size
        if size <= n_terms(self.dim, degree) or self.is_exact:
            return None
        added = basis(self.dim, degree).values(self.z).T[len(self.basis) :] * self._root_w
        added /= np.sqrt(np.einsum("ij,ij->i", added, added)).clip(1e-300)[:, None]
        added -= added @ self._q @ self._q.T
        values, vectors = np.linalg.eigh(added @ added.T)
        new = values > 1e-13  # On a coarse grid, some of the terms add nothing.
        if not new.any():
            return None
        gain = float(np.sum((added @ self.weighted_residuals @ vectors[:, new]) ** 2 / values[new]))
        extra = int(new.sum())
        df = size - len(self.basis) - extra
        noise = max(self.rss - gain, 1e-16 * self.rss) / df
        pvalue = float(fdtrc(extra, df, gain / extra / noise))
        return HigherTerms(pvalue, gain - extra * noise)


class Quadratic(Fit):
    """q(z) = a + b'z + z'cz, the metamodel's mean (Park, Definition 3)."""

    def __init__(self, z: np.ndarray, y: np.ndarray, w: np.ndarray) -> None:
        super().__init__(z, y, w, 2)
        self.b = self.coefficients[1 : self.dim + 1]
        self.c = self.hessian(np.zeros(self.dim)) / 2
        curvatures = np.linalg.eigvalsh(self.c)
        self.has_maximum = bool(curvatures[-1] < 0)
        if np.abs(curvatures).min() <= 1e-14 * np.abs(y).max():
            raise SingularDesign(
                "The fitted quadratic has no curvature in some direction, so it has no maximum. "
                "Check that ll changes with every parameter, and widen the range."
            )
        self.estimate = np.linalg.solve(self.c, self.b) / -2

    @functools.cached_property
    def pval_cubic(self) -> float | None:
        test = self.higher_terms(3)
        return None if test is None else test.pvalue

    def drop(self, z: np.ndarray) -> np.ndarray:
        """q(estimate) - q(z)."""
        offset = z - self.estimate
        return -np.einsum("...i,ij,...j->...", offset, self.c, offset)
