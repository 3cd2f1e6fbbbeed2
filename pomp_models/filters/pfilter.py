"""The bootstrap particle filter, with systematic resampling at every observation.

Each of J particles is moved by `rprocess` to observation i, and weighed by w_j = p(y_i | x_j).
Then sum_j w_j / J estimates p(y_i | y_1, ..., y_(i-1)), and the particles are resampled in
proportion to w_j. The product of those means is unbiased for the likelihood (Park, Algorithm 2).
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, overload

import numpy as np

from pomp_models.engine.engine import Engine
from pomp_models.filters.diagnostics import (
    LEAST_ESS,
    collapse_doubts,
    density_doubts,
    failure_doubts,
)
from pomp_models.model.model import Model, check_model
from pomp_models.model.panel import Panel
from sbi_meta.core import stopping
from sbi_meta.core.checks import Seed, generator
from sbi_meta.core.doubts import warn
from sbi_meta.core.result import Result, Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class FilterResult(Result):
    """One particle-filter run. Outputs that were not asked for are None.

    Attributes
    ----------
    cond_loglik : ndarray, shape (n_times,)
        Estimates of log p(y_i | y_1, ..., y_(i-1)); zero where y_i is wholly missing.
    ess : ndarray, shape (n_times,)
        The effective sample size of the weights; zero where the filter failed.
    pred_mean : ndarray, shape (n_times, n_states)
        The mean state at time i given the observations before i.
    filter_mean : ndarray, shape (n_times, n_states)
        The mean state at time i given the observations up to and including i.
    saved_states : ndarray, shape (n_times, n_states, particles)
        Equally weighted draws of the state at time i given the observations up to and including
        i. They are not trajectories, and are not smoothed.
    """

    cond_loglik: np.ndarray
    times: np.ndarray
    particles: int
    params: dict[str, float]
    state_names: tuple[str, ...]
    ess: np.ndarray | None = None
    pred_mean: np.ndarray | None = None
    filter_mean: np.ndarray | None = None
    saved_states: np.ndarray | None = None
    _dates: np.ndarray | None = None

    @property
    def loglik(self) -> float:
        """The log of an unbiased estimate of the likelihood."""
        return float(self.cond_loglik.sum())

    @property
    def failed_times(self) -> np.ndarray:
        """The times at which every particle had zero weight."""
        return self.times[self.cond_loglik == -np.inf]

    def _fields(self) -> dict[str, Any]:
        return {"loglik": self.loglik, **super()._fields(), "failed_times": self.failed_times}

    def _report(self) -> list[str | Table]:
        return [
            f"Particle filter: log-likelihood {self.loglik:.2f}, from {self.particles:,} particles "
            f"at {len(self.times):,} times"
        ]

    def _table(self) -> Table:
        columns = {"time": self.times} | ({} if self._dates is None else {"date": self._dates})
        columns["cond_loglik"] = self.cond_loglik
        if self.ess is not None:
            columns["ess"] = self.ess
        for kind, means in (("pred_mean", self.pred_mean), ("filter_mean", self.filter_mean)):
            if means is not None:
                columns |= {f"{kind}_{x}": means[:, k] for k, x in enumerate(self.state_names)}
        return columns

    def plot(self, *, ax: Any = None) -> "Figure":
        """The pieces, and any effective sample sizes and means, against time."""
        from pomp_models.plots import against

        series = {"conditional log-likelihood": self.cond_loglik}
        if self.ess is not None:
            series["effective sample size"] = self.ess
        for kind, means in (("predicted", self.pred_mean), ("filtered", self.filter_mean)):
            if means is not None:
                series |= {f"{kind} {x}": means[:, k] for k, x in enumerate(self.state_names)}
        if self._dates is not None:
            return against(self._dates, "date", series, ax)
        return against(self.times, "time", series, ax)


@dataclass(frozen=True, eq=False, repr=False)
class PanelFilterResult(Result):
    """One particle-filter run for each unit of a panel, in `units`."""

    units: dict[str, FilterResult]

    @property
    def cond_loglik(self) -> np.ndarray:
        """The pieces of each unit in turn."""
        return np.concatenate([run.cond_loglik for run in self.units.values()])

    @property
    def loglik(self) -> float:
        return float(self.cond_loglik.sum())

    def _fields(self) -> dict[str, Any]:
        return {"loglik": self.loglik, "units": {u: x.to_dict() for u, x in self.units.items()}}

    def _report(self) -> list[str | Table]:
        return [
            f"Particle filters: log-likelihood {self.loglik:.2f}, over {len(self.units):,} units",
            {"unit": list(self.units), "loglik": [run.loglik for run in self.units.values()]},
        ]

    def _table(self) -> Table:
        tables = [run._table() for run in self.units.values()]
        shared = [name for name in tables[0] if all(name in table for table in tables)]
        units = np.repeat(list(self.units), [len(table["time"]) for table in tables])
        return {"unit": units} | {x: np.concatenate([t[x] for t in tables]) for x in shared}

    def plot(self, *, ax: Any = None) -> "Figure":
        """The pieces of each unit in turn."""
        from pomp_models.plots import against

        pieces = {"conditional log-likelihood": self.cond_loglik}
        return against(
            np.arange(1, len(self.cond_loglik) + 1), "observation, unit by unit", pieces, ax
        )


@overload
def pfilter(
    model: Model, params: Mapping[str, float] | None = None, **options: Any
) -> FilterResult: ...
@overload
def pfilter(
    model: Panel, params: Mapping[str, float] | None = None, **options: Any
) -> PanelFilterResult: ...
def pfilter(  # type: ignore[misc]
    model: Model | Panel,
    params: Mapping[str, float] | None = None,
    *,
    particles: int | None = None,
    rng: Seed = None,
    ess: bool = False,
    pred_mean: bool = False,
    filter_mean: bool = False,
    save_states: bool = False,
    workers: int | None = None,
) -> FilterResult | PanelFilterResult:
    """Estimate the log-likelihood, piece by piece (Park, Algorithm 2).

    Parameters
    ----------
    params
        Natural-scale values. Those left out keep the model's defaults.
    particles
        By default, the model's own number.
    rng
        A seed or a NumPy generator.
    ess, pred_mean, filter_mean, save_states
        Further outputs, described in `FilterResult`. They leave the log-likelihood as it is.
        Saved states take 8 bytes for each time, state and particle; without them, memory grows
        with times plus particles.
    workers
        Threads for a filter of over 20,000 particles; by default, every core. The result is the
        same for any number.

    Returns
    -------
    FilterResult, or for a panel, PanelFilterResult

    Examples
    --------
    >>> import pomp_models as pm
    >>> model = pm.linear_gaussian([0.5, -1.0, 0.2])
    >>> run = pm.pfilter(model, particles=10_000, rng=1)
    >>> abs(run.loglik - pm.kalman(model).loglik) < 0.05
    True
    """
    if isinstance(model, Panel):
        options = {"particles": particles, "rng": generator(rng), "workers": workers, "ess": ess}
        options |= {"pred_mean": pred_mean, "filter_mean": filter_mean, "save_states": save_states}
        runs = {u: pfilter(model.units[u], x, **options) for u, x in model.split(params).items()}
        named = [type(x)(f"{unit}: {x}") for unit, run in runs.items() for x in run.doubts]
        return PanelFilterResult(runs, doubts=tuple(named))
    check_model(model)
    engine = Engine(model, particles, threads=workers, ess_below=np.inf if ess else LEAST_ESS)
    engine.start(params, generator(rng))
    n, n_states, size = len(model.times), len(model.state_names), engine.particles
    wanted = {
        "pred_mean": (pred_mean, (n, n_states)),
        "filter_mean": (filter_mean, (n, n_states)),
        "saved_states": (save_states, (n, n_states, size)),
    }
    outputs = {name: np.empty(shape) for name, (asked, shape) in wanted.items() if asked}
    with stopping.on_sigterm():
        if outputs:
            _filter_and_record(engine, outputs)
        else:
            engine.filter(0, n)
    doubts = (
        *failure_doubts(model.times[engine.pieces == -np.inf]),
        *collapse_doubts(engine.ess[~model.schedule.missing], size),
        *density_doubts(model, engine.pieces),
    )
    warn(doubts)
    return FilterResult(
        engine.pieces,
        model.times,
        size,
        engine.params,
        model.state_names,
        engine.ess if ess else None,
        **outputs,
        _dates=model.dates,
        doubts=doubts,
    )


def _filter_and_record(engine: Engine, outputs: dict[str, np.ndarray]) -> None:
    for i in range(len(engine.pieces)):
        engine.filter(i, i + 1)
        states, weights = engine.predicted(i), engine.weights
        if "pred_mean" in outputs:
            outputs["pred_mean"][i] = states.mean(axis=1)
        if "filter_mean" in outputs:
            alive = weights > 0  # A particle of no weight may be infinite.
            outputs["filter_mean"][i] = states[:, alive] @ weights[alive] / weights.sum()
        if "saved_states" in outputs:
            outputs["saved_states"][i] = states[:, engine.ancestors]
