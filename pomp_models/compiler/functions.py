"""The functions of Python, NumPy and SciPy that compile, in forms that take stand-ins.

Each accepts only the arguments that it accounts for. Any other raises an error, which ends the
trace, and the model function then runs unchanged on a slower path.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from pomp_models.compiler import graph, integers
from pomp_models.compiler.recording import Untraceable, recording
from pomp_models.compiler.values import (
    COMPOSED,
    FUNCTIONS,
    Value,
    as_floats,
    as_nodes,
    certain_example,
    converted,
    each,
    example,
    is_traced,
    nodes_of,
    operate,
    plain,
    stand_ins,
    typed,
)
from pomp_models.components import runge_kutta
from pomp_models.kernels.library import DOT_TERMS

_LEAST_TERMS_FOR_A_LOOP = 16
_MOST_KNOTS = 1000  # Beyond, a binary search for one particle at a time is quicker.
_MOST_DIGITS = 11  # Up to here, a power of ten times half a double's digits is exact.


def _traces(*reals: Any) -> Callable[[Any], Any]:
    """Register the form of each of `reals`. It gets the real function as its first argument."""

    def register(form: Any) -> Any:
        FUNCTIONS.update({real: functools.partial(form, real) for real in reals})
        return form

    return register


def _settings(*values: Any) -> Any:
    if is_traced(values):
        raise Untraceable("gives a computed value where a fixed setting is needed")
    return plain(values)


def _like(real: Callable[..., Any], result: Any, *args: Any, **options: Any) -> Any:
    """`result`, with the type that ``real(*args, **options)`` has."""
    examples = example(args)
    like = real(*examples, **example(options))
    if isinstance(args[0], Value) and args[0].is_array and like is examples[0]:
        return args[0]
    return typed(nodes_of(result), like, args)


# Python's own


@_traces(float, int, bool, np.float64, np.int64, np.bool_)
def _convert(real: type, x: Any) -> Any:
    result = _like(real, converted(nodes_of(x), example(x), real), x)
    return Value(result.nodes, result.kind) if isinstance(result, Value) else result


@_traces(min, max)
def _extreme(real: Any, *args: Any) -> Any:
    best, *others = candidates = list(args[0] if len(args) == 1 else args)
    like = real(example(candidates))
    for x in others:
        best = np.where(x < best if real is min else x > best, x, best)
    # The result is one of the candidates, so it has the type of whichever wins.
    kinds = {type(x) for x in example(candidates)}
    if len(kinds) > 1:
        like = sum(example(candidates))
    result = typed(nodes_of(best), like.copy() if type(like) is np.ndarray else like, candidates)
    if isinstance(result, Value) and result.is_array:
        result.nodes.flags.writeable = False  # A write would have to reach whichever array won.
    if isinstance(result, Value):
        result.vague |= len({issubclass(kind, np.generic) for kind in kinds}) > 1
    return result


@_traces(round)
def _round(real: Any, x: Any, digits: Any = None) -> Any:
    if digits is None:
        return operate("rint", round, x)
    if isinstance(certain_example(x), np.generic):
        return _around(np.round, x, digits)
    if _settings(digits)[0] not in range(_MOST_DIGITS + 1):
        raise Untraceable(f"rounds to {digits} digits")
    # Python rounds the exact product, so a tie that only the rounded product has is broken.
    scale, value = 10.0**digits, as_floats(x)
    product, spread = value * scale, value * (2.0**27 + 1)
    high = spread - (spread - value)
    error = (high * scale - product) + (value - high) * scale
    is_tie = product - np.floor(product) == 0.5
    nearest = np.rint(np.where(is_tie, product + 0.25 * np.sign(error), product))
    return _like(round, np.where(abs(product) < 2.0**52, nearest / scale, value), x, digits)


@_traces(isinstance, type, np.isscalar)
def _about_type(real: Any, *args: Any) -> Any:
    return real(*certain_example(args))


@_traces(np.shape, np.ndim, np.size)
def _about_shape(real: Any, x: Any) -> Any:
    return real(example(x))


_FROM_MATH = {"asin": "arcsin", "acos": "arccos", "atan": "arctan", "atan2": "arctan2"}
_FROM_MATH |= {"pow": "power", "lgamma": "gammaln"}
_FROM_MATH |= {x: x for x in (*graph.MEANINGS, *COMPOSED) if hasattr(math, x)}
for _name in _FROM_MATH.keys() - {"remainder", "fmax", "fmin"}:  # These differ from NumPy's.

    @_traces(getattr(math, _name))
    def _from_math(real: Any, *args: Any) -> Any:
        if real is math.log and len(args) == 2:
            return _like(real, np.log(args[0]) / np.log(args[1]), *args)
        if real is math.lgamma:
            return _like(
                real, np.where(args[0] == -np.inf, np.inf, special.gammaln(args[0])), *args
            )
        return operate(_FROM_MATH[real.__name__], real, *args)


# Making and rearranging arrays


@_traces(np.array, np.asarray, np.asanyarray, np.copy)
@_traces(np.ascontiguousarray, np.asfortranarray)
def _array(real: Any, x: Any, *args: Any, **options: Any) -> Any:
    given = example(x)
    like = real(given, *_settings(*args), **_settings(options)[0])
    if isinstance(given, np.ndarray) and np.may_share_memory(like, given):
        if isinstance(x, Value):
            return x if like.shape == x.shape else x.reshape(like.shape)
        if real is np.array:
            return like
        like = like.copy("K")  # Only the compiler's own calls get here with an array of numbers.
    return typed(converted(nodes_of(x), given, like.dtype), like, x)


as_array = FUNCTIONS[np.asarray]


@_traces(np.zeros, np.ones, np.empty, np.eye, np.zeros_like, np.ones_like, np.empty_like)
def _blank(real: Any, first: Any, *args: Any, **options: Any) -> Any:
    """An array of constants, as a stand-in so that computed values can be written into it."""
    first = example(first) if real.__name__.endswith("_like") else _settings(first)[0]
    like = real(first, *_settings(*args), **_settings(options)[0])
    return _array(np.array, np.zeros_like(like) if "empty" in real.__name__ else like)


@_traces(np.full, np.full_like)
def _full(real: Any, first: Any, fill_value: Any, dtype: Any = None) -> Any:
    if real is np.full_like:
        array = _blank(np.zeros_like, first, dtype)
    else:
        array = _blank(np.zeros, first, dtype or np.asarray(example(fill_value)).dtype)
    array[...] = fill_value
    return array


def _moves_entries(arrays: int, joins: bool = False) -> Callable[..., Any]:
    """For functions that only move the entries of their first arguments, and so work on nodes."""

    def nodes(x: Any) -> np.ndarray:
        return np.asarray(nodes_of(x), dtype=object)

    def form(real: Any, *args: Any, **options: Any) -> Any:
        if (
            options.keys() & {"out", "dtype"}
            or len(args) > arrays + 2 - joins
            or (real in (np.atleast_1d, np.atleast_2d) and len(args) > 1)
        ):
            raise Untraceable(f"calls {real.__name__} in a way that has no compiled form")
        moved, settings, (options,) = args[:arrays], _settings(*args[arrays:]), _settings(options)
        like = real(*example(moved), *settings, **options)
        if not stand_ins(moved):
            return like
        inputs = [[*map(nodes, moved[0])]] if joins else map(nodes, moved)
        result = real(*inputs, *settings, **options)
        # Some fill in zeros. Otherwise the result stays a view, wherever NumPy's would be one.
        if real in (np.diag, np.tril, np.triu) and result.flags.writeable:
            result[...] = as_nodes(result)
        vague = any(x.vague for x in stand_ins(moved))
        if isinstance(like, np.ndarray):
            return Value(result, like.dtype.type, vague)
        if isinstance(like, list):
            return [Value(part, like[0].dtype.type, vague) for part in result]
        return typed(result, like, moved)

    return form


_traces(np.stack, np.concatenate, np.hstack, np.vstack, np.column_stack)(_moves_entries(1, True))
_traces(np.append)(_moves_entries(2))
_traces(
    *(np.reshape, np.ravel, np.transpose, np.squeeze, np.expand_dims, np.broadcast_to),
    *(np.roll, np.flip, np.tile, np.repeat, np.delete, np.diag, np.tril, np.triu),
    *(np.atleast_1d, np.atleast_2d, np.swapaxes, np.moveaxis, np.take, np.diagonal),
    *(np.flipud, np.fliplr, np.rot90, np.split, np.array_split, np.hsplit, np.vsplit),
)(_moves_entries(1))


@_traces(np.put, np.fill_diagonal, np.copyto)
def _write(real: Any, array: Any, *args: Any) -> None:
    """These write the entries of their last argument into their first."""
    if not isinstance(array, Value) or len(args) != 1 + (real is np.put):
        raise Untraceable(f"calls {real.__name__} in a way that has no compiled form")
    settings, values = _settings(*args[:-1]), example(args[-1])
    real(example(array).copy(), *settings, values)
    new = np.asarray(converted(nodes_of(args[-1]), values, array.kind), dtype=object)
    real(array.writable(), *settings, new)


# Elementwise


@_traces(np.where)
def _where(real: Any, condition: Any, yes: Any, no: Any, /) -> Any:
    like = real(*example((condition, yes, no)))
    return typed(each("where", *map(nodes_of, (condition, yes, no))), like)


@_traces(np.select)
def _select(real: Any, condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    result = default
    for condition, choice in reversed([*zip(condlist, choicelist, strict=True)]):
        result = np.where(condition, choice, result)
    return _like(real, result, condlist, choicelist, default)


@_traces(np.clip)
def _clip(real: Any, a: Any, a_min: Any = None, a_max: Any = None, **ends: Any) -> Any:
    low, high = ends.pop("min", a_min), ends.pop("max", a_max)
    raised = +as_floats(a) if low is None else np.maximum(as_floats(a), low)
    if ends:
        raise Untraceable(f"calls clip with {', '.join(ends)}")
    return _like(real, raised if high is None else np.minimum(raised, high), a, low, high)


@_traces(np.round, np.around)
def _around(real: Any, a: Any, decimals: int = 0) -> Any:
    scale, x = 10.0 ** abs(*_settings(decimals)), as_floats(a)
    result = np.rint(x * scale) / scale if decimals >= 0 else np.rint(x / scale) * scale
    return _like(real, result, a, decimals)


@_traces(np.nan_to_num)
def _nan_to_num(
    real: Any, x: Any, *, nan: Any = 0.0, posinf: Any = None, neginf: Any = None
) -> Any:
    largest, value = np.finfo(float).max, as_floats(x)
    high, low = largest if posinf is None else posinf, -largest if neginf is None else neginf
    finite = np.where(value == np.inf, high, np.where(value == -np.inf, low, value))
    return _like(real, np.where(value != value, nan, finite), x)


@_traces(np.interp)
def _interp(real: Any, x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Any:
    at, knots, values = as_floats(x), _array(np.array, xp, float), _array(np.array, fp, float)
    like = real(*example((x, xp, fp, left, right)))
    if len(knots) > _MOST_KNOTS:
        raise Untraceable(f"interpolates between over {_MOST_KNOTS:,} points")
    for is_in_order in (knots[:-1] <= knots[1:]).nodes:
        if is_in_order is graph.ZERO:
            raise Untraceable("gives np.interp points that do not increase")
        recording.get().require(is_in_order, "np.interp: xp must not decrease")
    # A choice for each point finds the ends of the segment that holds x.
    ends = np.column_stack([knots.nodes, values.nodes])
    segments = np.hstack([ends, np.vstack([ends[1:], ends[-1:]])])
    chosen = list(segments[0])
    for segment in segments[1:]:
        is_reached = each("less_equal", segment[0], at.nodes)
        chosen = [each("where", is_reached, *pair) for pair in zip(segment, chosen, strict=True)]
    x0, y0, x1, y1 = (as_floats(nodes) for nodes in chosen)
    slope = (y1 - y0) / (x1 - x0)
    result = slope * (at - x0) + y0
    if is_traced((knots, values)) or not np.isfinite(plain((knots, values))).all():
        for other in (slope * (at - x1) + y1, np.where(y0 == y1, y0, np.nan)):  # Beside an infinity
            result = np.where(result == result, result, other)
    result = np.where(at == x0, y0, np.where(at == at, result, np.nan)) if len(knots) > 1 else y0
    result = np.where(at < knots[0], values[0] if left is None else left, result)
    result = np.where(at > knots[-1], values[-1] if right is None else right, result)
    return typed(nodes_of(result), like)


@_traces(runge_kutta.warn_if_unstable)
def _warn_if_unstable(real: Any, is_unstable: Any) -> None:
    recording.get().require(each("equal", nodes_of(is_unstable), graph.ZERO), runge_kutta.UNSTABLE)


def is_missing(real: Any, x: Any) -> Any:
    """pandas' ``isna`` or ``notna``, which `vetting` finds by name so as not to import pandas."""
    value = as_floats(x)
    return _like(real, value != value if real.__name__ == "isna" else value == value, x)


def foreign(real: Any, *args: Any, **options: Any) -> Any:
    """A call of an elementwise function that has no compiled form."""
    given = [*args, *options.values()]
    nodes = each(graph.Foreign(real, tuple(options)), *map(nodes_of, given))
    like = np.full_like(nodes, 0.5, dtype=float)
    return typed(nodes, like if like.ndim else like[()])


# Reductions


def _along(a: Any, axis: Any, kind: Any) -> list[Any]:
    """The slices of `a` across `axis`, or all its entries, converted to the type `kind`."""
    array = _array(np.array, a, kind)
    nodes = array.nodes.ravel() if axis is None else np.moveaxis(array.nodes, axis, 0)
    return [Value(part, array.kind) for part in nodes]


_FOLDS: dict[Any, Any] = {np.sum: np.add, np.prod: np.multiply}
_FOLDS |= {np.any: np.logical_or, np.all: np.logical_and}
_FOLDS |= {np.max: np.maximum, np.amax: np.maximum, np.min: np.minimum, np.amin: np.minimum}


@_traces(*_FOLDS)
def _reduce(
    real: Any, a: Any, axis: Any = None, dtype: Any = None, *, keepdims: bool = False, **start: Any
) -> Any:
    if start.keys() - {"initial"}:
        raise Untraceable(f"calls {real.__name__} with {', '.join(start)}")
    typing = {} if dtype is None else {"dtype": plain(dtype)}
    like = real(example(a), *_settings(axis), keepdims=keepdims, **typing, **example(start))
    first = [_array(np.array, x, like.dtype) for x in start.values()]
    fold = functools.partial(operate, _FOLDS[real].__name__, _FOLDS[real])
    return typed(nodes_of(functools.reduce(fold, first + _along(a, axis, like.dtype))), like)


@_traces(np.cumsum, np.cumprod)
def _accumulate(real: Any, a: Any, axis: Any = None) -> Any:
    like = real(example(a), *_settings(axis))
    totals = _along(a, axis, like.dtype)
    for k in range(1, len(totals)):
        totals[k] = totals[k - 1] + totals[k] if real is np.cumsum else totals[k - 1] * totals[k]
    return typed(np.moveaxis(nodes_of(totals), 0, axis or 0), like)


@_traces(np.mean, np.var, np.std)
def _moment(real: Any, a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    x = _array(np.array, a, float)
    count = x.size if axis is None else x.shape[axis]
    result = np.sum(x, axis, keepdims=True) / count
    if real is not np.mean:
        result = np.sum((x - result) ** 2, axis) / count
    result = np.sqrt(result) if real is np.std else result
    like = real(example(a), axis, keepdims=keepdims)
    return typed(np.reshape(nodes_of(result), np.shape(like)), like)


@_traces(np.diff)
def _diff(real: Any, a: Any) -> Any:
    x = as_array(a)
    return x[..., 1:] != x[..., :-1] if x.kind is np.bool_ else x[..., 1:] - x[..., :-1]


@_traces(np.linalg.norm)
def _norm(real: Any, x: Any) -> Any:
    return np.sqrt(np.sum(_array(np.array, x, float) ** 2))


@_traces(special.softmax)
def _softmax(real: Any, x: Any, axis: Any = None) -> Any:
    x = _array(np.array, x, float)
    weights = np.exp(x - np.max(x, axis, keepdims=True))
    return weights / np.sum(weights, axis, keepdims=True)


def _inner(left: np.ndarray, right: np.ndarray) -> graph.Node:
    """A sum of products, which stays a loop if it is long and one side is shared."""
    sums, looped = [], 0
    for weights, rows in ((left, right), (right, left)):
        is_long = len(rows) >= _LEAST_TERMS_FOR_A_LOOP
        if is_long and all(x.shared for x in weights) and not any(x.shared for x in rows):
            looped = len(rows) - len(rows) % DOT_TERMS
            sums.append(graph.apply("dot", *weights[:looped], *rows[:looped]))
    terms = [*sums, *each("multiply", left[looped:], right[looped:])]
    return functools.reduce(functools.partial(graph.apply, "add"), terms)


@_traces(np.matmul, np.dot)
def _product(real: Any, a: Any, b: Any, /) -> Any:
    like = real(*example((a, b)))
    left, right = np.asarray(nodes_of(a)), np.asarray(nodes_of(b))
    if like.dtype == bool or {left.ndim, right.ndim} - {1, 2}:
        raise Untraceable(f"calls {real.__name__} on other than vectors and matrices of numbers")
    columns = np.atleast_2d(right.T)
    nodes = [[_inner(row, column) for column in columns] for row in np.atleast_2d(left)]
    if like.dtype.kind == "i":
        integers.check_size(nodes, like.dtype.type)
    return typed(np.reshape(np.array(nodes, dtype=object), np.shape(like)), like)


@_traces(np.einsum, np.tensordot, np.inner, np.outer, np.kron, np.trace, np.polyval, np.convolve)
def _sums_of_products(real: Any, *args: Any, **options: Any) -> Any:
    """These only add and multiply the entries of their arrays, which can then be stand-ins."""
    like = real(*example(args), **_settings(options)[0])
    if np.asarray(like).dtype != float or options.keys() - {"axes", "mode"}:
        raise Untraceable(f"calls {real.__name__} in a way that has no compiled form")
    if real is np.einsum and isinstance(like, np.ndarray) and not like.flags.writeable:  # A view
        return Value(real(args[0], args[1].nodes), np.float64, args[1].vague)
    entries = np.frompyfunc(_Entry, 1, 1)
    result = real(*(entries(nodes_of(x)) if stand_ins(x) else plain(x) for x in args), **options)
    return typed(np.frompyfunc(_Entry.node_of, 1, 1)(result), like)


class _Entry:
    """A stand-in that NumPy takes for an opaque entry of an object array."""

    def __init__(self, node: graph.Node) -> None:
        self.node = node

    @staticmethod
    def node_of(entry: Any) -> graph.Node:
        return entry.node if isinstance(entry, _Entry) else graph.constant(entry)

    def _apply(self, op: str, other: Any) -> Any:
        if isinstance(other, np.ndarray):
            return NotImplemented
        return _Entry(graph.apply(op, self.node, self.node_of(other)))

    __add__ = __radd__ = functools.partialmethod(_apply, "add")
    __mul__ = __rmul__ = functools.partialmethod(_apply, "multiply")


@_traces(special.logsumexp)
def _logsumexp(real: Any, a: Any) -> Any:
    x = _array(np.array, a, float)
    shift = np.where(np.isfinite(x.max()), x.max(), 0.0)
    return shift + np.log(np.exp(x - shift).sum())


def _target(array: Any) -> Value:
    if not (isinstance(array, Value) and array.is_array):
        raise Untraceable("writes into an array of constants")
    return array


def _ufunc_at(ufunc: np.ufunc, array: Any, index: Any, *operands: Any) -> None:
    """``ufunc.at``, which applies `ufunc` once for each time that an entry is named."""
    (index,) = _settings(index)
    ufunc.at(example(_target(array)).copy(), index, *example(operands))
    positions = np.arange(array.size).reshape(array.shape)[index]
    # The operands are copied first, as NumPy copies those that overlap the array.
    columns = [np.broadcast_to(_array(np.array, x), np.shape(positions)).ravel() for x in operands]
    for position, *others in zip(np.ravel(positions).tolist(), *columns, strict=True):
        array.flat[position] = operate(ufunc.__name__, ufunc, array.flat[position], *others)


def _ufunc(ufunc: np.ufunc, method: str, *args: Any, **options: Any) -> Any:
    if method == "reduce" and ufunc in _FOLDS.values() and len(args) == 1:
        real = next(name for name, fold in _FOLDS.items() if fold is ufunc)
        return _reduce(real, *args, **{"axis": 0, **options})
    if method == "accumulate" and ufunc in (np.add, np.multiply) and not options:
        return _accumulate(np.cumsum if ufunc is np.add else np.cumprod, *args, axis=0)
    if method == "outer" and not options:
        left, right = map(as_array, args)
        return ufunc(left.reshape(left.shape + (1,) * right.ndim), right)
    if method == "__call__" and ufunc.nout == 1 and options.keys() <= {"out"}:
        inputs, out = args[: ufunc.nin], args[ufunc.nin :] or options.get("out")
        out = out[0] if isinstance(out, tuple) else out
        result = operate(ufunc.__name__, ufunc, *inputs)
        if out is None:
            return result
        ufunc(*example(inputs), out=example(_target(out)).copy())
        out[...] = result
        return out
    if method == "at" and not options:
        return _ufunc_at(ufunc, *args)
    raise Untraceable(f"calls {ufunc.__name__} in a way that has no compiled form")


FUNCTIONS[np.ufunc] = _ufunc
