"""A graph of operations on floating-point numbers, under NumPy's names. Truths are 1.0 and 0.0."""

import math
import weakref
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

# What a value may change with. One that does not change is computed only once.
PARTICLE, INTERVAL, STEP = 1, 2, 4
_LEAVES = {
    "constant": 0,
    "params": 0,
    "now": STEP,
    "swarm": PARTICLE | INTERVAL,
    "work": PARTICLE | STEP,
    "draw": PARTICLE | STEP,
}
_DT = ("now", 1)  # The steps between two observations are equally long.

MEANINGS: dict[str, Callable[..., Any]] = {
    **{
        name: getattr(np, name)
        for group in (
            "add subtract multiply divide remainder floor_divide negative absolute sqrt power",
            "less less_equal equal not_equal logical_and logical_or where floor ceil rint trunc",
            "exp expm1 log log1p log2 log10 hypot",
            "sin cos tan sinh cosh tanh arcsin arccos arctan arctan2",
        )
        for name in group.split()
    },
    **{name: getattr(special, name) for name in ("gammaln", "erf", "erfc")},
    "whole": lambda x: x + 0.0,  # An integer has no negative zero.
    "spread": lambda x: x,  # A shared value, copied to each particle
    "dot": lambda *x: sum(map(np.multiply, x[: len(x) // 2], x[len(x) // 2 :])),
}

_TRUTHS = {"less", "less_equal", "equal", "not_equal", "logical_and", "logical_or"}
COUNTS = ("poisson", "binomial")
_LARGEST_COUNT = 2.0**46  # Taken on trust, so that adding counts costs no check.
_LOG_LARGEST, _LOG_SMALLEST = 709.782712893384, -745.1332191019411


class Foreign(NamedTuple):
    """An operation that is a library's elementwise function, and has no compiled form."""

    function: Callable[..., Any]
    keywords: tuple[str, ...] = ()  # The names of its last arguments

    def apply(self, *args: Any) -> Any:
        first = len(args) - len(self.keywords)
        return self.function(*args[:first], **dict(zip(self.keywords, args[first:], strict=True)))


def meaning(op: Any) -> Callable[..., Any]:
    """The operation, as a function of numbers or arrays."""
    return op.apply if isinstance(op, Foreign) else MEANINGS[op]


class Node:
    """One operation. Equal operations are one object, so nothing is computed twice.

    A leaf's `label` is a constant's value, an input's index, or a draw's (position, distribution).
    `bound` is at least its absolute value, and is infinite unless that is easy to see.
    """

    __slots__ = ("__weakref__", "args", "bound", "changes", "label", "op")

    def __init__(self, op: Any, args: tuple["Node", ...], label: Any, changes: int) -> None:
        self.op, self.args, self.label, self.changes = op, args, label, changes
        self.bound: float = _bound(op, args, label)

    @property
    def shared(self) -> bool:
        """Whether it is the same for every particle."""
        return not self.changes & PARTICLE


def _bound(op: Any, args: tuple[Node, ...], label: Any) -> float:
    if op == "constant":
        return abs(label)
    if op == "draw":
        return _LARGEST_COUNT if label[1] in COUNTS else math.inf
    if op in ("add", "subtract"):
        return args[0].bound + args[1].bound
    if op == "multiply":
        return max(args[0].bound, 1) * max(args[1].bound, 1)
    if op == "where":
        return max(args[1].bound, args[2].bound)
    if op in ("whole", "trunc", "negative", "absolute"):
        return args[0].bound
    return 1 if op in _TRUTHS else math.inf


_nodes: "weakref.WeakValueDictionary[Any, Node]" = weakref.WeakValueDictionary()


def leaf(op: str, label: Any) -> Node:
    changes = INTERVAL if (op, label) == _DT else _LEAVES[op]
    key = (op, label.hex() if op == "constant" else label)  # As text, NaN is NaN, and 0 is not -0.
    return _nodes.get(key) or _nodes.setdefault(key, Node(op, (), label, changes))


def constant(value: Any) -> Node:
    return leaf("constant", float(value))


ZERO, ONE = constant(0.0), constant(1.0)


def apply(op: str | Foreign, *args: Node) -> Node:
    """The node for ``op(*args)``, or a cheaper one that differs by rounding at most."""
    changes = PARTICLE if op == "spread" else 0
    for arg in args:
        changes |= arg.changes
    if not changes and all(arg.op == "constant" for arg in args):
        with np.errstate(all="ignore"):
            return constant(meaning(op)(*(arg.label for arg in args)))
    if (cheaper := _simplified(op, args)) is not None:
        return cheaper
    return _nodes.setdefault((op, args), Node(op, args, None, changes))


def _simplified(op: Any, args: tuple[Node, ...]) -> Node | None:
    first, last = args[0], args[-1]
    if op == "where" and (first.op == "constant" or args[1] is last):
        return last if first.label == 0 and first.op == "constant" else args[1]
    if (op, last) in (("add", ZERO), ("subtract", ZERO), ("multiply", ONE), ("divide", ONE)):
        return first
    if (op, first) in (("add", ZERO), ("multiply", ONE)):
        return last
    if op == "log" and first.op == "exp":
        (x,) = first.args
        kept = apply("where", apply("less", x, constant(_LOG_SMALLEST)), constant(-np.inf), x)
        return apply("where", apply("less", constant(_LOG_LARGEST), x), constant(np.inf), kept)
    if op == "divide" and first is ONE and last.op == "exp":
        return apply("exp", apply("negative", last.args[0]))
    if op == "power" and last.op == "constant":
        if last.label == 0.5:
            return apply("sqrt", first)
        if last.label in range(1, 9):
            lower = ONE if last is ONE else apply("power", first, constant(last.label - 1))
            return apply("multiply", lower, first)
    return None


def merger(condition: Node) -> Callable[[Node, Node], Node]:
    """A function that joins the values from the two sides of a branch.

    The choice is pushed as deep as the two sides agree, so that the code after an ``if`` is
    not computed once for each side.
    """
    done: dict[tuple[Node, Node], Node] = {}

    def merge(yes: Node, no: Node) -> Node:
        if yes is no:
            return yes
        if (yes, no) not in done:
            # A dot's weights must stay the same for all particles, so it is not merged.
            if yes.op == no.op and yes.args and yes.op != "dot":
                done[yes, no] = apply(yes.op, *map(merge, yes.args, no.args))
            else:
                done[yes, no] = apply("where", condition, yes, no)
        return done[yes, no]

    return merge


def in_order(roots: Iterable[Node], needs: Callable[[Node], Sequence[Node]]) -> list[Node]:
    """Every node that the roots need, each after the nodes that it needs."""
    ordered: dict[Node, None] = {}
    stack = list(roots)[::-1]
    while stack:
        waiting = [node for node in needs(stack[-1]) if node not in ordered]
        if waiting:
            stack.extend(waiting[::-1])
        else:
            ordered[stack.pop()] = None
    return list(ordered)


def evaluate_all(
    roots: Iterable[Node],
    read: Callable[[Node], Any],
    alter: Callable[[Node, Any], Any] = lambda _, x: x,
) -> dict[Node, Any]:
    """Compute the `roots` with NumPy, from what `read` gives for their inputs and draws.

    Each operation's result passes through `alter`.
    """
    values: dict[Node, Any] = {}
    with np.errstate(all="ignore"):
        for node in in_order(roots, lambda node: node.args):
            if node.args:
                values[node] = alter(node, meaning(node.op)(*map(values.get, node.args)) * 1.0)
            else:
                values[node] = node.label if node.op == "constant" else read(node)
    return values
