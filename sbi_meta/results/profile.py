"""One quantity's profile log-likelihood, with its cut-offs and the ridge's path."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from sbi_meta.core.result import Result, Table
from sbi_meta.core.transforms import Transform
from sbi_meta.metamodel.analysis import Analysis

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from sbi_meta.plots.curves import Curve

_GRID = 121


@dataclass(frozen=True, eq=False, repr=False)
class ProfileResult(Result):
    """The highest log-likelihood at each value of one quantity. All is on the natural scale.

    Attributes
    ----------
    parameter : str
    method : str
        ``"profile"`` if its points were simulated along the ridge, or ``"metamodel"`` if they
        are read from the fitted polynomial.
    value, loglik, loglik_se : ndarray
        The quantity's values in order, the profile there, and its Monte Carlo error.
    path : dict of ndarray
        The parameters that reach that log-likelihood.
    estimate : float
    level, lb, ub, cutoff : ndarray
        For each level, the interval, and the curve's height at its ends. The metamodel's interval
        comes from its slope, so for that the two heights may differ, and this is their mean.
    """

    parameter: str
    method: str
    value: np.ndarray
    loglik: np.ndarray
    loglik_se: np.ndarray
    path: dict[str, np.ndarray]
    estimate: float
    level: np.ndarray
    lb: np.ndarray
    ub: np.ndarray
    cutoff: np.ndarray
    _transforms: dict[str, Transform]
    _drawn: dict[str, Any]  # The other fields of its `Curve`, on the estimation scale.

    def _table(self) -> Table:
        others = {name: x for name, x in self.path.items() if name != self.parameter}
        return {
            self.parameter: self.value,
            "loglik": self.loglik,
            "loglik_se": self.loglik_se,
            **others,
        }

    def _report(self) -> list[str | Table]:
        ends = {"level": self.level, "lb": self.lb, "ub": self.ub, "cutoff": self.cutoff}
        return [f"The profile of {self.parameter}, by the {self.method}.", ends, self._table()]

    def _scaled(self, name: str, values: Any) -> Any:
        with np.errstate(divide="ignore"):
            return self._transforms[name].forward(values)

    def _curve(self, truth: float = np.nan) -> "Curve":
        from sbi_meta.plots.curves import Curve

        return Curve(
            self.parameter,
            self._transforms[self.parameter],
            estimate=self._scaled(self.parameter, self.estimate),
            truth=truth,
            **self._drawn,
        )

    def plot(self, *, ax: Any = None) -> "Figure":
        """The curve with its interval, and the other parameters along the ridge."""
        from sbi_meta.plots.curves import with_path

        others = [name for name in self.path if name != self.parameter]
        path = {x: (self._transforms[x], self._scaled(x, self.path[x])) for x in others}
        return with_path(self._curve(), self._scaled(self.parameter, self.value), path, ax)


def interval_marks(levels: np.ndarray, ends: tuple[np.ndarray, ...]) -> dict[str, list[float]]:
    return {
        f"{100 * level:g}% {'set lies outside' if inverted else 'interval'}": [lower, upper]
        for level, lower, upper, inverted in zip(levels, *ends, strict=True)
    }


def fitted_profile(
    analysis: Analysis, name: str, levels: np.ndarray, ends: tuple[np.ndarray, ...]
) -> ProfileResult:
    """The polynomial's profile over the simulated range, with the estimation-scale `ends`."""
    sample, slope, fit = analysis.sample, analysis.slope, analysis.fit
    k = analysis.names.index(name)
    x, transform = sample.points[:, k], sample.simll.space.transforms[name]
    grid = np.linspace(x.min(), x.max(), _GRID)
    ridge = slope.path(k, grid)
    logliks, terms = fit(ridge), fit.basis.values(ridge)
    dots = {"one simulation": (x, fit.y)}
    if fit.dim > 1:  # Off the ridge a simulation lies far lower, so show what the fit leaves of it.
        dots = {
            "one simulation, moved onto the ridge": (
                x,
                np.interp(x, grid, logliks) + fit.y - fit(fit.z),
            )
        }
    # Noise and skewness can leave the two ends at slightly different log-likelihoods.
    at_ends = np.ma.masked_invalid(np.interp(ends[:2], grid, logliks, np.nan, np.nan))
    lower, upper = transform.natural_ends(*ends[:2])
    near = np.clip(ends[:2], x.min() - np.ptp(x), x.max() + np.ptp(x))
    reach = np.r_[x, near[np.isfinite(ends[:2])]]
    wider = np.linspace(reach.min(), reach.max(), _GRID)
    return ProfileResult(
        parameter=name,
        method="metamodel",
        value=transform.to_natural(grid),
        loglik=logliks,
        loglik_se=np.sqrt(fit.rss / fit.df * np.sum(terms @ fit.U * terms, axis=1)),
        path=sample.simll.to_natural(sample.to_theta(ridge)),
        estimate=float(transform.to_natural(slope.estimate[k])),
        level=levels,
        lb=lower,
        ub=upper,
        cutoff=at_ends.mean(axis=0).filled(np.nan),
        _transforms=sample.simll.space.transforms,
        _drawn={
            "dots": dots,
            "line": {"fitted metamodel": (grid, logliks)},
            "marks": interval_marks(levels, ends),
            "slope": {
                f"{100 * level:g}% band of the slope": (wider, *slope.band(k, wider, level))
                for level in levels
            },
        },
    )
