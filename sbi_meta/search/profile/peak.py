"""A local maximum, and the profiles that start from it."""

import copy
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from sbi_meta.search.problem import MOST_FOR_WINDOW
from sbi_meta.search.profile.curve import Curve
from sbi_meta.search.profile.place import Place
from sbi_meta.search.profile.point import Point

_WEAK_TRIES = 3  # Climbs from a point that is only probably higher.


@dataclass
class Peak:
    """A local maximum, and the profiles that start from it.

    Attributes
    ----------
    place : Place
        The estimate, or the best place so far if there is no `maximum` yet.
    starts : int
        How many starts of a global search reached it.
    is_unbiased : bool
        Whether its log-likelihoods are free of Jensen bias.
    is_coupled : bool
        Whether they are measured as differences from the maximum, under shared seeds.
    is_settled : bool
        False if the search ended while a profile still lay far above the maximum.
    estimate_variance : float
        The Monte Carlo variance of `place`, along each of its axes.
    """

    place: Place
    starts: int = 1
    maximum: Point | None = None
    curves: dict[str, Curve] = field(default_factory=dict)
    is_unbiased: bool = False
    is_coupled: bool = False
    is_settled: bool = True
    estimate_variance: float = 1.0

    def copy(self, lift: float = 0.0) -> Self:
        """An independent copy, with a constant added to every log-likelihood."""

        def lifted(point: Point) -> Point:
            return replace(point, loglik=point.loglik + lift)

        other = copy.copy(self)
        other.maximum = self.maximum and lifted(self.maximum)
        other.curves = {
            name: replace(
                x, maximum=lifted(x.maximum), points=[*map(lifted, x.points)], limits=dict(x.limits)
            )
            for name, x in self.curves.items()
        }
        return other

    @property
    def points(self) -> list[Point]:
        return [x for curve in self.curves.values() for x in curve.points if x.loglik > -np.inf]

    def higher_point(self, tried: Collection[Point]) -> Point | None:
        """The likeliest to lie above the maximum. After a few are `tried`, only a clear one.

        On a ridge that bends, a local model cannot see a gentle rise along it. With many
        parameters a climb is dear, and some of their many points are high by chance.
        """
        assert self.maximum is not None
        is_cheap = len(tried) < _WEAK_TRIES and len(self.place.point) <= MOST_FOR_WINDOW
        errors = 0.5 if is_cheap else 2.2
        higher = [x for x in self.points if x.is_above(self.maximum, errors) and x not in tried]
        return max(higher, key=lambda x: x.loglik - np.sqrt(x.variance), default=None)
