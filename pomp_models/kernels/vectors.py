"""A numba type that holds WIDTH numbers, one for each of several particles.

Operators and the functions here take vectors and plain numbers alike, so a formula is written once.
A loop over such vectors needs no luck with LLVM's vectoriser, and may branch on a whole vector.
Like `intrinsics`, these can be called only from compiled code, and without their first argument.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import extending, types
from numba.core.datamodel import models as data_models

from pomp_models.kernels.intrinsics import address_of, intrinsic
from pomp_models.kernels.jit import inlined

WIDTH = 8
Floats: TypeAlias = Any  # A vector of them
_LANE, _LANES = ir.IntType(32), ir.IntType(WIDTH)
# Fused multiply-adds and nothing else, so NaN and infinity keep their meaning.
_FUSED = ("contract",)


class Vector(types.Type):
    def __init__(self, element: Any) -> None:
        self.element = element
        super().__init__(f"Vector({element})")


@extending.register_model(Vector)
class _VectorModel(data_models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        super().__init__(
            manager, kind, ir.VectorType(manager[kind.element].get_value_type(), WIDTH)
        )


def _kind(*kinds: Any) -> Any:
    """The type of a result: that of the first vector among the arguments, or else a double."""
    return next((kind for kind in kinds if isinstance(kind, Vector)), types.float64)


def _as(context: Any, builder: Any, value: Any, kind: Any, wanted: Any) -> Any:
    if isinstance(kind, Vector):
        return value
    value = context.cast(builder, value, kind, getattr(wanted, "element", wanted))
    if not isinstance(wanted, Vector):
        return value
    blank = ir.Constant(context.get_value_type(wanted), ir.Undefined)
    first = ir.Constant(ir.VectorType(_LANE, WIDTH), None)
    return builder.shuffle_vector(builder.insert_element(blank, value, _LANE(0)), blank, first)


def _operator(function: Any, for_floats: Any, for_others: Any, compares: bool = False) -> None:
    def result(a: Any, b: Any) -> Any:
        if isinstance(_kind(a, b), Vector):
            return Vector(types.boolean) if compares else _kind(a, b)
        return None

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = _kind(*signature.args)
        values = [_as(context, builder, *x, kind) for x in zip(args, signature.args, strict=True)]
        return (for_floats if isinstance(kind.element, types.Float) else for_others)(
            builder, *values
        )

    extending.type_callable(function)(lambda context: result)
    for plain in (types.Number, types.Boolean):
        extending.lower_builtin(function, Vector, plain)(emit)
        extending.lower_builtin(function, plain, Vector)(emit)
    extending.lower_builtin(function, Vector, Vector)(emit)


def _instruction(name: str, *first: str, **options: Any) -> Callable[..., Any]:
    return lambda builder, *values: getattr(builder, name)(*first, *values, **options)


for _name in ("add", "sub", "mul"):
    _operator(
        getattr(operator, _name), _instruction(f"f{_name}", flags=_FUSED), _instruction(_name)
    )
_operator(operator.truediv, _instruction("fdiv", flags=_FUSED), None)
for _name, _llvm in {
    "and_": "and_",
    "or_": "or_",
    "xor": "xor",
    "lshift": "shl",
    "rshift": "ashr",
}.items():
    _operator(getattr(operator, _name), None, _instruction(_llvm))
for _name, _symbol in {
    "lt": "<",
    "le": "<=",
    "gt": ">",
    "ge": ">=",
    "eq": "==",
    "ne": "!=",
}.items():
    _floats = _instruction("fcmp_unordered" if _name == "ne" else "fcmp_ordered", _symbol)
    _operator(getattr(operator, _name), _floats, _instruction("icmp_signed", _symbol), True)


def _call(name: str) -> Callable[..., Any]:
    def emit(builder: Any, x: Any) -> Any:
        lanes = f"v{WIDTH}" if isinstance(x.type, ir.VectorType) else ""
        full = f"llvm.{name}.{lanes}{getattr(x.type, 'element', x.type).intrinsic_name}"
        module, kind = builder.module, ir.FunctionType(x.type, [x.type])
        return builder.call(module.globals.get(full) or ir.Function(module, kind, full), [x])

    return emit


def _unary(function: Any, emit: Callable[..., Any]) -> None:
    extending.type_callable(function)(
        lambda context: lambda x: x if isinstance(x, Vector) else None
    )
    extending.lower_builtin(function, Vector)(lambda _, builder, __, args: emit(builder, *args))


_unary(operator.neg, _instruction("fneg", flags=_FUSED))
_unary(operator.invert, _instruction("not_"))
_unary(abs, _call("fabs"))


def _of_floats(name: str) -> Any:
    def typed(_: Any, x: Any) -> Any:
        kind = _kind(x)
        return kind(kind), lambda context, builder, signature, args: _call(name)(builder, *args)

    return intrinsic(typed)


sqrt, floor, ceil, rint = map(_of_floats, ("sqrt", "floor", "ceil", "rint"))


@intrinsic
def reversed_bits(_: Any, whole: Any) -> Any:
    """Each integer of a vector with its bits in the opposite order."""
    return whole(whole), lambda context, builder, _, args: _call("bitreverse")(builder, *args)


def _reinterpreting(source: Any, target: Any) -> Any:
    def typed(_: Any, x: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.bitcast(args[0], context.get_value_type(signature.return_type))

        return (Vector(target)(x) if isinstance(x, Vector) else target(source)), emit

    return intrinsic(typed)


bits_of = _reinterpreting(types.float64, types.int64)
from_bits = _reinterpreting(types.int64, types.float64)


def _converting(instruction: str, target: Any) -> Any:
    def typed(_: Any, x: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            kind = context.get_value_type(signature.return_type)
            return getattr(builder, instruction)(args[0], kind)

        return Vector(target)(x), emit

    return intrinsic(typed)


# In single precision, the processor does twice as much at once.
single, double = _converting("fptrunc", types.float32), _converting("fpext", types.float64)
low_half, widened = _converting("trunc", types.int32), _converting("zext", types.int64)


@intrinsic
def as_float(_: Any, whole: Any) -> Any:
    """A small integer as a float of the same size."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        target = context.get_value_type(signature.return_type)
        # Most processors convert no 64-bit vectors, so set the low bits of a large number.
        offset = args[0].type(0x4338000000000000)
        return builder.fsub(
            *(builder.bitcast(x, target) for x in (builder.add(args[0], offset), offset))
        )

    return (Vector(types.float64) if isinstance(whole, Vector) else types.float64)(whole), emit


@intrinsic
def where(_: Any, condition: Any, yes: Any, no: Any) -> Any:
    """A choice with no jump."""
    kind = _kind(yes, no, Vector(types.float64) if isinstance(condition, Vector) else None)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        sides = [_as(context, builder, args[k], signature.args[k], kind) for k in (1, 2)]
        return builder.select(args[0], *sides)

    return kind(condition, yes, no), emit


@intrinsic
def polynomial(_: Any, x: Any, coefficients: Any) -> Any:
    """Its value at x, from a tuple of coefficients with the constant first."""
    kind = _kind(x)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        # Estrin's scheme: pairs of terms are independent, which shortens the dependency chain.
        power = args[0]
        terms = [builder.extract_value(args[1], i) for i in range(coefficients.count)]
        terms = [_as(context, builder, term, types.float64, kind) for term in terms]
        while len(terms) > 1:
            pairs = [
                builder.fadd(low, builder.fmul(high, power, flags=_FUSED), flags=_FUSED)
                for low, high in zip(terms[::2], terms[1::2], strict=False)
            ]
            terms = pairs + terms[2 * len(pairs) :]
            power = builder.fmul(power, power)
        return terms[0]

    return kind(kind, coefficients), emit


@intrinsic
def zeros(_: Any) -> Any:
    """A vector of them, with which to start a sum."""
    return Vector(types.float64)(), lambda *_: ir.Constant(
        ir.VectorType(ir.DoubleType(), WIDTH), None
    )


@intrinsic
def sum_of(_: Any, x: Any) -> Any:
    """The sum of a vector's lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        terms = [builder.extract_element(args[0], _LANE(k)) for k in range(WIDTH)]
        while len(terms) > 1:
            terms = [*map(builder.fadd, terms[: len(terms) // 2], terms[len(terms) // 2 :])]
        return terms[0]

    return types.float64(x), emit


@intrinsic
def lanes_of(_: Any, truths: Any) -> Any:
    """An integer whose bit k is the truth in lane k: 0 if none holds."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.zext(builder.bitcast(args[0], _LANES), ir.IntType(64))

    return types.int64(truths), emit


@inlined
def within(first: int, n: int) -> int:
    """The bits of the lanes from `first` on that come before `n`."""
    return (1 << min(n - first, WIDTH)) - 1


@intrinsic
def everywhere(_: Any, truths: Any) -> Any:
    """Whether it holds in every lane, or of the one number."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if not isinstance(truths, Vector):
            return args[0]
        return builder.icmp_signed("==", builder.bitcast(args[0], _LANES), _LANES(-1))

    return types.boolean(truths), emit


def _vector_of(row: Any) -> Vector:
    return Vector(types.int64 if isinstance(row.dtype, types.Integer) else row.dtype)


@intrinsic
def load(_: Any, row: Any, first: Any) -> Any:
    """``row[first : first + WIDTH]``, with any integers as int64."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        stored, wanted = map(context.get_value_type, (Vector(row.dtype), signature.return_type))
        values = builder.load(address_of(context, builder, row, args[0], args[1], stored), align=1)
        return builder.zext(values, wanted)

    return _vector_of(row)(row, types.intp), emit


@intrinsic
def store(_: Any, row: Any, first: Any, values: Any) -> Any:
    """``row[first : first + WIDTH] = values``"""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = _as(context, builder, args[2], values, _vector_of(row))
        builder.store(
            vector, address_of(context, builder, row, args[0], args[1], vector.type), align=8
        )
        return context.get_dummy_value()

    return types.none(row, types.intp, values), emit


@intrinsic
def gather(_: Any, row: Any, slots: Any, first: Any) -> Any:
    """``row[slots[first : first + WIDTH]]``"""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = ir.Constant(context.get_value_type(signature.return_type), ir.Undefined)
        index = context.get_value_type(slots.dtype)
        first = address_of(context, builder, slots, args[1], args[2], index)
        for k in range(WIDTH):
            slot = builder.zext(builder.load(builder.gep(first, [_LANE(k)])), ir.IntType(64))
            address = address_of(context, builder, row, args[0], slot, vector.type.element)
            vector = builder.insert_element(vector, builder.load(address), _LANE(k))
        return vector

    return _vector_of(row)(row, slots, types.intp), emit
