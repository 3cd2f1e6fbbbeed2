"""What an end still needs: a better height at the top, another station, or nothing."""

from typing import NamedTuple

import numpy as np

from sbi_meta.search.effort import STEADY
from sbi_meta.search.ridge.curve import FINEST_HEIGHT, SIGNS, Curve

_SHARES = (0.3, 0.6)  # Of the variance allowed to an end: for the top's height, and for the rest.
_NEAR_ENOUGH = 1.125  # Times the tolerance, which a round aims at and half the time just misses.
_SHARPENING = (1.5, 4.0)  # The range of the factor by which one round cuts a variance.
# Of a height, at the usual tolerance. Only a level profile asks for more, and without end.
_FINEST_BLUR = FINEST_HEIGHT / 1.4
_NEAR_END = 0.1  # Of the end's root: how close to an end its nearest station must be,
_ENOUGH_STATIONS = 8  # unless the side has this many.


class Need(NamedTuple):
    """The standard errors wanted of new heights at the top and at the end, where any is wanted."""

    top: float | None = None
    station: float | None = None


def needs(curve: Curve, level: float, tolerance: float) -> dict[int, Need]:
    """To bring each end's error under `tolerance` widths, with each part held to its share."""
    shares = zip(SIGNS, curve.unsteadiness(level), strict=True)
    return {sign: _need(curve, sign, share, level, tolerance) for sign, share in shares}


def _need(curve: Curve, sign: int, share: float, level: float, tolerance: float) -> Need:
    end, side, root, top = curve.end(sign, level), curve.side(sign), curve.root(level), curve.top
    if end.kind != "cutoff" or not root or not end.error:
        return Need()
    excess = (share / tolerance / end.error) ** 2 * (share > _NEAR_ENOUGH * tolerance)
    top_cut, own_cut = excess * np.square([end.top_error, end.own_error]) / _SHARES
    finest = (_FINEST_BLUR * tolerance / STEADY * curve.cutoff.factor) ** 2

    near, close = np.abs(side.roots - root).argmin(), side.variances_near(root)
    noise = np.sqrt(side.variances[near] + top.variance) / root
    is_far = abs(side.roots[near] - root) > _NEAR_END * root + noise
    # One station may have missed the ridge by chance, so a second confirms it.
    is_lone = len(close) < 2 and top.place.noise > 0
    had = side.variance_near(root) if len(close) else np.inf
    if len(side.x) < _ENOUGH_STATIONS:  # However fine the heights, the curve between may be unsure.
        wants_station = is_far or is_lone or own_cut > 1
    else:
        wants_station = own_cut > 1 and had > finest
    return Need(
        _blur(top.variance, top_cut) + 1e-6 if top_cut > 1 and top.variance > finest else None,
        _blur(had, own_cut) if wants_station else None,
    )


def _blur(variance: float, cut: float) -> float:
    """Of a new height that, pooled with one of this `variance`, divides that by about `cut`."""
    return float(np.sqrt(variance / (np.clip(cut, *_SHARPENING) - 1)))
