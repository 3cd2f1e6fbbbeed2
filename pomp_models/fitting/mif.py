"""Iterated filtering, IF2 (Ionides, Nguyen, Atchadé, Stoev and King, 2015).

Each particle carries its own parameters. Before observation i of n, in iteration m from 0, they
take a normal step of standard deviation ``rw_sd * cooling ** ((m + i / n) / 50)`` on the estimation
scale, and they are then resampled with the states. As the steps shrink, the swarm closes in on the
maximum of the likelihood. The estimate is its mean on the estimation scale.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from pomp_models.engine.threads import thread_count
from pomp_models.errors import FilterFailureWarning
from pomp_models.estimates import Estimated
from pomp_models.filters.logmeanexp import logmeanexp
from pomp_models.filters.method import Blocks, Method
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
        The log-likelihood at `estimate`, from fresh filters without perturbation. NaN if Ctrl-C
        came before those.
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
    _approximation: str = ""

    def _values(self) -> dict[str, float]:
        return self.estimate

    def _report(self) -> list[str | Table]:
        return [
            f"Iterated filtering: log-likelihood {self.loglik:.2f} (se {self.loglik_se:.2g}), "
            f"after {len(self.perturbed_loglik):,} iterations",
            {"parameter": self.names, "start": self.trace[0], "estimate": self.trace[-1]},
            *[
                f"The likelihood is approximate: it comes from {x}."
                for x in [self._approximation]
                if x
            ],
        ]

    def _table(self) -> Table:
        return {
            "iteration": np.arange(1, len(self.trace)),
            "perturbed_loglik": self.perturbed_loglik,
            **dict(zip(self.names, self.trace[1:].T, strict=True)),
        }

    def plot(self, *, ax: Any = None) -> "Figure":
        """The perturbed log-likelihood and each parameter, by iteration."""
        from pomp_models.plots import against

        series = {"perturbed log-likelihood": self.perturbed_loglik}
        series |= dict(zip(self.names, self.trace[1:].T, strict=True))
        return against(np.arange(1, len(self.trace)), "iteration", series, ax)


def mif(
    model: Model | Panel,
    start: Mapping[str, float] | None = None,
    *,
    rw_sd: Mapping[str, float],
    method: str | None = None,
    blocks: Blocks = None,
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

    Ctrl-C leaves the result of the finished iterations in the exception's ``fit``.

    Parameters
    ----------
    start
        Natural-scale values. Those left out keep the model's defaults.
    rw_sd
        The standard deviation of each parameter's step before each observation, on its
        estimation scale (log or logit, as the model declares). One that is left out or 0 stays
        fixed.
    method, blocks
        As in `pfilter`, but not the ensemble filter. A model with units gets the iterated block
        filter (Ionides, Ning and Wheeler), in which each unit has a copy of the shared parameters.
    particles
        By default the model's own number, and at least 1,000.
    cooling
        The fraction of `rw_sd` that remains after 50 iterations, as pomp's ``cooling.fraction.50``.
    initial_values
        Parameters that only set the initial state, and so step once an iteration.
    evaluations
        How many fresh filters estimate the log-likelihood at the end.
    workers
        Threads for a swarm of over 20,000 particles times units; by default, every core. The
        result is the same for any number.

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
    iterations = whole_number("iterations", iterations)
    chosen = Method.of(model, method, blocks)
    first = listed(initial_values)
    swarm = new_swarm(model, start, rw_sd, particles, cooling, first, threads, chosen)
    model.space.check_walk(swarm.names)
    steps, runs = [(np.nan, swarm.params)], list[Any]()

    def result() -> MifResult:
        perturbed, estimates = zip(*steps, strict=True)
        of_filters = [doubt for run in runs for doubt in run.doubts][:1]
        return MifResult(
            estimates[-1],
            *_loglik(runs),
            swarm.names,
            np.array([[estimate[name] for name in swarm.names] for estimate in estimates]),
            np.array(perturbed[1:]),
            doubts=(*_doubts(model, steps), *of_filters),
            _particles=particles,
            _approximation=chosen.approximation,
        )

    with stopping.on_sigterm(), stopping.keeping(lambda: result() if steps[1:] else None):
        for _ in progress_bar(range(iterations), progress):
            steps.append((swarm.iterate(rng), swarm.estimate))
        for _ in range(evaluations):
            options = {"method": method, "blocks": blocks, "rng": rng, "workers": threads}
            runs.append(pfilter(model, swarm.estimate, particles=particles, **options))
    warn(_doubts(model, steps))  # The filters have given their own warnings.
    return result()


def _doubts(model: Model | Panel, steps: Sequence[tuple[float, Any]]) -> list[Doubt]:
    if not (failed := sum(loglik == -np.inf for loglik, _ in steps)):
        return [*model.doubts]
    message = (
        f"In {failed} of {len(steps) - 1} iterations every particle had zero weight at some "
        "time. Use more particles, or a better start."
    )
    return [*model.doubts, FilterFailureWarning(message)]


def _loglik(runs: Sequence[Any]) -> tuple[float, float]:
    """From replicated filters, with its standard error."""
    if not runs:
        return np.nan, np.nan
    # Independent units are averaged one by one, which has far less bias and noise.
    logliks = [[x.loglik for x in getattr(run, "units", {"": run}).values()] for run in runs]
    means, errors = np.transpose([logmeanexp(unit) for unit in zip(*logliks, strict=True)])
    return float(means.sum()), float(np.hypot.reduce(errors))
