"""Operations written as LLVM instructions, which numba would not reliably choose by itself.

They can be called only from compiled code, and without their first argument.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

intrinsic: Callable[[Any], Any] = extending.intrinsic


def address_of(context: Any, builder: Any, kind: Any, array: Any, index: Any, vector: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), vector.as_pointer())


@intrinsic
def running_maximum(_: Any, values: Any, start: Any, carried: Any) -> Any:
    """Of eight uint32 values, in place, continuing from `carried`. Returns the last."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = ir.VectorType(ir.IntType(32), 8)
        address = address_of(context, builder, values, args[0], args[1], vector)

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


@intrinsic
def trailing_zeros(_: Any, bits: Any) -> Any:
    """The position of the lowest bit that is set."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], ir.IntType(1)(0))

    return types.int64(types.uint64), emit


@intrinsic
def array_at(_: Any, pointer: Any, offset: Any, shape: Any) -> Any:
    """The array of that shape which starts at ``pointer[offset]``."""
    kind = types.Array(pointer.dtype, len(shape), "C")

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lengths, size = cgutils.unpack_tuple(builder, args[2]), context.get_constant(types.intp, 8)
        strides = [size] if len(lengths) == 1 else [builder.mul(size, lengths[1]), size]
        array = context.make_array(kind)(context, builder)
        data = builder.gep(args[0], [args[1]])
        context.populate_array(
            array, data=data, shape=lengths, strides=strides, itemsize=size, meminfo=None
        )
        return array._getvalue()

    return kind(pointer, types.intp, types.UniTuple(types.intp, len(shape))), emit


@intrinsic
def call(_: Any, address: Any, work: Any, code: Any, first: Any, n: Any, stream: Any) -> Any:
    """Call the C function at `address` with ``(work, code[first:], n, stream)``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def data(k: int) -> Any:
            return context.make_array(signature.args[k])(context, builder, args[k]).data

        passed = [data(1), builder.gep(data(2), [args[3]]), args[4], data(5)]
        kind = ir.FunctionType(ir.IntType(64), [value.type for value in passed])
        return builder.call(builder.inttoptr(args[0], kind.as_pointer()), passed)

    return types.int64(types.int64, work, code, types.intp, types.int64, stream), emit


@intrinsic
def read_shared(_: Any, counters: Any, index: Any) -> Any:
    """An int64 that another thread may write, with all that it wrote before."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = address_of(context, builder, counters, args[0], args[1], ir.IntType(64))
        return builder.load_atomic(address, "acquire", 8)

    return types.int64(counters, types.intp), emit


@intrinsic
def exchange_shared(_: Any, counters: Any, index: Any, value: Any) -> Any:
    """Set an int64 that threads share, and return what it was."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = address_of(context, builder, counters, args[0], args[1], ir.IntType(64))
        return builder.atomic_rmw("xchg", address, args[2], "acq_rel")

    return types.int64(counters, types.intp, types.int64), emit


@intrinsic
def increment_shared(_: Any, counters: Any, index: Any) -> Any:
    """Add one to an int64 that threads share, and return what it was."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = address_of(context, builder, counters, args[0], args[1], ir.IntType(64))
        return builder.atomic_rmw("add", address, ir.IntType(64)(1), "acq_rel")

    return types.int64(counters, types.intp), emit
