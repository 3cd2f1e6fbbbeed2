"""Integer arithmetic in doubles, which is exact below 2**53 and is refused from there on."""

from typing import Any

import numpy as np

from pomp_models.compiler import graph
from pomp_models.compiler.graph import Node
from pomp_models.compiler.recording import VALUE, Untraceable, recording

TOO_LARGE = (
    f"an integer reached {VALUE}, which compiled code cannot hold exactly. Convert it with "
    "float() before it grows"
)
_EXACT = 2**53
_EXPONENT_BITS = 6  # A higher power is 0, 1, -1 or too large.


def check_constants(values: Any) -> None:
    if any(isinstance(x, int | np.integer) and abs(int(x)) > _EXACT for x in values):
        raise Untraceable("computes with an integer above 2**53")


def check_size(nodes: Any, kind: type) -> None:
    """Have the compiled function stop where an integer of this type would round or wrap around."""
    limit = _EXACT if kind is int else min(_EXACT, np.iinfo(kind).max + 1)
    for node in np.ravel(nodes):
        if node.bound >= limit:
            if node.op == "constant":
                raise Untraceable("computes with an integer above 2**53")
            beyond = graph.apply("less_equal", graph.constant(limit), graph.apply("absolute", node))
            recording.get().require(graph.apply("equal", beyond, graph.ZERO), TOO_LARGE, node)


def power(base: Node, exponent: Node) -> Node:
    """By repeated squaring, since the power of floats loses the last digits."""
    apply, two = graph.apply, graph.constant(2)
    result, square, rest = graph.ONE, base, exponent
    for _ in range(_EXPONENT_BITS):
        half = apply("floor", apply("divide", rest, two))
        is_odd = apply("less", apply("add", half, half), rest)
        result = apply("multiply", result, apply("where", is_odd, square, graph.ONE))
        square, rest = apply("multiply", square, square), half
    return apply("where", rest, apply("power", base, exponent), result)
