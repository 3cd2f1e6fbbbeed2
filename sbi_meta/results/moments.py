"""The result of a moments test."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from sbi_meta.core.result import Result, Table, show
from sbi_meta.metamodel.fit import Fit
from sbi_meta.metamodel.sample import Sample
from sbi_meta.metamodel.simll import SimLL
from sbi_meta.scl import ERROR_SIZE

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

    def plot(self) -> "Figure":
        """The residuals, beside the normal law that the test assumes."""
        from sbi_meta.plots.metamodel import residual_panels

        if self._fit is not None:
            return residual_panels(self.simll, self._fit[0].points, self._fit[1].weighted_residuals)
        kept = self.simll.weights > 0
        errors = self.simll.loglik[kept] - self._estimates["mu"]
        return residual_panels(self.simll, None, errors * np.sqrt(self.simll.weights[kept]))
