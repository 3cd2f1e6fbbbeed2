"""What a model function may read and must return, and where a kernel keeps those values.

Every kernel is called as ``kernel(work, scratch, n, params, now, stream)``:

- `work` is flat, in rows of LANES values, one column a particle. The states come first, then
  the results of a measurement, then the two rows that describe a fault, then temporaries.
- `params` holds the parameters. `now` holds t, dt, the covariates, and the observation.
- It returns whether any of the first `n` particles broke a sampler's rule.
"""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pomp_models.errors import ModelError
from sbi_meta.core.checks import with_suggestions


@dataclass(frozen=True)
class Place:
    """Where a named value is kept: in rows of `work`, in `params` or in `now`."""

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
    """The terms on which one of the four model functions is called."""

    component: str
    inputs: Mapping[str, Place]  # Only those that the function asks for.
    takes_rng: bool
    returns: Mapping[str, Place]  # For dmeasure, the observations that it may score one by one.
    optional: frozenset[str]  # Names that it may leave out, which are then zero.
    result_row: int
    fault_row: int

    @property
    def output_rows(self) -> list[int]:
        if self.component == "dmeasure":
            return [self.result_row]
        return [row for place in self.returns.values() for row in place.indices]

    def flatten(self, result: Any, read: Callable[[str, int], Any]) -> list[Any]:
        """Check what the function returned, and give one value for each output row."""
        if self.component != "dmeasure":
            return self._by_name(result)
        observed = [read(place.array, i) for place in self.returns.values() for i in place.indices]
        if isinstance(result, Mapping):
            terms = self._by_name(result)
        else:
            terms = self._numbers("its log density", result)
            if len(terms) == 1:
                return terms
            if np.shape(result) != (len(observed),):
                raise ModelError(
                    f"dmeasure returned values of shape {np.shape(result)}. Return one log "
                    f"density, or one for each of the {len(observed)} observed variables."
                )
        return [sum(np.where(y == y, term, 0.0) for y, term in zip(observed, terms, strict=True))]

    def _by_name(self, result: Any) -> list[Any]:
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
            )
        values = []
        for name, place in self.returns.items():
            shape = () if place.length is None else (place.length,)
            value = result.get(name, np.zeros(shape))
            if np.shape(value) != shape:
                wanted = f"a vector of {place.length}" if shape else "one number"
                raise ModelError(
                    f"{self.component} returned {name!r} with shape {np.shape(value)}. "
                    f"Return {wanted}: the function handles one particle."
                )
            values += self._numbers(repr(name), value)
        return values

    def _numbers(self, what: str, value: Any) -> list[Any]:
        values = list(np.asarray(value, dtype=object).ravel())
        if any(entry is None or isinstance(entry, str | complex) for entry in values):
            raise ModelError(f"{self.component} returned {value!r} as {what}. Return a number.")
        return values


def requested(
    component: str, function: Callable[..., Any], offered: Mapping[str, Place]
) -> tuple[dict[str, Place], bool]:
    """Match a function's argument names to what is on offer. Also say whether it takes `rng`."""
    if not callable(function):
        raise ModelError(f"{component} is {function!r}. Give a function.")
    known = [*offered] if component == "dmeasure" else [*offered, "rng"]
    arguments = inspect.signature(function).parameters.values()
    named = [a for a in arguments if a.kind not in (a.VAR_POSITIONAL, a.VAR_KEYWORD)]
    unknown = [a.name for a in named if a.name not in known and a.default is a.empty]
    if unknown:
        raise ModelError(
            f"{component} asks for {with_suggestions(unknown, known)}, which the model does not "
            f"offer it. It may take: {', '.join(known)}. Declare any new parameter in params."
        )
    takes_all = any(a.kind is a.VAR_KEYWORD for a in arguments)
    names = known if takes_all else [a.name for a in named if a.name in known]
    return {name: offered[name] for name in names if name != "rng"}, "rng" in names
