"""The natural scale of a parameter, and the unbounded scale on which it is estimated."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, logit

from sbi_meta.core import checks


@dataclass(frozen=True)
class Transform:
    name: str
    forward: Callable[[Any], Any]
    inverse: Callable[[Any], Any]
    low: float
    high: float

    def to_estimation(self, parameter: str, values: ArrayLike) -> np.ndarray:
        natural = checks.finite(parameter, values)
        outside = natural[(natural <= self.low) | (natural >= self.high)]
        if outside.size:
            raise ValueError(
                f"{parameter} is {outside[0]:g}, but its {self.name} transform needs values "
                f"strictly between {self.low:g} and {self.high:g}. Give natural-scale values "
                "in that range, or another transform."
            )
        return self.forward(natural)

    def to_natural(self, values: Any) -> Any:
        with np.errstate(over="ignore"):
            return self.inverse(values)

    def label(self, parameter: str) -> str:
        return parameter if self.name == "none" else f"{self.name}({parameter})"


TRANSFORMS = {
    "none": Transform("none", np.positive, np.positive, -np.inf, np.inf),
    "log": Transform("log", np.log, np.exp, 0.0, np.inf),
    "logit": Transform("logit", logit, expit, 0.0, 1.0),
}


def choose_transforms(
    names: Sequence[str], given: Mapping[str, str | None] | None, simulator: Any = None
) -> dict[str, str]:
    """Each parameter's transform: as given, else the simulator's own, else none."""
    if given is not None and not isinstance(given, Mapping):
        raise ValueError(f"transform is {given!r}. Give a dict such as {{{names[0]!r}: 'log'}}.")
    chosen: dict[str, Any] = dict.fromkeys(names)
    for key, kind in getattr(simulator, "transforms", {}).items():
        for name in [key] if isinstance(key, str) else key:
            chosen[name] = "logit" if kind == "simplex" else kind
    checks.known_names("transform", given or {}, [*chosen, *getattr(simulator, "defaults", ())])
    chosen |= given or {}
    return {
        name: checks.choice(
            f"The transform of {name}",
            "none" if chosen[name] in (None, "identity") else chosen[name],
            list(TRANSFORMS),
        )
        for name in names
    }
