"""From a rough start to the nearest maximum, by Newton's method with a line search."""

from dataclasses import replace

import numpy as np

from sbi_meta.search.ledger import Task
from sbi_meta.search.profile.local_model import FEW_AXES, least_frames
from sbi_meta.search.profile.newton import SMALL_GAIN, Step, newton_step, slope_variance_for
from sbi_meta.search.profile.noise import NEGLIGIBLE, Effort, under_each, without_outliers
from sbi_meta.search.profile.place import Place

_NOISE_SEEDS, _NOISE_DF = 5, 12  # For one measurement of the noise, and enough in all.
_PATIENCE = 12  # Steps without progress. An axis along a flat direction has then grown vastly.
_STEPS_BY_SCORES = 4  # Without progress. On a bent ridge, the scores never settle the axes.
_MOST_STEPS = 200
_RETRIES = (1.0, 0.1, 4.0, 12.0)  # When the start fails, the distances at which to try others.


class Climber:
    """One ascent. It ends when a local model shows no gain, within a standard `error`.

    Without an `error` it keeps to the cheapest local models, as in a race of many starts. With
    one, it takes the `place` to be near the maximum already.

    Attributes
    ----------
    step : Step or None
        The last.
    loglik, variance : float
        The mean simulated log-likelihood at its centre, and the variance of that.
    trace : list of float
        That log-likelihood after each step.
    """

    def __init__(self, place: Place, effort: Effort, error: float | None = None) -> None:
        self.place, self.effort, self.dim = place, effort, place.axes.shape[1]
        self.loglik, self.variance, self.has_arrived = -np.inf, 0.0, False
        self.step: Step | None = None
        self.trace: list[float] = []
        self._path: list[np.ndarray] = []  # The points that it has risen from.
        self._reached = -np.inf  # The log-likelihood after the last move.
        self._is_near = error is not None
        self._idle = int(self._is_near)  # Steps since the last progress.
        self._steps_by_scores = _STEPS_BY_SCORES * (self.dim > FEW_AXES)
        self._slope_variance = slope_variance_for(error or np.inf, self.dim)

    @property
    def is_near_maximum(self) -> bool:
        return self._idle > 0

    @property
    def promise(self) -> float:
        """Its log-likelihood if the last rise were to repeat, so that a slow starter is kept."""
        return self._reached + max(self._reached - self.loglik, 0.0) if self.trace else -np.inf

    @property
    def cost(self) -> int:
        """About how many simulations the cheapest step takes."""
        return least_frames(self.dim, is_full=False) * (2 * self.dim + 1) + 12

    def climb(self, steps: int = _MOST_STEPS) -> Task[None]:
        """Go on until the maximum is reached, or for that many steps."""
        for _ in range(steps):
            if self.has_arrived:
                return
            noise, may_adjust = self.place.noise, self.effort.precision.is_adjustable
            enough = _NOISE_DF / (3 if self.effort.is_short(self.dim) else 1)
            is_due = self._idle and (noise.df < enough or (may_adjust and self._idle < 3))
            # Noise that has set in since the last step would pass for curvature and for rises.
            if is_due or not noise.df or noise.of_difference <= NEGLIGIBLE:
                yield from self._measure_noise()
            by_scores = self._steps_by_scores > 0
            step = yield from newton_step(
                self.place,
                self._slope_variance,
                self.effort,
                enough=SMALL_GAIN / 10 if self._is_near else SMALL_GAIN,
                is_full=self._is_near and self._idle > 0 and not by_scores,
                by_scores=by_scores,
                behind=self._path[-2] if len(self._path) > 1 else None,
            )
            if step is None:
                self.has_arrived = not (yield from self._leave_failure())
                continue
            self.step, self.place, model = step, step.place, step.model
            self.loglik, self._reached = model.mean, model.mean + step.rise
            self.variance = model.place.noise.variance / model.seeds
            self.trace.append(self.loglik)
            if step.rise:
                self._path.append(model.place.point)
                self._idle = 0
                continue
            self._idle += 1
            self._steps_by_scores = 0 if model.is_scaled else self._steps_by_scores - 1
            is_there = step.is_level and self._idle > (may_adjust or self._is_near)
            is_there &= not (by_scores and self._is_near)
            self.has_arrived = is_there or self._idle > _PATIENCE

    def _measure_noise(self) -> Task[None]:
        """And where the climb has slowed, choose the particles by it."""
        place, step = self.place.prepared(1.0), self.effort.rng.standard_normal(self.dim)
        is_noisy = place.noise.of_difference > NEGLIGIBLE and not self.effort.is_short(self.dim)
        count = 2 * max(_NOISE_SEEDS, self.dim) if self._is_near and is_noisy else _NOISE_SEEDS
        points = place.around(np.outer([0, 1.5], step / np.linalg.norm(step)))
        here, there = (yield from under_each(self.effort.seeds(count), points, place.noise)).T
        # After a rise, the earlier estimate says little about the noise here.
        noise = replace(place.noise, df=place.noise.df if self._idle > 1 or self._is_near else 0.0)
        noise = noise.updated(here := without_outliers(here), without_outliers(there))
        if self._idle:
            noise = self.effort.with_particles_for(noise, has_failed=np.isnan(here).any())
            if noise.multiple > place.noise.multiple:  # The smaller noise may reveal a way up.
                self._idle = 0
        self.place = replace(self.place, noise=noise)

    def _leave_failure(self) -> Task[bool]:
        """The centre failed: move to the best of some points around it, or raise the particles."""
        place = replace(self.place, axes=self.place.axes / 2)
        for distance in _RETRIES:
            steps = 2 * distance * self.effort.rng.standard_normal((12, self.dim))
            tried = [place.ahead(place.axes @ step) for step in steps]
            points = np.array([x.point for x in tried])
            (totals,) = yield from under_each(self.effort.seeds(1), points, place.noise)
            if not np.isnan(totals).all():
                self.place = tried[np.nanargmax(totals)]
                return True
        multiple = self.effort.precision.raised(place.noise.multiple, np.inf)
        self.place = replace(self.place, noise=place.noise.at(multiple))
        return multiple > place.noise.multiple
