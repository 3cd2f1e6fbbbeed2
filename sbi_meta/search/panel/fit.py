"""A panel's intervals, from searches that each have few parameters.

1. Iterated filtering comes near the top, and `ridges` finds each unit's best psi for every phi.
2. The shared phi is inferred from the whole panel, with each psi on its ridge. That is its profile.
3. Each unit's psi is inferred together with phi from that unit alone, plus the other units' profile
   in phi. That is the sum of many terms, and is taken to be quadratic.
"""

import copy
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from sbi_meta.core import doubts
from sbi_meta.core.space import Coordinates, NaturalValues, ParameterSpace
from sbi_meta.results.inference import InferResult
from sbi_meta.results.metamodel import interval_columns
from sbi_meta.running.runner import Runner, digest
from sbi_meta.search.panel import ridges
from sbi_meta.search.panel.units import Unit, paired
from sbi_meta.search.problem import MOST_FOR_WINDOW, Problem

_WALK = 0.04  # Of the first window's reach: iterated filtering's step at each observation.
_ITERATIONS, _SWARM, _COOLING = 40, 1000, 0.2
_FIRST_WIDTH = 0.3  # Of that reach.
_SHARES = (
    0.3,
    0.15,
    0.4,
)  # Of a given budget. Each point of the second stage is a pair of filters.
_LEAST_BUDGET = 2000
_LOPSIDED = 2.0  # One side of an interval over the other, past which a profile is not quadratic.
_SHARED = "shared"


def homes(problem: Problem, simulator: Any) -> dict[str, str | None] | None:
    """The unit that each quantity belongs to, if the problem is one to be fitted unit by unit."""
    if not hasattr(simulator, "units") or problem.coordinates.dim <= MOST_FOR_WINDOW:
        return None
    units, owners = simulator.units, {}  # type: ignore[var-annotated]
    for label, (_, names) in units.items():
        owners |= {name: label for own, name in names.items() if own != name}
    found: dict[str, str | None] = {name: owners.get(name) for name in problem.start}
    start, steps = problem.centre, np.diag(problem.reach)
    for name in problem.targets.keys() - found.keys():
        moves = problem.targets[name](start + steps) != problem.targets[name](start)
        involved = {found[x] for x in np.array(problem.coordinates.names)[moves]} - {None}
        if len(involved) > 1:
            return None
        found[name] = involved.pop() if involved else None
    return found if len({*found.values()} - {None}) > 1 else None


class _AlongRidges:
    """The panel's pieces at phi, with each unit's psi at its best."""

    def __init__(self, stage: "_Stages") -> None:
        self.units, self.shared, self.fixed = stage.units, stage.shared, stage.fixed
        self.space, self.releases_gil = stage.space_for(()), stage.simulator.releases_gil

    def __call__(self, params: Mapping[str, float], rng: np.random.Generator) -> np.ndarray:
        phi, pieces = self.shared.to_estimation(params), []
        for unit in self.units:
            own = unit.own({**self.fixed, **params, **unit.natural(unit.ridge(phi))})
            pieces.append(paired(unit.simulator, own, rng)[0])
        return np.concatenate(pieces)


class _OneUnit:
    """One unit's pieces, and a last one for all the other units."""

    is_unbiased = True

    def __init__(self, stage: "_Stages", unit: Unit, curvature: np.ndarray) -> None:
        self.unit, self.shared, self.fixed = unit, stage.shared, stage.fixed
        self.space, self.releases_gil = stage.space_for(unit.varied), unit.simulator.releases_gil
        self.simulator, self.is_adjustable = unit.simulator, unit.simulator.is_adjustable
        self.precision = unit.simulator.precision
        # At the top the gradients sum to zero, so the others' is minus this unit's.
        values, vectors = np.linalg.eigh(curvature - unit.curvature)
        self.curvature = vectors * np.minimum(values, 0) @ vectors.T

    def with_precision(self, particles: int) -> Self:
        other = copy.copy(self)
        other.simulator, other.precision = self.simulator.with_precision(particles), particles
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


class _Stages:
    def __init__(self, problem: Problem, simulator: Any, home: dict[str, str | None]) -> None:
        self.problem, self.simulator, self.home = problem, simulator, home
        space = problem.space
        self.fixed = {name: space.defaults[name] for name in space.fixed}
        self.reach = dict(zip(problem.coordinates.names, problem.reach, strict=True))
        self.units: list[Unit] = []
        self.shared = Coordinates((), {}, [])

    def approach(self, rng: np.random.Generator) -> None:
        problem, usual = self.problem, float(np.median(self.problem.reach))
        steps = {name: _WALK * self.reach.get(name, usual) for name in problem.start}
        near = self.simulator.iterated_filter(
            problem.start, steps, _ITERATIONS, _SWARM, _COOLING, rng
        )
        mine: dict[str | None, dict[str, float]] = {}
        for name in problem.start:
            mine.setdefault(self.home[name], {})[name] = near[name]
        phi = np.empty(0)
        if None in mine:
            self.shared = problem.space.coordinates(mine[None])
            phi = self.shared.to_estimation(mine[None])
        for label, (simulator, names) in self.simulator.units.items():
            own = problem.space.coordinates(mine[label]) if label in mine else None
            psi, p = own.to_estimation(mine[label]) if own else np.empty(0), len(phi)
            ridge = phi, np.zeros((len(psi), p)), np.zeros(p), np.zeros((p, p))
            self.units.append(Unit(label, simulator, names, own, psi, self.axes(own), *ridge))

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


def fit_panel(
    problem: Problem,
    simulator: Any,
    home: dict[str, str | None],
    infer: Callable[..., InferResult],
    budget: int | None,
    **running: Any,
) -> InferResult:
    """`running` holds `infer`'s rng, workers, executor, checkpoint and progress."""
    if budget is not None and budget < _LEAST_BUDGET:
        raise ValueError(
            f"budget is {budget}, too small for a panel. The least that would do is "
            f"{_LEAST_BUDGET}; leave it out, and infer chooses."
        )
    budgets = [budget and int(share * budget) for share in _SHARES]
    stages = _Stages(problem, simulator, home)
    identity = {"start": digest(problem.centre, problem.reach), "budget": budget}
    each = ridges.EachUnit(stages.units, stages.fixed, simulator)
    is_settled, curvature = True, np.zeros((0, 0))
    parts: dict[str, InferResult] = {}

    def run(label: str, number: int, *arguments: Any, **options: Any) -> None:
        path = running["checkpoint"] and f"{os.fspath(running['checkpoint'])}.{number}"
        options |= running | {"rng": runner.generator(2 + number), "checkpoint": path}
        with warnings.catch_warnings(action="ignore", category=doubts.Doubt):
            parts[label] = infer(*arguments, **options)

    with Runner(each, identity=identity, total=0, **running) as runner:
        stages.approach(runner.generator(1))
        units, shared = stages.units, stages.shared
        if shared.dim:
            size = 2 * ridges.round_size(shared.dim, units)
            rounds = min(ridges.MOST_ROUNDS, max(2, (budgets[0] or 10**9) // size))
            is_settled = ridges.find_ridges(units, shared, stages.axes(shared), runner, rounds)
    errors = np.empty(0)
    if shared.dim:
        curvature = sum((unit.curvature for unit in units), np.zeros((shared.dim, shared.dim)))
        widest = np.diag(stages.axes(shared).diagonal() ** -2.0) / 25
        values, vectors = np.linalg.eigh(-curvature)
        errors = np.sqrt(np.linalg.inv(vectors * values.clip(0) @ vectors.T + widest).diagonal())
        options = stages.request(None, [shared], 3 * errors)
        options |= {"method": problem.method, "batch_size": problem.options.batch_size}
        run(_SHARED, 0, _AlongRidges(stages), budget=budgets[1], **options)
        ridges.move_anchors(units, shared.to_estimation(parts[_SHARED].params))
    asked = {home[name] for name in problem.wanted}
    for k, unit in enumerate(units, 1):
        if unit.coordinates and (unit.label in asked or not shared.dim):
            widths = np.r_[errors, np.linalg.norm(unit.axes, axis=1)]
            options = stages.request(unit.label, [shared, unit.coordinates], 2 * widths)
            one = _OneUnit(stages, unit, curvature)
            run(f"unit {unit.label}", k, one, method="profile", budget=budgets[2], **options)
    result = _Parts(stages, parts, 2 * runner.count, is_settled).result()
    doubts.warn(result.doubts)
    return result


@dataclass(frozen=True)
class _Parts:
    """The searches, which together make one result."""

    stages: _Stages
    fits: dict[str, InferResult]
    first_budget: int
    is_settled: bool

    def extend(self, budget: int | None, **options: Any) -> InferResult:
        # The shared search runs pairs of filters, and the units' together run one panel.
        if options.get("checkpoint"):
            raise ValueError("A panel's searches keep their own checkpoints. Leave it out.")
        with warnings.catch_warnings(action="ignore", category=doubts.Doubt):
            fits = {
                x: fit.extend(budget and budget // 3, **options) for x, fit in self.fits.items()
            }
        result = replace(self, fits=fits).result()
        doubts.warn(result.doubts)
        return result

    def save(self, path: str | os.PathLike[str]) -> None:
        raise ValueError("A fit that was made unit by unit cannot be saved. Keep its to_json().")

    def result(self) -> InferResult:
        problem, home, fits = self.stages.problem, self.stages.home, self.fits
        source = {x: fits.get(f"unit {home[x]}" if home[x] else _SHARED) for x in problem.targets}
        params = self.stages.values()
        params |= {x: fit.params[x] for x in params if (fit := source[x]) is not None}
        point = problem.coordinates.to_estimation(params)
        top = {x: (float(target(point)), target.transform) for x, target in problem.targets.items()}
        given: dict[str, Any] = {name: source[name] for name in problem.wanted}
        answers = {name: fit._answers[name] for name, fit in given.items()}
        first = next(iter(fits.values()))
        heights = [first] if _SHARED in fits else list(fits.values())
        loglik = sum(fit.loglik for fit in heights)
        error = float(np.hypot.reduce([fit.loglik_se for fit in heights]))
        share = {x: 2.0 if x == _SHARED else 1 / len(self.stages.units) for x in fits}
        ends = [answer.ends(problem.levels) for answer in answers.values()]
        return replace(
            first,
            **interval_columns(problem.wanted, problem.levels, ends),
            params=NaturalValues(problem.space.completed(params)),
            methods={name: answer.method for name, answer in answers.items()},
            reasons={name: fit.reasons[name] for name, fit in given.items() if name in fit.reasons},
            loglik=loglik,
            loglik_se=error,
            peaks=[{"params": params, "loglik": loglik, "loglik_se": error, "starts": 1}],
            budget=self.first_budget + round(sum(fits[x].budget * share[x] for x in fits)),
            trajectories=None,
            undetermined=tuple(name for name, fit in given.items() if name in fit.undetermined),
            n_failed=sum(fit.n_failed for fit in fits.values()),
            advice={name: fit.advice[name] for name, fit in given.items() if name in fit.advice},
            _answers=answers,
            _top=top | {name: (x.estimate, x.transform) for name, x in answers.items()},
            _search=self,
            doubts=self._doubts(),
        )

    def _doubts(self) -> tuple[doubts.Doubt, ...]:
        found = list(self.stages.simulator.doubts)
        found += [
            type(x)(f"For {part}: {x}") for part, fit in self.fits.items() for x in fit.doubts
        ]
        if not self.is_settled or self.stages.problem.box:
            message = (
                "The units' own parameters had not settled, or were searched from the middle of "
                "their ranges only. Start again from this estimate, or from another."
            )
            found.append(doubts.NotSettledWarning(message))
        if lopsided := len(self.fits) > 1 and _lopsided(self.fits.get(_SHARED), self.stages.shared):
            message = (
                f"The profile of {', '.join(lopsided)} is far from quadratic, which the intervals "
                "of the units' own parameters assume. Take those as rough, or fix it."
            )
            found.append(doubts.MisfitWarning(message))
        return tuple(found)


def _lopsided(fit: InferResult | None, shared: Coordinates) -> list[str]:
    found = []
    for name, answer in fit._answers.items() if fit else ():
        sides = np.abs(np.ravel(answer.ends(np.array([0.95]))[:2]) - answer.estimate)
        if name in shared.names and not sides.max() < _LOPSIDED * sides.min():
            found.append(name)
    return found
