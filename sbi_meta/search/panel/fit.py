"""A panel's intervals, from searches that each have few parameters.

1. Iterated filtering comes near the maximum, and `ridges` finds each unit's best psi for every phi.
2. The shared phi is inferred from the whole panel, with each psi on its ridge. That is its profile.
3. Each unit's psi is inferred together with phi from that unit alone, plus the other units' profile
   in phi. That is the sum of many terms, and is taken to be quadratic.
"""

import os
import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sbi_meta.core import doubts
from sbi_meta.core.limits import MAX_PARAMETERS
from sbi_meta.core.protocols import Abilities
from sbi_meta.results.inference import InferResult
from sbi_meta.running.checkpoint import header_of
from sbi_meta.running.recognition import release_of
from sbi_meta.running.runner import OutOfTime, digest
from sbi_meta.search.arguments import checked_problem
from sbi_meta.search.ledger import totals_of
from sbi_meta.search.outcome import new_search
from sbi_meta.search.panel import ridges
from sbi_meta.search.panel.finished import RecordingRunner, keeping_searches
from sbi_meta.search.panel.parts import Parts
from sbi_meta.search.panel.stages import SHARED, Homes, Stages, approach, part_of, within_reach
from sbi_meta.search.panel.units import Unit
from sbi_meta.search.problem import MOST_FOR_WINDOW, Problem
from sbi_meta.search.profile.noise import average
from sbi_meta.search.targets import Target

_SHARES = (0.3, 0.15, 0.4)  # Of a given budget. Each point of the second stage is two filters.
_FEW_UNITS = 5  # They leave phi too loose for its profile to be quadratic, and are fitted whole.
_LEAST_BUDGET = 2000
_REPLICATES = 20  # Filters of a unit that is in no search.
_PROBES = 4  # Pairs of points about the start, from which a derived quantity is tried.


def homes(problem: Problem, simulator: Any) -> Homes | None:
    """The unit that each quantity belongs to, if the problem is one to be fitted unit by unit."""
    if not Abilities(simulator).units or problem.coordinates.dim <= MOST_FOR_WINDOW:
        return None
    units, owners = simulator.units, {}  # type: ignore[var-annotated]
    for label, (_, names) in units.items():
        owners |= {name: label for own, name in names.items() if own != name}
    found: Homes = {name: owners.get(name) for name in problem.start}
    if any(len({owners.get(x) for x in group}) > 1 for group in problem.space.simplexes):
        return None
    for name in problem.targets.keys() - found.keys():
        moves = _moves_with(problem.targets[name], problem.centre, problem.reach)
        involved = {found[x] for x in np.array(problem.coordinates.names)[moves]} - {None}
        if len(involved) > 1:
            return None
        found[name] = involved.pop() if involved else None
    count, is_shared = len({*found.values()} - {None}), None in map(found.get, problem.start)
    is_few = is_shared and count <= _FEW_UNITS and problem.coordinates.dim <= MAX_PARAMETERS
    return found if count > 1 and not is_few else None


def _moves_with(target: Target, centre: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Which coordinates change it. At the start alone, a product or a minimum may hide some."""
    away = np.random.default_rng(0).normal(0, 1 + np.abs(centre), (_PROBES, len(centre)))
    steps = np.vstack([np.zeros(len(reach)), np.diag(reach)])
    values = np.array([target(x + steps) for x in (centre, *(centre + away), *(centre - away))])
    return ~np.isclose(values[:, 1:], values[:, :1], 0, 0, equal_nan=True).all(axis=0)


def fit_panel(
    problem: Problem,
    simulator: Any,
    home: Homes,
    budget: int | None,
    deadline: float,
    **running: Any,
) -> InferResult:
    """`running` holds `infer`'s rng, workers, executor, checkpoint and progress."""
    if budget is not None and budget < _LEAST_BUDGET:
        raise ValueError(
            f"budget is {budget}, too small for a panel. The least that would do is "
            f"{_LEAST_BUDGET}; leave it out, and infer chooses."
        )
    budgets = [budget and int(share * budget) for share in _SHARES]
    # A checkpoint's first stage is retraced under its own budget.
    header = header_of(running["checkpoint"])
    first = header.get("budget", budget)
    identity = {"start": digest(problem.centre, problem.reach), "budget": first}
    by_piece = bool(header) and release_of(header) == "0.2"
    each, is_settled = ridges.EachUnit(simulator, by_piece=by_piece), True
    parts: dict[str, InferResult] = {}

    def until(share: float) -> float:
        return (now := time.monotonic()) + share * (deadline - now)

    def run(label: str, number: int, share: float, budget: int | None, **request: Any) -> None:
        path = running["checkpoint"] and f"{os.fspath(running['checkpoint'])}.{number}"
        options: dict[str, Any] = running | {
            "rng": runner.generator(2 + number),
            "checkpoint": path,
        }
        own = stages.simulator_of(label)
        try:
            with keeping_searches(parts, runner):
                asked = checked_problem(own, transform=None, **request)
                found = new_search(asked, own, budget, until(share), is_part=True, **options)
                parts[label] = found.result()
        except KeyboardInterrupt as error:
            last = {label: vars(error).pop("fit")} if hasattr(error, "fit") else {}
            Parts(stages, parts | last, 2 * runner.count, is_settled).leave_on(error)
            raise

    runner = RecordingRunner(each, identity=identity, total=0, **running)
    with keeping_searches(parts, runner), runner:
        rng = runner.generator(1)
        problem = within_reach(problem, simulator, rng.spawn(1)[0])
        stages = Stages(problem, simulator, home, approach(problem, simulator, rng))
        each.units, each.fixed, runner.stages = stages.units, stages.fixed, stages
        units, shared, stages.by_piece = stages.units, stages.shared, by_piece
        if shared.dim:
            size = 2 * ridges.round_size(shared.dim, units)
            rounds = min(ridges.ALL_ROUNDS, max(2, int(_SHARES[0] * (first or 1e10)) // size))
            runner.deadline = until(_SHARES[0])
            try:
                is_settled = ridges.find_ridges(units, shared, stages.axes(shared), runner, rounds)
            except OutOfTime:
                is_settled = False
            stages.doubts = (*stages.doubts, *ridges.check_filters(units))
    errors = np.empty(0)
    if shared.dim:
        widest = np.diag(stages.axes(shared).diagonal() ** -2.0) / 25
        values, vectors = np.linalg.eigh(-stages.curvature)
        errors = np.sqrt(np.linalg.inv(vectors * values.clip(0) @ vectors.T + widest).diagonal())
        options = stages.request(None, [shared], 3 * errors)
        options |= {"method": problem.method, "batch_size": problem.options.batch_size}
        run(SHARED, 0, 0.5, budget=budgets[1], **options)
        ridges.move_anchors(units, shared.to_estimation(parts[SHARED].params))
    asked = {home[name] for name in problem.wanted}
    own = {
        k: x
        for k, x in enumerate(units, 1)
        if x.coordinates and (x.label in asked or not shared.dim)
    }
    for done, (k, unit) in enumerate(own.items()):
        assert unit.coordinates is not None
        widths = np.r_[errors, np.linalg.norm(unit.axes, axis=1)]
        options = stages.request(unit.label, [shared, unit.coordinates], 2 * widths)
        share = 1 / (len(own) - done)
        run(
            part_of(unit.label),
            k,
            share,
            method="profile",
            batch_size=None,
            budget=budgets[2],
            **options,
        )
    resting = [unit for unit in units if not (shared.dim or unit.coordinates)]
    with keeping_searches(parts, runner):
        loglik = _resting_loglik(resting, stages.fixed, runner.generator(0))
        result = Parts(stages, parts, 2 * runner.count, is_settled, loglik).result()
    doubts.warn(result.doubts)
    return result


def _resting_loglik(
    units: Sequence[Unit], fixed: Mapping[str, float], rng: np.random.Generator
) -> tuple[float, float]:
    """The log-likelihood of units in which nothing varies, and its error."""
    loglik = variance = 0.0
    for unit in units:
        pieces = unit.simulator.batch([unit.own(fixed)] * _REPLICATES, [rng] * _REPLICATES)
        if np.isnan(totals := totals_of(pieces)).all():
            return -np.inf, np.nan
        own = average(totals, float(np.nanvar(totals)), is_unbiased=True)
        loglik, variance = loglik + own[0], variance + own[1]
    return loglik, variance**0.5
