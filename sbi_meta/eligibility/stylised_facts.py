"""The stylised facts of returns, simulated against observed (Bai and others, 2021, section 5.2).

Every statistic pools the days: it is a smooth function of the mean, over days, of each day's own
moments. Days are independent, so leaving each out in turn gives a standard error (the jackknife).
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from sbi_meta.core import checks
from sbi_meta.core.result import Result, Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_HORIZONS = (1, 2, 5, 10, 30)
_LAGS = 20
_TAIL_POINTS = np.arange(0, 41) / 4  # Standard deviations from the mean.
_FACTS = {
    "kurtosis": ("horizon", "Tails: excess kurtosis of returns summed over a horizon of steps."),
    "autocorrelation": ("lag", "Autocorrelation of returns."),
    "clustering": ("lag", "Volatility clustering: autocorrelation of squared returns."),
}
_COLUMNS = ("observed", "observed_se", "simulated", "simulated_se", "z")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class StylisedFacts(Result):
    """Each attribute is a table: a dict of arrays.

    Attributes
    ----------
    kurtosis, autocorrelation, clustering
        By ``"horizon"`` or ``"lag"``: ``"observed"`` and ``"simulated"``, their standard errors
        ``"observed_se"`` and ``"simulated_se"``, and ``"z"``, simulated less observed in standard
        errors. What cannot be estimated, such as a standard error from one day, is NaN.
    tails
        The ``"observed"`` and ``"simulated"`` share of one-step returns that lie more than
        ``"sds"`` standard deviations from their mean.
    days
        How many were ``"observed"`` and ``"simulated"``.
    """

    kurtosis: dict[str, np.ndarray]
    autocorrelation: dict[str, np.ndarray]
    clustering: dict[str, np.ndarray]
    tails: dict[str, np.ndarray]
    days: dict[str, int]

    def _report(self) -> list[str | Table]:
        report: list[str | Table] = [
            f"Stylised facts of {self.days['simulated']:,} simulated and "
            f"{self.days['observed']:,} observed days"
        ]
        for name, (_, caption) in _FACTS.items():
            report += [caption, {key: c.round(4) for key, c in getattr(self, name).items()}]
        return report

    def _table(self) -> Table:
        tables = {name: getattr(self, name) for name in _FACTS}
        return {
            "fact": [name for name, table in tables.items() for _ in table["z"]],
            "steps": np.concatenate([table[_FACTS[name][0]] for name, table in tables.items()]),
            **{key: np.concatenate([t[key] for t in tables.values()]) for key in _COLUMNS},
        }

    def plot(self, *, ax: Any = None) -> "Figure":
        """Draw the tails, their thinning, the autocorrelation and the clustering."""
        from sbi_meta.plots.stylised_facts import plot_stylised_facts

        return plot_stylised_facts(
            self.tails, self.kurtosis, self.autocorrelation, self.clustering, ax
        )


def _jackknife(statistic: Callable[..., np.ndarray], *daily: np.ndarray) -> tuple[float, float]:
    """`statistic` of the means of the `daily` values, and its standard error."""
    days = len(daily[0])
    with np.errstate(divide="ignore", invalid="ignore"):
        estimate = statistic(*(values.mean() for values in daily))
        without_each = statistic(*((values.sum() - values) / (days - 1) for values in daily))
        return float(estimate), float(np.sqrt((days - 1) * without_each.var()))


def _scores(x: np.ndarray) -> np.ndarray:
    """Standardised over all days, so that powers neither underflow nor cancel."""
    return (x - x.mean()) / x.std() if np.ptp(x) else np.full(x.shape, np.nan)


def _excess_kurtosis(returns: np.ndarray, horizon: int) -> tuple[float, float]:
    def from_moments(m1: Any, m2: Any, m3: Any, m4: Any) -> Any:
        return (m4 - 4 * m3 * m1 + 6 * m2 * m1**2 - 3 * m1**4) / (m2 - m1**2) ** 2 - 3

    whole = returns.shape[1] // horizon * horizon
    z = _scores(returns[:, :whole].reshape(len(returns), -1, horizon).sum(axis=2))
    squares = z * z
    return _jackknife(
        from_moments, *(p.mean(axis=1) for p in (z, squares, squares * z, squares**2))
    )


def _autocorrelations(series: np.ndarray, lags: np.ndarray) -> list[tuple[float, float]]:
    """Pearson's correlation of the pairs that lie a lag apart within a day."""

    def from_moments(x: Any, y: Any, xx: Any, yy: Any, xy: Any) -> Any:
        return (xy - x * y) / np.sqrt((xx - x**2) * (yy - y**2))

    z = _scores(series)
    pairs = ((z[:, :-lag], z[:, lag:]) for lag in lags)
    return [
        _jackknife(from_moments, *(p.mean(axis=1) for p in (x, y, x * x, y * y, x * y)))
        for x, y in pairs
    ]


def _comparison(observed: Any, simulated: Any) -> dict[str, np.ndarray]:
    (theirs, their_se), (ours, our_se) = np.transpose(observed), np.transpose(simulated)
    with np.errstate(divide="ignore", invalid="ignore"):
        z = (ours - theirs) / np.hypot(their_se, our_se)
    return dict(zip(_COLUMNS, (theirs, their_se, ours, our_se, z), strict=True))


def _tail_shares(returns: np.ndarray) -> np.ndarray:
    sizes = np.sort(np.abs(_scores(returns)), axis=None)
    return (sizes.size - np.searchsorted(sizes, _TAIL_POINTS, side="right")) / sizes.size


def _days(argument: str, value: Any) -> np.ndarray:
    returns = np.atleast_2d(checks.finite(argument, value))
    if returns.ndim != 2 or returns.shape[1] < 3:
        raise ValueError(
            f"{argument} has shape {returns.shape}. Give a row of 3 or more returns for each day."
        )
    if not np.ptp(returns):
        raise ValueError(f"Every return in {argument} is {returns[0, 0]}. Give returns that vary.")
    return returns


def stylised_facts(
    simulated: Any,
    observed: Any,
    *,
    horizons: Sequence[int] | None = None,
    lags: int | None = None,
) -> StylisedFacts:
    """Compare the tails, autocorrelation and volatility clustering of two sets of returns.

    Parameters
    ----------
    simulated, observed : array, shape (days, steps)
        Log-returns only, over steps of the same length. Days are taken to be independent.
    horizons
        Numbers of steps over which returns are summed, to show the tails thinning. By default
        those of 1, 2, 5, 10 and 30 that fit in a day.
    lags
        The longest lag, in steps. By default 20, or half a day if that is less.

    Returns
    -------
    StylisedFacts

    Examples
    --------
    >>> simulated, observed = np.random.default_rng(1).normal(size=(2, 30, 60))
    >>> stylised_facts(simulated, observed).kurtosis["horizon"].tolist()
    [1, 2, 5, 10, 30]
    """
    ours, theirs = _days("simulated", simulated), _days("observed", observed)
    steps = theirs.shape[1]
    if ours.shape[1] != steps:
        raise ValueError(
            f"simulated has {ours.shape[1]} returns a day and observed has {steps}. Give the same "
            "steps in both, and leave out other series such as volumes."
        )
    if horizons is None:
        horizons = [horizon for horizon in _HORIZONS if horizon <= steps]
    given = checks.finite("horizons", horizons).ravel().tolist()
    spans = [checks.whole_number("horizons", h) for h in given]
    if max(spans) > steps:
        raise ValueError(f"horizons has {max(spans)}, but a day has {steps} steps. Give no more.")
    lags = min(_LAGS, steps // 2) if lags is None else checks.whole_number("lags", lags)
    if lags > steps - 2:
        raise ValueError(f"lags is {lags}, but a day has {steps} steps. Give at most {steps - 2}.")

    both, lag, horizon = (theirs, ours), np.arange(1, lags + 1), np.unique(spans)
    kurtosis = _comparison(*([_excess_kurtosis(r, h) for h in horizon] for r in both))
    return StylisedFacts(
        kurtosis={"horizon": horizon} | kurtosis,
        autocorrelation={"lag": lag} | _comparison(*(_autocorrelations(r, lag) for r in both)),
        clustering={"lag": lag} | _comparison(*(_autocorrelations(r**2, lag) for r in both)),
        tails={
            "sds": _TAIL_POINTS,
            "observed": _tail_shares(theirs),
            "simulated": _tail_shares(ours),
        },
        days={"observed": len(theirs), "simulated": len(ours)},
    )
