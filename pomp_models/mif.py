"""Iterated filtering, IF2 (Ionides, Nguyen, Atchadé, Stoev and King, 2015).

Each particle carries its own parameters. Before observation i of n, in iteration m from 0, they
take a normal step of standard deviation ``rw_sd * cooling ** ((m + i / n) / 50)`` on the estimation
scale, and they are then resampled with the states. As the steps shrink, the swarm closes in on the
maximum of the likelihood. The estimate is its mean on the estimation scale.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from pomp_models.engine import Engine
from pomp_models.errors import FilterFailureWarning
from pomp_models.estimates import Estimated
from pomp_models.logmeanexp import logmeanexp
from pomp_models.model import Model, check_model
from pomp_models.panel import Panel
from pomp_models.pfilter import pfilter
from pomp_models.progress import progress_bar
from pomp_models.threads import thread_count
from sbi_meta.core import stopping
from sbi_meta.core.checks import Seed, generator, known_names, listed, whole_number
from sbi_meta.core.doubts import Doubt, warn
from sbi_meta.core.result import Table
from sbi_meta.core.space import as_dict

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COOLING_ITERATIONS = 50  # As in pomp


@dataclass(frozen=True, eq=False, repr=False)
class MifResult(Estimated):
    """The end of an iterated-filtering search.

    Attributes
    ----------
    estimate : dict
        Every parameter's final value, on the natural scale.
    loglik, loglik_se : float
        The log-likelihood at `estimate`, from fresh filters without perturbation.
    names : tuple of str
        The parameters that moved.
    trace : ndarray, shape (iterations + 1, len(names))
        Their start, and their value after each iteration, on the natural scale.
    perturbed_loglik : ndarray, shape (iterations,)
        The log-likelihood of the perturbed model in each iteration. It shows progress, and is
        not the likelihood of any parameter value.
    """

    estimate: dict[str, float]
    loglik: float
    loglik_se: float
    names: tuple[str, ...]
    trace: np.ndarray
    perturbed_loglik: np.ndarray

    def _values(self) -> dict[str, float]:
        return self.estimate

    def _report(self) -> list[str | Table]:
        return [
            f"Iterated filtering: log-likelihood {self.loglik:.2f} (se {self.loglik_se:.2g}), "
            f"after {len(self.perturbed_loglik):,} iterations",
            {"parameter": self.names, "start": self.trace[0], "estimate": self.trace[-1]},
        ]

    def _table(self) -> Table:
        return {
            "iteration": np.arange(1, len(self.trace)),
            "perturbed_loglik": self.perturbed_loglik,
            **dict(zip(self.names, self.trace[1:].T, strict=True)),
        }

    def plot(self) -> "Figure":
        """The perturbed log-likelihood and each parameter, by iteration."""
        from pomp_models.plots import against

        series = {"perturbed log-likelihood": self.perturbed_loglik}
        series |= dict(zip(self.names, self.trace[1:].T, strict=True))
        return against(np.arange(1, len(self.trace)), "iteration", series)


def mif(
    model: Model | Panel,
    start: Mapping[str, float] | None = None,
    *,
    rw_sd: Mapping[str, float],
    iterations: int = 50,
    particles: int | None = None,
    cooling: float = 0.5,
    initial_values: Sequence[str] | str = (),
    evaluations: int = 10,
    rng: Seed = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> MifResult:
    """Search for the maximum likelihood by filtering with parameters that take a random walk.

    Parameters
    ----------
    start
        Natural-scale values. Those left out keep the model's defaults.
    rw_sd
        The standard deviation of each parameter's step before each observation, on its
        estimation scale (log or logit, as the model declares). One that is left out or 0 stays
        fixed.
    particles
        By default the model's own number, and at least 1,000.
    cooling
        The fraction of `rw_sd` that remains after 50 iterations, as pomp's ``cooling.fraction.50``.
    initial_values
        Parameters that only set the initial state, and so step once an iteration.
    evaluations
        How many fresh filters estimate the log-likelihood at the end.
    workers
        Threads for a swarm of over 20,000 particles; by default, every core. The result is the
        same for any number.

    Returns
    -------
    MifResult

    Examples
    --------
    >>> import pomp_models as pm
    >>> model = pm.stochastic_volatility(pm.oil_returns()[:200])
    >>> pm.mif(model, rw_sd={"mu": 0.02}, iterations=5, rng=1).trace.shape
    (6, 1)
    """
    if not isinstance(model, Panel):
        check_model(model)
    evaluations, threads = whole_number("evaluations", evaluations), thread_count(workers)
    particles, rng = max(model.particles, 1000) if particles is None else particles, generator(rng)
    rw_sd = as_dict("rw_sd", rw_sd)
    with stopping.on_sigterm():
        swarm = new_swarm(model, start, rw_sd, particles, cooling, listed(initial_values), threads)
        model.space.check_walk(swarm.names)
        trace, perturbed = [[swarm.params[name] for name in swarm.names]], []
        for _ in progress_bar(range(whole_number("iterations", iterations)), progress):
            perturbed.append(swarm.iterate(rng))
            trace.append([swarm.estimate[name] for name in swarm.names])
        runs = [
            pfilter(model, swarm.estimate, particles=particles, rng=rng, workers=threads)
            for _ in range(evaluations)
        ]
    doubts: list[Doubt] = list(model.doubts)
    if failed := perturbed.count(-np.inf):
        message = (
            f"In {failed} of {len(perturbed)} iterations every particle had zero weight at some "
            "time. Use more particles, or a better start."
        )
        doubts.append(FilterFailureWarning(message))
    warn(doubts)
    doubts += [doubt for run in runs for doubt in run.doubts][:1]
    # Independent units are averaged one by one, which has far less bias and noise.
    logliks = [[x.loglik for x in getattr(run, "units", {"": run}).values()] for run in runs]
    means, errors = np.transpose([logmeanexp(unit) for unit in zip(*logliks, strict=True)])
    loglik, se = float(means.sum()), float(np.hypot.reduce(errors))
    return MifResult(
        swarm.estimate,
        loglik,
        se,
        swarm.names,
        np.array(trace),
        np.array(perturbed),
        doubts=(*doubts,),
    )


class Swarm:
    """The particles' parameters, from one iteration to the next. The arguments are `mif`'s."""

    def __init__(
        self,
        model: Model,
        start: Mapping[str, float] | None,
        rw_sd: Mapping[str, float],
        particles: int,
        cooling: float,
        initial_values: Collection[str],
        threads: int = 1,
    ) -> None:
        self.params = self.estimate = params = model.space.resolve(start)
        known_names("rw_sd", rw_sd, params)
        known_names("initial_values", initial_values, params)
        if not all(0 <= sd < np.inf for sd in rw_sd.values()) or not any(rw_sd.values()):
            raise ValueError(
                f"rw_sd is {dict(rw_sd)}. Give sizes of 0 or more, at least one positive."
            )
        if not 0 < cooling <= 1:
            raise ValueError(f"cooling is {cooling!r}. Give a fraction above 0, at most 1.")
        self.names = names = tuple(name for name in params if rw_sd.get(name))
        model.space.check(params, interior=names)
        self.coordinates = model.space.walking_coordinates(names, params)
        program = model.program(names, params)
        self.engine = Engine(model, particles, threads=threads, program=program)
        start_position = self.coordinates.to_estimation(params)
        self.positions = np.repeat(start_position[:, None], self.engine.particles, axis=1)
        n, self.cooling = len(model.times), cooling ** (1 / _COOLING_ITERATIONS)
        self.step_sizes = np.outer(self.cooling ** (np.arange(n) / n), [rw_sd[x] for x in names])
        self.step_sizes[1:, [name in initial_values for name in names]] = 0.0

    def iterate(self, rng: np.random.Generator) -> float:
        """Filter once more, and return the log-likelihood of the perturbed model."""
        self.positions = self.engine.iterate(self.params, self.positions, self.step_sizes, rng)
        self.step_sizes *= self.cooling
        centre = self.coordinates.to_natural(self.positions.mean(axis=1))
        self.estimate = self.params | {name: float(value) for name, value in centre.items()}
        return float(self.engine.pieces.sum())


class PanelSwarm:
    """A swarm for each unit. They hand the shared parameters on from one to the next.

    A unit's own parameters are resampled only by its own data, so the cost is linear in the number
    of units.
    """

    def __init__(
        self,
        panel: Panel,
        start: Mapping[str, float] | None,
        rw_sd: Mapping[str, float],
        particles: int,
        cooling: float,
        initial_values: Collection[str],
        threads: int = 1,
    ) -> None:
        self.params = self.estimate = panel.resolve(start)
        sizes, initial = panel.expand(rw_sd), panel.expand(dict.fromkeys(initial_values))
        known_names("rw_sd", sizes, self.params)
        known_names("initial_values", initial, self.params)
        self.names = tuple(name for name in self.params if sizes.get(name))
        if not self.names:
            raise ValueError(f"rw_sd is {dict(rw_sd)}. Give at least one positive size.")
        self.swarms, self.resting = [], []
        for unit, own in panel.split(self.params).items():
            model, names = panel.units[unit], panel.names[unit]
            if steps := {x: sizes[name] for x, name in names.items() if sizes.get(name)}:
                first = [x for x, name in names.items() if name in initial]
                swarm = Swarm(model, own, steps, particles, cooling, first, threads)
                self.swarms.append((swarm, [names[x] for x in swarm.names]))
            else:
                self.resting.append((model, own))
        self.particles, self.positions = particles, {}  # type: ignore[var-annotated]

    def iterate(self, rng: np.random.Generator) -> float:
        """Filter each unit once more, and return the log-likelihood of the perturbed model."""
        total = sum(pfilter(*x, particles=self.particles, rng=rng).loglik for x in self.resting)
        self.estimate = dict(self.estimate)
        for swarm, names in self.swarms:
            rows = zip(names, swarm.positions, strict=True)
            swarm.positions = np.array([self.positions.get(name, row) for name, row in rows])
            total += swarm.iterate(rng)
            self.positions |= dict(zip(names, swarm.positions, strict=True))
            self.estimate |= {x: swarm.estimate[y] for x, y in zip(names, swarm.names, strict=True)}
        return total


def new_swarm(model: Model | Panel, *settings: Any) -> Swarm | PanelSwarm:
    return PanelSwarm(model, *settings) if isinstance(model, Panel) else Swarm(model, *settings)
