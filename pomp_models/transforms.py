"""Maps between parameters' natural values and an unbounded estimation scale."""

from collections.abc import Container, Iterable, Mapping, Sequence

import numpy as np
from scipy.special import expit, logit, softmax

from pomp_models.checks import known_names
from pomp_models.errors import ModelError

Declared = Mapping[str | tuple[str, ...], str]
_RANGES = {"none": (-np.inf, np.inf), "log": (0.0, np.inf), "logit": (0.0, 1.0)}


class Transforms:
    """The transforms of a set of parameters.

    `declared` maps a name to ``"log"``, ``"logit"`` or ``"none"``, or a tuple of names that sum
    to one to ``"simplex"``. A simplex's members are ``log(x)`` on the estimation scale, and are
    divided by their sum on the way back.
    """

    def __init__(self, declared: Declared, names: Iterable[str]) -> None:
        self.kinds = dict.fromkeys(names, "none")
        self.simplexes: list[tuple[str, ...]] = []
        for key, kind in declared.items():
            group = (key,) if isinstance(key, str) else tuple(sorted(key))
            known_names("A transform", group, self.kinds, ModelError)
            if kind not in _RANGES and (kind != "simplex" or len(group) < 2):
                raise ModelError(
                    f"The transform of {key!r} is {kind!r}. Use 'log', 'logit', 'none', or "
                    "'simplex' for a tuple of names."
                )
            self.kinds |= dict.fromkeys(group, kind)
            if kind == "simplex":
                self.simplexes.append(group)

    def complete_simplexes(self, values: dict[str, float], given: Container[str]) -> None:
        """Let a simplex's members that were not given share, in proportion, what is left."""
        for group in self.simplexes:
            rest = [name for name in group if name not in given]
            if 0 < len(rest) < len(group) and (held := sum(values[name] for name in rest)) > 0:
                left = max(0.0, 1 - sum(values[name] for name in group if name in given))
                values.update({name: values[name] * left / held for name in rest})

    def check(self, values: Mapping[str, float], interior: Iterable[str] = ()) -> None:
        """Refuse values out of range, and for the names in `interior`, on its edge too."""
        interior = set(interior)
        for name, value in values.items():
            low, high = _RANGES.get(self.kinds[name], (0.0, 1.0))
            inside = low < value < high or (name not in interior and low <= value <= high)
            if not (inside and abs(value) < np.inf):
                strictly = "strictly " if name in interior else ""
                raise ValueError(
                    f"{name} is {value!r}. Give a finite value {strictly}between {low:g} and "
                    f"{high:g}, on the natural scale."
                )
        for group in self.simplexes:
            if abs((total := sum(values[name] for name in group)) - 1) > 1e-6:
                raise ValueError(
                    f"{', '.join(group)} sum to {total:.8g}. They form a simplex: make "
                    "them sum to 1."
                )

    def to_estimation(self, names: Sequence[str], values: Mapping[str, float]) -> np.ndarray:
        forward = {"none": float, "log": np.log, "logit": logit, "simplex": np.log}
        return np.array([forward[self.kinds[name]](values[name]) for name in names])

    def to_natural(
        self, names: Sequence[str], estimation: np.ndarray, fixed: Mapping[str, float]
    ) -> np.ndarray:
        """Map back rows of `estimation`, one for each name.

        The members of a simplex that are among `names` share what its `fixed` members leave.
        """
        natural = estimation.copy()
        for row, name in enumerate(names):
            if self.kinds[name] in ("log", "logit"):
                natural[row] = (np.exp if self.kinds[name] == "log" else expit)(estimation[row])
        for group in self.simplexes:
            if rows := [row for row, name in enumerate(names) if name in group]:
                share = 1 - sum(fixed[name] for name in group if name not in names)
                natural[rows] = share * softmax(estimation[rows], axis=0)
        return natural

    def log_jacobian(self, natural: Mapping[str, float]) -> float:
        """log |d natural / d estimation| for the parameters that move, up to a constant."""
        total = 0.0
        for name, value in natural.items():
            if self.kinds[name] != "none":
                total += np.log(value * (1 - value) if self.kinds[name] == "logit" else value)
        return float(total)
