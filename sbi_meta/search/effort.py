"""How hard a search works: its simulations, and its particles.

A filter's log-likelihood is too low by about half its variance, and the variance falls as one
over the particles. At a variance of 1 that bias is small and can be removed, and collapses are
rare. Since variance times cost is constant, the particles take the place of simulations.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.special import ndtri

from sbi_meta.core.protocols import Abilities
from sbi_meta.core.transforms import Transform

USUAL_BUDGET = 400  # Simulations for each parameter, in the metamodel's window.
UNSTEADY = 0.06  # In widths. A metamodel's end with a larger error is worth more work.
COLLAPSED_NOISE = 10.0  # A filter with more is too far below the likelihood to show its shape.
WANTED_NOISE = 1.0  # The variance of one simulated log-likelihood.
TOLERABLE_NOISE = 1.5  # So that a variance measured a little high does not double the cost.
_FEWEST = (1 / 8, 200)  # The least share of the model's own particles, and the least number.
MOST_MULTIPLE = 64  # The largest multiple of the model's own number of particles.
_MOST_AT_ONCE = 8  # A collapsing filter's variance falls much faster than one over the particles.


def ceiling(dim: int, n_intervals: int, *, is_global: bool) -> int:
    """Where a search without a budget ends. Each profile costs in proportion to `dim`."""
    return 20 * USUAL_BUDGET * max(dim, n_intervals, dim * dim // 10) + is_global * for_starts(dim)


def for_starts(dim: int, is_coupled: bool = False) -> int:
    """What a global search may spend before it settles on its peaks."""
    return USUAL_BUDGET * (dim + 1) * (1 if is_coupled else 3)


def least_for_profiles(dim: int) -> int:
    """About ten of the smallest local models."""
    return 40 * dim + 16


def relative_error(
    transform: Transform, maximum: float, ends: np.ndarray, errors: np.ndarray
) -> np.ndarray:
    """Each end's error in widths of the interval, on whichever scale shows the more."""
    shares = np.zeros(2)
    for scale in (np.positive, transform.to_natural):
        with np.errstate(invalid="ignore"):
            distances = np.abs(scale(ends) - scale(maximum))
            spans = np.abs(scale(ends + errors) - scale(ends - errors)) / 2
            width = distances.sum()
            if np.isinf(width) and scale is np.positive and transform.name != "none":
                continue
            # Beside an unbounded end, twice the distance from the maximum stands for the width.
            width = width if np.isfinite(width) else 2 * distances
            shares = np.fmax(shares, spans / np.maximum(width, 1e-300))
    return shares


def chi_squared_drop(level: float) -> float:
    return float(ndtri((1 + level) / 2) ** 2 / 2)


@dataclass(frozen=True)
class Precision:
    """What a simulator says about its particles."""

    is_adjustable: bool = False
    is_unbiased: bool = False  # Whether exp of a total estimates the likelihood without bias.

    @classmethod
    def of(cls, simulator: Any) -> Self:
        # A model that asks for one particle is a one-draw simulator by design.
        own = Abilities(simulator)
        has_many = own.precision != 1
        # An approximate filter's noise is like an unbiased one's, about its own likelihood.
        is_unbiased = bool(own.is_unbiased or own.approximation)
        return cls(has_many and bool(own.is_adjustable), has_many and is_unbiased)

    def least_multiple(self, simulator: Any) -> float:
        """The smallest share of the particles that a search may use where they are to spare."""
        if not (self.is_adjustable and self.is_unbiased):
            return 1.0
        share = np.clip(_FEWEST[1] / simulator.precision, _FEWEST[0], 1.0)
        return float(2 ** np.ceil(np.log2(share)))

    def raised(self, multiple: float, noise: float) -> float:
        """The multiple of the particles to use next, when `multiple` gave this variance."""
        if not self.is_adjustable or noise <= TOLERABLE_NOISE:
            return multiple
        factor = 2 ** round(np.log2(min(noise / WANTED_NOISE, _MOST_AT_ONCE)))
        return min(multiple * factor, MOST_MULTIPLE)
