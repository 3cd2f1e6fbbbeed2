"""The answers that profiles give, from the highest peak and any rival within the cut-off."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Self

import numpy as np
from scipy.special import fdtri

from sbi_meta.core import doubts
from sbi_meta.core.space import Coordinates
from sbi_meta.results.metamodel import Ends
from sbi_meta.results.profile import ProfileResult, interval_marks
from sbi_meta.search.profile.combinations import constant_combinations
from sbi_meta.search.profile.curve import SIGNS, Curve
from sbi_meta.search.profile.side import End
from sbi_meta.search.window import verdict

_ROUGH = 0.1  # An end's error, in widths, that deserves a caution.
_FAR_PAST = 1.15  # Times the root of the last point's drop: a level further out is a guess.
_JENSEN_GAP = 1.0  # Of variances between maximum and end, which moves the end by 7% of the width.
_FALSE_ALARMS = 1e-3  # For the F test of such a gap.


class Profiled:
    """One quantity's interval, from its `curves`: the highest peak's first.

    `tail` simulates further out on one side of that curve. `level` is the fit's lowest.
    """

    method, has_profile = "profile", True

    def __init__(
        self,
        name: str,
        curves: Sequence[Curve],
        coordinates: Coordinates,
        tail: Callable[[int], Curve] | None,
        *,
        is_settled: bool,
        level: float,
    ) -> None:
        self.name, self.curves, self.coordinates = name, curves, coordinates
        self.main, self.is_settled, self._least_level = curves[0], is_settled, level
        self.transform, self.estimate = self.main.transform, self.main.maximum.value
        self._lift, self._tail, self._tails = 0.0, tail, dict[int, Curve]()

    def followed(self, signs: Sequence[int]) -> Self:
        """The same with those tails measured, if that is allowed. Each is simulated once."""
        if self._tail is None:
            return self
        other, main = copy.copy(self), self.main
        for sign in signs:
            tail = self._tails[sign] = self._tails.get(sign) or self._tail(sign)
            own = [s for s in tail.points if sign * (s.value - self.estimate) > 0]
            rest = [s for s in main.points if sign * (s.value - self.estimate) <= 0]
            main = replace(main, points=own + rest, limits=main.limits | tail.limits)
        other.main, other.curves = main, [main, *self.curves[1:]]
        return other

    def lifted(self, constant: float) -> Self:
        """The same, for a log-likelihood that is higher by a `constant`."""
        other = copy.copy(self)
        other._lift = self._lift + constant
        return other

    @property
    def is_determined(self) -> bool:
        return self.is_settled and not all(self.at_bounds(self._least_level))

    def kinds(self, level: float) -> list[str]:
        return [end.kind for end in self._outermost(level)]

    def at_bounds(self, level: float) -> list[bool]:
        ends = self._outermost(level)
        return [x.kind == "bound" or (x.kind == "level" and not x.error) for x in ends]

    def _spans(self, level: float) -> list[tuple[End, End]]:
        if not self.is_settled:
            return [(End(-np.inf, "open"), End(np.inf, "open"))]
        high = [curve for curve in self.curves if curve.root(level) > 0]
        return sorted((curve.end(-1, level), curve.end(1, level)) for curve in high)

    def _outermost(self, level: float) -> tuple[End, End]:
        spans = self._spans(level)
        return spans[0][0], max(upper for _, upper in spans)

    def parts(self, level: float) -> list[tuple[float, float]]:
        parts: list[tuple[float, float]] = []
        for lower, upper in self._spans(level):
            if parts and lower.value <= parts[-1][1]:
                parts[-1] = (parts[-1][0], max(parts[-1][1], upper.value))
            else:
                parts.append((lower.value, upper.value))
        return parts

    def ends(self, levels: np.ndarray) -> Ends:
        lower, upper = np.array([[end.value for end in self._outermost(x)] for x in levels]).T
        return lower, upper, np.zeros(len(levels), dtype=bool)

    def errors(self, levels: np.ndarray) -> np.ndarray:
        rows = [
            [
                np.nan if at_bound or not np.isfinite(end.value) else end.error
                for end, at_bound in zip(self._outermost(x), self.at_bounds(x), strict=True)
            ]
            for x in levels
        ]
        return np.vstack([np.full(len(levels), self.main.estimate_error), np.transpose(rows)])

    def relative_error(self, level: float) -> float:
        return float(self.main.relative_errors(level).max()) if self.is_settled else 0.0

    def least_pvalues(self) -> np.ndarray:
        main = self.main
        if not self.is_settled:
            return np.zeros(2)
        roots = [np.inf if x in main.limits else main.side(x).roots[-1] for x in SIGNS]
        return main.cutoff.pvalues(_FAR_PAST * np.array(roots))

    def pvalues(self, nulls: np.ndarray) -> np.ndarray:
        if not self.is_settled:
            return np.ones(len(nulls))
        return np.max([curve.pvalues(nulls) for curve in self.curves], axis=0)

    def profile(self, levels: np.ndarray) -> ProfileResult:
        main, natural = self.main, self.transform.to_natural
        each = [s for c in self.curves for s in [*c.side(-1).points, *c.side(1).points[1:]]]
        points = sorted((s for s in each if np.isfinite(s.loglik)), key=lambda s: s.value)
        x, logliks, variances = np.array([(s.value, s.loglik, s.variance) for s in points]).T
        logliks, maximum = logliks + self._lift, main.maximum.loglik + self._lift
        ends = self.ends(levels)
        lower, upper = self.transform.natural_ends(*ends[:2])
        dots = {"point ± standard error": (x, logliks, np.sqrt(variances))}
        grid = np.linspace(x[0], x[-1], 200)
        drops = np.min([curve.smooth_drops(grid, levels) for curve in self.curves], axis=0)
        line = maximum - drops
        cutoffs = maximum - np.array([main.root(level) for level in levels]) ** 2 / 2
        return ProfileResult(
            parameter=self.name,
            method=self.method,
            value=natural(x),
            loglik=logliks,
            loglik_se=np.sqrt(variances),
            path=self.coordinates.to_natural(np.array([s.place.point for s in points])),
            estimate=float(natural(self.estimate)),
            level=levels,
            lb=lower,
            ub=upper,
            cutoff=cutoffs,
            _transforms=self.coordinates.transforms | {self.name: self.transform},
            _drawn={
                "ylabel": "profile log-likelihood",
                "cutoffs": {
                    f"{100 * x:g}% cut-off": y for x, y in zip(levels, cutoffs, strict=True)
                },
                "dots": dots,
                "line": {
                    "smoothed profile": (grid, np.where(line > logliks.min() - 0.5, line, np.nan))
                },
                "marks": interval_marks(levels, ends),
            },
        )


def check_profiles(
    answers: Mapping[str, Profiled], level: float, *, is_biased: bool
) -> list[doubts.Doubt]:
    """The doubts about profiled intervals. `is_biased` says that they keep their Jensen bias."""
    if not all(answer.is_settled for answer in answers.values()):
        return [verdict.not_settled()]
    undefined = [name for name, x in answers.items() if np.isnan(x.estimate)]
    flat = [
        name for name, x in answers.items() if all(x.at_bounds(level)) and name not in undefined
    ]
    walled = [name for name, x in answers.items() if "wall" in x.kinds(level)]
    short = [name for name, x in answers.items() if x.least_pvalues().max() > 1 - level]
    even = [name for name, x in answers.items() if "level" in x.kinds(level)]
    shares = {name: x.relative_error(level) for name, x in answers.items() if name not in even}
    rough = {name: share for name, share in shares.items() if share > _ROUGH}
    split = [name for name, x in answers.items() if len(x._spans(level)) > 1]
    found: list[doubts.Doubt] = []
    if undefined:
        found.append(
            doubts.BoundaryWarning(
                f"{', '.join(undefined)} has no value at the estimate, and so no interval. Declare "
                "the parameters' ranges in `transform`, so that it always has one."
            )
        )
    if flat:
        found.append(
            doubts.FlatDirectionWarning(
                f"The likelihood is flat in {', '.join(flat)}: with the other parameters at their "
                "best, it stays above the cut-off over the whole "
                f"range.{_combination(answers, flat)}"
            )
        )
    if walled:
        found.append(
            doubts.BoundaryWarning(
                f"The interval for {', '.join(walled)} ends where simulations begin to fail. If "
                "that is a bound of the model, declare it as a transform; if not, use more "
                "particles."
            )
        )
    if short:
        found.append(
            doubts.ExtrapolationWarning(
                f"The simulations ran out before the profile of {', '.join(short)} reached its "
                "cut-off, so that end is a guess, or is left unbounded. Extend the fit."
            )
        )
    if even:
        found.append(
            doubts.ImpreciseWarning(
                f"The profile of {', '.join(even)} runs nearly level along the cut-off, so a small "
                "change in the level or the data would move an end far. Where it stays so up to a "
                "bound, the interval ends there. Report the profile's plot too."
            )
        )
    if rough:
        found.append(
            doubts.ImpreciseWarning(
                f"Another seed would move an end for {', '.join(rough)} by "
                f"{min(max(rough.values()), 1):.0%} of the interval's width or more. Extend the "
                "fit, or use more particles."
            )
        )
    if split:
        gaps = [name for name in split if len(answers[name].parts(level)) > 1]
        found.append(
            doubts.SeveralPeaksWarning(
                "Another maximum lies within the cut-off, and the intervals take it in: see "
                "`peaks`."
                + (
                    f" The set for {', '.join(gaps)} has a gap: see `confidence_set`."
                    if gaps
                    else ""
                )
            )
        )
    uneven = [name for name, x in answers.items() if is_biased and _has_uneven_noise(x.main, level)]
    if is_biased:  # Otherwise they count in the mean likelihood, as they should.
        inside = [
            point.mishaps
            for curve in (answer.main for answer in answers.values())
            for point in [curve.maximum, *curve.points]
            if curve.maximum.loglik - point.loglik < curve.root(level) ** 2 / 2
        ]
        failed, outliers, count = np.sum(inside, axis=0)
        found += [verdict.failures(failed)] * bool(failed)
        found += [verdict.collapse()] * bool(outliers > max(1, verdict.RARE_OUTLIERS * count))
    return found + verdict.check_jensen(uneven)


def _has_uneven_noise(curve: Curve, level: float) -> bool:
    for near in curve.at_ends(level):
        less, more = sorted([near.place.noise, curve.maximum.place.noise], key=lambda x: x.variance)
        clear = fdtri(max(more.df, 1), max(less.df, 1), 1 - _FALSE_ALARMS) * less.variance
        if more.variance > max(less.variance + _JENSEN_GAP * curve.cutoff.factor, clear):
            return True
    return False


def _combination(answers: Mapping[str, Profiled], flat: Sequence[str]) -> str:
    """The combination of the flat parameters that stays constant along all their ridges."""
    coordinates = answers[flat[0]].coordinates
    names = [name for name in flat if coordinates.is_own(name)]
    remedy = " Fix it, or leave it out of the model."
    if len(names) < 2:
        return remedy
    points = [s for name in names for s in answers[name].main.points if np.isfinite(s.loglik)]
    natural = coordinates.to_natural(np.array([s.place.point for s in points]))
    words = constant_combinations(
        {x: natural[x] for x in names}, [coordinates.transforms[x] for x in names]
    )
    if not words:
        return " Fix them, or leave them out of the model."
    return (
        f" The data determine only {' and '.join(words)}: name it in `derived`, or fix one of them."
    )
