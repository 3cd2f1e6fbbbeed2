"""A numba type that holds WIDTH numbers, one for each of several particles.

Operators and the functions here take vectors and plain numbers alike, so a formula is written once.
A loop over such vectors needs no luck with LLVM's vectoriser, and may branch on a whole vector.
Like `intrinsics`, these can be called only from compiled code, and without their first argument.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core.datamodel import models as data_models

from pomp_models.kernels.intrinsics import address_of, intrinsic

WIDTH = 8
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


def _reinterpreting(targets: dict[Any, Any]) -> Any:
    def typed(_: Any, x: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.bitcast(args[0], context.get_value_type(signature.return_type))

        if isinstance(x, Vector):
            return Vector(targets[x.element])(x), emit
        source, target = next(iter(targets.items()))
        return target(source), emit

    return intrinsic(typed)


bits_of = _reinterpreting({types.float64: types.int64, types.float32: types.int32})
from_bits = _reinterpreting({types.int64: types.float64, types.int32: types.float32})


@intrinsic
def single(_: Any, x: Any) -> Any:
    """A vector in single precision, in which the processor does twice as much at once."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fptrunc(args[0], context.get_value_type(signature.return_type))

    return Vector(types.float32)(x), emit


@intrinsic
def as_float(_: Any, whole: Any) -> Any:
    """A small integer as a float of the same size."""
    is_single = whole == Vector(types.int32)
    kind = Vector(types.float32 if is_single else types.float64)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        target = context.get_value_type(signature.return_type)
        if is_single:
            return builder.sitofp(args[0], target)
        # Most processors convert no 64-bit vectors, so set the low bits of a large number.
        offset = args[0].type(0x4338000000000000)
        return builder.fsub(
            *(builder.bitcast(x, target) for x in (builder.add(args[0], offset), offset))
        )

    return (kind if isinstance(whole, Vector) else types.float64)(whole), emit


@intrinsic
def fraction_bits(_: Any, x: Any) -> Any:
    """How many bits of `x` lie below its exponent."""
    bits = 23 if _kind(x) == Vector(types.float32) else 52
    return types.int64(x), lambda context, *_: context.get_constant(types.int64, bits)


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
    """Its value at x, from a tuple of coefficients with the constant first.

    Single precision takes only the first half of them.
    """
    kind = _kind(x)

    count = coefficients.count // (2 if kind == Vector(types.float32) else 1)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        # Estrin's scheme: pairs of terms are independent, which shortens the dependency chain.
        power = args[0]
        terms = [builder.extract_value(args[1], i) for i in range(count)]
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
def lanes_of(_: Any, truths: Any) -> Any:
    """An integer whose bit k is the truth in lane k: 0 if none holds."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.zext(builder.bitcast(args[0], _LANES), ir.IntType(64))

    return types.int64(truths), emit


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


def _listed(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    """The addresses of the entries ``row[slots[first + k]]``."""
    row, slots = (context.make_array(signature.args[k])(context, builder, args[k]) for k in (0, 1))
    places = [
        builder.gep(slots.data, [builder.add(args[2], args[2].type(k))]) for k in range(WIDTH)
    ]
    return [builder.gep(row.data, [builder.load(place)]) for place in places]


@intrinsic
def gather(_: Any, row: Any, slots: Any, first: Any) -> Any:
    """``row[slots[first : first + WIDTH]]``"""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = ir.Constant(context.get_value_type(signature.return_type), ir.Undefined)
        for k, address in enumerate(_listed(context, builder, signature, args)):
            vector = builder.insert_element(vector, builder.load(address), _LANE(k))
        return vector

    return _vector_of(row)(row, slots, types.intp), emit


@intrinsic
def scatter(_: Any, row: Any, slots: Any, first: Any, values: Any) -> Any:
    """``row[slots[first : first + WIDTH]] = values``. A slot that repeats gets its first value."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        for k, address in reversed([*enumerate(_listed(context, builder, signature, args))]):
            builder.store(builder.extract_element(args[3], _LANE(k)), address)
        return context.get_dummy_value()

    return types.none(row, slots, types.intp, values), emit
