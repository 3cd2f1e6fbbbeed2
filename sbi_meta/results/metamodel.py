"""The results of `ht` and `ci`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from sbi_meta.core import checks
from sbi_meta.core.doubts import Doubt, InvertedIntervalWarning, UnboundedIntervalWarning
from sbi_meta.core.result import Result, Table
from sbi_meta.metamodel.analysis import Analysis, plain
from sbi_meta.metamodel.simll import SimLL

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class MetamodelResult(Result):
    """What tests and intervals for the parameter or the MESLE share."""

    _analysis: Analysis

    @property
    def simll(self) -> SimLL:
        """The simulations, with the weights that were given."""
        return self._analysis.sample.simll

    @property
    def estimate(self) -> dict[str, float]:
        """The estimate on the natural scale, by name."""
        natural = self.simll.to_natural(self._analysis.slope.estimate)
        return {name: float(value) for name, value in natural.items()}

    def interval(self, name: str | None = None, level: float = 0.95) -> tuple[float, float]:
        """One parameter's interval on the natural scale, with any others profiled out.

        Where the confidence set is two rays, this is the parameter's whole range.
        """
        k = self._index(name)
        (lower,), (upper,), (inverted,) = self._ends(k, np.array([checks.one_level(level)]))
        ends = np.array([-np.inf, np.inf] if inverted else [lower, upper])
        lower, upper = self._natural(k, ends).tolist()
        return lower, upper

    def region(self, first: str, second: str, *, size: int = 81) -> dict[str, np.ndarray]:
        """Joint p-values for two parameters on a grid, with any others profiled out.

        Returns `size` by `size` arrays: the two natural-scale values under their names, and
        ``"pvalue"``. The region at a level is where the p-value exceeds 1 - level.
        """
        pair = [self._index(first), self._index(second)]
        if first == second:
            raise ValueError(f"Both parameters are {first!r}. Name two different ones.")
        size = checks.whole_number("size", size, 2)
        grid = np.meshgrid(*(np.linspace(*self._span(k), size) for k in pair))
        pvalues = self._pvalues(np.column_stack([axis.ravel() for axis in grid]), pair)
        return {
            first: self._natural(pair[0], grid[0]),
            second: self._natural(pair[1], grid[1]),
            "pvalue": pvalues.reshape(size, size),
        }

    def plot(self, kind: str = "fit", *, level: ArrayLike | None = None) -> "Figure":
        """Draw the result.

        ``"fit"`` shows the simulations with the fitted curve and intervals, ``"region"`` the
        joint region of each pair of parameters, ``"residuals"`` the fit's residuals, and
        ``"acf"`` the autocorrelation of the pieces' slopes.
        """
        from sbi_meta.plots import metamodel

        kind = checks.choice("kind", kind, ("fit", "region", "residuals", "acf"))
        if kind in ("residuals", "acf"):
            return getattr(metamodel, kind)(self)
        return getattr(metamodel, kind)(
            self, self._levels if level is None else checks.levels(level)
        )

    @property
    def _levels(self) -> np.ndarray:
        return np.array([0.95])

    def _ends(self, k: int, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self._analysis.slope.interval(k, levels)

    def _pvalues(self, nulls: np.ndarray, which: Sequence[int]) -> np.ndarray:
        return self._analysis.slope.pvalues(nulls, which)

    def _span(self, k: int) -> tuple[float, float]:
        """A range that shows a joint region whole, or as far out as the simulations can speak."""
        (lower,), (upper,), (inverted,) = self._ends(k, np.array([0.998]))
        points = self._analysis.sample.points[:, k]
        least, most = points.min() - np.ptp(points) / 2, points.max() + np.ptp(points) / 2
        if inverted or lower >= most or upper <= least:
            return least, most
        return max(lower, least), min(upper, most)

    def _index(self, name: str | None) -> int:
        names = self.simll.names
        if name is None and len(names) > 1:
            raise ValueError(f"Name the parameter: one of {', '.join(names)}.")
        checks.known_names("name", [name or names[0]], names)
        return names.index(name or names[0])

    def _natural(self, k: int, values: Any) -> Any:
        return self.simll.space.transforms[self.simll.names[k]].to_natural(values)

    def _fields(self) -> dict[str, Any]:
        analysis, options = self._analysis, self._analysis.options
        return {
            f"meta_model_MLE_for_{options.target}": plain(analysis.slope.estimate),
            **analysis.fields,
            "method": options.method,
            "names": list(self.simll.names),
            "transforms": self.simll.transforms,
            "estimate": self.estimate,
        }

    def _heading(self, what: str) -> str:
        analysis, options = self._analysis, self._analysis.options
        target = "the MESLE" if options.target == "MESLE" else "the parameter"
        fit = f"robust, degree {analysis.fit.basis.degree}"
        details = [fit if options.method == "robust" else "quadratic metamodel"]
        details += [options.case] if options.target == "parameter" else []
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

    def _natural_nulls(self) -> dict[str, np.ndarray]:
        columns = zip(self.tested, self.null_value.T, strict=True)
        return {name: self._natural(self._index(name), values) for name, values in columns}

    def _fields(self) -> dict[str, Any]:
        nulls = self.null_value[:, 0] if len(self.tested) == 1 else self.null_value
        tests = {f"{self._analysis.options.target}_null": nulls, "pvalue": self.pvalue}
        return {
            "Hypothesis_Tests": tests,
            **super()._fields(),
            "natural_null": self._natural_nulls(),
        }

    def _table(self) -> Table:
        labels = [self.simll.labels[self._index(name)] for name in self.tested]
        columns = dict(zip(labels, self.null_value.T, strict=True)) | self._natural_nulls()
        return {
            **{f"{name} null": values for name, values in columns.items()},
            "pvalue": self.pvalue,
        }

    def _report(self) -> list[str | Table]:
        values = dict(zip(self.simll.labels, self._analysis.slope.estimate, strict=True))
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
        The ends on the estimation scale. `interval` gives the natural scale.
    inverted : ndarray of 0 and 1
        1 where the set is the two rays outside `lb` and `ub`.
    """

    parameter: tuple[str, ...]
    level: np.ndarray
    lb: np.ndarray
    ub: np.ndarray
    inverted: np.ndarray

    def interval(self, name: str | None = None, level: float | None = None) -> tuple[float, float]:
        """One parameter's interval on the natural scale, with any others profiled out.

        The level defaults to the one asked for, or to 0.95 if there were several. Where the
        confidence set is two rays, this is the parameter's whole range.
        """
        only = self._levels[0] if len(self._levels) == 1 else 0.95
        return super().interval(name, only if level is None else level)

    @property
    def _levels(self) -> np.ndarray:
        return self.level[: len(self.level) // len(self.simll.names)]

    def _natural_table(self) -> dict[str, Any]:
        rows = zip(map(self._index, self.parameter), self.lb, self.ub, strict=True)
        lower, upper = np.array([self._natural(k, np.array(ends)) for k, *ends in rows]).T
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
        if len(self.simll.names) > 1:
            table = {"parameter": np.array(self.parameter), **table}
        if self._analysis.options.target == "parameter":  # R's ci nests these; its ht does not.
            nested = {
                name: fields[name] for name in ("K1", "K2", "error_variance") if name in fields
            }
            key = "meta_model_MLE_for_parameter"
            fields[key] = {"parameter": fields[key], **nested}
        return {"confidence_interval": table, **fields, "natural_interval": self._natural_table()}

    def _table(self) -> Table:
        return {**self._natural_table(), "estimation_lb": self.lb, "estimation_ub": self.ub}

    def _interval_table(self) -> Table:
        table = self._natural_table()
        del table["inverted"]
        if self.simll.labels != self.simll.names:
            labels = [self.simll.labels[self._index(name)] for name in self.parameter]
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
