"""Copies a function so that, in a trace, it reaches only what is known to mean the same there.

Everything that the function refers to is vetted. A constant stays as it is, and a helper function
is vetted in turn. Anything else goes behind a `_Guard`, which passes a call on only if it has a
form for stand-ins, or is a pure function of constants. So nothing can mistake a stand-in for a
number, and no random draw or other effect is frozen into the trace.
"""

import builtins
import collections
import contextlib
import dataclasses
import dis
import enum
import functools
import inspect
import itertools
import math
import operator
import random
import sys
import types
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from pomp_models.compiler import functions
from pomp_models.compiler.freezing import (
    OwnGenerator,
    copy_function,
    is_numba_function,
    nested_code,
    refuse_to_draw,
)
from pomp_models.compiler.graph import MEANINGS
from pomp_models.compiler.recording import Untraceable
from pomp_models.compiler.values import (
    COMPOSED,
    FUNCTIONS,
    Disguised,
    Value,
    is_traced,
    plain,
    stand_ins,
)

_CONSTANTS = (int, float, str, bytes, range, slice, np.generic, np.dtype, enum.Enum)
_CONSTANTS += (types.NoneType, types.EllipsisType)  # type: ignore[assignment]
_GENERIC_BUILTINS = (
    "abs all any dict divmod enumerate filter frozenset iter len list map next pow range reversed "
    "set slice sorted sum tuple zip"
)
# These use their arguments only through operators, each of which a stand-in records or refuses.
_GENERIC = {
    id(function)
    for function in (
        *(getattr(builtins, name) for name in _GENERIC_BUILTINS.split()),
        *(getattr(operator, name) for name in ("add", "sub", "mul", "truediv", "itemgetter")),
        *(x for name, x in vars(itertools).items() if not name.startswith("_")),
        *(functools.reduce, functools.partial, math.prod, types.SimpleNamespace),
    )
}
_WRITTEN_FOR_STAND_INS = (
    "pomp_models.components.densities",
    "pomp_models.components.draws",
    "pomp_models.components.triangular",
)
_PURE = ("math", "numpy", "scipy.special", "scipy.linalg", "scipy.interpolate", "pandas")
_ELEMENTWISE = ("logpdf", "logpmf", "logcdf", "logsf", "pdf", "pmf", "cdf", "sf", "ppf", "isf")
_IMPURE = ("numpy.random", "sample")
_SEEDED_BY_THE_SYSTEM = (np.random.default_rng, np.random.RandomState, np.random.PCG64)
_SEEDED_BY_THE_SYSTEM += (random.Random, random.SystemRandom)  # type: ignore[assignment]
_OPAQUE = {"numpy", "scipy", "pandas", "numba", *sys.stdlib_module_names}
_MAKERS = {np.array, np.copy, np.full, np.zeros, np.ones, np.empty, np.eye}
_MAKERS |= {np.full_like, np.zeros_like, np.ones_like, np.empty_like}


def is_users(function: Any) -> bool:
    """Whether it is a Python function from outside the libraries that are known here."""
    is_function = isinstance(function, types.FunctionType)
    return is_function and str(function.__globals__.get("__name__")).split(".")[0] not in _OPAQUE


def hazards(code: types.CodeType) -> Iterator[tuple[str, int | None]]:
    """The statements that mean something else on stand-ins, each with its line."""
    for part in nested_code(code):
        for before, step in itertools.pairwise(dis.get_instructions(part)):
            line = step.positions.lineno if step.positions else None
            if before.opname == "PUSH_EXC_INFO" and step.opname != "WITH_EXCEPT_START":
                yield "handles an exception, which vector code never raises", line
            elif step.opname in ("STORE_GLOBAL", "DELETE_GLOBAL") or (
                step.opname == "STORE_DEREF" and step.argval in code.co_freevars
            ):
                yield f"changes {step.argval}, which is not a state", line
            elif step.opname.startswith("MATCH_") or (
                step.opname == "IS_OP" and isinstance(before.argval, bool)
            ):
                yield "asks what kind of object a value is", line


class _Table(np.ndarray):
    """A constant array. NumPy's own `dot` method would not defer to a stand-in."""

    def dot(self, other: Any) -> Any:  # type: ignore[override]
        return np.dot(self.view(np.ndarray), other)


class Vetter:
    """Vets what one model function refers to."""

    def __init__(self, allow_foreign: bool) -> None:
        self.allow_foreign = allow_foreign
        self._copies: dict[int, tuple[Any, Any]] = {}
        self._containers: list[tuple[Any, list[Any]]] = []

    def __call__(self, thing: Any) -> Any:
        if isinstance(thing, (*_CONSTANTS, Value, Disguised, OwnGenerator)):
            return thing
        if id(thing) not in self._copies:
            self._copies[id(thing)] = (thing, self._vetted(thing))
        return self._copies[id(thing)][1]

    def _vetted(self, thing: Any) -> Any:
        if id(thing) in _GENERIC or (isinstance(thing, type) and issubclass(thing, Exception)):
            return thing
        if type(thing) is np.ndarray and thing.dtype != object:
            table = thing.view(_Table)
            table.flags.writeable = False
            return table
        if type(thing) in (tuple, frozenset):
            return type(thing)(map(self, thing))
        if type(thing) in (list, set):
            return self._watched(type(thing)(map(self, thing)))
        if type(thing) in (dict, collections.OrderedDict, types.MappingProxyType):
            return self._watched({key: self(entry) for key, entry in thing.items()})
        if isinstance(thing, functools.partial):
            return functools.partial(self(thing.func), *self(thing.args), **self(thing.keywords))
        if isinstance(thing, types.MethodType) and is_users(thing.__func__):
            return types.MethodType(self(thing.__func__), self(thing.__self__))
        if is_numba_function(thing):
            return self(thing.py_func)
        return (
            self._function(thing) if isinstance(thing, types.FunctionType) else _Guard(thing, self)
        )

    def _function(self, function: Any) -> Any:
        if function.__module__ in _WRITTEN_FOR_STAND_INS:
            return function
        if function in FUNCTIONS:
            return FUNCTIONS[function]
        if not is_users(function):
            held = inspect.getclosurevars(function).nonlocals.values()
            only_quietens = any(isinstance(value, np.errstate) for value in held)
            is_wrapper = only_quietens and is_users(getattr(function, "__wrapped__", None))
            return self(function.__wrapped__) if is_wrapper else _Guard(function, self)
        for hazard, line in hazards(function.__code__):
            raise Untraceable(hazard, (function.__code__.co_filename, line))
        scope = {"__builtins__": self._builtins, "__name__": function.__globals__.get("__name__")}
        return copy_function(function, scope, self, self._copies)

    @functools.cached_property
    def _builtins(self) -> dict[str, Any]:
        def vetted_import(*args: Any) -> Any:
            return self(builtins.__import__(*args))

        def vetted_super(*args: Any) -> Any:
            method = sys._getframe(1)
            owner = args or [
                method.f_locals[x] for x in ("__class__", method.f_code.co_varnames[0])
            ]
            return self(super(*plain(owner)))

        names = {name: self(x) for name, x in vars(builtins).items() if not name.startswith("_")}
        return names | {"__import__": vetted_import, "super": vetted_super, "getattr": getattr}

    def _watched(self, container: Any) -> Any:
        self._containers.append((container, _contents(container)))
        return container

    def check_unchanged(self) -> None:
        for container, before in self._containers:
            if list(map(id, _contents(container))) != list(map(id, before)):
                raise Untraceable(f"changes a {type(container).__name__} that is not a state")


def _contents(container: Any) -> list[Any]:
    return [*container, *container.values()] if isinstance(container, dict) else [*container]


def _full_name(function: Any) -> str:
    owner = getattr(function, "__self__", None)
    if owner is None or isinstance(owner, types.ModuleType):
        owner = function
    home = owner if hasattr(owner, "__module__") else type(owner)
    return f"{home.__module__}.{getattr(function, '__name__', type(function).__name__)}"


def _is_record(kind: Any) -> bool:
    """Whether it is a named tuple or dataclass with no code of the user's in it."""
    if not (isinstance(kind, type) and (dataclasses.is_dataclass(kind) or issubclass(kind, tuple))):
        return False
    members = [(name, x) for base in kind.__mro__ for name, x in vars(base).items()]
    return not any(
        name == "__post_init__" or isinstance(x, property) or (is_users(x) and name[0] != "_")
        for name, x in members
    )


def is_distribution(thing: Any) -> bool:
    """Whether it is one of SciPy's distributions of one variable."""
    stats = sys.modules.get("scipy.stats")
    family = getattr(thing, "dist", thing) if type(thing).__name__.endswith("frozen") else thing
    return stats is not None and isinstance(family, stats.rv_continuous | stats.rv_discrete)


class _Distribution:
    """One of SciPy's distributions, with parameters that may be computed."""

    def __init__(self, family: "_Guard", args: Any, options: Any) -> None:
        self._family, self._args, self._options = family, args, options

    def __getattr__(self, name: str) -> Any:
        method = getattr(self._family, name)
        return lambda *x, **more: method(*x, *self._args, **self._options, **more)


class _Guard(Disguised):
    """A module, a library's function or any other object, of which every use is vetted."""

    def __init__(self, real: Any, vet: Vetter) -> None:
        super().__init__(real)
        vars(self)["vet_"] = vet

    def __getattr__(self, name: str) -> Any:
        declared = getattr(type(self.real_), name, None)
        if isinstance(declared, property) and is_users(declared.fget):
            return self.vet_(declared.fget)(self)
        if isinstance(self.real_, np.ufunc) and name in ("reduce", "accumulate", "outer", "at"):
            return functools.partial(self._ufunc, name)
        return self.vet_(getattr(self.real_, name))

    def __setattr__(self, name: str, value: Any) -> None:
        raise Untraceable(f"changes .{name}, which is not a state")

    def _ufunc(self, method: str, *args: Any, **options: Any) -> Any:
        real, name = self.real_, self.real_.__name__
        is_foreign = (
            name not in MEANINGS | COMPOSED
            and not real.signature
            and "d" * real.nin + "->d" in real.types
        )
        is_plain_call = method == "__call__" and len(args) == real.nin and not options
        if is_foreign and self.vet_.allow_foreign and is_plain_call:
            return functions.foreign(real, *args)
        # Unlike other functions, `at` writes even into an array that is read-only.
        if stand_ins((args, options)) or (method == "at" and not args[0].flags.writeable):
            return FUNCTIONS[np.ufunc](self.real_, method, *args, **options)
        return getattr(self.real_, method)(*plain(args), **plain(options))

    def __call__(self, *args: Any, **options: Any) -> Any:
        real = self.real_
        if isinstance(real, super):
            return self.vet_(real.__call__)(*args, **options)  # type: ignore[operator]
        if is_users(type(real).__call__):
            return self.vet_(type(real).__call__)(self, *args, **options)
        if isinstance(real, np.ufunc):
            return self._ufunc("__call__", *args, **options)
        if real is np.errstate:
            return contextlib.nullcontext()
        if is_distribution(real):
            return _Distribution(self, args, options)
        if is_distribution(getattr(real, "__self__", None)) and real.__name__ in _ELEMENTWISE:
            if not is_traced((args, options)):
                return real(*plain(args), **plain(options))
            if self.vet_.allow_foreign:
                return functions.foreign(real, *args, **options)
        if _is_record(real):
            return real(*args, **options)
        name = _full_name(real)
        form: Callable[..., Any] | None = FUNCTIONS.get(real)
        if name.startswith("pandas") and name.endswith((".isna", ".notna")):
            form = functools.partial(functions.is_missing, real)
        if real in (min, max) and len(args) == 1:
            args = (list(args[0]),)  # A generator hides what it holds.
        if form and (real in _MAKERS or stand_ins((args, options))):
            result = form(*args, **options)
            return self.vet_(result) if real is type else result
        is_pure = form or (name.startswith(_PURE) and not any(x in name for x in _IMPURE))
        is_opaque = any(
            isinstance(x, types.FunctionType | Iterator) for x in (*args, *options.values())
        )
        if any(real is maker for maker in _SEEDED_BY_THE_SYSTEM) and not (args or options):
            refuse_to_draw()
        if "random" in name or name.endswith(".rvs"):
            raise Untraceable(f"draws random numbers with {name}, not from rng")
        if not is_pure or (is_opaque and not form) or is_traced((args, options)):
            raise Untraceable(f"calls {name.rpartition('.')[2]}, which has no compiled form")
        result = real(*plain(args), **plain(options))
        return (
            result if type(result) is np.ndarray and result.dtype != object else self.vet_(result)
        )

    def _special(self, name: str, *args: Any) -> Any:
        """What an operator such as ``[]`` or ``in`` gives."""
        method = getattr(type(self.real_), name)
        if is_users(method):
            return self.vet_(method)(self, *args)
        if is_traced(args):
            raise Untraceable(f"applies a {type(self.real_).__name__} to a computed value")
        result = method(self.real_, *plain(args))
        return map(self.vet_, result) if name == "__iter__" else self.vet_(result)

    def __getitem__(self, key: Any) -> Any:
        if type(self.real_) is type(np.r_) and self.real_ is np.r_ and stand_ins(key):
            return FUNCTIONS[np.hstack](key if isinstance(key, tuple) else [key])
        return self._special("__getitem__", key)

    def __iter__(self) -> Any:
        if isinstance(self.real_, Iterator):
            raise Untraceable("takes values from an iterator, which is not a state")
        return self._special("__iter__")

    def __len__(self) -> int:
        return self._special("__len__")

    def __contains__(self, key: Any) -> Any:
        return self._special("__contains__", key)

    def __eq__(self, other: Any) -> Any:
        if stand_ins(other):
            raise Untraceable(f"compares a {type(self.real_).__name__} with a computed value")
        return self.vet_(self.real_ == plain(other))

    def __hash__(self) -> int:
        return hash(self.real_)

    def __bool__(self) -> bool:
        return bool(self.real_)

    def __str__(self) -> str:
        return str(self.real_)
