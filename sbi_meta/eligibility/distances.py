"""Distances between observed and simulated features, with the papers' thresholds.

Bai, Balch, Chen, Dervovic, Lam and Vyetrenko (2021), sections 2.2 and 4.2. There are N observed
and n simulated rows of K features, and alpha is one minus the level.

`relabelled` serves the permutation rule. It takes the pooled rows and, in each row of `groups`,
the indices of one of the two samples; no distance depends on which of the two.
"""

import math

import numpy as np
from scipy import special

from sbi_meta.core import checks
from sbi_meta.eligibility.chi_square import generalised_chi_square_quantile
from sbi_meta.eligibility.doubts import LevelWarning, NoPowerWarning

_BLOCK = 2**17  # Values handled together: few enough to stay in the cache.
_TOLERATED_EXCESS = 1.5  # A rule is doubted if it would miss this many times too often.
_FEWEST_FOR_NORMAL = 50  # Fewer observations cannot show their own variance and shape.
_USE_PERMUTATION = 'threshold="permutation", which keeps its level at any size'


class Distance:
    """A distance from the observed features, which have shape (N, K)."""

    label: str
    law: str  # Where the papers' threshold comes from.
    rounding = 0.0  # Relative differences this small are ties.

    def __init__(self, observed: np.ndarray) -> None:
        self.observed = observed
        self.rows, self.width = observed.shape

    def __call__(self, simulated: np.ndarray) -> float:
        raise NotImplementedError

    def relabelled(self, pooled: np.ndarray, groups: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def overshoot(self, simulated: np.ndarray, distance: float) -> float:
        """How far off a sample is whose distance has hit its ceiling; otherwise 0."""
        return 0.0

    def threshold(self, alpha: float, size: float) -> float:
        """The papers' threshold for n = `size`. An infinite size gives the one-sample rule."""
        raise NotImplementedError

    def doubts(self, alpha: float, size: int, threshold: float) -> list[Warning]:
        """Reasons to distrust `threshold` with these samples."""
        raise NotImplementedError


def _tie_ends(ordered: np.ndarray) -> np.ndarray:
    """For each entry of the sorted rows, how many in its row are no greater."""
    length = ordered.shape[1]
    ends = np.full(ordered.shape, length, dtype=np.int32)
    ends[:, :-1] = np.where(ordered[:, :-1] < ordered[:, 1:], np.arange(1, length), length)
    return np.minimum.accumulate(ends[:, ::-1], axis=1)[:, ::-1]


class SKS(Distance):
    """max_k sup_x |F_n,k(x) - F_N,k(x)|: the greatest Kolmogorov-Smirnov statistic.

    Between the values of one sample the gap is monotone, so its supremum is at one of those
    values or just before it. Counting in whole numbers keeps ties exact.
    """

    label = "Kolmogorov-Smirnov distance"
    law = "Kolmogorov's law"

    def __init__(self, observed: np.ndarray) -> None:
        super().__init__(observed)
        # The last column stands for simulated values beyond every observed one.
        self._ordered = np.full((self.width, self.rows + 1), np.inf)
        self._ordered[:, :-1] = np.sort(observed.T, axis=1)
        self._tie_ends = _tie_ends(self._ordered).ravel()
        self._starts = (self.rows + 1) * np.arange(self.width)[:, None]

    def __call__(self, simulated: np.ndarray) -> float:
        size, values = len(simulated), np.array(simulated.T, order="C")
        values.sort(axis=1)
        below = np.array(list(map(np.ndarray.searchsorted, self._ordered, values)))
        next_up = below + self._starts
        up_to = np.where(self._ordered.take(next_up) == values, self._tie_ends.take(next_up), below)
        steps = self.rows * np.arange(size + 1)
        gap = max((steps[1:] - size * up_to).max(), (size * below - steps[:-1]).max())
        return float(gap / (size * self.rows))

    def overshoot(self, simulated: np.ndarray, distance: float) -> float:
        """log(1 + the widest gap between the samples, in units of the observed range)."""
        if distance < 1:
            return 0.0
        low, high = self._ordered[:, 0], self._ordered[:, -2]
        gaps = np.maximum(simulated.min(axis=0) - high, low - simulated.max(axis=0))
        return float(np.log1p(np.max(gaps / np.where(high > low, high - low, 1))))

    def relabelled(self, pooled: np.ndarray, groups: np.ndarray) -> np.ndarray:
        total, size = len(pooled), groups.shape[1]
        whole = np.int32 if total * size < 2**31 else np.int64
        order = np.argsort(pooled.T, axis=1)
        ordered = np.take_along_axis(pooled.T, order, axis=1)
        up_to, below = np.empty((2, self.width, total), dtype=whole)
        np.put_along_axis(up_to, order, _tie_ends(ordered), axis=1)
        np.put_along_axis(below, order, total - _tie_ends(-ordered[:, ::-1])[:, ::-1], axis=1)
        # With c of the group among u pooled values, the gap is (c total - size u) / (N n).
        steps = total * np.arange(size + 1, dtype=whole)
        gaps = np.zeros(len(groups), dtype=whole)
        block = max(1, _BLOCK // size)
        for first in range(0, len(groups), block):
            members, gap = groups[first : first + block], gaps[first : first + block]
            largest = np.zeros(members.shape, dtype=whole)
            for high, low in zip(size * up_to, size * below, strict=True):
                at = np.sort(high.take(members), axis=1)
                tied = np.any(high - low > size)
                before = np.sort(low.take(members), axis=1) if tied else at - size
                np.maximum(largest, steps[1:] - at, out=largest)
                np.maximum(largest, before - steps[:-1], out=largest)
            gap[:] = largest.max(axis=1)
        return gaps / (size * (total - size))

    def threshold(self, alpha: float, size: float) -> float:
        if math.isinf(size):  # Algorithm 1.
            return float(special.kolmogi(alpha / self.width)) / math.sqrt(self.rows)
        return math.sqrt(-0.5 * math.log(alpha / (2 * self.width)) * (1 / self.rows + 1 / size))

    def doubts(self, alpha: float, size: int, threshold: float) -> list[Warning]:
        if threshold >= 1:
            message = (
                f"The threshold is {threshold:.3g} and the distance is at most 1, so nothing can "
                "be rejected. Use more observations, a greater size, or fewer features."
            )
            return [NoPowerWarning(message)]
        misses = self.width * special.kolmogorov(threshold / math.sqrt(1 / self.rows + 1 / size))
        if misses <= _TOLERATED_EXCESS * alpha:
            return []
        message = (
            f"The one-sample rule ignores the simulations' noise, and size is {size} against "
            f"{self.rows} observations. It may miss the truth {min(misses, 1):.0%} of the time. "
            'Use a far greater size, or threshold="bonferroni".'
        )
        return [LevelWarning(message)]


class _MeanDistance(Distance):
    """What SSMD and ESMD share."""

    rounding = 1e-9

    def __init__(self, observed: np.ndarray) -> None:
        super().__init__(observed)
        # Measured from a value that it takes, a constant feature is exactly zero.
        self._origin = observed[0]
        self._shifted = self._from_origin(observed)
        self._mean, self._sd = self._shifted.mean(axis=0), self._shifted.std(axis=0, ddof=1)

    def _from_origin(self, rows: np.ndarray) -> np.ndarray:
        if (largest := np.abs(rows).max()) > 1e150:
            raise ValueError(
                f"A feature has size {largest:.3g}, too great to square. Take logarithms with "
                'features=, or use distance="sks".'
            )
        return rows - self._origin

    def _relabelled_differences(self, shifted: np.ndarray, groups: np.ndarray) -> np.ndarray:
        total, size = len(shifted), groups.shape[1]
        members = np.zeros((len(groups), total))
        np.put_along_axis(members, groups, 1.0, axis=1)
        return members @ (shifted - shifted.mean(axis=0)) * (total / (size * (total - size)))

    def _normal_doubts(self, alpha: float, size: int, tests: int) -> list[Warning]:
        """Doubt the normal law of `tests` mean differences, from the features' shapes.

        The noise of the observed variance is given Student's law, with degrees of freedom that
        match the kurtosis. Skewness enters as in Cochran's rule for a mean.
        """
        varying = self._sd > 0
        if not varying.any():
            return []
        scores = (self._shifted - self._mean)[:, varying] / self._sd[varying]
        skewness, kurtosis = np.mean(scores**3, axis=0), np.mean(scores**4, axis=0)
        freedom = 2 * (self.rows - 1) / np.maximum(kurtosis - 1, 2)
        quantile = special.ndtri(alpha / (2 * tests))
        misses = 2 * tests * special.stdtr(freedom, quantile).mean()
        needed = 25 * np.mean(skewness**2) * (quantile / special.ndtri(0.025)) ** 4
        enough = self.rows >= _FEWEST_FOR_NORMAL and min(self.rows, size) >= needed
        if enough and misses <= _TOLERATED_EXCESS * alpha:
            return []
        message = (
            f"The threshold takes the features' means to be normal, but {self.rows} observed and "
            f"{size} simulated rows are too few to rely on that for these features. "
            f"Use {_USE_PERMUTATION}."
        )
        return [LevelWarning(message)]


class SSMD(_MeanDistance):
    """max_k |mean X_k - mean Y_k| / sqrt((1/N + 1/n) var X_k).

    A feature that is constant in the observations takes the variance of both samples pooled: a
    rare event need not have been seen. So does every feature under the permutation rule.
    """

    label = "greatest standardised mean difference"
    law = "the normal law"

    def _greatest(self, differences: np.ndarray, sd: np.ndarray, size: int) -> np.ndarray:
        errors = np.where(sd > 0, sd, np.inf) * math.sqrt(1 / self.rows + 1 / size)
        return np.max(np.abs(differences) / errors, axis=-1)

    def __call__(self, simulated: np.ndarray) -> float:
        shifted, sd = self._from_origin(simulated), self._sd
        if not sd.all():
            sd = np.where(sd > 0, sd, np.vstack([self._shifted, shifted]).std(axis=0, ddof=1))
        return float(self._greatest(shifted.mean(axis=0) - self._mean, sd, len(simulated)))

    def relabelled(self, pooled: np.ndarray, groups: np.ndarray) -> np.ndarray:
        shifted = self._from_origin(pooled)
        differences = self._relabelled_differences(shifted, groups)
        return self._greatest(differences, shifted.std(axis=0, ddof=1), len(pooled) - self.rows)

    def threshold(self, alpha: float, size: float) -> float:
        return float(-special.ndtri(alpha / (2 * self.width)))

    def doubts(self, alpha: float, size: int, threshold: float) -> list[Warning]:
        return self._normal_doubts(alpha, size, self.width)


class ESMD(_MeanDistance):
    """sum_k (mean X_k - mean Y_k)^2, in the features' own units."""

    label = "sum of squared mean differences"
    law = "the generalised chi-square law"

    def __call__(self, simulated: np.ndarray) -> float:
        return float(np.sum((self._from_origin(simulated).mean(axis=0) - self._mean) ** 2))

    def relabelled(self, pooled: np.ndarray, groups: np.ndarray) -> np.ndarray:
        return np.sum(self._relabelled_differences(self._from_origin(pooled), groups) ** 2, axis=1)

    def threshold(self, alpha: float, size: float) -> float:
        centred = self._shifted - self._mean
        self._check_rank(centred)
        eigenvalues = np.linalg.svd(centred, compute_uv=False) ** 2 / (self.rows - 1)
        return (1 / self.rows + 1 / size) * generalised_chi_square_quantile(1 - alpha, eigenvalues)

    def _check_rank(self, centred: np.ndarray) -> None:
        """The threshold would allow nothing for a direction in which no spread was seen."""
        if not self._sd.all():
            cause = f"feature(s) {checks.some(np.flatnonzero(self._sd == 0))} are constant"
        elif self.rows <= self.width:
            cause = f"there are {self.width} features and only {self.rows} observations"
        elif (rank := np.linalg.matrix_rank(centred / self._sd, tol=1e-9 * self.rows**0.5)) < (
            self.width
        ):
            cause = f"{self.width - rank} of the {self.width} are linear combinations of the others"
        else:
            return
        raise ValueError(
            f'distance="esmd" needs the covariance of the observed features, which is singular: '
            f'{cause}. Use fewer features, distance="sks", or threshold="permutation".'
        )

    def doubts(self, alpha: float, size: int, threshold: float) -> list[Warning]:
        return self._normal_doubts(alpha, size, tests=1)


DISTANCES: dict[str, type[Distance]] = {"sks": SKS, "ssmd": SSMD, "esmd": ESMD}
