"""The first stages of a global search, by iterated filtering (Ionides and others, 2015).

Far from the maximum, one pass with perturbed parameters gains as much as hundreds of plain filters.
Near it the perturbations blur the model, so Newton's method takes over.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sbi_meta.core.protocols import Abilities
from sbi_meta.running.runner import Runner
from sbi_meta.search.ledger import Ledger, Request, totals_of
from sbi_meta.search.problem import Problem

_STAGES = 3  # Each keeps half of the starts, and halves the perturbations.
_SHARE = 0.4  # Of the simulations that are left.
_PASS_COST = 3  # In plain filters.
_FINALISTS = 4
_ITERATIONS = (10, 100)  # The range for a stage.
_WALK = 0.5  # How far a parameter's random walk spreads in the first pass, under a transform.
_RANGE_UNITS = 4  # Without one, its range counts as this many such units.
_LEAST_PARTICLES = 500  # With fewer, the swarm of parameters is too thin to select from.
_REPLICATES = 3
_STAGE = "(stage)"  # A column of the design that no parameter can be named.


@dataclass(frozen=True)
class _Improver:
    """A simulator for `Runner` that returns the parameters after one stage."""

    simulator: Any
    steps: dict[str, float]
    iterations: int
    particles: int

    @property
    def releases_gil(self) -> bool:
        return bool(Abilities(self.simulator).releases_gil)

    def __call__(self, params: dict[str, float], rng: np.random.Generator) -> list[float]:
        start = {name: params[name] for name in self.steps}
        steps = {name: x / 2 ** params[_STAGE] for name, x in self.steps.items()}
        cooling = 0.5 ** (50 / self.iterations)
        end = self.simulator.iterated_filter(
            start, steps, self.iterations, self.particles, cooling, rng
        )
        return [end[name] for name in self.steps]


def _steps(problem: Problem, simulator: Any, n_times: int) -> dict[str, float]:
    """Each parameter's step at an observation, on the scale that the simulator walks on."""
    steps = {}
    for name, value in problem.start.items():
        transform, ends = simulator.space.transforms[name], problem.box.get(name)
        if transform.name == "none":
            unit = np.ptp(ends) / _RANGE_UNITS if ends else abs(value) / 4 or 1.0
        else:  # Between vast bounds, a whole range can be a small part of one unit.
            with np.errstate(divide="ignore"):
                unit = min(np.ptp(transform.forward(np.array(ends))), 1.0) if ends else 1.0
        is_initial = name in Abilities(simulator).initial_values  # It steps once in a pass.
        steps[name] = float(_WALK * unit / (1 if is_initial else np.sqrt(n_times)))
    return steps


def race_filters(
    problem: Problem,
    ledger: Ledger,
    points: np.ndarray,
    ascents: list[list[float]],
    multiple: float,
) -> tuple[np.ndarray, list[int]]:
    """The improved points, and which of them are still in the race. It adds to `ascents`."""
    main, coordinates = ledger.runner, problem.coordinates
    simulator = main.simulator.in_space(problem.space)
    racing, points = list(range(len(points))), points.copy()
    passes = _SHARE * ledger.left / _PASS_COST / 2  # In the first stage. The rest take as many.
    if passes < _FINALISTS * _ITERATIONS[0]:
        return points, racing
    racing = racing[: int(passes / _ITERATIONS[0])]
    improver = _Improver(
        simulator,
        _steps(problem, simulator, main.width or 1),
        int(min(passes / len(racing), _ITERATIONS[1])),
        max(round(simulator.precision * multiple), _LEAST_PARTICLES),
    )
    runner = Runner(
        improver,
        identity={"start": list(improver.steps.values()), "budget": improver.iterations},
        total=0,
        rng=main.generator(2**31 + 1),
        workers=main.workers,
        executor=main.executor,
        checkpoint=main.checkpoint and f"{main.checkpoint}.starts",
        progress=main.progress,
        tolerant=True,
    )
    logliks = np.array([ascent[-1] for ascent in ascents])
    with runner:
        runner.announce("iterated filtering")
        for stage in range(_STAGES):
            planned = coordinates.to_natural(points[racing])
            runner.expect(len(racing))
            ends = runner(
                runner.as_stored(planned | {_STAGE: np.full(len(racing), stage)}, planned)
            )
            ledger.spent_elsewhere(
                "iterated filtering",
                _PASS_COST * improver.iterations * len(racing),
                improver.particles,
            )
            moved = points[racing]
            for row, end in enumerate(ends):
                try:
                    moved[row] = coordinates.to_estimation(
                        dict(zip(improver.steps, end, strict=True))
                    )
                except ValueError:  # It failed, or ran to a bound.
                    continue
            main.expect(_REPLICATES * len(racing))
            _, rows = ledger.simulate(Request(moved.repeat(_REPLICATES, axis=0), multiple), "race")
            found = np.median(
                np.nan_to_num(totals_of(rows), nan=-np.inf).reshape(-1, _REPLICATES), axis=1
            )
            for k, point, loglik in zip(racing, moved, found, strict=True):
                if loglik > logliks[k] or (stage and np.isfinite(loglik)):
                    points[k], logliks[k] = point, loglik
                ascents[k].append(float(logliks[k]))
            racing = sorted(racing, key=lambda k: -logliks[k])[: max(len(racing) // 2, _FINALISTS)]
    return points, racing
