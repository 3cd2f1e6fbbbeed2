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
from pomp_models.compiler.units import unit_by_unit, with_own_copies
from pomp_models.kernels.jit import LANES, compiling
from pomp_models.kernels.machine import STATES
from pomp_models.kernels.signatures import SIGNATURES
from pomp_models.model.variables import Variables, size_of
from pomp_models.model.walk import Walk, perturb, perturb_block
from sbi_meta.core.space import Coordinates

FILTER = tuple(name for name, signature in SIGNATURES.items() if signature.is_filtered)


class Program:
    """Traces and plans the functions. Machine code is made when a `Workbench` first needs it.

    The parameters in `swarm` differ between particles. If they take a `walk`, each particle carries
    its position in those coordinates, and the routine ``perturb`` moves it.

    The rows of a block are the states, any position, the swarm, a measurement's results, and the
    sums of a proposal's log weights. The swarm has the whole of a vector if it has any entry, and
    then any copies that the units have of shared parameters.
    """

    def __init__(
        self,
        functions: Mapping[str, Callable[..., Any]],
        variables: Variables,
        swarm: tuple[str, ...] = (),
        walk: Walk | None = None,
    ) -> None:
        self._arguments = (functions, variables, swarm, walk)
        self.functions, self.variables = dict(functions), variables
        self.walk = walk.coordinates if walk else None
        copies = walk.copies if walk else {}
        dim, self.terms = self.walk.dim if self.walk else 0, len(variables.units) or 1
        self.states = lay_out("work", variables.states)
        self.carried_rows = size_of(variables.states) + dim
        lengths = variables.param_lengths
        lengths = {x: n for x, n in lengths.items() if {*variables.entries(x)} & {*swarm}}
        self.swarm = lay_out("swarm", lengths, self.carried_rows)
        names = [x for name in lengths for x in variables.entries(name)]
        self.swarm_rows = {name: row for row, name in enumerate(names, self.carried_rows)}
        first_copy = self.carried_rows + len(names)
        places = lay_out("swarm", dict.fromkeys(copies, self.terms), first_copy)
        self.copies = {self.swarm_rows[name]: place.indices for name, place in places.items()}
        coordinates = self.walk.names if self.walk else ()
        self.copy_coordinates = [[*map(coordinates.index, each)] for each in copies.values()]
        self.result_row = first_copy + len(copies) * self.terms
        self.guide_row = self.result_row + size_of(variables.observed)
        self.rows = self.guide_row + self.terms * ("proposal" in functions)
        self.row_units = self._row_units(walk)
        self.contracts = self._contracts()
        if self.walk:
            self._add_walk(self.walk, swarm, copies)

        params = STATES + self.rows * LANES
        now = params + len(variables.param_names)
        self.starts = {"work": STATES, "swarm": STATES, "params": params, "now": now}
        data = size_of(variables.known) + size_of(variables.observed)
        self.size = now + max(2 + size_of(variables.covariates) + data, dim * (1 + bool(copies)))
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
            is_simple = self.is_memoryless and self.is_compiled and not (swarm or variables.units)
            if is_simple and "proposal" not in functions and not self.traces["dmeasure"].checks:
                self._add_across()

    def _row_units(self, walk: Walk | None) -> np.ndarray:
        """The unit that each row belongs to, or -1."""
        variables, units = self.variables, np.full(self.rows, -1)
        if variables.units:
            for rows in (range(size_of(variables.states)), range(self.result_row, self.rows)):
                units[rows] = np.arange(len(rows)) % self.terms
            for rows in [*self.copies.values()] + [
                place.indices for name, place in self.swarm.items() if name in variables.specific
            ]:
                units[rows] = np.arange(self.terms)
            if walk and walk.units:
                units[self.carried_rows - len(walk.units) : self.carried_rows] = walk.units
        return units

    def __reduce__(self) -> tuple[Any, ...]:
        # A graph is quicker to trace again than to pickle.
        return Program, self._arguments, {"slow": self.slow, "checked": self.checked}

    def _contracts(self) -> dict[str, Contract]:
        variables, result_row = self.variables, self.result_row
        clock = lay_out("now", {"t": None, "dt": None, **variables.covariates})
        first = 2 + size_of(variables.covariates)
        known = lay_out("now", variables.known, first)
        data = lay_out("now", variables.observed, first + size_of(variables.known))
        step = {"dt": clock.pop("dt")}
        params = lay_out("params", variables.param_lengths) | self.swarm
        readable = {"observed": data, "known": known, "states": self.states, "params": params}
        readable |= {"clock": clock, "dt": step}
        writable = {
            "states": self.states,
            "observed": lay_out("work", variables.observed, result_row),
        }
        terms, contracts = Place("work", result_row, len(variables.units) or None), {}
        for name, function in self.functions.items():
            signature = SIGNATURES[name]
            offered = {
                x: place for group in signature.reads for x, place in readable[group].items()
            }
            returns = (readable if signature.is_density else writable)[signature.returns]
            returns = {**returns, "log_weight": terms} if signature.is_weighted else returns
            rows = tuple(terms.indices) if signature.is_density else _rows_of(returns)
            # Accumulators start at zero, so a function that starts the states may leave them out.
            optional = frozenset(() if "states" in signature.reads else variables.accumulators)
            inputs, takes_rng = requested(name, function, offered)
            contracts[name] = Contract(
                name, inputs, takes_rng, returns, optional, rows, len(variables.units)
            )
        return contracts

    def _add_walk(
        self, walk: Coordinates, moving: tuple[str, ...], copies: Mapping[str, tuple[str, ...]]
    ) -> None:
        names = self.variables.param_names
        sources: list[str | int] = [
            copies.get(x, [x])[0] if x in moving else names.index(x) for x in self.swarm_rows
        ]
        sources += [x for each in copies.values() for x in each]
        position = Place("work", self.carried_rows - walk.dim, walk.dim)
        inputs = {"position": position, "params": Place("params", 0, len(names))}
        inputs |= lay_out("now", dict.fromkeys(["sd", "shift"][: 1 + bool(copies)], walk.dim))
        returns = {"position": position, "swarm": Place("swarm", self.carried_rows, len(sources))}
        self.functions["perturb"] = functools.partial(perturb, walk, sources)
        self.contracts["perturb"] = Contract(
            "perturb", inputs, True, returns, frozenset(), _rows_of(returns)
        )

    def _add(self, name: str) -> None:
        contract = self.contracts[name]
        if isinstance(traced := trace(self.functions[name], contract), str):
            self.slow_down(name, traced)
            self._hashed_code[name] = fingerprint.of_code(self.functions[name])
            return
        outputs = [STATES + row * LANES for row in contract.output_rows]
        units = self.row_units[list(contract.output_rows)].tolist() if self.terms > 1 else None
        self.traces[name] = traced
        if units and self.copies and name != "perturb":
            traced = with_own_copies(traced, units, self.copies)
        self.plans[name] = plan(traced, outputs, self.starts, self.size, units)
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
            self.slow[name] = functools.partial(perturb_block, function, contract)
            return
        self.slow[name] = routine = SlowRoutine(function, contract, reason)
        if self.copies:
            rows = np.array(contract.output_rows)
            own = [rows[self.row_units[rows] == unit] for unit in range(self.terms)]
            self.slow[name] = functools.partial(unit_by_unit, routine, own, self.copies)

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
        moves = self.contracts.keys() & {"rinit", "rprocess", "proposal"}
        return all(x in self.traces and not self.traces[x].draws for x in moves)

    @property
    def initial_values(self) -> set[str]:
        """The parameters that only `rinit` takes."""
        later = {
            x for name in self.contracts.keys() - {"rinit"} for x in self.contracts[name].inputs
        }
        return {
            x for name in self.variables.params.keys() - later for x in self.variables.entries(name)
        }

    @property
    def fingerprint(self) -> str | None:
        """A hash of what the filter computes, unless that cannot be told."""
        each = [self.fingerprint_of(name) for name in FILTER if name in self.contracts]
        return " ".join(map(str, each)) if all(each) else None

    def fingerprint_of(self, name: str) -> str | None:
        if name in self.traces:
            return fingerprint.of_trace(self.traces[name])
        return self._hashed_code.get(name)

    @property
    def former_fingerprint(self) -> tuple[str, bool] | None:
        """Version 0.2's, and whether that version certainly planned these functions alike."""
        names = ("rinit", "rprocess", "dmeasure")
        if "proposal" in self.contracts or not all(name in self.plans for name in names):
            return None
        plans = [self.plans[name] for name in names]
        text = [([x[:2] for part in p.instructions for x in part], p.constants) for p in plans]
        # It had no checks of integers, and a built-in model's code may have changed since.
        homes = [str(getattr(f, "__module__", "")) for f in self.functions.values()]
        is_built_in = any(home.startswith("pomp_models.") for home in homes)
        is_certain = not is_built_in and all(x.startswith("rng.") for p in plans for x in p.rules)
        return hashlib.sha256(repr(text).encode()).hexdigest(), is_certain


def _rows_of(places: Mapping[str, Place]) -> tuple[int, ...]:
    return tuple(row for place in places.values() for row in place.indices)
