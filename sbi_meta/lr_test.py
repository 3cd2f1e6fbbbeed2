"""The likelihood ratio test of one fit against a larger one that contains it.

Twice the difference of their log-likelihoods is chi-squared, on as many degrees of freedom k as the
larger has more parameters. If the smaller holds one of those on a bound, the larger fit lands on
that bound half the time, and the law is an even mixture of those on k - 1 and k (Self and Liang,
1987). With several on bounds, that mixture's p-value is too large.
"""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import chdtrc

from sbi_meta.core import checks, doubts
from sbi_meta.core.digits import loglik_text
from sbi_meta.core.result import Result, Table
from sbi_meta.results.comparable import check_comparable, maximum_error
from sbi_meta.results.inference import InferResult

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_USUAL_LEVEL = 0.05
_ON_BOUND = 1e-6  # Of the distance from a bound to the far end of the interval
_SLACK = 0.2  # What an imperfect maximisation may take off the statistic, beyond its error
_OVERDISPERSED = 1.25  # A robust factor


@dataclass(frozen=True, eq=False, repr=False)
class LikelihoodRatioResult(Result):
    """The result of `lr_test`.

    Attributes
    ----------
    statistic, statistic_se : float
        Twice the difference of the log-likelihoods, but at least 0; and its Monte Carlo error.
    df : int
    on_bound : bool
        Whether the law is the mixture for a null on a bound.
    pvalue : float
    pvalue_range : (float, float)
        At two errors above and below the statistic.
    """

    statistic: float
    statistic_se: float
    df: int
    on_bound: bool
    pvalue: float
    pvalue_range: tuple[float, float]

    def _table(self) -> Table:
        return {name: [x] for name, x in self._fields().items() if name != "pvalue_range"}

    def _report(self) -> list[str | Table]:
        law = f"chi-squared on {self.df} degree(s) of freedom"
        if self.on_bound:
            law = f"an even mixture of {law} and on {self.df - 1}, as the null is on a bound"
        return [
            f"Likelihood ratio test, against {law}.",
            {
                "statistic": [loglik_text(self.statistic, self.statistic_se)],
                "error": [f"{self.statistic_se:.2g}"],
                "pvalue": [f"{self.pvalue:.2g}"],
                "within two errors": ["{:.2g} to {:.2g}".format(*self.pvalue_range)],
            },
        ]

    def plot(self, *, ax: Any = None) -> "Figure":
        """The p-value against the statistic, with the one that was found."""
        from sbi_meta.plots.comparison import tail

        grid = np.linspace(0, max(1.2 * self.statistic, 3 * self.df + 5), 200)[1:]
        pvalues = np.array([_pvalue(x, self.df, self.on_bound) for x in grid])
        return tail(grid, pvalues, self.statistic, 2 * self.statistic_se, ax)


def lr_test(
    null: InferResult, alternative: InferResult, *, on_bound: bool | None = None
) -> LikelihoodRatioResult:
    """Test a model against a larger one that contains it, by their likelihood ratio.

    The larger model must be right, and its parameters must all matter under the null.

    Parameters
    ----------
    null, alternative
        Results of `infer` for the same data.
    on_bound
        Whether the null puts a parameter on a bound of its range, as a variance of 0 does. By
        default that is read from the values that `null` held fixed, if it has that parameter.

    Returns
    -------
    LikelihoodRatioResult

    Examples
    --------
    >>> import numpy as np
    >>> import sbi_meta as sbi
    >>> t = np.linspace(-1, 1, 30)
    >>> def f(params, rng):
    ...     return -((t / 2 - params["a"] - params.get("b", 0) * t) ** 2) / 2
    >>> level = sbi.infer(f, {"a": 1}, method="profile", rng=1, workers=1)
    >>> trend = sbi.infer(f, {"a": 1, "b": 1}, method="profile", rng=1, workers=1)
    >>> round(sbi.lr_test(level, trend).pvalue, 2)
    0.1
    """
    found = check_comparable({"the null": null, "the alternative": alternative})
    if (df := alternative._basis.free - null._basis.free) < 1:
        raise ValueError(
            f"The null has {null._basis.free} free parameter(s), and the alternative "
            f"{alternative._basis.free}. Give the smaller model first, or use compare."
        )
    _check_nested(null, alternative)
    if on_bound is None:
        on_bound = any(_is_on_bound(alternative, *pair) for pair in null._basis.held.items())
    on_bound = checks.flag("on_bound", on_bound)
    twice = 2 * (alternative.loglik - null.loglik)
    error = 2 * math.hypot(maximum_error(null), maximum_error(alternative))
    low, pvalue, high = (_pvalue(twice + x * error, df, on_bound) for x in (2, 0, -2))
    if twice < -3 * error - _SLACK:
        found.append(
            doubts.NotSettledWarning(
                f"The alternative's log-likelihood is {-twice / 2:.2g} below the null's, so it has "
                "missed its maximum, or does not contain the null. Refit it from the null's values."
            )
        )
    if low < _USUAL_LEVEL < high:
        found.append(
            doubts.ImpreciseWarning(
                f"Simulation noise could put the p-value on either side of {_USUAL_LEVEL}. Refit "
                "with more particles."
            )
        )
    if (factor := max(alternative.robust_factors.values(), default=1.0)) > _OVERDISPERSED:
        found.append(
            doubts.MisfitWarning(
                f"The observations scatter more than the alternative says (a robust factor of "
                f"{factor:.2g}), so this p-value may be too small. fit.test allows for that."
            )
        )
    doubts.warn(found)
    return LikelihoodRatioResult(
        max(twice, 0.0), error, df, on_bound, pvalue, (low, high), doubts=tuple(found)
    )


def _pvalue(statistic: float, df: int, on_bound: bool) -> float:
    if statistic <= 0:
        return 1.0
    laws = [df, df - 1] if on_bound else [df]
    return float(np.mean([chdtrc(k, statistic) if k else 0.0 for k in laws]))


def _check_nested(null: InferResult, alternative: InferResult) -> None:
    """As far as the parameters that they share by name can show."""
    for name, value in alternative._basis.held.items():
        if name in null.peaks[0]["params"]:
            fault = "is estimated by the null, but fixed in the alternative"
        elif not math.isclose(own := null._basis.held.get(name, value), value):
            fault = f"is fixed at {own:g} in the null, but at {value:g} in the alternative"
        else:
            continue
        raise ValueError(f"The fits are not nested: {name} {fault}. Use compare.")


def _is_on_bound(fit: InferResult, name: str, value: float) -> bool:
    if name not in fit.peaks[0]["params"]:
        return False
    kind = fit._transforms[name]
    if not kind.low <= value <= kind.high:
        raise ValueError(
            f"The fits are not nested: the null fixes {name} at {value:g}, outside the "
            f"alternative's range of {kind.low:g} to {kind.high:g}. Use compare."
        )
    # Some models cannot run on the bound itself, and are given a value next to it.
    ends = fit.interval(name, fit.level.min()) if name in fit.methods else (fit.params[name],)
    for bound in filter(math.isfinite, (kind.low, kind.high)):
        reach = max((abs(x - bound) for x in ends if math.isfinite(x)), default=0.0)
        if abs(value - bound) <= _ON_BOUND * reach:
            return True
    return False
