"""Records what a model function computes, along every path through its branches."""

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
from pomp_models.compiler.raising import intended
from pomp_models.compiler.recording import Checks, Recording, Untraceable, recording
from pomp_models.compiler.traced_draws import TracedDraws
from pomp_models.compiler.values import Value, is_traced, nodes_of, plain
from pomp_models.compiler.vetting import Vetter
from pomp_models.errors import ModelError

_MOST_PATHS = 512

Path = tuple[tuple[Node, bool], ...]
"""The conditions that a function meets, and the side that it takes at each."""


@dataclass(frozen=True)
class Trace:
    """A model function with its branches turned into choices between values."""

    outputs: tuple[Node, ...]
    draws: dict[Node, tuple[Node, ...]]  # Each with its arguments
    checks: Checks
    paths: tuple[Path, ...]  # Those that return. Without any, there are no outputs either.


def trace(
    function: Callable[..., Any], contract: Contract, allow_foreign: bool = False
) -> Trace | str:
    """Trace `function`, or give the reason why that cannot be done.

    A trace with `graph.Foreign` operations can be evaluated, but not compiled.
    """
    try:
        with np.errstate(all="ignore"):
            traced = _Tracer(function, contract, Vetter(allow_foreign)).all_paths([])
        return traced if traced.paths else next(reversed(traced.checks))[1]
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
        noted = Recording(choices)
        token = recording.set(noted)
        try:
            return self._follow(noted), list(noted.decided)
        except (Exception, Untraceable) as error:
            if not noted.decided or (message := intended(error)) is None:
                raise
            noted.require(graph.ZERO, message)
            return Trace((), self.rng.draws, noted.checks, ()), list(noted.decided)
        finally:
            recording.reset(token)

    def _follow(self, noted: Recording) -> Trace:
        contract, self.rng = self.contract, TracedDraws()
        arguments: dict[str, Any] = {name: _read(place) for name, place in contract.inputs.items()}
        if contract.takes_rng:
            arguments["rng"] = self.rng
        result = self.function(**arguments)
        self.vet.check_unchanged()
        outputs = contract.flatten(result, _as_array, _read)
        path = tuple(noted.decided.items())
        return Trace(tuple(np.ravel(nodes_of(outputs))), self.rng.draws, noted.checks, (path,))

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
    outputs = map(merge, yes.outputs or no.outputs, no.outputs or yes.outputs)
    return Trace(tuple(outputs), draws, checks, yes.paths + no.paths)
