"""Small changes of the parameters from one simulation to the next, which smooth out chaos.

A chaotic process with a known start and almost no noise has another path at every parameter value.
One of them fits the data by chance, and intervals gather round that spike. So each simulation gets
parameters of its own, about a standard error away, and the statistics' linear response to those
offsets is taken out again. A smooth model is left as it was. What is left in a jagged one counts as
noise, as it is for anyone who knows the parameters no better than that.
"""

from collections.abc import Callable, Mapping

import numpy as np

from sbi_meta.core.space import ParameterSpace
from sbi_meta.core.transforms import Transform

_HALF_WIDTH = 2.0  # The largest offset, in standard errors with the other parameters known.
_TOO_FAR = 2.5  # An offset is narrowed if it is this many times too large at the point in hand.
# The largest offset on a log or logit scale. On other scales it is a share of the value, so that
# the value keeps its sign.
_LARGEST = 0.2
_FIRST_STEP = 0.05  # In the same units.
_NEAR = (0.5, 2.0)  # Standard errors: a shift that is clear of the noise, and still linear.
_STEP_CHANGE, _MOST_STEPS = (0.05, 4.0), 6


def half_width(
    name: str, space: ParameterSpace, statistics: Callable[[dict[str, float]], np.ndarray]
) -> float:
    """The largest offset of a parameter on its estimation scale, or 0 if it is to have none.

    It is measured at the defaults. `statistics` gives a row for each simulation.
    """
    transform, value = space.transforms[name], space.defaults[name]
    is_share = any(name in group for group in space.simplexes)
    if is_share or None in space.defaults.values() or (unit := _unit(transform, value)) is None:
        return 0.0
    centre, step = transform.forward(value), _FIRST_STEP * (unit or 1.0)
    try:
        base = statistics({})
        root = np.linalg.cholesky(np.atleast_2d(np.cov(base.T)))
        for _ in range(_MOST_STEPS):
            moved = statistics({name: float(transform.to_natural(centre + step))})
            shift = np.linalg.norm(np.linalg.solve(root, moved.mean(axis=0) - base.mean(axis=0)))
            if _NEAR[0] < shift < _NEAR[1]:
                return float(_HALF_WIDTH * step / shift)
            step *= np.clip(1 / max(float(shift), 1e-300), *_STEP_CHANGE)
    except ValueError:  # The model or its statistics are not defined there.
        pass
    return 0.0


def largest(name: str, value: float, space: ParameterSpace) -> float:
    """The most that an offset from `value` may be, however little the statistics say."""
    return _LARGEST * (_unit(space.transforms[name], value) or 0.0)


def _unit(transform: Transform, value: float) -> float | None:
    """What offsets from `value` are measured in. On a bound, there can be none."""
    if not transform.low < value < transform.high:
        return None
    return 1.0 if transform.limit < np.inf else abs(float(transform.forward(value)))


def narrowed(half_widths: Mapping[str, float], responses: np.ndarray) -> dict[str, float] | None:
    """Smaller half-widths, if some moved the statistics too far for a linear response."""
    if responses.max() <= _TOO_FAR * _HALF_WIDTH:
        return None
    shares = _HALF_WIDTH / np.maximum(responses, _HALF_WIDTH)
    return {name: x * share for (name, x), share in zip(half_widths.items(), shares, strict=True)}


def jittered(
    params: Mapping[str, float],
    half_widths: Mapping[str, float],
    space: ParameterSpace,
    offsets: np.ndarray,
) -> dict[str, np.ndarray]:
    """The natural values of each jittered parameter, from its column of offsets in (-1, 1)."""
    swarm = {}
    for (name, width), column in zip(half_widths.items(), offsets.T, strict=True):
        transform = space.transforms[name]
        swarm[name] = transform.to_natural(transform.forward(params[name]) + width * column)
    return swarm
