"""The Monte Carlo adjusted profile of Ionides, Breto, Park, Smith and King (2017)."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from scipy.special import chdtri

from sbi_meta.core import checks, doubts
from sbi_meta.core.result import Result, Table
from sbi_meta.core.space import NaturalValues
from sbi_meta.metamodel.fit import Fit
from sbi_meta.metamodel.nulls import read_nulls
from sbi_meta.metamodel.sample import checked_simll, usable
from sbi_meta.metamodel.simll import SimLL

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_GRID = 1000
_CLEAR, _WIDENED = 1.001, 1.5  # Times the distance of the third nearest value.


@dataclass(frozen=True, eq=False, repr=False)
class McapResult(Result):
    """The result of `mcap`. The attributes below are on the estimation scale, as in pomp.

    Attributes
    ----------
    mle, lb, ub : float
        The smooth's maximum and the interval. An end that the points do not reach is infinite.
    delta : float
        How far below the maximum the interval's ends lie.
    se_stat, se_mc : float
        The statistical and the Monte Carlo standard error.
    grid, smoothed : ndarray
        The smoothed profile.
    """

    simll: SimLL
    parameter: str
    level: float
    mle: float
    lb: float
    ub: float
    delta: float
    se_stat: float
    se_mc: float
    grid: np.ndarray
    smoothed: np.ndarray
    se: ClassVar[float]
    ci: ClassVar[list[float]]
    natural_interval: ClassVar[dict[str, Any]]

    def _natural(self, value: float) -> float:
        return float(self.simll.space.transforms[self.parameter].to_natural(value))

    @property
    def estimate(self) -> dict[str, float]:
        """The estimate on the natural scale, by name."""
        return NaturalValues({self.parameter: self._natural(self.mle)})

    def interval(self, name: str | None = None) -> tuple[float, float]:
        """The interval on the natural scale."""
        checks.known_names("name", [name or self.parameter], [self.parameter])
        lower, upper = sorted([self._natural(self.lb), self._natural(self.ub)])
        return lower, upper

    def _table(self) -> Table:
        row = (self.parameter, self.level, self._natural(self.mle), *self.interval())
        names = ("parameter", "level", "estimate", "lb", "ub")
        return {name: [value] for name, value in zip(names, row, strict=True)}

    def _fields(self) -> dict[str, Any]:
        return {
            **{name: getattr(self, name) for name in ("level", "mle", "delta", "se_stat", "se_mc")},
            "se": float(np.hypot(self.se_stat, self.se_mc)),
            "ci": [self.lb, self.ub],
            "estimate": self.estimate,
            "natural_interval": self._table(),
        }

    def _report(self) -> list[str | Table]:
        return [
            "Monte Carlo adjusted profile.",
            self._table(),
            f"Standard errors on the estimation scale: {self.se_stat:.3g} statistical and "
            f"{self.se_mc:.3g} Monte Carlo. The cutoff is {self.delta:.3g} below the maximum.",
        ]

    def plot(self, *, truth: Mapping[str, float] | None = None, ax: Any = None) -> "Figure":
        """The profile points, their smooth, the cut-off and the interval; and any `truth`."""
        from sbi_meta.plots.curves import Curve, draw

        s, kept = self.simll, self.simll.weights > 0
        assert s.params is not None
        own = {self.parameter: s.space.transforms[self.parameter]}
        curve = Curve(
            self.parameter,
            own[self.parameter],
            truth=np.nan if truth is None else read_nulls(truth, own, natural=True)[0].item(),
            dots={
                "one simulation": (s.params[kept, s.names.index(self.parameter)], s.loglik[kept])
            },
            line={"smooth": (self.grid, self.smoothed)},
            marks={f"{100 * self.level:g}% interval": [self.lb, self.ub]},
            cutoffs={"cut-off": self.smoothed.max() - self.delta},
        )
        return draw([curve], ax)


def _tricube(x: np.ndarray, centres: Any, neighbours: int) -> np.ndarray:
    """Loess weights about each centre, which vanish at the furthest neighbour.

    Replicates can fill a neighbourhood with too few values for a quadratic. It is then widened.
    """
    distances = np.abs(x - centres)
    reach = np.partition(distances, neighbours - 1, axis=-1)[..., neighbours - 1, None]
    third = np.partition(np.abs(np.unique(x) - centres), 2, axis=-1)[..., 2, None]
    reach = np.where(reach > _CLEAR * third, reach, _WIDENED * third)
    return (1 - np.minimum(distances / reach, 1) ** 3) ** 3


def _smooth(
    x: np.ndarray, y: np.ndarray, w: np.ndarray, grid: np.ndarray, neighbours: int
) -> np.ndarray:
    """Local quadratic regression."""
    values = []
    for part in np.array_split(grid, min(len(grid), 1 + len(x) // 500)):
        offsets = (x - part[:, None]) / np.ptp(x)
        weighted = [w * _tricube(x, part[:, None], neighbours)]
        for _ in range(4):
            weighted.append(weighted[-1] * offsets)
        sums = np.stack([term.sum(axis=1) for term in weighted], axis=1)
        targets = np.stack([term @ y for term in weighted[:3]], axis=1)
        normal = sums[:, np.add.outer(range(3), range(3))]
        values.append((np.linalg.pinv(normal) @ targets[..., None])[:, 0, 0])
    return np.concatenate(values)


def mcap(
    simll: SimLL, level: float = 0.95, *, parameter: str | None = None, span: float = 0.75
) -> McapResult:
    """A profile-likelihood interval whose cutoff is widened for Monte Carlo error.

    It takes the profile's curvature for the Fisher information, so it holds only where the
    simulated log-likelihood is close to the true one. It is here as a baseline.

    Parameters
    ----------
    simll
        Profile points: any other parameters must already be maximised. Totals are enough.
    parameter
        The profiled parameter, if `simll` has several.
    span
        The share of the points in each local fit.

    Returns
    -------
    McapResult

    Examples
    --------
    >>> import sbi_meta as sbi
    >>> a = np.linspace(-2, 2, 100)
    >>> s = sbi.simll(-2 * a**2 + np.random.default_rng(1).normal(0, 0.1, 100), {"a": a})
    >>> np.round(sbi.mcap(s).interval(), 1)
    array([-1.,  1.])
    """
    s, level = checked_simll(simll), checks.one_level(level)
    if s.params is None or (parameter is None and len(s.names) > 1):
        raise ValueError(
            f"simll has parameters {list(s.names)}. Give params, and name the profiled one."
        )
    parameter = parameter or s.names[0]
    checks.known_names("parameter", [parameter], s.names)
    kept, y = usable(s)
    x, w = s.params[kept, s.names.index(parameter)], s.weights[kept]
    neighbours = int(span * len(x)) if 0 < span <= 1 else 0
    if neighbours < 6 or len(np.unique(x)) < 3:
        raise ValueError(
            f"span is {span!r}, of {len(x)} points. Give a span between 0 and 1 that takes in 6 or "
            "more points, and profile at 3 or more values."
        )
    grid = np.linspace(x.min(), x.max(), _GRID)
    smoothed = y.mean() + _smooth(x, y - y.mean(), w, grid, neighbours)
    mle = grid[smoothed.argmax()]

    # The quadratic near the maximum leaves out the furthest neighbour, as in the paper.
    distances = np.abs(x - mle)
    inner = int(np.sum(distances < np.sort(distances)[neighbours - 1]))
    local = w * _tricube(x, mle, max(inner, 1))
    near, unit = local > 0, np.ptp(x)
    fit = Fit((x[near, None] - mle) / unit, y[near], local[near])
    _, b, c = fit.coefficients
    if c >= 0:
        raise ValueError(
            "The profile is not concave at its maximum. Widen the range, or add points."
        )
    jacobian = np.array([0, -1, b / c]) / (2 * c)
    var_mc, var_stat = jacobian @ fit.U @ jacobian * fit.rss / fit.df, -1 / (2 * c)
    delta = chdtri(1, 1 - level) / 2 * (1 + var_mc / var_stat)

    inside = np.flatnonzero(smoothed >= smoothed.max() - delta)
    lb = grid[inside[0]] if inside[0] > 0 else -np.inf
    ub = grid[inside[-1]] if inside[-1] < _GRID - 1 else np.inf
    found: list[doubts.Doubt] = []
    if np.isinf(ub - lb):
        message = "The profile does not fall to the cutoff within the points. Widen the range."
        found.append(doubts.UnboundedIntervalWarning(message))
    doubts.warn(found)
    se_stat, se_mc = float(unit * var_stat**0.5), float(unit * var_mc**0.5)
    return McapResult(
        s,
        parameter,
        level,
        float(mle),
        float(lb),
        float(ub),
        float(delta),
        se_stat,
        se_mc,
        grid,
        smoothed,
        doubts=tuple(found),
    )
