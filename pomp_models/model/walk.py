"""The random walk of the parameters in iterated filtering."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pomp_models.compiler.blocks import Block
from pomp_models.compiler.contract import Contract
from pomp_models.components.draws import Draws
from pomp_models.model.variables import Variables
from sbi_meta.core.space import Coordinates, ParameterSpace


class Walk(NamedTuple):
    """A block filter's has `copies` of each shared parameter, and each coordinate's unit."""

    coordinates: Coordinates
    copies: dict[str, tuple[str, ...]]
    units: tuple[int, ...]


def new_walk(
    space: ParameterSpace,
    variables: Variables,
    names: Sequence[str],
    resting: Mapping[str, float],
    by_unit: bool,
) -> Walk:
    if not by_unit:
        return Walk(space.walking_coordinates(names, resting), {}, ())
    homes = {x: u for name in variables.specific for u, x in enumerate(variables.entries(name))}

    def own(name: str, unit: int) -> str:
        return name if name in homes else f"{name}[{variables.units[unit]}]"

    every = range(len(variables.units))
    if any(len({homes.get(x) for x in group}) > 1 for group in space.simplexes):
        raise ValueError(
            "A simplex spans several units, whose parameters the iterated block filter moves "
            "apart. Make all or none of its members specific, or use method='bootstrap'."
        )
    values = {own(name, u): x for name, x in resting.items() for u in every}
    groups = {
        tuple(own(x, u) for x in group): "simplex" for group in space.simplexes for u in every
    }
    kinds = {own(name, u): kind for name, kind in space.transforms.items() for u in every}
    moving = {own(name, u): homes.get(name, u) for name in names for u in every}
    return Walk(
        ParameterSpace(values, groups | kinds).walking_coordinates(list(moving), values),
        {name: tuple(own(name, u) for u in every) for name in names if name not in homes},
        tuple(moving.values()),
    )


def perturb(
    coordinates: Coordinates,
    sources: Sequence[str | int],
    position: Any,
    sd: Any,
    params: Any,
    rng: Draws,
    shift: Any = 0.0,
) -> dict[str, Any]:
    """One step. Each row of the swarm has a source: a name that moves, or an index in `params`."""
    moved = position + shift + sd * rng.standard_normal(np.shape(position))
    natural, zero = coordinates.to_natural(moved), np.zeros(np.shape(position)[:-1])
    rows = [natural[x] if isinstance(x, str) else params[x] + zero for x in sources]
    return {"position": moved, "swarm": np.stack(rows, axis=-1)}


def perturb_block(function: Any, contract: Contract, block: Block, seed: int) -> None:
    """The same on whole arrays, for a user's own transform."""
    arguments = {name: block.read(x, slice(None)).T for name, x in contract.inputs.items()}
    for name, values in function(**arguments, rng=np.random.default_rng(seed)).items():
        block.rows[contract.returns[name].indices] = values.T
