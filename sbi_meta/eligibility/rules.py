"""When a simulated sample is near enough to the observed one."""

import math
from typing import Any, NamedTuple

import numpy as np

from sbi_meta.core import checks
from sbi_meta.eligibility.distances import DISTANCES
from sbi_meta.eligibility.doubts import NoPowerWarning

THRESHOLDS = ("bonferroni", "one-sample", "permutation")
_MOST_LABELS = 2**21  # Relabellings are made in blocks of this many rows in all.


class Criterion(NamedTuple):
    """The user's choices that make a `Rule`, as `eligibility_set` describes them."""

    size: int | None
    level: float
    distance: str
    threshold: str | None
    permutations: int


class Rule:
    """A distance from the observed features, and the threshold that it must not pass."""

    def __init__(self, observed: np.ndarray, criterion: Criterion) -> None:
        size, level, distance, threshold, permutations = criterion
        self.size = checks.whole_number("size", len(observed) if size is None else size)
        self.level = checks.one_level(level)
        self.distance_name = checks.choice(
            "distance", "sks" if distance == "ks" else distance, list(DISTANCES)
        )
        if threshold is None:  # The normal law of a mean fails badly on heavy-tailed features.
            threshold = "bonferroni" if self.distance_name == "sks" else "permutation"
        self.name = checks.choice("threshold", threshold, THRESHOLDS)
        self.permutations = checks.whole_number("permutations", permutations)
        if self.name == "one-sample" and self.distance_name != "sks":
            raise ValueError(
                f'threshold="one-sample" is a Kolmogorov-Smirnov rule, but distance is '
                f'{distance!r}. Use distance="sks", or another threshold.'
            )
        self.distance = DISTANCES[self.distance_name](observed)
        alpha = 1 - self.level
        self.doubts: list[Any]
        if self.name == "permutation":
            # The margin is for rounding: 1 - 0.9 is just under 0.1.
            self._rank = min(math.floor(alpha * (self.permutations + 1) + 1e-9), self.permutations)
            self.doubts = self._permutation_doubts(alpha)
        else:
            noisy_size = math.inf if self.name == "one-sample" else self.size
            self._threshold = self.distance.threshold(alpha, noisy_size)
            self.doubts = self.distance.doubts(alpha, self.size, self._threshold)

    def _permutation_doubts(self, alpha: float) -> list[Warning]:
        if self._rank < 1:
            raise ValueError(
                f"permutations is {self.permutations}, too few to reject anything at level "
                f"{self.level:g}. Give at least {math.ceil(1 / alpha - 1 - 1e-9)}."
            )
        rows = self.distance.rows
        # With equal sizes, swapping the samples gives the same distance.
        splits = math.comb(rows + self.size, min(rows, self.size, 40)) / (1 + (rows == self.size))
        if splits * alpha >= 1:
            return []
        message = (
            f"{rows} observed and {self.size} simulated rows can be split in too few ways to "
            f"reject anything at level {self.level:g}. Use a greater size."
        )
        return [NoPowerWarning(message)]

    def describe(self) -> str:
        if self.name == "permutation":
            return f"{self.permutations:,} permutations at each candidate"
        kind = "one-sample" if self.name == "one-sample" else "two-sample"
        corrected = self.distance.width > 1 and self.distance_name != "esmd"
        return f"{self.distance.law} ({kind}{', Bonferroni' if corrected else ''})"

    def __call__(self, simulated: np.ndarray, rng: np.random.Generator) -> tuple[float, ...]:
        """The distance, its threshold, and the p-value of a permutation rule (otherwise 0)."""
        if self.name != "permutation":
            return self.distance(simulated), self._threshold, 0.0
        actual, *_ = distances = self._relabelled(simulated, rng)
        others = np.sort(distances[1:]) * (1 + self.distance.rounding)
        pvalue = (1 + np.count_nonzero(others >= actual)) / len(distances)
        return actual, others[-self._rank], pvalue

    def _relabelled(self, simulated: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The distance under the true labels, and then under random ones.

        At the true parameter the pooled rows are exchangeable, so the first is equally likely
        to take any rank. Rows move whole, which keeps the features' correlations.
        """
        samples = [self.distance.observed, simulated]
        pooled = np.vstack(samples if self.distance.rows <= self.size else samples[::-1])
        total, smaller = len(pooled), min(self.distance.rows, self.size)
        count, block = self.permutations + 1, max(1, _MOST_LABELS // total)
        distances = []
        for first in range(0, count, block):
            keys = rng.random((min(block, count - first), total))
            groups = np.argpartition(keys, smaller, axis=1)[:, :smaller].copy()
            if first == 0:
                groups[0] = np.arange(smaller)
            distances.append(self.distance.relabelled(pooled, groups))
        return np.concatenate(distances)
