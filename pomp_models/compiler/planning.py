"""Cuts a trace into instructions for `kernels.machine`, and gives each value its place in `work`.

A value is computed as seldom as it can be: once a run, once between two observations, or at each
step; and once for all particles if they share it. Samplers and long functions are instructions of
the library. The arithmetic between them is fused into *pieces*, which `codegen` compiles. A long
stretch is cut into small pieces, and as a piece holds no offsets or constants, those that a loop or
a vector repeats are compiled only once.

With coupled units, what is common to them comes first, and then each unit's own work in turn. Its
rows then stay in the cache, and its pieces are those of the other units, however many there are.
"""

import functools
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pomp_models.compiler import graph
from pomp_models.compiler.graph import Node
from pomp_models.compiler.tracing import Trace
from pomp_models.compiler.units import served
from pomp_models.components.runge_kutta import UNSTABLE
from pomp_models.kernels import library
from pomp_models.kernels.jit import LANES

_LONGEST_STRETCH = 300  # Operations and operands. Beyond, compiling costs more than fusing gains.
_LONGEST_CUT = 24
ONCE, EACH_INTERVAL, EACH_STEP = range(3)
_FROM_LIBRARY = {"draw", *library.FUNCTIONS}


class Piece(NamedTuple):
    """Fused arithmetic. Each step is an operation, then the steps whose values it takes.

    The steps "row", "shared" and "store" each use the next operand. A "check" takes whether a rule
    holds, the value checked and the rule's number. A "caution" is alike, but only sets a flag.
    """

    shared: bool
    steps: tuple[tuple[Any, ...], ...]


class Instruction(NamedTuple):
    target: str | Piece  # A name in the library, or a piece
    operands: tuple[int, ...]
    lanes: int = LANES  # 1 if the particles share its result
    draw: Node | None = None
    turn: int = 0  # 0 for common work, and then each unit's number from 1


@dataclass
class Plan:
    """The instructions to run ONCE, EACH_INTERVAL and EACH_STEP, and the memory that they use."""

    end: int  # The first entry of `work` that is still free
    instructions: tuple[list[Instruction], ...] = field(default_factory=lambda: ([], [], []))
    constants: dict[int, float] = field(default_factory=dict)
    rules: list[str] = field(default_factory=list)  # By number, counted from 1


class _Stage(NamedTuple):
    """When a value is computed. In each stage, the library's instructions come first."""

    how_often: int
    per_particle: bool
    turn: int
    depth: int


_EACH_PARTICLE_STEP = _Stage(EACH_STEP, True, 0, 0)


@dataclass
class _Task:
    """One instruction, before its values have their places."""

    stage: _Stage
    nodes: list[Node]  # One for the library, or those of a piece
    checks: list[tuple[Node, Node, Node]] = field(default_factory=list)
    outputs: list[tuple[Node, int]] = field(default_factory=list)
    is_cut: bool = False  # From a long stretch


@functools.cache
def _first_stage(changes: int, turn: int = 0) -> _Stage:
    """The earliest at which a value that `changes` so can be computed."""
    seldom = EACH_INTERVAL if changes & graph.INTERVAL else ONCE
    how_often = EACH_STEP if changes & graph.STEP else seldom
    return _Stage(how_often, bool(changes & graph.PARTICLE), turn, 0)


def plan(
    trace: Trace,
    outputs: Sequence[int],
    starts: Mapping[str, int],
    free: int,
    units: Sequence[int] | None = None,
) -> Plan:
    """Plan a routine that writes to the offsets `outputs`, and may use `work` from `free` on.

    `starts` gives the offset of each array of inputs, and `units` the unit of each output.
    """
    return _Planner(trace, outputs, starts, free, units).plan


class _Planner:
    def __init__(
        self,
        trace: Trace,
        outputs: Sequence[int],
        starts: Mapping[str, int],
        free: int,
        units: Sequence[int] | None,
    ) -> None:
        self.trace, self.starts, self.plan = trace, starts, Plan(free)
        self.plan.rules = list(dict.fromkeys(rule for _, rule in trace.checks))
        self.checks = [
            (valid, value, graph.constant(self.plan.rules.index(rule) + 1))
            for (_, rule), (valid, value) in trace.checks.items()
            if valid is not graph.ONE
        ]
        self.outputs = [
            (node, offset)
            for node, offset in zip(trace.outputs, outputs, strict=True)
            if node.op != "work" or self._input(node) != offset
        ]
        self.needs: dict[Node, Sequence[Node]] = {}
        spans = served(trace.outputs, units, self._needs) if units else {}
        self.turns = {node: span.stop for node, span in spans.items() if len(span) == 1}
        self.last_turn = (
            max(units) + 2 if units else 0
        )  # Outputs wait until all have read the states.
        self.places: dict[Node, int] = {}
        self.spare_rows: list[int] = []
        tasks = self._tasks()
        reads = [self._reads(task) for task in tasks]
        self.last_read = {node: k for k, nodes in enumerate(reads) for node in nodes}
        for k, task in enumerate(tasks):
            instruction = self._instruction(task)._replace(turn=task.stage.turn)
            self.plan.instructions[task.stage.how_often].append(instruction)
            self.spare_rows += [
                self.places[node]
                for node in reads[k]
                if self.last_read[node] == k and self._is_passing_row(node)
            ]

    def _input(self, node: Node) -> int:
        return self.starts[node.op] + node.label * (1 if node.shared else LANES)

    def _is_input(self, node: Node) -> bool:
        return not node.args and node.op != "draw"

    def _is_caution(self, check: tuple[Node, Node, Node]) -> bool:
        return self.plan.rules[int(check[2].label) - 1] == UNSTABLE

    def _is_passing_row(self, node: Node) -> bool:
        return _first_stage(node.changes) == _EACH_PARTICLE_STEP and not self._is_input(node)

    def _needs(self, node: Node) -> Sequence[Node]:
        if node.op not in _FROM_LIBRARY:
            return node.args
        if node not in self.needs:
            args = self.trace.draws.get(node, node.args)
            if not node.shared and node.op != "dot":
                args = tuple(graph.apply("spread", arg) if arg.shared else arg for arg in args)
            self.needs[node] = args
        return self.needs[node]

    def _tasks(self) -> list[_Task]:
        """Run the library's instructions as early as they can be, and the rest as late."""
        roots = [node for check in self.checks for node in check]
        nodes = graph.in_order(roots + [node for node, _ in self.outputs], self._needs)
        stage: dict[Node, _Stage] = {}
        for node in nodes:
            needs = self._needs(node)
            first = _first_stage(node.changes, self.turns.get(node, 0))
            at = max([first, *map(stage.__getitem__, needs)])
            is_later = needs and node.op in _FROM_LIBRARY
            stage[node] = at._replace(depth=at.depth + 1) if is_later else at

        stretches: dict[_Stage, _Task] = {}
        wanted: dict[Node, list[_Stage]] = defaultdict(list)

        def stretch(at: _Stage) -> _Task:
            return stretches.get(at) or stretches.setdefault(at, _Task(at, []))

        last = max([*stage.values(), _EACH_PARTICLE_STEP._replace(turn=self.last_turn)])
        for check in self.checks:
            # A rule is broken only if its routine runs, and the states must then be intact.
            at = max(stage[check[0]], stage[check[1]], _Stage(EACH_INTERVAL, False, 0, 0))
            last = max(last, at._replace(depth=at.depth + (not self._is_caution(check))))
            stretch(at).checks.append(check)
            for node in check:
                wanted[node].append(at)
        stretch(last).outputs = self.outputs
        for node, _ in self.outputs:
            wanted[node].append(last)
        ends = {at[:3]: at for at in sorted(stage.values())}
        for node in reversed(nodes):
            at = stage[node]
            if node.op in _FROM_LIBRARY:
                at = at._replace(depth=at.depth - 1)
            elif (soonest := min(wanted[node]))[:3] == at[:3]:
                at = stage[node] = soonest
            elif node in self.turns and soonest[:2] == at[:2]:  # An output: the unit's last piece
                at = stage[node] = ends[at[:3]]
            for needed in self._needs(node):
                wanted[needed].append(at)

        tasks = [_Task(stage[node], [node]) for node in nodes if node.op in _FROM_LIBRARY]
        for node in nodes:
            if node.args and node.op not in _FROM_LIBRARY:
                stretch(stage[node]).nodes.append(node)
        read_elsewhere = {x for task in tasks for x in self._needs(task.nodes[0])}
        read_elsewhere |= {x for x in nodes if max(wanted[x]) != stage[x]}
        for whole in stretches.values():
            tasks += self._cut(whole, read_elsewhere)
        tasks = [task for task in tasks if task.nodes or task.checks or task.outputs]
        return sorted(tasks, key=lambda task: task.stage)

    def _cut(self, whole: _Task, read_elsewhere: set[Node]) -> list[_Task]:
        """One piece for a short stretch, and for a long one a piece for each small expression."""
        size = len(whole.nodes) + len(whole.checks) + len(whole.outputs)
        size += len(read_elsewhere.intersection(whole.nodes))
        if size <= _LONGEST_STRETCH and size + len(self._reads(whole)) <= _LONGEST_STRETCH:
            return [whole]
        uses = Counter([arg for node in whole.nodes for arg in set(node.args)])
        uses.update(node for check in whole.checks for node in set(check))
        results = read_elsewhere | {node for node, _ in whole.outputs}
        tasks, pending = [], dict[Node, list[Node]]()

        def expression(args: Sequence[Node]) -> list[Node]:
            return [node for arg in args for node in pending.pop(arg, [])]

        for node in whole.nodes:
            pending[node] = [*expression(node.args), node]
            if node in results or uses[node] > 1 or len(pending[node]) >= _LONGEST_CUT:
                tasks.append(_Task(whole.stage, pending.pop(node), is_cut=True))
        tasks += [_Task(whole.stage, expression(check), [check]) for check in whole.checks]
        # An output overwrites a state, so all that read states must come first.
        copies = {x: graph.apply("spread", x) for x, _ in whole.outputs if x.op == "work"}
        tasks += [_Task(whole.stage, [copy]) for copy in copies.values()]
        outputs = [(copies.get(node, node), offset) for node, offset in whole.outputs]
        return tasks + [_Task(whole.stage, [], outputs=[output]) for output in outputs]

    def _reads(self, task: _Task) -> list[Node]:
        read = [x for node in task.nodes for x in self._needs(node)]
        read += [x for check in task.checks for x in check] + [x for x, _ in task.outputs]
        own = set(task.nodes)
        return [node for node in dict.fromkeys(read) if node not in own]

    def _place(self, node: Node) -> int:
        if node not in self.places:
            if node.op != "constant" and self._is_input(node):
                self.places[node] = self._input(node)
            elif self.spare_rows and self._is_passing_row(node):
                self.places[node] = self.spare_rows.pop()
            else:
                self.plan.end += 0 if node.shared else -self.plan.end % 8  # Rows are aligned.
                self.places[node] = self.plan.end
                self.plan.end += 1 if node.shared else LANES
            if node.op == "constant":
                self.plan.constants[self.places[node]] = node.label
        return self.places[node]

    def _instruction(self, task: _Task) -> Instruction:
        if not task.nodes or (node := task.nodes[0]).op not in _FROM_LIBRARY:
            return self._piece(task)
        args = [self._place(arg) for arg in self._needs(node)]
        if node.op == "draw":
            return Instruction(node.label[1], (self._place(node), *args), draw=node)
        count = [len(args) // 2] if node.op == "dot" else []
        return Instruction(node.op, (self._place(node), *count, *args), 1 if node.shared else LANES)

    def _piece(self, task: _Task) -> Instruction:
        steps: list[tuple[Any, ...]] = []
        operands: list[int] = []
        numbers: dict[Node, int] = {}

        def number(node: Node) -> int:
            # Each constant gets its own operand, so that pieces still match if two are equal.
            if node not in numbers or (task.is_cut and node.op == "constant"):
                numbers[node] = len(steps)
                steps.append(("shared" if node.shared else "row",))
                operands.append(self._place(node))
            return numbers[node]

        for node in task.nodes:
            steps.append((node.op, *map(number, node.args)))
            numbers[node] = len(steps) - 1
        for check in task.checks:
            steps.append(("caution" if self._is_caution(check) else "check", *map(number, check)))
        kept = [(node, self._place(node)) for node in task.nodes if node in self.last_read]
        # Every load comes before any store, as a store may overwrite a state.
        stores = [(number(node), offset) for node, offset in kept + task.outputs]
        steps += [("store", step) for step, _ in stores]
        operands += [offset for _, offset in stores]
        return Instruction(Piece(not task.stage.per_particle, tuple(steps)), tuple(operands))
