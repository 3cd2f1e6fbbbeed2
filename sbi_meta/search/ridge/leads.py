"""Places past the end of a profile that may yet lie above its cut-off.

A walk follows one ridge. Other profiles, the climb and a derived quantity's own function can each
point to a higher one, from which that walk starts again.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from sbi_meta.search.ledger import Task
from sbi_meta.search.ridge import slices
from sbi_meta.search.ridge.curve import SIGNS
from sbi_meta.search.ridge.peak import Peak
from sbi_meta.search.ridge.side import Station
from sbi_meta.search.ridge.walk import Setting, Walk
from sbi_meta.search.targets import Target

# A radius about the top, in roots; and how far out a point there must lie to be tried, in distances
# from top to end. The second allows for axes that are too short.
_PROBES = ((0.9, 1.0), (1.4, 2.5))


class Leads:
    """Each method gives the walks to restart, and never the same one twice."""

    def __init__(self, targets: Mapping[str, Target]) -> None:
        self.targets = targets
        self._visits: set[tuple[str, float]] = set()
        self._stations: set[tuple[str, Station]] = set()
        self._probed: set[int] = set()

    def from_trail(self, peak: Peak, setting: Setting) -> Iterator[Task[None]]:
        """A climb can cross a broad hill and end on a spike, whose profiles never see the hill."""
        for name, target in self.targets.items():
            curve = peak.curves[name]
            fall = curve.root(setting.level) ** 2 / 2 - np.sqrt(curve.top.variance)
            high = [x for x in peak.trail if x.least_height > curve.top.height - fall]
            for sign in SIGNS:
                end = curve.end(sign, setting.level)
                past = [
                    x
                    for x in high
                    if sign * (target(x.place.point) - end.value) > 2 * end.error
                    and (name, x.least_height) not in self._visits
                ]
                if past and end.kind != "bound":
                    visit = max(past, key=lambda x: x.least_height)
                    self._visits.add((name, visit.least_height))
                    yield Walk(target, curve, sign, setting).adopt(visit.place)

    def from_slices(self, peak: Peak, setting: Setting) -> Iterator[Task[None]]:
        """Each station of another profile has a slice of the confidence region about it."""
        for name, target in self.targets.items():
            curve, root = peak.curves[name], peak.curves[name].root(setting.level)
            found = [
                (other, station)
                for other in peak.curves.values()
                for station in other.stations
                if other is not curve and (name, station) not in self._stations
            ]
            for sign in SIGNS if root else ():
                end = curve.end(sign, setting.level)
                lead = slices.furthest_lead(target, sign, found, curve.top.height - root**2 / 2)
                is_past = lead and end.kind != "bound" and sign * (lead.value - end.value) > 0
                if lead and is_past and slices.is_off_path(curve, lead):
                    self._stations.add((name, lead.station))
                    place = replace(slices.surroundings(lead.curve, lead.station), point=lead.point)
                    yield Walk(target, curve, sign, setting).adopt(place)

    def from_functions(self, peak: Peak, setting: Setting) -> Iterator[Task[None]]:
        """A derived quantity may go further near the top than its slope there suggests."""
        for name, target in self.targets.items():
            curve, root = peak.curves[name], peak.curves[name].root(setting.level)
            if target.function is None or not root or id(curve) in self._probed:
                continue
            self._probed.add(id(curve))
            for sign in SIGNS:
                end, walk = curve.end(sign, setting.level), Walk(target, curve, sign, setting)
                # Any station refutes a bound, but a low one may lie on a lower branch of the ridge.
                least = curve.top.height - root**2 / 2 - walk.blur
                for radius, times in _PROBES:
                    place = slices.extreme(target, sign, peak.place, radius * root)
                    reach = sign * (target(place.point) - curve.top.value)
                    if reach > times * abs(end.value - curve.top.value):
                        yield walk.adopt(place, -np.inf if end.kind == "bound" else least)
                        break
