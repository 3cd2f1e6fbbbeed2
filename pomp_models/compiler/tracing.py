"""Records what a model function computes, along every way through its branches."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pomp_models.compiler import graph
from pomp_models.compiler.contract import Contract, Place
from pomp_models.compiler.freezing import OwnGeneratorError
from pomp_models.compiler.functions import as_array
from pomp_models.compiler.graph import Node
from pomp_models.compiler.lines import line_of, raising_line
from pomp_models.compiler.traced_draws import TracedDraws
from pomp_models.compiler.values import Untraceable, Value, decide, is_traced, nodes_of, plain
from pomp_models.compiler.vetting import Vetter
from pomp_models.errors import ModelError

_MOST_DECISIONS = 40
_MOST_PATHS = 512


@dataclass(frozen=True)
class Trace:
    """A model function with its branches turned into choices between values."""

    outputs: tuple[Node, ...]
    draws: dict[Node, tuple[Node, ...]]  # Each with its arguments
    checks: dict[tuple[int, str], tuple[Node, Node]]  # By position and rule: valid?, and the value


def trace(
    function: Callable[..., Any], contract: Contract, allow_foreign: bool = False
) -> Trace | str:
    """Trace `function`, or give the reason why that cannot be done.

    A trace with `graph.Foreign` operations can be evaluated, but not compiled.
    """
    try:
        with np.errstate(all="ignore"):
            return _Tracer(function, contract, Vetter(allow_foreign)).all_paths([])
    except Untraceable as refusal:
        what, *place = refusal.args
        return f"{line_of(*place[0]) if place else raising_line(refusal)} {what}"
    except OwnGeneratorError as error:
        raise ModelError(f"{contract.component} failed: {raising_line(error)} {error}.") from None
    except ModelError:
        raise
    except Exception as error:
        if type(error) is NameError:
            raise ModelError(
                f"{contract.component} failed: {error}. A state, parameter or covariate must be "
                "listed among the function's arguments, and a constant be defined before the model."
            ) from None
        # A real mistake fails again with real numbers, where it can be shown in the user's terms.
        return f"{raising_line(error)} cannot be traced ({type(error).__name__}: {error})"


def _read(place: Place) -> Value:
    nodes = [graph.leaf(place.array, index) for index in place.indices]
    if place.length is None:
        return Value(nodes[0], float)
    return Value(np.array(nodes, dtype=object), np.float64)


def _as_array(value: Any) -> Any:
    return as_array(value, float) if is_traced(value) else np.asarray(plain(value), dtype=object)


class _Tracer:
    def __init__(self, function: Callable[..., Any], contract: Contract, vet: Vetter) -> None:
        self.vet, self.contract = vet, contract
        self.function = self.vet(function)
        self.paths = 0

    def one_path(self, choices: list[bool]) -> tuple[Trace, list[Node]]:
        """Follow `choices`, then the true side of each branch. Also return the conditions met."""
        self.paths += 1
        if self.paths > _MOST_PATHS:
            raise Untraceable("has too many branches; np.where makes a choice without one")
        decided: dict[Node, bool] = {}

        def choose(condition: Node) -> bool:
            if condition not in decided:
                if len(decided) == _MOST_DECISIONS:
                    raise Untraceable(
                        "loops a number of times that is not fixed, or branches often"
                    )
                decided[condition] = len(decided) >= len(choices) or choices[len(decided)]
            return decided[condition]

        contract, rng = self.contract, TracedDraws()
        arguments: dict[str, Any] = {name: _read(place) for name, place in contract.inputs.items()}
        if contract.takes_rng:
            arguments["rng"] = rng
        token = decide.set(choose)
        try:
            result = self.function(**arguments)
        finally:
            decide.reset(token)
        self.vet.check_unchanged()
        outputs = contract.flatten(result, _as_array)
        if len(outputs) > len(contract.output_rows):
            observed = [y for place in contract.returns.values() for y in _read(place).ravel()]
            outputs = [contract.total(outputs, observed)]
        return Trace(tuple(np.ravel(nodes_of(outputs))), rng.draws, rng.checks), list(decided)

    def all_paths(self, choices: list[bool]) -> Trace:
        result, conditions = self.one_path(choices)
        for depth in reversed(range(len(choices), len(conditions))):
            other = self.all_paths([*choices, *[True] * (depth - len(choices)), False])
            result = _join(conditions[depth], result, other)
        return result


def _join(condition: Node, yes: Trace, no: Trace) -> Trace:
    merge = graph.merger(condition)
    draws = {
        draw: tuple(map(merge, yes.draws.get(draw, args), no.draws.get(draw, args)))
        for draw, args in (yes.draws | no.draws).items()
    }
    checks = {}
    for key, (_, value) in (yes.checks | no.checks).items():
        sides = [side.checks.get(key, (graph.ONE, value)) for side in (yes, no)]
        checks[key] = (merge(sides[0][0], sides[1][0]), merge(sides[0][1], sides[1][1]))
    return Trace(tuple(map(merge, yes.outputs, no.outputs)), draws, checks)
