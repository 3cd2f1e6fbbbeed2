"""The result of `infer`."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sbi_meta.doubts import CollapseWarning
from sbi_meta.results.base import Table
from sbi_meta.results.metamodel import IntervalResult
from sbi_meta.search.advice import TOLERABLE_SHIFT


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

    def _fields(self) -> dict[str, Any]:
        return {
            **super()._fields(),
            "budget": self.simll.ll.shape[1],
            "n_used": self._analysis.sample.size,
            "n_failed": self.n_failed,
            "n_plunged": self.n_plunged,
            "undetermined": list(self.undetermined),
            "advice": self.advice,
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
        return [title, table, *(self._advice_report(budget) if self.advice else [])]

    def _advice_report(self, budget: int) -> list[str | Table]:
        rows = list(self.advice.values())
        table = {
            "parameter": list(self.advice),
            "simulation noise": [f"{row['noise_share']:.0%}" for row in rows],
            "budget for 10%": [row["budget_for_a_tenth"] for row in rows],
            "Jensen shift / width": [f"{row['jensen_shift_over_width']:.2f}" for row in rows],
        }
        wanted = max(row["budget_for_a_tenth"] for row in rows) - budget
        words = "Next: more simulations would hardly narrow the intervals."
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
