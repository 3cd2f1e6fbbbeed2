"""The synthetic likelihood (Wood, 2010), for a model that has no `dmeasure`.

Summary statistics are taken to be normal, with the mean m and covariance S of those of N simulated
data sets. For the d statistics s of the data, the log density is estimated without bias by

    -[(N - d - 2) / (N - 1) (s - m)' S^-1 (s - m) - d / N + log|S| + c] / 2,
    c = d log(2 pi) + d log((N - 1) / 2) - sum_i digamma((N - i) / 2).

For intervals, log|S| is left out by default, which gives the continuously updated objective of
Hansen, Heaton and Yaron (1996) and changes nothing in large samples. That term rewards a process
with almost no noise. A chaotic one then has so many different paths that one fits by chance, and
the intervals gather round that spike. Without the term that is rarer, but it still happens.

The intervals rest on that normality, and are wider than the full likelihood's where the statistics
lose information.
"""

import copy
from collections.abc import Mapping
from typing import Self

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import digamma

from pomp_models.checks import particle_count
from pomp_models.engine import sample_paths
from pomp_models.errors import ModelError
from pomp_models.model import Model, check_model
from pomp_models.paths import by_name, observed_columns
from pomp_models.probes import Probes, evaluate, few
from sbi_meta.core.checks import Seed, generator
from sbi_meta.core.doubts import Doubt, MisfitWarning

_USUAL_SIZE, _EACH_STATISTIC = 300, 30
_LARGEST = 1e150  # Its square is finite.
_MOST_LOST = 0.05  # The share of simulations that may be left out for a statistic that is NaN.
_SPIKES = (
    "With determinant=True, the synthetic likelihood can have a spike where the process has almost "
    "no noise, and intervals about it are far too narrow. Compare them with determinant=False."
)


def simulated_data(
    model: Model, params: Mapping[str, float] | None, count: int, rng: np.random.Generator
) -> np.ndarray:
    """The data, then `count` simulations with the same gaps: (1 + count, times, observed)."""
    data = np.column_stack(list(observed_columns(model).values()))
    simulated = sample_paths(model, params, count, rng)[..., len(model.state_names) :]
    return np.concatenate([data[None], np.where(np.isnan(data), np.nan, simulated)])


class SyntheticSimulator:
    """``f(params, rng)`` returns the synthetic log-likelihood, as a single piece."""

    def __init__(
        self,
        model: Model,
        probes: Probes | None,
        nsim: int | None,
        fixed: Mapping[str, float],
        determinant: bool,
    ) -> None:
        check_model(model)
        if "rmeasure" not in model.program().contracts:
            raise ModelError("The model has no rmeasure. Give it one in order to simulate data.")
        self.model, self.fixed, self.is_adjustable = model, dict(fixed), nsim is None
        self.determinant, columns = determinant, observed_columns(model)
        self.probes = few(columns) if probes is None else probes
        self.space = model.space.with_fixed(self.fixed)
        self.defaults = self.space.defaults
        self.doubts: tuple[Doubt, ...] = (*model.doubts, *[MisfitWarning(_SPIKES)] * determinant)
        self.statistics = self._statistics(np.column_stack(list(columns.values()))[None])
        if wrong := [name for name, x in self.statistics.items() if not np.isfinite(x).all()]:
            raise ModelError(f"The data's {wrong[0]} is not finite. Let the probe allow for NaN.")
        size = max(_USUAL_SIZE, _EACH_STATISTIC * len(self.statistics)) if nsim is None else nsim
        self.precision = particle_count(size, "nsim")
        if not self.statistics or self.precision < len(self.statistics) + 5:
            raise ValueError(
                f"nsim is {nsim} for {len(self.statistics)} statistic(s). Give at least one "
                "statistic, and some hundreds of simulations."
            )

    def _statistics(self, data: np.ndarray) -> dict[str, np.ndarray]:
        return evaluate(self.probes, by_name(self.model, self.model.variables.observed, data))

    def with_precision(self, nsim: int) -> Self:
        """The same simulator with another number of simulations."""
        other = copy.copy(self)
        other.precision = particle_count(nsim, "nsim")
        return other

    def __call__(self, params: Mapping[str, float], rng: Seed = None) -> np.ndarray:
        data = simulated_data(self.model, {**self.fixed, **params}, self.precision, generator(rng))
        values = np.column_stack(list(self._statistics(data).values()))
        observed, values = values[0], values[1:][(np.abs(values[1:]) < _LARGEST).all(axis=1)]
        n, d = values.shape
        if n < max((1 - _MOST_LOST) * self.precision, d + 3):
            return np.array([-np.inf])
        spread = values.std(axis=0, ddof=1)
        scores = (values - values.mean(axis=0)) / np.where(spread > 0, spread, 1.0)
        root = np.asarray(np.linalg.qr(scores / np.sqrt(n - 1), mode="r"))
        if (diagonal := np.abs(root.diagonal())).min() < 1e-7:
            raise ModelError(
                f"The statistic {list(self.statistics)[diagonal.argmin()]!r} is constant in the "
                "simulations, or follows from the others. Leave it out, or start elsewhere."
            )
        distance = solve_triangular(root, (observed - values.mean(axis=0)) / spread, trans="T")
        log_det = 2 * np.log(diagonal * spread).sum()
        log_det += d * np.log((n - 1) / 2) - digamma((n - np.arange(1, d + 1)) / 2).sum()
        squares = (n - d - 2) / (n - 1) * (distance @ distance) - d / n
        return np.array([-0.5 * (squares + self.determinant * log_det + d * np.log(2 * np.pi))])


def synthetic_likelihood(
    model: Model,
    probes: Probes | None = None,
    *,
    nsim: int | None = None,
    fixed: Mapping[str, float] | None = None,
    determinant: bool = False,
) -> SyntheticSimulator:
    """Make a log-likelihood simulator for `infer` from summary statistics alone.

    If a chaotic model's process noise is estimated at zero, the intervals can be far too narrow.

    Parameters
    ----------
    probes
        Statistics by name, as `pomp_models.probes` describes; by default, its `few`. Together
        they must respond to every parameter, and be near normal: use few, and none that the
        others nearly determine.
    nsim
        Simulated data sets at each point. By default some hundreds, which `infer` may raise.
    fixed
        Values that replace the model's defaults.
    determinant
        Keep the covariance's determinant, as in Wood's density and pomp's. Use it for `pmcmc`, or
        to compare models. Its intervals can be far too narrow, and `infer` says so.

    Returns
    -------
    SyntheticSimulator

    Examples
    --------
    >>> import pomp_models as pm
    >>> f = pm.synthetic_likelihood(pm.stochastic_volatility(pm.oil_returns()[:200]))
    >>> bool(f({"mu": 0.2, "tau": 0.3}, rng=1) > f({"mu": 2.0, "tau": 0.3}, rng=1))
    True
    """
    return SyntheticSimulator(model, probes, nsim, fixed or {}, determinant)
