"""How far larger blocks would move the intervals that a block filter gave.

The filter drops the dependence between blocks. Joining them in pairs restores some of it, and to
first order the effects of different pairs add up. So the simulator offers a few pairings that
between them join the most dependent blocks, and their changes of the log-likelihood are summed.

If that sum is D higher at an interval's end than at the maximum, the end moves outwards by about
D / z standard errors, where the interval spans 2 z of them.
"""

import contextlib
import time
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import stdtrit

from sbi_meta.core import checks, doubts
from sbi_meta.core.protocols import Abilities
from sbi_meta.running.runner import OutOfTime, Runner
from sbi_meta.search import effort
from sbi_meta.search.driver import Search
from sbi_meta.search.ledger import totals_of

_SHARE = 0.2  # Of a budget or a time limit; or else, of what the search spent
_TOLERATED = 1 / 6  # In widths
_FIRST_SEEDS = 4
_MOST_FILTERS = 5  # The fit's own, and the pairings
_MORE_PARTICLES = 2  # For the pairs, whose filter is noisier


def _may_compare(search: Search, budget: int | None) -> bool:
    """Whether there are blocks to join, and a budget's share allows two seeds."""
    least = 2 * (1 + 2 * len(search.problem.wanted)) * _MOST_FILTERS
    own = search.ledger.runner.abilities
    has_blocks = own.has_paired_blocks and len(own.blocks or ()) > 1
    return has_blocks and (budget is None or _SHARE * budget >= least)


def begin(search: Search, budget: int | None, deadline: float) -> float:
    """Note what the likelihood rests on, and keep back what `finish` needs.

    Returns the deadline for the search itself.
    """
    if (own := search.ledger.runner.abilities).approximation:
        search.approximation = {"filter": own.approximation, "blocks": own.blocks}
    if not _may_compare(search, budget):
        return deadline
    search.ledger.limit -= int(_SHARE * (budget or 0))
    return _SHARE * time.monotonic() + (1 - _SHARE) * deadline


def finish(search: Search, budget: int | None, deadline: float) -> None:
    """Try larger blocks, if there are any."""
    if _may_compare(search, budget):
        with contextlib.suppress(OutOfTime, ValueError):  # The model may not be defined there.
            _compare(search, budget, deadline)


def check_blocks(search: Search) -> list[doubts.Doubt]:
    found = search.approximation or {}
    if not (moved := [x for x, is_moved in found.get("is_moved", {}).items() if is_moved]):
        return []
    message = (
        f"Larger blocks would move the interval for {checks.some(moved)} by over a sixth of its "
        "width, so the block filter's bias matters here. Join the units that depend most on each "
        "other, as in loglik_simulator(model, blocks=[['a', 'b'], ['c', 'd']]). A few units may "
        "all be joined, with method='bootstrap'; for continuous states, there is method='ensemble'."
    )
    return [doubts.ApproximationWarning(message)]


@dataclass
class _Filter:
    """One pairing's filter, or the fit's own, and its weight in the sum of the changes."""

    runner: Runner
    particles: int
    weight: int


def _compare(search: Search, budget: int | None, deadline: float) -> None:
    ledger, names = search.ledger, search.problem.wanted
    points = np.vstack([search.maximum, *(_ends(search, name) for name in names)])
    filters = _filters(search, deadline)
    each = len(points) * len(filters)
    most = (
        int(_SHARE * budget) // each
        if budget
        else max(int(_SHARE * ledger.count) // each, _FIRST_SEEDS)
    )
    z_squared = 2 * effort.chi_squared_drop(search.problem.level)
    moves, count = np.empty((0, len(points) - 1)), min(_FIRST_SEEDS, most)
    while count + len(moves) > 1 and count:
        seeds = np.arange(len(moves), len(moves) + count, dtype=np.int64).repeat(len(points))
        design = search.problem.coordinates.to_natural(np.tile(points, (count, 1)))
        change = np.zeros((count, len(points)))
        for x in filters:
            with x.runner:
                x.runner.announce("larger blocks")
                x.runner.expect(len(seeds))
                rows = x.runner(design, x.particles, seeds)
            change += x.weight * totals_of(rows).reshape(change.shape)
            ledger.spent_elsewhere("larger blocks", len(seeds), x.particles)
        moves = np.vstack([moves, (change[:, 1:] - change[:, :1]) / (2 * z_squared)])
        is_settled = _record(search, moves)
        count = 0 if is_settled else min(len(moves), most - len(moves))


def _record(search: Search, moves: np.ndarray) -> bool:
    """From a row for each seed and two columns for each quantity. Returns whether all is clear."""
    assert search.approximation is not None
    if len(moves := moves[np.isfinite(moves).all(axis=1)]) < 2:
        return False
    sizes = np.abs(moves.mean(axis=0))
    errors = moves.std(axis=0, ddof=1) / np.sqrt(len(moves))
    # Noise alone is to raise the caution in at most one fit of ten.
    margins = stdtrit(len(moves) - 1, 1 - 0.05 / len(sizes)) * errors
    is_moved = sizes > np.maximum(_TOLERATED, margins)
    ends = np.arange(0, len(sizes), 2) + sizes.reshape(-1, 2).argmax(axis=1)
    found = {"movement": sizes[ends], "movement_se": errors[ends]}
    found["is_moved"] = is_moved.reshape(-1, 2).any(axis=1)
    for key, values in found.items():
        search.approximation[key] = dict(zip(search.problem.wanted, values.tolist(), strict=True))
    return bool((sizes - margins > _TOLERATED).any() or (sizes + margins < _TOLERATED).all())


def _ends(search: Search, name: str) -> np.ndarray:
    """Where the quantity's profile meets the cut-off, in the search's coordinates."""
    level = search.problem.level
    if search.peaks and (curve := search.peaks[0].curves.get(name)):
        return np.array([x.place.point for x in curve.at_ends(level)])
    place = search.peaks[0].place if search.peaks else None
    axes = (place or search.problem.place(search.maximum, search.error_axes)).unfolded(1.0)[0]
    target = search.problem.targets[name]
    slopes = target(search.maximum + axes.T) - target(search.maximum - axes.T)
    step = axes @ slopes / np.linalg.norm(slopes) * np.sqrt(2 * effort.chi_squared_drop(level))
    return search.maximum + np.outer([-1, 1], step)


def _filters(search: Search, deadline: float) -> list[_Filter]:
    ledger, main = search.ledger, search.ledger.runner
    rng = main.generator(2**31 + 2)
    natural = search.problem.coordinates.to_natural(search.maximum)
    params = {name: float(x) for name, x in natural.items()}
    own = max(main.abilities.precision, *(x.particles or 0 for x in ledger.rounds[-1:]))

    def new(simulator: Any, particles: int, weight: int) -> _Filter:
        running = {"workers": main.workers, "executor": main.executor, "progress": main.progress}
        runner = Runner(simulator, identity={}, total=0, rng=rng, tolerant=True, **running)
        runner.deadline, runner.coupling = deadline, main.coupling
        if Abilities(simulator).has_coupling and simulator is not main.simulator:
            runner.coupling, trajectories = simulator.coupled(params, rng)
            ledger.pilot_trajectories += trajectories
        return _Filter(runner, particles, weight)

    if time.monotonic() > deadline:
        raise OutOfTime
    paired = main.simulator.with_paired_blocks(params, rng)
    return [new(x, _MORE_PARTICLES * own, 1) for x in paired] + [
        new(main.simulator, own, -len(paired))
    ]
