"""Simulators that give only outputs: ``g(params, size, rng)`` returns `size` rows."""

from pomp_models.simulators.market.simulator import market
from pomp_models.simulators.queues import gg1, mm1

__all__ = ["gg1", "market", "mm1"]
