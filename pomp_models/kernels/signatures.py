"""The functions that make up a model: what each may read, and what it returns.

An entry here gives a function its contract, its routine in `machine`, and its error messages.
"""

from typing import Literal, NamedTuple

Group = Literal["observed", "known", "states", "params", "clock", "dt"]
"""A kind of named value. The clock is ``t`` and the covariates."""


class Signature(NamedTuple):
    reads: tuple[Group, ...]
    returns: Group
    is_density: bool = False  # It returns their log density instead, and draws nothing.
    is_required: bool = False
    is_filtered: bool = False  # Whether the particle filter calls it
    is_weighted: bool = False  # It also returns a "log_weight".


SIGNATURES = {
    "rinit": Signature(("params", "clock"), "states", is_required=True, is_filtered=True),
    "rprocess": Signature(
        ("states", "params", "clock", "dt"), "states", is_required=True, is_filtered=True
    ),
    "dmeasure": Signature(
        ("observed", "known", "states", "params", "clock"),
        "observed",
        is_density=True,
        is_filtered=True,
    ),
    "rmeasure": Signature(("known", "states", "params", "clock"), "observed"),
    "proposal": Signature(
        ("observed", "known", "states", "params", "clock", "dt"),
        "states",
        is_filtered=True,
        is_weighted=True,
    ),
}
