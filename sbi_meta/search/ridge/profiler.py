"""All the profiles of a peak: measure the top, walk to each end, then steady the ends."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from sbi_meta.search.ledger import Ledger, Task
from sbi_meta.search.ridge import slices
from sbi_meta.search.ridge.climb import Climber, Visit
from sbi_meta.search.ridge.curve import SIGNS, Curve
from sbi_meta.search.ridge.cutoff import Cutoff, calibrate
from sbi_meta.search.ridge.leads import Leads
from sbi_meta.search.ridge.look import size_for
from sbi_meta.search.ridge.peak import Peak
from sbi_meta.search.ridge.side import Station
from sbi_meta.search.ridge.steadying import needs
from sbi_meta.search.ridge.walk import Setting, Walk, is_above
from sbi_meta.search.targets import Target

# Standard errors of heights. Together they move a quadratic profile's ends by 4% of the width.
_TOP_BLUR = 0.15
_WALK_BLUR = 0.3
_LOOKS_PER_END = 6  # About what a walk and its refinement take.
_TOP_LOOKS = 4  # The top is worth this many looks of a walk.
_TOP_SHARE = 0.6  # Of what is left. A top that keeps moving must not starve the walks.
_LOST = 1.0  # Stations that set out from a top so much too low were probably off the ridge too.
_MOST_RESTARTS = 6
_MOST_CHALLENGES = 4
_MOST_ROUNDS = 30
_NEW_CUTOFF = 1.2  # A root that grows by more lies beyond the stations, and needs a new walk.
_TAIL_LEVELS = (0.999, 0.99999)  # In two stages, so that the strides start short.


def look_allowance(left: int, n_targets: int) -> float:
    """The simulations for each look, if all the profiles are to be finished with `left`."""
    return left / (2 * _LOOKS_PER_END * n_targets + _TOP_LOOKS)


class Profiler:
    """Spends a ledger's simulations on the profiles of a peak and its rivals.

    It stops when every end's error is under `tolerance` widths. With `is_robust`, the blocks of
    observations, of these `sizes`, may overrule the chi-squared cut-off. Any of the `guides`,
    which are coordinates, may be profiled roughly so as to show the way.
    """

    def __init__(
        self,
        targets: Mapping[str, Target],
        ledger: Ledger,
        *,
        guides: Sequence[Target],
        level: float,
        sizes: np.ndarray,
        home: np.ndarray,
        is_robust: bool,
        tolerance: float,
        least_boost: float = 1.0,
    ) -> None:
        self.targets, self.guides, self.ledger = targets, guides, ledger
        self.level, self.sizes, self.is_robust = level, sizes, is_robust
        self.tolerance, self.home, self.best = tolerance, home, -np.inf
        self.least_boost = least_boost
        self.rng = ledger.runner.generator(ledger.count)
        self._leads = Leads(targets)
        self._challengers: set[Station] = set()
        self._cutoffs: dict[str, Cutoff] = {}  # The highest peak's, which its rivals share.

    def profile(self, peaks: list[Peak]) -> list[Peak]:
        """Profile each of them that reaches the cut-off, and return them highest first."""
        ledger = self.ledger
        most = _TOP_LOOKS * look_allowance(ledger.left // len(peaks), len(self.targets))
        tasks = [x.measure(self._setting(x, _TOP_BLUR, most)) for x in peaks if x.top is None]
        with ledger.at_most(_TOP_SHARE):
            ledger.together(tasks, "top")
        peaks = sorted(peaks, key=lambda x: np.inf if x.top is None else -x.top.height)
        for k, self.peak in enumerate(peaks):
            with ledger.at_most(1 / (len(peaks) - k)):
                self._run()
            if not k and self.peak.top is not None:
                self.best = self.peak.top.height
                self._cutoffs = {name: curve.cutoff for name, curve in self.peak.curves.items()}
        return peaks

    def follow_tail(self, peak: Peak, name: str, sign: int) -> Curve:
        """Walk on past an end, for small p-values. The top and the cut-off stay as they are."""
        curve = peak.curves[name]
        setting = self._setting(peak, _WALK_BLUR, look_allowance(self.ledger.left, 1))
        for level in _TAIL_LEVELS:
            walk = Walk(self.targets[name], curve, sign, replace(setting, level=level))
            self.ledger.run(walk.outwards(), "tail")
        return curve

    def _run(self) -> None:
        peak, ledger = self.peak, self.ledger
        restarts = 0
        for _ in range(_MOST_ROUNDS):
            if peak.top is None:
                return
            before = ledger.count
            self._attach()
            setting = self._setting(
                self.peak, _WALK_BLUR, look_allowance(ledger.left, len(self.targets))
            )
            ledger.together([walk.outwards() for walk in self._walks(setting)], "profile")
            if self.best > -np.inf:
                self._join_higher_ground()
            if self.best == -np.inf and (higher := self._higher_station()) is not None:
                restarts += 1
                if restarts > _MOST_RESTARTS or not self._climb_from(*higher):
                    self._stand_on(higher[1])
            elif not self._revise():
                self._refine()
                if ledger.count == before:
                    break
        if peak.top is not None:
            self._attach()

    def _setting(self, peak: Peak, blur: float, most: float) -> Setting:
        shared = self.sizes, self.home, self.rng, self.least_boost
        return Setting(peak.precision, self.level, blur, most, *shared)

    def _measure_top(self, blur: float, most: float) -> None:
        self.ledger.run(self.peak.measure(self._setting(self.peak, blur, most)), "top")

    def _walked(self) -> dict[str, Target]:
        return {**self.targets, **{x.name: x for x in self.guides if x.name in self.peak.curves}}

    def _guides(self) -> dict[str, Target]:
        """The parameters whose profiles are surest to follow a narrow ridge."""
        places = [s.place for curve in self.peak.curves.values() for s in curve.stations]
        is_along = slices.along_ridges([self.peak.place, *places]) if self.guides else None
        return {x.name: x for x in self.guides if is_along is not None and is_along[x.index]}

    def _add_guides(self) -> bool:
        peak = self.peak
        assert peak.top is not None
        new = {name: x for name, x in self._guides().items() if name not in peak.curves}
        peak.curves |= {name: Curve(x.transform, peak.top) for name, x in new.items()}
        return bool(new)

    def _attach(self) -> None:
        """Give every curve the present top."""
        peak = self.peak
        assert peak.top is not None
        for name, target in self._walked().items():
            top = replace(peak.top, value=float(target(peak.place.point)))
            curve = peak.curves.setdefault(name, Curve(target.transform, top))
            curve.top, curve.deficit = top, max(self.best - top.height, 0.0)
            curve.cutoff = self._cutoffs.get(name, curve.cutoff)
            shift = peak.place.axes / np.sqrt(max(peak.slope_weight, 1.0))
            moved = target(peak.place.to_points(peak.place.w + shift.T))
            curve.top_error = float(np.linalg.norm(moved - top.value))

    def _walks(self, setting: Setting) -> Iterator[Walk]:
        for name, target in self._walked().items():
            if self.peak.curves[name].root(self.level) > 0:
                yield from (Walk(target, self.peak.curves[name], sign, setting) for sign in SIGNS)

    def _higher_station(self) -> tuple[Curve, Station] | None:
        curves = self.peak.curves.values()
        higher = [(curve, s) for curve in curves for s in curve.stations if is_above(s, curve.top)]
        return max(higher, key=lambda x: x[1].height - np.sqrt(x[1].variance), default=None)

    def _join_higher_ground(self) -> None:
        """A rival's profile that rises above its top has met a higher peak's, and ends there."""
        for curve in self.peak.curves.values():
            for sign in SIGNS:
                if higher := [s for s in curve.side(sign).stations if is_above(s, curve.top)]:
                    curve.limits[sign] = higher[-1].value

    def _climb_from(self, found_on: Curve, station: Station) -> bool:
        """Move the top to a station that was higher. Say whether the budget allowed it."""
        peak, ledger, old = self.peak, self.ledger, self.peak.place
        most = look_allowance(ledger.left, len(self.targets))
        if (
            ledger.left
            < 2 * size_for(old, _WALK_BLUR, most).simulations(len(old.point)) * _TOP_LOOKS
        ):
            return False
        climber = Climber(slices.surroundings(found_on, station), peak.precision, self.rng, most)
        ledger.run(climber.climb(), "climb")
        kept, peak.is_settled = (peak.top, peak.place), True
        peak.trail = peak.trail + climber.trail
        peak.place, peak.top, peak.slope_weight = climber.place, None, 0.0
        self._measure_top(_TOP_BLUR, _TOP_LOOKS * look_allowance(ledger.left, len(self.targets)))
        if peak.top is None:
            peak.top, peak.place = kept
            return False
        assert kept[0] is not None
        if is_above(kept[0], peak.top):  # The station's height was a wild estimate.
            peak.top, peak.place = kept
        if peak.top.height > kept[0].height + _LOST:
            peak.trail = peak.trail + [
                Visit.of(slices.surroundings(curve, s), s.height, s.variance)
                for curve in peak.curves.values()
                for s in curve.stations
                if np.isfinite(s.height)
            ]
            peak.curves = {}
        for curve in peak.curves.values():
            # One that is still higher owes it to noise.
            curve.stations = [
                s for s in curve.stations if s is not station or not is_above(s, peak.top)
            ]
        return True

    def _stand_on(self, station: Station) -> None:
        """Take a higher station for the top, for want of simulations to climb from it."""
        peak = self.peak
        assert peak.top is not None
        error = np.sqrt(station.variance + peak.top.variance)
        peak.is_settled = station.height - peak.top.height < _LOST + 3 * error
        peak.place = replace(peak.place, point=station.place.point)
        peak.top, peak.slope_weight = replace(station, place=peak.place), 0.0

    def _challenge(self) -> bool:
        """Measure a top at the station most likely to be higher. Say whether it was.

        On a ridge that bends, a look at the top cannot see a gentle rise along it.
        """
        peak, ledger = self.peak, self.ledger
        assert peak.top is not None
        guides = self._guides()
        found = [
            (excess, curve, station)
            for name, curve in peak.curves.items()
            for excess, station in zip(
                slices.promise(curve, is_guide=name in guides), curve.stations, strict=True
            )
            if station not in self._challengers
        ]
        excess, curve, station = max(found, key=lambda x: x[0], default=(0.0, None, None))
        if excess <= 0 or len(self._challengers) >= _MOST_CHALLENGES or self.best > -np.inf:
            return False
        assert curve is not None and station is not None
        self._challengers.add(station)
        most = _TOP_LOOKS * look_allowance(ledger.left, len(self.targets))
        other = Peak(slices.surroundings(curve, station), peak.precision)
        ledger.run(other.measure(self._setting(other, _TOP_BLUR, most), tries=2), "top")
        if other.top is None or not other.slope_weight:
            return False
        if other.top.height - peak.top.height < np.sqrt(other.top.variance + peak.top.variance) / 2:
            return False
        peak.place, peak.top, peak.slope_weight = other.place, other.top, other.slope_weight
        return True

    def _follow(self, leads: Callable[[Peak, Setting], Iterator[Task[None]]]) -> bool:
        """Restart the walks that these leads point to. Say whether there were any."""
        most = look_allowance(self.ledger.left, len(self.peak.curves))
        tasks = list(leads(self.peak, self._setting(self.peak, _WALK_BLUR, most)))
        self.ledger.together(tasks, "profile")
        return bool(tasks)

    def _revise(self) -> bool:
        """Make the first of these changes that is called for. Say whether there was one."""
        return (
            self._add_guides()
            or self._challenge()
            or (self.best == -np.inf and self._follow(self._leads.from_trail))
            or self._calibrate()
            or self._follow(self._leads.from_slices)
            or self._follow(self._leads.from_functions)
        )

    def _calibrate(self) -> bool:
        """Set each cut-off from the blocks, and say whether any has moved outwards by much."""
        has_moved = False
        for curve in self.peak.curves.values() if self.is_robust and self.best == -np.inf else ():
            root, fallen = curve.root(self.level), []
            for side in map(curve.side, SIGNS):
                # Noise may have pushed the stations far past the end, and then the nearest will do.
                reach = max(2 * root, side.roots[side.roots > root].min(initial=np.inf))
                is_fallen = (
                    (side.roots > root / 2) & (side.roots <= reach) & np.isfinite(side.roots)
                )
                fallen += [side.stations[j] for j in np.flatnonzero(is_fallen)]
            ends = [curve.end(sign, self.level) for sign in SIGNS]
            lower, upper = (abs(end.value - curve.top.value) + 1e-300 for end in ends)
            is_closed = all(end.kind == "cutoff" for end in ends)
            lopsidedness = abs(np.log(upper / lower)) if is_closed else np.inf
            curve.cutoff = calibrate(curve.top, fallen, self.sizes, lopsidedness)
            has_moved |= curve.root(self.level) > _NEW_CUTOFF * root
        return has_moved

    def _refine(self) -> None:
        """Simulate more at the top, and at each end, in proportion to their shares of the error."""
        curves = self.peak.curves
        wanted = {
            (name, sign): need
            for name in self.targets
            for sign, need in needs(curves[name], self.level, self.tolerance).items()
        }
        tops = [x.top for x in wanted.values() if x.top is not None]
        ends = {key: x.station for key, x in wanted.items() if x.station is not None}
        most = self.ledger.left / (len(ends) + 2 * bool(tops) + 0.5)
        if tops:
            self._measure_top(min(tops), 2 * most)
            self._attach()
        setting, tasks = self._setting(self.peak, _WALK_BLUR, most), []
        for (name, sign), blur in ends.items():
            walk = Walk(self.targets[name], curves[name], sign, setting)
            tasks.append(walk.refine(min(blur, walk.blur)))
        self.ledger.together(tasks, "refine")
