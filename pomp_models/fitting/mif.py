"""Iterated filtering, IF2 (Ionides, Nguyen, Atchadé, Stoev and King, 2015).

Each particle carries its own parameters. Before observation i of n, in iteration m from 0, they
take a normal step of standard deviation ``rw_sd * cooling ** ((m + i / n) / 50)`` on the estimation
scale, and they are then resampled with the states. As the steps shrink, the swarm closes in on the
maximum of the likelihood. The estimate is its mean on the estimation scale.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pomp_models.engine.threads import thread_count
from pomp_models.errors import FilterFailureWarning
from pomp_models.estimates import Estimated
from pomp_models.filters.logmeanexp import logmeanexp
from pomp_models.filters.pfilter import pfilter
from pomp_models.filters.swarm import new_swarm
from pomp_models.model.model import Model, check_model
from pomp_models.model.panel import Panel
from pomp_models.progress import progress_bar
from sbi_meta.core import stopping
from sbi_meta.core.checks import Seed, generator, listed, whole_number
from sbi_meta.core.doubts import Doubt, warn
from sbi_meta.core.result import Table
from sbi_meta.core.space import as_dict

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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
        _particles=particles,
    )
