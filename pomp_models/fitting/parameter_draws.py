"""Draws of the parameters that express the uncertainty of a fit, for smoothing and forecasts."""

from typing import Any, NamedTuple

import numpy as np

from pomp_models.errors import FewPathsWarning
from pomp_models.estimates import least_particles
from pomp_models.filters.method import Method
from pomp_models.fitting import weights
from pomp_models.fitting.approximation import Approximation, simulator_for
from pomp_models.fitting.importance import Sampler
from pomp_models.model.model import Model
from sbi_meta.core.doubts import Doubt
from sbi_meta.running.runner import Runner

MOST_DRAWS = 400
FEW = 50  # With fewer independent draws, a 90% band's ends err by over a third of a deviation.
_BUDGET = 6000  # Filters
_LEAST_PARTICLES = 100


class ParameterDraws(NamedTuple):
    params: list[dict[str, float]]
    particles: int  # Enough for a filter at each
    doubts: list[Doubt]


def has_uncertainty(params: Any) -> bool:
    """Whether it is a fit from `infer`, `posterior` or `pmcmc`."""
    return hasattr(params, "approximation") or hasattr(params, "samples")


def wider_data(model: Model, fit: Any) -> str:
    """Why this model cannot give the uncertainty of a fit to more data, if that is so."""
    if hasattr(fit, "samples") or (seen := len(fit.simll.ll)) <= len(model.times):
        return ""
    return (
        f"The fit rests on {seen:,} observations, as a panel's does, but its uncertainty would "
        f"be drawn from this model's {len(model.times):,} alone. Give a fit from posterior or "
        "pmcmc, or fit.params to leave that uncertainty out."
    )


def draws_from(
    model: Model,
    method: Method,
    fit: Any,
    count: int,
    paths: int,
    particles: int | None,
    rng: np.random.Generator,
    **running: Any,
) -> ParameterDraws:
    """`count` equally weighted draws for so many `paths`. `running` is for the `Runner`."""
    least = max(least_particles(model, fit), _LEAST_PARTICLES)
    if hasattr(fit, "samples"):
        fixed, columns = fit.fixed, {name: np.ravel(x) for name, x in fit.samples.items()}
        values = np.column_stack([*columns.values()])
        chances, size = np.ones(len(values)), float(len(np.unique(values, axis=0)))
    else:
        if reason := wider_data(model, fit):
            raise ValueError(reason)
        simulator, near = simulator_for(model, fit, particles, method), Approximation(fit)
        runner = Runner(simulator, identity={}, total=0, rng=rng, tolerant=True, **running)
        sampler = Sampler(runner, near.coordinates, near.proposal, near.estimate)
        sampler.run(near.log_prior, max(count, 2 * FEW), _BUDGET)
        points, log_weights, _ = sampler.draws()
        fixed, columns = simulator.fixed, near.coordinates.to_natural(points)
        # Bands from a few draws would be far too narrow, so flatter weights are the lesser evil.
        chances, size = weights.tempered(log_weights, FEW), weights.effective_size(log_weights)
        least = max(least, sampler.particles or 0)
    params = [
        model.space.resolve(fixed | {name: float(x[row]) for name, x in columns.items()})
        for row in weights.resampled(chances, count, rng)
    ]
    message = (
        f"The draws of the parameters are worth only about {min(size, count):.0f} independent "
        "ones, so the bands are rough and may be too narrow. Give "
        + ("more filters." if count < size else "a longer run of posterior or pmcmc.")
    )
    doubts: list[Doubt] = [FewPathsWarning(message)] * (min(size, count) < min(FEW, paths / 2))
    return ParameterDraws(params, least if particles is None else particles, doubts)
