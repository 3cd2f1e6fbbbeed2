"""The posterior and the evidence under a user's prior, by importance sampling about a fit."""

import copy
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from scipy.special import chdtri, logsumexp, softmax

from pomp_models.errors import ImportanceWeightsWarning, PriorConflictWarning
from pomp_models.estimates import Estimated, fixed_values
from pomp_models.filters.diagnostics import bias_doubts
from pomp_models.filters.loglik_simulator import loglik_simulator
from pomp_models.filters.method import Method
from pomp_models.fitting import priors, stored, weights
from pomp_models.fitting.approximation import Approximation, simulator_for
from pomp_models.fitting.importance import HEAVY_TAIL, Draws, Sampler
from pomp_models.fitting.priors import Prior
from pomp_models.model.model import Model
from pomp_models.model.panel import Panel
from sbi_meta.core import stopping
from sbi_meta.core.checks import Seed, known_names, listed, whole_number
from sbi_meta.core.digits import loglik_text, rounded
from sbi_meta.core.doubts import Doubt, FailedSimulationsWarning, warn
from sbi_meta.core.result import Table
from sbi_meta.running.runner import Runner

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FILTERS_A_DRAW, _WARMUP = 30, 10_000  # The default budget
_LEAST_DRAWS, _LEAST_BUDGET = 100, 500
_MANY_FAILED = 0.02
_CONFLICT = 1e-3  # The p-value, by the likelihood ratio, of a typical draw that deserves a caution
_CUT = 0.999  # A prior with less of its mass in its parameter's range is said to be cut.
_MOST_PLOTTED = 6
_ENDS = (0.025, 0.975)


@dataclass(frozen=True, eq=False, repr=False)
class PosteriorResult(Estimated):
    """The result of `posterior`. Every ``_se`` is a Monte Carlo standard error.

    Attributes
    ----------
    samples : dict of ndarray
        Equally weighted draws of each parameter, on the natural scale. Some repeat.
    ess : float
        How many independent draws they are worth.
    mean, mean_se, sd, sd_se : dict
    log_evidence, log_evidence_se : float
        The log of the likelihood's mean under the prior, or marginal likelihood.
    pareto_k : float
        The shape of the weights' upper tail. Above 0.7, the errors are too small.
    simulations : int
        How many were run, the warm-up included.
    fixed : dict
        The values that the simulator was given in place of the model's defaults.
    """

    samples: dict[str, np.ndarray]
    ess: float
    mean: dict[str, float]
    mean_se: dict[str, float]
    sd: dict[str, float]
    sd_se: dict[str, float]
    log_evidence: float
    log_evidence_se: float
    pareto_k: float
    simulations: int
    fixed: dict[str, float]
    _masses: dict[str, float]
    _curves: dict[str, np.ndarray]  # For the plot: values in one row, and the prior in the other
    _run: "PosteriorRun"

    def extend(
        self,
        draws: int = 1000,
        *,
        simulator: Any = None,
        prior: Prior | None = None,
        budget: int | None = None,
        **running: Any,
    ) -> "PosteriorResult":
        """Go on for that many more effective draws, and return a result from old and new together.

        One that `read_posterior` gave needs its `simulator` and `prior` again. `workers`,
        `executor`, `checkpoint` and `progress` may be given anew.
        """
        draws, run = whole_number("draws", draws), self._run.with_functions(simulator, prior)
        return run.continued(self.ess + draws, _budget(budget, draws), **running)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it to an ``.npz`` file, which `read_posterior` opens."""
        stored.save(self, self._run, path)

    def _values(self) -> dict[str, float]:
        return self.fixed | self.mean

    def _table(self) -> Table:
        return self.samples

    def _report(self) -> list[str | Table]:
        rows = []
        for name, x in self.samples.items():
            # A quantile's error, from the quantiles one binomial standard error either side.
            spread = np.sqrt(_ENDS[0] * _ENDS[1] / self.ess) * np.array([-1, 0, 1])
            ends = np.quantile(x, np.add.outer(_ENDS, spread).clip(0, 1))
            numbers = [(self.mean[name], self.mean_se[name]), (self.sd[name], self.sd_se[name])]
            numbers += [(end, (above - below) / 2) for below, end, above in ends]
            errors = [f"{error:.2g}" for _, error in numbers[:2]]
            rows.append([name, *(rounded(*pair) for pair in numbers), *errors])
        headings = ("parameter", "mean", "sd", "2.5%", "97.5%", "mean error", "sd error")
        evidence = f"Log evidence {loglik_text(self.log_evidence, self.log_evidence_se)}"
        evidence += f" (error {self.log_evidence_se:.2g})"
        if self._masses.keys() != self.samples.keys():
            evidence += ", if the prior integrates to 1"
        if cut := [name for name, mass in self._masses.items() if mass < _CUT]:
            evidence += f". The prior of {', '.join(cut)} is cut to its range, and rescaled"
        return [
            f"Posterior by importance sampling: {self.ess:,.0f} effective draws, from "
            f"{self.simulations:,} simulations.",
            dict(zip(headings, zip(*rows, strict=True), strict=True)),
            f"{evidence}.",
        ]

    def plot(self, names: Any = None, *, ax: Any = None) -> "Figure":
        """The marginals with their priors, and each pair; by default, of the first six."""
        from pomp_models.plots import pairs

        shown = list(self.samples)[:_MOST_PLOTTED] if names is None else listed(names)
        known_names("names", shown, self.samples)
        return pairs({name: self.samples[name] for name in shown}, self._curves, ax)


@dataclass(frozen=True)
class PosteriorRun(stored.Run):
    """A sampler with the user's functions. From a file it has neither, but has their `witness`."""

    sampler: Sampler
    simulator: Any
    prior: Prior | None
    fixed: dict[str, float]
    witness: float | None = None

    def continued(self, size: float, budget: int, **running: Any) -> PosteriorResult:
        stored.required("simulator", self.simulator)
        prior, sampler = stored.required("prior", self.prior), copy.copy(self.sampler)
        sampler.runner = sampler.runner.continued(0, **running)
        run = replace(self, sampler=sampler)
        try:
            with stopping.keeping(lambda: run.result() if sampler.has_draws else None):
                sampler.run(partial(priors.log_prior, prior, sampler.coordinates), size, budget)
        finally:
            sampler.runner.executor = None
        result = run.result()
        warn(result.doubts)
        return result

    def with_functions(self, simulator: Any, prior: Prior | None) -> Self:
        """Each is checked against what the draws came from."""
        run, coordinates = self, self.sampler.coordinates
        if simulator is not None:
            if isinstance(simulator, Model | Panel):
                simulator = loglik_simulator(simulator, fixed=self.fixed)
            sampler = copy.copy(self.sampler)
            sampler.runner = Runner.restored(simulator, sampler.runner.state(), sampler.runner)
            run = replace(run, simulator=simulator, sampler=sampler)
            stored.check_same("simulator", run._witness(), self._witness())
        if prior is not None:
            prior = priors.checked_prior(
                prior, coordinates.transforms, coordinates.transforms, "the fit"
            )
            last = self.sampler.rounds[-1]
            with np.errstate(all="ignore"):
                found = priors.log_prior(prior, coordinates, last.points)
            stored.check_same("prior", found, last.log_prior)
            run = replace(run, prior=prior)
        return run

    def _witness(self) -> float | None:
        if self.simulator is None:
            return self.witness
        natural = self.sampler.coordinates.to_natural(self.sampler.estimate)
        return stored.witness(self.simulator, {name: float(x) for name, x in natural.items()})

    def state(self) -> dict[str, Any]:
        return {"sampler": self.sampler.state(), "fixed": self.fixed, "witness": self._witness()}

    @classmethod
    def restored(cls, state: Mapping[str, Any]) -> Self:
        return cls(Sampler.restored(state["sampler"]), None, None, state["fixed"], state["witness"])

    def result(self) -> PosteriorResult:
        assert self.prior is not None
        sampler, own = self.sampler, self.sampler.runner.abilities
        points, log_weights, _ = draws = sampler.draws()
        shares, masses = softmax(log_weights), priors.masses(self.prior, sampler.coordinates)
        columns = sampler.coordinates.to_natural(points[shares > 0])
        shares, total = shares[shares > 0], len(points) * np.prod([*masses.values()])
        moments = zip(*(weights.moments(x, shares) for x in columns.values()), strict=True)
        mean, mean_se, sd, sd_se = (dict(zip(columns, x, strict=True)) for x in moments)
        rows = weights.resampled(shares, len(points), sampler.runner.generator(0))
        samples = {name: x[rows] for name, x in columns.items()}
        size, shape = weights.effective_size(log_weights), weights.tail_shape(log_weights)
        return PosteriorResult(
            samples=samples,
            ess=size,
            mean=mean,
            mean_se=mean_se,
            sd=sd,
            sd_se=sd_se,
            log_evidence=float(logsumexp(log_weights) - np.log(total)),
            log_evidence_se=weights.log_mean_error(log_weights),
            pareto_k=shape,
            simulations=sampler.runner.count,
            fixed=self.fixed,
            _masses=masses,
            _curves={x: self._curve(x, samples[x], mass) for x, mass in masses.items()},
            _run=self,
            _particles=sampler.particles or own.precision,
            doubts=(*own.doubts, *bias_doubts(own), *_doubts(sampler, draws, size, shape)),
        )

    def _curve(self, name: str, draws: np.ndarray, mass: float) -> np.ndarray:
        kind, (low, high) = self.sampler.coordinates.transforms[name], np.sort(draws)[[0, -1]]
        margin = (high - low) / 5
        x = np.linspace(max(low - margin, kind.low), min(high + margin, kind.high), 402)[1:-1]
        return np.array([x, np.exp(self.prior[name].logpdf(x)) / mass])  # type: ignore[index]


def _doubts(sampler: Sampler, draws: Draws, size: float, shape: float) -> list[Doubt]:
    found: list[Doubt] = []
    if size < _LEAST_DRAWS or shape > HEAVY_TAIL or sampler.rounds[-1].is_warmup:
        found.append(
            ImportanceWeightsWarning(
                f"The weights are unreliable: they are worth {size:.0f} draws, with a Pareto k of "
                f"{shape:.2f}, where {_LEAST_DRAWS} settled draws and at most {HEAVY_TAIL} are "
                "needed. The figures may be off by far more than their errors. Extend the result, "
                "use more particles, or use pmcmc."
            )
        )
    shares = softmax(draws.log_weights)
    drop = sampler.top - shares[shares > 0] @ draws.loglik[shares > 0]
    if 2 * drop > chdtri(sampler.coordinates.dim, _CONFLICT):
        found.append(
            PriorConflictWarning(
                f"The prior lies far from the fit: the draws' log-likelihood is about {drop:.0f} "
                "below the maximum. The sampler set out from the fit, and its weights cannot show "
                "mass that it never reached. Check the prior, which is on the natural scale."
            )
        )
    if (failed := np.isnan(draws.loglik).mean()) > _MANY_FAILED:
        found.append(
            FailedSimulationsWarning(
                f"{failed:.0%} of the simulations raised an error or gave NaN, and count as a "
                "likelihood of zero. If the model is not defined there, say so in the prior."
                + sampler.first_error
            )
        )
    return found


def _budget(budget: int | None, draws: int) -> int:
    if budget is None:
        return _WARMUP + _FILTERS_A_DRAW * draws
    return whole_number("budget", budget, _LEAST_BUDGET)


def posterior(
    simulator: Any,
    fit: Any,
    *,
    prior: Prior,
    draws: int = 1000,
    budget: int | None = None,
    rng: Seed = None,
    workers: int | None = None,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> PosteriorResult:
    """Draw from the posterior, and estimate the evidence, by importance sampling about a fit.

    Both are exact if the exponential of the summed pieces is unbiased for the likelihood, as a
    particle filter's is. Ctrl-C leaves the result so far in the exception's ``fit``.

    Parameters
    ----------
    simulator
        A log-likelihood simulator ``f(params, rng)``; or a `Model` or `Panel`, which gets the
        values that the fit held fixed. Unless you chose the particles, they are raised as needed.
    fit
        From `sbi_meta.infer`. It says which parameters vary, and where to look.
    prior
        On the natural scale: a SciPy distribution for each of those, which is cut to the
        parameter's range; or a function from the parameters to their log density.
    draws
        The effective sample size to reach.
    budget
        About the most simulations to run; by default, 30 for each of the `draws` and 10,000 more.
    rng, workers, executor, checkpoint, progress
        As in `sbi_meta.simulate_loglik`.

    Returns
    -------
    PosteriorResult

    Examples
    --------
    >>> import pomp_models as pm
    >>> import sbi_meta as sbi
    >>> from scipy import stats
    >>> def f(params, rng):
    ...     return stats.norm.logpdf([1.0, 2.0, 3.0], params["a"])
    >>> fit = sbi.infer(f, {"a": 0.0}, rng=1, workers=1)
    >>> post = pm.posterior(f, fit, prior={"a": stats.norm(0, 1)}, rng=1, workers=1)
    >>> round(post.mean["a"], 1), round(post.sd["a"], 1)
    (1.5, 0.5)
    """
    if not hasattr(fit, "approximation"):
        raise TypeError(
            f"fit is a {type(fit).__name__}. Give the result of sbi_meta.infer; pmcmc starts from "
            "plain values."
        )
    varied, coordinates = fit.peaks[0]["params"], fit.approximation[0]
    if varied.keys() != coordinates.transforms.keys():
        raise ValueError(
            f"This panel was fitted unit by unit, and its {len(varied)} parameters are too many "
            "for importance sampling. Use pmcmc, or fix the units' own parameters."
        )
    prior = priors.checked_prior(prior, varied, varied, "the fit")
    priors.masses(prior, coordinates)  # Fails before the work.
    draws, near = whole_number("draws", draws, _LEAST_DRAWS), Approximation(fit)
    if isinstance(simulator, Model | Panel):
        simulator = simulator_for(simulator, fit, None, Method.after(fit, simulator))
    runner = Runner(simulator, identity={"purpose": "posterior"}, total=0, rng=rng, tolerant=True)
    start = near.proposal_with(*priors.as_normal(prior, coordinates))
    fixed = fixed_values(simulator)
    run = PosteriorRun(Sampler(runner, coordinates, start, near.estimate), simulator, prior, fixed)
    return run.continued(
        draws,
        _budget(budget, draws),
        workers=workers,
        executor=executor,
        checkpoint=checkpoint,
        progress=progress,
    )
