"""The result of `infer`."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sbi_meta.core.doubts import CollapseWarning
from sbi_meta.core.result import Table
from sbi_meta.results.metamodel import IntervalResult
from sbi_meta.search.advice import TOLERABLE_SHIFT
from sbi_meta.search.precision import simulation_errors

_STEADY = 0.01  # Of an interval's width: a smaller error of its ends is not worth a sentence.


@dataclass(frozen=True, eq=False, repr=False)
class InferResult(IntervalResult):
    """Estimates and robust intervals, with advice on what to do next.

    `simll` holds every simulation. Those that failed, plunged or lie outside the window have weight
    zero, and where the noise is clearly uneven the noisier have less than one. So
    ``ci(result.simll, method="robust")`` repeats the intervals.

    Attributes
    ----------
    undetermined : tuple of str
        The parameters with no ordinary interval; `doubts` says why. `interval` gives their whole
        range.
    n_failed : int
        How many simulations gave ``-inf``, NaN or an error.
    n_plunged : int
        How many in the final window lay so far below the rest that they were given weight zero.
    advice : dict
        For each other parameter: ``noise_share``, the share of the interval's variance that is
        simulation noise; ``budget_for_a_tenth``, the total budget that would bring it to 0.1;
        ``narrowing``, the share of the 95% interval's width that endless simulation would remove;
        ``jensen_shift``, the estimated distance from the estimate to the likelihood's maximum on
        the estimation scale, with its ``_se``, its size ``_over_width`` of the 95% interval, and
        whether it is ``_reliable``; and ``more_particles``.
    simulation_error : dict
        How far another seed would move each figure: standard errors of ``estimate``, ``lb`` and
        ``ub`` on the natural scale, by ``parameter`` and ``level``. They are rough, and can be
        too small in a result with `doubts`. An unbounded end, or an undetermined parameter, has
        NaN.
    """

    undetermined: tuple[str, ...]
    n_failed: int
    n_plunged: int
    advice: dict[str, dict[str, Any]]
    _first_error: str | None
    _extend: Callable[..., "InferResult"]

    def extend(self, budget: int, **running: Any) -> "InferResult":
        """Spend `budget` more simulations, and return a new result from old and new together.

        `workers`, `executor`, `checkpoint` and `progress` may be given anew. An executor is not
        remembered.
        """
        return self._extend(budget, **running)

    def _ends(self, k: int, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        if self.simll.names[k] in self.undetermined:
            return whole_line(levels)
        return super()._ends(k, levels)

    def _pvalues(self, nulls: np.ndarray, which: Sequence[int]) -> np.ndarray:
        if any(self.simll.names[k] in self.undetermined for k in which):
            return np.ones(len(nulls))
        return super()._pvalues(nulls, which)

    @functools.cached_property
    def _errors(self) -> np.ndarray:
        """Rows for the estimate, `lb` and `ub`. On demand, since they take a dozen more fits."""
        undetermined = np.isin(self.simll.names, self.undetermined)
        ends = np.where(self.inverted, np.inf, [self.lb, self.ub]).reshape(2, len(undetermined), -1)
        errors = simulation_errors(self._analysis, undetermined, np.hstack(list(ends)))
        lower, upper = np.hsplit(errors[:, 1:], 2)
        return np.array([errors[:, 0].repeat(len(self._levels)), lower.ravel(), upper.ravel()])

    def _error_table(self) -> dict[str, Any]:
        which = [self._index(name) for name in self.parameter]
        values = np.array([self._analysis.slope.estimate[which], self.lb, self.ub])
        rows = zip(which, values.T, self._errors.T, strict=True)
        with np.errstate(invalid="ignore"):  # A far end may overflow on the natural scale.
            spans = [self._natural(k, x + se) - self._natural(k, x - se) for k, x, se in rows]
        estimate, lower, upper = np.transpose(spans) / 2
        return {
            "parameter": self.parameter,
            "level": self.level,
            "estimate": estimate,
            "lb": lower,
            "ub": upper,
        }

    def _fields(self) -> dict[str, Any]:
        return {
            **super()._fields(),
            "budget": self.simll.ll.shape[1],
            "n_used": self._analysis.sample.size,
            "n_failed": self.n_failed,
            "n_plunged": self.n_plunged,
            "undetermined": list(self.undetermined),
            "advice": self.advice,
            "simulation_error": self._error_table(),
        }

    def _report(self) -> list[str | Table]:
        analysis, budget = self._analysis, self.simll.ll.shape[1]
        title = (
            f"Robust intervals ({analysis.options.case}, degree {analysis.fit.basis.degree}) from "
            f"{budget} simulations of {analysis.sample.n} pieces; {analysis.sample.size} lie in "
            "the final window."
        )
        if self.n_plunged:
            title += f" {self.n_plunged} more there plunged far below the rest, and are left out."
        if self.n_failed:
            example = f", the first error being {self._first_error}" if self._first_error else ""
            title += f" {self.n_failed} failed{example.rstrip('.')}."
        table = {
            name: self._natural_table()[name]
            for name in ("parameter", "level", "estimate", "lb", "ub")
        }
        if self.undetermined or self.inverted.any():
            odd = np.isin(self.parameter, self.undetermined) | (self.inverted == 1)
            for end in ("lb", "ub"):
                table[end] = [
                    "none" if hide else x for hide, x in zip(odd, table[end], strict=True)
                ]
        if not self.advice:
            return [title, table]
        errors = self._error_table()
        for end in ("lb", "ub"):
            table[f"{end} error"] = ["none" if np.isnan(x) else f"{x:.2g}" for x in errors[end]]
        return [title, table, *self._error_report(), *self._advice_report(budget)]

    @property
    def _unsteadiness(self) -> float:
        """The largest error of an end, as a share of its interval's width."""
        shares = self._errors[1:] / (self.ub - self.lb).clip(1e-300)
        return float(np.nan_to_num(shares).max())

    def _error_report(self) -> list[str]:
        if (most := self._unsteadiness) < _STEADY:
            return []
        size = f"{most:.0%} of" if most < 1 else "more than"
        words = (
            "An end's error estimates its standard deviation from seed to seed. The largest is "
            f"{size} its interval's width."
        )
        if self.doubts:  # The refits keep the window, which another seed may then put elsewhere.
            words += " With a caution below, the errors can be too small: try a second seed."
        return [words]

    def _advice_report(self, budget: int) -> list[str | Table]:
        rows = list(self.advice.values())
        table = {
            "parameter": list(self.advice),
            "simulation noise": [f"{row['noise_share']:.0%}" for row in rows],
            "budget for 10%": [row["budget_for_a_tenth"] for row in rows],
            "Jensen shift / width": [f"{row['jensen_shift_over_width']:.2f}" for row in rows],
        }
        wanted = max(row["budget_for_a_tenth"] for row in rows) - budget
        steady = "" if self._unsteadiness < _STEADY else "steady the ends, but "
        words = f"Next: more simulations would {steady}hardly narrow the intervals."
        if max(row["noise_share"] for row in rows) > 0.15:
            words = (
                f"Next: {wanted} more simulations would bring the noise to a tenth of the variance."
            )
        elif (most := max(row["narrowing"] for row in rows)) > 0.1:
            names = ", ".join(name for name, row in self.advice.items() if row["narrowing"] > 0.1)
            gain = "bound it" if most == 1 else f"narrow it by up to {most:.0%}"
            words = (
                f"Next: noise in the curvature widens the interval for {names}; more simulations "
                f"could {gain}."
            )
        if any(isinstance(doubt, CollapseWarning) for doubt in self.doubts):
            words += " Use more particles."
        elif not rows[0]["jensen_shift_reliable"]:
            words += (
                " Single pieces are too noisy for the Jensen shift to be reliable. The intervals "
                "are for the simulation-based proxy; to check it, repeat with more particles."
            )
        elif any(row["more_particles"] for row in rows):
            worst = max(row["jensen_shift_over_width"] for row in rows)
            words += f" Use about {math.ceil(2 * worst / TOLERABLE_SHIFT)} times as many particles."
        else:
            words += " More particles are not needed."
        return [table, words]


def whole_line(levels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return np.full(len(levels), -np.inf), np.full(len(levels), np.inf), np.zeros(len(levels), bool)
