"""The result of `infer`."""

import functools
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtri

from sbi_meta.core import checks, doubts
from sbi_meta.core.digits import loglik_text
from sbi_meta.core.result import Result, Table
from sbi_meta.core.space import Coordinates, NaturalValues
from sbi_meta.core.transforms import Transform
from sbi_meta.metamodel.nulls import read_nulls
from sbi_meta.results import report, wording
from sbi_meta.results.answers import Answer, check_peaks, reaching, statistic_error, tail_pvalues
from sbi_meta.results.metamodel import PLOT_KINDS, Ends, IntervalResult, TestResult
from sbi_meta.results.profile import ProfileResult

_VISIBLE_SHORTFALL = 0.25  # Of log-likelihood: half a unit of AIC.


class Basis(NamedTuple):
    """What a fit rests on, for comparisons and reports."""

    data: str | None  # A fingerprint of the observations
    pieces: int
    free: int  # How many parameters; a simplex has one fewer than its shares
    held: dict[str, float]
    simplexes: Sequence[tuple[str, ...]]
    is_unbiased: bool
    jensen_bias: float  # How much too low `loglik` may be, if the simulator is a filter


class Resumable(Protocol):
    """The search behind a result."""

    def extend(self, budget: int | None, **options: Any) -> "InferResult": ...

    def save(self, path: str | os.PathLike[str]) -> None: ...

    def joint_pvalues(self, names: Sequence[str], nulls: np.ndarray) -> np.ndarray | None: ...


@dataclass(frozen=True, eq=False, repr=False)
class InferResult(IntervalResult):
    """Estimates and intervals. `estimate`, `interval`, `test` and `profile` use the natural scale.

    `simll` holds the simulations. Only those in the metamodel's last window have weight, so
    ``ci(result.simll, method="robust")`` repeats the intervals that the metamodel gave.
    Without a window, those about the maximum have it.

    Attributes
    ----------
    params : dict
        Every parameter of the model at the estimate, with those that were fixed.
    methods : dict
        ``"metamodel"`` or ``"profile"``, for each quantity that has an interval.
    reasons : dict
        Why ``method="auto"`` chose the profile, where it did.
    robust_factors : dict
        For each profile, the multiple of chi-squared's cut-off that the data called for. It is 1
        unless their scatter contradicts the model.
    loglik, loglik_se : float
        The log-likelihood at the estimate, from simulations that played no part in choosing it.
        With ``method="metamodel"``, it is read from the polynomial.
    peaks : list of dict
        The distinct maxima, highest first: each one's ``params``, ``loglik``, ``loglik_se``, and
        how many ``starts`` reached it.
    rounds : list of dict
        Each round's ``phase``, its number of ``simulations`` and ``particles``, how many
        ``failed``, and the ``best`` log-likelihood.
    budget, trajectories : int
        How many simulations were run, and the sum of their particles, if that is known.
    undetermined : tuple of str
        The quantities with no ordinary interval; `doubts` says why. `interval` gives their whole
        range.
    n_failed : int
        How many simulations gave ``-inf``, NaN or an error.
    n_plunged : int
        How many in the last window lay so far below the rest that they were given weight zero.
    advice : dict
        For each quantity that the metamodel gave: ``noise_share``, the share of the interval's
        variance that is simulation noise; ``budget_for_a_tenth``, the total budget that would bring
        it to 0.1; ``narrowing``, the share of the 95% interval's width that endless simulation
        would remove; ``jensen_shift``, the estimated distance from the estimate to the likelihood's
        maximum on the estimation scale, with its ``_se``, its size ``_over_width`` of the 95%
        interval, and whether it is ``_reliable``; and ``more_particles``.
    approximate_filter : dict or None
        If the likelihood is approximate: the ``filter`` in words, and any ``blocks``. By quantity,
        ``movement`` is how far larger blocks would move the interval, in widths, with its
        ``movement_se``, and ``is_moved`` is whether that raised a caution.
    """

    params: dict[str, float]
    methods: dict[str, str]
    reasons: dict[str, str]
    robust_factors: dict[str, float]
    loglik: float
    loglik_se: float
    peaks: list[dict[str, Any]]
    rounds: list[dict[str, Any]]
    budget: int
    trajectories: int | None
    undetermined: tuple[str, ...]
    n_failed: int
    n_plunged: int
    advice: dict[str, dict[str, Any]]
    approximate_filter: dict[str, Any] | None = field(default=None, kw_only=True)
    _answers: Mapping[str, Answer]
    _maximum: Mapping[str, tuple[float, Transform]]  # Every quantity, with or without an interval.
    _ascents: Sequence[np.ndarray]  # Each start's log-likelihood, step by step.
    _approximation: tuple[Coordinates, np.ndarray, np.ndarray, np.ndarray]
    _ridge_points: Sequence[tuple[np.ndarray, np.ndarray, float]]
    _shortfalls: Mapping[str, float]  # How far Jensen bias puts each profile below `loglik`.
    _next_drop: float  # From the maximum to the highest peak that the intervals leave out.
    _first_error: str | None
    _basis: Basis
    _search: Resumable
    n_used: ClassVar[int]

    @property
    def estimate(self) -> dict[str, float]:
        """The estimate on the natural scale, by name. `params` has the fixed values too."""
        return NaturalValues(super().estimate, beside=self.params)

    def extend(self, budget: int | None = None, **options: Any) -> "InferResult":
        """Run at most `budget` more simulations, and return a new result from old and new together.

        Without a `budget`, it goes on until the ends are steady. `time_limit`, `workers`,
        `executor`, `checkpoint` and `progress` may be given anew; an executor is not remembered.
        A fit that `read_fit` gave needs its `simulator` and any `derived` again. A new name in
        `derived` adds that quantity to the fit.
        """
        return self._search.extend(budget, **options)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit and its simulations to an ``.npz`` file, which `read_fit` opens."""
        self._search.save(path)

    def report(self, format: str = "markdown") -> str:
        """The table of intervals, the methods in words and any cautions, for a paper.

        `format` is ``"markdown"``, or ``"latex"``, which needs no package.
        """
        return report.report(self, format)

    def test(self, null_value: Mapping[str, ArrayLike]) -> TestResult:
        """Test natural-scale values by name, with any other parameters profiled out.

        For a null past the fit's points, or of several profiled parameters, this first simulates,
        unless the fit had a budget or was read from a file. The result's ``statistic`` is on
        the chi-squared scale, and ``statistic_se`` is its Monte Carlo error.
        """
        is_estimate = isinstance(null_value, NaturalValues)
        known = self.simll.space.transforms if is_estimate else self._transforms
        nulls, tested = read_nulls(null_value, known, natural=True)
        if len(tested) == 1:
            name = self._named(tested[0])
            answer, pvalues, new = tail_pvalues(
                self._answers[name], name, nulls[:, 0], self._levels.max()
            )
            sides = [[(answer, int(x > answer.estimate))] for x in nulls[:, 0]]
        else:
            by_ratio, new = self._search.joint_pvalues(tested, nulls), []
            pvalues = self._pvalues(nulls, tested) if by_ratio is None else by_ratio
            answers = [self._answers[name] for name in tested if name in self._answers]
            sides = [[(answer, side) for answer in answers for side in (0, 1)]] * len(nulls)
        statistics = chdtri(len(tested), pvalues)
        errors = np.array([statistic_error(*pair) for pair in zip(statistics, sides, strict=True)])
        doubts.warn(new := new + check_peaks(self._next_drop, pvalues.min()))
        found = {str(doubt): doubt for doubt in (*self.doubts, *new)}.values()
        columns = nulls, tested, pvalues, statistics, errors
        return _FitTest(self._analyses, *columns, self, doubts=tuple(found))

    def profile(self, name: str | None = None, level: ArrayLike | None = None) -> ProfileResult:
        """One quantity's profile log-likelihood, its cut-off, and the ridge's path."""
        levels = self._levels if level is None else checks.levels(level)
        found = self._answer(name := self._named(name), levels.max()).profile(levels)
        if (shortfall := self._shortfalls[name]) < _VISIBLE_SHORTFALL:
            return found
        message = (
            f"These values are means of simulated log-likelihoods, and lie about {shortfall:.2g} "
            "below the log-likelihood. Compare models by the fit's `loglik`, or use more particles."
        )
        return replace(found, doubts=(doubts.JensenBiasWarning(message),))

    @property
    def approximation(self) -> tuple[Coordinates, np.ndarray, np.ndarray]:
        """The search's coordinates, the maximum in them, and a root of its rough covariance.

        For a panel that was fitted unit by unit, they are those of its first search.
        """
        return self._approximation[:3]

    @property
    def approximate_ends(self) -> np.ndarray:
        """Those coordinates' rough 95% ends, in two rows. An end at a bound is infinite."""
        return self._approximation[3]

    @property
    def approximate_ridges(self) -> Sequence[tuple[np.ndarray, np.ndarray, float]]:
        """Points of the profiles in those coordinates, each with such a root and its drop."""
        return self._ridge_points

    def confidence_set(
        self, name: str | None = None, level: float | None = None
    ) -> list[tuple[float, float]]:
        """The stretches that make up the set, which a rival peak can split. See `interval`."""
        name, level = self._named(name), self._one_level(level)
        answer = self._answer(name, level)
        parts = answer.parts(level)
        return sorted(tuple(answer.transform.natural_ends(*part).tolist()) for part in parts)  # type: ignore[misc]

    def plot(
        self,
        kind: str = "fit",
        *,
        level: ArrayLike | None = None,
        truth: Mapping[str, float] | None = None,
        ax: Any = None,
    ) -> Any:
        """Draw the result.

        ``"fit"`` shows each profile with its cut-off and interval, and ``"starts"`` how the starts
        of a global search converged. The other kinds are the metamodel's, as for `ci`.
        """
        if checks.choice("kind", kind, (*PLOT_KINDS, "starts")) != "starts":
            return super().plot(kind, level=level, truth=truth, ax=ax)
        if not self._ascents:
            raise ValueError("There was one start. Give ranges in `start` for a global search.")
        from sbi_meta.plots.curves import ascents

        return ascents(self._ascents, [peak["loglik"] for peak in self.peaks], ax)

    @functools.cached_property
    def simulation_error(self) -> dict[str, Any]:
        """How far another seed would move each figure.

        These are standard errors of ``estimate``, ``lb`` and ``ub`` on the natural scale, by
        ``parameter`` and ``level``. An end at a bound has NaN.
        """
        spans = []
        for answer in self._answers.values():
            x = np.array(
                [np.full(len(self._levels), answer.estimate), *answer.ends(self._levels)[:2]]
            )
            errors, natural = answer.errors(self._levels), answer.transform.to_natural
            with np.errstate(invalid="ignore"):  # A far end may overflow on the natural scale.
                own, *ends = np.abs(natural(x + errors) - natural(x - errors)) / 2
            spans.append([own, *answer.transform.in_natural_order(ends)])
        columns = dict(zip(("estimate", "lb", "ub"), np.hstack(spans), strict=True))
        return {"parameter": self.parameter, "level": self.level, **columns}

    @property
    def _estimate(self) -> dict[str, float]:  # type: ignore[override]
        return {name: value for name, (value, _) in self._maximum.items()}

    @property
    def _transforms(self) -> dict[str, Transform]:
        return {name: transform for name, (_, transform) in self._maximum.items()}

    @property
    def _reported(self) -> tuple[str, ...]:
        return tuple(self._answers)

    @property
    def _drawn(self) -> Sequence[str]:
        drawn = [name for name, answer in self._answers.items() if answer.has_profile]
        return drawn or self._reported

    def _named(self, name: str | None) -> str:
        if name in self._maximum and name not in self._answers:
            raise ValueError(f"{name} has no interval, as `intervals` left it out. Name it there.")
        return super()._named(name)

    def _ends(self, name: str, levels: np.ndarray) -> Ends:
        return self._answer(name, levels.max()).ends(levels)

    def _answer(self, name: str, level: float) -> Answer:
        """Measured as far as a level above the fit's own, with a warning of any new doubt."""
        answer = self._answers[name]
        if level <= self._levels.max():
            return answer
        answer, found = reaching(answer, name, level, self._levels.max())
        doubts.warn(found + check_peaks(self._next_drop, 1 - level))
        return answer

    def _pvalues(self, nulls: np.ndarray, tested: Sequence[str]) -> np.ndarray:
        if len(tested) == 1:
            return self._answers[self._named(tested[0])].pvalues(nulls[:, 0])
        checks.known_names("A joint test", tested, self.simll.names)
        if any(name in self.undetermined for name in tested):
            return np.ones(len(nulls))
        if profiled := [name for name in tested if self.methods.get(name) != "metamodel"]:
            message = (
                "A joint test or region rests on a polynomial about the maximum, which was not "
                f"shown to hold for {', '.join(profiled)}. Take it as rough, or test one quantity "
                "at a time."
            )
            doubts.warn([doubts.MisfitWarning(message)])
        return super()._pvalues(nulls, tested)

    @functools.cached_property
    def _fit_fields(self) -> dict[str, Any]:  # type: ignore[override]
        try:
            return self._analysis.fields
        except ValueError:  # As with a single piece, which only profiles can use.
            return {}

    def _fields(self) -> dict[str, Any]:
        shared = {x.name for x in fields(IntervalResult)}
        return {
            **super()._fields(),
            "method": "robust" if "metamodel" in self.methods.values() else "profile",
            **{name: x for name, x in Result._fields(self).items() if name not in shared},
            "n_used": int(np.count_nonzero(self.simll.weights)),
            "undetermined": list(self.undetermined),
            "simulation_error": self.simulation_error,
        }

    def _table(self) -> Table:
        return {**super()._table(), **self._method_columns("robust_factor")}

    def _method_columns(self, heading: str) -> Table:
        columns: Table = {"method": [self.methods[name] for name in self.parameter]}
        if any(factor != 1 for factor in self.robust_factors.values()):
            factors = (self.robust_factors.get(name, np.nan) for name in self.parameter)
            columns = {**columns, heading: [float(f"{x:.3g}") for x in factors]}
        return columns

    def _report(self) -> list[str | Table]:
        return [
            wording.title(self),
            self._interval_table(),
            *wording.approximation(self.approximate_filter),
            *wording.next_step(self),
        ]

    def _interval_table(self) -> Table:
        table = {x: list(column) for x, column in self.natural_interval.items() if x != "inverted"}
        rows = report.rows(self)
        table["estimate"] = [row.estimate for row in rows]
        for k, end in enumerate(("lb", "ub")):
            table[end] = [row.ends[k] if row.is_determined else "none" for row in rows]
            errors = ["none" if np.isnan(x) else f"{x:.2g}" for x in self.simulation_error[end]]
            table[f"{end} error"] = [
                "none" if not row.is_determined else "bound" if row.at_bounds[k] else error
                for row, error in zip(rows, errors, strict=True)
            ]
        return {**table, **self._method_columns("robust factor")}

    def diagnostics(self) -> str:
        """How the search went: its phases, why each method was chosen, and the noise."""
        return wording.diagnostics(self)


@dataclass(frozen=True, eq=False, repr=False)
class _FitTest(TestResult):
    """A test of a fit. Its estimates, intervals and plots are the fit's.

    For a profile, `statistic` is twice the drop, over any robust factor. In general it is the value
    of chi-squared that has the p-value.
    """

    statistic: np.ndarray
    statistic_se: np.ndarray
    _fit: InferResult

    def test(self, null_value: Mapping[str, ArrayLike]) -> TestResult:
        return self._fit.test(null_value)

    def profile(self, name: str | None = None, level: ArrayLike | None = None) -> ProfileResult:
        return self._fit.profile(name, level)

    @property
    def _estimate(self) -> dict[str, float]:  # type: ignore[override]
        return self._fit._estimate

    @property
    def _transforms(self) -> dict[str, Transform]:
        return self._fit._transforms

    @property
    def _reported(self) -> tuple[str, ...]:
        return self._fit._reported

    @property
    def _fit_fields(self) -> dict[str, Any]:
        return {"methods": self._fit.methods, **self._statistics}

    @property
    def _statistics(self) -> dict[str, np.ndarray]:
        return {"statistic": self.statistic, "statistic_se": self.statistic_se}

    def _table(self) -> Table:
        return {**super()._table(), **self._statistics}

    def _ends(self, name: str, levels: np.ndarray) -> Ends:
        return self._fit._ends(name, levels)

    def _pvalues(self, nulls: np.ndarray, tested: Sequence[str]) -> np.ndarray:
        return self._fit._pvalues(nulls, tested)

    def _report(self) -> list[str | Table]:
        nulls = {f"{name} null": values for name, values in self.natural_null.items()}
        columns = {
            "statistic": list(map(loglik_text, self.statistic, self.statistic_se)),
            "error": ["none" if np.isnan(x) else f"{x:.2g}" for x in self.statistic_se],
            "pvalue": [f"{x:.2g}" for x in self.pvalue],
        }
        return [f"Estimate: {checks.named_values(self.estimate)}.", {**nulls, **columns}]
