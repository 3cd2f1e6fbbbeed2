"""Stand-ins for numbers and arrays that record, in a graph, the arithmetic done on them."""

import functools
import numbers
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import numpy as np

from pomp_models.compiler import graph
from pomp_models.compiler.operations import COMPOSED, SOURCE

decide: ContextVar[Callable[[graph.Node], bool]] = ContextVar("decide")
"""Chooses which side of a branch the trace in progress takes."""

_TRUTH_OPERATIONS = ("less", "less_equal", "equal", "not_equal", "logical_and", "logical_or")
_BITWISE = {"bitwise_and": "logical_and", "bitwise_or": "logical_or", "invert": "logical_not"}


class Untraceable(BaseException):
    """The function needs a real number. Not an Exception, so that users' handlers pass it on."""


def node_of(value: Any) -> graph.Node:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, Value):
        return value.node
    if isinstance(value, numbers.Real | np.bool_):
        return graph.constant(float(value))
    raise Untraceable(f"it computes with a {type(value).__name__}")


def is_traced(value: Any) -> bool:
    return isinstance(value, Value) or (isinstance(value, np.ndarray) and value.dtype == object)


def _plain(value: Any) -> np.ndarray:
    return np.asarray(value, dtype=object)


def _traced(result: Any) -> Any:
    if isinstance(result, np.ndarray) and result.dtype == object:
        return result.view(Values) if result.ndim else result.item()
    return result


def elementwise(function: Callable[..., Any], *args: Any) -> Any:
    """Call `function` on each entry of the broadcast arguments."""
    return _traced(np.frompyfunc(function, len(args), 1)(*map(_plain, args)))


def _operate(ufunc: np.ufunc, *args: Any) -> Any:
    if not any(isinstance(arg, Value) for arg in args):
        return ufunc(*args)
    name = ufunc.__name__
    if name in _BITWISE:
        if not all(_is_truth(node_of(arg)) for arg in args):
            raise Untraceable("it uses &, | or ~ on numbers that are not comparisons")
        name = _BITWISE[name]
    if name in COMPOSED:
        return COMPOSED[name](*args)
    if name not in SOURCE:
        raise Untraceable(f"it calls {name}, which has no compiled form")
    return Value(graph.apply(name, *map(node_of, args)))


def _is_truth(node: graph.Node) -> bool:
    return node.op in _TRUTH_OPERATIONS or node in (graph.ZERO, graph.ONE)


def _where(*args: Any) -> "Value":
    return Value(graph.apply("where", *map(node_of, args)))


def _array_ufunc(_: Any, ufunc: np.ufunc, method: str, *args: Any, **options: Any) -> Any:
    out = options.pop("out", None)
    if ufunc is np.matmul or (method == "reduce" and ufunc in (np.add, np.multiply)):
        result = _traced(getattr(ufunc, method)(*map(_plain, args), **options))
    elif options.get("dtype") is None and method in ("reduce", "accumulate", "outer"):
        pairwise = np.frompyfunc(functools.partial(_operate, ufunc), 2, 1)
        if method == "reduce" and options.get("axis") is None:
            args, options = (np.ravel(args[0]),), {}
        result = _traced(getattr(pairwise, method)(*map(_plain, args), **options))
    elif method == "__call__" and options.get("dtype") is None and options.get("where", True):
        result = elementwise(functools.partial(_operate, ufunc), *args)
    else:
        raise Untraceable(f"it calls {ufunc.__name__} in a way that has no compiled form")
    if out is None:
        return result
    if not is_traced(out[0]):
        raise Untraceable("it writes into a NumPy array of plain numbers")
    out[0][...] = result
    return out[0]


def _array_function(_: Any, function: Any, types: Any, args: Any, options: Any) -> Any:
    if function is np.where and len(args) == 3:
        return elementwise(_where, *args)
    if function in (np.round, np.around) and len(args) == 1 and not options:
        return np.rint(args[0])
    args = [_plain(arg).view(Values) if isinstance(arg, Value) else arg for arg in args]
    return _traced(function._implementation(*args, **options))


class Values(np.ndarray):
    """An object array of stand-ins, on which NumPy's functions record rather than compute."""

    __array_ufunc__ = _array_ufunc  # type: ignore[assignment]
    __array_function__ = _array_function  # type: ignore[assignment]


class Value(np.lib.mixins.NDArrayOperatorsMixin):
    """A stand-in for one number."""

    __array_ufunc__ = _array_ufunc  # type: ignore[assignment]
    __array_function__ = _array_function
    shape = ()
    ndim = 0

    def __init__(self, node: graph.Node) -> None:
        self.node = node

    def __bool__(self) -> bool:
        return decide.get()(self.node)

    def __float__(self) -> float:
        raise Untraceable("it calls a function that needs a plain number")

    def __index__(self) -> int:
        raise Untraceable("it uses a computed value as an index or a number of repeats")

    def __hash__(self) -> int:  # type: ignore[override]
        raise Untraceable("it uses a computed value as a key")

    def __round__(self, digits: int = 0) -> Any:
        return np.rint(self * 10.0**digits) / 10.0**digits  # type: ignore[call-overload]

    def __getitem__(self, index: Any) -> Any:
        return _traced(_plain(self)[index])

    def __getattr__(self, name: str) -> Any:
        # On a plain object array, np.exp(array) calls each entry's exp method.
        if isinstance(getattr(np, name, None), np.ufunc):
            return functools.partial(getattr(np, name), self)
        raise AttributeError(f"a number has no attribute {name!r}")

    __int__ = __index__


# A number is immutable: x += 1 must make a new value, where the mixin would write into x.
for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "and", "or"):
    setattr(Value, f"__i{_name}__", getattr(Value, f"__{_name}__"))
