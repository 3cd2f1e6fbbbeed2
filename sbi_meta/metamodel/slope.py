"""Tests and confidence sets for the point at which the fitted gradient vanishes.

The gradient is linear in z: exactly so for a quadratic, and along its tangent at the maximum
for a higher degree. A null is rejected when the fitted gradient there is too far from zero
(Park, Propositions 2 and 3).

To test some parameters alone, the others follow the ridge on which the fit is highest, and the
gradient is taken along that ridge.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.special import fdtrc, fdtri

from sbi_meta.metamodel.fit import Fit
from sbi_meta.metamodel.sample import Sample

_LEAST_DF = 10


class Law(Protocol):
    """The null distribution of g' Var(g)^-1 g."""

    def tail(self, statistic: np.ndarray) -> np.ndarray: ...

    def quantile(self, level: np.ndarray) -> np.ndarray: ...


LawOf = Callable[[np.ndarray], Law]
"""Gives the statistic's distribution, from the rows of G that are tested."""


@dataclass(frozen=True)
class ScaledF:
    factor: float
    df1: int
    df2: float

    def tail(self, statistic: np.ndarray) -> np.ndarray:
        # A negative K1 can make the statistic negative; R then gives 1 too.
        return fdtrc(self.df1, self.df2, statistic.clip(0) / self.factor)

    def quantile(self, level: np.ndarray) -> np.ndarray:
        return self.factor * fdtri(self.df1, self.df2, level)


def f_law(df: int, rows: np.ndarray) -> Law:
    return ScaledF(len(rows), len(rows), df)


def hotelling_law(deviations: np.ndarray, rows: np.ndarray) -> Law:
    """For a variance estimated from the `deviations` of the blocks' coefficients.

    Heavy tails make that estimate less steady, so the degrees of freedom are lowered to match its
    variance (Satterthwaite). They stop at a floor, as one outlier already widens the interval.
    """
    blocks, q = len(deviations), len(rows)
    whitened, _ = np.linalg.qr(deviations @ rows.T)
    kurtosis = 3 * blocks * np.sum(np.sum(whitened**2, axis=1) ** 2) / (q * (q + 2))
    df = 1 / (1 / (blocks - 1) + max(kurtosis - 3, 0.0) / (2 * blocks))
    df = max(df, min(blocks - 1, _LEAST_DF + q))
    return ScaledF(q * df / (df - q + 1), q, df - q + 1)


def quadratic_forms(gradients: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """g' V^-1 g for each row."""
    try:
        solved = np.linalg.solve(variances, gradients[..., None])[..., 0]
    except np.linalg.LinAlgError:
        raise ValueError(
            "The fitted gradient has no variance, so there is nothing to test against. "
            "Check that the simulations are random, and that the pieces differ."
        ) from None
    return np.einsum("ma,ma->m", gradients, solved)


class Slope:
    """The gradient of `fit` near `anchor`, where the coefficients have covariance `cov`.

    `guide` stands in for the fitted Hessian in finding the estimate and the ridges.
    """

    def __init__(
        self,
        sample: Sample,
        fit: Fit,
        anchor: np.ndarray,
        cov: np.ndarray,
        law: LawOf,
        guide: np.ndarray | None = None,
    ) -> None:
        self.sample, self.cov, self.law = sample, cov, law
        self._change = fit.basis.hessian(anchor)
        self.hessian = self._change @ fit.coefficients
        # An exactly flat direction becomes a very nearly flat one, whose set is then unbounded.
        self.hessian -= np.eye(fit.dim) * (1e-14 * np.abs(self.hessian).max() + 1e-100)
        self._guide = self.hessian if guide is None else guide
        step = -np.linalg.solve(self._guide, fit.gradient(anchor))
        self._rows = fit.basis.gradient(anchor) + np.tensordot(step, self._change, 1)
        self.estimate = sample.to_theta(anchor + step)

    def ridge(self, which: Sequence[int]) -> np.ndarray:
        """The move in z for a unit move in each chosen parameter, with the rest at their best."""
        chosen = self.sample.scale[list(which)]
        lengths = np.linalg.norm(chosen, axis=1)
        towards = np.linalg.solve(self._guide, chosen.T / lengths)
        return towards @ np.linalg.inv(chosen / lengths[:, None] @ towards) / lengths

    def path(self, k: int, values: np.ndarray) -> np.ndarray:
        """The points z at which parameter k has these values, and the rest are at their best."""
        maximum = self.sample.to_z(self.estimate)
        return maximum + np.outer(values - self.estimate[k], self.ridge([k]))

    def along(self, which: Sequence[int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows of G along the ridge at the estimate, their derivative, and the curvature."""
        ridge = self.ridge(which)
        change = np.einsum("ia,jb,ijp->abp", ridge, ridge, self._change)
        return ridge.T @ self._rows, change, ridge.T @ self.hessian @ ridge

    def pvalues(self, nulls: np.ndarray, which: Sequence[int]) -> np.ndarray:
        """For each row of `nulls`, test that the chosen parameters take those values."""
        rows, change, curvature = self.along(which)
        offsets = nulls - self.estimate[list(which)]
        # The variance is a quadratic form in (1, offset); scaling both down avoids overflow.
        lifted = np.column_stack([np.ones(len(nulls)), offsets])
        lifted /= np.abs(lifted).max(axis=1, keepdims=True)
        stacked = np.concatenate([rows[None], change])
        form = np.einsum("iap,jbp->ijab", stacked @ self.cov, stacked)
        variances = np.einsum("mi,mj->mij", lifted, lifted).reshape(len(nulls), -1)
        variances = np.tensordot(variances, form.reshape(-1, *form.shape[2:]), 1)
        return self.law(rows).tail(quadratic_forms(lifted[:, 1:] @ curvature, variances))

    def band(self, k: int, values: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
        """The slope along one parameter's ridge, and how far from zero the test lets it be."""
        (rows,), ((change,),), ((curvature,),) = self.along([k])
        offsets = values - self.estimate[k]
        terms = rows + np.outer(offsets, change)
        variances = np.sum(terms @ self.cov * terms, axis=1).clip(0)
        critical = self.law(rows[None]).quantile(np.array([level]))
        return curvature * offsets, np.sqrt(critical * variances)

    def interval(self, k: int, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Fieller's set for one parameter: its ends, and whether it lies outside them."""
        (rows,), ((change,),), ((curvature,),) = self.along([k])
        critical = self.law(rows[None]).quantile(levels) / curvature**2
        # Not rejected at an offset t from the estimate where  a t^2 - 2 b t - c <= 0.
        a = 1 - critical * (change @ self.cov @ change)
        b = critical * (change @ self.cov @ rows)
        c = critical * (rows @ self.cov @ rows)
        discriminant = b * b + a * c
        real = discriminant >= 0
        far = b + np.copysign(np.sqrt(np.abs(discriminant)), b)
        with np.errstate(divide="ignore", invalid="ignore"):
            roots = np.sort([far / a, np.where(far == 0, 0.0, -c / far)], axis=0)
        lower, upper = self.estimate[k] + np.where(real, roots, [[-np.inf], [np.inf]])
        return lower, upper, real & (a < 0)
