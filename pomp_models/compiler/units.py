"""Finds which of a model's coupled units each operation serves.

A function is written for vectors over the units, and its trace has each entry apart. An operation
*belongs* to a unit if no other unit's results need it. Otherwise it is common to them.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from pomp_models.compiler import graph
from pomp_models.compiler.blocks import Block
from pomp_models.compiler.graph import Node
from pomp_models.compiler.recording import Checks
from pomp_models.compiler.tracing import Trace

Needs = Callable[[Node], Sequence[Node]]


def served(outputs: Sequence[Node], units: Sequence[int], needs: Needs) -> dict[Node, range]:
    """From the first to the last unit that needs each node. `units` has that of each output."""
    spans: dict[Node, range] = {}

    def widen(node: Node, span: range) -> None:
        old = spans.setdefault(node, span)
        if old != span:
            spans[node] = range(min(old.start, span.start), max(old.stop, span.stop))

    for node, unit in zip(outputs, units, strict=True):
        widen(node, range(unit, unit + 1))
    for node in reversed(graph.in_order(outputs, needs)):
        for needed in needs(node):
            widen(needed, spans[node])
    return spans


def with_own_copies(trace: Trace, units: Sequence[int], copies: Mapping[int, range]) -> Trace:
    """The trace in which each unit's outputs rest on its own copy of the shared parameters.

    `copies` has the rows of those copies, by the row that the trace reads. A draw that several
    units use stays one draw, with the first one's parameters.
    """
    spans = served(trace.outputs, units, lambda node: trace.draws.get(node, node.args))
    roots = [
        *trace.outputs,
        *(x for group in (*trace.draws.values(), *trace.checks.values()) for x in group),
    ]
    changed: set[Node] = set()
    for node in graph.in_order(roots, lambda node: node.args):
        if (node.op == "swarm" and node.label in copies) or changed.intersection(node.args):
            changed.add(node)
    versions: list[dict[Node, Node]] = [{} for _ in range(max(units) + 1)]

    def version(root: Node, unit: int) -> Node:
        done = versions[unit]
        if root in changed and root not in done:
            for node in graph.in_order(
                [root], lambda x: [y for y in x.args if y in changed and y not in done]
            ):
                args = [done.get(x, x) for x in node.args]
                done[node] = (
                    graph.apply(node.op, *args)
                    if args
                    else graph.leaf("swarm", copies[node.label][unit])
                )
        return done.get(root, root)

    outputs = tuple(map(version, trace.outputs, units))
    draws = {
        draw: tuple(version(x, spans[draw].start) for x in args)
        for draw, args in trace.draws.items()
        if draw in spans
    }
    checks: Checks = {}
    for (_, rule), (valid, value) in trace.checks.items():
        users = [unit for unit, done in enumerate(versions) if value in done]
        for unit in users or [spans.get(value, range(1)).start]:
            checks[len(checks), rule] = version(valid, unit), version(value, unit)
    return replace(trace, outputs=outputs, draws=trace.draws | draws, checks=checks)


def unit_by_unit(
    routine: Callable[[Block, int], None],
    outputs: Sequence[np.ndarray],
    copies: Mapping[int, range],
    block: Block,
    seed: int,
) -> None:
    """The same for a function without a trace: one call for each unit's rows of `outputs`."""
    before = block.copy()
    for unit, rows in enumerate(outputs):
        own = before.copy()
        own.rows[list(copies)] = own.rows[[each[unit] for each in copies.values()]]
        routine(own, seed)
        block.rows[rows] = own.rows[rows]
