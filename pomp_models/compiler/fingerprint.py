"""Hashes of what a model function computes, by which a checkpoint recognises its model.

Numbers count to 12 digits, since another processor may round a constant otherwise.
"""

import dis
import enum
import functools
import hashlib
import sys
import types
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from pomp_models.compiler import graph
from pomp_models.compiler.freezing import OwnGenerator, is_numba_function, names_in
from pomp_models.compiler.tracing import Trace
from pomp_models.compiler.vetting import is_distribution, is_users

_BITS = 40
_PLAIN = (int, str, bytes, range, slice, enum.Enum, types.NoneType, types.EllipsisType)
_OURS = ("pomp_models.components.", "sbi_meta.")
_NAMED = (type, types.ModuleType, types.BuiltinFunctionType, types.FunctionType, np.ufunc)


def rounded(values: Any) -> bytes:
    fractions, exponents = np.frexp(np.asarray(values, dtype=float))
    kept = np.ldexp(np.rint(fractions * 2.0**_BITS), exponents - _BITS)
    return np.where(np.isnan(kept), np.nan, kept + 0.0).astype("<f8").tobytes()


def of_trace(trace: Trace) -> str:
    """Comments, names of local variables and assertions play no part."""
    numbers: dict[graph.Node, int] = {}
    text, constants = [], []
    for node in graph.in_order(trace.outputs, lambda x: trace.draws.get(x, x.args)):
        numbers[node] = len(numbers)
        args = [numbers[arg] for arg in trace.draws.get(node, node.args)]
        text.append((node.op, args, None if node.op == "constant" else node.label))
        constants += [node.label] if node.op == "constant" else []
    outputs = [numbers[node] for node in trace.outputs]
    return hashlib.sha256(repr((text, outputs)).encode() + rounded(constants)).hexdigest()


def of_code(function: Any) -> str | None:
    """For a function with no trace: its bytecode, and all that it refers to.

    None if that includes an object whose contents cannot be told.
    """
    try:
        return hashlib.sha256(repr(list(_parts(function, {}))).encode()).hexdigest()
    except (TypeError, ValueError):
        return None


def _parts(thing: Any, seen: dict[int, Any]) -> Iterator[Any]:
    if isinstance(thing, _PLAIN):
        yield repr(thing)
    elif isinstance(thing, float | np.ndarray | np.generic):
        array = np.asarray(thing)
        is_numeric = array.dtype.kind in "biuf"
        yield array.shape
        yield from [rounded(array)] if is_numeric else _parts(array.tolist(), seen)
    elif isinstance(thing, list | tuple):
        yield len(thing)
        for entry in thing:
            yield from _parts(entry, seen)
    elif isinstance(thing, set | frozenset):
        yield sorted(repr(list(_parts(entry, dict(seen)))) for entry in thing)
    elif id(thing) in seen:
        yield list(seen).index(id(thing))
    else:
        seen[id(thing)] = thing
        yield from _parts(_contents(thing), seen)


def _contents(thing: Any) -> Any:
    if isinstance(thing, Mapping):
        return list(thing.items())
    if isinstance(thing, types.CodeType):
        steps = [x for x in dis.get_instructions(thing) if x.opname != "NOP"]
        return [thing.co_varnames[: thing.co_argcount], [(x.opname, x.argval) for x in steps]]
    if is_users(thing) and not str(thing.__module__).startswith(_OURS):
        scope = thing.__globals__
        used = {x: scope[x] for x in sorted(names_in(thing.__code__) & scope.keys())}
        cells = [cell.cell_contents for cell in thing.__closure__ or ()]
        return [thing.__code__, used, cells, thing.__defaults__, thing.__kwdefaults__]
    if is_numba_function(thing):
        return thing.py_func
    if isinstance(thing, functools.partial):
        return [thing.func, thing.args, thing.keywords]
    if isinstance(thing, types.MethodType):
        return [thing.__func__, thing.__self__]
    if isinstance(thing, property | staticmethod | classmethod):
        return thing.fget if isinstance(thing, property) else thing.__func__
    if isinstance(thing, types.SimpleNamespace) or _is_own(thing):
        members = {k: x for k, x in vars(thing).items() if k[:2] != "__" or is_users(x)}
        return [members, thing.__bases__ if isinstance(thing, type) else type(thing)]
    if is_distribution(thing):
        family = thing.dist if hasattr(thing, "dist") else thing
        name = vars(family)["name"]
        if type(getattr(sys.modules["scipy.stats"], name, None)) is type(family):
            return [name, getattr(thing, "args", ()), getattr(thing, "kwds", {})]
    if isinstance(thing, _NAMED) or type(thing).__name__ == "_ArrayFunctionDispatcher":
        return [thing.__name__, getattr(thing, "__wrapped__", None) if _is_wrapper(thing) else None]
    if isinstance(thing, OwnGenerator):
        return None
    raise TypeError


def _is_own(thing: Any) -> bool:
    """Whether it is a module or a class of the user's, or an object of such a class."""
    if isinstance(thing, types.ModuleType):
        return thing.__name__.startswith("copy of ")
    kind = thing if isinstance(thing, type) else type(thing)
    place = getattr(sys.modules.get(kind.__module__), "__file__", None) or ""
    is_standard = kind.__module__.partition(".")[0] in sys.stdlib_module_names
    return not is_standard and "-packages" not in place


def _is_wrapper(function: Any) -> bool:
    """Whether it is a library's function around one of the user's, as `np.errstate` makes."""
    if not isinstance(function, types.FunctionType) or not function.__closure__:
        return False
    if not hasattr(function, "__wrapped__"):
        raise TypeError  # A closure of a library's may hold anything.
    return True
