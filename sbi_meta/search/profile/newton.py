"""One step of Newton's method, safeguarded by a line search.

It leads to the maximum if every axis is free, and to a point of a profile if one is held.
"""

from dataclasses import dataclass, replace

import numpy as np

from sbi_meta.search.ledger import Task
from sbi_meta.search.profile.constraint import Constraint
from sbi_meta.search.profile.local_model import LocalModel, local_model
from sbi_meta.search.profile.noise import Effort, median_rises
from sbi_meta.search.profile.place import LONGEST_MOVE, Place, fold

SMALL_GAIN = 0.03  # Not worth another step.
_TRUSTED = 0.7  # Of the radius of the simulations. A longer step needs a line search.
_MULTIPLES = (2.0, 8.0)  # Of Newton's step, for axes that are too short.
_PATTERN = (0.5, 1.0, 2.0)  # Multiples of the last two moves together, which follow a bent ridge.


def slope_variance_for(error: float, dim: int) -> float:
    """That gives the gain of a step over `dim` axes about this `error`, near their maximum."""
    return float(error / np.sqrt(1.5 * max(dim, 1)))


@dataclass(frozen=True)
class Step:
    """A local model, and the `place` that it leads to.

    If the model `is_trusted`, that is its own maximum, and if it `is_level` the step was within
    the noise. Otherwise a line search chose the place, and `rise` is how much higher it clearly
    is, or else 0.
    """

    model: LocalModel
    place: Place
    is_trusted: bool = False
    is_level: bool = False
    rise: float = 0.0


def newton_step(
    place: Place,
    slope_variance: float,
    effort: Effort,
    *,
    enough: float = SMALL_GAIN,
    is_full: bool = False,
    by_scores: bool = False,
    constraint: Constraint | None = None,
    behind: np.ndarray | None = None,
) -> Task[Step | None]:
    """A gain under `enough` counts as level. `behind` is the point of two steps ago."""
    model = yield from local_model(
        place, slope_variance, effort, constraint, is_full=is_full, by_scores=by_scores
    )
    if model is None:
        return None
    place, slopes, gain = model.place, model.slopes, model.gain

    def reached(moves: list[np.ndarray]) -> list[Place]:
        lengths = np.abs(np.array(moves) / place.widest).max(axis=1, keepdims=True)
        w = place.w + moves / np.maximum(lengths / LONGEST_MOVE, 1.0)
        w = w if constraint is None else constraint.project(place, w)
        return [place.at(x if np.isfinite(x).all() else place.w) for x in w]

    # The last step's noise has left some gain, and this one's shows more.
    is_level = gain < enough + model.noise_gain + 2 * model.gain_error
    if model.is_scaled and (is_level or np.linalg.norm(model.step) < _TRUSTED * model.radius):
        return Step(model, reached([place.axes @ model.step])[0], True, is_level)
    longest = np.abs(slopes).max() + 1e-9
    lengths = np.geomspace(min(longest, 1.0) / 3, longest, 4)
    steps = np.array([0 * slopes, *(slopes.clip(-x, x) for x in lengths)])
    moves = [*steps @ place.axes.T, *np.outer(_MULTIPLES, place.axes @ slopes)]
    if behind is not None:
        moves += [*np.outer(_PATTERN, place.w - fold(behind, place.middle))]
    tried = reached(moves)
    needed = place.noise.of_difference / max(gain / 2, 2 * slope_variance**0.5) ** 2
    count, noise = effort.allocate(place.noise, needed, 1, len(tried))
    rises = yield from median_rises(effort.seeds(count), np.array([x.point for x in tried]), noise)
    if (rise := rises.max()) < SMALL_GAIN + 2.5 * np.sqrt(noise.of_difference / count):
        # Going far on no evidence would let the search drift off along a flat ridge.
        is_short = np.linalg.norm(steps, axis=1) <= max(np.sqrt(len(slopes)), 1.5)
        return Step(model, tried[np.where(is_short, rises[: len(steps)], -np.inf).argmax()])
    # A long move may end on the plateau by a bound, so the fold is put well behind it.
    best = tried[rises.argmax()]
    is_long = (
        ~place.is_folded & np.isfinite(place.limits) & (np.abs(best.point - place.point) > 0.5)
    )
    middle = place.point + 1.5 * np.sign(place.point - best.point)
    return Step(model, replace(best, middle=np.where(is_long, middle, best.middle)), rise=rise)
