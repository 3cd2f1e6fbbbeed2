"""What smoothed and forecast paths share: bands, a table and a plot."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from pomp_models.filters.method import Method
from pomp_models.model.model import Model
from pomp_models.model.variables import Lengths
from sbi_meta.core.checks import known_names, one_level
from sbi_meta.core.doubts import ApproximationWarning, Doubt
from sbi_meta.core.result import Result, Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS = 12
MOST_UNITS = 48  # In a plot, unless they are named
_SHARES = (0.05, 0.25, 0.5, 0.75, 0.95)


@dataclass(frozen=True, eq=False, repr=False)
class PathsResult(Result):
    """Equally likely trajectories.

    Attributes
    ----------
    paths : dict of ndarray, shape (paths, times)
        By variable. A vector ``x`` is there as ``x1``, ``x2``, ..., and whole, with its entries
        along a third axis if it has several.
    times, dates : ndarray, shape (times,)
        `dates` is None unless the data had them.
    names : tuple of str
        The variables, with vectors spelt out.
    includes_parameter_uncertainty : bool
        Whether each path has its own draw of the parameters.
    """

    paths: dict[str, np.ndarray]
    times: np.ndarray
    dates: np.ndarray | None
    names: tuple[str, ...]
    includes_parameter_uncertainty: bool
    _data: tuple[np.ndarray, dict[str, np.ndarray]]
    _units: tuple[str, ...]

    def band(self, name: str, level: float = 0.9) -> tuple[np.ndarray, np.ndarray]:
        """The quantiles between which that share of the paths lies, at each time."""
        known_names("name", [name], self.paths)
        tail = (1 - one_level(level)) / 2
        lower, upper = quantiles(self.paths[name], [tail, 1 - tail])
        return lower, upper

    def _table(self) -> Table:
        values = np.hstack([self.paths[name] for name in self.names])
        when = {"time": self.times} | ({} if self.dates is None else {"date": self.dates})
        return {
            "variable": np.repeat(self.names, len(self.times)),
            **{name: np.tile(x, len(self.names)) for name, x in when.items()},
            "mean": values.mean(axis=0),
            "sd": values.std(axis=0, ddof=min(1, len(values) - 1)),
            **dict(zip([f"{x:.0%}" for x in _SHARES], quantiles(values), strict=True)),
        }

    def _ends(self) -> Table:
        """The table's rows at the first and the last time, with the observed variables first."""
        table = {x: np.asarray(c) for x, c in self._table().items() if x not in ("25%", "75%")}
        if self.dates is not None:
            table["date"] = date_labels(table["date"])
        kept = np.flatnonzero(np.isin(table["time"], self.times[[0, -1]]))
        is_state = ~np.isin(table["variable"][kept], list(self._data[1]))
        kept = kept[np.argsort(is_state, kind="stable")]
        return {name: column[kept] for name, column in table.items()}

    def _fields(self) -> dict[str, Any]:
        dates = None if self.dates is None else date_labels(self.dates)
        return super()._fields() | {"paths": {x: self.paths[x] for x in self.names}, "dates": dates}

    @property
    def _uncertainty(self) -> str:
        how = "with" if self.includes_parameter_uncertainty else "without"
        return f"{how} the uncertainty of the parameters"

    def _meant_by(self, name: str) -> list[str]:
        own = [x for x in self.names if x.startswith(f"{name}[") or x.endswith(f"[{name}]")]
        return own if own and self._units else [name]

    def plot(self, names: Any = None, *, ax: Any = None) -> "Figure":
        """The median, and the 50% and 90% bands, of those variables.

        By default they are the first 12, with the observed variables before the states. With
        units, a variable's name gives a panel for each unit, as the first does by default, and a
        unit's name gives its variables.
        """
        from pomp_models.plots import bands

        usual = sorted(self.names, key=lambda name: name not in self._data[1])
        shown = usual[: min(len(self._units), MOST_UNITS) or _MOST_PANELS]
        if names is not None:
            shown = [x for name in np.atleast_1d(names).tolist() for x in self._meant_by(name)]
        known_names("names", shown, self.names)
        x = self.times if self.dates is None else self.dates
        rows = {name: quantiles(self.paths[name]) for name in shown}
        return bands(x, rows, self._data, title=f"Bands {self._uncertainty}", ax=ax)


def quantiles(paths: np.ndarray, shares: Sequence[float] = _SHARES) -> np.ndarray:
    """A row for each share, which is the chance that one more path lies below it.

    The kth of n paths has the chance k / (n + 1). NumPy's usual rule makes bands too narrow.
    """
    return np.quantile(paths, shares, axis=0, method="weibull")


def approximation_doubts(method: Method, what: str) -> list[Doubt]:
    if not method.approximation:
        return []
    message = f"{what} are approximate: they come from {method.approximation}."
    if method.blocks:
        message += (
            " A block's states do not learn from the later data of other blocks, and sums or "
            "comparisons across blocks are not right. Put such units in one block."
        )
    return [ApproximationWarning(message)]


def date_labels(dates: np.ndarray) -> np.ndarray:
    return np.datetime_as_string(dates, "auto")


def by_name(model: Model, lengths: Lengths, values: np.ndarray) -> dict[str, np.ndarray]:
    """`PathsResult.paths`, from an array with those variables along its last axis."""
    spelt = model.variables.spelt_out(lengths)
    found, start = dict(zip(spelt, np.moveaxis(values, -1, 0), strict=True)), 0
    for name, length in lengths.items():
        stop = start + (length or 1)
        found.setdefault(name, values[..., start:stop] if stop > start + 1 else values[..., start])
        start = stop
    return found


def observed_columns(model: Model) -> dict[str, np.ndarray]:
    """The data, by `Model.observed_names`."""
    columns = np.column_stack([model.data[name] for name in model.variables.observed])
    return dict(zip(model.observed_names, columns.T, strict=True))


def observed_data(model: Model) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Their times or dates, and their columns."""
    return model.times if model.dates is None else model.dates, observed_columns(model)
