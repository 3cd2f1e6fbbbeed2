"""One batch of simulations around a place, and what it says of the maximum nearby.

The batch has replicates at the centre, with mean y0, and opposite pairs along the directions of
some random orthonormal frames, which give the slopes g and the curvature K. The maximum lies higher
than y0 by g'K^-1 g / 2. Noise of variance v in each slope inflates that gain by v tr(K^-1) / 2,
which is taken off. So the height rests on fresh simulations at one point, and never on the best of
several noisy ones.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from sbi_meta.search.ledger import Request, Task, totals_of
from sbi_meta.search.ridge import curvature
from sbi_meta.search.ridge.constraint import Constraint
from sbi_meta.search.ridge.differences import Centre, Differences
from sbi_meta.search.ridge.place import Place
from sbi_meta.search.window.noise import MAD_TO_SD

_LEAST_REPLICATES = 3
_REPLICATE_SHARE = 0.7  # Of a height's variance. The gain's error is the rest.
_BALANCE = 0.4  # Replicates for each simulation in a pair: about the cheapest way to a height.
_INHERITED_DF = 6.0  # What the variance at the last place is worth at this one.
_PLUNGE = 10.0  # Standard deviations below the median, and at least as many log-likelihood units.
# The least span, and the span over the root of the axes. Cubic terms bias the slopes in proportion
# to the squared radius, so it grows no faster than a look of linear cost needs.
_SPAN = (1.3, 0.7)
_SQUARED_RADII = (0.1, 1.5)  # For each unit of span: without noise, and with a variance near 1.
_ROUGH_BLUR = 0.3  # Below it the radius shrinks, since cubic terms cost a height its fourth power.
_WILD = (4.0, 0.25)  # Times the slopes' variance that noise explains, and the gain's variance.
_TRUSTED = 2.5  # Radii, over which the quadratic is believed; or standard errors, where it curves.
_CURVED = 0.3
_FLATTEST = (0.02, 0.5)  # A step takes curvatures as at least their own error, kept within these.
_RESCALING = (1 / 9, 900.0)  # An axis grows at most threefold at a look, and shrinks thirtyfold.
_ROUND = 3.0  # The factor within which curvatures must agree with the axes.
_GAIN_ERROR = ((0.0, 3.0), (0.3, 1.0))  # A gain, and its relative error: a large one is a guess.


class Size(NamedTuple):
    replicates: int
    frames: int
    radius: float

    def simulations(self, dim: int) -> int:
        return self.replicates + 2 * dim * (self.frames + (dim > curvature.FEW_AXES))

    def loss(self, place: Place) -> float:
        """How far below the maximum the slopes' noise will leave the next place."""
        return place.axes.shape[1] * place.noise / (4 * self.radius**2 * self.frames)


def _needs(place: Place, blur: float) -> tuple[float, float, float]:
    """The replicates, the frames and their squared radius, for a height good to about `blur`.

    The radius is the least at which the curvature stands out of the noise, since a larger one
    brings bias.
    """
    dim = place.axes.shape[1]
    squared = max(_SPAN[0], _SPAN[1] * np.sqrt(dim))
    squared *= np.clip(5 * np.sqrt(place.noise), *_SQUARED_RADII)
    squared *= np.sqrt(np.clip(blur / _ROUGH_BLUR, 0.1, 1.0))
    # What the slopes' noise costs in height is known, and the better the more axes there are.
    loss = blur * np.sqrt(dim) / 4
    frames = dim * place.noise / (2 * squared * loss) if dim else 0.0
    return place.noise / (_REPLICATE_SHARE * blur**2), frames, squared


def size_for(place: Place, blur: float, most: float, *, least_frames: int = 2) -> Size:
    """The batch that measures a height to about `blur`, cut down to `most` simulations.

    Its radius grows when it is cut down. Among many axes the pairs cost far more than the
    replicates, so for a fine height more replicates stand in for some frames.
    """
    dim = place.axes.shape[1]
    replicates, frames, squared = _needs(place, blur)
    if blur < _ROUGH_BLUR and (wanted := _BALANCE * 2 * dim * frames) > replicates:
        sharper = np.sqrt(1 - _REPLICATE_SHARE * (1 - replicates / wanted))
        _, frames, squared = _needs(place, min(blur / sharper, _ROUGH_BLUR))
        replicates = max(replicates, _BALANCE * 2 * dim * frames)
    share = min(1.0, max(most, 1) / max(replicates + 2 * dim * frames, 1e-9))
    return Size(
        max(round(share * replicates), _LEAST_REPLICATES),
        max(round(share * frames), int(min(least_frames, most / max(2 * dim, 1))), 1),
        float(np.sqrt(squared / np.sqrt(share))),
    )


@dataclass(frozen=True)
class Look:
    """What one batch showed. Steps and slopes are in units of `origin.axes`.

    Attributes
    ----------
    origin : Place
        The centre, with the noise that was measured there.
    totals : ndarray
        The replicates' log-likelihoods, with NaN for failures.
    pieces : ndarray
        Their mean pieces.
    gain, gain_variance : float
        How much higher the nearby maximum is than the centre.
    slope_noise : float
        v, the variance of each slope.
    values, vectors : ndarray
        The eigendecomposition of K.
    best : (float, ndarray)
        The highest total of the pairs, and its w.
    mishaps : tuple
        How many replicates failed, how many plunged, and how many there were.
    is_wild : bool
        Whether the frames disagree so much that the gain is unknown. The axes were then too long.
    """

    origin: Place
    totals: np.ndarray
    pieces: np.ndarray
    mishaps: tuple[int, int, int]
    radius: float
    best: tuple[float, np.ndarray]
    slopes: np.ndarray = field(default_factory=lambda: np.empty(0))
    slope_noise: float = 0.0
    values: np.ndarray = field(default_factory=lambda: np.empty(0))
    vectors: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    value_error: float = 0.0
    gain: float = 0.0
    gain_variance: float = 0.0
    is_wild: bool = False

    @property
    def mean(self) -> float:
        return float(np.nanmean(self.totals))

    @property
    def firm_values(self) -> np.ndarray:
        """The curvatures that a step goes by. A clearly negative one stays, so as to be left."""
        floor = np.clip(self.value_error, *_FLATTEST)
        is_minimum = self.values < -2 * self.value_error - self.values.max(initial=0.1) / 4
        return np.where(is_minimum, self.values, np.maximum(self.values, floor))

    @property
    def loss(self) -> float:
        """The height that a full step loses to noise, on average."""
        return float(self.slope_noise * np.sum(1 / np.abs(self.firm_values)) / 2)

    @property
    def step(self) -> np.ndarray:
        """Newton's step along each eigenvector, as far as the quadratic is believed."""
        slopes, firm = self.slopes @ self.vectors, self.firm_values
        reach = _TRUSTED * np.where(firm > _CURVED, max(self.radius, 1.0), self.radius / 2)
        steps = np.where(firm > 0, slopes / firm, np.copysign(reach, slopes))
        return np.clip(steps, -reach, reach)

    def is_round(self, slack: float = 0.0) -> bool:
        """Whether the axes fit the curvature, apart from any that are as wide as they may be.

        Curvatures may be off by `slack` errors.
        """
        origin, margin = self.origin, slack * self.value_error
        spread = self.radius / np.sqrt(max(len(self.values), 1))
        capped = np.sum(origin.errors * spread > origin.widest / 2)
        too_flat = np.sum(self.values + margin < 1 / _ROUND) > capped
        return not too_flat and self.values.max(initial=0.0) - margin < _ROUND

    def height(self, *, is_unbiased: bool) -> tuple[float, float]:
        """The nearby maximum's height, and its variance."""
        centre, variance = average(self.totals, self.origin.noise, is_unbiased=is_unbiased)
        misfit = self.gain * float(np.interp(abs(self.gain), *_GAIN_ERROR))
        return centre + self.gain, variance + self.gain_variance + misfit**2

    def moved(self, w: np.ndarray) -> Place:
        """The place at `w`, with axes that follow the measured curvature."""
        # Beside a far steeper direction, a flat one cannot be told from the fit's own error.
        floor = min(self.values.max(initial=0.0) / (15 * _ROUND), 1.0)
        floor = max(floor, min(self.value_error, _FLATTEST[1]))
        scales = np.clip(np.maximum(self.values, floor), *_RESCALING) ** -0.5
        return replace(self.origin, axes=self.origin.axes @ self.vectors * scales).at(w)

    def improved(self, constraint: Constraint | None, share: float | None = None) -> Place:
        """The place after a `share` of the step; by default, the share that is not noise."""
        origin = self.origin
        if share is None:
            share = max(self.gain, 0.0) / max(max(self.gain, 0.0) + self.loss, 1e-300)
        w = origin.w + origin.shortened(share * origin.axes @ self.vectors @ self.step)
        if constraint is not None:
            w = constraint.project(origin, w[None])[0]
        return self.moved(w if np.isfinite(w).all() else origin.w)


def average(totals: np.ndarray, noise: float, *, is_unbiased: bool) -> tuple[float, float]:
    """The log-likelihood from replicates whose variance is `noise`, and its own variance.

    If their exponentials are unbiased, the log of their mean has no Jensen bias.
    """
    worked = totals[~np.isnan(totals)]
    if not is_unbiased:
        return float(worked.mean()), noise / len(worked)
    variance = max(noise, np.expm1(min(noise, 2.0))) / len(totals)
    return float(logsumexp(worked) - np.log(len(totals)) + min(variance, 1.0) / 2), variance


def without_plunges(totals: np.ndarray, noise: float) -> np.ndarray:
    """Replicates, with NaN for any that lies far below the rest, as when a filter collapses."""
    worked = totals[~np.isnan(totals)]
    middle = np.median(worked)
    sd = max(np.sqrt(noise), MAD_TO_SD * np.median(np.abs(worked - middle)))
    return np.where(totals < middle - _PLUNGE * max(1.0, sd), np.nan, totals)


def _frames(count: int, dim: int, rng: np.random.Generator) -> np.ndarray:
    return np.linalg.qr(rng.standard_normal((count, dim, dim)))[0].reshape(count * dim, dim)


def _pairs(place: Place, steps: np.ndarray, constraint: Constraint | None) -> np.ndarray:
    """The w of these steps, then of their opposites; NaN for any that cannot be on the surface."""
    w = place.w + np.vstack([steps, -steps]) @ place.axes.T
    return w if constraint is None else constraint.project(place, w)


def _simulate(place: Place, w: np.ndarray, replicates: int = 0) -> Task[np.ndarray]:
    """The pieces of the replicates, then of each w."""
    is_possible = np.r_[np.ones(replicates, bool), np.isfinite(w).all(axis=1)]
    points = np.vstack([np.tile(place.point, (replicates, 1)), place.to_points(w)])
    if not is_possible.any():
        return np.full((len(points), 1), np.nan)
    found = yield Request(points[is_possible], place.boost)
    rows = np.full((len(points), found.shape[1]), np.nan)
    rows[is_possible] = found
    return rows


def look(
    place: Place, size: Size, rng: np.random.Generator, constraint: Constraint | None = None
) -> Task[Look | None]:
    """Simulate around `place`, on the constraint's surface. None if its centre always failed."""
    dim, radius = place.axes.shape[1], size.radius
    place = place if constraint is None else constraint.aligned(place)
    place = place.prepared(radius / np.sqrt(max(dim, 1)))
    u = _frames(size.frames, dim, rng)
    w = _pairs(place, radius * u, constraint)
    centres, pairs = np.split((yield from _simulate(place, w, size.replicates)), [size.replicates])

    totals = totals_of(centres)
    if np.isnan(totals).all():
        return None
    failed, totals = int(np.isnan(totals).sum()), without_plunges(totals, place.noise)
    worked = ~np.isnan(totals)
    df, inherited = worked.sum() - 1, min(place.noise_df, _INHERITED_DF)
    squares = np.nansum((totals - np.nanmean(totals)) ** 2)
    noise = float((squares + inherited * place.noise) / max(df + inherited, 1.0))
    place = replace(place, noise=noise, noise_df=float(df + inherited))
    mishaps = (failed, int(np.sum(~worked)) - failed, len(totals))
    seen = Look(place, totals, centres[worked].mean(axis=0), mishaps, radius, (-np.inf, place.w))
    if not dim:
        return seen

    # A failure or a plunge may be a wall, or bad luck. It is believed only if it repeats.
    is_odd = np.isnan(without_plunges(np.r_[totals_of(pairs), totals], noise))[: len(w)]
    if noise > 0 and 0 < is_odd.sum() <= len(w) / 4:
        pairs[is_odd] = yield from _simulate(place, w[is_odd])
    around = np.nan_to_num(totals_of(pairs), nan=-np.inf)
    best = (float(around.max()), w[around.argmax()])

    centre = Centre(seen.mean, noise, int(worked.sum()))
    measured = Differences.of(u, radius, pairs, centre)
    slopes = measured.slopes()
    is_rough = slopes.roughness > _WILD[0] * measured.odd_noise
    if dim <= curvature.FEW_AXES:
        shape = curvature.fit(measured, slopes)
    else:
        guess = curvature.guess(measured, slopes)
        del centres, pairs, measured  # Every profile's look may be waiting here at once.
        reach = curvature.probing_radius(radius / np.sqrt(dim), noise)
        probes = yield from _simulate(place, _pairs(place, reach * guess.vectors.T, constraint))
        shape = curvature.probed(guess, Differences.of(guess.vectors.T, reach, probes, centre))
    seen = replace(
        seen,
        best=best,
        slopes=slopes.values,
        slope_noise=slopes.variance,
        values=shape.values,
        vectors=shape.vectors,
        value_error=shape.error,
    )
    return _with_gain(seen, is_rough=is_rough)


def _with_gain(seen: Look, *, is_rough: bool) -> Look:
    firm, step, noise = seen.firm_values, seen.step, seen.slope_noise
    raw = seen.slopes @ seen.vectors * step - firm * step**2 / 2
    losses = np.minimum(noise / np.abs(firm) / 2, _TRUSTED * seen.radius * np.sqrt(noise))
    gain = float(np.sum(raw - losses))
    # The true gain is unknown, and may be as large as the losses even if none shows.
    variance = float(2 * losses @ losses + 4 * (max(gain, 0.0) + losses.mean() / 2) * losses.mean())
    return replace(
        seen, gain=gain, gain_variance=variance, is_wild=is_rough and variance > _WILD[1]
    )
