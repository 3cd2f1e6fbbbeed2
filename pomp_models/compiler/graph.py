"""A graph of operations on floating-point numbers. Truth values are 1.0 and 0.0."""

import weakref
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

LEAVES = ("constant", "params", "now", "work", "draw")


@dataclass(frozen=True, eq=False)
class Node:
    """One operation. Equal operations are one object, so nothing is computed twice."""

    op: str
    args: tuple["Node", ...]
    label: Any  # A constant's text, an input's index, or a draw's (position, distribution).
    shared: bool  # The same for every particle, so computed once for all of them.


_nodes: "weakref.WeakValueDictionary[Any, Node]" = weakref.WeakValueDictionary()


def leaf(op: str, label: Any) -> Node:
    return _nodes.setdefault((op, label), Node(op, (), label, op not in ("work", "draw")))


def constant(value: float) -> Node:
    return leaf("constant", repr(float(value)))


ZERO, ONE = constant(0.0), constant(1.0)


def apply(op: str, *args: Node) -> Node:
    """The node for ``op(*args)``, or a cheaper one that differs by rounding at most."""
    first, last = args[0], args[-1]
    if op == "where" and (first.op == "constant" or args[1] is last):
        return last if first is ZERO else args[1]
    if (op, last) in (("add", ZERO), ("subtract", ZERO), ("multiply", ONE), ("divide", ONE)):
        return first
    if (op, first) in (("add", ZERO), ("multiply", ONE)):
        return last
    if op == "log" and first.op == "exp":
        return first.args[0]
    if op == "divide" and last.op == "exp":
        return apply("multiply", first, apply("exp", apply("negative", last.args[0])))
    if op == "power" and last.op == "constant":
        exponent = float(last.label)
        if exponent == 0.5:
            return apply("sqrt", first)
        if exponent in range(1, 9):
            lower = ONE if exponent == 1 else apply("power", first, constant(exponent - 1))
            return apply("multiply", lower, first)
    return _nodes.setdefault((op, args), Node(op, args, None, all(a.shared for a in args)))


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
            if yes.op == no.op and yes.op not in LEAVES:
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
