"""Bounds over an eligibility set on a quantity that must itself be simulated."""

import dataclasses
import os
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from sbi_meta.core import checks, doubts
from sbi_meta.core.protocols import Abilities
from sbi_meta.core.result import Result, Table
from sbi_meta.eligibility.doubts import LevelWarning
from sbi_meta.eligibility.result import EligibilitySet, beside
from sbi_meta.eligibility.trial import OutputSimulator, as_rows, check_simulator
from sbi_meta.running.runner import Runner
from sbi_meta.running.simulate import keeping_finished

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SECTIONS = 10  # Parts of the sample, whose spread gives the standard error.


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SimulatedBounds(Result):
    """The result of `simulate_bounds`.

    Attributes
    ----------
    points : dict of ndarray
        The eligible candidates.
    values, standard_errors : ndarray
        The target's estimate at each, and its simulation error.
    level : float
        The set's.
    """

    points: dict[str, np.ndarray]
    values: np.ndarray
    standard_errors: np.ndarray
    level: float
    _transforms: dict[str, str]

    @property
    def lower(self) -> float:
        """The least value; NaN if the set is empty."""
        return float(self.values.min()) if self.values.size else np.nan

    @property
    def upper(self) -> float:
        """The greatest value; NaN if the set is empty."""
        return float(self.values.max()) if self.values.size else np.nan

    def _table(self) -> Table:
        return beside(self.points, {"target": self.values, "standard_error": self.standard_errors})

    def _fields(self) -> dict[str, Any]:
        names = ("lower", "upper", "level", "points", "values", "standard_errors")
        return {name: getattr(self, name) for name in names}

    def _report(self) -> list[str | Table]:
        if not self.values.size:
            return ["No bounds on the target."]
        ends = [self.values.argmin(), self.values.argmax()]
        title = (
            f"{100 * self.level:g}% bounds on the target: {self.lower:.6g} to {self.upper:.6g}, "
            f"over {len(self.values):,} eligible point(s). They are reached at:"
        )
        return [title, {name: np.asarray(column)[ends] for name, column in self._table().items()}]

    def plot(self, *, ax: Any = None) -> "Figure":
        """The target against each parameter, over the eligible points."""
        from sbi_meta.plots.eligibility import target_panels

        return target_panels(
            self.points, self.values, (self.lower, self.upper), self.level, self._transforms, ax
        )


@dataclasses.dataclass(frozen=True)
class _Estimate:
    """A job for the runner: the target at one point, and its standard error."""

    simulator: OutputSimulator
    target: Callable[[np.ndarray], float]
    size: int
    releases_gil: bool

    def __call__(self, params: Mapping[str, Any], rng: np.random.Generator) -> tuple[float, float]:
        outputs = self.simulator(params, self.size, rng)
        rows = as_rows("The simulator's output", outputs, self.size)
        rows = rows[:, 0] if np.ndim(outputs) == 1 else rows
        samples = [rows, *np.array_split(rows, _SECTIONS)]
        values = checks.finite("The result of target", [self.target(x.copy()) for x in samples])
        if values.size != len(samples):
            raise ValueError(f"target gave shape {values.shape[1:]}. Return one number.")
        return values.flat[0], values[1:].std(ddof=1) / np.sqrt(_SECTIONS)


def simulate_bounds(
    found: EligibilitySet,
    simulator: OutputSimulator,
    target: Callable[[np.ndarray], float] = np.mean,
    *,
    size: int = 10_000,
    rng: checks.Seed = None,
    workers: int | None = None,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> SimulatedBounds:
    """The least and greatest value of ``target(outputs)`` over the eligible points.

    Each point is simulated afresh: the runs that made it eligible were selected for resembling
    the data, and would pull the bounds inwards.

    Parameters
    ----------
    simulator
        Any output simulator that takes the set's parameters. It may give other outputs, or
        describe a changed system.
    target
        A function from `size` runs to one number, such as a mean or a quantile.
    rng, workers, executor, checkpoint, progress
        As in `sbi_meta.simulate_loglik`.

    Returns
    -------
    SimulatedBounds

    Examples
    --------
    >>> from sbi_meta.eligibility import eligibility_set
    >>> def g(params, size, rng):
    ...     return rng.normal(params["mu"], 1, size)
    >>> observed = g({"mu": 0}, 100, np.random.default_rng(1))
    >>> found = eligibility_set(g, observed, {"mu": np.linspace(-1, 1, 60)}, rng=1, workers=1)
    >>> mean = simulate_bounds(found, g, np.mean, rng=1, workers=1)
    >>> -1 < mean.lower < 0 < mean.upper < 1
    True
    """
    if not isinstance(found, EligibilitySet):
        raise TypeError(f"found is a {type(found).__name__}. Give the result of eligibility_set.")
    check_simulator(simulator)
    if not callable(target):
        raise TypeError(f"target is {target!r:.60}. Give a function of the outputs, as np.mean.")
    size = checks.whole_number("size", size, least=2 * _SECTIONS)
    points, count = found.points, int(found.eligible.sum())
    reasons = [doubt for doubt in found.doubts if isinstance(doubt, LevelWarning)]
    concerns = (*reasons, *found._bounds_doubts(found._varied))
    runner = Runner(
        _Estimate(simulator, target, size, Abilities(simulator).releases_gil),
        identity={"target's size": size, "set of parameters": sorted(points)},
        total=count,
        rng=rng,
        workers=workers,
        executor=executor,
        checkpoint=checkpoint,
        progress=progress,
    )
    runner.width = 2

    def finished() -> SimulatedBounds:
        done = runner.finished
        values, errors = runner.rows[done].T
        reached = {name: column[done] for name, column in points.items()}
        transforms = found._transforms(found._varied)
        return SimulatedBounds(reached, values, errors, found.level, transforms, doubts=concerns)

    with keeping_finished(runner, finished):
        runner(points)
    doubts.warn(concerns)
    return finished()
