"""Checks what machine code computed against the model function itself, given the same draws."""

import contextlib
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pomp_models.compiler import graph
from pomp_models.compiler.blocks import Block, ParticleError
from pomp_models.compiler.contract import Contract
from pomp_models.compiler.fallback import Number, agree, call_plainly
from pomp_models.compiler.global_state import seeded_globally
from pomp_models.compiler.graph import COUNTS, Node
from pomp_models.compiler.traced_draws import Recipes
from pomp_models.compiler.tracing import Trace
from pomp_models.kernels import library

Drawn = Mapping[Node, np.ndarray]
"""For each draw, a row of its values and then a row for each argument, with a column a particle."""

_PERTURBATIONS = 64
_ROUNDING = 1e-13  # Relative: more than any of the compiled functions errs by


class _Replayed(Recipes):
    """Gives the draws that one particle got, and notes the arguments that it is asked with."""

    def __init__(self, drawn: Drawn, lane: int) -> None:
        self.drawn, self.lane, self.position = drawn, lane, 0
        self.asked: dict[Node, list[float]] = {}

    def _require(self, *rule: Any) -> None:
        """The draws are given, so the rules for their arguments play no part."""

    def _draw(self, distribution: str, shape: tuple[int, ...], *args: Any) -> Any:
        values = np.ones(shape)  # A draw on which no output depends was never made.
        for index in np.ndindex(shape):
            if (node := graph.leaf("draw", (self.position, distribution))) in self.drawn:
                values[index] = self.drawn[node][0, self.lane]
                self.asked[node] = [arg[index] for arg in args]
            self.position += 1
        values = values.astype(np.int64) if distribution in COUNTS else values
        return values if shape else values.item()


@seeded_globally(0)
@np.errstate(all="ignore")
def disagreement(
    function: Callable[..., Any],
    contract: Contract,
    trace: Trace,
    before: Block,
    outputs: np.ndarray,
    drawn: Drawn,
) -> str | None:
    """How the `outputs` differ from the function's own, if by more than rounding can explain."""
    for lane in range(outputs.shape[1]):
        for number in (float, Number):
            rng = _Replayed(drawn, lane)
            with contextlib.suppress(ParticleError), warnings.catch_warnings(action="ignore"):
                expected = call_plainly(function, contract, before, lane, rng, number)
                break
        else:
            continue  # Python has no answer here, as for math.log(0), where vector code has one.
        nodes, found = list(trace.outputs), list(outputs[:, lane])
        for draw, arguments in rng.asked.items():
            nodes += trace.draws[draw]
            found += list(drawn[draw][1:, lane])
            expected += arguments
        for k in np.flatnonzero(~agree(found, np.array(expected, dtype=float))):
            if not _is_rounding(nodes[k], found[k], float(expected[k]), before, drawn, lane):
                return (
                    f"at time {before.now[0]:.10g} its compiled form gave {found[k]:.10g} where "
                    f"Python gives {float(expected[k]):.10g}"
                )
    return None


def _is_rounding(
    root: Node, found: float, expected: float, block: Block, drawn: Drawn, lane: int
) -> bool:
    """Whether errors in the last digits of each operation move `root` about as far as it is off.

    They do in a difference of nearly equal numbers, or in a comparison of them.
    """
    rng = np.random.default_rng(0)

    def read(node: Node) -> float:
        return drawn[node][0, lane] if node.op == "draw" else block.value(node, lane)

    def perturb(node: Node, value: Any) -> Any:
        may_round = node.op in library.FUNCTIONS or np.floor(value) != value
        return value * (1 + may_round * rng.choice([-_ROUNDING, 0.0, _ROUNDING], _PERTURBATIONS))

    perturbed = np.ravel(graph.evaluate_all([root], read, perturb)[root])
    if not np.isfinite(perturbed).all():  # Rounding may decide between a number and none.
        return not agree(perturbed, perturbed[0]).all()
    return bool(abs(found - expected) <= 4 * np.ptp(perturbed))
