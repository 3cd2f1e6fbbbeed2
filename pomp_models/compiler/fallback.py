"""Runs a model function that is not traced, by the fastest way that gives Python's answer.

In order: compiled by numba for one particle; for a density, on whole NumPy arrays;
called in plain Python for one particle at a time.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from pomp_models.compiler import graph
from pomp_models.compiler.blocks import Block, ParticleError, Way, global_seed, own_streams
from pomp_models.compiler.contract import Contract
from pomp_models.compiler.global_state import global_states, restore_globally, seeded_globally
from pomp_models.compiler.tracing import trace
from pomp_models.components.draws import Draws
from pomp_models.errors import ModelError, SlowModelWarning
from pomp_models.kernels.jit import compiling
from sbi_meta.core.doubts import warn

# Two ways of computing may differ by this much, through rounding alone.
_RELATIVE, _ABSOLUTE = 1e-8, 1e-10
# One way run twice differs at most in the order of a library's sums. Any more room would hide a
# clock, which reads 1e9 seconds and moves by 1e-4 between two runs.
_REORDERED = 4e-15
_DEMOTED = (
    "in plain Python from now on, as a faster way has just given another answer. Repeat the work "
    "done with this model so far. It is not vectorised"
)


def agree(first: Any, second: Any) -> np.ndarray:
    return np.isclose(first, second, rtol=_RELATIVE, atol=_ABSOLUTE, equal_nan=True)


def _repeats(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two runs of the same Python agree, to the last digits of their largest number."""
    room = _ABSOLUTE + _REORDERED * np.abs(first[np.isfinite(first)]).max(initial=0)
    return np.allclose(first, second, rtol=0, atol=room, equal_nan=True)


class Number(np.float64):
    """A Python float that divides by zero, and overflows, as vector code does."""


def _lenient(name: str) -> Callable[..., Any]:
    def method(*args: Any) -> Any:
        result = getattr(np.float64, name)(*args)
        if not all(type(x) in (Number, float, int, bool) for x in args):
            return result
        return bool(result) if isinstance(result, np.bool_) else Number(result)

    return method


for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow"):
    for _side in ("", "r"):
        setattr(Number, f"__{_side}{_name}__", _lenient(f"__{_side}{_name}__"))
for _name in ("neg", "pos", "abs", "lt", "le", "gt", "ge", "eq", "ne"):
    setattr(Number, f"__{_name}__", _lenient(f"__{_name}__"))


def call_plainly(
    function: Callable[..., Any],
    contract: Contract,
    block: Block,
    lane: int,
    rng: Any,
    number: type = float,
) -> list[Any]:
    """What the function gives for one particle: a value for each output row."""
    arguments: dict[str, Any] = {"rng": rng} if contract.takes_rng else {}
    for name, place in contract.inputs.items():
        values = block.read(place, lane)
        arguments[name] = number(values[0]) if place.length is None else values
    try:
        result, as_array = function(**arguments), functools.partial(np.asarray, dtype=object)
        return contract.flatten(result, as_array, lambda place: block.read(place, lane))
    except Exception as error:
        raise ParticleError(lane, error) from error


def on_arrays(function: Callable[..., Any], contract: Contract) -> Way | None:
    """A density that lacks only compiled forms of SciPy's functions, computed on whole arrays."""
    if not contract.is_density:
        return None
    if isinstance(traced := trace(function, contract, allow_foreign=True), str):
        return None

    def way(block: Block, rng: Draws) -> None:
        rules = [valid for valid, _ in traced.checks.values()]
        values = graph.evaluate_all(
            [*traced.outputs, *rules], lambda x: block.value(x, slice(None))
        )
        if not all(np.all(values[valid]) for valid in rules):
            raise ParticleError(0, ValueError("a rule is broken"))  # Python then takes the block.
        for row, density in zip(contract.output_rows, traced.outputs, strict=True):
            block.rows[row] = values[density]

    return way


class SlowRoutine:
    """Chooses its way of running at first use, on real values, and keeps checking that choice."""

    def __init__(self, function: Callable[..., Any], contract: Contract, reason: str) -> None:
        self.function, self.contract, self.reason = function, contract, reason
        self.told = False
        self._way: Way | None = None
        self._calls = 0
        self._skipped = 0  # A compiled loop starts one draw later, as stored checkpoints expect.

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_way": None}

    def __call__(self, block: Block, seed: int) -> None:
        with np.errstate(all="ignore"):
            if self._way is None:
                self._way = self._choose(block)
            self._calls += 1
            # Check again at calls 1, 2, 4, 8 and so on, which reaches rare branches cheaply.
            if self._calls.bit_count() == 1 and not self._gives_pythons_answer(self._way, block):
                self._way, self.told = self.one_by_one, False
                self._tell(_DEMOTED)
            self._run(self._way, block, seed)

    def _run(self, way: Way, block: Block, seed: int) -> np.ndarray:
        def new_rng() -> Draws:
            if block.is_coupled:
                return Draws(np.random.SFC64(seed))
            return Draws(np.random.PCG64(seed).advance(self._skipped))

        try:
            way(block, new_rng())
        except ParticleError:
            # Where Python's floats have no answer, as for 0 / 0, go on as vector code does. This
            # also gives a compiled loop's error in Python's words.
            self.one_by_one(block, new_rng(), lenient=True)
        return block.rows

    def _gives_pythons_answer(self, way: Way, block: Block) -> bool:
        def outcome(way: Way) -> np.ndarray | None:
            with contextlib.suppress(ParticleError):
                return self._run(way, block.copy(), self._calls)
            return None

        # If Python fails on these draws, it has no answer to compare with.
        if (expected := outcome(self.one_by_one)) is None:
            return True
        is_plain = way == self.one_by_one
        if not is_plain and (found := outcome(way)) is not None and agree(found, expected).all():
            return True
        if (again := outcome(self.one_by_one)) is None or not _repeats(expected, again):
            raise ModelError(
                f"{self.contract.component} gives different results for the same arguments, and "
                f"{self.reason}. Draw random numbers from its rng argument, and keep what changes "
                "in a state."
            )
        return is_plain

    def _choose(self, block: Block) -> Way:
        from pomp_models.compiler.jitted import compile_loop

        with compiling():
            loop = compile_loop(self.function, self.contract, block)
        offered = {
            "compiled, but not vectorised,": loop,
            "on NumPy arrays, which is slower,": on_arrays(self.function, self.contract),
            "in plain Python, which is hundreds of times slower,": self.one_by_one,
        }
        ways = {how: way for how, way in offered.items() if way is not None}
        how = next(how for how, way in ways.items() if self._gives_pythons_answer(way, block))
        # If the function fails, raise its error before warning of its speed.
        self._run(ways[how], block.copy(), 0)
        self._skipped = int(ways[how] is loop)
        if not (ways[how] is loop and hasattr(self.function, "gillespie_events")):
            self._tell(how)  # For Gillespie's steps, there is no faster way to suggest.
        return ways[how]

    def _tell(self, how: str) -> None:
        if not self.told:
            self.told = True
            message = (
                f"{self.contract.component} runs {how} because {self.reason}. For full speed use "
                "only arithmetic, if, math, NumPy's elementwise functions, the methods of rng and "
                "the log densities of pomp_models."
            )
            warn([SlowModelWarning(message)])

    def one_by_one(self, block: Block, rng: Draws, lenient: bool = False) -> None:
        with seeded_globally(global_seed(rng)):
            (state, starts), results = own_streams(block, rng), []
            for lane in range(block.rows.shape[1]):
                if len(starts):
                    state[:] = starts[lane]
                results.append(self._one(block, lane, rng, lenient))
        block.rows[list(self.contract.output_rows)] = np.array(results, dtype=float).T

    def _one(self, block: Block, lane: int, rng: Draws, lenient: bool) -> list[Any]:
        call = functools.partial(call_plainly, self.function, self.contract, block, lane, rng)
        if not lenient:
            return call()
        own_state, states = rng.bit_generator.state, global_states()
        with contextlib.suppress(ParticleError):
            return call()
        rng.bit_generator.state = own_state
        restore_globally(states)
        return call(Number)
