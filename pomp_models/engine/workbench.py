"""One thread's memory and code for a program, and the trial that comes before first use."""

import ctypes
import functools
import threading
from collections import Counter
from collections.abc import Collection
from typing import Any

import numpy as np

from pomp_models.compiler.blocks import Block, ParticleError
from pomp_models.compiler.branches import branch_disagreement
from pomp_models.compiler.integers import TOO_LARGE
from pomp_models.compiler.planning import EACH_INTERVAL, EACH_STEP, ONCE, Instruction
from pomp_models.compiler.recording import VALUE
from pomp_models.compiler.replay import disagreement
from pomp_models.kernels import library, machine
from pomp_models.kernels.filtering import Bench, Schedule
from pomp_models.kernels.jit import LANES, aligned, compiling
from pomp_models.kernels.scheduling import TURN_LENGTH
from pomp_models.kernels.streams import new_streams, seeded_streams
from pomp_models.model.program import Program

_C_FUNCTION = ctypes.CFUNCTYPE(
    ctypes.c_int64, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int64, ctypes.c_void_p
)
_TRIAL_PARTICLES = 4
_TRIAL_TIMES = 5  # Spread over the series, besides those with unusual data
_TRIAL_PATTERNS = 5  # Of missing values
_TRIAL_VALUES = 1000  # For each function. One with many outputs has shown enough sooner.
_TRIAL_STEP = 0.1  # Of a walk
_first_use = threading.RLock()


class Workbench:
    """The routines for some of a program's `components`, and a block of particles for them."""

    def __init__(
        self, program: Program, components: Collection[str], is_coupled: bool = False
    ) -> None:
        self.is_coupled = is_coupled
        self.program, self.components, self.slow = program, components, dict(program.slow)
        self.work = aligned(program.size)
        rows = self.work[machine.STATES : program.starts["params"]].reshape(-1, LANES)
        params = self.work[program.starts["params"] : program.starts["now"]]
        self.block = Block(rows, params, self.work[program.now])
        # From Python, which cannot raise them through machine code
        self.errors: list[BaseException] = []
        self._callbacks: list[Any] = []
        self.routines: dict[str, list[tuple[int, Instruction]]] = {x: [] for x in machine.ROUTINES}
        for name in components:
            (self._add_slow if name in self.slow else self._add_compiled)(name)
        self.position, self.turn = np.zeros(3, np.int64), np.zeros(TURN_LENGTH, np.int64)
        # numba dispatches on plain tuples much faster than on named ones.
        self.bench = tuple(Bench(self._code(), self.work, self.position, self.turn))

    def _add_compiled(self, name: str) -> None:
        def address(instruction: Instruction) -> int:
            if self.is_coupled and instruction.draw is not None:
                return library.address(f"coupled_{instruction.target}")
            return self.program.linked.address(instruction)

        plan = self.program.plans[name]
        self.work[list(plan.constants)] = list(plan.constants.values())
        interval = "interval" if name == "rprocess" else name
        for routine, how_often in (("setup", ONCE), (interval, EACH_INTERVAL), (name, EACH_STEP)):
            turn = 0
            for x in plan.instructions[how_often]:
                if self.is_coupled and x.draw is not None and x.turn != turn:
                    marker = Instruction("turn", (turn := x.turn,))
                    self.routines[routine].append((address(marker), marker))
                self.routines[routine].append((address(x), x))

    def _add_slow(self, name: str) -> None:
        block = self.block._replace(
            is_coupled=self.is_coupled and self.program.contracts[name].takes_rng
        )
        run = functools.partial(_run_slowly, self.slow[name], block, self.work, self.errors)
        self._callbacks.append(_C_FUNCTION(run))
        self.routines[name] = [
            (library.address("seed"), Instruction("seed", (machine.SEED,))),
            (ctypes.cast(self._callbacks[-1], ctypes.c_void_p).value or 0, Instruction(name, ())),
        ]

    def _code(self) -> np.ndarray:
        program, starts = self.program, self.program.starts
        result, guide = (
            machine.STATES + row * LANES for row in (program.result_row, program.guide_row)
        )
        guide *= "proposal" in self.components
        code = [
            *[0] * len(self.routines),
            starts["params"],
            starts["now"],
            result,
            guide,
            program.terms,
        ]
        for k, routine in enumerate(self.routines.values()):
            code[k] = len(code)
            for address, (_, operands, lanes, *_) in routine:
                code += [address, lanes, len(operands), *operands]
            code.append(0)
        return np.array(code, dtype=np.int64)

    def execute(self, routine: str, n: int, drawn: dict[Any, np.ndarray] | None = None) -> bool:
        """Run a routine on `n` lanes, and note its draws. Returns whether it met no fault."""
        work = self.work
        pointers = work.ctypes.data, self._trial_stream.ctypes.data
        for address, (_, operands, lanes, draw, _) in self.routines[routine]:
            table = (ctypes.c_int64 * len(operands))(*operands)
            if _C_FUNCTION(address)(pointers[0], table, min(n, lanes), pointers[1]):
                return False
            if draw is not None and drawn is not None:
                drawn[draw] = np.array([work[row : row + n] for row in operands])
        return True

    @functools.cached_property
    def _trial_stream(self) -> np.ndarray:
        return seeded_streams(np.random.default_rng(0), new_streams(1))[0]

    def cost(self, routine: str) -> float:
        """Roughly, the nanoseconds that a routine takes for each particle."""
        if routine in self.slow:
            return np.inf
        return sum(
            10 + len(x.operands) if isinstance(x.target, str) else len(x.target.steps) / 4
            for _, x in self.routines[routine]
        )

    def broken_rule(self, component: str) -> tuple[int, str]:
        """The lane in which a compiled routine stopped at a fault, and why."""
        k = int(np.flatnonzero(self.work[machine.FAULT_RULES : machine.FAULT_VALUES])[0])
        rule = self.program.plans[component].rules[int(self.work[machine.FAULT_RULES + k]) - 1]
        value = self.work[machine.FAULT_VALUES + k]
        return int(self.work[machine.FAULT_LANE]) + k, rule.replace(VALUE, f"{value:.10g}")


def _run_slowly(
    routine: Any, block: Block, work: np.ndarray, errors: list[BaseException], *call: Any
) -> int:
    try:
        seed = int(work.view(np.uint64)[machine.SEED])
        routine(block._replace(rows=block.rows[:, : call[2]]), seed)
    except BaseException as error:
        errors.append(error)
        return 1
    return 0


def checked_workbench(
    program: Program,
    components: Collection[str],
    schedule: Schedule,
    params: dict[str, float],
    position: np.ndarray | None = None,
) -> Workbench:
    """A workbench whose compiled routines have been seen to agree with the model's functions."""
    if program.is_linked and program.checked.issuperset(components):
        return Workbench(program, components)
    with _first_use, compiling():
        for name in sorted({*components} - program.checked - program.slow.keys()):
            function, contract = program.functions[name], program.contracts[name]
            if reason := branch_disagreement(function, contract, program.traces[name]):
                program.slow_down(name, reason)
        bench = Workbench(program, components)
        while unchecked := set(components) - program.checked:
            trial = _Trial(bench, unchecked, params, position)
            trial.run(schedule)
            if bench.slow == program.slow:
                # One that the trial did not reach, as with no data at all, is tried next time.
                program.checked |= set(trial.seen)
                break
            bench = Workbench(program, components)
        return bench


def _trial_times(schedule: Schedule) -> np.ndarray:
    """Observations from all over the series, with the extremes and the patterns of missing data."""
    data = schedule.observations[:, len(schedule.start) :]
    totals, spread = np.nansum(data, axis=1), np.linspace(0, len(data) - 1, _TRIAL_TIMES)
    patterns = np.unique(np.isnan(data) @ np.sqrt(np.arange(data.shape[1]) + np.pi), True)[1]
    chosen = np.r_[spread, totals.argmin(), totals.argmax(), patterns[:_TRIAL_PATTERNS]]
    return np.unique(chosen.astype(int))


class _Trial:
    """Takes a few particles through some of the steps and data, one instruction at a time."""

    def __init__(
        self,
        bench: Workbench,
        unchecked: set[str],
        params: dict[str, float],
        position: np.ndarray | None,
    ) -> None:
        self.bench, self.program, self.unchecked = bench, bench.program, unchecked
        self.block = bench.block._replace(rows=bench.block.rows[:, :_TRIAL_PARTICLES])
        self.seen = Counter[str]()
        self.block.params[:] = list(params.values())
        for name, row in self.program.swarm_rows.items():
            self.block.rows[row] = params[name]
        if position is not None:
            self.block.rows[self.program.carried_rows - len(position) :][: len(position)].T[:] = (
                position
            )
        self.bench.execute("setup", LANES)

    def run(self, schedule: Schedule) -> None:
        self._try("perturb", np.full(len(self.block.now), _TRIAL_STEP))
        for row, copies in self.program.copies.items():  # Python knows of one value alone.
            self.block.rows[copies] = self.block.rows[row]
        is_sound = False
        for i in _trial_times(schedule):
            is_sound = is_sound or self._try("rinit", schedule.start)
            steps = schedule.steps[schedule.first_step[i] : schedule.first_step[i + 1]]
            for step in steps[:: max(len(steps) - 1, 1)]:  # The first and the last
                if is_sound and not schedule.missing[i] and "proposal" in self.bench.components:
                    before = self.block.rows.copy()
                    self._try("proposal", np.r_[step, schedule.observations[i, len(step) :]])
                    self.block.rows[:] = before
                is_sound = is_sound and self._try("rprocess", step)
            if is_sound:
                self._try("rmeasure", schedule.observations[i])
            if is_sound and not schedule.missing[i]:
                self._try("dmeasure", schedule.observations[i])
        self.bench.work[machine.UNSTABLE] = 0

    def _try(self, name: str, now: np.ndarray) -> bool:
        """Run a routine and check it. A fault is left for the real run to meet, or not."""
        program, block = self.program, self.block
        block.now[: len(now)] = now
        if name not in self.bench.components or self.seen[name] >= _TRIAL_VALUES:
            return True
        contract, before, drawn = program.contracts[name], block.copy(), dict[Any, np.ndarray]()
        if name in self.bench.slow:
            try:
                self.bench.slow[name](block, 0)
            except ParticleError:
                return False
        else:
            routines = ("interval", name) if name == "rprocess" else (name,)
            if not all(self.bench.execute(x, _TRIAL_PARTICLES, drawn) for x in routines):
                if self.bench.broken_rule(name)[1].startswith(TOO_LARGE.partition(VALUE)[0]):
                    program.slow_down(name, "it computes with integers above 2**53")
                return False
        outputs = block.rows[list(contract.output_rows)]
        self.seen[name] += outputs.size
        if name in self.unchecked and name not in program.slow:
            function, trace = program.functions[name], program.traces[name]
            if reason := disagreement(function, contract, trace, before, outputs, drawn):
                program.slow_down(name, reason)
        return True
