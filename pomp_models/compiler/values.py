"""Stand-ins for numbers and arrays that record, in a graph, the arithmetic done on them.

A stand-in knows the type of what it stands for. Each operation is first carried out for real on
examples with the same types and strides, so Python and NumPy themselves decide the result's type,
shape and order in memory, and whether it is an error. An array's entries are held in a real NumPy
array, so NumPy also decides what is a view, and what a write reaches. Whatever is not listed here
or in `functions` raises `Untraceable`.
"""

import functools
import math
import operator
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import special

from pomp_models.compiler import graph, integers
from pomp_models.compiler.graph import Node
from pomp_models.compiler.recording import Untraceable, recording, refusing

FUNCTIONS: dict[Any, Callable[..., Any]] = {}
"""For each real function that has one, its form for stand-ins. `functions` fills it."""

_EXAMPLES: dict[type, Any] = {
    kind: kind(value)
    for value, kinds in ((1, (bool, np.bool_, int, np.int64, np.int32)), (0.5, (float, np.float64)))
    for kind in kinds
}
_METHODS = "all any clip cumprod cumsum diagonal dot max mean min prod put ravel repeat round "
_METHODS += "squeeze std sum swapaxes take trace var"


class Value:
    """Stands for a number, with one node, or for an array, with an object array of them.

    `kind` is the number's type, or the entries'. It is `vague` if it depends on the values, as
    that of ``max(python_float, numpy_float)`` does.
    """

    __slots__ = ("kind", "nodes", "vague")

    def __init__(self, nodes: Any, kind: type, vague: bool = False) -> None:
        self.nodes, self.kind, self.vague = nodes, kind, vague

    @property
    def is_array(self) -> bool:
        return isinstance(self.nodes, np.ndarray)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.nodes.shape if self.is_array else ()

    ndim = property(lambda self: len(self.shape))
    size = property(lambda self: math.prod(self.shape))
    dtype = property(lambda self: np.dtype(certain_example(self).dtype))
    T = property(lambda self: np.transpose(self))
    flat = property(lambda self: _Flat(self))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        if name not in _METHODS.split():
            raise Untraceable(f"uses .{name}, which has no compiled form")
        return functools.partial(FUNCTIONS[getattr(np, name)], self)

    def astype(self, dtype: Any) -> Any:
        return FUNCTIONS[np.array](self, dtype)[... if self.is_array else ()]

    def reshape(self, *shape: Any) -> Any:
        return np.reshape(self, shape[0] if len(shape) == 1 else shape)  # type: ignore[call-overload]

    def tolist(self) -> Any:
        if self.ndim:
            return [self[i, ...].tolist() for i in range(len(self))]
        return stand_in(np.ravel(self.nodes)[0], type(np.asarray(example(self)).item()))

    def item(self) -> Any:
        return self.reshape(()).tolist()

    def copy(self, order: str = "C") -> Any:
        return FUNCTIONS[np.copy](self, order) if self.is_array else self

    def flatten(self, order: str = "C") -> Any:
        return self.ravel(order).copy()

    def transpose(self, *axes: Any) -> Any:
        return np.transpose(self, axes[0] if len(axes) == 1 else axes or None)  # type: ignore[call-overload]

    def fill(self, value: Any) -> None:
        self[...] = np.reshape(value, ())

    def __len__(self) -> int:
        return len(self.nodes)

    def __iter__(self) -> Iterator[Any]:
        # Each entry is read when its turn comes, so a loop sees its own writes.
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, index: Any) -> Any:
        kind = np.dtype(self.kind).type
        return stand_in(np.asarray(self.nodes)[_constant_index(index)], kind, self.vague)

    def __setitem__(self, index: Any, value: Any) -> None:
        new = converted(nodes_of(value), example(value), self.kind)
        is_mask = isinstance(index, Value) and index.kind is np.bool_ and index.shape == self.shape
        if is_mask and isinstance(new, Node):
            index, new = ..., each("where", index.nodes, new, self.nodes)
        self.writable()[_constant_index(index)] = new

    def writable(self) -> np.ndarray:
        """The nodes, to write into. Every write begins here."""
        recording.get().before_writing(self.nodes)
        return self.nodes

    def __bool__(self) -> bool:
        bool(example(self))  # An array of several values has no truth value.
        (node,) = np.ravel(self.nodes)
        return bool(node.label) if node.op == "constant" else recording.get().decide(node)

    def __round__(self, digits: Any = None) -> Any:
        return FUNCTIONS[round](self, digits)

    def __divmod__(self, other: Any) -> tuple[Any, Any]:
        return self // other, self % other  # type: ignore[operator]

    def __invert__(self) -> Any:
        if self.kind is bool and not self.vague:
            return _Complement(self)
        return operate("invert", operator.invert, self)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        if is_traced(self):
            raise Untraceable("uses a computed value as an index, or where NumPy needs numbers")
        return np.asarray(plain(self), dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **options: Any) -> Any:
        return FUNCTIONS[np.ufunc](ufunc, method, *args, **options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function not in FUNCTIONS:
            raise Untraceable(f"calls {function.__name__}, which has no compiled form")
        return FUNCTIONS[function](*args, **options)

    __float__ = __int__ = refusing("needs a plain number, as a NumPy array of constants does")
    __index__ = refusing("uses a computed value as an index or a number of repeats")
    __hash__ = refusing("uses a computed value as a key")
    __contains__ = refusing("searches an array with `in`")
    __str__ = __format__ = refusing("turns a computed value into text")


class _Flat:
    """``array.flat``."""

    def __init__(self, array: Value) -> None:
        self._array, self._entries = array, array.nodes.flat

    def __len__(self) -> int:
        return self._array.size

    def __iter__(self) -> "_Flat":
        return self

    def __next__(self) -> Any:
        return stand_in(next(self._entries), self._array.kind, self._array.vague)

    def __getitem__(self, index: Any) -> Any:
        return stand_in(self._entries[_constant_index(index)], self._array.kind, self._array.vague)

    def __setitem__(self, index: Any, value: Any) -> None:
        self._array.writable()
        new = converted(nodes_of(value), example(value), self._array.kind)
        self._entries[_constant_index(index)] = new

    __array__ = __eq__ = __ne__ = refusing("uses .flat as an array")


def _binary(name: str, real: Callable[..., Any]) -> dict[str, Callable[..., Any]]:
    def forward(self: Value, other: Any) -> Any:
        if isinstance(other, _Complement):
            return NotImplemented
        return operate(name, real, self, other)

    def in_place(self: Value, other: Any) -> Any:
        if not self.is_array:
            return forward(self, other)
        getattr(operator, "i" + real.__name__.rstrip("_"))(example(self).copy(), example(other))
        self[...] = forward(self, other)
        return self

    return {"": forward, "r": lambda self, other: operate(name, real, other, self), "i": in_place}


_ARITHMETIC = {"add": "add", "sub": "subtract", "mul": "multiply", "truediv": "divide"}
_ARITHMETIC |= {"floordiv": "floor_divide", "mod": "remainder", "pow": "power", "matmul": "matmul"}
_ARITHMETIC |= {"and": "bitwise_and", "or": "bitwise_or", "xor": "bitwise_xor"}
_OTHERS = {"lt": "less", "le": "less_equal", "gt": "greater", "ge": "greater_equal", "eq": "equal"}
_OTHERS |= {"ne": "not_equal", "neg": "negative", "pos": "positive", "abs": "absolute"}


def _operator(name: str, real: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *args: operate(name, real, *args)


for _symbol, _name in _ARITHMETIC.items():
    for _prefix, _method in _binary(_name, getattr(operator, f"__{_symbol}__")).items():
        setattr(Value, f"__{_prefix}{_symbol}__", _method)
for _symbol, _name in _OTHERS.items():
    setattr(Value, f"__{_symbol}__", _operator(_name, getattr(operator, _symbol)))

_COMPLEMENT = "applies ~ to a Python truth value, which gives -1 or -2: write `not` instead"


class _Complement:
    """``~truth``, which in Python means "not" only where it is joined to another truth by ``&``."""

    __array_ufunc__ = None

    def __init__(self, truth: Value) -> None:
        self.truth = truth

    def __and__(self, other: Any) -> Any:
        if isinstance(other, _Complement) or np.asarray(example(other)).dtype != bool:
            raise Untraceable(_COMPLEMENT)
        return (1 - self.truth) & other  # type: ignore[operator]

    __rand__ = __and__
    __bool__ = __eq__ = __ne__ = __or__ = __ror__ = __mul__ = __rmul__ = refusing(_COMPLEMENT)


class Disguised:
    """Takes the place of the constant `real`, of which `vetting` hides the rest."""

    def __init__(self, real: Any) -> None:
        vars(self)["real_"] = real


def _mapped(function: Callable[[Value], Any], thing: Any) -> Any:
    """`thing` with `function` applied to the stand-ins in it."""
    if isinstance(thing, Value):
        return function(thing)
    if isinstance(thing, _Complement):
        raise Untraceable(_COMPLEMENT)
    if isinstance(thing, _Flat):
        raise Untraceable("uses .flat as an array")
    if isinstance(thing, Disguised):
        return vars(thing)["real_"]
    if isinstance(thing, list | tuple):
        entries = [_mapped(function, entry) for entry in thing]
        return entries if isinstance(thing, list) else tuple(entries)
    if isinstance(thing, dict):
        return {key: _mapped(function, entry) for key, entry in thing.items()}
    return thing


def stand_ins(thing: Any) -> list[Value]:
    found: list[Value] = []
    _mapped(found.append, thing)
    return found


def is_traced(thing: Any) -> bool:
    """Whether anything in `thing` is computed, rather than constant."""
    return any(node.op != "constant" for x in stand_ins(thing) for node in np.ravel(x.nodes))


def plain(thing: Any) -> Any:
    """The real values in a `thing` that is not traced. Arrays are copies, and so read-only."""

    def constants(value: Value) -> np.ndarray:
        array: np.ndarray = np.empty_like(value.nodes, dtype=value.kind)
        array.flat = [node.label for node in value.nodes.flat]  # type: ignore[assignment,misc]
        array.flags.writeable = False
        recording.get().note_copy(array, value.nodes)
        return array

    return _mapped(constants, thing)


def _constant_index(index: Any) -> Any:
    if type(index) is int:
        return index
    if is_traced(index):
        raise Untraceable("uses a computed value as an index or a mask")
    return plain(index)


def example(thing: Any) -> Any:
    """Real values with the types, shapes and strides of those in `thing`.

    Arrays are read-only. So a function that would write into one fails, and a result that is
    read-only is known to be a view.
    """
    return _mapped(_example, thing)


def _example(value: Value) -> Any:
    entry, nodes = _EXAMPLES[value.kind], value.nodes
    if not value.is_array:
        return entry
    if nodes.flags.c_contiguous:
        array = np.full(nodes.shape, entry)
    else:
        steps = np.array(nodes.strides) // nodes.itemsize
        reach = steps * (np.array(nodes.shape) - 1)
        memory = np.full(np.abs(reach).sum() + 1, entry)
        first = -reach[reach < 0].sum() * memory.itemsize
        array = np.ndarray(nodes.shape, memory.dtype, memory, first, steps * memory.itemsize)
    array.flags.writeable = False
    return array


def certain_example(thing: Any) -> Any:
    if any(value.vague for value in stand_ins(thing)):
        raise Untraceable("depends on the type of a value that may be Python's or NumPy's")
    return example(thing)


def _node(entry: Any) -> Node:
    if isinstance(entry, np.ndarray) and not entry.ndim:
        entry = entry[()]
    if isinstance(entry, Node):
        return entry
    if isinstance(entry, int | float | np.integer | np.floating | np.bool_):
        return graph.constant(entry)
    raise Untraceable(f"computes with a {type(entry).__name__}")


def nodes_of(thing: Any) -> Any:
    """The node of a number, or an object array of those of an array or of nested lists."""
    if isinstance(thing, Value):
        return thing.nodes
    nested = _mapped(lambda value: value.nodes, thing)
    if isinstance(nested, np.ma.MaskedArray | np.matrix):
        raise Untraceable(f"computes with a {type(nested).__name__}")
    if isinstance(nested, list | tuple | range | np.ndarray):
        return as_nodes(np.array(nested, dtype=object))
    return _node(nested)


as_nodes = np.frompyfunc(_node, 1, 1)


def each(op: str | graph.Foreign, *nodes: Any) -> Any:
    """Apply one of the graph's operations to each entry of the broadcast arguments."""
    if all(isinstance(node, Node) for node in nodes):
        return graph.apply(op, *nodes)
    return np.frompyfunc(functools.partial(graph.apply, op), len(nodes), 1)(*nodes)


def converted(nodes: Any, like: Any, kind: Any) -> Any:
    """The nodes of values such as `like`, once converted to the type `kind`."""
    change = np.asarray(like).dtype.kind + np.dtype(kind).kind
    if change == "fi":
        return each("whole", each("trunc", nodes))
    return each("not_equal", nodes, graph.ZERO) if change in ("fb", "ib", "ub") else nodes


def stand_in(nodes: Any, kind: type, vague: bool = False) -> Any:
    """A stand-in, or for a constant the number itself."""
    if kind not in _EXAMPLES:
        raise Untraceable(f"computes with a {kind.__name__}")
    if isinstance(nodes, Node) and nodes.op == "constant":
        return kind(nodes.label)
    return Value(nodes, kind, vague)


def typed(nodes: Any, like: Any, args: Any = ()) -> Any:
    """A new stand-in with the type and layout of `like`, the real result for examples of `args`."""
    vague = any(value.vague for value in stand_ins(args))
    if not isinstance(like, np.ndarray):
        return stand_in(_node(nodes), type(like), vague)
    if not like.flags.writeable:
        raise Untraceable("makes a kind of view that has no compiled form")
    array = np.empty_like(like, dtype=object, subok=False)
    array[...] = np.asarray(nodes, dtype=object).reshape(like.shape)
    return stand_in(array, like.dtype.type, vague)


def as_floats(thing: Any) -> Any:
    return Value(nodes_of(thing), np.float64)


# Functions written in terms of the graph's operations, for arguments that are floats.
COMPOSED: dict[str, Callable[..., Any]] = {
    "positive": lambda x: x,
    "fabs": abs,
    "square": lambda x: x * x,
    "float_power": np.power,
    "exp2": lambda x: 2.0**x,
    "greater": lambda x, y: np.less(y, x),
    "greater_equal": lambda x, y: np.less_equal(y, x),
    "logical_not": lambda x: x == 0,
    "logical_xor": lambda x, y: (x == 0) != (y == 0),
    "isnan": lambda x: x != x,
    "isinf": lambda x: abs(x) == np.inf,
    "isfinite": lambda x: abs(x) < np.inf,
    "maximum": lambda x, y: np.where((x > y) | (x != x), x, y),
    "minimum": lambda x, y: np.where((x < y) | (x != x), x, y),
    "fmax": lambda x, y: np.where((x > y) | (y != y), x, y),
    "fmin": lambda x, y: np.where((x < y) | (y != y), x, y),
    "sign": lambda x: np.where(x > 0, 1.0, np.where(x < 0, -1.0, np.where(x == 0, 0.0, x))),
    "logaddexp": lambda x, y: (
        np.maximum(x, y) + np.log1p(np.exp(np.where(x == y, 0.0, -abs(x - y))))
    ),
    "expit": lambda x: 1 / (1 + np.exp(-x)),
    "logit": lambda p: np.log(p / (1 - p)),
    "ndtr": lambda x: 0.5 * special.erfc(-x * math.sqrt(0.5)),
    "xlogy": lambda x, y: np.where((x == 0) & (y == y), 0.0, x * np.log(y)),
    "xlog1py": lambda x, y: np.where((x == 0) & (y == y), 0.0, x * np.log1p(y)),
}
# What NumPy's arithmetic means between truths, where Python's own would count them.
_ON_TRUTHS = {"add": "logical_or", "bitwise_or": "logical_or", "bitwise_and": "logical_and"}
_ON_TRUTHS |= {"bitwise_xor": "logical_xor", "invert": "logical_not"}
_PLAIN, _FLOATS = ("add", "subtract", "multiply", "divide"), (float, np.float64)


@functools.cache
def _result_type(real: Callable[..., Any], *kinds: type) -> type:
    return type(real(*map(_EXAMPLES.get, kinds)))


def _as_one_float(x: Any) -> tuple[Node, type] | None:
    """The node and type of a number that is certainly a float."""
    if type(x) is not Value:
        return (graph.constant(x), type(x)) if type(x) in _FLOATS else None
    return (
        (x.nodes, x.kind) if type(x.nodes) is Node and x.kind in _FLOATS and not x.vague else None
    )


def operate(name: str, real: Callable[..., Any], *args: Any) -> Any:
    """The elementwise function `name`, typed as the function `real` types it."""
    if name == "matmul":
        return FUNCTIONS[np.matmul](*args)
    if name in _PLAIN and (x := _as_one_float(args[0])) and (y := _as_one_float(args[1])):
        # A shortcut for two floats, which are most of the work in a model's loops.
        return stand_in(graph.apply(name, x[0], y[0]), _result_type(real, x[1], y[1]))
    examples = example(args)
    like = real(*examples)
    kind = np.asarray(like).dtype.kind
    if name in ("add", "invert") and all(np.asarray(x).dtype == bool for x in examples):
        certain_example(args)
    name = _ON_TRUTHS.get(name, name) if kind == "b" else name
    if kind == "i" and name == "power":
        if type(like) is int and args[1] < 0:  # Python's answer is then a float.
            return operate(name, real, FUNCTIONS[float](args[0]), args[1])
        nodes = np.frompyfunc(integers.power, 2, 1)(*map(nodes_of, args))
    elif name in COMPOSED:
        nodes = nodes_of(COMPOSED[name](*map(as_floats, args)))
    elif name in graph.MEANINGS:
        nodes = each(name, *map(nodes_of, args))
    else:
        raise Untraceable(f"calls {name}, which has no compiled form for these values")
    if kind == "i" and name in ("floor_divide", "remainder"):  # NumPy's integers give 0 over 0.
        nodes = each("where", nodes_of(args[1]), nodes, graph.ZERO)
    if kind == "i" and name not in ("add", "subtract"):
        nodes = each("whole", nodes)
    if kind in "ib":
        integers.check_constants(args)
    if kind == "i" and name in ("add", "subtract", "multiply", "square", "power", "floor_divide"):
        integers.check_size(nodes, int if type(like) is int else like.dtype.type)
    return typed(nodes, like, args)
