"""A model's particle filter as a log-likelihood simulator: the link to `sbi_meta`."""

import copy
from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np

from pomp_models.checks import particle_count
from pomp_models.engine import Engine
from pomp_models.model import Model, check_model
from sbi_meta.core.checks import Seed, generator
from sbi_meta.core.space import Declared, ParameterSpace


class FilterSimulator:
    """``f(params, rng)`` runs one filter and returns its per-observation pieces."""

    is_unbiased = True
    """The exponential of the pieces' sum estimates the likelihood without bias."""

    def __init__(self, model: Model, particles: int | None, fixed: Mapping[str, float]) -> None:
        check_model(model)
        self.is_adjustable = particles is None
        particles = model.particles if particles is None else particles
        self.model, self.fixed = model, dict(fixed)
        self.particles = particle_count(particles)

    def __call__(self, params: Mapping[str, float], rng: Seed = None) -> np.ndarray:
        return self.batch([params], [generator(rng)])[0]

    def batch(
        self, points: Sequence[Mapping[str, float]], rngs: Sequence[np.random.Generator]
    ) -> np.ndarray:
        """The same as one call for each point, a row each, but sooner."""
        return Engine(self.model, self.particles).filter_many(
            [{**self.fixed, **p} for p in points], rngs
        )

    @property
    def precision(self) -> int:
        """The number of particles. A search may change it, unless the user chose it."""
        return self.particles

    def with_precision(self, particles: int) -> Self:
        """The same simulator with another number of particles."""
        other = copy.copy(self)
        other.particles = particle_count(particles)
        return other

    @property
    def space(self) -> ParameterSpace:
        """The model's parameters, with those that were fixed."""
        return self.model.space.with_fixed(self.fixed)

    @property
    def defaults(self) -> dict[str, float | None]:
        """The value that each parameter takes when it is left out."""
        return {**self.model.params, **self.fixed}

    @property
    def transforms(self) -> Declared:
        return dict(self.model.transforms)

    @property
    def case(self) -> str:
        """``"iid"`` if the functions see neither the past nor the clock, else ``"stationary"``."""
        return "iid" if self.model._is_iid else "stationary"

    @property
    def releases_gil(self) -> bool:
        """Whether threads can run it side by side."""
        return self.model._program().compiled

    @property
    def fingerprint(self) -> str | None:
        """Differs whenever the model, data or settings do. None if that cannot be told."""
        digest = self.model._digest()
        return digest and f"{digest} {self.particles} {sorted(self.fixed.items())}"


def loglik_simulator(
    model: Model, particles: int | None = None, *, fixed: Mapping[str, float] | None = None
) -> FilterSimulator:
    """Make ``f(params, rng)``, which returns the pieces of one particle-filter run.

    Parameters
    ----------
    particles
        By default the model's own number, which `infer` raises where that is too few.
    fixed
        Values that replace the model's defaults.
    """
    return FilterSimulator(model, particles, fixed or {})
