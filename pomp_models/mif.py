"""Iterated filtering, IF2 (Ionides, Nguyen, Atchadé, Stoev and King, 2015)."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pomp_models.engine import Engine
from pomp_models.errors import FilterFailureWarning
from pomp_models.logmeanexp import logmeanexp
from pomp_models.model import Model, check_model
from pomp_models.pfilter import pfilter
from pomp_models.progress import progress_bar
from sbi_meta.core.checks import Seed, generator, known_names, whole_number
from sbi_meta.core.result import Result, Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class MifResult(Result):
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
    model: Model,
    start: Mapping[str, float] | None = None,
    *,
    rw_sd: Mapping[str, float],
    iterations: int = 50,
    particles: int | None = None,
    cooling: float = 0.5,
    initial_values: Sequence[str] = (),
    evaluations: int = 10,
    rng: Seed = None,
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
    """
    check_model(model)
    params = model.space.resolve(start)
    known_names("rw_sd", rw_sd, params)
    known_names("initial_values", initial_values, params)
    if not all(0 <= sd < np.inf for sd in rw_sd.values()) or not any(rw_sd.values()):
        raise ValueError(f"rw_sd is {dict(rw_sd)}. Give sizes of 0 or more, at least one positive.")
    if not 0 < cooling <= 1:
        raise ValueError(f"cooling is {cooling!r}. Give a fraction above 0, at most 1.")
    iterations = whole_number("iterations", iterations)
    evaluations = whole_number("evaluations", evaluations)
    names = tuple(name for name in params if rw_sd.get(name))
    coordinates, rng = model.space.walking_coordinates(names, params), generator(rng)
    model.space.check(params, interior=names)
    engine = Engine(model, max(model.particles, 1000) if particles is None else particles, names)

    first_sd = np.array([[rw_sd[name]] for name in names])
    later_sd = first_sd * [[name not in initial_values] for name in names]
    swarm = np.repeat(coordinates.to_estimation(params)[:, None], engine.particles, axis=1)
    trace, perturbed = [[params[name] for name in names]], []
    n = len(model.times)
    for iteration in progress_bar(range(iterations), progress):
        engine.start(params, rng)
        for i in range(n):
            sd = (later_sd if i else first_sd) * cooling ** ((iteration + i / n) / 50)
            swarm += sd * rng.standard_normal(swarm.shape)
            engine.set_swarm(i, np.array([*coordinates.to_natural(swarm.T).values()]))
            engine.filter(i, i + 1)
            swarm = swarm[:, engine.buffers.ancestors[: engine.particles]]
        perturbed.append(engine.pieces.sum())
        trace.append([*map(float, coordinates.to_natural(swarm.mean(axis=1)).values())])
    if failed := perturbed.count(-np.inf):
        warnings.warn(
            f"In {failed} of {iterations} iterations every particle had zero weight at some time. "
            "Use more particles, or a better start.",
            FilterFailureWarning,
            stacklevel=2,
        )

    estimate = params | dict(zip(names, trace[-1], strict=True))
    runs = [
        pfilter(model, estimate, particles=engine.particles, rng=rng) for _ in range(evaluations)
    ]
    loglik, se = logmeanexp([run.loglik for run in runs])
    return MifResult(estimate, loglik, se, names, np.array(trace), np.array(perturbed))
