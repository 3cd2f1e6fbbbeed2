"""Records what a model function computes, along every way through its branches."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pomp_models.compiler import graph
from pomp_models.compiler.contract import Contract, Place
from pomp_models.compiler.global_state import seeded_globally
from pomp_models.compiler.graph import Node
from pomp_models.compiler.rebinding import rebind
from pomp_models.compiler.traced_draws import TracedDraws
from pomp_models.compiler.values import Untraceable, Value, Values, decide, node_of
from pomp_models.errors import ModelError

_MOST_DECISIONS = 40
_MOST_PATHS = 512


@dataclass(frozen=True)
class Trace:
    """A model function with its branches turned into choices between values."""

    outputs: tuple[Node, ...]
    # A draw is known by its position and distribution alone, so that branches share it.
    draws: dict[Node, tuple[Node, ...]]
    broken_rule: Node  # The number of the first rule broken, counted from 1; else 0.
    broken_value: Node
    rules: list[str]


def trace(function: Callable[..., Any], contract: Contract) -> Trace:
    """Trace `function`, or raise `Untraceable` with the reason."""
    try:
        tracer = _Tracer(rebind(function, {}), contract)
        # A number drawn outside `rng` would be frozen into the trace. Repeating shows it up.
        first, again, reseeded = (tracer.one_path([], seed)[0] for seed in (1, 1, 2))
        if first != again:
            raise ModelError(
                f"{contract.component} gives different results for the same arguments. Draw "
                "random numbers from its rng argument, and keep what changes in a state."
            )
        if first != reseeded:
            raise Untraceable("it draws random numbers from a global generator, not from rng")
        return tracer.all_paths([])
    except ModelError:
        raise
    except NameError as error:
        raise ModelError(
            f"{contract.component} failed: {error}. A state, parameter or covariate must be "
            "listed among the function's arguments."
        ) from None
    except Exception as error:
        # A real mistake fails again with real numbers, where it can be shown in the user's terms.
        raise Untraceable(f"tracing it raised {type(error).__name__}: {error}") from None


def _read(array: str, index: int) -> Value:
    return Value(graph.leaf(array, index))


def _argument(place: Place) -> Any:
    values = [_read(place.array, index) for index in place.indices]
    return values[0] if place.length is None else np.array(values, dtype=object).view(Values)


class _Tracer:
    def __init__(self, function: Callable[..., Any], contract: Contract) -> None:
        self.function, self.contract = function, contract
        self.rules: list[str] = []
        self.paths = 0

    def one_path(self, choices: list[bool], seed: int = 1) -> tuple[Trace, list[Node]]:
        """Follow `choices`, then the true side of each branch. Also return the conditions met."""
        self.paths += 1
        if self.paths > _MOST_PATHS:
            raise Untraceable("it has too many branches; np.where makes a choice without one")
        decided: dict[Node, bool] = {}

        def choose(condition: Node) -> bool:
            if condition not in decided:
                if len(decided) == _MOST_DECISIONS:
                    raise Untraceable("it loops a number of times that is not fixed in advance")
                decided[condition] = len(decided) >= len(choices) or choices[len(decided)]
            return decided[condition]

        rng = TracedDraws(self.rules)
        arguments = {name: _argument(place) for name, place in self.contract.inputs.items()}
        if self.contract.takes_rng:
            arguments["rng"] = rng
        token = decide.set(choose)
        try:
            with seeded_globally(seed):
                result = self.function(**arguments)
            outputs = tuple(map(node_of, self.contract.flatten(result, _read)))
        finally:
            decide.reset(token)
        rule = value = graph.ZERO
        for valid, number, checked in reversed(rng.checks):
            rule = graph.apply("where", valid, rule, graph.constant(number))
            value = graph.apply("where", valid, value, checked)
        return Trace(outputs, rng.draws, rule, value, self.rules), list(decided)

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
    return Trace(
        tuple(map(merge, yes.outputs, no.outputs)),
        draws,
        merge(yes.broken_rule, no.broken_rule),
        merge(yes.broken_value, no.broken_value),
        yes.rules,
    )
