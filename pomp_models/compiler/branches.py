"""Checks a trace against the model function on every path through its branches.

Real data reach some branches seldom, and a rate of 0 hides whatever it multiplies. So inputs are
made up: random ones first, and then, for a path that none of them takes, variations of those that
come closest to it. The trace is evaluated with NumPy, and the function is given the same draws.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from pomp_models.compiler import graph
from pomp_models.compiler.blocks import Block
from pomp_models.compiler.contract import Contract
from pomp_models.compiler.graph import COUNTS, Node
from pomp_models.compiler.replay import disagreement
from pomp_models.compiler.tracing import Path, Trace
from pomp_models.components.runge_kutta import UNSTABLE

_RANDOM_INPUTS, _VARIATIONS = 48, 192
_KEPT = 12  # Inputs for each path, of which the most telling are checked
_CHECKED = 2
_MOST_CHOICES = 16  # Of those that np.where makes, to be tried both ways
_MOST_AT_ONCE = 32  # Paths that a round searches for
_PATIENCE = 2  # Rounds without progress. Some paths, such as x > 1 and x < 0, cannot be taken.


@np.errstate(all="ignore")
def branch_disagreement(
    function: Callable[..., Any], contract: Contract, trace: Trace
) -> str | None:
    """How the trace differs from the function, if on some path it does."""
    results = [*trace.outputs, *(arg for args in trace.draws.values() for arg in args)]
    conditions = [node for path in trace.paths for node, _ in path]
    checks = [valid for valid, _ in trace.checks.values()]
    nodes = graph.in_order([*results, *conditions, *checks, *trace.draws], lambda node: node.args)
    choices = dict.fromkeys(x.args[0] for x in nodes if x.op == "where")
    hidden = [node for node in choices if node not in conditions][:_MOST_CHOICES]
    goals = [*trace.paths, *(((node, side),) for node in hidden for side in (True, False))]
    search = _Search(contract, [x for x in nodes if not x.args and x.op != "constant"])
    groups = search.reaching(goals)
    if not groups:
        return None
    inputs = np.hstack(groups)
    values = search.evaluate([*results, *checks, *trace.draws], inputs)
    # A result that is not finite, or an input of 0, would hide a fault.
    merit = 4 * np.isfinite([values[x] for x in results]).mean(axis=0)
    merit += (inputs != 0).sum(axis=0) / max(len(inputs), 1)
    for (_, message), (valid, _) in trace.checks.items():
        # The draws are given, so their arguments do not matter.
        if not message.startswith(("rng.", UNSTABLE)):
            merit[values[valid] == 0] = -np.inf
    ends = np.cumsum([group.shape[1] for group in groups])
    checked = set()
    for k, columns in enumerate(np.split(np.arange(ends[-1]), ends[:-1])):
        count = _CHECKED if k < len(trace.paths) else 1
        for j in columns[np.argsort(-merit[columns], kind="stable")[:count]]:
            if merit[j] == -np.inf or inputs[:, j].tobytes() in checked:
                continue
            checked.add(inputs[:, j].tobytes())
            outputs = np.array([values[x][j : j + 1] for x in trace.outputs])
            drawn = {
                draw: np.array([values[x][j : j + 1] for x in (draw, *args)])
                for draw, args in trace.draws.items()
            }
            block = search.block(inputs[:, j])
            if reason := disagreement(function, contract, trace, block, outputs, drawn):
                return f"in a trial {reason}"
    return None


class _Search:
    """Makes up inputs: a row for each leaf of the graph, and a column for each trial."""

    def __init__(self, contract: Contract, leaves: Iterable[Node]) -> None:
        self.rng = np.random.default_rng(0)
        places = list(contract.inputs.values())
        places += contract.returns.values() if contract.is_density else ()
        self.size = max((place.indices.stop for place in places), default=1)
        # The entries of a vector are alike: all counts, say, or all probabilities.
        self.families = [[graph.leaf(x.array, i) for i in x.indices] for x in dict.fromkeys(places)]
        draws = [leaf for leaf in leaves if leaf.op == "draw"]
        self.leaves = [*(leaf for family in self.families for leaf in family), *draws]
        self.rows = {leaf: row for row, leaf in enumerate(self.leaves)}

    def block(self, column: np.ndarray) -> Block:
        rows, params, now = np.zeros((3, self.size))
        for leaf, value in zip(self.leaves, column, strict=True):
            if leaf.op != "draw":
                {"params": params, "now": now}.get(leaf.op, rows)[leaf.label] = value
        return Block(rows[:, None], params, now)

    def evaluate(self, roots: Sequence[Node], inputs: np.ndarray) -> dict[Node, np.ndarray]:
        values = graph.evaluate_all(roots, lambda leaf: inputs[self.rows[leaf]])
        return {root: np.broadcast_to(values[root], inputs.shape[1]) for root in roots}

    def reaching(self, goals: Sequence[Path]) -> list[np.ndarray]:
        """Some inputs for each of the `goals` that can be reached."""
        conditions = list(dict.fromkeys(node for goal in goals for node, _ in goal))
        # For each goal: how many of its conditions the closest inputs meet, and those inputs
        closest = [(-1, np.empty(0))] * len(goals)
        inputs, idle, open_goals = self._random(), 0, list(range(len(goals)))
        while True:
            truths = {x: value != 0 for x, value in self.evaluate(conditions, inputs).items()}
            idle += 1
            for k in open_goals:
                meets, depth = np.ones(inputs.shape[1], dtype=bool), 0
                for node, side in goals[k]:
                    if not (further := meets & (truths[node] == side)).any():
                        break
                    meets, depth = further, depth + 1
                if depth > closest[k][0]:
                    closest[k], idle = (depth, inputs[:, np.flatnonzero(meets)[:_KEPT]]), 0
            open_goals = [k for k in open_goals if closest[k][0] < len(goals[k])]
            obstacles = {goals[k][: closest[k][0] + 1]: closest[k][1] for k in open_goals}
            if not obstacles or idle >= _PATIENCE * -(-len(obstacles) // _MOST_AT_ONCE):
                return [x for k, (_, x) in enumerate(closest) if k not in open_goals]
            listed = list(obstacles.items())
            tried = [listed[k] for k in self.rng.permutation(len(listed))[:_MOST_AT_ONCE]]
            inputs = np.hstack([self._varied(parents, path[-1][0]) for path, parents in tried])

    def _random(self) -> np.ndarray:
        rng, inputs = self.rng, self.rng.normal(size=(len(self.leaves), _RANDOM_INPUTS))
        for family in self.families:
            rows, shape = [self.rows[leaf] for leaf in family], (len(family), _RANDOM_INPUTS)
            kinds = [rng.uniform(0.05, 0.95, shape), rng.integers(1, 30, shape), 3 * inputs[rows]]
            inputs[rows] = np.choose(rng.choice(3, _RANDOM_INPUTS, p=[0.4, 0.4, 0.2]), kinds)
        return self._possible(inputs, spread=5)

    def _varied(self, parents: np.ndarray, condition: Node) -> np.ndarray:
        """Copies of the `parents`, with other values of some inputs that `condition` reads."""
        rng, nodes = self.rng, graph.in_order([condition], lambda node: node.args)
        rows = [self.rows[node] for node in nodes if node in self.rows]
        constants = [0.0, *(node.label for node in nodes if node.op == "constant")]
        if any(node.args[1:] == node.args[:1] for node in nodes if node.args):  # As in x != x
            constants.append(np.nan)
        inputs = parents[:, rng.integers(parents.shape[1], size=_VARIATIONS)]
        shape = (len(rows), _VARIATIONS)
        near = rng.choice(constants, shape) + rng.choice([0, 0, 0, 1, -1, 0.5, -0.5], shape)
        scaled = rng.choice(constants, shape) * rng.choice([-1, 0.5, 0.999, 1.001, 2], shape)
        wide = rng.choice([1, 1, -1], shape) * 10 ** rng.uniform(-7, 7, shape)
        others = rng.permuted(inputs[rows], axis=0)
        new = np.choose(rng.integers(6, size=shape), [near, near, scaled, wide, wide // 1, others])
        new[:, ::4] = new[:1, ::4]  # All alike, as x.sum() == 0 needs
        share = rng.choice([1 / len(rows), 0.5, 1.0], _VARIATIONS)
        inputs[rows] = np.where(rng.random(shape) < share, new, inputs[rows])
        return self._possible(inputs)

    def _possible(self, inputs: np.ndarray, spread: float = 1) -> np.ndarray:
        """`inputs`, with each draw among the values that its distribution can take."""
        for leaf, row in zip(self.leaves, inputs, strict=True):
            if leaf.op == "draw":
                row[:] = np.where(np.abs(row) < 1e9, row, 1.0)
                if leaf.label[1] in COUNTS:
                    row[:] = np.rint(spread * np.abs(row))
                elif leaf.label[1] != "normal":
                    row[:] = np.abs(row) % 1 if leaf.label[1] == "uniform" else np.abs(row)
                    row[row == 0] = 0.5
        return inputs
