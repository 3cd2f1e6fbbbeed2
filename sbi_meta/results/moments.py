"""The result of a moments test."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from sbi_meta.core.result import Result, Table, show
from sbi_meta.metamodel.fit import Fit
from sbi_meta.metamodel.sample import Sample
from sbi_meta.metamodel.scl import ERROR_SIZE
from sbi_meta.metamodel.simll import SimLL

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class MomentsResult(Result):
    """The result of ``ht(test="moments")``.

    Attributes
    ----------
    simll : SimLL
    pvalue : ndarray, shape (n_nulls,)
    """

    simll: SimLL
    pvalue: np.ndarray
    _estimates: dict[str, Any]
    _nulls: dict[str, np.ndarray]
    _extras: dict[str, Any]
    _fit: tuple[Sample, Fit] | None
    meta_model_MLE_for_moments: ClassVar[dict[str, Any]]
    Hypothesis_Tests: ClassVar[dict[str, np.ndarray]]
    pvalue_numerical_error_size: ClassVar[float]

    def _table(self) -> Table:
        return {**{f"{name}_null": x for name, x in self._nulls.items()}, "pvalue": self.pvalue}

    def _fields(self) -> dict[str, Any]:
        return {
            "meta_model_MLE_for_moments": self._estimates,
            "Hypothesis_Tests": self._table(),
            "pvalue_numerical_error_size": ERROR_SIZE,
            **self._extras,
        }

    def _report(self) -> list[str | Table]:
        estimates = ", ".join(f"{name} = {show(x)}" for name, x in self._estimates.items())
        size = np.count_nonzero(self.simll.weights)
        title = (
            f"Tests for the simulated log-likelihood's mean and variance, from {size} simulations."
        )
        return [title, f"Estimates: {estimates}.", self._table()]

    def plot(self, *, ax: Any = None) -> "Figure":
        """The residuals, beside the normal law that the test assumes."""
        from sbi_meta.plots.diagnostics import residuals

        if self._fit is not None:
            return residual_plot(self._fit[0], self._fit[1].weighted_residuals, ax)
        kept = self.simll.weights > 0
        errors = self.simll.loglik[kept] - self._estimates["mu"]
        return residuals([], errors * np.sqrt(self.simll.weights[kept]), ax)


def residual_plot(sample: Sample, errors: np.ndarray, ax: Any) -> "Figure":
    from sbi_meta.plots.diagnostics import Axis, residuals

    columns = zip(sample.simll.space.transforms.items(), sample.points.T, strict=True)
    return residuals([Axis(name, transform, x) for (name, transform), x in columns], errors, ax)
