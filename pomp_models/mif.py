"""Iterated filtering, IF2 (Ionides, Nguyen, Atchadé, Stoev and King, 2015)."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pomp_models.checks import Seed, as_generator, known_names, whole_number
from pomp_models.engine import Engine
from pomp_models.errors import FilterFailureWarning
from pomp_models.logmeanexp import logmeanexp
from pomp_models.model import Model, check_model
from pomp_models.pfilter import pfilter
from pomp_models.progress import progress_bar
from pomp_models.results import ReadOnlyArrays

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class MifResult(ReadOnlyArrays):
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

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={self.estimate[name]:.6g}" for name in self.names)
        return f"<MifResult: {values}; loglik {self.loglik:.2f} (se {self.loglik_se:.2g})>"

    def to_frame(self) -> "pd.DataFrame":
        """One row an iteration."""
        import pandas as pd

        frame = pd.DataFrame(self.trace[1:], columns=self.names)
        frame.insert(0, "iteration", np.arange(1, len(frame) + 1))
        frame.insert(1, "perturbed_loglik", self.perturbed_loglik)
        return frame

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
    params = model._resolve(start)
    known_names("rw_sd", rw_sd, params)
    known_names("initial_values", initial_values, params)
    if not all(0 <= sd < np.inf for sd in rw_sd.values()) or not any(rw_sd.values()):
        raise ValueError(f"rw_sd is {dict(rw_sd)}. Give sizes of 0 or more, at least one positive.")
    if not 0 < cooling <= 1:
        raise ValueError(f"cooling is {cooling!r}. Give a fraction above 0, at most 1.")
    iterations = whole_number("iterations", iterations)
    evaluations = whole_number("evaluations", evaluations)
    names = tuple(name for name in params if rw_sd.get(name))
    transforms, generator = model._transforms, as_generator(rng)
    transforms.check(params, interior=names)
    engine = Engine(model, max(model.particles, 1000) if particles is None else particles, names)

    first_sd = np.array([[rw_sd[name]] for name in names])
    later_sd = first_sd * [[name not in initial_values] for name in names]
    swarm = np.repeat(transforms.to_estimation(names, params)[:, None], engine.particles, axis=1)
    trace, perturbed = [[params[name] for name in names]], []
    n = len(model.times)
    for iteration in progress_bar(range(iterations), progress):
        engine.start(params, generator)
        for i in range(n):
            sd = (later_sd if i else first_sd) * cooling ** ((iteration + i / n) / 50)
            swarm += sd * generator.standard_normal(swarm.shape)
            engine.set_swarm(i, transforms.to_natural(names, swarm, params))
            engine.filter(i, i + 1)
            swarm = swarm[:, engine.buffers.ancestors[: engine.particles]]
        perturbed.append(engine.pieces.sum())
        trace.append(transforms.to_natural(names, swarm.mean(axis=1), params).tolist())
    if failed := perturbed.count(-np.inf):
        warnings.warn(
            f"In {failed} of {iterations} iterations every particle had zero weight at some time. "
            "Use more particles, or a better start.",
            FilterFailureWarning,
            stacklevel=2,
        )

    estimate = params | dict(zip(names, trace[-1], strict=True))
    runs = [
        pfilter(model, estimate, particles=engine.particles, rng=generator)
        for _ in range(evaluations)
    ]
    loglik, se = logmeanexp([run.loglik for run in runs])
    return MifResult(estimate, loglik, se, names, np.array(trace), np.array(perturbed))
