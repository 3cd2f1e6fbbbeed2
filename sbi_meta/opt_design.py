"""Where to simulate next."""

import itertools
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, logit

from sbi_meta.core import checks, limits
from sbi_meta.core.aliases import accepts_r_names
from sbi_meta.core.result import Result, Table
from sbi_meta.metamodel.adjust import adjust_weights, discount
from sbi_meta.metamodel.analyses import tied_shares, with_columns
from sbi_meta.metamodel.analysis import plain
from sbi_meta.metamodel.fit import Fit, Quadratic
from sbi_meta.metamodel.sample import Sample, checked_simll
from sbi_meta.metamodel.simll import SimLL, simulations_plot

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MARGIN = 0.5  # Standard deviations of the points, by which a proposal may lie outside them.
_STEP = 1e-6  # Of the central differences, in the same units.
_LEAST_REST = 0.1  # Of the least that any simulation left for the rest of a simplex.
_MOST_SHARES = 8  # Up to here, every subset of the logit columns is tried as a simplex.


@dataclass(frozen=True, eq=False, repr=False)
class DesignResult(Result):
    """The result of `opt_design`. R's fields, such as ``par``, describe the first point.

    Attributes
    ----------
    simll : SimLL
    points : ndarray, shape (size, d)
        The proposed points, on the estimation scale.
    """

    simll: SimLL
    points: np.ndarray
    _r_fields: dict[str, Any]
    par: ClassVar[Any]
    logSTV: ClassVar[float]
    refgap: ClassVar[float]

    @property
    def design(self) -> dict[str, np.ndarray]:
        """The points on the natural scale, ready for `simulate_loglik`."""
        return self.simll.to_natural(self.points)

    def _fields(self) -> dict[str, Any]:
        return {**self._r_fields, "points": self.points, "design": self.design}

    def _table(self) -> Table:
        return dict(zip(self.simll.labels, self.points.T, strict=True)) | self.design

    def _report(self) -> list[str | Table]:
        weighting = f"Weights fall by a factor e for each {self['refgap']:.6g} below the maximum."
        return [
            "Simulate next at:",
            self._table(),
            f"With the first point, the log scaled total variation is {self['logSTV']:.6g}. "
            + (weighting if np.isfinite(self["refgap"]) else "No point is weighted down."),
        ]

    def plot(self, *, ax: Any = None) -> "Figure":
        """The simulations so far, with the proposed points marked."""
        return simulations_plot(self.simll, proposed=self.points, ax=ax)


class _Variation:
    """The estimate's scaled total variation, as points are added to the fit."""

    def __init__(self, fit: Quadratic, U: np.ndarray, weight: float, gap: float) -> None:
        self.fit, self.U, self.weight, self.gap = fit, U, weight, gap
        inverse = np.linalg.inv(fit.c)
        J = -inverse @ fit.basis.gradient(fit.estimate) / 2
        self.form = -J.T @ inverse @ J

    def new_weight(self, z: np.ndarray) -> np.ndarray:
        return self.weight * discount(self.fit.drop(z), self.gap)

    def _update(self, z: np.ndarray) -> np.ndarray:
        """v, for which adding z turns U into U - v v' (Sherman and Morrison)."""
        x, w = self.fit.basis.values(z), self.new_weight(z)
        Ux = x @ self.U
        return Ux * np.sqrt(w / (1 + w * np.sum(Ux * x, axis=-1)))[..., None]

    def gain(self, z: np.ndarray) -> np.ndarray:
        v = self._update(z)
        return np.sum(v @ self.form * v, axis=-1)

    def log_with(self, z: np.ndarray) -> float:
        return float(np.log(np.sum(self.form * self.U) - self.gain(z)))

    def add(self, z: np.ndarray) -> None:
        self.U = self.U - np.outer(self._update(z), self._update(z))


class _Region:
    """Where a point may go, in the standard coordinates of the parameters that are free.

    Simulations do not record a simplex. Shares with a constant sum keep it, the largest taking up
    the rest, and shares whose sum has stayed under one go on doing so.
    """

    def __init__(self, s: SimLL) -> None:
        self.names = s.names
        self.ties = {max(tie, key=tie.__getitem__): tie for tie in tied_shares(s)}
        self.free = [name for name in s.names if name not in self.ties]
        self.sample = sample = Sample(with_columns(s, self.free) if self.ties else s)
        self.low, self.high = sample.z.min(axis=0) - _MARGIN, sample.z.max(axis=0) + _MARGIN
        sums = [([x for x in t if x in self.free], sum(t.values())) for t in self.ties.values()]
        if len(shares := [x for x in self.free if s.transforms[x] == "logit"]) <= _MOST_SHARES:
            sizes = range(2, len(shares) + 1)
            sums += [(list(x), 1.0) for n in sizes for x in itertools.combinations(shares, n)]
        self.walls = []
        for group, total in sums:
            columns = [self.free.index(name) for name in group]
            rest = total - expit(sample.points[:, columns]).sum(axis=1).max()
            most = total - _LEAST_REST * rest
            if rest > 0 and expit(sample.to_theta(self.high)[columns]).sum() > most:
                self.walls.append((columns, most))

    def inside(self, z: np.ndarray) -> np.ndarray:
        """`z`, with any shares that sum to too much scaled down."""
        theta = self.sample.to_theta(z)
        for columns, most in self.walls:
            shares = expit(theta[..., columns])
            excess = np.maximum(shares.sum(axis=-1, keepdims=True) / most, 1.0)
            theta[..., columns] = logit(shares / excess)
        return self.sample.to_z(theta) if self.walls else z

    def whole(self, z: np.ndarray) -> np.ndarray:
        """Every parameter, on the estimation scale."""
        found = dict(zip(self.free, self.sample.to_theta(z).T, strict=True))
        for name, tie in self.ties.items():
            found[name] = logit(sum(tie.values()) - sum(expit(found[x]) for x in tie if x != name))
        return np.stack([found[name] for name in self.names], axis=-1)


def _best_point(
    variation: _Variation, region: _Region, candidates: np.ndarray, start: np.ndarray
) -> np.ndarray:
    """The objective has several local optima, so polish the best candidates and `start`."""
    from scipy.optimize import minimize

    gains, steps = variation.gain(region.inside(candidates)), _STEP * np.eye(len(start))

    def loss_and_gradient(z: np.ndarray) -> tuple[float, np.ndarray]:
        losses = -variation.gain(region.inside(np.vstack([z, z + steps, z - steps]))) / gains.max()
        return losses[0], np.subtract(*np.split(losses[1:], 2)) / (2 * _STEP)

    bounds = list(zip(candidates.min(axis=0), candidates.max(axis=0), strict=True))
    runs = [
        minimize(loss_and_gradient, z, jac=True, bounds=bounds, tol=1e-12)
        for z in (start, *candidates[np.argsort(-gains)[: 2 * len(start)]])
    ]
    return region.inside(min(runs, key=lambda run: run.fun).x)


def _positive(argument: str, value: Any, finite: bool = False) -> float:
    number = checks.floats(argument, value)
    if number.size != 1 or not number.item() > 0 or (finite and np.isinf(number)):
        raise ValueError(f"{argument} is {value!r}. Give one positive number.")
    return number.item()


@accepts_r_names
def opt_design(
    simll: SimLL,
    init: ArrayLike | None = None,
    weight: float = 1.0,
    auto_adjust: bool = True,
    refgap: float = np.inf,
    refgap_for_comp: float | None = None,
    *,
    size: int = 1,
) -> DesignResult:
    """Propose the points that most reduce the simulation error of the estimate.

    Parameters
    ----------
    init
        One more starting point for the search, on the estimation scale.
    weight
        The weight that a new simulation will have.
    auto_adjust
        Choose the gap, the fall over which weights shrink by a factor e, by the cubic check.
    refgap
        The gap to start from, or to keep if `auto_adjust` is off.
    refgap_for_comp
        Also report the objective at this gap, to compare calls that chose different gaps.
    size
        How many points to propose. Each is the best given those before it.

    Returns
    -------
    DesignResult
        Its `design` holds the points, ready for `simulate_loglik`.

    Examples
    --------
    >>> import sbi_meta as sbi
    >>> a = np.linspace(-2, 2, 100)
    >>> s = sbi.simll(-2 * a**2 + np.random.default_rng(1).normal(0, 0.1, 100), {"a": a})
    >>> sbi.opt_design(s, size=3).design["a"].shape
    (3,)
    """
    from scipy.stats import qmc

    region = _Region(checked_simll(simll))
    sample, low, high = region.sample, region.low, region.high
    weight, size = _positive("weight", weight, finite=True), checks.whole_number("size", size)
    limits.check_size(size)
    once = not checks.flag("auto_adjust", auto_adjust)
    fit, gap = adjust_weights(sample, _positive("refgap", refgap), relax=True, once=once)
    start = fit.estimate
    if init is not None:
        if (given := checks.finite("init", init).ravel()).size != len(simll.names):
            raise ValueError(
                f"init is {init!r}. Give one value for each of {', '.join(simll.names)}."
            )
        start = sample.to_z(given[np.isin(simll.names, region.free)])
    spread = qmc.Sobol(sample.dim, scramble=False).random_base2(min(8 + 2 * sample.dim, 14))
    candidates = np.vstack([low + (high - low) * spread, high, sample.z[:2000]])
    variation = _Variation(fit, fit.U, weight, gap)
    points = [_best_point(variation, region, candidates, start.clip(low, high))]
    fields = {
        "par": plain(region.whole(points[0])),
        "logSTV": variation.log_with(points[0]),
        "wadj_new": float(variation.new_weight(points[0])),
        "Wadj": sample.spread_out(fit.w),
        "refgap": gap,
    }
    if refgap_for_comp is not None:
        other = _positive("refgap_for_comp", refgap_for_comp)
        U = Fit(fit.z, fit.y, sample.weights * discount(fit.drop(fit.z), other)).U
        fields["logSTV_for_comp"] = _Variation(fit, U, weight, other).log_with(points[0])
    while len(points) < size:
        variation.add(points[-1])
        points.append(_best_point(variation, region, candidates, points[-1]))
    return DesignResult(simll, region.whole(np.array(points)), fields)
