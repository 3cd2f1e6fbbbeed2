"""The metamodel's answers, from the simulations in the last window.

A quantity that is not one of the search's coordinates, such as a share or a derived one, takes the
place of the coordinate that it resembles most, and the polynomial is fitted again.
"""

import copy
import functools
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Self

import numpy as np

from sbi_meta.core import doubts
from sbi_meta.core.transforms import TRANSFORMS, Transform
from sbi_meta.metamodel.analyses import analyse
from sbi_meta.metamodel.analysis import Analysis, Options
from sbi_meta.metamodel.basis import n_terms
from sbi_meta.metamodel.simll import SimLL
from sbi_meta.results.answers import Answer
from sbi_meta.results.metamodel import Ends, check_reach, check_shapes, interval_columns
from sbi_meta.results.profile import ProfileResult, fitted_profile
from sbi_meta.search.effort import relative_error
from sbi_meta.search.window import verdict
from sbi_meta.search.window.advice import advise
from sbi_meta.search.window.errors import simulation_errors
from sbi_meta.search.window.explorer import Explorer

_MOSTLY_DEFINED = 0.9  # The share of the window in which a derived quantity must have a value.


class Fitted:
    """One quantity's interval: that of parameter k of `analysis`.

    `undetermined` marks the parameters of that analysis which have none. With `is_logged`, the
    analysis holds the quantity's log, although it is reported without a transform.
    """

    method, has_profile = "metamodel", True

    def __init__(
        self, analysis: Analysis, k: int, undetermined: np.ndarray, *, is_logged: bool = False
    ) -> None:
        self.analysis, self.k, self.undetermined = analysis, k, undetermined
        self.name, self.is_determined = analysis.names[k], not undetermined[k]
        self._inner = analysis.sample.simll.space.transforms[self.name]
        self.transform: Transform = TRANSFORMS["none"] if is_logged else self._inner
        self._outer = TRANSFORMS["log" if is_logged else "none"]
        self.estimate = float(self._outer.to_natural(analysis.slope.estimate[k]))
        self._ends: dict[bytes, Ends] = {}
        self._errors: dict[bytes, np.ndarray] = {}
        self._make_profile: Callable[[], Answer] | None = None
        self._profiled: Answer | None = None

    def fitted_ends(self, levels: np.ndarray) -> Ends:
        if not self.is_determined:
            whole = np.full(len(levels), np.inf)
            return -whole, whole, np.zeros(len(levels), dtype=bool)
        if (key := levels.tobytes()) not in self._ends:
            self._ends[key] = self.analysis.slope.interval(self.k, levels)
        return self._ends[key]

    def ends(self, levels: np.ndarray) -> Ends:
        lower, upper, inverted = self.fitted_ends(levels)
        return self._outer.to_natural(lower), self._outer.to_natural(upper), inverted

    def parts(self, level: float) -> list[tuple[float, float]]:
        (lower,), (upper,), (inverted,) = self.ends(np.array([level]))
        return [(-np.inf, lower), (upper, np.inf)] if inverted else [(lower, upper)]

    def errors(self, levels: np.ndarray) -> np.ndarray:
        if not self.is_determined:
            return np.full((3, len(levels)), np.nan)
        if (key := levels.tobytes()) not in self._errors:
            lower, upper, inverted = self.fitted_ends(levels)
            ends = np.where(inverted, np.inf, [lower, upper]).ravel()
            own, *rest = simulation_errors(self.analysis, self.undetermined, self.k, ends)
            errors = np.reshape([own] * len(levels) + rest, (3, -1))
            if self._outer.name == "log":
                errors = errors * [np.full(len(levels), self.estimate), *self.ends(levels)[:2]]
            self._errors[key] = errors
        return self._errors[key]

    def relative_error(self, level: float) -> float:
        levels = np.array([level])
        ends, errors = np.ravel(self.ends(levels)[:2]), self.errors(levels)[1:, 0]
        return float(relative_error(self.transform, self.estimate, ends, errors).max())

    def advice(self) -> dict:
        (lower,), (upper,), _ = self.fitted_ends(np.array([0.95]))
        return advise(self.analysis, self.k, float(upper - lower))

    def at_bounds(self, level: float) -> list[bool]:
        return [False, False]

    def least_pvalues(self) -> np.ndarray:
        if not self.is_determined:
            return np.zeros(2)
        x = self.analysis.sample.points[:, self.k]
        return self.analysis.slope.pvalues(np.array([[x.min()], [x.max()]]), [self.k])

    def backed_by(self, profile: Callable[[], Answer]) -> Self:
        """The same, with a way to profile the quantity where the window does not reach."""
        other = copy.copy(self)
        other._make_profile = profile
        return other

    def followed(self, signs: Sequence[int]) -> Answer:
        if not signs or self._make_profile is None:
            return self
        self._profiled = self._profiled or self._make_profile()
        return self._profiled.followed((-1, 1))  # The window may reach further on the other side.

    def pvalues(self, nulls: np.ndarray) -> np.ndarray:
        if not self.is_determined:
            return np.ones(len(nulls))
        inner = self._outer.forward(np.maximum(nulls, self._outer.low + 1e-300))
        return self.analysis.slope.pvalues(inner[:, None], [self.k])

    def profile(self, levels: np.ndarray) -> ProfileResult:
        return fitted_profile(self.analysis, self.name, levels, self.fitted_ends(levels))


class Unanswered(Fitted):
    """A quantity outside `analysis`, of which the window can say nothing."""

    has_profile = False

    def __init__(
        self, analysis: Analysis, name: str, transform: Transform, estimate: float
    ) -> None:
        super().__init__(analysis, 0, np.ones(len(analysis.names), dtype=bool))
        self.name, self.transform, self.estimate = name, transform, estimate

    def profile(self, levels: np.ndarray) -> ProfileResult:
        raise ValueError(f"{self.name} has no profile. Use method='auto', without a budget.")


class WindowFit:
    """The robust analysis of a finished `explorer`, and the verdict on it.

    `s` describes every kept simulation in the search's coordinates. `others` has the values of the
    other quantities at the explorer's points, on the estimation scale, with their transforms.
    """

    def __init__(
        self,
        explorer: Explorer,
        s: SimLL,
        options: Options,
        others: Mapping[str, tuple[np.ndarray, Transform]],
    ) -> None:
        self.explorer, self._s, self._others = explorer, s, others
        try:
            self.analysis = analyse(s, options)
        except ValueError:
            if np.count_nonzero(s.weights) > n_terms(explorer.dim, 2):
                raise
            raise ValueError(
                f"{explorer.failed.sum()} of {len(explorer.failed)} simulations failed, leaving "
                "too few in the final window for a fit. Use more particles, or another start."
            ) from None
        self.undetermined, self._reasons = verdict.judge(explorer, self.analysis)
        if self.undetermined.any():
            self.analysis.slope = verdict.without_flat_directions(self.analysis, self.undetermined)
        self.collapse = verdict.check_collapse(explorer, self.analysis.fit)
        self.failures = verdict.check_failures(explorer)
        self._answers: dict[str, Fitted] = {}

    @property
    def maximum(self) -> np.ndarray:
        return self.analysis.slope.estimate

    @property
    def _nearest_maximum(self) -> int:
        window, points = self.explorer.window, self.explorer.points
        return int(
            np.linalg.norm(window.to_unit(points) - window.to_unit(self.maximum), axis=1).argmin()
        )

    def answer(self, name: str) -> Fitted:
        if name not in self._answers:
            names = self.analysis.names
            self._answers[name] = (
                self._recharted(name)
                if name in self._others
                else Fitted(self.analysis, names.index(name), self.undetermined)
            )
        return self._answers[name]

    def _recharted(self, name: str) -> Fitted:
        (values, transform), s, explorer = self._others[name], self._s, self.explorer
        assert s.params is not None
        used = (explorer.weights > 0) & np.isfinite(values)
        if self.undetermined.any() or used.sum() < _MOSTLY_DEFINED * np.count_nonzero(
            explorer.weights
        ):
            return Unanswered(self.analysis, name, transform, float(values[self._nearest_maximum]))
        points = explorer.points[used]
        x = np.column_stack([np.ones(len(points)), (points - points.mean(0)) / points.std(0)])

        def line(y: np.ndarray) -> tuple[np.ndarray, float]:
            slopes = np.linalg.lstsq(x, y, rcond=None)[0]
            return slopes[1:], float(np.var(y - x @ slopes) / np.var(y))

        slopes, misfit = line(values[used])
        is_logged = transform.name == "none" and values[used].min() > 0
        if is_logged := bool(is_logged and line(np.log(values[used]))[1] < misfit):
            values, transform = np.log(values.clip(1e-300)), TRANSFORMS["log"]
        k = s.names.index(name) if name in s.names else int(np.abs(slopes).argmax())
        params, names = s.params.copy(), (*s.names[:k], name, *s.names[k + 1 :])
        params[explorer.positions[used], k] = values[used]
        weights = s.weights.copy()
        weights[explorer.positions[~used]] = 0.0
        transforms = {x: s.space.transforms.get(x) for x in names} | {name: transform}
        analysis = analyse(SimLL(s.ll, params, weights, names, transforms), self.analysis.options)
        return Fitted(analysis, k, self.undetermined, is_logged=is_logged)

    @functools.cached_property
    def advice(self) -> dict[str, dict]:
        answers = map(self.answer, dict.fromkeys([*self.analysis.names, *self._others]))
        return {x.name: x.advice() for x in answers if x.is_determined}

    def doubts(self, names: Collection[str], levels: np.ndarray) -> list[doubts.Doubt]:
        """Those that bear on the intervals for `names`."""
        answers = list(map(self.answer, names))
        found = list(self._reasons)
        if not self.undetermined.any():
            each = (doubt for answer in answers for doubt in answer.analysis.doubts)
            found = list({str(doubt): doubt for doubt in each}.values())
            ends = [answer.fitted_ends(levels) for answer in answers]
            found += check_shapes(interval_columns(list(names), levels, ends))
            reaches = zip(answers, ends, strict=True)
            found += check_reach(
                [(x.analysis, x.k, y) for x, y in reaches if x.is_determined], is_window=True
            )
            found += verdict.check_blocks(
                [
                    x.name
                    for x in answers
                    if x.is_determined
                    and verdict.informing_blocks(x.analysis, x.k) < verdict.FEW_BLOCKS
                ]
            )
        elif self.collapse:  # Through such noise, nothing can be said of the likelihood's shape.
            found = [verdict.not_settled()]
        biased = [name for name in names if self.advice.get(name, {}).get("more_particles")]
        return found + self.collapse + self.failures + verdict.check_jensen(biased)
