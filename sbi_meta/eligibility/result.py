"""An eligibility set, and what can be read from it."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from sbi_meta.core import checks, doubts
from sbi_meta.core.result import Result, Table, show
from sbi_meta.eligibility.distances import DISTANCES
from sbi_meta.eligibility.doubts import EmptySetWarning, NarrowBoundsWarning

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SEARCHES = {"random": "random search", "bayes": "Bayesian optimisation", "turbo": "TuRBO"}
_FEW_ELIGIBLE = 10  # For each varied parameter.
_EDGE = 0.01  # The share of the candidates, at either end of a range, that counts as its edge.


def point_at(candidates: Mapping[str, np.ndarray], index: int | np.integer) -> dict[str, Any]:
    return {name: values.item(index) for name, values in candidates.items()}


def beside(candidates: Mapping[str, np.ndarray], columns: dict[str, np.ndarray]) -> Table:
    """One table, in which a parameter's name gives way to a column's."""
    return {f"{x} (parameter)" if x in columns else x: c for x, c in candidates.items()} | columns


@dataclasses.dataclass(frozen=True)
class Settings:
    """How the candidates were judged."""

    distance: str
    threshold: str
    size: int
    observations: int
    features: int
    threshold_source: str
    search: str | None


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class EligibilitySet(Result):
    """The candidates tried, in order, and the verdict on each.

    Attributes
    ----------
    candidates : dict of ndarray, each of shape (m,)
    distance, threshold : ndarray, shape (m,)
        NaN where the simulator refused the candidate.
    pvalue : ndarray of shape (m,), or None
        Given by the permutation rule only.
    level : float
    settings : Settings
    """

    candidates: dict[str, np.ndarray]
    distance: np.ndarray
    threshold: np.ndarray
    pvalue: np.ndarray | None
    level: float
    settings: Settings
    _varied: tuple[str, ...]
    _log: tuple[str, ...]
    _overshoot: np.ndarray

    @property
    def eligible(self) -> np.ndarray:
        """One bool for each candidate."""
        return self.distance <= self.threshold

    @property
    def refused(self) -> np.ndarray:
        """Whether the simulator refused each candidate."""
        return np.isnan(self.distance)

    @property
    def points(self) -> dict[str, np.ndarray]:
        """The eligible candidates."""
        return {name: values[self.eligible] for name, values in self.candidates.items()}

    @property
    def nearest(self) -> dict[str, Any]:
        """The candidate at the least distance, eligible or not. It is not an estimate."""
        return point_at(self.candidates, self._ranking()[0])

    def _ranking(self) -> np.ndarray:
        return np.lexsort((self._overshoot, self.distance))

    def bounds(
        self, target: str | Callable[[dict[str, Any]], float] | ArrayLike
    ) -> tuple[float, float]:
        """The least and greatest value of a quantity over the set; NaN if the set is empty.

        They cover its true value whenever the set covers the true parameter (Lemma 2 of Bai and
        others, 2021). For a quantity that must itself be simulated, see `simulate_bounds`.

        Parameters
        ----------
        target
            A parameter's name, a function of a dict of parameters, or one value for each candidate.
        """
        eligible = self.eligible
        if isinstance(target, str):
            checks.known_names("target", [target], list(self.candidates))
            values = self.candidates[target][eligible]
        elif callable(target):
            results = [target(point_at(self.candidates, k)) for k in np.flatnonzero(eligible)]
            values = checks.floats("The result of target", results)
        elif (values := checks.floats("target", target)).shape == eligible.shape:
            values = values[eligible]
        else:
            raise ValueError(
                f"target has shape {values.shape}. Give one value for each of the "
                f"{len(eligible):,} candidates, a parameter's name, or a function."
            )
        if values.size != eligible.sum():
            raise ValueError(f"target gave shape {values.shape[1:]} at a point. Give one number.")
        if np.isnan(values).any():
            where = point_at(self.candidates, np.flatnonzero(eligible)[np.isnan(values).argmax()])
            raise ValueError(f"target is NaN at the eligible point {where}. Give a number there.")
        doubts.warn(self._bounds_doubts([target] if isinstance(target, str) else self._varied))
        return (float(values.min()), float(values.max())) if values.size else (np.nan, np.nan)

    def _at_edge(self, names: Sequence[str]) -> list[str]:
        """The parameters in which the set reaches an end of the values tried."""
        reached = []
        for name in names:
            values = self.candidates[name]
            low, high = np.quantile(values, [_EDGE, 1 - _EDGE])
            if low < high and np.any(self.eligible & ((values <= low) | (values >= high))):
                reached.append(name)
        return reached

    def _bounds_doubts(self, names: Sequence[str]) -> list[doubts.Doubt]:
        if not (count := self.eligible.sum()):
            return [EmptySetWarning("The set is empty, so it gives no bounds.")]
        reasons = []
        if self.settings.search in ("bayes", "turbo"):
            reasons.append("a search looks for the middle of the set, not its ends")
        elif count < _FEW_ELIGIBLE * len(self._varied):
            reasons.append(f"only {count} candidate(s) are eligible, so try more")
        if edge := self._at_edge(names):
            reasons.append(f"the set reaches the edge of the values tried for {', '.join(edge)}")
        message = f"Bounds from this set may be too narrow: {'; '.join(reasons)}."
        return [NarrowBoundsWarning(message)] if reasons else []

    def _ranges(self) -> dict[str, list[Any]]:
        return {name: [x.min(), x.max()] for name, x in self.points.items() if x.size}

    def _table(self) -> Table:
        verdicts = {"distance": self.distance, "threshold": self.threshold}
        if self.pvalue is not None:
            verdicts["pvalue"] = self.pvalue
        verdicts["eligible"] = self.eligible
        return beside(self.candidates, verdicts)

    def _fields(self) -> dict[str, Any]:
        return {
            "level": self.level,
            "settings": dataclasses.asdict(self.settings),
            "ranges": self._ranges(),
            "nearest": self.nearest,
            "candidates": self.candidates,
            "distance": self.distance,
            "threshold": self.threshold,
            "pvalue": self.pvalue,
            "eligible": self.eligible,
        }

    def _report(self) -> list[str | Table]:
        how, count = self.settings, int(self.eligible.sum())
        source = f" tried by {_SEARCHES[how.search]}" if how.search else ""
        limit = "" if self.pvalue is not None else f" {np.fmax.reduce(self.threshold):.4g},"
        report: list[str | Table] = [
            f"{100 * self.level:g}% eligibility set: {count:,} of {len(self.distance):,} "
            f"candidates{source}.",
            f"{how.observations:,} observed rows against {how.size:,} simulated at each candidate, "
            f"by the {DISTANCES[how.distance].label} over {how.features:,} feature(s). The "
            f"threshold is{limit} from {how.threshold_source}.",
        ]
        if count:
            ranges, names = self._ranges(), self._varied
            tried = [self.candidates[name] for name in names]
            report.append(
                {
                    "parameter": names,
                    "least eligible": [ranges[name][0] for name in names],
                    "greatest eligible": [ranges[name][1] for name in names],
                    "tried": [f"{show(x.min())} to {show(x.max())}" for x in tried],
                }
            )
            report += map(str, self._bounds_doubts(names))
        shown = self._ranking()[: min(1 if count else 5, np.count_nonzero(~self.refused))]
        hidden = {*self.candidates, "eligible"} - {*self._varied}
        nearest = {x: np.asarray(c)[shown] for x, c in self._table().items() if x not in hidden}
        return [*report, "Nearest to the observations:", nearest]

    def plot(
        self,
        kind: str | None = None,
        *,
        names: Sequence[str] | None = None,
        truth: Mapping[str, float] | None = None,
        ax: Any = None,
    ) -> "Figure":
        """Draw the set.

        Parameters
        ----------
        kind
            ``"distance"`` against each parameter, the set in ``"pairs"`` of parameters, or the
            ``"progress"`` of a search. By default, pairs for two to six parameters if any
            candidate is eligible, and otherwise the distance.
        names
            The parameters to show. By default, all that vary.
        truth
            Known values to mark, as in a simulation study.
        """
        from sbi_meta.plots import eligibility

        checks.known_names("truth", truth or (), list(self.candidates))
        shown = checks.listed(self._varied if names is None else names)
        checks.known_names("names", shown, list(self.candidates))
        if kind is None:
            kind = "pairs" if 2 <= len(shown) <= 6 and self.eligible.any() else "distance"
        kind = checks.choice("kind", kind, ["distance", "pairs", "progress"])
        if len(shown) < (least := 2 if kind == "pairs" else 1):
            raise ValueError(f"names is {shown}. A {kind} plot needs {least} or more parameters.")
        verdicts = eligibility.Verdicts(
            self.candidates,
            self.distance,
            self.threshold,
            self.eligible,
            self.refused,
            self.level,
            DISTANCES[self.settings.distance].label,
            by_permutation=self.pvalue is not None,
            truth={x: checks.finite("truth", value).item() for x, value in (truth or {}).items()},
        )
        if kind == "progress":
            return eligibility.search_progress(verdicts, ax)
        draw = eligibility.pair_panels if kind == "pairs" else eligibility.distance_panels
        return draw(verdicts, self._transforms(shown), ax)

    def _transforms(self, names: Sequence[str]) -> dict[str, str]:
        return {name: "log" if name in self._log else "none" for name in names}
