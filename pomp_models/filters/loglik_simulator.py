"""A model's particle filter as a log-likelihood simulator: the link to `sbi_meta`."""

import copy
import threading
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from pomp_models.checks import particle_count
from pomp_models.engine.engine import ONE_GROUP, Engine
from pomp_models.filters.swarm import new_swarm
from pomp_models.model.model import Model, check_model, with_transforms
from pomp_models.model.panel import Panel
from sbi_meta.core.checks import Seed, generator, whole_number
from sbi_meta.core.doubts import Doubt
from sbi_meta.core.space import Declared, ParameterSpace, as_dict
from sbi_meta.core.transforms import TRANSFORMS

_MOST_IDLE = 16  # Engines kept for later calls
_lock = threading.Lock()


class FilterSimulator:
    """``f(params, rng)`` runs one filter and returns its per-observation pieces."""

    is_unbiased = True
    """The exponential of the pieces' sum estimates the likelihood without bias."""

    def __init__(self, model: Any, particles: int | None, fixed: Mapping[str, float]) -> None:
        self.is_adjustable = particles is None
        particles = model.particles if particles is None else particles
        self.model, self.fixed = model, dict(fixed)
        self.particles = particle_count(particles)
        self._idle: list[Engine] = []  # Shared with the copies that `with_precision` makes

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_idle": []}

    def __call__(self, params: Mapping[str, float], rng: Seed = None) -> np.ndarray:
        return self.batch([params], [generator(rng)])[0]

    def batch(
        self, points: Sequence[Mapping[str, float]], rngs: Sequence[np.random.Generator]
    ) -> np.ndarray:
        """The same as one call for each point, a row each, but sooner."""
        engine = self._take_engine()
        pieces = engine.filter_many([{**self.fixed, **p} for p in points], rngs)
        if engine.particles <= ONE_GROUP:  # A larger one takes far longer to run than to build.
            with _lock:
                self._idle[:] = [*self._idle[1 - _MOST_IDLE :], engine]
        return pieces

    def _take_engine(self) -> Engine:
        with _lock:
            for k, engine in enumerate(self._idle):
                if engine.particles == self.particles and engine.model is self.model:
                    return self._idle.pop(k)
        return Engine(self.model, self.particles)

    def iterated_filter(
        self,
        start: Mapping[str, float],
        rw_sd: Mapping[str, float],
        iterations: int,
        particles: int,
        cooling: float,
        rng: Seed = None,
    ) -> dict[str, float]:
        """Every parameter's value after `mif`, which is not evaluated there.

        Parameters that only `rinit` takes are treated as initial values.
        """
        start, rng = {**self.fixed, **start}, generator(rng)
        swarm = new_swarm(self.model, start, rw_sd, particles, cooling, self.initial_values)
        for _ in range(whole_number("iterations", iterations)):
            swarm.iterate(rng)
        return swarm.estimate

    def in_space(self, space: ParameterSpace) -> "FilterSimulator":
        """With the transforms of `space`, on which its `iterated_filter` then walks."""
        own = self.model.space.declared
        given = {key: kind for key, kind in space.declared.items() if kind != TRANSFORMS["none"]}
        if own | given == own:
            return self
        return FilterSimulator(with_transforms(self.model, own | given), self.particles, self.fixed)

    @property
    def initial_values(self) -> set[str]:
        """The parameters that only `rinit` takes."""
        return self.model.program().initial_values

    @property
    def doubts(self) -> tuple[Doubt, ...]:
        """The model's doubts about its data, which a fit repeats."""
        return self.model.doubts

    @property
    def precision(self) -> int:
        """The number of particles. A search may change it, unless the user chose it."""
        return self.particles

    def with_precision(self, particles: int) -> Self:
        """The same simulator with another number of particles."""
        other = copy.copy(self)
        other.particles, other._idle = particle_count(particles), self._idle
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
        return "iid" if self.model.is_iid else "stationary"

    @property
    def releases_gil(self) -> bool:
        """Whether threads can run it side by side."""
        return self.model.program().is_compiled

    @property
    def fingerprint(self) -> str | None:
        """Differs whenever the model, data or settings do. None if that cannot be told."""
        digest = self.model.fingerprint
        return digest and f"{digest} {self.particles} {sorted(self.fixed.items())}"

    @property
    def former_fingerprint(self) -> tuple[str, bool] | None:
        """Version 0.2's, and whether any other certainly means another simulator."""
        former = self.model.former_fingerprint
        return former and (f"{former[0]} {self.particles} {sorted(self.fixed.items())}", former[1])


class PanelSimulator(FilterSimulator):
    """Filters each unit of a panel, and returns the pieces of one after another."""

    def __init__(self, panel: Panel, particles: int | None, fixed: Mapping[str, float]) -> None:
        super().__init__(panel, particles, panel.expand(fixed))
        self._filters = {u: FilterSimulator(x, particles, {}) for u, x in panel.units.items()}

    def batch(
        self, points: Sequence[Mapping[str, float]], rngs: Sequence[np.random.Generator]
    ) -> np.ndarray:
        own = [self.model.split({**self.fixed, **self.model.expand(p)}) for p in points]
        filters = ((u, f.with_precision(self.particles)) for u, f in self._filters.items())
        return np.hstack([f.batch([point[unit] for point in own], rngs) for unit, f in filters])

    @property
    def units(self) -> dict[str, tuple[FilterSimulator, dict[str, str]]]:
        """Each unit's simulator, and the panel's names for its parameters."""
        return {
            unit: (f.with_precision(self.particles), self.model.names[unit])
            for unit, f in self._filters.items()
        }

    def in_space(self, space: ParameterSpace) -> "PanelSimulator":
        panel, units = self.model, {}
        for unit, names in panel.names.items():
            own = {name: x for x, name in names.items()}
            groups = [tuple(map(own.get, x)) for x in space.simplexes if own.keys() >= {*x}]
            kinds = {x: space.transforms[name] for x, name in names.items()}
            units[unit] = with_transforms(
                panel.units[unit], dict.fromkeys(groups, "simplex") | kinds
            )
        return PanelSimulator(Panel(units, panel.specific), self.particles, self.fixed)

    @property
    def initial_values(self) -> set[str]:
        return {
            self.model.names[unit][name]
            for unit, model in self.model.units.items()
            for name in model.program().initial_values
        }

    @property
    def releases_gil(self) -> bool:
        return all(f.releases_gil for f in self._filters.values())


def loglik_simulator(
    model: Model | Panel, particles: int | None = None, *, fixed: Mapping[str, float] | None = None
) -> FilterSimulator:
    """Make ``f(params, rng)``, which returns the pieces of one particle-filter run.

    Parameters
    ----------
    particles
        By default the model's own number, which `infer` raises where that is too few.
    fixed
        Values that replace the model's defaults.

    Returns
    -------
    FilterSimulator

    Examples
    --------
    >>> import pomp_models as pm
    >>> f = pm.loglik_simulator(pm.stochastic_volatility([1.0, -2.0, 0.5]), particles=100)
    >>> f({"kappa": 0.9}, rng=1).shape
    (3,)
    """
    if isinstance(model, Panel):
        return PanelSimulator(model, particles, as_dict("fixed", fixed))
    check_model(model)
    return FilterSimulator(model, particles, as_dict("fixed", fixed))
