"""The noise of a simulator, and the effort that it calls for.

Points that are compared are simulated under the same seeds: common random numbers. So what counts
is the variance of a difference under one seed. That is near zero for a well coupled simulator, and
twice the variance of one simulation for one that cannot be coupled. Every figure is a mean over
seeds, so the same code serves both.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, logsumexp

from sbi_meta.search.effort import Precision
from sbi_meta.search.ledger import Request, Task, totals_of
from sbi_meta.search.window.noise import MAD_TO_SD

USABLE_VARIANCE = 3.0  # Of one simulation. Above it, the log of a mean likelihood is unsteady.
NEGLIGIBLE = 1e-3  # A variance of a difference that needs no allowance.
_SPARE_VARIANCE = 0.15  # Below it, half the particles will do.
_TOLERANCES = (0.02, 0.04)
_COUPLED = 0.7  # The two ways break even at 1, and this leaves room for the estimates' errors.
_INHERITED_DF = 8.0  # What the estimate at the last point is worth at the next.
_OUTLIER = 10.0  # Standard deviations below the median, and at least as many log-likelihood units.


@dataclass(frozen=True)
class Noise:
    """With a `multiple` of the simulator's own particles, on `df` degrees of freedom.

    `variance` is that of one simulation, and `of_difference` that of the difference of two under
    one seed, a standard error or two apart.
    """

    variance: float = 0.0
    of_difference: float = 0.0
    df: float = 0.0
    multiple: float = 1

    def at(self, multiple: float) -> "Noise":
        """Both variances fall as one over the particles."""
        if (ratio := self.multiple / multiple) == 1:
            return self
        return Noise(self.variance * ratio, self.of_difference * ratio, min(self.df, 1.0), multiple)

    @property
    def is_coupled(self) -> bool:
        """Whether a point is measured better against another under its own seeds than alone."""
        return self.of_difference <= _COUPLED * self.variance

    def updated(self, totals: np.ndarray, others: np.ndarray | None) -> "Noise":
        """Pooled with the `totals` here, and with any at another point under the same seeds."""
        gaps = totals if others is None else totals - others
        if (df := np.isfinite(gaps).sum() - 1) < 1:
            return self
        old, found = min(self.df, _INHERITED_DF), [np.nanvar(x, ddof=1) for x in (totals, gaps)]
        if others is None:
            found[1] *= self.of_difference / self.variance if self.variance else 2.0
        pooled = np.average([found, (self.variance, self.of_difference)], 0, [df, old])
        return Noise(float(pooled[0]), float(pooled[1]), float(df + old), self.multiple)

    def tolerance(self, dim: int) -> float:
        """The error to aim at for an end, in widths of its interval.

        The dearer precision is, the less is asked: poor coupling and many parameters both cost.
        """
        share = self.of_difference / max(2 * self.variance, 1e-300)  # 1 without coupling.
        return float(np.clip(_TOLERANCES[1] * share**0.5 * dim**0.25, *_TOLERANCES))

    def least_variance(self) -> float:
        """A lower 95% confidence bound on `variance`."""
        return self.variance * max(self.df, 1.0) / float(chdtri(max(self.df, 1.0), 0.05))


@dataclass(frozen=True)
class Effort:
    """How many seeds and particles a measurement gets.

    No request is for more than about `most` simulations. `least_multiple` is None under a budget,
    which counts simulations, so that fewer particles would buy nothing.
    """

    precision: Precision
    rng: np.random.Generator
    most: float = np.inf
    least_multiple: float | None = None

    def is_short(self, dim: int) -> bool:
        """Whether so few simulations are left that only what an end needs most can be done."""
        return self.most < 12 * dim

    def seeds(self, count: int) -> np.ndarray:
        return self.rng.integers(2**40, size=count)

    def with_particles_for(self, noise: Noise, *, has_failed: bool = False) -> Noise:
        """With the particles that bring the variance of one simulation to about 1."""
        variance = max(noise.variance, (USABLE_VARIANCE + 1) * has_failed)
        if variance < _SPARE_VARIANCE and self._may_halve(noise):
            return replace(noise.at(noise.multiple / 2), df=noise.df)
        return noise.at(self.precision.raised(noise.multiple, variance))

    def allocate(self, noise: Noise, needed: float, least: int, cost: int) -> tuple[int, Noise]:
        """Seeds of `cost` simulations each, and particles, that are worth `needed` seeds.

        Variance times work is constant. So where the `least` seeds are more than enough, they get
        fewer particles.
        """
        while needed <= least / np.sqrt(2) and 2 * noise.variance <= USABLE_VARIANCE:
            if not self._may_halve(noise):
                break
            needed, noise = 2 * needed, noise.at(noise.multiple / 2)
        return max(round(min(needed, self.most / cost)), least), noise

    def _may_halve(self, noise: Noise) -> bool:
        return self.least_multiple is not None and noise.multiple / 2 >= self.least_multiple


def under_each(seeds: np.ndarray, points: np.ndarray, noise: Noise) -> Task[np.ndarray]:
    """The total at each point, in a row for each seed; NaN where it failed."""
    request = Request(np.tile(points, (len(seeds), 1)), noise.multiple, seeds.repeat(len(points)))
    return totals_of((yield request)).reshape(len(seeds), -1)


def without_outliers(totals: np.ndarray) -> np.ndarray:
    """Replicates, with NaN for any that lies far below the rest, as when a filter collapses."""
    if not (worked := totals[~np.isnan(totals)]).size:
        return totals
    middle = np.median(worked)
    sd = MAD_TO_SD * np.median(np.abs(worked - middle))
    return np.where(totals < middle - _OUTLIER * max(1.0, sd), np.nan, totals)


def average(totals: np.ndarray, noise: float, *, is_unbiased: bool) -> tuple[float, float]:
    """The log-likelihood from replicates, whose variance is `noise`, and its own variance.

    If their exponentials are unbiased, the log of their mean has no Jensen bias.
    """
    worked = totals[~np.isnan(totals)]
    if not is_unbiased:
        return float(worked.mean()), noise / len(worked)
    variance = float(np.maximum(noise, np.expm1(np.minimum(noise, 2.0)))) / len(totals)
    bias = np.nan_to_num(np.minimum(variance, 1.0)) / 2
    return float(logsumexp(worked) - np.log(len(totals)) + bias), variance


class Estimate(NamedTuple):
    """A log-likelihood or a difference of two, and the noise where it was measured."""

    value: float
    variance: float
    noise: Noise


def estimate(
    totals: np.ndarray, reference: np.ndarray | None, noise: Noise, *, is_unbiased: bool
) -> Estimate:
    """From a total for each seed, less any `reference` under the same seeds.

    If they are unbiased, a failure counts as a likelihood of zero.
    """
    noise, gaps = noise.updated(totals, reference), totals - (0 if reference is None else reference)
    if not (gaps := gaps[np.isfinite(gaps)]).size:
        return Estimate(-np.inf, 0.0, noise)
    if reference is None:
        return Estimate(*average(totals, noise.variance, is_unbiased=is_unbiased), noise)
    count, variance = len(totals), noise.of_difference / len(gaps)
    if not is_unbiased or len(gaps) < 2:
        return Estimate(float(gaps.mean()), variance, noise)
    # The log of a ratio of mean likelihoods, with the jackknife's bias and variance.
    logs = np.nan_to_num([totals, reference], nan=-np.inf)
    whole = logsumexp(logs, axis=1)
    shares = np.minimum(np.exp(logs - whole[:, None]), 1 - 1 / count**2)
    changes = np.subtract(*np.log1p(-shares))
    value = whole[0] - whole[1] - (count - 1) * changes.mean()
    return Estimate(float(value), max(float((count - 1) * changes.var()), variance), noise)


def median_rises(seeds: np.ndarray, points: np.ndarray, noise: Noise) -> Task[np.ndarray]:
    """How much higher each point is than the first: the median over the seeds."""
    totals = yield from under_each(seeds, points, noise)
    totals = np.nan_to_num(totals, nan=-1e100)  # A failed simulation counts as the lowest.
    return np.median(totals - totals[:, :1], axis=0)
