"""Trajectories of the states given all the data, p(x_1:n | y_1:n).

A last particle of a filter, traced back through its ancestors, is a draw from that distribution, up
to an error that falls as one over the number of particles. It needs no transition density. But the
ancestral lines of one filter merge, so that its paths share their early part. So paths are taken
from as many independent filters as it takes to keep them apart: if two paths of one filter have
the same first particle with chance q, then m of them are worth at least
m / (1 + (m - 1) q).

Given a fit, each filter runs with its own draw of the parameters. The block filter traces each
block on its own. The ensemble filter has no ancestors, and gets the Rauch-Tung-Striebel smoother.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pomp_models.checks import particle_count
from pomp_models.engine.engine import affordable_particles
from pomp_models.engine.ensemble import EnsembleEngine
from pomp_models.errors import FewPathsWarning, ModelError
from pomp_models.estimates import estimate_of, least_particles
from pomp_models.filters.diagnostics import effective_size, failure_doubts
from pomp_models.filters.method import AnyEngine, Blocks, Method
from pomp_models.fitting.parameter_draws import MOST_DRAWS, draws_from, has_uncertainty, wider_data
from pomp_models.model.model import Model, check_model
from pomp_models.prediction.paths import PathsResult, approximation_doubts, by_name, observed_data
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
    method: str | None = None,
    blocks: Blocks = None,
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
    method, blocks
        As in `pfilter`. By default, those of a fit from `infer`.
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
    chosen = Method.after(params, model, method, blocks)
    is_uncertain, doubts = has_uncertainty(params), list[Doubt]()
    if is_uncertain and (reason := wider_data(model, params)):
        is_uncertain = False
        doubts.append(FewPathsWarning(f"The paths are at the estimate alone. {reason}"))
    with stopping.on_sigterm():
        if is_uncertain:
            filters = filters or min(paths, MOST_DRAWS)
            points, least, doubts = draws_from(
                model,
                chosen,
                params,
                filters,
                paths,
                particles,
                rng,
                workers=workers,
                progress=progress,
            )
            engine = _pilot(
                model, chosen, values, particles, least, least, affordable / filters, rng
            )[0]
        else:
            sizes = least_particles(model, params), _USUAL_PARTICLES, affordable / _LEAST_FILTERS
            engine, pilot = _pilot(model, chosen, values, particles, *sizes, rng)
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
    pairs = np.apply_along_axis(
        lambda x: np.square(np.unique(x, return_counts=True)[1]).sum(), 0, lines
    )
    effective = paths**2 / pairs.max(axis=1)
    each = [run.params for run in good for _ in run.states]
    doubts += _doubts(model, paths, effective, np.median([run.ess for run in runs], axis=0), engine)
    doubts += approximation_doubts(chosen, "The paths")
    warn(doubts)
    return SmoothResult(
        by_name(model, model.variables.states, states),
        model.times,
        model.dates,
        model.state_names,
        is_uncertain,
        observed_data(model),
        model.units,
        effective,
        engine.particles,
        len(runs),
        values,
        {name: np.array([each[k][name] for k in kept]) for name in values},
        doubts=(*(params.doubts if is_uncertain else ()), *doubts),
    )


class _Traced(NamedTuple):
    states: np.ndarray  # (paths, times, states)
    lines: np.ndarray  # (paths, times, blocks): equal where two paths are in the same particle.
    ess: np.ndarray  # (times,), zero where the filter failed.
    sharing: float  # q
    params: dict[str, float]


def _pilot(
    model: Model,
    method: Method,
    params: dict[str, float],
    particles: int | None,
    least: int,
    usual: int,
    affordable: float,
    rng: np.random.Generator,
) -> tuple[AnyEngine, _Traced]:
    """An engine with enough particles, and a run of it. One filter has `affordable` at most."""
    most = max(least, min(affordable, _MOST_PARTICLES))
    size = int(np.clip(usual, least, most)) if particles is None else particles
    pilot = _trace(engine := method.engine(model, size), params, 1, rng)
    wanted = int(min(size * _WANTED_ESS / max(pilot.ess.min(), 1), most))
    if particles is None and wanted > 1.5 * size:
        pilot = _trace(engine := method.engine(model, wanted), params, 1, rng)
    return engine, pilot


def _trace(
    engine: AnyEngine, params: dict[str, float], count: int, rng: np.random.Generator
) -> _Traced:
    """Run one filter, and follow `count` of its last particles back."""
    if isinstance(engine, EnsembleEngine):
        return _regress_back(engine, params, count, rng)
    n, size, blocks = len(engine.model.times), engine.particles, engine.block_states
    # For each block: its states, and where in states[i] each particle of the next time came from
    histories: list[tuple[list[np.ndarray], list[np.ndarray]]] = [([], []) for _ in blocks]
    ess, stored = np.zeros(n), 0
    engine.start(params, rng)
    for i in range(n):
        engine.filter(i, i + 1)
        if engine.pieces[i] > -np.inf:
            ess[i] = effective_size(engine.weights)
        predicted, ancestors = engine.predicted(i), np.atleast_2d(engine.ancestors)
        for (states, parents), rows, own in zip(histories, blocks, ancestors, strict=True):
            states.append(predicted[rows])
            parents.append(own.copy())
        if (stored := stored + predicted.size + ancestors.size) > _PRUNE_AT or i == n - 1:
            for history in histories:
                _prune(*history)
            stored = 0
    paths, lines = np.empty((count, n, len(predicted))), np.empty((count, n, len(blocks)), np.int64)
    sharing = 0.0
    for b, (states, parents) in enumerate(histories):
        # Particles with a common ancestor are adjacent, so even spacing picks the least related.
        line = (np.arange(count) * size + rng.integers(size)) // count
        shares = np.full(size, 1 / size)
        for i in reversed(range(n)):
            lines[:, i, b] = line = parents[i][line]
            paths[:, i, blocks[b]] = states[i][:, line].T
            shares = np.bincount(parents[i], shares)
        sharing = max(sharing, float(shares @ shares))
    return _Traced(paths, lines, ess, sharing, params)


def _regress_back(
    engine: EnsembleEngine, params: dict[str, float], count: int, rng: np.random.Generator
) -> _Traced:
    """Correct each member's state by its regression on the next, from the last time backwards."""
    n, size, slopes, predicted = len(engine.model.times), engine.particles, [], []
    members = np.arange(count) % size
    paths = np.empty((count, n, len(engine.model.state_names)))
    engine.start(params, rng)
    for i in range(n):
        before = engine.filtered(i - 1) if i else None
        engine.filter(i, i + 1)
        if before is not None:
            after = engine.predicted(i).T
            scales = np.where(after.std(axis=0) > 0, after.std(axis=0), 1.0)
            scores = (after - after.mean(axis=0)) / scales
            solved = np.linalg.lstsq(scores.T @ scores, (before @ scores).T, rcond=1e-10)[0]
            slopes.append(solved / scales[:, None])
            predicted.append(after[members])
        paths[:, i] = engine.filtered(i)[:, members].T
    for i in reversed(range(n - 1)):
        paths[:, i] += (paths[:, i + 1] - predicted[i]) @ slopes[i]
    lines = np.broadcast_to(members[:, None, None], (count, n, 1))
    return _Traced(paths, lines, np.full(n, float(size)), 1 / size, params)


def _prune(states: list[np.ndarray], parents: list[np.ndarray]) -> None:
    """Drop the particles that have no descendants."""
    for i in reversed(range(len(states))):
        is_alive = np.bincount(parents[i], minlength=states[i].shape[1]) > 0
        parents[i], states[i] = (np.cumsum(is_alive) - 1)[parents[i]], states[i][:, is_alive]
        if i:
            parents[i - 1] = parents[i - 1][is_alive]


def _doubts(
    model: Model, paths: int, effective: np.ndarray, ess: np.ndarray, engine: AnyEngine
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
