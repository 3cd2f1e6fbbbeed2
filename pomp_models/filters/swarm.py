"""The filter of IF2, whose particles carry parameters that take a random walk."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from pomp_models.filters.method import Method
from pomp_models.filters.pfilter import pfilter
from pomp_models.model.model import Model
from pomp_models.model.panel import Panel
from sbi_meta.core.checks import known_names

_COOLING_ITERATIONS = 50  # As in pomp


class Swarm:
    """The particles' parameters, from one iteration to the next. The arguments are `mif`'s."""

    def __init__(
        self,
        model: Model,
        start: Mapping[str, float] | None,
        rw_sd: Mapping[str, float],
        particles: int,
        cooling: float,
        initial_values: Collection[str],
        threads: int = 1,
        method: Method | None = None,
    ) -> None:
        self.params = self.estimate = params = model.space.resolve(start)
        rw_sd, initial_values = model.space.expand(rw_sd), model.space.entries(initial_values)
        known_names("rw_sd", rw_sd, params)
        known_names("initial_values", initial_values, params)
        if not all(0 <= sd < np.inf for sd in rw_sd.values()) or not any(rw_sd.values()):
            raise ValueError(
                f"rw_sd is {dict(rw_sd)}. Give sizes of 0 or more, at least one positive."
            )
        if not 0 < cooling <= 1:
            raise ValueError(f"cooling is {cooling!r}. Give a fraction above 0, at most 1.")
        self.names = names = tuple(name for name in params if rw_sd.get(name))
        model.space.check(params, interior=names)
        self.coordinates = model.space.walking_coordinates(names, params)
        if (method := method or Method.of(model)).name == "ensemble":
            raise ValueError("mif needs a particle filter. To fit by the ensemble's, use infer.")
        if len(method.blocks) == 1:
            method = Method()
        program = model.program(names, params, by_unit=bool(method.blocks))
        self.engine = method.particle_engine(model, particles, threads=threads, program=program)
        # The block filter has a copy of a shared parameter for each unit.
        copies = [len(model.units) if program.swarm_rows[x] in program.copies else 1 for x in names]
        self._copied = np.repeat(np.arange(len(names)), copies)
        start_position = self.coordinates.to_estimation(params)[self._copied]
        self.positions = np.repeat(start_position[:, None], self.engine.particles, axis=1)
        n, self.cooling = len(model.times), cooling ** (1 / _COOLING_ITERATIONS)
        self.step_sizes = np.outer(self.cooling ** (np.arange(n) / n), [rw_sd[x] for x in names])
        self.step_sizes[1:, [name in initial_values for name in names]] = 0.0

    def iterate(self, rng: np.random.Generator) -> float:
        """Filter once more, and return the log-likelihood of the perturbed model."""
        self.positions = self.engine.iterate(
            self.params, self.positions, self.step_sizes[:, self._copied], rng
        )
        self.step_sizes *= self.cooling
        means = np.bincount(self._copied, self.positions.mean(axis=1)) / np.bincount(self._copied)
        centre = self.coordinates.to_natural(means)
        self.estimate = self.params | {name: float(value) for name, value in centre.items()}
        return float(self.engine.pieces.sum())


class PanelSwarm:
    """A swarm for each unit. They hand the shared parameters on from one to the next.

    A unit's own parameters are resampled only by its own data, so the cost is linear in the number
    of units.
    """

    def __init__(
        self,
        panel: Panel,
        start: Mapping[str, float] | None,
        rw_sd: Mapping[str, float],
        particles: int,
        cooling: float,
        initial_values: Collection[str],
        threads: int = 1,
        method: Method | None = None,
    ) -> None:
        self.params = self.estimate = panel.resolve(start)
        sizes, initial = panel.expand(rw_sd), panel.expand(dict.fromkeys(initial_values))
        known_names("rw_sd", sizes, self.params)
        known_names("initial_values", initial, self.params)
        self.names = tuple(name for name in self.params if sizes.get(name))
        if not self.names:
            raise ValueError(f"rw_sd is {dict(rw_sd)}. Give at least one positive size.")
        self.swarms, self.resting = [], []
        for unit, own in panel.split(self.params).items():
            model, names = panel.units[unit], panel.names[unit]
            if steps := {x: sizes[name] for x, name in names.items() if sizes.get(name)}:
                first = [x for x, name in names.items() if name in initial]
                swarm = Swarm(model, own, steps, particles, cooling, first, threads, method)
                self.swarms.append((swarm, [names[x] for x in swarm.names]))
            else:
                self.resting.append((model, own))
        self.particles, self.positions = particles, {}  # type: ignore[var-annotated]

    def iterate(self, rng: np.random.Generator) -> float:
        """Filter each unit once more, and return the log-likelihood of the perturbed model."""
        total = sum(pfilter(*x, particles=self.particles, rng=rng).loglik for x in self.resting)
        self.estimate = dict(self.estimate)
        for swarm, names in self.swarms:
            rows = zip(names, swarm.positions, strict=True)
            swarm.positions = np.array([self.positions.get(name, row) for name, row in rows])
            total += swarm.iterate(rng)
            self.positions |= dict(zip(names, swarm.positions, strict=True))
            self.estimate |= {x: swarm.estimate[y] for x, y in zip(names, swarm.names, strict=True)}
        return total


def new_swarm(model: Model | Panel, *settings: Any) -> Swarm | PanelSwarm:
    return PanelSwarm(model, *settings) if isinstance(model, Panel) else Swarm(model, *settings)
