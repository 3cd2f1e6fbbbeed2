"""The joint confidence region of two parameters, as p-values on a grid."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from sbi_meta.core.doubts import Doubt, ExtrapolationWarning
from sbi_meta.metamodel.analyses import Analyses

_WIDENINGS = 4  # Each by half. A region that is still open may well be endless.


class Region(NamedTuple):
    """On the estimation scale. `simulated` has each parameter's least and greatest point."""

    names: Sequence[str]
    x: np.ndarray
    y: np.ndarray
    pvalues: np.ndarray
    simulated: np.ndarray

    def open_sides(self, level: float) -> np.ndarray:
        """For each parameter, whether the region meets the grid's lower and upper edge."""
        inside = self.pvalues > 1 - level
        return np.array([inside[:, [0, -1]].any(axis=0), inside[[0, -1]].any(axis=1)])

    def check_reach(self, level: float) -> list[Doubt]:
        """A polynomial of a high degree says nothing beyond its points."""
        inside = self.pvalues > 1 - level
        values = self.x[inside.any(axis=0)], self.y[inside.any(axis=1)]
        names = [
            name
            for name, x, (low, high) in zip(self.names, values, self.simulated, strict=True)
            if ((x < low) | (x > high)).any()
        ]
        message = (
            f"The {100 * level:g}% region runs past the simulated range of {' and '.join(names)}, "
            "where the robust method's polynomial is a guess. Widen the range, or use "
            "method='quadratic'."
        )
        return [ExtrapolationWarning(message)] if names else []


def find_region(
    analyses: Analyses,
    pvalues: Callable[[np.ndarray, Sequence[str]], np.ndarray],
    names: Sequence[str],
    size: int,
    level: float,
) -> Region:
    """On a grid that holds the region whole, if it is closed."""
    simulated, spans = np.stack([_ranges(analyses, name) for name in names], axis=1)

    def over(spans: np.ndarray) -> Region:
        x, y = np.linspace(spans[:, 0], spans[:, 1], size).T
        nulls = np.column_stack([axis.ravel() for axis in np.meshgrid(x, y)])
        return Region(names, x, y, pvalues(nulls, names).reshape(size, size), simulated)

    first = region = over(spans)
    for _ in range(_WIDENINGS):
        if (is_open := region.open_sides(level)).any():
            spans = spans + is_open * np.outer(np.ptp(spans, axis=1), [-0.5, 0.5])
            region = over(spans)
    return first if region.open_sides(level).any() else region


def _ranges(analyses: Analyses, name: str) -> tuple[tuple[float, float], tuple[float, float]]:
    """Of the simulations; and of a wide interval, as far out as they can speak."""
    analysis, k = analyses.of(name)
    (lower,), (upper,), (inverted,) = analysis.slope.interval(k, np.array([0.998]))
    low, high = analysis.sample.points[:, k].min(), analysis.sample.points[:, k].max()
    least, most = low - (high - low) / 2, high + (high - low) / 2
    if inverted or lower >= most or upper <= least:
        return (low, high), (least, most)
    return (low, high), (max(lower, least), min(upper, most))
