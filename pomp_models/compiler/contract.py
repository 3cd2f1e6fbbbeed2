"""What a model function may read and must return, and where those values are kept."""

import functools
import inspect
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pomp_models.errors import ModelError
from pomp_models.kernels.signatures import SIGNATURES
from sbi_meta.core.checks import with_suggestions

KNOWN_REMEDY = (
    " Name a column that is not random, such as a sample size, in the model's known, and a column "
    "of times in its times."
)


@dataclass(frozen=True)
class Place:
    """Where a named value is kept: in `params`, in `now`, or in rows of `work`.

    `now` holds t, dt, the covariates and the data. A parameter that differs between particles has a
    row too, under the name `swarm`.
    """

    array: str
    start: int
    length: int | None = None  # None for a single number.

    @property
    def indices(self) -> range:
        return range(self.start, self.start + (self.length or 1))


def lay_out(array: str, lengths: Mapping[str, int | None], start: int = 0) -> dict[str, Place]:
    places = {}
    for name, length in lengths.items():
        places[name] = Place(array, start, length)
        start += length or 1
    return places


@dataclass(frozen=True)
class Contract:
    """The terms on which a model function is called."""

    component: str
    inputs: Mapping[str, Place]  # Only those that the function asks for.
    takes_rng: bool
    returns: Mapping[str, Place]  # For dmeasure, the observations that it may score one by one.
    optional: frozenset[str]  # Names that it may leave out, which are then zero.
    output_rows: tuple[int, ...]
    units: int = 0  # With units, dmeasure has an output row for each.

    @property
    def is_density(self) -> bool:
        return self.component in SIGNATURES and SIGNATURES[self.component].is_density

    def flatten(
        self, result: Any, as_array: Callable[[Any], Any], read: Callable[[Place], Any]
    ) -> list[Any]:
        """Check what the function returned, and give a number for each output row.

        `read` gives the observed values, since the log densities of missing ones are left out.
        """
        if not self.is_density:
            return self._by_name(result, as_array)
        if isinstance(result, Mapping):
            terms = self._by_name(result, as_array)
        else:
            terms = self._terms(self._numbers("its log density", result, as_array))
        if len(terms) == 1 and not self.units:
            return terms
        observed = [y for place in self.returns.values() for y in read(place).ravel()]
        is_seen, n = [y == y for y in observed], self.units or 1
        if len(terms) < len(observed):  # One for each unit, whatever it has of its variables
            is_seen = [functools.reduce(operator.or_, is_seen[u::n]) for u in range(n)]
        kept = [np.where(seen, x, 0.0) for seen, x in zip(is_seen, terms, strict=True)]
        return [sum(kept[u::n]) for u in range(n)]

    def _terms(self, terms: Any) -> list[Any]:
        observed = sum(len(place.indices) for place in self.returns.values())
        if self.units and terms.shape != (self.units,):
            raise ModelError(
                f"dmeasure returned values of shape {terms.shape}. Return a log density for each "
                f"of the {self.units} units, without summing them; or a dict of such vectors."
            )
        if not self.units and terms.size != 1 and terms.shape != (observed,):
            raise ModelError(
                f"dmeasure returned values of shape {terms.shape}. Return one log density, or one "
                f"for each of the {observed} observed variables."
            )
        return list(terms.ravel())

    def _by_name(self, result: Any, as_array: Callable[[Any], Any]) -> list[Any]:
        if not isinstance(result, Mapping):
            if len(self.returns) > 1 or result is None:
                example = ", ".join(f"{name!r}: ..." for name in self.returns)
                raise ModelError(
                    f"{self.component} returned {'nothing' if result is None else 'no names'}. "
                    f"Return a dict: {{{example}}}."
                )
            result = dict.fromkeys(self.returns, result)
        unknown = [name for name in result if name not in self.returns]
        absent = [name for name in self.returns if name not in {*result, *self.optional}]
        if unknown or absent:
            faults = [f"returned {with_suggestions(unknown, self.returns)}"] if unknown else []
            faults += [f"left out {', '.join(map(repr, absent))}"] if absent else []
            raise ModelError(
                f"{self.component} {' and '.join(faults)}. "
                f"Return exactly these names: {', '.join(self.returns)}."
                + (KNOWN_REMEDY if absent and self.component.endswith("measure") else "")
            )
        values = []
        for name, place in self.returns.items():
            shape = () if place.length is None else (place.length,)
            value = self._numbers(repr(name), result.get(name, np.zeros(shape)), as_array)
            # One number may start a whole vector, unless it could be a draw meant for each entry.
            if not value.shape and self.component == "rinit" and not self.takes_rng:
                values += list(value.ravel()) * len(place.indices)
            elif value.shape == shape:
                values += list(value.ravel())
            elif shape and not value.shape:
                raise ModelError(
                    f"{self.component} returned one number for {name!r}, which has {place.length} "
                    f"entries. Draw each, with size={place.length}, or give them all one value "
                    f"with np.full({place.length}, value)."
                )
            else:
                wanted = f"a vector of {place.length}" if shape else "one number"
                raise ModelError(
                    f"{self.component} returned {name!r} with shape {value.shape}. "
                    f"Return {wanted}: the function handles one particle."
                )
        return values

    def _numbers(self, what: str, value: Any, as_array: Callable[[Any], Any]) -> Any:
        array = as_array(value)
        if isinstance(array, np.ndarray) and not all(
            hasattr(entry, "__float__") and not isinstance(entry, str | complex)
            for entry in array.flat
        ):
            raise ModelError(f"{self.component} returned {value!r} as {what}. Return a number.")
        return array


def requested(
    component: str, function: Callable[..., Any], offered: Mapping[str, Place]
) -> tuple[dict[str, Place], bool]:
    """Match a function's argument names to what is on offer. Also say whether it takes `rng`."""
    if not callable(function):
        raise ModelError(f"{component} is {function!r}. Give a function.")
    known = [*offered] if SIGNATURES[component].is_density else [*offered, "rng"]
    arguments = inspect.signature(function).parameters.values()
    named = [a for a in arguments if a.kind not in (a.VAR_POSITIONAL, a.VAR_KEYWORD)]
    unknown = [a.name for a in named if a.name not in known and a.default is a.empty]
    if unknown:
        remedy = "Declare any new parameter in params"
        if "rng" not in known and {*unknown} <= {"log", "give_log"}:  # pomp's dmeasure takes these.
            remedy = "Leave it out, and always return the log density"
        raise ModelError(
            f"{component} asks for {with_suggestions(unknown, known)}, which the model does not "
            f"offer it. It may take: {', '.join(known)}. {remedy}."
        )
    takes_all = any(a.kind is a.VAR_KEYWORD for a in arguments)
    names = known if takes_all else [a.name for a in named if a.name in known]
    return {name: offered[name] for name in names if name != "rng"}, "rng" in names
