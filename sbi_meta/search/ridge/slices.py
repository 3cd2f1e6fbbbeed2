"""What the stations of one profile say about the other quantities.

A narrow ridge that bends looks short from any one place, so Newton's method barely moves along it.
Only the profile of a parameter that runs along it is sure to follow it. Each station j of that
profile has a slice of the confidence region about it, in which another quantity reaches

    its value at j  +-  its standard error in the slice * sqrt(2 (h_j - cut-off)).

That quantity's own profile must reach at least as far.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sbi_meta.search.ridge.constraint import leave_top
from sbi_meta.search.ridge.curve import SIGNS, Curve
from sbi_meta.search.ridge.place import Place, fold
from sbi_meta.search.ridge.side import Station
from sbi_meta.search.targets import Target

_OFF_PATH = 2.0  # Standard errors, beyond which a walk's own looks would not have seen a point.
_LIKELIEST = 40  # Stations whose slices are examined.
_NEAR_TOP = 2.5  # A fall within which a profile is roughly a parabola,
_NOT_PARABOLA = 0.2  # and how roughly.
_NARROW = 10.0  # A parameter's variance, over that with the others held: it runs along a ridge.
_TRIALS = 64  # In each round of `extreme`,
_SPREADS = (1.0, 1.0, 0.5, 0.2, 0.05, 0.01)  # and their spread, in radii.


class Lead(NamedTuple):
    """A point that should lie inside the confidence region, found from `station` of `curve`."""

    value: float
    point: np.ndarray
    curve: Curve
    station: Station


def furthest_lead(
    target: Target, sign: int, found: Iterable[tuple[Curve, Station]], floor: float
) -> Lead | None:
    """The point of these stations' slices that takes `target` furthest, staying above `floor`."""
    rooms = ((c, s, s.height - np.sqrt(s.variance) / 2 - floor) for c, s in found)
    inside = [(curve, station, np.sqrt(2 * room)) for curve, station, room in rooms if room > 0]
    if (k := target.index) is not None:  # A rough reach is then known, and spares most of the work.
        inside.sort(key=lambda x: -sign * x[1].place.point[k] - x[2] * x[1].place.errors[k])
        del inside[_LIKELIEST:]
    leads = []
    for curve, station, reach in inside:
        place = station.place
        if (departure := leave_top(target, place)) is not None:
            place = place.ahead(sign * reach * departure[0])
        if np.isfinite(value := float(target(place.point))):
            leads.append(Lead(value, place.point, curve, station))
    return max(leads, key=lambda lead: sign * lead.value, default=None)


def extreme(target: Target, sign: int, top: Place, radius: float) -> Place:
    """Where `target` goes furthest, within `radius` standard errors of the top.

    A walk follows the slope at the top, and so misses a product's other branch, the far side of a
    ratio's pole, or the corner of a maximum. Trying the function itself costs no simulations.
    """
    rng, best = np.random.default_rng(0), np.zeros(top.axes.shape[1])
    for spread in _SPREADS:
        u = np.vstack(
            [best, best + spread * rng.normal(0, len(best) ** -0.5, (_TRIALS, len(best)))]
        )
        u /= np.linalg.norm(u, axis=1, keepdims=True).clip(1.0)
        values = sign * target(top.to_points(top.w + radius * u @ top.axes.T))
        best = u[np.where(np.isfinite(values), values, -np.inf).argmax()]
    return top.at(top.w + radius * top.axes @ best)


def links(curve: Curve) -> Iterator[tuple[np.ndarray, np.ndarray, float]]:
    """For each station, its point, axes in z that reach towards its neighbours, and its fall."""
    for side in map(curve.side, SIGNS):
        chain = [s for s in side.stations if np.isfinite(s.height)]
        points = np.array([s.place.point for s in chain])
        for k, station in enumerate(chain[1:], start=1):
            with np.errstate(all="ignore"):  # The profiled coordinate has no error.
                across = np.nan_to_num(station.place.unfolded(1.0)[0], posinf=0, neginf=0)
            along = np.diff(points[k - 1 : k + 2], axis=0).mean(axis=0) / 2
            yield points[k], np.column_stack([across, along]), curve.top.height - station.height


def surroundings(curve: Curve, station: Station) -> Place:
    """The station's place, with one more axis: along the path that its profile took."""
    place, top = station.place, curve.top
    others = [s for s in [top, *curve.stations] if np.isfinite(s.height)]
    # The nearest that is far enough for its direction not to be noise.
    gaps = np.array([abs(s.value - station.value) for s in others])
    gaps[gaps <= abs(station.value - top.value) / 4] = np.inf
    move = fold(others[int(gaps.argmin())].place.point, place.middle) - place.w
    if not (length := np.abs(move / top.place.errors).max()) > 0:
        return replace(place, axes=top.place.axes)
    return replace(place, axes=np.column_stack([place.axes, move / length]))


def is_off_path(curve: Curve, lead: Lead) -> bool:
    """Whether the lead lies beside the path that `curve` took, not on it or ahead of it."""
    if not (worked := [s for s in curve.stations if np.isfinite(s.height)]):
        return True
    place = surroundings(curve, min(worked, key=lambda s: abs(s.value - lead.value)))
    steps = place.steps_to(lead.point)[:-1]
    return bool(steps @ steps > max(_OFF_PATH**2, len(steps) / 2))  # Noise strays on every axis.


def promise(curve: Curve, *, is_guide: bool) -> np.ndarray:
    """How much higher than the top each station may well be.

    A guide's stations are many, and a parabola through them says more than any one does.
    """
    top, rows = curve.top, [(s.value, s.height, s.variance) for s in curve.stations]
    x, rises, variances = np.reshape(rows, (-1, 3)).T - np.array([[top.value], [top.height], [0]])
    own = rises - np.sqrt(variances) / 2
    if not is_guide or (is_near := rises > -_NEAR_TOP).sum() < 4:
        return own
    x = fold(x, 0.0) if np.isfinite(curve.transform.limit) else x
    terms = np.vander(x / np.abs(x[is_near]).max(), 3)
    weights = (variances[is_near] + _NOT_PARABOLA**2) ** -0.5
    fitted = np.linalg.lstsq(terms[is_near] * weights[:, None], rises[is_near] * weights, None)[0]
    share = _NOT_PARABOLA**2 / (variances + _NOT_PARABOLA**2)
    smoothed = share * rises + (1 - share) * (terms[:, :2] @ fitted[:2])
    return np.where(is_near, smoothed - _NOT_PARABOLA / 2, own)


def along_ridges(places: Iterable[Place]) -> np.ndarray:
    """Whether each coordinate runs along a narrow ridge, at any of these places."""
    units = (place.axes / place.errors.clip(1e-300)[:, None] for place in places)
    return np.max([np.sum(np.linalg.pinv(x) ** 2, axis=0) for x in units], axis=0) > _NARROW
