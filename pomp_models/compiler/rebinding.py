"""Copies a function so that `math`, ``min``, ``max``, ``int`` and ``float`` accept stand-ins."""

import builtins
import functools
import math
import sys
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from pomp_models.compiler.operations import MATH_EQUIVALENTS
from pomp_models.compiler.values import is_traced

_LIBRARIES = {"numpy", "scipy", "pandas", *sys.stdlib_module_names}


def _either(plain: Callable[..., Any], traced: Callable[..., Any]) -> Any:
    def function(*args: Any, **options: Any) -> Any:
        return (traced if not options and any(map(is_traced, args)) else plain)(*args, **options)

    return function


def _extreme(beats: np.ufunc) -> Callable[..., Any]:
    def choose(*args: Any) -> Any:
        candidates = args[0] if len(args) == 1 else args
        return functools.reduce(lambda best, x: np.where(beats(x, best), x, best), candidates)

    return choose


_MATH = {name: _either(getattr(math, name), f) for name, f in MATH_EQUIVALENTS.items()}
_BUILTINS = {
    "min": _either(min, _extreme(np.less)),
    "max": _either(max, _extreme(np.greater)),
    "int": _either(int, np.trunc),
    "float": _either(float, np.positive),
}
# NumPy reads this attribute, so that dtype=float still works.
_BUILTINS["int"].dtype, _BUILTINS["float"].dtype = np.dtype(int), np.dtype(float)


def _global_names(code: types.CodeType) -> set[str]:
    nested = (_global_names(c) for c in code.co_consts if isinstance(c, types.CodeType))
    return set(code.co_names).union(*nested)


def rebind(thing: Any, copies: dict[int, Any]) -> Any:
    """The form of `thing` that accepts stand-ins, with the helpers that it calls rebound too."""
    if thing is math:
        return types.SimpleNamespace(**{**vars(math), **_MATH})
    if isinstance(thing, types.BuiltinFunctionType) and thing.__module__ == "math":
        return _MATH.get(thing.__name__, thing)
    if type(thing).__module__.startswith("numba") and hasattr(thing, "py_func"):
        return rebind(thing.py_func, copies)
    if isinstance(thing, functools.partial):
        return functools.partial(rebind(thing.func, copies), *thing.args, **thing.keywords)
    if isinstance(thing, types.MethodType):
        return types.MethodType(rebind(thing.__func__, copies), thing.__self__)
    if type(thing) in (list, tuple) and any(map(callable, thing)):
        return type(thing)(rebind(entry, copies) for entry in thing)
    if not isinstance(thing, types.FunctionType):
        return thing
    if str(thing.__globals__.get("__name__")).partition(".")[0] in _LIBRARIES:
        return thing
    if id(thing) not in copies:
        scope = {**thing.__globals__, "__builtins__": {**vars(builtins), **_BUILTINS}}
        cells = tuple(types.CellType() for _ in thing.__closure__ or ())
        copy = types.FunctionType(thing.__code__, scope, thing.__name__, thing.__defaults__, cells)
        copy.__kwdefaults__ = thing.__kwdefaults__
        copies[id(thing)] = copy
        for name in _global_names(thing.__code__) & scope.keys():
            scope[name] = rebind(scope[name], copies)
        for cell, original in zip(cells, thing.__closure__ or (), strict=True):
            cell.cell_contents = rebind(original.cell_contents, copies)
    return copies[id(thing)]
