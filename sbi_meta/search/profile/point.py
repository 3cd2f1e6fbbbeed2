"""A point of a profile, and its measurement under fresh seeds."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from sbi_meta.search.ledger import Request, Task, totals_of
from sbi_meta.search.profile.newton import Step
from sbi_meta.search.profile.noise import Effort, estimate, without_outliers
from sbi_meta.search.profile.place import Place

_LEAST_SEEDS = 6
_GAIN_ERROR = ((0.0, 3.0), (0.3, 1.0))  # A gain, and its relative error: a large one is a guess.


@dataclass(frozen=True, eq=False)
class Point:
    """The highest log-likelihood at one `value` of a quantity; ``-inf`` if simulations fail there.

    Attributes
    ----------
    loglik, variance : float
        The variance leaves out what all the points share with the maximum.
    place : Place
        Where that is reached. Its axes keep the quantity's value.
    pieces, pieces_noise : ndarray, float
        The log-likelihood by blocks of observations, up to constants that all points share; and
        the sum of the blocks' variances.
    mishaps : tuple
        How many simulations there failed, how many were outliers, and how many were run.
    gain : float
        What was added to `loglik`, since noise leaves `place` a little off the ridge.
    """

    value: float
    loglik: float
    variance: float
    place: Place
    pieces: np.ndarray = field(default_factory=lambda: np.empty(0))
    pieces_noise: float = 0.0
    mishaps: Sequence[int] = (0, 0, 0)
    gain: float = 0.0

    def after(self, step: Step) -> "Point":
        """This point, which the `step` reached, raised by what is left to gain.

        An error in the curvature makes the step fall short only by its square.
        """
        model, gain = step.model, step.model.gain_after_step
        misfit = model.gain * float(np.interp(abs(model.gain), *_GAIN_ERROR)) ** 2
        variance = self.variance + model.gain_error**2 + misfit**2
        return replace(self, loglik=self.loglik + gain, variance=variance, gain=gain)

    def is_above(self, other: "Point", errors: float = 2.2) -> bool:
        return self.loglik - other.loglik > 0.05 + errors * np.sqrt(self.variance + other.variance)


class Evaluator:
    """Measures log-likelihoods under fresh seeds.

    Given a `maximum`, it measures their differences from that, which is simulated once under each
    seed for all the profiles. The seeds come in numbered series, so that the points of one profile
    can be independent. Without one, as where coupling does not pay, each is measured alone.
    """

    def __init__(
        self,
        maximum: Point | None,
        sizes: np.ndarray,
        rng: np.random.Generator,
        *,
        is_unbiased: bool,
    ) -> None:
        self.maximum, self.is_unbiased = maximum, is_unbiased
        self._starts, self._first_seed = np.cumsum(sizes) - sizes, int(rng.integers(2**40))
        self._at_maximum: dict[tuple[float, int], np.ndarray] = {}

    def measure(self, place: Place, error: float, series: int, effort: Effort) -> Task[Point]:
        """The log-likelihood at `place`, with about that standard `error`. It has no value yet."""
        maximum, noise, count = self.maximum, place.noise, 0
        here = there = np.empty((0, len(self._starts)))
        each = noise.of_difference if maximum else noise.variance
        least = _LEAST_SEEDS if each > error**2 / 100 else 2
        wanted = max(round(min(max(each / error**2 / 2, least), effort.most / 4)), 2)
        while wanted > count:
            seeds = self._first_seed + 2**24 * series + np.arange(count, wanted)
            seeds = seeds if maximum else effort.seeds(len(seeds))
            new = yield from self._simulate(place.point, seeds, noise.multiple)
            here, there, count = np.vstack([here, new[0]]), np.vstack([there, new[1]]), wanted
            totals = without_outliers(raw := totals_of(here))
            reference = without_outliers(totals_of(there)) if maximum else None
            found = estimate(totals, reference, noise, is_unbiased=self.is_unbiased)
            ahead = effort.with_particles_for(found.noise, has_failed=np.isnan(totals).any())
            if ahead.multiple > 2 * noise.multiple and found.value > -np.inf:
                here, there, noise, count, wanted = here[:0], there[:0], ahead, 0, min(count, 8)
            elif found.variance > 1.2 * error**2:
                wanted = round(min(count * found.variance / error**2, 4 * count, effort.most / 2))
        if found.value == -np.inf:
            return Point(np.nan, -np.inf, 0.0, replace(place, noise=found.noise))
        gaps = (here - there)[np.isfinite(totals - totals_of(there))]
        failed = int(np.isnan(raw).sum())
        return Point(
            np.nan,
            found.value + (maximum.loglik - maximum.gain if maximum else 0.0),
            found.variance,
            replace(place, noise=ahead),
            gaps.mean(axis=0) + (maximum.pieces if maximum else 0.0),
            float(gaps.var(axis=0).sum() / max(len(gaps) - 1, 1)),
            (failed, int(np.isnan(totals).sum()) - failed, count),
        )

    def _simulate(
        self, point: np.ndarray, seeds: np.ndarray, multiple: float
    ) -> Task[tuple[np.ndarray, np.ndarray]]:
        """The sums over blocks at `point` and at the maximum, a row for each seed."""
        maximum, known = self.maximum, self._at_maximum
        new = [x for x in seeds.tolist() if maximum and (multiple, x) not in known]
        other = point if maximum is None else maximum.place.point
        points = np.repeat([point, other], [len(seeds), len(new)], axis=0)
        rows = yield Request(points, multiple, np.r_[seeds, np.array(new, int)])
        with np.errstate(invalid="ignore", over="ignore"):
            here, there = np.split(np.add.reduceat(rows, self._starts, axis=1), [len(seeds)])
        if maximum is None:
            return here, np.zeros_like(here)
        known |= {(multiple, x): y for x, y in zip(new, there, strict=True)}
        return here, np.array([known[multiple, x] for x in seeds.tolist()])
