"""Pairs up the blocks between which the block filter loses most.

What it loses at an observation is the dependence between the blocks' predicted states. For normal
states that are weakly correlated, the information lost is half the sum of squared correlations.
"""

from collections.abc import Mapping

import numpy as np

from pomp_models.engine.blocks import BlockEngine, Partition
from pomp_models.model.model import Model

_PARTICLES, _MOST_TIMES = 1000, 100
_MOST_PAIRINGS = 4
_COVERED = 0.9  # Of the loss. The pairs that make up the rest stay apart.
_CHANCE = 4.0  # Standard deviations of a loss that is noise alone


def pairings(
    model: Model, blocks: Partition, params: Mapping[str, float], rng: np.random.Generator
) -> list[Partition]:
    """Partitions that each join some of these blocks in pairs. No pair is in two of them."""
    losses = _losses(BlockEngine(model, blocks, _PARTICLES), params, rng)
    pairs = sorted(zip(*np.triu_indices(len(blocks), 1), strict=True), key=lambda x: -losses[x])
    totals = np.cumsum([max(losses[x], 0.0) for x in pairs])
    found: list[list[tuple[int, int]]] = [[] for _ in range(_MOST_PAIRINGS)]
    for a, b in pairs[: 1 + np.searchsorted(totals, _COVERED * totals[-1])]:
        free = (pairing for pairing in found if {a, b}.isdisjoint(np.ravel(pairing)))
        next(free, []).append((int(a), int(b)))
    return [_joined(blocks, pairing) for pairing in found if pairing]


def _joined(blocks: Partition, pairs: list[tuple[int, int]]) -> Partition:
    alone = [block for b, block in enumerate(blocks) if b not in np.ravel(pairs)]
    return tuple(sorted(alone + [tuple(sorted(blocks[a] + blocks[b])) for a, b in pairs]))


def _losses(
    engine: BlockEngine, params: Mapping[str, float], rng: np.random.Generator
) -> np.ndarray:
    """For each two blocks, the sum of squared correlations beyond what chance gives."""
    n, size, begin = len(engine.model.times), len(engine.model.state_names), 0
    squares, counts = np.zeros((2, size, size))
    engine.start(params, rng)
    for i in np.unique(np.linspace(0, n - 1, _MOST_TIMES).astype(int)).tolist():
        engine.filter(begin, begin := i + 1)
        with np.errstate(all="ignore"):  # A state that has no spread gives NaN.
            correlations = np.corrcoef(engine.predicted(i))
        squares += np.nan_to_num(correlations**2)
        counts += np.isfinite(correlations)
    members = np.zeros((len(engine.blocks), size))
    for row, states in zip(members, engine.block_states, strict=True):
        row[states] = 1
    squares, counts = (members @ x @ members.T for x in (squares, counts))
    return squares - (counts + _CHANCE * np.sqrt(2 * counts)) / _PARTICLES
