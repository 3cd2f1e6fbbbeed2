"""Pseudo-marginal Metropolis-Hastings (Andrieu and Roberts, 2009; Park, 6).

On the estimation scale, a normal step from z to z' is accepted with probability
min(1, L' p(z') / (L p(z))), where p is the prior with its Jacobian, L' is a fresh estimate of the
likelihood, and L is the one with which z was accepted. If those estimates are unbiased, the chain's
stationary law is the exact posterior.
"""

import functools
import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from pomp_models.engine.threads import thread_count
from pomp_models.errors import StuckChainWarning
from pomp_models.estimates import Estimated
from pomp_models.filters.loglik_simulator import loglik_simulator
from pomp_models.model.model import Model
from pomp_models.model.panel import Panel
from pomp_models.progress import progress_bar
from sbi_meta.core import stopping
from sbi_meta.core.checks import (
    Seed,
    from_extra,
    generator,
    known_names,
    named_values,
    whole_number,
    with_suggestions,
)
from sbi_meta.core.doubts import warn
from sbi_meta.core.result import Table
from sbi_meta.core.space import Declared, ParameterSpace, as_dict

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

Prior = Mapping[str, Any] | Callable[[Mapping[str, float]], float]
_LEAST_ACCEPTANCE = 0.02  # A tenth of what the adaptation aims for.


@dataclass(frozen=True, eq=False, repr=False)
class PmcmcResult(Estimated):
    """The draws after the warm-up. Each array has shape (chains, draws).

    Attributes
    ----------
    samples : dict of ndarray
        Each parameter, on the natural scale.
    loglik : ndarray
        The estimate carried with each draw. The chain favours lucky estimates, so it is too high.
    accepted : ndarray of bool
    fixed : dict
        The values that the simulator was given in place of the model's defaults.
    """

    samples: dict[str, np.ndarray]
    loglik: np.ndarray
    accepted: np.ndarray
    fixed: dict[str, float] = field(default_factory=dict)

    @property
    def acceptance_rate(self) -> np.ndarray:
        """For each chain."""
        return self.accepted.mean(axis=1)

    def _values(self) -> dict[str, float]:
        return self.fixed | {name: float(np.mean(x)) for name, x in self.samples.items()}

    def _fields(self) -> dict[str, Any]:
        return {**super()._fields(), "acceptance_rate": self.acceptance_rate}

    def _report(self) -> list[str | Table]:
        chains, draws = self.loglik.shape
        pooled = np.array([x.ravel() for x in self.samples.values()])
        low, high = np.quantile(pooled, [0.025, 0.975], axis=1)
        moments = {"mean": pooled.mean(axis=1), "sd": pooled.std(axis=1)}
        return [
            f"Pseudo-marginal MCMC: {chains} chain(s) of {draws:,} draws; "
            f"{self.accepted.mean():.0%} accepted",
            {"parameter": list(self.samples), **moments, "2.5%": low, "97.5%": high},
        ]

    def to_frame(self) -> "pd.DataFrame":
        """One row a draw, indexed by chain and draw."""
        import pandas as pd

        index = pd.MultiIndex.from_product(map(range, self.loglik.shape), names=["chain", "draw"])
        values = np.column_stack([x.ravel() for x in (*self.samples.values(), self.loglik)])
        return pd.DataFrame(values, index, [*self.samples, "loglik"])

    def to_arviz(self) -> Any:
        """The draws as ArviZ data, for its diagnostics and plots. Needs the ``mcmc`` extra."""
        arviz = from_extra("arviz", "mcmc", "to_arviz")
        stats = {"loglik_estimate": self.loglik, "accepted": self.accepted}
        groups: Any = {"posterior": self.samples, "sample_stats": stats}
        return (
            arviz.from_dict(**groups)
            if arviz.__version__.startswith("0.")
            else arviz.from_dict(groups)
        )

    def plot(self) -> "Figure":
        """Each chain's path."""
        from pomp_models.plots import against

        series = {"log-likelihood estimate": self.loglik.T}
        series |= {name: draws.T for name, draws in self.samples.items()}
        return against(np.arange(self.loglik.shape[1]), "draw", series)


class _Posterior:
    """The target on the estimation scale, Jacobian included."""

    def __init__(
        self,
        simulator: Any,
        prior: Prior,
        start: Mapping[str, float],
        given: Declared,
        held: set[str],
    ) -> None:
        self.simulator, self.prior, self.names = simulator, prior, sorted(set(start) - held)
        self.held = {name: float(start[name]) for name in sorted(held)}
        self.space = ParameterSpace.of(simulator, start, given)
        self.fixed = {k: x for k, x in self.space.defaults.items() if x is not None} | dict(start)
        self.coordinates = self.space.walking_coordinates(self.names, self.fixed)
        # A simplex has one free coordinate fewer than members: hold one on the estimation scale.
        groups = [[x for x in group if x in self.names] for group in self.space.simplexes]
        self.moves = np.array([all(x not in group[-1:] for group in groups) for x in self.names])
        self.space.check_walk(self.names)
        if not self.names:
            raise ValueError("Nothing can move, as proposal_sd holds every parameter. Free one.")
        if not callable(prior) and not {*self.names} <= set(prior) <= set(start):
            raise ValueError(
                f"prior is for {with_suggestions(prior, start)}, and start for {', '.join(start)}. "
                "Give a distribution for each parameter in start."
            )

    def natural(self, position: np.ndarray) -> dict[str, float]:
        return {name: float(x) for name, x in self.coordinates.to_natural(position).items()}

    def evaluate(self, position: np.ndarray, rng: np.random.Generator) -> tuple[float, float]:
        """The log prior on the estimation scale, and a fresh log-likelihood estimate."""
        with np.errstate(divide="ignore", over="ignore"):
            params = self.natural(position)
            jacobian = self.coordinates.log_jacobian(params)
        if not np.isfinite(jacobian):
            return -np.inf, -np.inf
        params |= self.held
        if callable(self.prior):
            prior = float(self.prior(params))
        else:
            prior = sum(float(self.prior[name].logpdf(params[name])) for name in self.names)
        loglik = float(np.sum(self.simulator(params, rng))) if prior > -np.inf else -np.inf
        for what, value in (("prior", prior), ("simulator", loglik)):
            if not value < np.inf:
                raise ValueError(
                    f"The {what} gave {value} at {named_values(params)}. It must be finite or -inf."
                )
        return prior + jacobian, loglik


def _chain(
    posterior: _Posterior,
    root: np.ndarray,
    steps: tuple[int, int],
    adapt: bool,
    progress: bool | None,
    position: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """One row a kept draw: the parameters, the log-likelihood, and whether it was accepted."""
    warmup, draws = steps
    prior, loglik = posterior.evaluate(position, rng)
    if prior == -np.inf:
        raise ValueError(
            "The prior is zero at the start, "
            f"{named_values(posterior.natural(position))}. Start elsewhere."
        )
    kept = np.empty((draws, len(position) + 2))
    cov, mean, log_size = root @ root.T, position[posterior.moves], 0.0
    for step in progress_bar(range(warmup + draws), progress):
        stopping.check()
        proposal = position.copy()
        proposal[posterior.moves] += root @ rng.standard_normal(len(root))
        new_prior, new_loglik = posterior.evaluate(proposal, rng)
        # The current estimate is kept, never refreshed: that is what makes the chain exact.
        gain = -np.inf if new_loglik == -np.inf else new_prior + new_loglik - prior - loglik
        accepted = -rng.standard_exponential() < gain
        if accepted:
            position, prior, loglik = proposal, new_prior, new_loglik
        if step >= warmup:
            kept[step - warmup] = [*posterior.natural(position).values(), loglik, accepted]
        elif adapt:
            # Adaptive Metropolis (Haario, Saksman and Tamminen, 2001), forgetting the way in.
            rate, offset = 3 / (step + 20), position[posterior.moves] - mean
            mean = mean + rate * offset
            cov = (1 - rate) * (cov + rate * np.outer(offset, offset))
            # Noise alone can hold acceptance down, so only correct a size that is far off.
            log_size = np.clip(log_size + (accepted - 0.2) / np.sqrt(step + 20), -1.0, 0.0)
            jitter = 1e-10 * np.diag(cov.diagonal())
            root = np.linalg.cholesky(cov + jitter) * np.exp(log_size) * 2.38 / np.sqrt(len(cov))
    return kept


def _run_chains(
    run: Callable[..., np.ndarray],
    positions: Sequence[np.ndarray],
    streams: Sequence[np.random.Generator],
    threads: int,
) -> list[np.ndarray]:
    if threads == 1:
        return list(map(run, positions, streams))
    cancelled = threading.Event()

    def run_until_cancelled(position: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        with stopping.watching(cancelled):
            return run(position, rng)

    with ThreadPoolExecutor(threads) as pool:
        try:
            return list(pool.map(run_until_cancelled, positions, streams))
        finally:
            cancelled.set()


def _doubts(
    loglik: np.ndarray, accepted: np.ndarray, starts: Sequence[Mapping[str, float]]
) -> tuple[StuckChainWarning, ...]:
    # A chain never moves to a zero estimate, so one that holds it is still at its start.
    if (stranded := np.flatnonzero(loglik[:, 0] == -np.inf)).size:
        message = (
            f"The start, {named_values(starts[stranded[0]])}, has zero likelihood, and so had "
            "every proposal in the warm-up: that chain's draws are not from the posterior. Start "
            "where the log-likelihood is finite."
        )
    elif (rate := accepted.mean(axis=1).min()) < _LEAST_ACCEPTANCE:
        message = (
            f"A chain accepted only {rate:.1%} of its proposals. Use more particles, so that the "
            "log-likelihood's standard deviation is near 1, or smaller steps."
        )
    else:
        return ()
    return (StuckChainWarning(message),)


def _proposal_root(posterior: _Posterior, sd: Mapping[str, float] | None, cov: Any) -> np.ndarray:
    names = posterior.names
    if cov is None:
        given = as_dict("proposal_sd", sd)
        sizes = np.array([given.get(name, 0.1) for name in names], dtype=float)
        return np.diag(sizes[posterior.moves])
    if sd is not None or not hasattr(cov, "loc") or {*cov.index} != {*names}:
        raise ValueError(
            f"Give proposal_sd, or proposal_cov as a DataFrame whose rows and columns are {names}."
        )
    try:
        matrix = np.array(cov.loc[names, names], dtype=float)
        return np.linalg.cholesky(matrix[np.ix_(posterior.moves, posterior.moves)])
    except np.linalg.LinAlgError:
        raise ValueError(
            "proposal_cov is not positive definite. Give a covariance matrix."
        ) from None


def pmcmc(
    simulator: Any,
    start: Mapping[str, float] | Sequence[Mapping[str, float]],
    *,
    prior: Prior,
    draws: int = 1000,
    warmup: int = 1000,
    chains: int | None = None,
    proposal_sd: Mapping[str, float] | None = None,
    proposal_cov: "pd.DataFrame | None" = None,
    adapt: bool = True,
    transform: Declared | None = None,
    rng: Seed = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> PmcmcResult:
    """Sample a posterior by a random walk, with a noisy likelihood in place of the true one.

    The chain is exact if the exponential of the summed pieces is unbiased for the likelihood, as
    a particle filter's is. It mixes well when their sum has a standard deviation of about 1.

    Parameters
    ----------
    simulator
        A log-likelihood simulator ``f(params, rng)``, a `Model` or a `Panel`.
    start
        Natural-scale values of the parameters to sample; or a list, one for each chain.
    prior
        On the natural scale: a SciPy distribution for each name, or a function from the
        parameters to their log density. The transforms' Jacobian is added for you.
    draws, warmup
        Steps that are kept, and steps before those.
    chains
        By default 4, or the number of starts.
    proposal_sd, proposal_cov
        The step on the estimation scale: standard deviations by name (0.1 if left out; 0 holds
        the parameter fixed), or a labelled covariance matrix.
    adapt
        Learn the step's covariance during the warm-up. It is fixed afterwards.
    transform
        As for `Model`. The default is the simulator's own.
    workers
        Threads for the chains of a compiled model; by default, every core.

    Returns
    -------
    PmcmcResult

    Examples
    --------
    >>> import pomp_models as pm
    >>> from scipy import stats
    >>> model, prior = pm.stochastic_volatility([1.0, -2.0, 0.5]), {"mu": stats.norm()}
    >>> pm.pmcmc(model, {"mu": 0.0}, prior=prior, draws=50, warmup=50, rng=1).samples["mu"].shape
    (4, 50)
    """
    simulator = loglik_simulator(simulator) if isinstance(simulator, Model | Panel) else simulator
    is_single = hasattr(start, "keys")
    starts = [as_dict("start", x) for x in ([start] if is_single else start)]
    if not starts or not starts[0] or any(set(x) != set(starts[0]) for x in starts):
        raise ValueError(
            f"start is {start!r}. Give a dict of values, or a list of them with the same names."
        )
    chains = whole_number("chains", (4 if is_single else len(starts)) if chains is None else chains)
    if len(starts) not in (1, chains):
        raise ValueError(
            f"start has {len(starts)} entries for {chains} chains. Give one, or one each."
        )
    sizes = as_dict("proposal_sd", proposal_sd)
    known_names("proposal_sd", sizes, starts[0])
    if not all(0 <= sd < np.inf for sd in sizes.values()):
        raise ValueError(f"proposal_sd is {sizes}. Give finite sizes of 0 or more.")
    held = {name for name, sd in sizes.items() if sd == 0}
    if differing := sorted(x for x in held if len({point[x] for point in starts}) > 1):
        raise ValueError(
            f"proposal_sd holds {', '.join(differing)} fixed, but the starts give different "
            "values. Give every chain the same."
        )
    posterior = _Posterior(simulator, prior, starts[0], transform or {}, held)
    for point in starts:
        posterior.space.check({**posterior.fixed, **point}, interior=posterior.names)
    positions = [posterior.coordinates.to_estimation(x) for x in starts]
    positions *= chains // len(starts)
    steps = whole_number("warmup", warmup, 0), whole_number("draws", draws)
    root = _proposal_root(posterior, proposal_sd, proposal_cov)
    run = functools.partial(_chain, posterior, root, steps, adapt, progress)
    seed = generator(rng).integers(2**63, size=2)
    streams = np.random.default_rng(seed).spawn(chains)
    workers = thread_count(workers)
    threads = workers if getattr(simulator, "releases_gil", False) else 1
    with stopping.on_sigterm():
        kept = np.array(_run_chains(run, positions, streams, threads))
    samples = {name: kept[..., k].copy() for k, name in enumerate(posterior.names)}
    samples |= {name: np.full(kept.shape[:2], value) for name, value in posterior.held.items()}
    loglik, accepted = kept[..., -2].copy(), kept[..., -1] == 1
    stuck = _doubts(loglik, accepted, starts * (chains // len(starts)))
    doubts = (*getattr(simulator, "doubts", ()), *stuck)
    warn(doubts)
    fixed = {name: posterior.space.defaults[name] for name in posterior.space.fixed}
    return PmcmcResult(samples, loglik, accepted, fixed, doubts=doubts)
