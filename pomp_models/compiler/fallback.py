"""Runs a model function that cannot be traced, by the fastest way that works for it.

In order: compiled by numba for one particle; for a density, called on whole NumPy arrays;
called in plain Python for one particle at a time.
"""

import contextlib
import inspect
import random
import traceback
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numba
import numpy as np

from pomp_models.compiler.contract import Contract
from pomp_models.compiler.global_state import seeded_globally
from pomp_models.draws import Draws
from pomp_models.errors import ModelError, SlowModelWarning
from pomp_models.kernels.jit import LANES
from pomp_models.kernels.streams import next_seed

# Each way of running takes (work as rows, n, params, now, rng).
Way = Callable[[np.ndarray, int, np.ndarray, np.ndarray, Draws], None]


class ParticleError(Exception):
    """A model function raised an error for the particle in column `lane`."""

    def __init__(self, lane: int, error: Exception) -> None:
        if isinstance(error, ModelError):
            message = str(error).rstrip(".")
        else:
            frames = traceback.extract_tb(error.__traceback__)
            line = "".join(f" in line {frame.lineno}" for frame in frames[1:2])
            message = f"{type(error).__name__}{line}: {error}"
        super().__init__(message)
        self.lane = lane


class SlowKernel:
    """Has a kernel's interface. Chooses its way of running at first use, on real values."""

    def __init__(self, function: Callable[..., Any], contract: Contract, reason: str) -> None:
        self.function, self.contract, self.reason = function, contract, reason
        self.told = False
        self._way: Way | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_way": None}

    def __call__(
        self,
        work: np.ndarray,
        scratch: np.ndarray,
        n: int,
        params: np.ndarray,
        now: np.ndarray,
        stream: np.ndarray,
    ) -> bool:
        rows = work.reshape(-1, LANES)
        with np.errstate(all="ignore"):
            if self._way is None:
                with seeded_globally(0):
                    self._way = self._choose(rows.copy(), n, params, now)
            rng = Draws(np.random.PCG64(int(next_seed(stream))))
            with seeded_globally(int(rng.integers(2**63))):
                self._way(rows, n, params, now, rng)
        return False

    def _choose(self, rows: np.ndarray, n: int, params: np.ndarray, now: np.ndarray) -> Way:
        rng = Draws(np.random.PCG64(0))
        sample = self._call(rows, 0, params, now, rng)
        self._one_by_one(rows.copy(), 1, params, now, rng)  # Checks the result's names and shapes.
        way: Way = self._one_by_one
        how = "in plain Python, which is hundreds of times slower"
        with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
            way, how = self._compiled(sample, rows, params, now), "compiled, but not vectorised"
        if way == self._one_by_one and self._takes_arrays(rows, n, params, now, rng):
            way, how = self._on_arrays, "on NumPy arrays, which is slower"
        if not self.told:
            self.told = True
            warnings.warn(
                f"{self.contract.component} runs {how}, because {self.reason}. For full speed "
                "use only arithmetic, if, math, NumPy's elementwise functions, the methods of "
                "rng and the log densities of pomp_models.",
                SlowModelWarning,
                stacklevel=2,
            )
        return way

    def _call(
        self, rows: np.ndarray, lane: Any, params: np.ndarray, now: np.ndarray, rng: Draws
    ) -> Any:
        arrays = {"work": rows[:, lane], "params": params, "now": now}
        arguments: dict[str, Any] = {"rng": rng} if self.contract.takes_rng else {}
        for name, place in self.contract.inputs.items():
            values = arrays[place.array][place.start : place.indices.stop].copy()
            arguments[name] = values[0] if place.length is None else values
        try:
            return self.function(**arguments)
        except Exception as error:
            raise ParticleError(lane, error) from error

    def _one_by_one(
        self, rows: np.ndarray, n: int, params: np.ndarray, now: np.ndarray, rng: Draws
    ) -> None:
        outputs = self.contract.output_rows
        for lane in range(n):
            result = self._call(rows, lane, params, now, rng)
            rows[outputs, lane] = self.contract.flatten(result, lambda _, i: now[i])

    def _takes_arrays(
        self, rows: np.ndarray, n: int, params: np.ndarray, now: np.ndarray, rng: Draws
    ) -> bool:
        """Whether the density treats an array of distinct particles as it treats each alone."""
        places = self.contract.inputs.values()
        if self.contract.component != "dmeasure" or any(place.length for place in places):
            return False
        n = min(n, 8)
        states = [place.start for place in places if place.array == "work"]
        if n < 2 or not all(np.ptp(rows[state, :n]) > 0 for state in states):
            return False
        together, apart = rows.copy(), rows.copy()
        self._one_by_one(apart, n, params, now, rng)
        try:
            self._on_arrays(together, n, params, now, rng)
        except Exception:
            return False
        return np.allclose(together, apart, rtol=1e-12, atol=0, equal_nan=True)

    def _on_arrays(
        self, rows: np.ndarray, n: int, params: np.ndarray, now: np.ndarray, rng: Draws
    ) -> None:
        try:
            result = self._call(rows, slice(n), params, now, rng)
        except ParticleError:
            result = None
        if isinstance(result, np.ndarray) and result.shape == (n,):
            rows[self.contract.result_row, :n] = result
        elif self._way is None:
            raise TypeError("not one density a particle")
        else:  # A branch that the trial did not reach may need plain numbers.
            self._one_by_one(rows, n, params, now, rng)

    def _compiled(self, sample: Any, rows: np.ndarray, params: np.ndarray, now: np.ndarray) -> Way:
        function = getattr(self.function, "py_func", self.function)
        is_density = self.contract.component == "dmeasure"
        # numba's binomial would truncate a fractional size, where ours refuses it.
        if "binomial" in function.__code__.co_names or (is_density and np.size(sample) != 1):
            raise TypeError("needs the checks of the Python path")
        scope: dict[str, Any] = {"np": np, "random": random}
        scope["function"] = numba.njit(error_model="numpy", boundscheck=True)(function)
        exec(self._loop_source(isinstance(sample, Mapping)), scope)
        loop = numba.njit(scope["loop"])
        loop(rows, 0, params, now, Draws(np.random.PCG64(0)), np.zeros(1, np.int64))

        def way(rows: np.ndarray, n: int, params: np.ndarray, now: np.ndarray, rng: Draws) -> None:
            lane = np.zeros(1, np.int64)
            try:
                loop(rows, n, params, now, rng, lane)
            except Exception as error:
                raise ParticleError(int(lane[0]), error.with_traceback(None)) from None

        return way

    def _loop_source(self, named: bool) -> str:
        def entry(array: str, start: int, length: int | None) -> str:
            index = start if length is None else f"{start}:{start + length}"
            return f"work[{index}, j]" if array == "work" else f"{array}[{index}]"

        contract = self.contract
        arguments = [
            f"{name}={entry(p.array, p.start, p.length)}{'.copy()' if p.length else ''}"
            for name, p in contract.inputs.items()
            if name in inspect.signature(self.function).parameters
        ]
        arguments += ["rng=rng"] if contract.takes_rng else []
        stores = [f"work[{contract.result_row}, j] = result"]
        if contract.component != "dmeasure":
            stores = [
                f"{entry(p.array, p.start, p.length)} = result{[name] if named else ''}"
                for name, p in contract.returns.items()
            ]
        lines = ["lane[0] = j", f"result = function({', '.join(arguments)})", *stores]
        return (
            "def loop(work, n, params, now, rng, lane):\n"
            # Compiled code has global generators of its own.
            "    np.random.seed(rng.integers(0, 2**32))\n"
            "    random.seed(rng.integers(0, 2**32))\n"
            "    for j in range(n):\n" + "".join(f"        {line}\n" for line in lines)
        )
