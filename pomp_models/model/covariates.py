"""Known quantities that vary with time."""

import copy
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from pomp_models.errors import ModelError
from pomp_models.model.dated import as_numbers, as_times, date_readings
from pomp_models.model.schedule import increasing_times
from pomp_models.model.units import unit_columns
from sbi_meta.times.timeline import Timeline

CovariatesAt = Callable[[np.ndarray], dict[str, np.ndarray]]


class Covariates:
    """A table of covariates, which model functions take by name.

    Parameters
    ----------
    times
        Increasing times or dates that cover the model's `t0` through its last observation.
    values
        One series for each name; a dict or a DataFrame. A table with a row for each time is a
        vector covariate. In a model with units, a DataFrame's columns are matched by name.
    interpolation
        ``"linear"``, or ``"step"`` to hold each value until the next time.

    Examples
    --------
    >>> Covariates([1990, 2000], {"rain": [4.0, 6.0]}).at([1995])
    {'rain': array([5.])}
    >>> Covariates([1990, 2000], {"weather": [[4.0, 10.0], [6.0, 20.0]]}).at([1995])
    {'weather': array([[ 5., 15.]])}
    """

    def __init__(
        self,
        times: ArrayLike,
        values: Mapping[str, ArrayLike],
        *,
        interpolation: Literal["linear", "step"] = "linear",
    ) -> None:
        if interpolation not in ("linear", "step"):
            raise ModelError(f"interpolation is {interpolation!r}. Use 'linear' or 'step'.")
        if not (isinstance(values, Mapping) or hasattr(values, "columns")):
            raise ModelError(
                "The covariates need names. Give a dict such as {'rain': values}, or a DataFrame."
            )
        self.interpolation: Literal["linear", "step"] = interpolation
        self._dates = copy.deepcopy(times) if (readings := date_readings(times)) else None
        if readings:  # Count in days until a model gives its own time unit.
            times = next(iter(readings.values())).astype(float) / 86_400e6
        self.times = increasing_times("The covariates' times", times)
        self.values = {x: as_numbers(y, f"Covariate {x!r}", "numbers") for x, y in values.items()}
        self._headings = {name: getattr(x, "columns", None) for name, x in values.items()}
        for name, series in self.values.items():
            has_rows = series.ndim in (1, 2) and series.size and len(series) == len(self.times)
            if not has_rows or not np.isfinite(series).all():
                raise ModelError(
                    f"Covariate {name!r} has {np.isfinite(series).sum()} finite values in shape "
                    f"{series.shape}. Give one, or a row, for each of the {len(self.times)} times."
                )

    @property
    def is_dated(self) -> bool:
        """Whether its times were given as dates."""
        return self._dates is not None

    @property
    def lengths(self) -> dict[str, int | None]:
        """The length of each vector by name, with None for a number."""
        return {name: x.shape[1] if x.ndim == 2 else None for name, x in self.values.items()}

    def on(self, timeline: Timeline, units: Sequence[str] = ()) -> "Covariates":
        """A copy, with any dates turned into a model's times, and columns in its units' order."""
        times = self.times if self._dates is None else self._dates
        times = as_times("The covariates' table", times, timeline)
        values = {
            name: x[..., unit_columns(f"Covariate {name!r}", self._headings[name], units)]
            for name, x in self.values.items()
        }
        return Covariates(times, values, interpolation=self.interpolation)

    def at(self, times: ArrayLike) -> dict[str, np.ndarray]:
        """Each covariate at `times`, which must lie within the table."""
        times = np.asarray(times, dtype=float)
        # A step that should start on a knot may fall a rounding error short of it.
        slack = 64 * np.finfo(float).eps * np.abs(self.times).max()
        if times.min() < self.times[0] - slack or times.max() > self.times[-1] + slack:
            raise ModelError(
                f"The covariates cover times {self.times[0]:.10g} to {self.times[-1]:.10g}, but "
                f"the model runs from {times.min():.10g} to {times.max():.10g}. Extend the table, "
                "or for a forecast give their future values in its covariates."
            )
        if self.interpolation == "linear":
            between = functools.partial(np.interp, times, self.times)
            return {name: np.apply_along_axis(between, 0, v) for name, v in self.values.items()}
        rows = np.searchsorted(self.times - slack, times, side="right") - 1
        return {name: series[rows] for name, series in self.values.items()}


def check_covariates(covariates: Any) -> None:
    if covariates is not None and not isinstance(covariates, Covariates):
        raise ModelError("covariates must be a table: pass Covariates(times, values).")
