"""The engines of the block particle filter, plain and coupled."""

from typing import Any

import numpy as np

from pomp_models.engine.coupled import CoupledEngine
from pomp_models.engine.engine import Engine, weighted_mean
from pomp_models.kernels import block_filtering, resampling
from pomp_models.kernels.filtering import Cloud
from pomp_models.kernels.jit import aligned
from pomp_models.model.model import Model

Partition = tuple[tuple[int, ...], ...]
"""The units of each block, by number."""


class BlockEngine(Engine):
    """An `Engine` whose `weights` and `ancestors` have a row for each block.

    Attributes
    ----------
    block_pieces : ndarray, shape (n_times, n_blocks)
        Each block's share of the last run's `pieces`. `ess` has this shape too.
    """

    def __init__(self, model: Model, blocks: Partition, *arguments: Any, **options: Any) -> None:
        self.blocks, program = blocks, options.get("program") or model.program()
        of_unit = np.empty(len(model.units), np.int64)
        for b, units in enumerate(blocks):
            of_unit[list(units)] = b
        of_row = of_unit[program.row_units[: program.carried_rows]]
        n_states, order = len(model.state_names), np.argsort(of_row, kind="stable")
        self.block_states = [np.flatnonzero(of_row[:n_states] == b) for b in range(len(blocks))]
        self._places, self._block_at = np.argsort(order), of_row[order]  # In the cloud's rows
        self.block_pieces = np.zeros((len(model.times), len(blocks)))
        # Each row of the walk's table has the coordinates' step sizes, and then their shifts.
        copies = np.array(program.copy_coordinates, np.int64).reshape(-1, len(of_unit))
        shifts = program.carried_rows - n_states + copies
        self._blocks = block_filtering.Blocks(
            rows=order,
            first_row=np.searchsorted(self._block_at, np.arange(len(blocks) + 1)),
            of_unit=of_unit,
            is_weighed=_has_weights(model, blocks),
            pieces=self.block_pieces,
            offsets=np.zeros(len(blocks)),
            copies=np.stack([self._places[n_states + copies], shifts], axis=-1),
        )
        super().__init__(model, *arguments, **options)

    @property
    def is_weighed(self) -> np.ndarray:
        return self._blocks.is_weighed

    @property
    def weights(self) -> np.ndarray:
        has_weights = self.is_weighed[self._last] & (self.block_pieces[self._last] > -np.inf)
        return np.where(has_weights[:, None], self._cloud.weights[:, : self.particles], 1.0)

    def filtered(self, i: int) -> np.ndarray:
        return self._resampled(self._cloud.states[1 - i % 2], self._places[: self._n_states])

    def filter_mean(self, i: int) -> np.ndarray:
        states, mean = self.predicted(i), np.empty(self._n_states)
        for rows, weights in zip(self.block_states, self.weights, strict=True):
            mean[rows] = weighted_mean(states[rows], weights)
        return mean

    @property
    def _position_rows(self) -> np.ndarray:
        return self._places[self._n_states :]

    def _resampled(self, states: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return states[rows[:, None], self.ancestors[self._block_at[rows]]]

    def _carried(self, i: int) -> np.ndarray:
        return self._cloud.states[1 - i % 2, self._places]

    def _loop(self) -> tuple[Any, tuple[Any, ...]]:
        return block_filtering.assimilate, (tuple(self._blocks),)

    def _new_cloud(self) -> Cloud:
        cloud = super()._new_cloud()
        shape = (len(self.blocks), len(cloud.weights))
        # A sorting key spans as many rows as the largest block has, so the last may need more.
        sizes = np.diff(self._blocks.first_row)
        return cloud._replace(
            states=aligned(2, sizes.sum() + sizes.max() - sizes[-1], shape[1]),
            ancestors=np.zeros(shape, np.uint32),
            log_weights=aligned(*shape),
            weights=aligned(*shape),
            cumulative=aligned(*shape),
            tallies=aligned(shape[0], 2, resampling.TALLY_WIDTH),
            ess=np.empty((0, 0)),
        )


class CoupledBlockEngine(BlockEngine, CoupledEngine):
    """Sorts each block by its own states' part of the keys. Its `history` has one for each block.

    It must not look ahead, since the other blocks would see the particles without their weights.
    """

    def _keys(self) -> np.ndarray:
        if self.coupling.shift.any() or self.coupling.sharpness.any():
            raise ValueError("These settings are a bootstrap filter's. Use the block filter's own.")
        whole = super()._keys()
        keys = np.zeros((len(self.blocks), len(whole), max(map(len, self.block_states))))
        for own, rows in zip(keys, self.block_states, strict=True):
            own[:, : len(rows)] = whole[:, rows]
        return keys


def _has_weights(model: Model, blocks: Partition) -> np.ndarray:
    is_seen = np.any([~np.isnan(model.data[name]) for name in model.variables.observed], axis=0)
    if "proposal" in model.program().contracts:  # It may weigh a unit that is missing.
        is_seen[~model.schedule.missing] = True
    return np.ascontiguousarray(np.transpose([is_seen[:, list(x)].any(axis=1) for x in blocks]))
