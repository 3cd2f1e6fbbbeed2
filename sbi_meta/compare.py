"""Fits of several models to the same data, ranked by Akaike's information criterion."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from sbi_meta.core import doubts
from sbi_meta.core.digits import loglik_text
from sbi_meta.core.result import Result, Table
from sbi_meta.results.comparable import check_comparable, maximum_error
from sbi_meta.results.inference import InferResult

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CLEAR = 2.0  # Standard errors of a difference


@dataclass(frozen=True, eq=False, repr=False)
class ComparisonResult(Result):
    """The result of `compare`. Each array has an entry for each model, in the order given.

    Attributes
    ----------
    model : tuple of str
    parameters : ndarray
        How many were free.
    loglik, loglik_se : ndarray
        Its Monte Carlo error allows for an estimate that is a little off the maximum.
    aic, aic_se : ndarray
        Twice the parameters, less twice the log-likelihood. Lower is better.
    delta_aic, delta_aic_se : ndarray
        Above the lowest.
    best : str
        The model with the lowest AIC.
    """

    model: tuple[str, ...]
    parameters: np.ndarray
    loglik: np.ndarray
    loglik_se: np.ndarray
    aic: np.ndarray
    aic_se: np.ndarray
    delta_aic: np.ndarray
    delta_aic_se: np.ndarray
    best: str

    def _table(self) -> Table:
        return {name: x for name, x in self._fields().items() if name != "best"}

    def to_frame(self) -> Any:
        """One row a model, indexed by its name."""
        return super().to_frame().set_index("model")

    def _report(self) -> list[str | Table]:
        order = np.argsort(self.aic, kind="stable")
        table: dict[str, Any] = {"model": [self.model[k] for k in order]}
        table["parameters"] = self.parameters[order]
        for name, heading in {"loglik": "loglik", "aic": "AIC", "delta_aic": "delta AIC"}.items():
            values, errors = self[name][order], self[f"{name}_se"][order]
            table[heading] = list(map(loglik_text, values, errors))
            table[f"{heading} error"] = [f"{x:.2g}" for x in errors]
        return [f"The lowest AIC is that of {self.best}.", table]

    def plot(self, *, ax: Any = None) -> "Figure":
        """Each model's AIC above the lowest, with two Monte Carlo errors either way."""
        from sbi_meta.plots.comparison import differences

        return differences(self.model, self.delta_aic, _CLEAR * self.delta_aic_se, ax)


def compare(fits: Mapping[str, InferResult]) -> ComparisonResult:
    """Rank models by AIC, with a caution if simulation noise could change the ranking.

    Each log-likelihood must include all its constant terms. Fits that are visibly of different data
    are refused.

    Parameters
    ----------
    fits
        Two or more results of `infer`, by name.

    Returns
    -------
    ComparisonResult

    Examples
    --------
    >>> import numpy as np
    >>> import sbi_meta as sbi
    >>> t = np.linspace(-1, 1, 30)
    >>> def f(params, rng):
    ...     return -((2 * t - params["a"] - params.get("b", 0) * t) ** 2) / 2
    >>> starts = {"level": {"a": 1}, "trend": {"a": 1, "b": 1}}
    >>> fits = {x: sbi.infer(f, starts[x], method="profile", rng=1, workers=1) for x in starts}
    >>> sbi.compare(fits).best
    'trend'
    """
    if not isinstance(fits, Mapping) or len(fits) < 2:
        raise ValueError("Give two or more fits by name: compare({'small': fit0, 'large': fit1}).")
    found, names = check_comparable(fits), tuple(map(str, fits))
    free = np.array([fit._basis.free for fit in fits.values()])
    loglik, errors = np.array([(fit.loglik, maximum_error(fit)) for fit in fits.values()]).T
    aic = 2 * free - 2 * loglik
    best, of_pairs = int(aic.argmin()), 2 * np.hypot.outer(errors, errors)
    np.fill_diagonal(of_pairs, 0.0)
    close = [
        f"{names[i]} and {names[j]} differ by {aic[j] - aic[i]:.2g} (error {of_pairs[i, j]:.2g})"
        for i, j in itertools.combinations(aic.argsort(), 2)
        if not aic[j] - aic[i] >= _CLEAR * of_pairs[i, j]
    ]
    if close:
        found.append(
            doubts.ImpreciseWarning(
                f"Simulation noise could change the ranking: in AIC, {'; '.join(close)}. Refit "
                "with more particles, or take those as tied."
            )
        )
    doubts.warn(found)
    return ComparisonResult(
        model=names,
        parameters=free,
        loglik=loglik,
        loglik_se=errors,
        aic=aic,
        aic_se=2 * errors,
        delta_aic=aic - aic[best],
        delta_aic_se=of_pairs[best],
        best=names[best],
        doubts=tuple(found),
    )
