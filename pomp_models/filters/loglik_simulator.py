"""A model's particle filter as a log-likelihood simulator: the link to `sbi_meta`."""

import contextlib
import copy
import functools
import hashlib
import itertools
import threading
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from pomp_models.checks import particle_count
from pomp_models.engine.blocks import BlockEngine
from pomp_models.engine.coupled import Coupling
from pomp_models.engine.engine import ONE_GROUP, Engine
from pomp_models.engine.ensemble import enough_members
from pomp_models.filters.diagnostics import collapse_remedy, density_doubts, has_counts
from pomp_models.filters.method import AnyEngine, Blocks, Method
from pomp_models.filters.pairings import pairings
from pomp_models.filters.pilot import tune
from pomp_models.filters.swarm import new_swarm
from pomp_models.model.model import Model, check_model, with_transforms
from pomp_models.model.panel import Panel
from sbi_meta.core.checks import Seed, generator, whole_number
from sbi_meta.core.doubts import ApproximationWarning, Doubt, warn
from sbi_meta.core.space import Declared, ParameterSpace, as_dict
from sbi_meta.core.transforms import TRANSFORMS

_MOST_IDLE = 16  # Engines kept for later calls
_PROBE_PARTICLES, _PROBE_TIMES = 8, 50
_USUAL = Method()
_lock = threading.Lock()


class FilterSimulator:
    """``f(params, rng)`` runs one filter and returns its per-observation pieces."""

    def __init__(
        self, model: Any, particles: int | None, fixed: Mapping[str, float], method: Method = _USUAL
    ) -> None:
        self.is_adjustable, self._least = particles is None, 0
        if method.name == "ensemble":  # Its bias sets the number of members, and not its noise.
            self.is_adjustable, self._least = False, max(map(enough_members, _models_in(model)))
        particles = max(model.particles, self._least) if particles is None else particles
        self.model, self.fixed, self.method = model, model.space.expand(fixed), method
        self.particles = particle_count(particles)
        self._coupling: Coupling | None = None
        self._noticed: list[Doubt] = []  # Shared with all copies, so that they warn once
        self._idle: list[AnyEngine] = []  # Shared with the copies that `with_precision` makes

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_idle": []}

    def __call__(self, params: Mapping[str, float], rng: Seed = None) -> np.ndarray:
        return self.batch([params], [generator(rng)])[0]

    def batch(
        self, points: Sequence[Mapping[str, float]], rngs: Sequence[np.random.Generator]
    ) -> np.ndarray:
        """The same as one call for each point, a row each, but sooner."""
        engine = self._take_engine()
        pieces = engine.filter_many([self._with_fixed(p) for p in points], rngs)
        # A larger one takes far longer to run than to build.
        if engine.particles * engine.program.terms <= ONE_GROUP:
            with _lock:
                self._idle[:] = [*self._idle[1 - _MOST_IDLE :], engine]
        if len(pieces) and pieces[0, 0] >= 0 and not self._noticed and isinstance(engine, Engine):
            self._noticed += density_doubts(self.model, pieces[0])
            warn(self._noticed)
        return pieces

    def _with_fixed(self, params: Mapping[str, float]) -> dict[str, float]:
        return self.fixed | self.model.space.expand(params)

    def _take_engine(self) -> AnyEngine:
        particles = 1 if self.is_deterministic else self.particles
        with _lock:
            for k, engine in enumerate(self._idle):
                if engine.particles == particles and engine.model is self.model:
                    return self._idle.pop(k)
        if self._coupling is None or self.is_deterministic or self.method.name == "ensemble":
            return self.method.engine(self.model, particles)
        return self.method.coupled_engine(self.model, particles, self._coupling)

    @property
    def approximation(self) -> str:
        """What the likelihood rests on, in words, if it is not the model's own."""
        return "" if self.is_deterministic else self.method.approximation

    @property
    def is_unbiased(self) -> bool:
        """Whether the exponential of the pieces' sum estimates the likelihood without bias."""
        return not self.approximation

    @property
    def remedy(self) -> str:
        """What may save the filter from collapse, other than more particles."""
        return collapse_remedy(self.model, self.method)

    @property
    def blocks(self) -> list[list[str]] | None:
        """The units of each block, for the block filter."""
        return self.method.named_blocks(self.model)

    def by_block(self, params: Mapping[str, float], rng: Seed = None) -> np.ndarray:
        """The pieces of one run of the block filter, with a column for each block."""
        if not isinstance(engine := self._take_engine(), BlockEngine):
            raise ValueError("by_block needs the block filter. Give the model units.")
        engine.filter_many([self._with_fixed(params)], [generator(rng)])
        return engine.block_pieces.copy()

    def with_paired_blocks(self, params: Mapping[str, float], rng: Seed = None) -> list[Self]:
        """Simulators that each join some blocks in pairs: those most dependent at `params`."""
        params, others = self.model.space.resolve(self._with_fixed(params)), []
        for blocks in pairings(self.model, self.method.blocks, params, generator(rng)):
            others.append(other := copy.copy(self))
            other.method, other._coupling, other._idle = Method("block", blocks), None, []
        return others

    def coupled(self, params: Mapping[str, float], rng: Seed = None) -> tuple[dict[str, Any], int]:
        """Settings for `with_coupling` from a pilot run at `params`, and its trajectories.

        The settings are JSON values, and suit any number of particles.
        """
        params = self.model.space.resolve(self._with_fixed(params))
        if self.is_deterministic or self.particles == 1 or self.method.name == "ensemble":
            return Coupling.untuned(self.model).to_json(), 0
        coupling, trajectories = tune(
            self.model, self.method, params, self.particles, generator(rng)
        )
        return coupling.to_json(), trajectories

    def with_coupling(self, settings: Mapping[str, Any]) -> Self:
        """The same simulator, whose error under one seed changes slowly with the parameters.

        It estimates the same likelihood. `precision` is then its mean particles over time.
        """
        other = copy.copy(self)
        other._coupling, other._idle = Coupling.from_json(settings, self.model), []
        return other

    @functools.cached_property
    def is_deterministic(self) -> bool:
        """Whether `rinit` and `rprocess` are known to draw nothing. One particle is then run."""
        return self.method.name != "ensemble" and self.model.program().is_deterministic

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
        start, rng, first = self._with_fixed(start), generator(rng), self.initial_values
        swarm = new_swarm(self.model, start, rw_sd, particles, cooling, first, 1, self.method)
        for _ in range(whole_number("iterations", iterations)):
            swarm.iterate(rng)
        return swarm.estimate

    def in_space(self, space: ParameterSpace) -> "FilterSimulator":
        """With the transforms of `space`, on which its `iterated_filter` then walks."""
        own = self.model.space.declared
        given = {key: kind for key, kind in space.declared.items() if kind != TRANSFORMS["none"]}
        if own | given == own:
            return self
        other = FilterSimulator(
            with_transforms(self.model, own | given), self.particles, self.fixed, self.method
        )
        other._coupling = self._coupling
        return other

    @property
    def initial_values(self) -> set[str]:
        """The parameters that only `rinit` takes."""
        return self.model.program().initial_values

    @property
    def doubts(self) -> tuple[Doubt, ...]:
        """The doubts about the model and its data, which a fit repeats."""
        message = (
            f"The ensemble's {self.particles:,} members are few for these data, which biases the "
            f"estimates of variances. Give at least {self._least:,}."
        )
        few = [ApproximationWarning(message)] * (2 * self.particles < self._least)
        return (*self.model.doubts, *self._density_doubts(), *few)

    def _density_doubts(self) -> tuple[Doubt, ...]:
        """From the filters so far, or else from the start of a small one at the defaults."""
        if not self._noticed and has_counts(self.model) and self.method.name != "ensemble":
            # The defaults may be incomplete or invalid. The real filters then report what matters.
            with contextlib.suppress(ValueError):
                engine, n = (
                    Engine(self.model, _PROBE_PARTICLES),
                    min(len(self.model.times), _PROBE_TIMES),
                )
                engine.start(self.fixed, np.random.default_rng(0))
                engine.filter(0, n)
                self._noticed += density_doubts(self.model, engine.pieces[:n])
        return tuple(self._noticed)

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
        return self.method.name != "ensemble" and self.model.program().is_compiled

    @property
    def fingerprint(self) -> str | None:
        """Differs whenever the model, data or settings do. None if that cannot be told."""
        digest = self.model.fingerprint
        if digest and self.method.name == "ensemble":
            each = [x.program().fingerprint_of("rmeasure") for x in _models_in(self.model)]
            digest = f"{digest} {each}" if all(each) else None
        return digest and f"{digest} {self.particles} {sorted(self.fixed.items())}{self._tuning}"

    @property
    def _tuning(self) -> str:
        """The method's and the coupling's part of the fingerprint."""
        method = "" if self.method == _USUAL else f" {self.method.name} {self.method.blocks}"
        if self._coupling is None:
            return method
        digest = hashlib.sha256(repr(self._coupling.to_json()).encode()).hexdigest()
        return f"{method} coupled {digest}"

    @property
    def data_fingerprint(self) -> str:
        """Of the observed series, whatever their names, their order or their gaps."""
        models = self.model.units.values() if isinstance(self.model, Panel) else [self.model]
        tables = [np.column_stack([x.data[y] for y in x.variables.observed]) for x in models]
        series = [(x[~np.isnan(x)] + 0.0).astype("<f8").tobytes() for y in tables for x in y.T]
        return hashlib.sha256(b"".join(sorted(series))).hexdigest()

    @property
    def former_fingerprint(self) -> tuple[str, bool] | None:
        """Version 0.2's, and whether any other certainly means another simulator."""
        former = None if self._tuning else self.model.former_fingerprint
        return former and (f"{former[0]} {self.particles} {sorted(self.fixed.items())}", former[1])


class PanelSimulator(FilterSimulator):
    """Filters each unit of a panel, and returns the pieces of one after another."""

    def __init__(
        self, panel: Panel, particles: int | None, fixed: Mapping[str, float], method: Method
    ) -> None:
        super().__init__(panel, particles, panel.expand(fixed), method)
        self._filters = {
            u: FilterSimulator(x, particles, {}, method) for u, x in panel.units.items()
        }

    def _with_fixed(self, params: Mapping[str, float]) -> dict[str, float]:
        return self.fixed | self.model.expand(params)

    @property
    def remedy(self) -> str:
        return next(iter(self._filters.values())).remedy

    def batch(
        self, points: Sequence[Mapping[str, float]], rngs: Sequence[np.random.Generator]
    ) -> np.ndarray:
        own = [self.model.split(self._with_fixed(p)) for p in points]
        filters = ((u, f.with_precision(self.particles)) for u, f in self._filters.items())
        return np.hstack([f.batch([point[unit] for point in own], rngs) for unit, f in filters])

    def coupled(self, params: Mapping[str, float], rng: Seed = None) -> tuple[dict[str, Any], int]:
        """Each unit has its own pilot. A trajectory goes through all the units."""
        own, rng = self.model.split(self._with_fixed(params)), generator(rng)
        pilots = {unit: f.coupled(own[unit], rng) for unit, (f, _) in self.units.items()}
        settings = {"units": {unit: pilot[0] for unit, pilot in pilots.items()}}
        return settings, max(pilot[1] for pilot in pilots.values())

    def with_coupling(self, settings: Mapping[str, Any]) -> Self:
        units = settings.get("units") if isinstance(settings, Mapping) else None
        if not isinstance(units, Mapping) or units.keys() != self._filters.keys():
            raise ValueError(
                "The coupling's settings are not for this panel's units. Use those that coupled() "
                "returns for the same panel."
            )
        other = copy.copy(self)
        other._filters = {unit: f.with_coupling(units[unit]) for unit, f in self._filters.items()}
        return other

    @functools.cached_property
    def is_deterministic(self) -> bool:
        return all(f.is_deterministic for f in self._filters.values())

    def _density_doubts(self) -> tuple[Doubt, ...]:
        each = (doubt for f in self._filters.values() for doubt in f._density_doubts())
        return tuple(itertools.islice(each, 1))

    @property
    def _tuning(self) -> str:
        return "".join(f._tuning for f in self._filters.values())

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
        other = PanelSimulator(
            Panel(units, panel.specific), self.particles, self.fixed, self.method
        )
        for unit, f in other._filters.items():
            f._coupling = self._filters[unit]._coupling
        return other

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
    model: Model | Panel,
    particles: int | None = None,
    *,
    fixed: Mapping[str, float] | None = None,
    method: str | None = None,
    blocks: Blocks = None,
) -> FilterSimulator:
    """Make ``f(params, rng)``, which returns the pieces of one run of a filter.

    Parameters
    ----------
    particles
        By default the model's own number, which `infer` raises where that is too few. The ensemble
        filter gets as many members as the size of the data calls for.
    fixed
        Values that replace the model's defaults.
    method, blocks
        As in `pfilter`.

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
    if not isinstance(model, Panel):
        check_model(model)
    return new_simulator(
        model, particles, as_dict("fixed", fixed), Method.of(model, method, blocks)
    )


def _models_in(model: Model | Panel) -> list[Model]:
    return list(model.units.values()) if isinstance(model, Panel) else [model]


def new_simulator(model: Any, *settings: Any) -> FilterSimulator:
    return (PanelSimulator if isinstance(model, Panel) else FilterSimulator)(model, *settings)
