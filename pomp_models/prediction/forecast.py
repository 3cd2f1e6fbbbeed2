"""States and observations after the data, p(x_n+1.., y_n+1.. | y_1:n).

Each path starts from one of a filter's last particles and is simulated onwards. Given a fit, each
also has its own parameters, and a filter that was run with those.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pomp_models.checks import particle_count
from pomp_models.engine.engine import Engine, affordable_particles, check_paths, sample_paths
from pomp_models.errors import FewPathsWarning, ModelError
from pomp_models.estimates import estimate_of, least_particles
from pomp_models.filters.diagnostics import effective_size, failure_doubts
from pomp_models.filters.method import AnyEngine, Blocks, Method
from pomp_models.fitting.parameter_draws import FEW, MOST_DRAWS, draws_from, has_uncertainty
from pomp_models.model.covariates import Covariates, CovariatesAt, check_covariates
from pomp_models.model.dated import as_times
from pomp_models.model.model import Model, check_model
from pomp_models.model.schedule import increasing_times
from pomp_models.prediction.paths import PathsResult, approximation_doubts, by_name, observed_data
from sbi_meta.core import stopping
from sbi_meta.core.checks import Seed, finite, generator, known_names, whole_number
from sbi_meta.core.doubts import Doubt, warn
from sbi_meta.core.result import Table
from sbi_meta.core.space import ParameterSpace, as_dict

_WORK = 4e8  # Particles times steps times states, which take some seconds
_PARTICLES_A_PATH, _USUAL_PARTICLES = 25, 50_000

Scenario = Mapping[str, float] | Callable[[dict[str, float]], Mapping[str, float]]


@dataclass(frozen=True, eq=False, repr=False)
class ForecastResult(PathsResult):
    """Trajectories of the states and the observed variables, after the data.

    Attributes
    ----------
    params : dict of ndarray, shape (paths,)
        The parameters that each path ran with.
    """

    params: dict[str, np.ndarray]

    def _report(self) -> list[str | Table]:
        return [
            f"{len(self.paths[self.names[0]]):,} forecast paths at {len(self.times):,} time(s), "
            f"{self._uncertainty}.",
            self._ends(),
        ]


def forecast(
    model: Model,
    params: Any = None,
    *,
    times: ArrayLike | None = None,
    horizon: int | None = None,
    paths: int = 400,
    covariates: Covariates | None = None,
    known: Mapping[str, ArrayLike] | None = None,
    scenario: Scenario | None = None,
    method: str | None = None,
    blocks: Blocks = None,
    particles: int | None = None,
    rng: Seed = None,
    workers: int | None = None,
) -> ForecastResult:
    """Simulate onwards from the states that the data imply.

    Parameters
    ----------
    params
        Natural-scale values; or a fit from `infer`, `posterior` or `pmcmc`, whose uncertainty is
        included. For one from `infer`, that costs a few thousand filters.
    times, horizon
        Times or dates after the last observation; or how many more of its usual steps to take.
        An accumulator counts from one of these times to the next.
    covariates
        Their future values, where the model's own table ends too early or is to be overruled.
    known
        The future values of the model's `known` columns.
    scenario
        Parameters that change after the last observation: new values, or a function from a path's
        parameters to those that change, such as ``lambda p: {"beta": p["beta"] / 2}``.
    method, blocks
        As in `pfilter`. By default, those of a fit from `infer`.
    particles
        In each filter; by default, chosen.
    workers
        For the filters that draw the parameters; by default, every core.

    Returns
    -------
    ForecastResult

    Examples
    --------
    >>> import pomp_models as pm
    >>> model = pm.stochastic_volatility(pm.oil_returns()[:50])
    >>> ahead = pm.forecast(model, {"kappa": 0.95}, horizon=3, rng=1)
    >>> ahead.times.tolist(), ahead.paths["r"].shape
    ([51.0, 52.0, 53.0], (400, 3))
    """
    check_model(model)
    paths, rng = particle_count(paths, "paths"), generator(rng)
    future, variables = _future_times(model, times, horizon), model.variables
    measure = "rmeasure" in model.program().contracts
    schedule = model.schedule_for(
        future,
        model.times[-1],
        _future_known(model, known or {}, len(future), measure),
        _future_covariates(model, covariates),
    )
    _changed(model, model.space.resolve(estimate_of(params)), scenario)  # Fails before the work.
    is_uncertain, chosen = has_uncertainty(params), Method.after(params, model, method, blocks)
    with stopping.on_sigterm():
        start = partial(_from_fit, workers=workers) if is_uncertain else _from_values
        points, states, doubts = start(model, chosen, params, paths, particles, rng)
        points = [_changed(model, point, scenario) for point in points]
        each = {name: np.resize([point[name] for point in points], paths) for name in model.params}
        swarm = {name: x for name, x in each.items() if np.ptp(x) > 0}
        values = sample_paths(
            model,
            points[0],
            paths,
            rng,
            schedule=schedule,
            states=states,
            swarm=swarm,
            measure=measure,
        )
    lengths = {**variables.states, **(variables.observed if measure else {})}
    names = variables.spelt_out(lengths)
    check_paths(values, names, future, "a forecast")
    doubts += approximation_doubts(chosen, "The states that the paths start from")
    warn(doubts)
    return ForecastResult(
        by_name(model, lengths, values),
        future,
        model.timeline.dates_at(future),
        names,
        is_uncertain,
        observed_data(model),
        model.units,
        each,
        doubts=(*getattr(params, "doubts", ()), *doubts),
    )


Starts = tuple[list[dict[str, float]], np.ndarray, list[Doubt]]
"""Parameters to repeat in turn, a state for each path, and the doubts about them."""


def _from_values(
    model: Model,
    method: Method,
    params: Any,
    paths: int,
    particles: int | None,
    rng: np.random.Generator,
) -> Starts:
    if particles is None:
        affordable = affordable_particles(model, _WORK)
        wanted = max(_USUAL_PARTICLES, _PARTICLES_A_PATH * paths)
        particles = int(max(least_particles(model, params), paths, min(wanted, affordable)))
    engine = method.engine(model, particles)
    states = _last_states(engine, [estimate_of(params)], paths, rng)[1]
    size = effective_size(engine.weights) if isinstance(engine, Engine) else particles
    message = (
        f"The paths start from only about {size:.0f} different particles, so the bands are rough "
        "and may be too narrow. Use more particles, or check the model."
    )
    return [engine.params], states, [FewPathsWarning(message)] * bool(size < min(FEW, paths / 2))


def _from_fit(
    model: Model,
    method: Method,
    fit: Any,
    paths: int,
    particles: int | None,
    rng: np.random.Generator,
    workers: int | None,
) -> Starts:
    drawn = draws_from(
        model, method, fit, min(paths, MOST_DRAWS), paths, particles, rng, workers=workers
    )
    return *_last_states(
        method.engine(model, drawn.particles), drawn.params, paths, rng
    ), drawn.doubts


def _last_states(
    engine: AnyEngine, points: list[Any], paths: int, rng: np.random.Generator
) -> tuple[list[Any], np.ndarray]:
    """The points at which a filter worked, and for each path in turn a last particle of one."""
    model, count, kept, states = engine.model, -(-paths // len(points)), [], []
    for point in points:
        engine.start(point, rng)
        engine.filter(0, n := len(model.times))
        if engine.pieces.sum() > -np.inf:
            chosen = rng.choice(engine.particles, count, replace=count > engine.particles)
            kept.append(point)
            states.append(engine.filtered(n - 1)[:, chosen].T)
    if not kept:
        raise ModelError(str(failure_doubts(model.times[engine.pieces == -np.inf])[0]))
    in_turn = np.concatenate(np.swapaxes(states, 0, 1))
    return kept, np.resize(in_turn, (paths, in_turn.shape[1]))


def _changed(model: Model, params: dict[str, float], scenario: Scenario | None) -> dict[str, float]:
    changes = as_dict("scenario", scenario(dict(params)) if callable(scenario) else scenario)
    known_names("scenario", changes := model.space.expand(changes), params)
    return ParameterSpace(params, model.space.declared).resolve(changes)


def _future_times(model: Model, times: Any, horizon: int | None) -> np.ndarray:
    if (times is None) == (horizon is None):
        raise ValueError("Give either times or horizon, such as horizon=4, and not both.")
    if horizon is not None and model.timeline.monthly:
        return model.timeline.months_from(-1, np.arange(1, whole_number("horizon", horizon) + 1))
    if horizon is not None:
        gaps = np.diff(np.r_[model.t0, model.times])[min(1, len(model.times) - 1) :]
        # The mean of the two middle gaps might not be a whole number of steps.
        step = np.quantile(gaps, 0.5, method="lower")
        return model.times[-1] + (step or 1.0) * np.arange(1, whole_number("horizon", horizon) + 1)
    future = increasing_times("times", np.atleast_1d(as_times("times", times, model.timeline)))
    if future[0] <= model.times[-1]:
        raise ValueError(
            f"times start at {future[0]:.10g}, but the data run to {model.times[-1]:.10g}. Give "
            "later times; for earlier ones, use smooth."
        )
    return future


def _future_known(
    model: Model, given: Mapping[str, ArrayLike], size: int, measure: bool
) -> dict[str, np.ndarray]:
    lengths = model.variables.known
    known_names("known", given, lengths)
    taken = model.program().contracts["rmeasure"].inputs if measure else {}
    if absent := [name for name in lengths if name in taken and name not in given]:
        raise ValueError(f"rmeasure takes {absent[0]}. Give its future values in known.")
    try:
        return {
            x: np.broadcast_to(finite(x, y), (size, *model.data[x].shape[1:]))
            for x, y in given.items()
        }
    except ValueError as error:
        raise ValueError(f"known needs a value for each of {size} times ({error}).") from None


def _future_covariates(model: Model, given: Covariates | None) -> CovariatesAt | None:
    """The model's own table, up to where the given one takes over. Each interpolates its way."""
    check_covariates(given)
    own, new = model.covariates, given and given.on(model.timeline, model.units)
    if new is None:
        return None
    known_names("covariates", new.values, model.variables.covariates, ModelError)
    assert own is not None
    if wrong := [name for name, length in new.lengths.items() if length != own.lengths[name]]:
        raise ModelError(f"Covariate {wrong[0]!r} needs {own.lengths[wrong[0]] or 1} column(s).")
    now, start = model.times[-1], new.times[0]

    def at(times: np.ndarray) -> dict[str, np.ndarray]:
        values = own.at(times) if own.values.keys() - new.values.keys() else {}
        values |= new.at(np.maximum(times, start))
        if (is_early := times < start).any():
            knots = np.r_[now, own.times[(now < own.times) & (own.times < start)]]
            joined = {x: np.r_[own.at(knots)[x], y[:1]] for x, y in new.values.items()}
            bridge = Covariates(np.r_[knots, start], joined, interpolation=own.interpolation)
            for name, early in bridge.at(times[is_early]).items():
                values[name][is_early] = early
        return values

    return at
