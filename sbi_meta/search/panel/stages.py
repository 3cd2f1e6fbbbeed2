"""What a panel's searches share, and the simulator and the request that each is given."""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from types import SimpleNamespace
from typing import Any, Self

import numpy as np

from sbi_meta.core.protocols import Abilities
from sbi_meta.core.space import Coordinates, ParameterSpace
from sbi_meta.search import stored
from sbi_meta.search.panel.units import Unit, paired
from sbi_meta.search.problem import Problem
from sbi_meta.storage.state import doubts_state, restored_doubts

_WALK = 0.04  # Of the first window's reach: iterated filtering's step at each observation.
_ITERATIONS, _SWARM, _COOLING = 40, 1000, 0.2
_FIRST_WIDTH = 0.3  # Of that reach.
_STEEPEST = 4.0  # The drop in log-likelihood, for each observation, over that reach.
_CUT, _MOST_CUTS = 3.0, 30
_RIDGE = ("centre", "axes", "anchor", "slope", "bend", "gradient", "curvature")
SHARED = "shared"

Homes = dict[str, str | None]


def part_of(unit: str | None) -> str:
    """The name of the search for that unit's own quantities, or else for the shared ones."""
    return SHARED if unit is None else f"unit {unit}"


def _pilot(simulator: Any, params: Mapping[str, float], rng: Any) -> tuple[dict[str, Any], int]:
    return simulator.coupled(params, rng) if Abilities(simulator).has_coupling else ({}, 0)


def _with_coupling(simulator: Any, settings: Mapping[str, Any]) -> Any:
    return simulator.with_coupling(settings) if settings else simulator


class AlongRidges:
    """The panel's pieces at phi, with each unit's psi at its best."""

    def __init__(self, stage: "Stages") -> None:
        self.units, self.shared, self.fixed = stage.units, stage.shared, stage.fixed
        self.by_piece = stage.by_piece
        self.space, self.releases_gil = (
            stage.space_for(()),
            all(unit.simulator.releases_gil for unit in stage.units),
        )

    def __call__(self, params: Mapping[str, float], rng: np.random.Generator) -> np.ndarray:
        each = self._on_ridges(params)
        return np.concatenate([paired(f, x, rng, by_piece=self.by_piece)[0] for f, x in each])

    def _on_ridges(self, params: Mapping[str, float]) -> Iterator[tuple[Any, dict[str, float]]]:
        phi = self.shared.to_estimation(params)
        for unit in self.units:
            yield (
                unit.simulator,
                unit.own({**self.fixed, **params, **unit.natural(unit.ridge(phi))}),
            )

    def coupled(self, params: Mapping[str, float], rng: np.random.Generator) -> tuple[Any, int]:
        settings, trajectories = zip(
            *(_pilot(*x, rng) for x in self._on_ridges(params)), strict=True
        )
        return {"units": list(settings)}, max(trajectories)

    def with_coupling(self, settings: Mapping[str, Any]) -> Self:
        other, pairs = copy.copy(self), zip(self.units, settings["units"], strict=True)
        other.units = [replace(x, simulator=_with_coupling(x.simulator, own)) for x, own in pairs]
        return other


class OneUnit:
    """One unit's pieces, and a last one for all the other units."""

    is_unbiased = True

    def __init__(self, stage: "Stages", unit: Unit) -> None:
        self.unit, self.shared, self.fixed = unit, stage.shared, stage.fixed
        self.space, self.releases_gil = stage.space_for(unit.varied), unit.simulator.releases_gil
        self.simulator, self.is_adjustable = unit.simulator, unit.simulator.is_adjustable
        self.precision = unit.simulator.precision
        # At the maximum the gradients sum to zero, so the others' is minus this unit's.
        values, vectors = np.linalg.eigh(stage.curvature - unit.curvature)
        self.curvature = vectors * np.minimum(values, 0) @ vectors.T

    def with_precision(self, particles: int) -> Self:
        other = copy.copy(self)
        other.simulator, other.precision = self.simulator.with_precision(particles), particles
        return other

    def coupled(self, params: Mapping[str, float], rng: np.random.Generator) -> tuple[Any, int]:
        return _pilot(self.simulator, self.unit.own({**self.fixed, **params}), rng)

    def with_coupling(self, settings: Mapping[str, Any]) -> Self:
        other = copy.copy(self)
        other.simulator = _with_coupling(self.simulator, settings)
        return other

    def batch(self, points: Sequence[Mapping[str, float]], rngs: Sequence[Any]) -> np.ndarray:
        pieces = self.simulator.batch([self.unit.own({**self.fixed, **p}) for p in points], rngs)
        if not self.shared.dim:
            return pieces
        columns = {name: [p[name] for p in points] for name in self.shared.transforms}
        phi = self.shared.to_estimation({x: np.array(c) for x, c in columns.items()})
        offsets = phi - self.unit.anchor
        others = (offsets @ self.curvature * offsets).sum(axis=1) / 2 - offsets @ self.unit.gradient
        return np.column_stack([pieces, others])

    def __call__(self, params: Mapping[str, float], rng: np.random.Generator) -> np.ndarray:
        return self.batch([params], [rng])[0]


def within_reach(problem: Problem, simulator: Any, rng: np.random.Generator) -> Problem:
    """With a first window no wider than the data allow.

    Bounds or a start only suggest a scale, and may overstate it by any factor. So each reach is cut
    until a move that far costs no more than a few standard deviations an observation.
    """
    space, reach = problem.space, dict(zip(problem.coordinates.names, problem.reach, strict=True))
    fixed = {name: space.defaults[name] for name in space.fixed}

    def pieces(alone: Any, names: dict[str, str], own: Coordinates, z: np.ndarray) -> np.ndarray:
        values = fixed | {name: float(x) for name, x in own.to_natural(z).items()}
        return alone({x: values[name] for x, name in names.items() if name in values}, rng)

    for alone, names in simulator.units.values():
        if start := {x: problem.start[x] for x in sorted(names.values()) if x in problem.start}:
            own = space.coordinates(start)
            widths = np.array([reach[name] for name in own.names])
            widths = _narrowed(partial(pieces, alone, names, own), own.to_estimation(start), widths)
            reach |= dict(zip(own.names, widths, strict=True))
    return replace(problem, reach=np.array([*reach.values()]))


def _narrowed(
    pieces: Callable[[np.ndarray], np.ndarray], centre: np.ndarray, widths: np.ndarray
) -> np.ndarray:
    middle = pieces(centre)
    counted = np.isfinite(middle) & (middle != 0)

    def rise(point: np.ndarray) -> float:
        try:
            return float((pieces(point)[counted] - middle[counted]).sum())
        except ValueError:  # The model is not defined there.
            return -np.inf

    for k, axis in enumerate(np.eye(len(centre))):
        for _ in range(_MOST_CUTS):
            low, high = sorted(rise(centre + side * widths[k] * axis) for side in (-1, 1))
            # A fall that the other side repays is only the slope of a poor start.
            if -low <= _STEEPEST * (counted.sum() + max(high, 0.0)):
                break
            widths[k] /= _CUT
    return widths


def approach(problem: Problem, simulator: Any, rng: np.random.Generator) -> dict[str, float]:
    """Values near the maximum, by iterated filtering."""
    reach = dict(zip(problem.coordinates.names, problem.reach, strict=True))
    usual = float(np.median(problem.reach))
    steps = {name: _WALK * reach.get(name, usual) for name in problem.start}
    walker = simulator.in_space(problem.space)
    return walker.iterated_filter(problem.start, steps, _ITERATIONS, _SWARM, _COOLING, rng)


class Stages:
    """The units' ridges, which begin level at the values `near` the maximum."""

    def __init__(
        self, problem: Problem, simulator: Any, home: Homes, near: dict[str, float]
    ) -> None:
        self.problem, self.home, self.near, self.doubts = problem, home, near, simulator.doubts
        self.by_piece = False  # How `paired` removes the Jensen bias.
        space = problem.space
        self.fixed = {name: space.defaults[name] for name in space.fixed}
        self.reach = dict(zip(problem.coordinates.names, problem.reach, strict=True))
        self.units: list[Unit] = []
        self.shared = Coordinates((), {}, [])
        mine: dict[str | None, dict[str, float]] = {}
        for name in problem.start:
            mine.setdefault(self.home[name], {})[name] = near[name]
        phi = np.empty(0)
        if None in mine:
            self.shared = problem.space.coordinates(mine[None])
            phi = self.shared.to_estimation(mine[None])
        for label, (alone, names) in simulator.units.items():
            own = problem.space.coordinates(mine[label]) if label in mine else None
            psi, p = own.to_estimation(mine[label]) if own else np.empty(0), len(phi)
            level = [np.zeros(x) for x in ((len(psi), p), (len(psi), p, p), (p,), (p, p))]
            self.units.append(Unit(label, alone, names, own, psi, self.axes(own), phi, *level))

    def state(self) -> dict[str, Any]:
        """What `restored` needs."""
        return {
            "problem": stored.problem_state(self.problem),
            "home": self.home,
            "near": self.near,
            "by_piece": self.by_piece,
            "doubts": doubts_state(self.doubts),
            "units": {unit.label: (unit.simulator.precision, unit.names) for unit in self.units},
            "ridges": [{name: getattr(unit, name) for name in _RIDGE} for unit in self.units],
        }

    @classmethod
    def restored(cls, state: dict[str, Any]) -> Self:
        """Without simulators, which `with_simulator` brings."""
        units = {
            label: (SimpleNamespace(precision=particles), names)
            for label, (particles, names) in state["units"].items()
        }
        absent = SimpleNamespace(units=units, doubts=restored_doubts(state["doubts"]))
        stages = cls(
            stored.restored_problem(state["problem"]), absent, state["home"], state["near"]
        )
        stages.by_piece = state.get("by_piece", True)
        for unit, ridge in zip(stages.units, state["ridges"], strict=True):
            vars(unit).update({name: ridge[name] for name in _RIDGE if name in ridge})
        return stages

    def with_simulator(self, simulator: Any) -> Self:
        given, other = Abilities(simulator).units, copy.copy(self)
        if {x: names for x, (_, names) in given.items()} != {x.label: x.names for x in self.units}:
            raise ValueError(
                "The simulator does not have this fit's units and parameters. Give the same "
                "panel's as before."
            )
        other.units = [
            replace(x, simulator=given[x.label][0].with_precision(x.simulator.precision))
            for x in self.units
        ]
        return other

    def simulator_of(self, part: str) -> AlongRidges | OneUnit:
        if part == SHARED:
            return AlongRidges(self)
        return OneUnit(self, next(unit for unit in self.units if part_of(unit.label) == part))

    @property
    def curvature(self) -> np.ndarray:
        """Of the whole panel's profile in phi."""
        return np.sum([unit.curvature for unit in self.units], axis=0)

    def axes(self, coordinates: Coordinates | None) -> np.ndarray:
        usual, names = np.median(self.problem.reach), coordinates.names if coordinates else ()
        return _FIRST_WIDTH * np.diag([self.reach.get(name, usual) for name in names])

    def values(self) -> dict[str, float]:
        """Every varied parameter, at the anchors."""
        found = self.shared.to_natural(self.units[0].anchor)
        for unit in self.units:
            found |= unit.natural(unit.centre)
        return {name: float(x) for name, x in found.items()}

    def space_for(self, own: Sequence[str]) -> ParameterSpace:
        """With the other units' parameters fixed, for a derived quantity to see."""
        values = self.values().items()
        return self.problem.space.with_fixed(
            {x: y for x, y in values if self.home[x] and x not in own}
        )

    def request(
        self, label: str | None, coordinates: Sequence[Coordinates], errors: np.ndarray
    ) -> dict[str, Any]:
        """What `infer` is to be asked, about the unit `label` or else the shared parameters."""
        problem, values = self.problem, self.values()
        wanted = [name for name in problem.wanted if self.home[name] == label]
        start = {name: values[name] for each in coordinates for name in each.transforms}
        names = [name for each in coordinates for name in each.names]
        return {
            "start": start,
            "intervals": wanted or names[-1:],
            "derived": {x: problem.targets[x].function for x in wanted if x not in start},
            "scale": dict(zip(names, errors, strict=True)),
            "level": problem.levels,
            "case": problem.options.case,
        }
