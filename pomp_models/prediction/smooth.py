"""Trajectories of the states given all the data, p(x_1:n | y_1:n).

A last particle of a filter, traced back through its ancestors, is a draw from that distribution, up
to an error that falls as one over the number of particles. It needs no transition density. But the
ancestral lines of one filter merge, so that its paths share their early part. So paths are taken
from as many independent filters as it takes to keep them apart: if two paths of one filter have
the same first particle with chance q, then m of them are worth at least
m / (1 + (m - 1) q).

Given a fit, each filter runs with its own draw of the parameters.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pomp_models.checks import particle_count
from pomp_models.engine.engine import Engine, affordable_particles
from pomp_models.errors import FewPathsWarning, ModelError
from pomp_models.estimates import estimate_of, least_particles
from pomp_models.filters.diagnostics import failure_doubts
from pomp_models.fitting.parameter_draws import MOST_DRAWS, draws_from, has_uncertainty, wider_data
from pomp_models.model.model import Model, check_model
from pomp_models.prediction.paths import PathsResult, by_name, observed_data
from pomp_models.progress import progress_bar
from sbi_meta.core import stopping
from sbi_meta.core.checks import Seed, generator, some, whole_number
from sbi_meta.core.doubts import Doubt, warn
from sbi_meta.core.result import Table

_WORK = 4e9  # Particles times steps times states, which take about a minute
_USUAL_PARTICLES, _MOST_PARTICLES, _LEAST_FILTERS = 10_000, 200_000, 20
_WANTED_ESS = 200  # At the hardest observation. The bias is then well under the paths' own error.
_LEAST_ESS = 10
_SHARING = 0.25  # The most that shared ancestors may add to the variance of the paths' mean.
_PRUNE_AT = 5_000_000  # Stored values, beyond which particles without descendants are dropped


@dataclass(frozen=True, eq=False, repr=False)
class SmoothResult(PathsResult):
    """Trajectories of the states, each given all the observations.

    Attributes
    ----------
    effective_paths : ndarray, shape (times,)
        How many independent paths they are worth at each time.
    particles, filters : int
        The effort that was spent.
    params : dict
        The values that were given, or the fit's estimate.
    path_params : dict of ndarray, shape (paths,)
        The parameters that each path ran with.
    """

    effective_paths: np.ndarray
    particles: int
    filters: int
    params: dict[str, float]
    path_params: dict[str, np.ndarray]

    def _report(self) -> list[str | Table]:
        return [
            f"{len(self.paths[self.names[0]]):,} smoothed paths at {len(self.times):,} times, from "
            f"{self.filters:,} filter(s) of {self.particles:,} particles. They are worth at least "
            f"{self.effective_paths.min():.0f} independent ones, {self._uncertainty}.",
            self._ends(),
        ]


def smooth(
    model: Model,
    params: Any = None,
    *,
    paths: int = 400,
    particles: int | None = None,
    filters: int | None = None,
    rng: Seed = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> SmoothResult:
    """Draw trajectories of the hidden states, given all the data.

    Parameters
    ----------
    params
        Natural-scale values; or a fit from `infer`, `posterior` or `pmcmc`, whose uncertainty is
        included. For one from `infer`, that costs a few thousand filters.
    particles, filters
        The size and number of the filters. By default a first filter shows what is needed, within
        about a minute's work. With as many filters as paths, the paths are independent.
    workers
        For the filters that draw the parameters; by default, every core.

    Returns
    -------
    SmoothResult

    Examples
    --------
    >>> import pomp_models as pm
    >>> model = pm.stochastic_volatility(pm.oil_returns()[:50])
    >>> pm.smooth(model, {"kappa": 0.95}, paths=100, rng=1).paths["s"].shape
    (100, 50)
    """
    check_model(model)
    values, paths = model.space.resolve(estimate_of(params)), particle_count(paths, "paths")
    rng, affordable = generator(rng), affordable_particles(model, _WORK)
    filters = None if filters is None else min(whole_number("filters", filters), paths)
    is_uncertain, doubts = has_uncertainty(params), list[Doubt]()
    if is_uncertain and (reason := wider_data(model, params)):
        is_uncertain = False
        doubts.append(FewPathsWarning(f"The paths are at the estimate alone. {reason}"))
    with stopping.on_sigterm():
        if is_uncertain:
            filters = filters or min(paths, MOST_DRAWS)
            points, least, doubts = draws_from(
                model, params, filters, paths, particles, rng, workers=workers, progress=progress
            )
            engine = _pilot(model, values, particles, least, least, affordable / filters, rng)[0]
        else:
            sizes = least_particles(model, params), _USUAL_PARTICLES, affordable / _LEAST_FILTERS
            engine, pilot = _pilot(model, values, particles, *sizes, rng)
            needed = np.ceil(paths / min(1 + _SHARING / pilot.sharing, engine.particles))
            most = max(_LEAST_FILTERS, affordable / engine.particles)
            points = [values] * (filters or int(min(needed, most)))
        jobs = [*zip(points, np.bincount(np.arange(paths) % len(points)).tolist(), strict=True)]
        runs = [_trace(engine, point, count, rng) for point, count in progress_bar(jobs, progress)]
    good = [run for run in runs if run.ess.all()]
    if not good:
        raise ModelError(str(failure_doubts(model.times[runs[0].ess == 0])[0]))
    # The paths of a filter that failed are replaced by copies, which count as shared.
    kept = np.resize(rng.permutation(sum(len(run.states) for run in good)), paths)
    states = np.concatenate([run.states for run in good])[kept]
    lines = np.concatenate([run.lines + k * engine.particles for k, run in enumerate(good)])[kept]
    effective = np.array(
        [paths**2 / (np.unique(x, return_counts=True)[1] ** 2).sum() for x in lines.T]
    )
    each = [run.params for run in good for _ in run.states]
    doubts += _doubts(model, paths, effective, np.median([run.ess for run in runs], axis=0), engine)
    warn(doubts)
    return SmoothResult(
        by_name(model, model.variables.states, states),
        model.times,
        model.dates,
        model.state_names,
        is_uncertain,
        observed_data(model),
        effective,
        engine.particles,
        len(runs),
        values,
        {name: np.array([each[k][name] for k in kept]) for name in values},
        doubts=(*(params.doubts if is_uncertain else ()), *doubts),
    )


class _Traced(NamedTuple):
    states: np.ndarray  # (paths, times, states)
    lines: np.ndarray  # (paths, times): equal where two paths are in the same particle.
    ess: np.ndarray  # (times,), zero where the filter failed.
    sharing: float  # q
    params: dict[str, float]


def _pilot(
    model: Model,
    params: dict[str, float],
    particles: int | None,
    least: int,
    usual: int,
    affordable: float,
    rng: np.random.Generator,
) -> tuple[Engine, _Traced]:
    """An engine with enough particles, and a run of it. One filter has `affordable` at most."""
    most = max(least, min(affordable, _MOST_PARTICLES))
    size = int(np.clip(usual, least, most)) if particles is None else particles
    pilot = _trace(engine := Engine(model, size), params, 1, rng)
    wanted = int(min(size * _WANTED_ESS / max(pilot.ess.min(), 1), most))
    if particles is None and wanted > 1.5 * size:
        pilot = _trace(engine := Engine(model, wanted), params, 1, rng)
    return engine, pilot


def _trace(
    engine: Engine, params: dict[str, float], count: int, rng: np.random.Generator
) -> _Traced:
    """Run one filter, and follow `count` of its last particles back."""
    n, size = len(engine.model.times), engine.particles
    states: list[np.ndarray] = []
    parents: list[np.ndarray] = []  # Where in states[i] each particle of the next time came from.
    ess, stored = np.zeros(n), 0
    engine.start(params, rng)
    for i in range(n):
        engine.filter(i, i + 1)
        if engine.pieces[i] > -np.inf:
            weights = engine.weights
            ess[i] = weights.sum() ** 2 / np.square(weights).sum()
        states.append(engine.predicted(i).copy())
        parents.append(engine.ancestors.copy())
        if (stored := stored + states[-1].size + size) > _PRUNE_AT or i == n - 1:
            _prune(states, parents)
            stored = 0
    lines = np.empty((count, n), dtype=np.int64)
    # Particles with a common ancestor are adjacent, so even spacing picks the least related.
    line, shares = (np.arange(count) * size + rng.integers(size)) // count, np.full(size, 1 / size)
    for i in reversed(range(n)):
        lines[:, i] = line = parents[i][line]
        shares = np.bincount(parents[i], shares)
    paths = np.stack([x[:, line].T for x, line in zip(states, lines.T, strict=True)], axis=1)
    return _Traced(paths, lines, ess, float(shares @ shares), params)


def _prune(states: list[np.ndarray], parents: list[np.ndarray]) -> None:
    """Drop the particles that have no descendants."""
    for i in reversed(range(len(states))):
        is_alive = np.bincount(parents[i], minlength=states[i].shape[1]) > 0
        parents[i], states[i] = (np.cumsum(is_alive) - 1)[parents[i]], states[i][:, is_alive]
        if i:
            parents[i - 1] = parents[i - 1][is_alive]


def _doubts(
    model: Model, paths: int, effective: np.ndarray, ess: np.ndarray, engine: Engine
) -> list[Doubt]:
    messages = []
    if effective.min() < paths / 2:
        until = model.timeline.label(np.flatnonzero(effective < paths / 2)[-1])
        messages.append(
            f"Up to time {until} the {paths:,} paths share their ancestors, and are worth as few "
            f"as {effective.min():.0f}. Give more filters; with filters={paths} they share none."
        )
    if (hard := np.flatnonzero(ess < min(_LEAST_ESS, engine.particles))).size:
        messages.append(
            f"Under {_LEAST_ESS} of the {engine.particles:,} particles fit the observations at "
            f"{some([model.timeline.label(i) for i in hard])}, so the paths there lean towards "
            "the model and away from the data. Use more particles, or check the model."
        )
    return list(map(FewPathsWarning, messages))
