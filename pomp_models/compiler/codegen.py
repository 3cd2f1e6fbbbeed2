"""Compiles the pieces of a plan, as loops over whole vectors of particles.

They are written in LLVM's own terms, which takes milliseconds where numba would take seconds.
"""

import contextlib
import functools
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

import llvmlite.binding as llvm
from llvmlite import ir
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

from pomp_models.compiler.planning import Instruction, Piece
from pomp_models.kernels import cache, library
from pomp_models.kernels.machine import FAULT_LANE, FAULT_RULES, FAULT_VALUES, UNSTABLE

_DOUBLE, _INDEX, _LANE = ir.DoubleType(), ir.IntType(64), ir.IntType(32)
_SIGNATURE = ir.FunctionType(
    _INDEX, [_DOUBLE.as_pointer(), _INDEX.as_pointer(), _INDEX, _INDEX.as_pointer()]
)
_ARITHMETIC = {"add": "fadd", "subtract": "fsub", "multiply": "fmul", "divide": "fdiv"}
_COMPARISONS = {"less": "<", "less_equal": "<=", "equal": "=="}
_INTRINSICS = {"absolute": "fabs"} | {x: x for x in ("sqrt", "floor", "ceil", "rint", "trunc")}
_MODELS_KEPT = 256

# A piece, with its operands if they never differ: constant offsets spare the processor's registers.
_Form = tuple[Piece, tuple[int, ...] | None]


class Linked:
    """The machine code for some instructions, which lasts as long as this object."""

    def __init__(self, instructions: Iterable[Instruction]) -> None:
        pieces = [(x.target, x.operands) for x in instructions if isinstance(x.target, Piece)]
        uses = Counter(piece for piece, _ in pieces)
        forms = {piece: operands if uses[piece] == 1 else None for piece, operands in pieces}
        self._engine, addresses = _load(tuple(forms.items()))
        self._addresses = dict(zip(forms, addresses, strict=True))

    def address(self, instruction: Instruction) -> int:
        target = instruction.target
        return self._addresses[target] if isinstance(target, Piece) else library.address(target)


def _processor() -> tuple[str, str]:
    """The processor and features that numba compiles for."""
    return cpu_target.target_context.codegen().magic_tuple()[1:]


def _machine() -> Any:
    name, features = _processor()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(name, features, opt=2, jit=True)


def write_module(forms: Iterable[_Form]) -> str:
    module = ir.Module()
    module.triple = _machine().triple
    width = 8 if "+avx512f" in _processor()[1] else 4
    for k, (piece, operands) in enumerate(forms):
        _Writer(ir.Function(module, _SIGNATURE, f"piece{k}"), piece, operands, width)
    return str(module)


@functools.lru_cache(_MODELS_KEPT)
@global_compiler_lock
def _load(forms: tuple[_Form, ...]) -> tuple[Any, list[int]]:
    text, folder = write_module(forms), cache.model_folder()
    key = repr(_processor()) + text
    if not (folder and (code := cache.read(folder, key))):
        code = _machine().emit_object(llvm.parse_assembly(text))
        if folder:
            cache.write(folder, key, code)
    empty = llvm.parse_assembly("")
    empty.triple = _machine().triple
    engine = llvm.create_mcjit_compiler(empty, _machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine, [engine.get_function_address(f"piece{k}") for k in range(len(forms))]


class _Writer:
    """Writes one piece. A shared piece has vectors of one value, and runs once."""

    def __init__(
        self, function: ir.Function, piece: Piece, fixed: tuple[int, ...] | None, width: int
    ) -> None:
        function.attributes.add("nounwind")
        self.work, table, n, _ = function.args
        self.width = 1 if piece.shared else width
        self.vector = ir.VectorType(_DOUBLE, self.width)
        # Fused multiply-adds change the last digit, so use them only where speed matters.
        self.flags = () if piece.shared else ("contract",)
        b = self.builder = ir.IRBuilder(entry := function.append_basic_block())
        placed = [k for k, step in enumerate(piece.steps) if step[0] in ("row", "shared", "store")]
        offsets = {
            k: _INDEX(fixed[i]) if fixed else b.load(b.gep(table, [_INDEX(i)]))
            for i, k in enumerate(placed)
        }
        starts = {k: b.gep(self.work, [offset]) for k, offset in offsets.items()}
        self.values = {
            k: self._spread(b.load(starts[k])) for k in placed if piece.steps[k][0] == "shared"
        }
        self.truths: dict[int, Any] = {}
        b.branch(loop := function.append_basic_block())

        b.position_at_end(loop)
        first = b.phi(_INDEX)
        first.add_incoming(_INDEX(0), entry)
        for k, (op, *args) in enumerate(piece.steps):
            if op == "row":
                self.values[k] = b.load(self._vector_at(starts[k], first), align=8)
            elif op == "store":
                b.store(self.values[args[0]], self._vector_at(starts[k], first), align=8)
            elif op == "caution":
                with self._if_broken([self._truth(args[0])], first, n):
                    b.store(_DOUBLE(1.0), b.gep(self.work, [_INDEX(UNSTABLE)]))
            elif op not in ("shared", "check"):
                self._compute(k, op, args)
        if checks := [step[1:] for step in piece.steps if step[0] == "check"]:
            self._check(checks, first, n)
        following = b.add(first, _INDEX(self.width))
        first.add_incoming(following, b.block)
        whole_vectors = _INDEX(1) if piece.shared else b.and_(b.add(n, _INDEX(7)), _INDEX(~7))
        done = function.append_basic_block()
        b.cbranch(b.icmp_signed("<", following, whole_vectors), loop, done)
        ir.IRBuilder(done).ret(_INDEX(0))

    def _spread(self, value: Any) -> Any:
        blank = ir.Constant(ir.VectorType(value.type, self.width), ir.Undefined)
        everywhere = ir.Constant(ir.VectorType(_LANE, self.width), None)
        one = self.builder.insert_element(blank, value, _LANE(0))
        return self.builder.shuffle_vector(one, blank, everywhere)

    def _constant(self, value: float) -> Any:
        return ir.Constant(self.vector, [value] * self.width)

    def _vector_at(self, start: Any, offset: Any) -> Any:
        return self.builder.bitcast(self.builder.gep(start, [offset]), self.vector.as_pointer())

    def _truth(self, step: int) -> Any:
        if step not in self.truths:
            self.truths[step] = self.builder.fcmp_unordered(
                "!=", self.values[step], self._constant(0.0)
            )
        return self.truths[step]

    def _compute(self, k: int, op: str, args: list[int]) -> None:
        b, x = self.builder, [self.values[arg] for arg in args]
        if op in _ARITHMETIC:
            self.values[k] = getattr(b, _ARITHMETIC[op])(*x, flags=self.flags)
        elif op in _INTRINSICS:
            name = f"llvm.{_INTRINSICS[op]}.v{self.width}f64"
            kind = ir.FunctionType(self.vector, [self.vector])
            self.values[k] = b.call(
                b.module.globals.get(name) or ir.Function(b.module, kind, name), x
            )
        elif op == "where":
            self.values[k] = b.select(self._truth(args[0]), x[1], x[2])
        elif op == "negative":
            self.values[k] = b.fneg(x[0], flags=self.flags)
        elif op == "whole":
            self.values[k] = b.fadd(x[0], self._constant(0.0))
        elif op == "spread":
            self.values[k] = x[0]
        else:
            if op in _COMPARISONS:
                self.truths[k] = b.fcmp_ordered(_COMPARISONS[op], *x)
            elif op == "not_equal":
                self.truths[k] = b.fcmp_unordered("!=", *x)
            else:
                join = {"logical_and": b.and_, "logical_or": b.or_}[op]
                self.truths[k] = join(*map(self._truth, args))
            self.values[k] = b.select(self.truths[k], self._constant(1.0), self._constant(0.0))

    @contextlib.contextmanager
    def _if_broken(self, holds: list[Any], first: Any, n: Any) -> Iterator[None]:
        """Code written inside runs if a rule is broken in any of the first `n` lanes."""
        b = self.builder
        lanes = ir.Constant(ir.VectorType(_INDEX, self.width), list(range(self.width)))
        bits = ir.IntType(self.width)
        broken = b.not_(functools.reduce(b.and_, holds))
        with b.if_then(b.icmp_unsigned("!=", b.bitcast(broken, bits), bits(0)), likely=False):
            broken = b.and_(broken, b.icmp_signed("<", lanes, self._spread(b.sub(n, first))))
            with b.if_then(b.icmp_unsigned("!=", b.bitcast(broken, bits), bits(0))):
                yield

    def _check(self, checks: list[tuple[int, ...]], first: Any, n: Any) -> None:
        """Describe the fault and return, if a rule is broken."""
        b = self.builder
        holds = [self._truth(valid) for valid, _, _ in checks]
        with self._if_broken(holds, first, n):
            rules = values = self._constant(0.0)
            for valid, (_, value, rule) in zip(holds[::-1], checks[::-1], strict=True):
                rules = b.select(valid, rules, self.values[rule])
                values = b.select(valid, values, self.values[value])
            b.store(rules, self._vector_at(self.work, _INDEX(FAULT_RULES)), align=8)
            b.store(values, self._vector_at(self.work, _INDEX(FAULT_VALUES)), align=8)
            b.store(b.sitofp(first, _DOUBLE), b.gep(self.work, [_INDEX(FAULT_LANE)]))
            b.ret(_INDEX(1))
