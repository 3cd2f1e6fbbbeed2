"""Compiles a model function with numba, for one particle at a time, where that keeps its meaning.

It gets NumPy's own draws, with the same checks as on every other path. After numba has worked out
the types, each operation is looked over for the few that numba reads otherwise than Python.
"""

import builtins
import functools
import inspect
import operator
import types
import warnings
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numba
import numpy as np
from numba import extending
from numba import types as numba_types

from pomp_models.compiler.blocks import Block, ParticleError, Way, global_seed, own_streams
from pomp_models.compiler.contract import Contract, Place
from pomp_models.compiler.freezing import copy_function, is_numba_function, names_in
from pomp_models.compiler.numba_guards import GuardingCompiler
from pomp_models.compiler.vetting import hazards, is_users
from pomp_models.components.draws import AMOUNT, POSITIVE, POSITIVE_CHANCE, RULES, Draws
from pomp_models.components.runge_kutta import warn_if_unstable

_ARGUMENTS = {
    **dict.fromkeys(["random", "standard_normal", "standard_exponential"], ""),
    **dict.fromkeys(["normal", "laplace", "logistic"], "loc=0.0, scale=1.0,"),
    **dict.fromkeys(["standard_t", "chisquare"], "df,"),
    **dict.fromkeys(["binomial", "negative_binomial"], "n, p,"),
    "uniform": "low=0.0, high=1.0,",
    "lognormal": "mean=0.0, sigma=1.0,",
    "exponential": "scale=1.0,",
    "gamma": "shape, scale=1.0,",
    "standard_gamma": "shape,",
    "poisson": "lam=1.0,",
    "beta": "a, b,",
    "geometric": "p,",
    "weibull": "a,",
    "integers": "low, high,",
}
# NumPy checks these itself, and numba does not.
_RULES = RULES | {
    "laplace": {"scale": AMOUNT},
    "logistic": {"scale": AMOUNT},
    "chisquare": {"df": POSITIVE},
    "standard_gamma": {"shape": AMOUNT},
    "geometric": {"p": POSITIVE_CHANCE},
    "weibull": {"a": AMOUNT},
}


class CheckedDraws(NamedTuple):
    """The `rng` of a compiled function."""

    generator: np.random.Generator


def _add_method(name: str, arguments: str) -> None:
    rules = _RULES.get(name, {})
    scope: dict[str, Any] = {
        f"holds{k}": numba.njit(rule.holds) for k, rule in enumerate(rules.values())
    }
    passed = [x.partition("=")[0] for x in arguments.split(",")[:-1]]
    passed[:1] = ["int(n)"] if name == "binomial" else passed[:1]
    lines = [f"def method(self, {arguments} size=None):"]
    for k, checked in enumerate(rules):
        lines += [f"    if not holds{k}({checked}): raise ValueError('rng.{name}: bad {checked}')"]
    lines += [f"    return self.generator.{name}({', '.join([*passed, 'size'])})"]
    # numba wants the function that picks an implementation to take the same arguments.
    lines += [
        f"def pick(self, {arguments} size=None):",
        "    return method if is_ours(self) else None",
    ]
    scope["is_ours"] = lambda kind: kind.instance_class is CheckedDraws
    exec("\n".join(lines), scope)
    extending.overload_method(numba_types.BaseNamedTuple, name)(scope["pick"])


for _name, _arguments in _ARGUMENTS.items():
    _add_method(_name, _arguments)


@numba.njit
def _stop_if(is_unstable: bool) -> None:
    if is_unstable:
        raise ValueError  # Python then takes the block, and warns.


class _Compiler:
    def __init__(self) -> None:
        self.copies: dict[int, tuple[Any, Any]] = {}
        self.compiled: dict[int, Any] = {}

    def convert(self, thing: Any, names: Collection[str] = ()) -> Any:
        if isinstance(thing, types.ModuleType):  # Its helpers, as in pm.helper(x), compile too.
            helpers = {x: f for x in names if is_users(f := vars(thing).get(x))}
            if helpers:
                thing, members = types.ModuleType(thing.__name__), vars(thing)
                vars(thing).update(members | {x: self.convert(f) for x, f in helpers.items()})
        if thing is warn_if_unstable:
            return _stop_if
        thing = thing.py_func if is_numba_function(thing) else thing
        if not is_users(thing):
            return thing
        if id(thing) not in self.compiled:
            if id(thing) in self.copies or any(hazards(thing.__code__)):
                raise TypeError("it calls itself, or has a statement that numba reads otherwise")
            scope = {"__builtins__": vars(builtins), "__name__": thing.__module__}
            convert = functools.partial(self.convert, names=names_in(thing.__code__))
            copy = copy_function(thing, scope, convert, self.copies)
            self.compiled[id(thing)] = numba.njit(
                error_model="numpy", boundscheck=True, pipeline_class=GuardingCompiler
            )(copy)
        return self.compiled[id(thing)]

    def check_meanings(self) -> None:
        for function in self.compiled.values():
            for result in function.overloads.values():
                typed = result.type_annotation
                for call, signature in typed.calltypes.items():
                    op, real = getattr(call, "op", None), None
                    if op == "call":
                        real = getattr(typed.typemap[call.func.name], "typing_key", None)
                    elif op in ("unary", "binop", "inplace_binop"):
                        real = call.fn
                    receiver = [signature.recvr] if signature and signature.recvr else []
                    if signature and _differs(real, [*receiver, *signature.args]):
                        raise TypeError(f"numba reads {real} otherwise")


def _differs(real: Any, args: Any) -> bool:
    kinds = {type(numba_types.unliteral(arg)) for arg in args}
    if real in (operator.add, operator.iadd, operator.sub, operator.invert, operator.neg):
        return kinds == {numba_types.Boolean}  # Python's truths count, and NumPy's do not.
    if real in (operator.pow, operator.ipow, pow):  # A negative power of an integer is cut to 0.
        return kinds == {numba_types.Integer} and not hasattr(args[1], "literal_value")
    if real in ("array.ravel", "array.reshape", np.ravel, np.reshape):
        # numba lays matrices out otherwise, so it may copy where NumPy makes a view.
        return getattr(args[0], "ndim", 0) > 1
    if real is round:
        return len(args) > 1
    owner = getattr(real, "__self__", None)
    return real in (isinstance, type, print) or "random" in type(owner).__module__


def _loop_source(contract: Contract, names: Any, is_named: bool) -> str:
    def entry(place: Place) -> str:
        index = f"{place.start}:{place.indices.stop}" if place.length else place.start
        return (
            f"{place.array}[{index}]" if place.array in ("params", "now") else f"rows[{index}, j]"
        )

    arguments = [
        f"{name}={entry(place)}{'.copy()' if place.length else ''}"
        for name, place in contract.inputs.items()
        if name in names
    ]
    arguments += ["rng=CheckedDraws(rng)"] if contract.takes_rng else []
    stores = [f"out[{contract.output_rows[0]}, j] = result"]
    if not contract.is_density:
        stores = [
            f"{entry(place).replace('rows', 'out')} = result{[name] if is_named else ''}"
            for name, place in contract.returns.items()
        ]
    restart = "for k in range(len(state)): state[k] = starts[j, k]"
    lines = ["lane[0] = j", restart, f"result = function({', '.join(arguments)})", *stores]
    head = "def loop(rows, out, params, now, rng, lane, state, starts):\n"
    head += "    for j in range(rows.shape[1]):\n"
    return head + "".join(f"        {line}\n" for line in lines)


def compile_loop(function: Callable[..., Any], contract: Contract, block: Block) -> Way | None:
    """The function as a compiled loop over a block, if that can be done."""
    compiler, names = _Compiler(), inspect.signature(function).parameters
    nothing = np.empty((len(block.rows), 0))
    trial = (nothing, nothing, block.params, block.now, Draws(np.random.PCG64(0)), np.zeros(1, int))
    with warnings.catch_warnings(action="ignore"):
        for is_named in (False,) if contract.is_density else (True, False):
            try:
                scope = {"function": compiler.convert(function), "CheckedDraws": CheckedDraws}
                exec(_loop_source(contract, names, is_named), scope)
                loop = numba.njit(nogil=True)(scope["loop"])
                loop(*trial, *own_streams(block._replace(is_coupled=False), trial[4]))
                compiler.check_meanings()
                break
            except Exception:
                if not any(compiled.overloads for compiled in compiler.compiled.values()):
                    return None
        else:
            return None

    def way(block: Block, rng: Draws) -> None:
        rows, out, lane = block.rows.copy(), block.rows.copy(), np.zeros(1, int)
        global_seed(rng)
        try:
            loop(rows, out, block.params, block.now, rng, lane, *own_streams(block, rng))
        except Exception as error:
            raise ParticleError(int(lane[0]), error) from None
        block.rows[:] = out

    return way
