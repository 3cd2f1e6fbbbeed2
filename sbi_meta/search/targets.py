"""The quantities that get intervals: parameters, and functions of them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sbi_meta.core import checks
from sbi_meta.core.space import Coordinates, Derived, ParameterSpace
from sbi_meta.core.transforms import TRANSFORMS, Transform

_PROBES = 20


@dataclass(frozen=True)
class Target:
    """One quantity, as a function of the search's coordinates."""

    name: str
    space: ParameterSpace
    coordinates: Coordinates
    function: Callable[[dict[str, float]], float] | None = None

    @property
    def transform(self) -> Transform:
        return self.coordinates.transforms.get(self.name, TRANSFORMS["none"])

    @property
    def index(self) -> int | None:
        """Its position, if it is itself a coordinate."""
        is_own = self.coordinates.is_own(self.name)
        return self.coordinates.names.index(self.name) if is_own else None

    @property
    def is_computable(self) -> bool:
        """False for a derived quantity of a fit that was read from a file."""
        return self.function is not None or self.name in self.coordinates.transforms

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Its values on the estimation scale, with NaN where it has none."""
        if self.name in self.coordinates.transforms:
            return self.coordinates.to_own_scales(points)[self.name]
        natural = self.coordinates.to_natural(np.atleast_2d(points))
        rows = zip(*(column.tolist() for column in natural.values()), strict=True)
        values = [self._at(dict(zip(natural, row, strict=True))) for row in rows]
        return np.reshape(values, points.shape[:-1])

    def _at(self, varied: dict[str, float]) -> float:
        assert self.function is not None
        try:
            with np.errstate(all="ignore"):
                return float(self.function(self.space.completed(varied)))
        except (ArithmeticError, ValueError):
            return np.nan


def choose_targets(
    space: ParameterSpace, start: Mapping[str, float], derived: Derived | None
) -> dict[str, Target]:
    """Every varied parameter, then the derived quantities, each tried at the start."""
    coordinates = space.coordinates(start)
    targets = {name: Target(name, space, coordinates) for name in start}
    if derived is not None and not isinstance(derived, Mapping):
        raise ValueError(
            f"derived is {derived!r}. Give a dict such as {{'R0': lambda p: p['beta'] / 2}}."
        )
    for name, function in (derived or {}).items():
        if not isinstance(name, str) or name in space.names:
            raise ValueError(f"derived has the name {name!r}. Give text that names no parameter.")
        _try_out(name, function, space.completed(start))
        targets[name] = Target(name, space, coordinates, function)
        centre = coordinates.to_estimation(start)
        around = np.random.default_rng(0).normal(centre, 1 + np.abs(centre), (_PROBES, len(centre)))
        if np.ptp(targets[name](around)) == 0:
            raise ValueError(
                f"derived[{name!r}] does not change with {', '.join(start)}. Make it a function of "
                "the parameters that vary."
            )
    return targets


def _try_out(name: str, function: Any, params: dict[str, float]) -> None:
    remedy = f"Give a function that takes a dict of {', '.join(params)}, and returns one number."
    try:
        value = function(params)
    except Exception as error:
        raise ValueError(f"derived[{name!r}] raised {error!r} at the start. {remedy}") from error
    if np.ndim(value) or not np.isfinite(checks.floats(f"derived[{name!r}]", value)):
        raise ValueError(f"derived[{name!r}] is {value!r} at the start. {remedy}")
