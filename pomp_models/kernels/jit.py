"""The numba settings that every kernel shares, and a few single LLVM instructions."""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

LANES = 104
"""Particles handled together: few enough that their working rows stay in the first-level cache."""

# "contract" allows fused multiply-adds and nothing else, so NaN and infinity keep their meaning.
# Kernels never allocate, so reference counting (_nrt) would be pure cost.
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"contract"},
    "nogil": True,
    "_nrt": False,
    "no_cfunc_wrapper": True,
}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that allocates nothing, and keep the machine code on disk."""
    compiled = numba.njit(**_OPTIONS)(function)
    with contextlib.suppress(RuntimeError):  # No writable folder: compile on each start.
        compiled.enable_caching()
    return compiled


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a scalar function into its callers, so that their loops can be vectorised."""
    return numba.njit(forceinline=True, **_OPTIONS)(function)


def template(function: Callable[..., Any]) -> Any:
    """Expand a function that takes other kernels as arguments, which numba cannot cache alone."""
    return numba.njit(inline="always", **_OPTIONS)(function)


def aligned(*shape: int) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector straddles two."""
    size = math.prod(shape)
    memory = np.zeros(size + 7)
    skip = -memory.ctypes.data % 64 // 8
    return memory[skip : skip + size].reshape(shape)


@inlined
def padded(n: int) -> int:
    """Round up to whole vectors: spare lanes cost less than a scalar remainder loop."""
    return (n + 7) & ~7


@intrinsic
def _where(_: Any, condition: Any, yes: Any, no: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(*args)

    return types.float64(types.boolean, types.float64, types.float64), emit


@intrinsic
def _bits_of(_: Any, x: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], ir.IntType(64))

    return types.int64(types.float64), emit


@intrinsic
def _from_bits(_: Any, bits: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], ir.DoubleType())

    return types.float64(types.int64), emit


@intrinsic
def _polynomial(_: Any, x: Any, coefficients: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        # Estrin's scheme: pairs of terms are independent, which shortens the dependency chain.
        flags = ("contract",)
        power = args[0]
        terms = [builder.extract_value(args[1], i) for i in range(coefficients.count)]
        while len(terms) > 1:
            pairs = [
                builder.fadd(low, builder.fmul(high, power, flags=flags), flags=flags)
                for low, high in zip(terms[::2], terms[1::2], strict=False)
            ]
            terms = pairs + terms[2 * len(pairs) :]
            power = builder.fmul(power, power)
        return terms[0]

    return types.float64(types.float64, coefficients), emit


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any, vector: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), vector.as_pointer())


@intrinsic
def _copy_vector(_: Any, source: Any, start: Any, target: Any, first: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = ir.VectorType(ir.DoubleType(), 8)
        values = builder.load(_address(context, builder, source, args[0], args[1], vector), align=8)
        builder.store(values, _address(context, builder, target, args[2], args[3], vector), align=8)
        return context.get_dummy_value()

    return types.none(source, types.intp, target, types.intp), emit


@intrinsic
def _running_maximum(_: Any, values: Any, start: Any, carried: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = ir.VectorType(ir.IntType(32), 8)
        address = _address(context, builder, values, args[0], args[1], vector)

        def shuffled(source: Any, lanes: list[int]) -> Any:
            return builder.shuffle_vector(source, source, ir.Constant(vector, lanes))

        def larger(a: Any, b: Any) -> Any:
            return builder.select(builder.icmp_unsigned(">", a, b), a, b)

        result = builder.load(address, align=4)
        for shift in (1, 2, 4):
            result = larger(result, shuffled(result, [max(i - shift, 0) for i in range(8)]))
        earlier = shuffled(builder.insert_element(result, args[2], vector.element(0)), [0] * 8)
        builder.store(larger(result, earlier), address, align=4)
        return larger(builder.extract_element(result, vector.element(7)), args[2])

    return types.uint32(values, types.intp, types.uint32), emit


# Over eight uint32 values in place, continuing from an earlier maximum; returns the new one.
running_maximum: Callable[[np.ndarray, int, Any], Any] = _running_maximum
where: Callable[[Any, float, float], float] = _where  # A choice with no jump.
copy_vector: Callable[[np.ndarray, Any, np.ndarray, int], None] = _copy_vector  # Eight doubles.
bits_of: Callable[[float], int] = _bits_of
from_bits: Callable[[Any], float] = _from_bits
polynomial: Callable[[float, tuple[float, ...]], float] = _polynomial  # Constant term first.
