"""A local maximum, and the measurement of its height."""

import copy
from dataclasses import replace
from typing import Self

import numpy as np

from sbi_meta.search.effort import TOLERABLE_NOISE, Precision
from sbi_meta.search.ledger import Task
from sbi_meta.search.ridge.climb import Climber, Visit
from sbi_meta.search.ridge.curvature import FEW_AXES, frames_needed
from sbi_meta.search.ridge.curve import Curve
from sbi_meta.search.ridge.cutoff import raised
from sbi_meta.search.ridge.look import Look, look, size_for
from sbi_meta.search.ridge.place import Place
from sbi_meta.search.ridge.side import Station
from sbi_meta.search.ridge.walk import Setting

_LEAST_GAIN = 0.03  # Not worth another look.
_NEAR = 1.0  # A gain below which Newton's step does better than a climb's rougher looks.
_TOP_TRIES = 4
_CLIMB_SHARE = 0.25  # Of a look at the top, for each look of a climb towards it.


class Peak:
    """A local maximum, and the profiles that start from it.

    Attributes
    ----------
    place : Place
    top : Station or None
        The height there, pooled over the looks since the last move. Its value means nothing.
    curves : dict of Curve
    trail : list of Visit
        Where the search has been on its way here.
    is_settled : bool
        False if the simulations ran out while stations still lay far above the top.
    """

    def __init__(self, place: Place, precision: Precision, starts: int = 1) -> None:
        self.place, self.precision, self.starts = place, precision, starts
        self.top: Station | None = None
        self.curves: dict[str, Curve] = {}
        self.trail: list[Visit] = []
        self.is_settled = True
        self.slope_weight = 0.0  # The precision of the slopes that `place` rests on.

    def copy(self) -> Self:
        other = copy.copy(self)
        other.curves = {
            name: replace(curve, stations=list(curve.stations), limits=dict(curve.limits))
            for name, curve in self.curves.items()
        }
        return other

    def measure(self, setting: Setting, tries: int = _TOP_TRIES) -> Task[None]:
        """Look at the top until a look shows little left to gain, and pool that look."""
        for left in reversed(range(tries)):
            place, dim = self.place, len(self.place.point)
            if self.top is None:  # With a large variance, the log of a mean is too unsteady.
                is_usable = self.precision.is_adjustable or place.noise <= 2 * TOLERABLE_NOISE
                self.precision = replace(
                    self.precision, is_unbiased=self.precision.is_unbiased and is_usable
                )
            size = size_for(place, setting.blur, setting.most, least_frames=frames_needed(dim))
            seen = yield from look(place, size, setting.rng)
            if seen is None:
                return
            found = replace(setting, precision=self.precision).station(seen, place, np.nan)
            boost = self.precision.boosted(place.boost, seen.origin.noise / TOLERABLE_NOISE)
            error = np.sqrt(seen.origin.noise / size.replicates + seen.gain_variance)
            usual = _LEAST_GAIN + 2 * error + min(seen.loss, setting.blur)
            if dim > FEW_AXES and self.slope_weight:
                # Among many axes, cubic terms give every look some gain, and chasing it leads
                # nowhere. Its variance allows for that, and pooling damps the step.
                usual = max(usual, _NEAR)
            if not seen.is_wild and boost == place.boost and seen.gain < usual:
                self._pool(seen, raised(found, seen.gain, setting.sizes))
                return
            if self.top is None or seen.mean > self.top.height:  # Something to go by, at the worst.
                self.top = replace(
                    found, height=found.height - seen.gain, variance=found.variance + seen.gain**2
                )
            if seen.gain < _NEAR and not seen.is_wild:
                self.place = seen.improved(None).boosted(boost)
            elif left:
                start = seen.moved(seen.origin.w).boosted(boost)
                climber = Climber(start, self.precision, setting.rng, _CLIMB_SHARE * setting.most)
                yield from climber.climb(_TOP_TRIES)
                self.place, self.trail = climber.place, self.trail + climber.trail
            self.top, self.slope_weight = replace(self.top, place=self.place), 0.0

    def _pool(self, seen: Look, found: Station) -> None:
        """Average a look with the earlier ones here, both its height and its idea of the top."""
        weight = 1 / max(seen.slope_noise, 1e-12)
        if self.top is not None and self.slope_weight:
            found = _pooled(self.top, found)
        self.slope_weight += weight
        self.place = seen.improved(None, weight / self.slope_weight)
        self.top = replace(found, place=self.place)


def _pooled(first: Station, second: Station) -> Station:
    share = (first.variance + 1e-300) / (first.variance + second.variance + 2e-300)
    return replace(
        second,
        height=first.height + share * (second.height - first.height),
        variance=share * second.variance,
        pieces=first.pieces + share * (second.pieces - first.pieces),
        pieces_noise=(1 - share) ** 2 * first.pieces_noise + share**2 * second.pieces_noise,
    )
