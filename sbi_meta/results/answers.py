"""One quantity's interval, and what is asked of it further out than its search went."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from scipy.special import chdtr, chdtrc, chdtri

from sbi_meta.core import doubts
from sbi_meta.core.transforms import Transform
from sbi_meta.results.metamodel import Ends
from sbi_meta.results.profile import ProfileResult

_TINY = 1e-5  # A smaller p-value is extrapolated without a word.
_RISEN = 0.5  # In widths. An end that a profile's tail moves so far has met another hill.
_LEAST_STATISTIC = 0.5  # A smaller one has about the same error.
_FARTHEST = 25.0  # A larger statistic is extrapolated, and its error is not known.
_SIGNS = np.array([-1, 1])


class Answer(Protocol):
    """One quantity's interval, by either method. Its numbers are on the estimation scale."""

    method: str
    transform: Transform
    estimate: float
    has_profile: bool

    def ends(self, levels: np.ndarray) -> Ends: ...

    def parts(self, level: float) -> list[tuple[float, float]]: ...

    def errors(self, levels: np.ndarray) -> np.ndarray:
        """Rows of standard errors for the estimate, the lower ends and the upper ends."""

    def relative_error(self, level: float) -> float: ...

    def at_bounds(self, level: float) -> list[bool]:
        """Whether each end is the edge of the quantity's range."""

    def least_pvalues(self) -> np.ndarray:
        """Below the estimate and above it, the p-value past which the points give only a guess."""

    def followed(self, signs: Sequence[int]) -> "Answer":
        """The same, measured further out on those sides if it can be."""

    def pvalues(self, nulls: np.ndarray) -> np.ndarray: ...

    def profile(self, levels: np.ndarray) -> ProfileResult: ...


def tail_pvalues(
    answer: Answer, name: str, nulls: np.ndarray, own_level: float
) -> tuple[Answer, np.ndarray, list[doubts.Doubt]]:
    """The answer, measured where p-values would be guesses; those; and the doubts that remain."""
    pvalues, sides = answer.pvalues(nulls), (nulls > answer.estimate).astype(int)
    least = answer.least_pvalues()[sides]
    if not (is_guess := (pvalues < least) & (least > _TINY)).any():
        return answer, pvalues, []
    answer, found = _followed(answer, name, _SIGNS[np.unique(sides[is_guess])], own_level)
    measured = np.minimum(answer.pvalues(nulls), 1 if found else least)
    pvalues = np.where(is_guess, measured, pvalues)
    least = answer.least_pvalues()[sides]
    if not found and (bound := least[pvalues < least].max(initial=0.0)) > _TINY:
        message = (
            f"A null lies past the points simulated for {name}, so its p-value is a guess. "
            f"Report it as under {bound:.1g}, or measure it: test a fit from infer or extend "
            "that had no budget, with method 'auto' or 'profile'."
        )
        found = [doubts.ExtrapolationWarning(message)]
    return answer, pvalues, found


def statistic_error(statistic: float, sides: Sequence[tuple[Answer, int]]) -> float:
    """The Monte Carlo error of a chi-squared statistic, from those of the ends that have it.

    `sides` has answers, each with 0 for its lower end or 1 for its upper.
    """
    if not statistic <= _FARTHEST:
        return np.nan
    level, squares = chdtr(1, np.array([max(statistic, _LEAST_STATISTIC)])), []
    for answer, side in sides:
        end, error = answer.ends(level)[side][0], answer.errors(level)[1 + side, 0]
        if np.isfinite(end + error):
            near, far = chdtri(1, answer.pvalues(end + np.array([-error, error])).clip(1e-300))
            squares.append(((far - near) / 2) ** 2)
    return float(np.sqrt(np.mean(squares))) if squares else np.nan


def reaching(
    answer: Answer, name: str, level: float, own_level: float
) -> tuple[Answer, list[doubts.Doubt]]:
    """The answer, measured as far as a `level` above its own, and the doubts that remain."""
    answer, found = _followed(answer, name, _SIGNS[answer.least_pvalues() > 1 - level], own_level)
    if not found and answer.least_pvalues().max() > 1 - level:
        message = (
            f"The profile of {name} was not followed as far as the {level:.4g} level, so that "
            "interval is extrapolated. Give infer that level."
        )
        found = [doubts.ExtrapolationWarning(message)]
    return answer, found


def _followed(
    first: Answer, name: str, signs: np.ndarray, own_level: float
) -> tuple[Answer, list[doubts.Doubt]]:
    answer = first.followed(signs.tolist())
    before, after = (np.ravel(x.ends(np.array([own_level]))[:2]) for x in (first, answer))
    width = np.ptp(np.where(np.isfinite(before), before, first.estimate))
    if not (_SIGNS * after > _SIGNS * before + _RISEN * width).any():
        return answer, []
    message = (
        f"Past the end of its interval, the profile of {name} rises above the cut-off again. "
        "Give infer a range that takes in that other maximum."
    )
    return answer, [doubts.SeveralPeaksWarning(message)]


def check_peaks(drop: float, pvalue: float) -> list[doubts.Doubt]:
    """A doubt if a peak that is left out, `drop` below the maximum, has more than that p-value."""
    own = chdtrc(1, 2 * max(drop, 0))
    message = (
        f"Another maximum, with a p-value of about {own:.2g}, is left out: see `peaks`. Smaller "
        "p-values, and intervals that should reach it, hold only about the highest. Give infer a "
        "level that takes it in, with method='auto'."
    )
    return [doubts.SeveralPeaksWarning(message)] if own > pvalue else []
