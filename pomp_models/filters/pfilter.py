"""One run of a filter. The usual one is the bootstrap filter, with systematic resampling.

Each of J particles is moved by `rprocess` to observation i, and weighed by w_j = p(y_i | x_j).
Then sum_j w_j / J estimates p(y_i | y_1, ..., y_(i-1)), and the particles are resampled in
proportion to w_j. The product of those means is unbiased for the likelihood (Park, Algorithm 2).
The others are described in `kernels.block_filtering` and `engine.ensemble`.
"""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, overload

import numpy as np

from pomp_models.engine.blocks import BlockEngine
from pomp_models.engine.engine import Engine, sample_paths
from pomp_models.filters.diagnostics import (
    LEAST_ESS,
    collapse_doubts,
    collapse_remedy,
    density_doubts,
    failure_doubts,
)
from pomp_models.filters.method import AnyEngine, Blocks, Method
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
    """One run of a filter. Outputs that were not asked for are None.

    Attributes
    ----------
    cond_loglik : ndarray, shape (n_times,)
        Estimates of log p(y_i | y_1, ..., y_(i-1)); zero where y_i is wholly missing.
    ess : ndarray, shape (n_times,)
        The effective sample size of the weights; zero where the filter failed. The block filter
        has a column for each block.
    pred_mean : ndarray, shape (n_times, n_states)
        The mean state at time i given the observations before i.
    filter_mean : ndarray, shape (n_times, n_states)
        The mean state at time i given the observations up to and including i.
    saved_states : ndarray, shape (n_times, n_states, particles)
        Equally weighted draws of the state at time i given the observations up to and including
        i. They are not trajectories, and are not smoothed.
    method : str
        ``"bootstrap"``, ``"block"`` or ``"ensemble"``.
    blocks, block_loglik
        For the block filter, each block's units, and its column of `cond_loglik`.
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
    method: str = "bootstrap"
    blocks: list[list[str]] | None = None
    block_loglik: np.ndarray | None = None
    _dates: np.ndarray | None = None
    _approximation: str = ""

    @property
    def loglik(self) -> float:
        """For the bootstrap filter, the log of an unbiased estimate of the likelihood."""
        return float(self.cond_loglik.sum())

    @property
    def failed_times(self) -> np.ndarray:
        """The times at which every particle had zero weight."""
        return self.times[self.cond_loglik == -np.inf]

    def _fields(self) -> dict[str, Any]:
        return {"loglik": self.loglik, **super()._fields(), "failed_times": self.failed_times}

    def _report(self) -> list[str | Table]:
        title, what = (
            ("Ensemble", "members") if self.method == "ensemble" else ("Particle", "particles")
        )
        return [
            f"{title} filter: log-likelihood {self.loglik:.2f}, from {self.particles:,} {what} "
            f"at {len(self.times):,} times",
            *[f"It is approximate: it comes from {x}." for x in [self._approximation] if x],
        ]

    def _table(self) -> Table:
        columns = {"time": self.times} | ({} if self._dates is None else {"date": self._dates})
        columns["cond_loglik"] = self.cond_loglik
        if self.ess is not None:
            columns["ess"] = self.ess.reshape(len(self.times), -1).min(axis=1)
        for kind, means in (("pred_mean", self.pred_mean), ("filter_mean", self.filter_mean)):
            if means is not None:
                columns |= {f"{kind}_{x}": means[:, k] for k, x in enumerate(self.state_names)}
        return columns

    def plot(self, *, ax: Any = None) -> "Figure":
        """The pieces, and any effective sample sizes and means, against time."""
        from pomp_models.plots import against

        series = {"conditional log-likelihood": self.cond_loglik}
        if self.ess is not None:
            series["effective sample size"] = np.asarray(self._table()["ess"])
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
    method: str | None = None,
    blocks: Blocks = None,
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
    method
        ``"bootstrap"``; ``"block"``, which is the default for a model with units; or
        ``"ensemble"``, the ensemble Kalman filter. The last two are approximations.
    blocks
        A list of the units in each block, or how many successive units make one. By default, 1.
    particles
        By default, the model's own number. The ensemble filter gets more members for large data.
    rng
        A seed or a NumPy generator.
    ess, pred_mean, filter_mean, save_states
        Further outputs, described in `FilterResult`. They leave the log-likelihood as it is.
        Saved states take 8 bytes for each time, state and particle; without them, memory grows
        with times plus particles.
    workers
        Threads for a filter of over 20,000 particles times units; by default, every core. The
        result is the same for any number.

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
        options: dict[str, Any] = {"particles": particles, "rng": generator(rng), "ess": ess}
        options |= {"pred_mean": pred_mean, "filter_mean": filter_mean, "save_states": save_states}
        options |= {"method": method, "blocks": blocks, "workers": workers}
        runs = {u: pfilter(model.units[u], x, **options) for u, x in model.split(params).items()}
        named = [type(x)(f"{unit}: {x}") for unit, run in runs.items() for x in run.doubts]
        return PanelFilterResult(runs, doubts=tuple(named))
    check_model(model)
    chosen, rng = Method.of(model, method, blocks), generator(rng)
    if ess and chosen.name == "ensemble":
        raise ValueError("The ensemble's members have no weights, so leave out ess.")
    engine = chosen.engine(
        model, particles, threads=workers, ess_below=np.inf if ess else LEAST_ESS
    )
    engine.start(params, rng)
    n, n_states, size = len(model.times), len(model.state_names), engine.particles
    wanted = {
        "pred_mean": (pred_mean, (n, n_states)),
        "filter_mean": (filter_mean, (n, n_states)),
        "saved_states": (save_states, (n, n_states, size)),
    }
    outputs = {name: np.empty(shape) for name, (asked, shape) in wanted.items() if asked}
    with stopping.on_sigterm():
        if outputs:
            _filter_and_record(engine, outputs, copy.deepcopy(rng))
        else:
            engine.filter(0, n)
    doubts = (
        *failure_doubts(model.times[engine.pieces == -np.inf]),
        *(
            collapse_doubts(engine.ess * engine.is_weighed, size, collapse_remedy(model, chosen))
            if isinstance(engine, Engine)
            else ()
        ),
        *density_doubts(model, engine.pieces),
    )
    warn(doubts)
    return FilterResult(
        engine.pieces,
        model.times,
        size,
        engine.params,
        model.state_names,
        engine.ess if ess and isinstance(engine, Engine) else None,
        **outputs,
        method=chosen.name,
        blocks=chosen.named_blocks(model),
        block_loglik=engine.block_pieces if isinstance(engine, BlockEngine) else None,
        _approximation=chosen.approximation,
        _dates=model.dates,
        doubts=doubts,
    )


def _filter_and_record(
    engine: AnyEngine, outputs: dict[str, np.ndarray], rng: np.random.Generator
) -> None:
    is_guided = isinstance(engine, Engine) and "proposal" in engine.program.contracts
    for i in range(len(engine.pieces)):
        if "pred_mean" in outputs and is_guided:  # Its own particles have seen the observation.
            outputs["pred_mean"][i] = _unguided(engine, i, rng).mean(axis=0)
        engine.filter(i, i + 1)
        if "pred_mean" in outputs and not is_guided:
            outputs["pred_mean"][i] = engine.predicted(i).mean(axis=1)
        if "filter_mean" in outputs:
            outputs["filter_mean"][i] = engine.filter_mean(i)
        if "saved_states" in outputs:
            outputs["saved_states"][i] = engine.filtered(i)


def _unguided(engine: AnyEngine, i: int, rng: np.random.Generator) -> np.ndarray:
    """The particles before observation i, moved to it by `rprocess`."""
    model = engine.model
    schedule = model.schedule_for(model.times[i : i + 1], model.times[i - 1] if i else model.t0)
    states = engine.filtered(i - 1).T if i else None
    options: dict[str, Any] = {"schedule": schedule, "states": states, "measure": False}
    return sample_paths(model, engine.params, engine.particles, rng, **options)[:, 0]
