"""Tests and intervals that follow a lopsided log-likelihood.

An interval from the tangent at the maximum is symmetric at best, and often leans the wrong way.
So the tangent's gradient at a null is scaled by

    kappa = sqrt(fall of the fitted profile / fall of the tangent quadratic),

which makes the statistic the likelihood ratio, calibrated by the gradient's variance at the
maximum. That variance grows with the simulation error of the scaled gradient, as in Fieller's
method, so a curvature lost in noise gives an unbounded set. A polynomial says little near the rim
of its points and nothing outside; from there on kappa stays as it is.
"""

import copy
from collections.abc import Callable, Sequence

import numpy as np

from sbi_meta.metamodel.fit import Fit
from sbi_meta.metamodel.sample import Sample
from sbi_meta.metamodel.slope import LawOf, Slope, quadratic_forms

_TRUSTED = 0.95  # Of the way to the design's rim.
_GRIDS = (64, 24, 24)
_NEWTON_STEPS = 4
_VALUES_AT_ONCE = 2**21
_FAR = 1e9  # In units of z: as good as infinite.


class CurvedSlope(Slope):
    """For a fit with a maximum at `maximum`. `noise_cov` is the part of `cov` due to simulation."""

    def __init__(
        self, sample: Sample, fit: Fit, maximum: np.ndarray, cov: np.ndarray, law: LawOf
    ) -> None:
        super().__init__(sample, fit, maximum, cov, law)
        self.fit, self.noise_cov, self.maximum = (
            fit,
            fit.noise_covariance,
            sample.to_z(self.estimate),
        )
        self._low, self._high, self._radius = _trusted_region(fit)

    def without_noise(self) -> "CurvedSlope":
        """What endless simulation would give, if it confirmed this fit."""
        exact = copy.copy(self)
        exact.noise_cov = 1e-8 * self.noise_cov  # The data alone may have no variance at all.
        exact.cov = self.cov - self.noise_cov + exact.noise_cov
        return exact

    def _room(self, moves: np.ndarray) -> np.ndarray:
        """How many times each move can be made from the maximum within the trusted region."""
        walls = np.where(moves > 0, self._high - self.maximum, self.maximum - self._low)
        along, squares = moves @ self.maximum, np.sum(moves**2, axis=1)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            ball = (
                np.sqrt(along**2 + squares * (self._radius**2 - self.maximum @ self.maximum))
                - along
            )
            return np.fmin((walls / np.abs(moves)).min(axis=1), ball / squares)

    def _on_profile(self, z: np.ndarray, which: Sequence[int]) -> np.ndarray:
        """Move the other parameters to their best, by Newton's method: the ridge may bend."""
        others = np.linalg.svd(self.sample.scale[list(which)])[2][len(which) :].T
        # In these coordinates the curvature at the maximum is the identity.
        others = others @ np.linalg.inv(np.linalg.cholesky(-others.T @ self.hessian @ others)).T
        start = best = z
        for _ in range(_NEWTON_STEPS):
            values, vectors = np.linalg.eigh(-others.T @ self.fit.hessian(z) @ others)
            # Far from the maximum the fitted curvature is noisy, and may even change sign.
            inverse = others @ (vectors / values.clip(0.5)[:, None]) @ np.swapaxes(vectors, 1, 2)
            bend = z - start + (inverse @ (self.fit.gradient(z) @ others)[..., None])[..., 0]
            lengths = np.linalg.norm(bend, axis=1, keepdims=True)
            z = start + bend / np.maximum(1, lengths / (0.3 * self._radius))
            best = np.where((self.fit(z) > self.fit(best))[:, None], z, best)
        return best

    def path(self, k: int, values: np.ndarray) -> np.ndarray:
        straight = super().path(k, values)
        return straight if self.fit.dim == 1 else self._on_profile(straight, [k])

    def _statistic(self, which: Sequence[int]) -> Callable[[np.ndarray], np.ndarray]:
        """g' Var(g)^-1 g, as a function of the chosen parameters' offsets from the estimate."""
        fit, A, ridge = self.fit, self.fit.coefficients, self.ridge(which)
        rows, change, curvature = self.along(which)
        at_maximum, lengths = fit.basis.values(self.maximum), np.linalg.norm(ridge, axis=0)
        values, vectors = np.linalg.eigh(
            rows @ (self.cov - self.noise_cov) @ rows.T / np.outer(lengths, lengths)
        )
        data_variance = (vectors * values.clip(0)) @ vectors.T * np.outer(lengths, lengths)

        def statistic(offsets: np.ndarray) -> np.ndarray:
            offsets = offsets / np.maximum(1, np.abs(offsets * lengths).max(axis=1) / _FAR)[:, None]
            near = offsets * np.minimum(self._room(offsets @ ridge.T), 1)[:, None]
            z = self.maximum + near @ ridge.T
            # Each fall is linear in the coefficients, which gives kappa's error too.
            real = at_maximum - fit.basis.values(
                z if len(which) == fit.dim else self._on_profile(z, which)
            )
            tangent = -near @ rows - np.einsum("ma,mb,abp->mp", near, near, change) / 2
            same = np.abs(near * lengths).max(axis=1) < 1e-5
            drops = [np.where(same, 1.0, x @ A)[:, None] for x in (real, tangent)]
            kappa = np.sqrt((drops[0] / drops[1]).clip(1e-12))
            relative = (
                (real / drops[0].clip(1e-12 * drops[1]) - tangent / drops[1]) / 2 * ~same[:, None]
            )
            gradients = offsets @ curvature
            errors = (
                rows + np.tensordot(offsets, change, 1) + gradients[..., None] * relative[:, None]
            )
            errors *= kappa[..., None]
            spread = (errors.reshape(-1, len(A)) @ self.noise_cov).reshape(errors.shape)
            return quadratic_forms(
                kappa * gradients, data_variance + spread @ np.swapaxes(errors, 1, 2)
            )

        return statistic

    def pvalues(self, nulls: np.ndarray, which: Sequence[int]) -> np.ndarray:
        offsets, statistic = nulls - self.estimate[list(which)], self._statistic(which)
        parts = np.array_split(offsets, 1 + offsets.size * len(self.fit.basis) // _VALUES_AT_ONCE)
        return self.law(self.along(which)[0]).tail(np.concatenate([statistic(x) for x in parts]))

    def interval(self, k: int, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The least interval that holds every value not rejected."""
        statistic, unit = self._statistic([k]), self._radius / np.linalg.norm(self.ridge([k]))
        criticals = np.sqrt(self.law(self.along([k])[0]).quantile(levels))
        ends = np.array(
            [[_last_accepted(statistic, sign * unit, c) for c in criticals] for sign in (-1, 1)]
        )
        lower, upper = self.estimate[k] + ends
        return lower, upper, np.zeros(len(levels), dtype=bool)


def _last_accepted(
    statistic: Callable[[np.ndarray], np.ndarray], unit: float, critical: float
) -> float:
    """Search the offsets ``unit * s / (1 - s)``, which for s in [0, 1) cover a whole ray."""
    low, high = 0.0, 1 - 1 / _FAR
    for size in _GRIDS:
        grid = np.linspace(low, high, size)
        roots = np.sqrt(statistic((unit * grid / (1 - grid))[:, None]).clip(0))
        last = np.flatnonzero(np.r_[True, roots[1:] <= critical])[-1]
        if last == size - 1 and high == 1 - 1 / _FAR:
            return unit * np.inf
        last = min(last, size - 2)
        low, high = grid[last : last + 2]
    s = np.interp(critical, roots[last : last + 2], [low, high])
    return float(unit * s / (1 - s))


def _trusted_region(fit: Fit) -> tuple[np.ndarray, np.ndarray, float]:
    radius = float(np.linalg.norm(fit.z, axis=1).max())
    return _TRUSTED * fit.z.min(axis=0), _TRUSTED * fit.z.max(axis=0), _TRUSTED * radius


def is_trusted(fit: Fit, z: np.ndarray) -> bool:
    low, high, radius = _trusted_region(fit)
    return bool(np.all((low < z) & (z < high)) and np.linalg.norm(z) < radius)
