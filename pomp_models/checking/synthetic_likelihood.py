"""The synthetic likelihood (Wood, 2010), for a model that has no `dmeasure`.

Summary statistics are taken to be normal, with the mean m and covariance S of those of N simulated
data sets. For the d statistics s of the data, the log density is estimated without bias by

    -[(N - d - 2) / (N - 1) (s - m)' S^-1 (s - m) - d / N + log|S| + c] / 2,
    c = d log(2 pi) + d log((N - 1) / 2) - sum_i digamma((N - i) / 2).

For intervals, log|S| is left out by default, which gives the continuously updated objective of
Hansen, Heaton and Yaron (1996) and changes nothing in large samples. That term rewards a process
with almost no noise, where a chaotic one is jagged. The parameters are then also jittered, as
`pomp_models.checking.jitter` describes. With k of them, m is a regression's intercept, S is its
residuals' covariance, and N - 1 - k takes the place of N - 1.

The intervals rest on that normality, and are wider than the full likelihood's where the statistics
lose information.
"""

import contextlib
import copy
from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import digamma

from pomp_models.checking import jitter
from pomp_models.checking.probes import Probes, evaluate, few
from pomp_models.checks import particle_count
from pomp_models.engine.engine import sample_paths
from pomp_models.errors import ModelError
from pomp_models.model.model import Model, check_model
from pomp_models.prediction.paths import by_name, observed_columns
from sbi_meta.core.checks import Seed, generator
from sbi_meta.core.doubts import Doubt, MisfitWarning
from sbi_meta.core.space import as_dict

_USUAL_SIZE, _EACH_STATISTIC = 300, 30
_SPARE = 5  # Simulations beyond the statistics, for the estimate to have a variance.
_MOST_NARROWINGS = 4
_LARGEST = 1e150  # A larger statistic would overflow when squared.
_MOST_LOST = 0.05  # The share of simulations that may be left out for a statistic that is NaN.
_SPIKES = (
    "With determinant=True, the synthetic likelihood can have a spike where the process has almost "
    "no noise, and intervals about it are far too narrow. Compare them with determinant=False."
)


def simulated_data(
    model: Model,
    params: Mapping[str, float] | None,
    count: int,
    rng: np.random.Generator,
    swarm: Mapping[str, np.ndarray] | None = None,
) -> np.ndarray:
    """The data, then `count` simulations with the same gaps: (1 + count, times, observed)."""
    data = np.column_stack(list(observed_columns(model).values()))
    simulated = sample_paths(model, params, count, rng, swarm=swarm)[..., len(model.state_names) :]
    return np.concatenate([data[None], np.where(np.isnan(data), np.nan, simulated)])


class _Moments(NamedTuple):
    """A regression of the statistics on the jitter's offsets. Lengths are in the metric of S."""

    distance: float  # From m to the data's statistics.
    responses: np.ndarray  # How far each parameter's largest offset moves m.
    log_det: float
    df: int
    leverage: float  # The variance of m, over S.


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
        self.precision = self._first_size = particle_count(size, "nsim")
        self._half_widths: dict[str, float] = {}  # Of the jitter, each measured at first use.
        if not self.statistics or self.precision < len(self.statistics) + _SPARE:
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

    def _simulated(
        self,
        params: Mapping[str, float],
        count: int,
        rng: np.random.Generator,
        swarm: Mapping[str, np.ndarray] | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The statistics of each simulation, a row each; and which rows can be used."""
        data = simulated_data(self.model, {**self.fixed, **params}, count, rng, swarm)
        values = np.column_stack(list(self._statistics(data).values()))[1:]
        return values, (np.abs(values) < _LARGEST).all(axis=1)

    def _half_width(self, name: str) -> float:
        def statistics(params: dict[str, float]) -> np.ndarray:
            # Its own seed, so that no result depends on which call came first.
            count = max(self._first_size, _USUAL_SIZE)
            values, is_usable = self._simulated(params, count, np.random.default_rng(0))
            if not _are_enough(is_usable):
                raise ModelError("Too many statistics are not finite.")
            return values[is_usable]

        if name not in self._half_widths:
            self._half_widths[name] = jitter.half_width(name, self.space, statistics)
        return self._half_widths[name]

    def _moments(
        self,
        params: Mapping[str, float],
        rng: np.random.Generator,
        half_widths: Mapping[str, float],
    ) -> _Moments | None:
        """From simulations with that jitter. None if too many statistics are not finite."""
        offsets = rng.uniform(-1, 1, (self.precision, len(half_widths)))
        swarm = jitter.jittered(params, half_widths, self.space, offsets)
        values, is_usable = self._simulated(params, self.precision, rng, swarm)
        values, terms = values[is_usable], np.insert(offsets[is_usable], 0, 1.0, axis=1)
        df = len(values) - terms.shape[1]
        if not _are_enough(is_usable) or df < values.shape[1] + 2:
            return None
        observed = np.hstack([*self.statistics.values()])
        inverse, first = np.linalg.inv(terms.T @ terms), values[0]
        fitted = inverse @ (terms.T @ (values - first))  # A constant statistic stays exactly so.
        residuals = values - first - terms @ fitted
        spread = np.sqrt((residuals**2).sum(axis=0) / df)
        scores = residuals / np.where(spread > 0, spread, 1.0)
        root = np.asarray(np.linalg.qr(scores / np.sqrt(df), mode="r"))
        if (diagonal := np.abs(root.diagonal())).min() < 1e-7:
            raise ModelError(
                f"The statistic {list(self.statistics)[diagonal.argmin()]!r} is constant in the "
                "simulations, or follows from the others. Leave it out, or start elsewhere."
            )
        fitted[0] += first - observed
        lengths = np.linalg.norm(solve_triangular(root, (fitted / spread).T, trans="T"), axis=0)
        return _Moments(
            lengths[0], lengths[1:], 2 * np.log(diagonal * spread).sum(), df, inverse[0, 0]
        )

    def _jittered_moments(
        self, params: Mapping[str, float], varied: list[str], rng: np.random.Generator
    ) -> _Moments | None:
        """With the jitter of `varied` narrowed to suit this point. None if it cannot be had."""
        has_room = self.precision > len(self.statistics) + len(varied) + _SPARE
        names = varied if has_room and not self.determinant else []
        half_widths = {
            name: width
            for name in names
            if (
                width := min(self._half_width(name), jitter.largest(name, params[name], self.space))
            )
        }
        # An offset may cross a bound that the model does not declare.
        with contextlib.suppress(ValueError):
            for _ in range(_MOST_NARROWINGS if half_widths else 0):
                if (found := self._moments(params, rng, half_widths)) is None:
                    break
                if (narrower := jitter.narrowed(half_widths, found.responses)) is None:
                    return found
                half_widths = narrower
        return None

    def __call__(self, params: Mapping[str, float], rng: Seed = None) -> np.ndarray:
        rng, d = generator(rng), len(self.statistics)
        values = self.space.resolve(params)
        found = self._jittered_moments(values, sorted(self.space.entries(params)), rng)
        found = found or self._moments(values, rng, {})
        if found is None:
            return np.array([-np.inf])
        df = found.df
        log_det = found.log_det + d * np.log(df / 2) - digamma((df - np.arange(d)) / 2).sum()
        squares = (df - d - 1) / df * found.distance**2 - d * found.leverage
        return np.array([-0.5 * (squares + self.determinant * log_det + d * np.log(2 * np.pi))])


def _are_enough(is_usable: np.ndarray) -> bool:
    return bool(is_usable.mean() >= 1 - _MOST_LOST)


def synthetic_likelihood(
    model: Model,
    probes: Probes | None = None,
    *,
    nsim: int | None = None,
    fixed: Mapping[str, float] | None = None,
    determinant: bool = False,
) -> SyntheticSimulator:
    """Make a log-likelihood simulator for `infer` from summary statistics alone.

    Each simulation's parameters are slightly jittered, so that chaos makes no spikes. The jitter's
    width is measured at the model's defaults: give it plausible ones, with some process noise.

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
    return SyntheticSimulator(model, probes, nsim, as_dict("fixed", fixed), determinant)
