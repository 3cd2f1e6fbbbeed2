"""The results of `ht` and `ci`."""

import functools
import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from sbi_meta.core import checks
from sbi_meta.core.doubts import (
    Doubt,
    ExtrapolationWarning,
    InvertedIntervalWarning,
    UnboundedIntervalWarning,
    warn,
)
from sbi_meta.core.result import Result, Table
from sbi_meta.core.space import NaturalValues
from sbi_meta.core.transforms import Transform
from sbi_meta.metamodel.analyses import Analyses
from sbi_meta.metamodel.analysis import Analysis, plain
from sbi_meta.metamodel.nulls import read_nulls
from sbi_meta.metamodel.simll import SimLL
from sbi_meta.results.moments import residual_plot
from sbi_meta.results.profile import ProfileResult, fitted_profile
from sbi_meta.results.region import Region, find_region

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Ends = tuple[np.ndarray, np.ndarray, np.ndarray]  # Lower, upper and inverted, for each level.
PLOT_KINDS = ("fit", "slope", "region", "residuals", "acf")
_REGION_SIZE = 121
_NEAR = 0.25  # Of the simulated range. An end further outside it rests on the fit's form alone.


@dataclass(frozen=True, eq=False, repr=False)
class MetamodelResult(Result):
    """What tests and intervals for the parameter or the MESLE share."""

    _analyses: Analyses

    # Fields of `to_dict` that are not attributes above. Those under R's names are on the
    # estimation scale, and exist where R gives them.
    method: ClassVar[str]
    names: ClassVar[list[str]]
    transforms: ClassVar[dict[str, str]]
    meta_model_MLE_for_parameter: ClassVar[Any]
    meta_model_MLE_for_MESLE: ClassVar[Any]
    regression_estimates: ClassVar[dict[str, Any]]
    updated_weights: ClassVar[np.ndarray]
    pval_cubic: ClassVar[float]
    K1: ClassVar[Any]
    K2: ClassVar[Any]
    error_variance: ClassVar[float]
    max_lag: ClassVar[int]
    degree: ClassVar[int]
    blocks: ClassVar[int]

    @property
    def simll(self) -> SimLL:
        """The simulations, with the weights that were given."""
        return self._analyses.simll

    @property
    def estimate(self) -> dict[str, float]:
        """The estimate on the natural scale, by name."""
        found = self._estimate.items()
        return NaturalValues({k: float(self._transforms[k].to_natural(x)) for k, x in found})

    def interval(self, name: str | None = None, level: float | None = None) -> tuple[float, float]:
        """One parameter's interval on the natural scale, with any others profiled out.

        The level defaults to the one asked for, or else to 0.95. Where the confidence set is two
        rays, this is the parameter's whole range.
        """
        name = self._named(name)
        (lower,), (upper,), (inverted,) = self._ends(name, np.array([self._one_level(level)]))
        ends = (-np.inf, np.inf) if inverted else (lower, upper)
        lower, upper = self._transforms[name].natural_ends(*ends).tolist()
        return lower, upper

    def test(self, null_value: Mapping[str, ArrayLike]) -> "TestResult":
        """Test natural-scale values by name, with any other parameters profiled out."""
        nulls, tested = read_nulls(null_value, self._transforms, natural=True)
        pvalues = self._pvalues(nulls, tested)
        return TestResult(self._analyses, nulls, tested, pvalues, doubts=self.doubts)

    def profile(self, name: str | None = None, level: ArrayLike | None = None) -> ProfileResult:
        """The fitted polynomial along one parameter's ridge, and that ridge's path."""
        name, levels = self._named(name), self._levels if level is None else checks.levels(level)
        return fitted_profile(self._analyses.holding(name), name, levels, self._ends(name, levels))

    def region(self, first: str, second: str, *, size: int = 81) -> dict[str, np.ndarray]:
        """Joint p-values for two parameters on a grid, with any others profiled out.

        Returns `size` by `size` arrays: the two natural-scale values under their names, and
        ``"pvalue"``. The region at a level is where the p-value exceeds 1 - level. The robust
        method warns if it runs past the simulated range.
        """
        pair = (self._named(first), self._named(second))
        if first == second:
            raise ValueError(f"Both parameters are {first!r}. Name two different ones.")
        size = checks.whole_number("size", size, 2)
        region = self._region(pair, size, self._levels.max())
        grid = np.meshgrid(region.x, region.y)
        natural = {x: self._transforms[x].to_natural(z) for x, z in zip(pair, grid, strict=True)}
        return {**natural, "pvalue": region.pvalues}

    def plot(
        self,
        kind: str = "fit",
        *,
        level: ArrayLike | None = None,
        truth: Mapping[str, float] | None = None,
        ax: Any = None,
    ) -> "Figure":
        """Draw the result.

        ``"fit"`` shows the simulations, the fitted polynomial and the interval. Beneath them, or
        alone as ``"slope"``, is the fit's slope with its confidence band: the interval is where
        that covers zero. ``"region"`` shows the joint region of each pair of parameters,
        ``"residuals"`` the fit's residuals, and ``"acf"`` the autocorrelation of the pieces'
        slopes. In a simulation study, `truth` marks natural-scale values by name.
        """
        from sbi_meta.plots import curves, diagnostics

        kind = checks.choice("kind", kind, PLOT_KINDS)
        marked: dict[str, float] = {}
        if truth is not None:
            values, names = read_nulls(truth, self._transforms, natural=True)
            marked = dict(zip(names, values[0], strict=True))
        if kind in ("fit", "slope"):
            each = [self.profile(x, level)._curve(marked.get(x, np.nan)) for x in self._drawn]
            return (curves.draw if kind == "fit" else curves.draw_slopes)(each, ax)
        if kind == "acf":
            return diagnostics.acf(self._analysis.names, self._analysis.piece_slopes(), ax)
        if kind == "residuals":
            return residual_plot(self._analysis.sample, self._analysis.fit.weighted_residuals, ax)
        if len(self.simll.names) < 2:
            raise ValueError("A region needs two parameters, and there is one. Use kind='fit'.")
        levels = self._levels if level is None else checks.levels(level)
        pairs = itertools.combinations(self.simll.names, 2)
        regions = [self._region(pair, _REGION_SIZE, levels.max()) for pair in pairs]
        return diagnostics.regions(regions, self._transforms, self._estimate, marked, levels, ax)

    @property
    def _analysis(self) -> Analysis:
        return self._analyses.holding()

    @functools.cached_property
    def _estimate(self) -> dict[str, float]:
        """On the estimation scale."""
        return self._analyses.estimate

    @property
    def _transforms(self) -> dict[str, Transform]:
        return self.simll.space.transforms

    @property
    def _reported(self) -> tuple[str, ...]:
        """The names that have an interval."""
        return self.simll.names

    @property
    def _drawn(self) -> Sequence[str]:
        return self._reported

    @property
    def _levels(self) -> np.ndarray:
        return np.array([0.95])

    def _one_level(self, level: float | None) -> float:
        own = self._levels[0] if len(self._levels) == 1 else 0.95
        return checks.one_level(own if level is None else level)

    def _ends(self, name: str, levels: np.ndarray) -> Ends:
        analysis, k = self._analyses.of(name)
        return analysis.slope.interval(k, levels)

    def _pvalues(self, nulls: np.ndarray, tested: Sequence[str]) -> np.ndarray:
        return self._analyses.pvalues(nulls, tested)

    def _region(self, pair: Sequence[str], size: int, level: float) -> Region:
        region = find_region(self._analyses, self._pvalues, pair, size, level)
        if self._analyses.options.method == "robust":
            warn(region.check_reach(level))
        return region

    def _named(self, name: str | None) -> str:
        names = self._reported
        if name is None and len(names) > 1:
            raise ValueError(f"Name the parameter: one of {', '.join(names)}.")
        chosen = names[0] if name is None else name
        checks.known_names("name", [str(chosen)], names)
        return chosen

    def _fields(self) -> dict[str, Any]:
        options, names = self._analyses.options, self.simll.names
        estimate = np.array([self._estimate[name] for name in names])
        return {
            f"meta_model_MLE_for_{options.target}": plain(estimate),
            **self._fit_fields,
            "method": options.method,
            "names": list(names),
            "transforms": self.simll.transforms,
            "estimate": self.estimate,
        }

    @property
    def _fit_fields(self) -> dict[str, Any]:
        return self._analysis.fields

    def _heading(self, what: str) -> str:
        analysis, options = self._analysis, self._analysis.options
        target = "the MESLE" if options.target == "MESLE" else "the parameter"
        fit = f"robust, degree {analysis.fit.basis.degree}"
        details = [fit if options.method == "robust" else "quadratic metamodel"]
        details += [str(options.case)] if options.target == "parameter" else []
        details += ["weights adjusted"] if options.auto_adjust else []
        details += ["Wishart correction"] if options.mc_correction == "Wishart" else []
        left_out = len(analysis.sample.kept) - analysis.sample.size
        return (
            f"{what} for {target} ({', '.join(details)}), from {analysis.sample.size} simulations "
            f"of {analysis.sample.n} pieces"
            + (f"; {left_out} more have no weight." if left_out else ".")
        )

    def _cubic_check(self) -> list[str]:
        pvalue = self._analysis.fields.get("pval_cubic")
        if self._analysis.options.method == "robust":
            return []
        if pvalue is None:
            return ["The cubic check is left out: it needs more distinct points, and noise."]
        return [f"Cubic check: p = {pvalue:.3g}."]


@dataclass(frozen=True, eq=False, repr=False)
class TestResult(MetamodelResult):
    """The result of `ht` for the parameter or the MESLE.

    Attributes
    ----------
    null_value : ndarray, shape (n_nulls, n_tested)
        The nulls, on the estimation scale.
    tested : tuple of str
        The parameters that they refer to. Any others were profiled out.
    pvalue : ndarray, shape (n_nulls,)
    """

    __test__ = False  # Not a test case, whatever pytest thinks of the name.

    null_value: np.ndarray
    tested: tuple[str, ...]
    pvalue: np.ndarray
    Hypothesis_Tests: ClassVar[dict[str, np.ndarray]]

    @property
    def natural_null(self) -> dict[str, np.ndarray]:
        """The nulls on the natural scale, by name."""
        columns = zip(self.tested, self.null_value.T, strict=True)
        return {name: self._transforms[name].to_natural(values) for name, values in columns}

    def _fields(self) -> dict[str, Any]:
        nulls = self.null_value[:, 0] if len(self.tested) == 1 else self.null_value
        tests = {f"{self._analyses.options.target}_null": nulls, "pvalue": self.pvalue}
        return {
            "Hypothesis_Tests": tests,
            **super()._fields(),
            "natural_null": self.natural_null,
        }

    def _table(self) -> Table:
        labels = [self._transforms[name].label(name) for name in self.tested]
        columns = dict(zip(labels, self.null_value.T, strict=True)) | self.natural_null
        return {
            **{f"{name} null": values for name, values in columns.items()},
            "pvalue": self.pvalue,
        }

    def _report(self) -> list[str | Table]:
        values = {self._transforms[name].label(name): x for name, x in self._estimate.items()}
        estimates = ", ".join(f"{name} = {x:.6g}" for name, x in (values | self.estimate).items())
        return [
            self._heading("Tests"),
            f"Estimate: {estimates}.",
            self._table(),
            *self._cubic_check(),
        ]


@dataclass(frozen=True, eq=False, repr=False)
class IntervalResult(MetamodelResult):
    """The result of `ci`. The arrays have an entry for each parameter and, within it, level.

    Attributes
    ----------
    parameter : tuple of str
    level : ndarray
    lb, ub : ndarray
        The ends on the estimation scale, as in R.
    inverted : ndarray of 0 and 1
        1 where the set is the two rays outside `lb` and `ub`.
    natural_lb, natural_ub : ndarray
        The ends on the natural scale, as `interval` and the summary give them.
    """

    parameter: tuple[str, ...]
    level: np.ndarray
    lb: np.ndarray
    ub: np.ndarray
    inverted: np.ndarray
    confidence_interval: ClassVar[dict[str, np.ndarray]]

    @property
    def natural_lb(self) -> np.ndarray:
        return self.natural_interval["lb"]

    @property
    def natural_ub(self) -> np.ndarray:
        return self.natural_interval["ub"]

    @property
    def _levels(self) -> np.ndarray:
        return self.level[: len(self.level) // len(self._reported)]

    @property
    def natural_interval(self) -> dict[str, Any]:
        """The table of estimates and ends, on the natural scale."""
        rows = zip(self.parameter, self.lb, self.ub, strict=True)
        lower, upper = np.array([self._transforms[x].natural_ends(*ends) for x, *ends in rows]).T
        estimate = self.estimate
        return {
            "parameter": self.parameter,
            "level": self.level,
            "estimate": np.array([estimate[name] for name in self.parameter]),
            "lb": lower,
            "ub": upper,
            "inverted": self.inverted,
        }

    def _fields(self) -> dict[str, Any]:
        fields = super()._fields()
        table = {"level": self.level, "lb": self.lb, "ub": self.ub, "inverted": self.inverted}
        if len(self._transforms) > 1:
            table = {"parameter": np.array(self.parameter), **table}
        if self._analyses.options.target == "parameter":  # R's ci nests these; its ht does not.
            nested = {
                name: fields[name] for name in ("K1", "K2", "error_variance") if name in fields
            }
            key = "meta_model_MLE_for_parameter"
            fields[key] = {"parameter": fields[key], **nested}
        return {"confidence_interval": table, **fields, "natural_interval": self.natural_interval}

    def _table(self) -> Table:
        return {**self.natural_interval, "estimation_lb": self.lb, "estimation_ub": self.ub}

    def _interval_table(self) -> Table:
        table = self.natural_interval
        del table["inverted"]
        if self.simll.labels != self.simll.names:
            labels = [self._transforms[name].label(name) for name in self.parameter]
            table |= {"fitted as": labels, "from": self.lb, "to": self.ub}
        if self.inverted.any():
            table["set"] = np.where(self.inverted, "OUTSIDE the ends", "between the ends")
        return table

    def _report(self) -> list[str | Table]:
        return [self._heading("Confidence intervals"), self._interval_table(), *self._cubic_check()]


def interval_columns(
    names: Sequence[str], levels: np.ndarray, ends: Sequence[tuple[np.ndarray, ...]]
) -> dict[str, Any]:
    """The arrays of an `IntervalResult`, from each parameter's ends."""
    lower, upper, inverted = map(np.concatenate, zip(*ends, strict=True))
    return {
        "parameter": tuple(name for name in names for _ in levels),
        "level": np.tile(levels, len(names)),
        "lb": lower,
        "ub": upper,
        "inverted": inverted.astype(int),
    }


def check_shapes(columns: dict[str, Any]) -> list[Doubt]:
    """Doubts about sets that are not ordinary intervals."""

    def listed(chosen: np.ndarray) -> str:
        rows = zip(np.array(columns["parameter"])[chosen], columns["level"][chosen], strict=True)
        return ", ".join(f"{name} at {100 * level:g}%" for name, level in rows)

    remedy = "The curvature is too weak beside the noise: widen the range, or simulate more."
    doubts: list[Doubt] = []
    if (inverted := columns["inverted"] == 1).any():
        doubts.append(
            InvertedIntervalWarning(
                f"The confidence set for {listed(inverted)} is inverted: it is everything outside "
                f"lb and ub, not between them. {remedy}"
            )
        )
    if (unbounded := np.isinf(columns["ub"] - columns["lb"])).any():
        doubts.append(
            UnboundedIntervalWarning(
                f"The confidence set for {listed(unbounded)} is unbounded. {remedy}"
            )
        )
    return doubts


def is_beyond(analysis: Analysis, k: int, ends: Ends, slack: float = 0.0) -> bool:
    """Whether an ordinary interval ends outside the points, by over `slack` of their range."""
    x, (lower, upper, inverted) = analysis.sample.points[:, k], ends
    gaps = np.array([x.min() - lower, upper - x.max()])
    return bool(((gaps > slack * np.ptp(x)) & (gaps < np.inf) & (inverted == 0)).any())


def check_reach(
    intervals: Iterable[tuple[Analysis, int, Ends]], *, is_window: bool = False
) -> list[Doubt]:
    """A doubt about ends beyond the points. A window is as wide as its fit holds: no slack."""
    slack = 0.0 if is_window else _NEAR
    names = [x.names[k] for x, k, ends in intervals if is_beyond(x, k, ends, slack)]
    fault = (
        "reaches past the window in which a polynomial fits, so that end is extrapolated, and is "
        "too near if the likelihood levels off."
        if is_window
        else "ends far outside the simulated range, where the fit is a guess. Widen the range, or "
        "let infer choose it."
    )
    return [ExtrapolationWarning(f"The interval for {', '.join(names)} {fault}")] if names else []
