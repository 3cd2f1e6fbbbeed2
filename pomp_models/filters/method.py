"""The choice of a filter: bootstrap, block or ensemble."""

import numbers
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

from pomp_models.engine.blocks import BlockEngine, CoupledBlockEngine, Partition
from pomp_models.engine.coupled import CoupledEngine, Coupling
from pomp_models.engine.engine import Engine
from pomp_models.engine.ensemble import EnsembleEngine
from pomp_models.model.model import Model
from pomp_models.model.panel import Panel
from sbi_meta.core import checks

METHODS = ("bootstrap", "block", "ensemble")
Blocks = Sequence[Sequence[str] | str] | int | None
AnyEngine = Engine | EnsembleEngine


@dataclass(frozen=True)
class Method:
    """A filter's name, and for the block filter the units of each block."""

    name: str = "bootstrap"
    blocks: Partition = ()

    @classmethod
    def of(cls, model: Model | Panel, method: str | None = None, blocks: Blocks = None) -> Self:
        """From a verb's arguments. With units, the default is one block for each."""
        units = model.units if isinstance(model, Model) else ()
        default = "block" if units or blocks is not None else "bootstrap"
        name = checks.choice("method", default if method is None else method, METHODS)
        if name != "block":
            if blocks is not None:
                raise ValueError(f"blocks goes with method='block', not {name!r}. Leave it out.")
            return cls(name)
        if not units:
            raise ValueError("The block filter needs units. Give the model units=[their names].")
        return cls(name, _partition(units, 1 if blocks is None else blocks))

    @classmethod
    def after(
        cls, fit: Any, model: Model | Panel, method: str | None = None, blocks: Blocks = None
    ) -> Self:
        """The same for a verb that takes a fit, whose filter is then the default."""
        if method is None and blocks is None and hasattr(fit, "approximate_filter"):
            used = fit.approximate_filter
            blocks = used and used["blocks"]
            method = "block" if blocks else "ensemble" if used else "bootstrap"
        return cls.of(model, method, blocks)

    @property
    def approximation(self) -> str:
        """What it rests on, in words. Empty if its estimate of the likelihood is unbiased."""
        if self.name == "ensemble":
            return "the ensemble Kalman filter, which is exact only for linear Gaussian models"
        if len(self.blocks) < 2:
            return ""
        return (
            f"the block particle filter, which takes its {len(self.blocks)} blocks to be "
            "independent after each observation"
        )

    def named_blocks(self, model: Model) -> list[list[str]] | None:
        return [[model.units[unit] for unit in block] for block in self.blocks] or None

    def engine(self, model: Model, particles: int | None = None, **options: Any) -> AnyEngine:
        """`options` are those of `Engine`, and play no part in the ensemble filter."""
        if self.name == "ensemble":
            return EnsembleEngine(model, particles)
        return self.particle_engine(model, particles, **options)

    def particle_engine(self, model: Model, particles: int | None = None, **options: Any) -> Engine:
        if self.blocks:
            return BlockEngine(model, self.blocks, particles, **options)
        return Engine(model, particles, **options)

    def coupled_engine(
        self, model: Model, particles: int, coupling: Coupling, history: int = 0
    ) -> CoupledEngine:
        if self.blocks:
            return CoupledBlockEngine(model, self.blocks, particles, coupling, history)
        return CoupledEngine(model, particles, coupling, history)


def _partition(units: Sequence[str], blocks: Any) -> Partition:
    if isinstance(blocks, numbers.Number):
        size, every = checks.whole_number("blocks", blocks), tuple(range(len(units)))
        return tuple(every[first : first + size] for first in every[::size])
    try:
        named = [[*map(str, checks.listed(block))] for block in checks.listed(blocks)]
    except TypeError:
        raise ValueError(
            f"blocks is {blocks!r}. Give a list of names for each block, or the units in each."
        ) from None
    uses = Counter(unit for block in named for unit in block)
    checks.known_names("blocks", uses, units)
    if wrong := [unit for unit in units if uses[unit] != 1]:
        raise ValueError(
            f"blocks has {wrong[0]!r} {uses[wrong[0]]} times. Put each unit in exactly one block."
        )
    return tuple(sorted(tuple(sorted(map(units.index, block))) for block in named if block))
