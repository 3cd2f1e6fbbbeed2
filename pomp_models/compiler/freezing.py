"""Copies a model's functions with all that they refer to, so that later changes do not reach them.

The user's functions, classes, modules and data are copied; installed libraries are not. A random
generator of the user's own gives way to an `OwnGenerator`, which refuses to draw.
"""

import abc
import functools
import io
import pickle
import random
import sys
import types
from collections.abc import Iterator
from typing import Any, NoReturn

import numpy as np

from pomp_models.errors import ModelError

_GENERATORS = (np.random.Generator, np.random.RandomState, np.random.BitGenerator, random.Random)
_GLOBAL_GENERATORS = (np.random.normal.__self__, random.random.__self__)  # type: ignore[attr-defined]
_MADE_BY_TYPE = (types.MemberDescriptorType, types.GetSetDescriptorType)


class OwnGeneratorError(ModelError):
    """A model function drew from a generator that no seed controls."""


class OwnGenerator(np.random.RandomState):
    """A subclass only so that SciPy accepts it as a `random_state`, and then draws from it."""

    def __getattribute__(self, name: str) -> Any:
        return super().__getattribute__(name) if name.startswith("_") else refuse_to_draw

    def __reduce__(self) -> tuple[Any, ...]:
        return OwnGenerator, ()


def refuse_to_draw(*args: Any, **options: Any) -> NoReturn:
    raise OwnGeneratorError(
        "draws from a generator of its own, which no seed controls. Draw random numbers from its "
        "rng argument"
    )


def nested_code(code: types.CodeType) -> Iterator[types.CodeType]:
    """`code`, and that of the functions and comprehensions defined in it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from nested_code(constant)


def names_in(code: types.CodeType) -> set[str]:
    """The global names and attributes that `code` mentions."""
    return {name for part in nested_code(code) for name in part.co_names}


def is_numba_function(thing: Any) -> bool:
    return type(thing).__module__.startswith("numba") and hasattr(thing, "py_func")


def copy_function(
    function: Any, scope: dict[str, Any], convert: Any, copies: dict[int, Any]
) -> Any:
    """Copy `function` into `scope`, with `convert` applied to all that it refers to."""
    cells = tuple(types.CellType() for _ in function.__closure__ or ())
    copy = types.FunctionType(function.__code__, scope, function.__name__, None, cells)
    copy.__qualname__ = function.__qualname__
    # Registered first, since what the function refers to may refer back to it.
    copies[id(function)] = (function, copy)
    if scope is not function.__globals__:
        for name in sorted(names_in(function.__code__) & function.__globals__.keys()):
            scope[name] = convert(function.__globals__[name])
    for cell, original in zip(cells, function.__closure__ or (), strict=True):
        if original != types.CellType():  # Not empty
            cell.cell_contents = convert(original.cell_contents)
    copy.__defaults__ = tuple(map(convert, function.__defaults__ or ())) or None
    copy.__kwdefaults__ = {k: convert(x) for k, x in (function.__kwdefaults__ or {}).items()}
    vars(copy).update({name: convert(value) for name, value in vars(function).items()})
    return copy


def freeze(functions: dict[str, Any]) -> dict[str, Any]:
    freezer = _Freezer({_package(getattr(f, "__module__", None)) for f in functions.values()})
    frozen = {name: freezer.copy(function) for name, function in functions.items()}
    freezer.fill_modules()
    return frozen


def _package(module: Any) -> str:
    return str(module).partition(".")[0]


class _Freezer:
    def __init__(self, own_packages: set[str]) -> None:
        self.own_packages = own_packages - {"numpy", "scipy"}
        self.copies: dict[int, tuple[Any, Any]] = {}  # Holds each original, so its id stays unique.
        self.names: set[str] = set()
        self.modules: list[tuple[types.ModuleType, types.ModuleType]] = []

    def _is_library(self, module: Any) -> bool:
        package = _package(module)
        if package in ("pomp_models", "sbi_meta") or package in sys.stdlib_module_names:
            return True
        place = str(getattr(sys.modules.get(package), "__file__", None))
        return "-packages" in place and package not in {*self.own_packages, "__main__"}

    def copy(self, thing: Any) -> Any:
        if id(thing) not in self.copies:
            special = self._special(thing)
            self.copies[id(thing)] = (thing, self._data(thing) if special is None else special)
        return self.copies[id(thing)][1]

    def _special(self, thing: Any) -> Any:
        """The copy of what is not plain data, or None."""
        if id(thing) in self.copies:
            return self.copies[id(thing)][1]
        if isinstance(thing, types.FunctionType):
            return self._function(thing)
        if isinstance(thing, type):
            is_ordinary = type(thing) in (type, abc.ABCMeta)
            return self._class(thing) if is_ordinary and self._is_users(thing) else thing
        if isinstance(thing, types.ModuleType):
            if self._is_library(thing.__name__):
                return thing
            # Under its own name, pickle would take the copy for the original.
            self.modules.append((thing, types.ModuleType(f"copy of {thing.__name__}")))
            return self.modules[-1][1]
        if isinstance(thing, _GENERATORS):
            return thing if any(thing is x for x in _GLOBAL_GENERATORS) else OwnGenerator()
        if isinstance(thing, types.MethodType) and self._is_users(thing.__func__):
            return types.MethodType(self.copy(thing.__func__), self.copy(thing.__self__))
        if isinstance(thing, staticmethod | classmethod | functools.cached_property):
            return type(thing)(self.copy(getattr(thing, "func", None) or thing.__func__))  # type: ignore[union-attr]
        if isinstance(thing, property):
            return property(*map(self.copy, (thing.fget, thing.fset, thing.fdel)))
        if is_numba_function(thing):
            function = self.copy(thing.py_func)
            if "random" in names_in(function.__code__):  # No seed would reach numba's generators.
                return function
            return type(thing)(function, targetoptions=dict(thing.targetoptions))
        if hasattr(type(thing), "cache_info") and self._is_users(thing):
            # Its cache may hold results from earlier values of the constants.
            return self.copy(thing.__wrapped__)
        return None

    def _is_users(self, thing: Any) -> bool:
        return not self._is_library(getattr(thing, "__module__", "builtins"))

    def _function(self, function: Any) -> Any:
        if not self._is_library(function.__globals__.get("__name__")):
            self.names |= names_in(function.__code__)
            kept = ("__name__", "__package__", "__builtins__")
            scope = {k: function.__globals__[k] for k in kept if k in function.__globals__}
        elif function.__closure__ and (
            "<locals>" in function.__qualname__ or self._is_users(function)
        ):
            scope = function.__globals__  # A library's closure may hold something of the user's.
        else:
            return function
        return copy_function(function, scope, self.copy, self.copies)

    def _class(self, kind: type) -> type:
        members = {k: x for k, x in vars(kind).items() if not isinstance(x, _MADE_BY_TYPE)}
        members.pop("_abc_impl", None)
        essentials: dict[str, Any] = {
            k: members.pop(k) for k in ("__module__", "__slots__") if k in members
        }
        copy = type(kind)(kind.__name__, tuple(map(self.copy, kind.__bases__)), essentials)
        self.copies[id(kind)] = (kind, copy)
        for name, member in members.items():
            value = member if name.startswith("__") and not callable(member) else self.copy(member)
            setattr(copy, name, value)
            if isinstance(value, functools.cached_property):
                value.__set_name__(copy, name)
        return copy

    def _data(self, thing: Any) -> Any:
        """A deep copy, by way of pickle, which lets `_special` see all that `thing` holds."""
        held: list[Any] = []

        def hold(part: Any) -> int | None:
            if (special := self._special(part)) is None:
                return None
            self.copies[id(part)] = (part, special)
            held.append(special)
            return len(held) - 1

        stream = io.BytesIO()
        hooks = {"persistent_id": staticmethod(hold), "persistent_load": held.__getitem__}
        try:
            type("Writer", (pickle.Pickler,), hooks)(stream, pickle.HIGHEST_PROTOCOL).dump(thing)
            return type("Reader", (pickle.Unpickler,), hooks)(io.BytesIO(stream.getvalue())).load()
        except Exception:
            pass
        # Something in it, such as an open file, cannot be copied. The rest may be.
        self.copies[id(thing)] = (thing, thing)
        if type(thing) in (list, tuple):
            return type(thing)(map(self.copy, thing))
        if type(thing) is dict:
            return {key: self.copy(entry) for key, entry in thing.items()}
        if type(thing) is types.SimpleNamespace or (
            self._is_users(type(thing)) and type(thing).__new__ is object.__new__
        ):
            kind = self.copy(type(thing))
            twin = kind.__new__(kind)
            self.copies[id(thing)] = (thing, twin)
            vars(twin).update({name: self.copy(value) for name, value in vars(thing).items()})
            return twin
        return thing

    def fill_modules(self) -> None:
        """Copy each attribute of the user's modules that some copied function mentions."""
        while wanted := [
            (module, copy, name)
            for module, copy in self.modules
            for name, value in vars(module).items()
            if name not in vars(copy)
            and (name in self.names or (isinstance(value, int | float) and name[0] != "_"))
        ]:
            for module, copy, name in wanted:
                setattr(copy, name, self.copy(getattr(module, name)))
