"""One unit of a panel, and the ridge of its own parameters psi given the shared ones phi."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sbi_meta.core.space import Coordinates


@dataclass
class Unit:
    """At phi = anchor + d, the best psi is ``centre + slope @ d + bend @ d @ d / 2``.

    Attributes
    ----------
    simulator
        Of this unit alone.
    names : dict
        The panel's name of each of its parameters.
    coordinates : Coordinates or None
        Those of psi, if any of it varies.
    axes : ndarray
        Of the window in psi.
    gradient, curvature : ndarray
        Of the unit's log-likelihood along that ridge, in phi at `anchor`.
    noise : float
        The variance of one of its filters.
    """

    label: str
    simulator: Any
    names: dict[str, str]
    coordinates: Coordinates | None
    centre: np.ndarray
    axes: np.ndarray
    anchor: np.ndarray
    slope: np.ndarray
    bend: np.ndarray
    gradient: np.ndarray
    curvature: np.ndarray
    noise: float = field(default=0.0, kw_only=True)

    @property
    def varied(self) -> tuple[str, ...]:
        return tuple(self.coordinates.transforms) if self.coordinates else ()

    def ridge(self, phi: np.ndarray) -> np.ndarray:
        d = phi - self.anchor
        return (
            self.centre + d @ self.slope.T + np.einsum("kij,...i,...j->...k", self.bend, d, d) / 2
        )

    def natural(self, psi: np.ndarray) -> dict[str, Any]:
        if self.coordinates is None:
            return {}
        limits = self.coordinates.limits
        return self.coordinates.to_natural(np.clip(psi, -limits, limits))

    def own(self, params: Mapping[str, float]) -> dict[str, float]:
        """Those of the panel's `params` that it takes, under its own names."""
        return {own: params[name] for own, name in self.names.items() if name in params}


def paired(
    simulator: Any, params: Mapping[str, float], rng: np.random.Generator, *, by_piece: bool = False
) -> tuple[np.ndarray, float]:
    """Pieces from two filters, rid of their bias to first order; and one filter's variance.

    A filter's log-likelihood is too low by half its variance, which adds up over many units. For
    the difference d of two, 2 log cosh(d / 2) estimates that. Where one filter has collapsed,
    it would lift the mean far above the other, so the result is kept within 1 of the higher.
    Where the state is slow the pieces' errors are correlated, so d is that of the totals. Version
    0.2 took it `by_piece`, and its stored work must go on so.
    """
    first, second = simulator.batch([params, params], [rng, rng])
    if (is_failed := np.minimum(first, second) == -np.inf).any():
        return np.where(is_failed, -np.inf, (first + second) / 2), np.inf
    d = first - second
    biases = _bias(d)
    if not by_piece and biases.any():
        biases *= min(_bias(d.sum()), abs(d.sum()) / 2 + 1) / biases.sum()
    return (first + second) / 2 + biases, float(d.sum() ** 2 / 2)


def _bias(d: np.ndarray) -> np.ndarray:
    return np.maximum(2 * (np.logaddexp(d / 2, -d / 2) - np.log(2)), 0.0)
