"""A model's four functions as kernels, and the filter loop built around them."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from pomp_models.compiler import cache
from pomp_models.compiler.codegen import HEADER, KernelSource, generate
from pomp_models.compiler.contract import Contract, lay_out, requested
from pomp_models.compiler.fallback import SlowKernel
from pomp_models.compiler.tracing import trace
from pomp_models.compiler.values import Untraceable
from pomp_models.kernels.filtering import Buffers, assimilate
from pomp_models.kernels.jit import LANES, aligned
from pomp_models.kernels.samplers import SCRATCH_ROWS
from pomp_models.kernels.streams import new_stream

_FILTER = ("rinit", "rprocess", "dmeasure")
_LOOPS = """\
@kernel
def run(schedule, buffers, size, params, begin, end, pieces):
    return assimilate(
        rinit, rprocess, dmeasure, schedule, buffers, size, params, begin, end, pieces
    )


@kernel
def run_independent(schedule, buffers, size, params, begin, end, pieces):
    return assimilate_independent(rprocess, dmeasure_across, schedule, buffers, params, pieces)
"""
# Whole batches run without returning to Python, whose lock threads would queue for.
_BATCH = """\
@kernel
def {loop}_many(schedule, buffers, size, params, seeds, begin, end, pieces):
    for k in range(len(params)):
        buffers[-1][2] = k
        streams.restart(buffers[-2], seeds[k])
        status = {loop}(schedule, buffers, size, params[k], begin, end, pieces[k])
        if status:
            return status
    return 0
"""


class Program:
    """Traces the functions at once, so that mistakes show early; compiles at first use.

    The parameters named in `swarm` differ between particles, as in iterated filtering. They take
    the rows after the states.
    """

    def __init__(
        self,
        functions: Mapping[str, Callable[..., Any]],
        states: Mapping[str, int | None],
        observed: Mapping[str, int | None],
        params: Sequence[str],
        covariates: Sequence[str],
        accumulators: Sequence[str],
        swarm: Sequence[str] = (),
    ) -> None:
        self.states = lay_out("work", states)
        n_states = sum(length or 1 for length in states.values())
        self.swarm = lay_out("work", dict.fromkeys(swarm), n_states)
        self.result_row = n_states + len(swarm)
        self.fault_row = self.result_row + sum(length or 1 for length in observed.values())
        clock = lay_out("now", dict.fromkeys(["t", "dt", *covariates]))
        step = {"dt": clock.pop("dt")}
        always = lay_out("params", dict.fromkeys(params)) | self.swarm | clock
        data = lay_out("now", observed, len(covariates) + 2)
        terms = {
            "rinit": (always, self.states),
            "rprocess": (self.states | always | step, self.states),
            "dmeasure": (data | self.states | always, data),
            "rmeasure": (self.states | always, lay_out("work", observed, self.result_row)),
        }
        self.contracts: dict[str, Contract] = {}
        self.sources: dict[str, KernelSource] = {}
        self.slow: dict[str, SlowKernel] = {}
        for name, function in functions.items():
            offered, returns = terms[name]
            inputs, takes_rng = requested(name, function, offered)
            optional = frozenset(accumulators if name == "rinit" else ())
            contract = self.contracts[name] = Contract(
                name, inputs, takes_rng, returns, optional, self.result_row, self.fault_row
            )
            try:
                self.sources[name] = generate(name, trace(function, contract), contract)
            except Untraceable as reason:
                self.slow[name] = SlowKernel(function, contract, str(reason))
        # Functions that see neither the past nor the clock make the observations iid.
        self.memoryless = (
            "dmeasure" in functions
            and self.contracts["rprocess"].inputs.keys() <= {*params}
            and self.contracts["dmeasure"].inputs.keys() <= {*params, *states, *observed}
        )
        if self.memoryless and self.compiled:
            usual, rows = self.contracts["dmeasure"], terms["rmeasure"][1]
            inputs = {name: rows.get(name, place) for name, place in usual.inputs.items()}
            across = dataclasses.replace(usual, inputs=inputs, returns=rows)
            traced = trace(functions["dmeasure"], across)
            self.sources["dmeasure_across"] = generate("dmeasure_across", traced, across)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_module"}

    @property
    def source(self) -> str:
        """The generated module."""
        batches = (_BATCH.format(loop=loop) for loop in ("run", "run_independent"))
        return "\n\n".join([HEADER, *(s.text for s in self.sources.values()), _LOOPS, *batches])

    @functools.cached_property
    def _module(self) -> Any:
        return cache.load(self.source)

    @property
    def compiled(self) -> bool:
        """Whether the whole filter runs as machine code, without Python's lock."""
        return all(name in self.sources for name in _FILTER)

    def kernel(self, component: str) -> Callable[..., bool]:
        return self.slow.get(component) or getattr(self._module, component)

    def filter_loop(self) -> Callable[..., int]:
        """`assimilate` with this model's kernels filled in."""
        if self.compiled:
            return self._module.run
        return functools.partial(assimilate.py_func, *map(self.kernel, _FILTER))

    def batch_loop(self, independent: bool) -> Callable[..., int]:
        return self._module.run_independent_many if independent else self._module.run_many

    def buffers(self, particles: int) -> Buffers:
        width = particles + 10  # Room for a last, partly used vector.
        rows = max((source.rows for source in self.sources.values()), default=self.fault_row + 2)
        ancestors = np.zeros(width, np.uint32)
        ancestors[:particles] = np.arange(particles)
        return Buffers(
            states=aligned(2, self.result_row, width + -width % 8),
            ancestors=ancestors,
            log_weights=aligned(width),
            weights=aligned(width),
            cumulative=np.zeros(width),
            work=aligned(rows * LANES),
            scratch=aligned(SCRATCH_ROWS, LANES),
            stream=new_stream(),
            position=np.zeros(3, np.int64),
        )
