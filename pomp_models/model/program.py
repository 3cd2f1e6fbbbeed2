"""A model's functions as routines for `kernels.machine`, and where their values are kept."""

import dataclasses
import functools
import hashlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pomp_models.compiler import fingerprint
from pomp_models.compiler.blocks import Block
from pomp_models.compiler.codegen import Linked
from pomp_models.compiler.contract import Contract, Place, lay_out, requested
from pomp_models.compiler.fallback import SlowRoutine
from pomp_models.compiler.planning import Plan, plan
from pomp_models.compiler.tracing import Trace, trace
from pomp_models.components.draws import Draws
from pomp_models.kernels.jit import LANES, compiling
from pomp_models.kernels.machine import STATES
from pomp_models.kernels.signatures import SIGNATURES
from sbi_meta.core.space import Coordinates

Lengths = Mapping[str, int | None]
"""The length of each vector by name, with None for a number."""

FILTER = tuple(name for name, signature in SIGNATURES.items() if signature.is_filtered)
_POSITION = "position of the walk"  # No parameter can have this name.


def size_of(lengths: Lengths) -> int:
    return sum(length or 1 for length in lengths.values())


@dataclasses.dataclass(frozen=True)
class Variables:
    """The names in a model."""

    states: Lengths
    observed: Lengths
    known: Lengths
    params: tuple[str, ...]
    covariates: tuple[str, ...]
    accumulators: tuple[str, ...]

    def spelt_out(self, lengths: Lengths) -> tuple[str, ...]:
        """A name for each number: x1, x2, ... for a vector, or x[1], ... if those would repeat."""

        def spelt(lengths: Lengths, entry: str) -> tuple[str, ...]:
            return tuple(
                name if length is None else entry.format(name, i + 1)
                for name, length in lengths.items()
                for i in range(length or 1)
            )

        every = spelt({**self.states, **self.observed, **self.known}, "{}{}")
        return spelt(lengths, "{}{}" if len(set(every)) == len(every) else "{}[{}]")


class Program:
    """Traces and plans the functions. Machine code is made when a `Workbench` first needs it.

    The parameters in `swarm` differ between particles. If they take a `walk`, each particle carries
    its position in those coordinates, and the routine ``perturb`` moves it.

    The rows of a block are the states, any position, the swarm, and a measurement's results.
    """

    def __init__(
        self,
        functions: Mapping[str, Callable[..., Any]],
        variables: Variables,
        swarm: tuple[str, ...] = (),
        walk: Coordinates | None = None,
    ) -> None:
        self._arguments = (functions, variables, swarm, walk)
        self.functions, self.variables, self.walk = dict(functions), variables, walk
        self.states = lay_out("work", variables.states)
        self.carried_rows = size_of(variables.states) + (len(swarm) if walk else 0)
        self.swarm = lay_out("swarm", dict.fromkeys(swarm), self.carried_rows)
        self.result_row = self.carried_rows + len(swarm)
        self.rows = self.result_row + size_of(variables.observed)
        self.contracts = self._contracts()
        if walk:
            self.functions["perturb"] = functools.partial(_perturb, walk)
            self.contracts["perturb"] = self._walking_contract()

        params = STATES + self.rows * LANES
        now = params + len(variables.params)
        self.starts = {"work": STATES, "swarm": STATES, "params": params, "now": now}
        data = size_of(variables.known) + size_of(variables.observed)
        self.size = now + max(2 + len(variables.covariates) + data, len(swarm))
        self.now = slice(now, self.size)
        self.traces: dict[str, Trace] = {}
        self.plans: dict[str, Plan] = {}
        self.slow: dict[str, Callable[[Block, int], None]] = {}
        self.checked: set[str] = set()
        self._hashed_code: dict[str, str | None] = {}  # Taken before a call can fill a cache
        with compiling():
            for name in list(self.functions):
                self._add(name)
            # Across lanes, a missing observation is scored too, and could break a rule.
            is_simple = self.is_memoryless and self.is_compiled and not swarm
            if is_simple and not self.traces["dmeasure"].checks:
                self._add_across()

    def __reduce__(self) -> tuple[Any, ...]:
        # A graph is quicker to trace again than to pickle.
        return Program, self._arguments, {"slow": self.slow, "checked": self.checked}

    def _contracts(self) -> dict[str, Contract]:
        variables, result_row = self.variables, self.result_row
        clock = lay_out("now", dict.fromkeys(["t", "dt", *variables.covariates]))
        known = lay_out("now", variables.known, len(clock))
        data = lay_out("now", variables.observed, len(clock) + size_of(variables.known))
        step = {"dt": clock.pop("dt")}
        params = lay_out("params", dict.fromkeys(variables.params)) | self.swarm
        readable = {"observed": data, "known": known, "states": self.states, "params": params}
        readable |= {"clock": clock, "dt": step}
        writable = {
            "states": self.states,
            "observed": lay_out("work", variables.observed, result_row),
        }
        contracts = {}
        for name, function in self.functions.items():
            signature = SIGNATURES[name]
            offered = {
                x: place for group in signature.reads for x, place in readable[group].items()
            }
            returns = (readable if signature.is_density else writable)[signature.returns]
            rows = (result_row,) if signature.is_density else _rows_of(returns)
            # Accumulators start at zero, so a function that starts the states may leave them out.
            optional = frozenset(() if "states" in signature.reads else variables.accumulators)
            inputs, takes_rng = requested(name, function, offered)
            contracts[name] = Contract(name, inputs, takes_rng, returns, optional, rows)
        return contracts

    def _walking_contract(self) -> Contract:
        position = Place("work", self.carried_rows - len(self.swarm), len(self.swarm))
        inputs = {"position": position, "sd": Place("now", 0, len(self.swarm))}
        returns = {_POSITION: position, **self.swarm}
        return Contract("perturb", inputs, True, returns, frozenset(), _rows_of(returns))

    def _add(self, name: str) -> None:
        contract = self.contracts[name]
        if isinstance(traced := trace(self.functions[name], contract), str):
            self.slow_down(name, traced)
            self._hashed_code[name] = fingerprint.of_code(self.functions[name])
            return
        outputs = [STATES + row * LANES for row in contract.output_rows]
        self.traces[name] = traced
        self.plans[name] = plan(traced, outputs, self.starts, self.size)
        self.size = self.plans[name].end

    def _add_across(self) -> None:
        usual = self.contracts["dmeasure"]
        rows = lay_out("work", self.variables.observed, self.result_row)
        inputs = {name: rows.get(name, place) for name, place in usual.inputs.items()}
        self.contracts["across"] = dataclasses.replace(usual, inputs=inputs, returns=rows)
        self.functions["across"] = self.functions["dmeasure"]
        self._add("across")

    def slow_down(self, name: str, reason: str) -> None:
        """Run a function without its trace from now on."""
        function, contract = self.functions[name], self.contracts[name]
        if name == "perturb":  # A user's own transform, which takes whole arrays
            self.slow[name] = functools.partial(_perturb_block, function, contract)
        else:
            self.slow[name] = SlowRoutine(function, contract, reason)

    @functools.cached_property
    def linked(self) -> Linked:
        return Linked(x for plan in self.plans.values() for part in plan.instructions for x in part)

    @property
    def is_linked(self) -> bool:
        return "linked" in vars(self)

    @property
    def ignores_order(self) -> bool:
        """Whether the functions see neither the past nor the clock."""
        variables = self.variables
        return (
            "dmeasure" in self.contracts
            and self.contracts["rprocess"].inputs.keys() <= {*variables.params}
            and self.contracts["dmeasure"].inputs.keys()
            <= {*variables.params, *variables.states, *variables.observed, *variables.known}
        )

    @property
    def is_memoryless(self) -> bool:
        """Whether, besides, no known column sets one row apart from another."""
        return self.ignores_order and not self.variables.known

    @property
    def is_compiled(self) -> bool:
        """Whether the whole filter runs as machine code, without Python's lock."""
        return "dmeasure" in self.contracts and not self.slow.keys() & {*FILTER, "perturb"}

    @property
    def is_deterministic(self) -> bool:
        """Whether the states draw nothing. A function with no trace might call `numpy.random`."""
        return all(x in self.traces and not self.traces[x].draws for x in ("rinit", "rprocess"))

    @property
    def initial_values(self) -> set[str]:
        """The parameters that only `rinit` takes."""
        later = {
            x for name in self.contracts.keys() - {"rinit"} for x in self.contracts[name].inputs
        }
        return {name for name in self.variables.params if name not in later}

    @property
    def fingerprint(self) -> str | None:
        """A hash of what the filter computes, unless that cannot be told."""
        each = [
            fingerprint.of_trace(self.traces[x]) if x in self.traces else self._hashed_code.get(x)
            for x in FILTER
        ]
        return " ".join(map(str, each)) if all(each) else None

    @property
    def former_fingerprint(self) -> tuple[str, bool] | None:
        """Version 0.2's, and whether that version certainly planned these functions alike."""
        if not all(name in self.plans for name in FILTER):
            return None
        plans = [self.plans[name] for name in FILTER]
        text = [([x[:2] for part in p.instructions for x in part], p.constants) for p in plans]
        # It had no checks of integers, and a built-in model's code may have changed since.
        homes = [str(getattr(f, "__module__", "")) for f in self.functions.values()]
        is_built_in = any(home.startswith("pomp_models.") for home in homes)
        is_certain = not is_built_in and all(x.startswith("rng.") for p in plans for x in p.rules)
        return hashlib.sha256(repr(text).encode()).hexdigest(), is_certain


def _rows_of(places: Mapping[str, Place]) -> tuple[int, ...]:
    return tuple(row for place in places.values() for row in place.indices)


def _perturb(walk: Coordinates, position: Any, sd: Any, rng: Draws) -> dict[str, Any]:
    moved = position + sd * rng.standard_normal(np.shape(position))
    return {_POSITION: moved, **walk.to_natural(moved)}


def _perturb_block(perturb: Any, contract: Contract, block: Block, seed: int) -> None:
    position, sd = (block.read(place, slice(None)).T for place in contract.inputs.values())
    for name, values in perturb(position, sd, np.random.default_rng(seed)).items():
        block.rows[contract.returns[name].indices] = values.T
