"""The names in a model, and the lengths of its vectors."""

import dataclasses
from collections.abc import Mapping

Lengths = Mapping[str, int | None]
"""The length of each vector by name, with None for a number."""


def size_of(lengths: Lengths) -> int:
    return sum(length or 1 for length in lengths.values())


@dataclasses.dataclass(frozen=True)
class Variables:
    """`params` has the names of each vector's entries, with None for a number."""

    states: Lengths
    observed: Lengths
    known: Lengths
    params: Mapping[str, tuple[str, ...] | None]
    covariates: Lengths
    accumulators: tuple[str, ...]
    units: tuple[str, ...] = ()
    specific: tuple[str, ...] = ()

    @property
    def param_lengths(self) -> Lengths:
        return {name: len(x) if x else None for name, x in self.params.items()}

    @property
    def param_names(self) -> tuple[str, ...]:
        """A name for each number among the parameters."""
        return tuple(x for name in self.params for x in self.entries(name))

    def entries(self, param: str) -> tuple[str, ...]:
        return self.params[param] or (param,)

    def spelt_out(self, lengths: Lengths) -> tuple[str, ...]:
        """A name for each number: x[unit], or else x1, x2, ..., or x[1], ... if those repeat."""

        def entries(name: str, length: int | None, form: str) -> list[str]:
            if length == len(self.units):
                return [f"{name}[{unit}]" for unit in self.units]
            return [form.format(name, i + 1) for i in range(length)] if length else [name]

        def spelt(lengths: Lengths, form: str) -> tuple[str, ...]:
            return tuple(x for name, n in lengths.items() for x in entries(name, n, form))

        every = spelt({**self.states, **self.observed, **self.known}, "{}{}")
        return spelt(lengths, "{}{}" if len(set(every)) == len(every) else "{}[{}]")
