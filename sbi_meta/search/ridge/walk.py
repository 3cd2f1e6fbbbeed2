"""Follows a ridge outwards from the top: predict the next station, then correct it.

The prediction continues the path so far. The correction is Newton's method over the other
parameters. The stride grows where the profile is flat, and is halved where the ridge is lost.
"""

from dataclasses import dataclass, replace

import numpy as np

from sbi_meta.search.effort import SPARE_NOISE, TOLERABLE_NOISE, WANTED_NOISE, Precision
from sbi_meta.search.ledger import Request, Task, totals_of
from sbi_meta.search.ridge.constraint import Constraint, leave_top
from sbi_meta.search.ridge.curve import Curve
from sbi_meta.search.ridge.look import Look, look, size_for
from sbi_meta.search.ridge.place import Place, fold
from sbi_meta.search.ridge.side import Side, Station
from sbi_meta.search.targets import Target

_STRIDES = 2.0  # From the top to an end.
_BEYOND = 1.2  # Times the end's root, so that the end is interpolated and higher levels are near.
_VISIBLE = 4.0  # Standard errors of a height, by which the last station must have fallen.
_GROWTH = (0.3, 4.0)  # The range of one stride over the last.
_WIDEST_GAP = 1.6  # Strides, between the stations on either side of an end.
_LEVEL = 0.5  # Of the end's root. So far inside the cut-off, a rough height will do.
_CLIFF = 0.01  # Of the distance from the top: a fall within it is a jump.
_AT_BOUND = 1e-3  # Of the distance covered, or of a standard error.
_NEAR_LIMIT = 0.9  # Of a transform's usable range, where strides are cut short.
_FAR_TO_BOUND, _FAR_TO_INFINITY = 7.0, 10.0  # Past both top and start: 1,000 and 20,000 times.
_FAR_PLAIN = 1e3  # Times the start. A profile that is level so far out is taken to stay level,
_UNBOUNDED = (30.0, 1e5)  # though never before or after these many standard errors.
_OFF_RIDGE = 2.5  # How far a prediction may lie below the ridge, for Newton's method to regain it.
_WORTH_THINNING = 1.5  # Times the simulations, at half the particles.
_HOPELESS = 25.0  # Times the top's variance: the filter has failed, whatever its mean may say.
_SCOUTINGS = 2
_CORRECTIONS = 6
_RESHAPINGS = 2
_HALVINGS = 3
_PARTS = 0.5 ** np.arange(12)  # Of a stride. The whole may jump a ratio's pole, or a turning point.
_LEAST_GAIN = 0.05
_MOST_STATIONS = 40


@dataclass(frozen=True)
class Setting:
    """What all the walks of one round share.

    Attributes
    ----------
    blur : float
        The standard error wanted of a height, under a right model.
    most : float
        The most simulations for one look.
    sizes : ndarray
        Of the blocks of observations.
    home : ndarray
        The user's start, which says what scale is plausible.
    least_boost : float
        The smallest multiple of the particles.
    """

    precision: Precision
    level: float
    blur: float
    most: float
    sizes: np.ndarray
    home: np.ndarray
    rng: np.random.Generator
    least_boost: float = 1.0

    def station(self, seen: Look, place: Place, value: float) -> Station:
        height, variance = seen.height(is_unbiased=self.precision.is_unbiased)
        pieces = np.add.reduceat(seen.pieces, np.cumsum(self.sizes) - self.sizes)
        noise = seen.origin.noise / np.sum(~np.isnan(seen.totals))
        return Station(value, height, variance, place, pieces, float(noise), seen.mishaps)


def is_above(station: Station, top: Station) -> bool:
    """Whether a station shows that the top was not the highest point."""
    return station.height - top.height > _LEAST_GAIN + 2.2 * np.sqrt(
        station.variance + top.variance
    )


class Walk:
    """Adds stations to one side of `curve`."""

    def __init__(self, target: Target, curve: Curve, sign: int, setting: Setting) -> None:
        self.target, self.curve, self.sign, self.setting = target, curve, sign, setting
        self.root = curve.root(setting.level)
        self.blur = setting.blur * curve.cutoff.factor
        self._departure = leave_top(target, curve.top.place)

    def outwards(self) -> Task[None]:
        """Until the end lies between close stations, or the bound or a higher point is reached."""
        curve, sign = self.curve, self.sign
        if self._departure is None:
            curve.limits[sign] = curve.top.value
        for _ in range(_MOST_STATIONS):
            side = curve.side(sign)
            if any(is_above(station, curve.top) for station in side.stations):
                return
            noise = np.sqrt(side.variances[-1] + curve.top.variance)
            visible = np.sqrt(2 * _VISIBLE * noise)
            stride = max(self.root, visible) / _STRIDES
            inner = side.last_within(self.root)
            if inner + 1 < len(side.stations) and self._is_wide(side, inner, stride):
                share = (self.root - side.roots[inner]) / np.ptp(side.roots[inner : inner + 2])
                share = np.clip(share or 0.5, 0.25, 0.75)
                yield from self._add(side, inner, inner + 1, share, self.blur)
                continue
            goal = max(_BEYOND * self.root, visible)
            if side.roots[-1] >= goal or sign in curve.limits:
                return
            if (limit := self._limit(side)) is not None:
                curve.limits[sign] = limit
                return
            yield from self._step_out(side, min(side.roots[-1] + stride, goal + stride / 3))

    def adopt(self, place: Place, least: float = -np.inf) -> Task[None]:
        """Add a station at a point that may be on a higher ridge, unless it is below `least`."""
        if (departure := leave_top(self.target, place)) is None:
            return
        moved = replace(place, axes=departure[1])
        station, _ = yield from self._correct(moved, float(self.target(place.point)), self.blur)
        if not station.height > least:
            return
        curve, side = self.curve, self.curve.side(self.sign)
        if self.sign * (station.value - curve.limits.get(self.sign, station.value)) > 0:
            del curve.limits[self.sign]
        expected = (
            curve.top.height - np.interp(self.sign * station.value, side.x, side.roots) ** 2 / 2
        )
        if station.height - np.sqrt(station.variance) > expected:  # The lower ones lost the ridge.
            curve.stations = [
                s
                for s in curve.stations
                if s.height > station.height or self.sign * s.value <= side.x[0]
            ]
        curve.stations.append(station)

    def refine(self, blur: float) -> Task[None]:
        """One more station, where the end now seems to be."""
        side = self.curve.side(self.sign)
        root = max(
            self.root, min(np.sqrt(2 * _VISIBLE * self._achievable(side, blur)), side.roots[-1])
        )
        x = self.sign * side.crossing(root).value
        if len(side.stations) < 2 or not np.isfinite(x):
            return
        near = int(np.abs(side.x - x).argmin()) or 1
        other = self._baseline(side, near, x)
        shares = np.linspace(-1, 1, 81)
        values = self.sign * self.target(
            np.array([self._between(side, near, other, t).point for t in shares])
        )
        share = shares[np.nan_to_num(np.abs(values - x), nan=np.inf).argmin()]
        yield from self._add(side, near, other, share, blur)

    def _achievable(self, side: Side, blur: float) -> float:
        return max(blur, np.sqrt(side.stations[-1].place.noise / max(self.setting.most, 1)))

    def _is_wide(self, side: Side, inner: int, stride: float) -> bool:
        """Whether the stations on either side of the end are too far apart to interpolate."""
        if side.roots[inner + 1] - side.roots[inner] <= _WIDEST_GAP * stride:
            return False
        top, near, far = self.curve.transform.to_natural(self.sign * side.x[[0, inner, inner + 1]])
        return bool(abs(far - near) > _CLIFF * max(abs(near - top), _CLIFF * self._unit()))

    def _unit(self) -> float:
        """How far the quantity moves, on its natural scale, in a standard error from the top."""
        assert self._departure is not None
        top, (direction, _) = self.curve.top, self._departure
        values = self.target(np.array([top.place.ahead(k * direction).point for k in (-1, 1)]))
        natural = self.curve.transform.to_natural
        return float(np.nanmax(np.abs(natural(values) - natural(top.value)), initial=0.0))

    def _limit(self, side: Side) -> float | None:
        """The edge of the quantity's range, if the stations have as good as reached it."""
        transform, sign = self.curve.transform, self.sign
        if self.curve.is_cornered(sign, side.stations[-1]):
            return sign * np.inf
        if transform.name != "none":
            middle = self.curve.top.place.middle[self.target.index or 0]
            is_folded = self.target.index is not None and not np.isnan(middle)
            anchors = sign * np.array(
                [middle if is_folded else self.curve.top.value, self.target(self.setting.home)]
            )
            far = (
                _FAR_TO_BOUND
                if np.isfinite(transform.to_natural(sign * np.inf))
                else _FAR_TO_INFINITY
            )
            return (
                sign * np.inf if side.x[-1] >= min(anchors.max() + far, transform.limit) else None
            )
        if len(side.stations) < 2:
            return None
        top, last = sign * side.x[[0, -1]]
        covered = abs(last - top)
        unit = self._unit() or covered
        home = float(self.target(self.setting.home))
        if covered > np.clip(_FAR_PLAIN * (abs(home) or 1.0), *np.multiply(_UNBOUNDED, unit)):
            return sign * np.inf
        if self.target.index is not None:
            return None
        close = _AT_BOUND * max(min(covered, abs(last - home)), unit)
        # A derived quantity's range is not declared: it ends where no part of a stride gains.
        near = len(side.x) - 1
        ahead = [self._between(side, near, self._baseline(side, near), -x) for x in _PARTS]
        if (sign * (self.target(np.array([x.point for x in ahead])) - last) > close).any():
            return None
        further = ahead[0]
        # Take the coordinates that are running to their own bounds all the way.
        point = side.stations[-1].place.point
        is_far = np.abs(point) > _NEAR_LIMIT * further.limits
        move = np.where(is_far, point, further.point - point)
        is_running = np.isfinite(further.limits) & (np.abs(move) > 1)
        edge = float(self.target(np.where(is_running, np.sign(move) * 1e3, point)))
        gain = sign * (edge - last)
        return edge if 0 <= gain < 10 * close or gain == np.inf else float(last)

    def _baseline(self, side: Side, near: int, x: float | None = None) -> int:
        """The station that sets the path's direction at `near`: close, but not lost in noise."""
        if x is not None:
            across = np.flatnonzero(np.sign(side.x - x) == np.sign(x - side.x[near]))
            across = across[np.isfinite(side.roots[across]) & (across != near)]
            if across.size:
                return int(across[np.abs(side.x[across] - x).argmin()])
        gaps = np.abs(side.x[near] - side.x[:near])
        usual = np.diff(side.x[: near + 1])[-3:].max()
        return int(np.flatnonzero(gaps >= usual / 4)[-1])

    def _between(self, side: Side, near: int, other: int | None, share: float) -> Place:
        """The place a `share` of the way from one station to another. A negative one leads away.

        With no `other`, `share` counts standard errors from the top.
        """
        assert self._departure is not None
        place = side.stations[near].place
        if near == 0:
            place = replace(place, axes=self._departure[1])
        if other is None:
            return place.ahead(share * self._departure[0])
        if other == 0:  # A top at a bound is endlessly far away, unless its fold is kept.
            place = replace(
                place, middle=np.where(place.errors, place.middle, side.top.place.middle)
            )
        move = fold(side.stations[other].place.point, place.middle) - place.w
        return place.ahead(share * move)

    def _step_out(self, side: Side, aim: float) -> Task[None]:
        """Add a station beyond the last, at about the root `aim`."""
        last = len(side.stations) - 1
        behind, share = None, self.sign * aim
        if last:
            behind, root = self._baseline(side, last), side.roots[last]
            # A small fall is mostly noise, which must not pass for flatness.
            unseen = np.sqrt(root**2 + np.sqrt(side.variances[last])) - root
            rise = max(root - side.roots[behind], unseen / 2, 1e-9)
            share = -np.clip((aim - root) / rise, *_GROWTH)
            # A step that would be cut short anyway must still have distinct halvings.
            here = side.stations[last].place
            small = self._between(side, last, behind, share / 64)
            move = 64 * (fold(small.point, here.middle) - here.w)
            share *= np.linalg.norm(here.shortened(move)) / (np.linalg.norm(move) + 1e-300)
        if self.target.index is None:
            points = np.array([self._between(side, last, behind, share * x).point for x in _PARTS])
            share *= _PARTS[np.argmax(self.sign * self.target(points) > side.x[last])]
        share = yield from self._scout(side, behind, share, aim)
        is_level = last > 1 and side.roots[-2:].max() < _LEVEL * self.root
        yield from self._add(side, last, behind, share, self.blur * (2 if is_level else 1))

    def _scout(self, side: Side, behind: int | None, share: float, aim: float) -> Task[float]:
        """The longest of some halvings of a step that does not fall far more than it should."""
        last, place = len(side.stations) - 1, side.stations[-1].place
        allowed = _OFF_RIDGE * self.curve.cutoff.factor
        replicates = int(np.clip(4 * place.noise / allowed**2, 1, max(self.setting.most / 8, 1)))
        floor = self.curve.top.height - aim**2 / 2 - allowed - 2 * np.sqrt(place.noise / replicates)
        floor -= size_for(place, self.blur, self.setting.most).loss(place)
        for _ in range(_SCOUTINGS):
            shares = share / 2 ** np.arange(_HALVINGS)
            points = np.array([self._between(side, last, behind, x).point for x in shares])
            rows = yield Request(points.repeat(replicates, axis=0), place.boost)
            totals = np.nan_to_num(totals_of(rows), nan=-np.inf).reshape(len(shares), -1)
            if (is_high := np.median(totals, axis=1) > floor).any():
                return float(shares[is_high.argmax()])
            if np.isinf(totals).all():  # A wall, which the station will record.
                break
            share = shares[-1] / 2
        return float(shares[-1])

    def _add(
        self, side: Side, near: int, other: int | None, share: float, blur: float
    ) -> Task[None]:
        """Add a station, drawing back towards `near` for as long as the ridge is lost."""
        for halving in range(_HALVINGS):
            place = self._between(side, near, other, share)
            value = float(self.target(place.point))
            is_outward = other is None or (share < 0 and near == len(side.x) - 1)
            if not np.isfinite(value) or (is_outward and self.sign * value <= side.x[near]):
                station, is_on_ridge = None, False
            else:
                station, is_on_ridge = yield from self._correct(place, value, blur)
            if station is not None and (is_on_ridge or halving == _HALVINGS - 1):
                self.curve.stations.append(station)
                return
            share /= 2
        if station is None:  # The quantity itself goes no further.
            self.curve.limits[self.sign] = side.stations[-1].value

    def _correct(self, place: Place, value: float, blur: float) -> Task[tuple[Station, bool]]:
        """Maximise over the other parameters. Say whether that succeeded."""
        setting, top = self.setting, self.curve.top
        constraint = Constraint(self.target, value, top.place.errors)
        floor = top.height - (2 * self.root) ** 2 / 2  # Below it, a rough height will do.
        relevant = top.height - (_BEYOND * self.root) ** 2 / 2  # Below it, so will few particles.
        place = _thinned(place, blur, setting.least_boost)
        station = failed = Station(value, -np.inf, 0.0, place, np.empty(0), 0.0)
        before: Look | None = None
        share = 1.0
        for attempt in range(_CORRECTIONS):
            size = size_for(place, blur, setting.most)
            seen = yield from look(place, size, setting.rng, constraint)
            if before is not None and (seen is None or _is_worse(seen, before)):
                share /= 3
                place = before.improved(constraint, share)
                continue
            if seen is None:
                return station, True
            place, before, share = seen.improved(constraint), seen, 1.0
            station = setting.station(seen, place, value)
            noise = max(place.noise, 4 * WANTED_NOISE * np.isnan(seen.totals).any())
            if np.nanmax(seen.totals) + min(noise, _OFF_RIDGE) > relevant:
                place = place.boosted(setting.precision.boosted(place.boost, noise))
                station = replace(station, place=place)
                if place.boost > seen.origin.boost and noise > 2 * TOLERABLE_NOISE:
                    before = None
                    continue
                if setting.precision.is_unbiased and noise > _HOPELESS * max(top.place.noise, 1):
                    return failed, True
            error = np.sqrt(seen.origin.noise / size.replicates + seen.gain_variance)
            enough = max(
                _LEAST_GAIN, 1.5 * error, 1.5 * min(seen.loss, blur), (floor - station.height) / 10
            )
            if seen.is_wild and np.nanmax(seen.totals) + _OFF_RIDGE > floor:
                continue
            # Axes that are far too short would hide any gain.
            if seen.gain < enough and (
                seen.is_round(0.5 + np.sqrt(len(seen.values)) / 3) or attempt >= _RESHAPINGS
            ):
                return station, True
        return station, False


def _thinned(place: Place, blur: float, least_boost: float) -> Place:
    """With half the particles, if the smallest look has more than it needs; or back with twice."""
    if place.boost <= 1:  # Below the model's own number, only a small variance is accepted.
        factor = 2 if place.noise > 2 * SPARE_NOISE else 0.5 if 2 * place.noise < SPARE_NOISE else 1
        boost = min(max(place.boost * factor, least_boost), 1)
        return replace(place.boosted(boost), noise_df=place.noise_df)
    if 2 * place.noise > WANTED_NOISE:
        return place
    fewer, dim = place.boosted(place.boost / 2), place.axes.shape[1]
    now, then = (size_for(x, blur, np.inf).simulations(dim) for x in (place, fewer))
    return fewer if then < _WORTH_THINNING * now else place


def _is_worse(seen: Look, before: Look) -> bool:
    """Whether a correction overshot."""
    noise = sum(x.origin.noise / len(x.totals) for x in (seen, before))
    return bool(seen.mean < before.mean - _LEAST_GAIN - 3 * np.sqrt(noise))
