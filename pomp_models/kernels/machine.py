"""Runs a model's routines on a block of particles.

A block lives in one flat array, `work`. A value that differs between particles takes a row of
LANES entries there, and one that they share takes a single entry. A *routine* is a list of
*instructions*, each a C function ``f(work, operands, n, stream)`` whose operands are offsets into
`work`. It returns 0, or 1 for a fault. So the loops over time are compiled once for all models.

`code` holds where each routine starts, then the layout of `work`, then the routines: for
each instruction its address, the most lanes that it may take, its number of operands and the
operands; and 0 after the last.
"""

import numpy as np

from pomp_models.kernels.counts import SCRATCH_ROWS
from pomp_models.kernels.intrinsics import call
from pomp_models.kernels.jit import LANES, inlined
from pomp_models.kernels.signatures import SIGNATURES

ROUTINES = ("setup", "perturb", "interval", "across", *SIGNATURES)
"""`setup` computes what depends on the parameters alone, and `interval` what stays the same from
one observation to the next. `across` is `dmeasure` with a different observation in each lane."""
SETUP, PERTURB, INTERVAL, ACROSS = range(4)
RINIT, RPROCESS, DMEASURE, RMEASURE, PROPOSAL = map(
    ROUTINES.index, ("rinit", "rprocess", "dmeasure", "rmeasure", "proposal")
)
# A log weight has TERMS rows from RESULT on: one for each unit, or just one. A proposal's are
# summed over its steps in as many rows from GUIDE on, which is 0 if there is no proposal.
PARAMS, NOW, RESULT, GUIDE, TERMS = range(len(ROUTINES), len(ROUTINES) + 5)

# The start of `work`. A fault is described for one vector of lanes, from FAULT_LANE on.
FAULT_RULES, FAULT_VALUES, FAULT_LANE, SEED, SCRATCH = 0, 8, 16, 17, 24
UNSTABLE = 18  # Set to 1 by a Runge-Kutta step that was too long
STATES = SCRATCH + SCRATCH_ROWS * LANES


@inlined
def execute(code: np.ndarray, routine: int, work: np.ndarray, n: int, stream: np.ndarray) -> bool:
    """Run a routine on the first `n` lanes, and return whether it stopped at a fault."""
    at = code[routine]
    while code[np.uint64(at)]:
        address, lanes = code[np.uint64(at)], code[np.uint64(at + 1)]
        if call(address, work, code, at + 3, min(n, lanes), stream):
            return True
        at += 3 + code[np.uint64(at + 2)]
    return False


@inlined
def put(code: np.ndarray, where: int, work: np.ndarray, values: np.ndarray) -> None:
    """Copy the parameters, or what holds at this time, to where the routines read them."""
    first = np.uint64(code[where])
    for k in range(len(values)):
        work[first + np.uint64(k)] = values[k]
