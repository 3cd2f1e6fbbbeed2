"""Pairs up the blocks between which the block filter loses most.

What it loses at an observation is the dependence between the blocks' predicted states. For normal
states that are weakly correlated, the information lost is half the sum of squared correlations.
"""

from collections.abc import Mapping

import numpy as np

from pomp_models.engine.blocks import BlockEngine, Partition
from pomp_models.model.model import Model

_PARTICLES = 1000
_MOST_TIMES = 100


def larger_blocks(
    model: Model, blocks: Partition, params: Mapping[str, float], rng: np.random.Generator
) -> Partition:
    """Blocks of two of these each, the most dependent first. An odd one stays as it is."""
    losses = _losses(BlockEngine(model, blocks, _PARTICLES), params, rng)
    left, joined = set(range(len(blocks))), []
    for a, b in zip(*np.unravel_index(np.argsort(-losses, axis=None), losses.shape), strict=True):
        if a != b and left >= {a, b}:
            left -= {a, b}
            joined.append(tuple(sorted(blocks[a] + blocks[b])))
    return tuple(sorted(joined + [blocks[b] for b in left]))


def _losses(
    engine: BlockEngine, params: Mapping[str, float], rng: np.random.Generator
) -> np.ndarray:
    n, begin, squares = len(engine.model.times), 0, 0.0
    engine.start(params, rng)
    for i in np.unique(np.linspace(0, n - 1, _MOST_TIMES).astype(int)).tolist():
        engine.filter(begin, begin := i + 1)
        # Chance adds 1 / particles to a square. A state without spread gives NaN.
        with np.errstate(all="ignore"):
            squares += np.nan_to_num(np.corrcoef(engine.predicted(i)) ** 2 - 1 / _PARTICLES)
    members = np.zeros((len(engine.blocks), len(engine.model.state_names)))
    for row, states in zip(members, engine.block_states, strict=True):
        row[states] = 1
    return members @ squares @ members.T
