"""Simulators that give only outputs: ``g(params, size, rng)`` returns `size` rows."""

from pomp_models.simulators.market.simulator import market

__all__ = ["market"]
