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
from pomp_models.fitting import convergence
from pomp_models.fitting.metropolis import Chain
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
    some,
    whole_number,
    with_suggestions,
)
from sbi_meta.core.doubts import warn
from sbi_meta.core.protocols import Abilities
from sbi_meta.core.result import Table
from sbi_meta.core.space import Declared, ParameterSpace, as_dict

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

Prior = Mapping[str, Any] | Callable[[Mapping[str, float]], float]
_LEAST_ACCEPTANCE = 0.02  # A tenth of what well-sized steps give
_MOST_RHAT, _LEAST_ESS = 1.05, 100
_FIRST_STEP = 0.1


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
    rhat, ess : dict
        For each parameter, the rank-normalised split R-hat and the bulk effective sample size of
        all chains together. NaN for one that was held fixed.
    """

    samples: dict[str, np.ndarray]
    loglik: np.ndarray
    accepted: np.ndarray
    fixed: dict[str, float] = field(default_factory=dict)
    rhat: dict[str, float] = field(default_factory=dict)
    ess: dict[str, float] = field(default_factory=dict)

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
            {"parameter": list(self.samples), **moments, "2.5%": low, "97.5%": high}
            | {"R-hat": [f"{x:.3f}" for x in self.rhat.values()]}
            | {"ESS": [f"{x:.0f}" for x in self.ess.values()]},
        ]

    def to_frame(self) -> "pd.DataFrame":
        """One row a draw, indexed by chain and draw."""
        import pandas as pd

        index = pd.MultiIndex.from_product(map(range, self.loglik.shape), names=["chain", "draw"])
        values = np.column_stack([x.ravel() for x in (*self.samples.values(), self.loglik)])
        return pd.DataFrame(values, index, [*self.samples, "loglik"])

    def to_arviz(self) -> Any:
        """The draws as ArviZ data, for its diagnostics and plots. Needs the ``mcmc`` extra.

        ArviZ keeps the names ``chain`` and ``draw`` for itself. A parameter so named gets an
        underscore, with a warning.
        """
        arviz = from_extra("arviz", "mcmc", "to_arviz")
        stats = {"loglik_estimate": self.loglik, "accepted": self.accepted}
        samples = {}
        for name, draws in self.samples.items():
            new = name
            while name in ("chain", "draw") and new in self.samples:
                new += "_"
            if new != name:
                warn([UserWarning(f"ArviZ reserves the name {name}, so that parameter is {new}.")])
            samples[new] = draws
        groups: Any = {"posterior": samples, "sample_stats": stats}
        return (
            arviz.from_dict(**groups)
            if arviz.__version__.startswith("0.")
            else arviz.from_dict(groups)
        )

    def plot(self, *, ax: Any = None) -> "Figure":
        """Each chain's path."""
        from pomp_models.plots import against

        series = {"log-likelihood estimate": self.loglik.T}
        series |= {name: draws.T for name, draws in self.samples.items()}
        return against(np.arange(self.loglik.shape[1]), "draw", series, ax)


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
        for name in () if callable(prior) else self.names:
            _check_continuous(name, prior[name])  # type: ignore[index]

    def natural(self, position: np.ndarray) -> dict[str, float]:
        return {name: float(x) for name, x in self.coordinates.to_natural(position).items()}

    def log_prior(self, position: np.ndarray) -> float:
        """On the estimation scale."""
        return self._prior_and_params(position)[0]

    def _prior_and_params(self, position: np.ndarray) -> tuple[float, dict[str, float]]:
        with np.errstate(divide="ignore", over="ignore"):
            params = self.natural(position)
            jacobian = self.coordinates.log_jacobian(params)
        if not np.isfinite(jacobian):
            return -np.inf, params
        params |= self.held
        if callable(self.prior):
            prior = float(self.prior(params))
        else:
            prior = sum(float(self.prior[name].logpdf(params[name])) for name in self.names)
        return _checked("prior", prior, params) + jacobian, params

    def evaluate(self, position: np.ndarray, rng: np.random.Generator) -> float:
        """The log prior plus a fresh estimate of the log-likelihood."""
        prior, params = self._prior_and_params(position)
        if prior == -np.inf:
            return prior
        return prior + _checked("simulator", float(np.sum(self.simulator(params, rng))), params)


def _checked(what: str, value: float, params: Mapping[str, float]) -> float:
    if not value < np.inf:
        raise ValueError(
            f"The {what} gave {value} at {named_values(params)}. It must be finite or -inf."
        )
    return value


def _check_continuous(name: str, prior: Any) -> None:
    is_discrete = any(kind.__name__ == "DiscreteDistribution" for kind in type(prior).__mro__)
    if is_discrete or not hasattr(prior, "logpdf"):
        what = "discrete" if hasattr(prior, "logpmf") else repr(prior)
        raise ValueError(
            f"The prior of {name} is {what}, but the chain moves continuously. Give a continuous "
            "SciPy distribution; for a whole number, round the parameter in the model."
        )


def _chain(
    posterior: _Posterior,
    root: np.ndarray,
    steps: tuple[int, int],
    adapt: bool,
    progress: bool | None,
    start: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """One row a kept draw: the parameters, the log-likelihood, and whether it was accepted."""
    warmup, draws = steps
    if posterior.log_prior(start) == -np.inf:
        raise ValueError(
            "The prior is zero at the start, "
            f"{named_values(posterior.natural(start))}. Start elsewhere."
        )
    ticks = iter(progress_bar(range(1 + warmup + draws), progress))

    def whole(moving: np.ndarray) -> np.ndarray:
        position = start.copy()
        position[posterior.moves] = moving
        return position

    def target(moving: np.ndarray) -> float:
        stopping.check()
        next(ticks, None)
        return posterior.evaluate(whole(moving), rng)

    chain = Chain(target, start[posterior.moves], root, rng)
    if adapt:
        chain.adapt(warmup)
    while chain.evaluations < warmup:
        chain.step()
    kept = np.empty((draws, len(start) + 2))
    for k in range(draws):
        if (accepted := chain.step()[2]) or k == 0:
            position = whole(chain.position)
            loglik = chain.value - posterior.log_prior(position)
            row = [*posterior.natural(position).values(), loglik]
        kept[k] = [*row, accepted]
    next(ticks, None)  # Closes the bar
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
    loglik: np.ndarray,
    accepted: np.ndarray,
    starts: Sequence[Mapping[str, float]],
    mixing: Mapping[str, tuple[float, float]],
) -> tuple[StuckChainWarning, ...]:
    """`mixing` has the R-hat and effective sample size of each parameter that was to move."""
    poor = [
        x for x, (rhat, ess) in mixing.items() if not (rhat <= _MOST_RHAT and ess >= _LEAST_ESS)
    ]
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
    elif poor:
        worst = max(poor, key=lambda name: np.nan_to_num(mixing[name][0], nan=np.inf))
        message = (
            f"The chains have not mixed in {some(poor)}: {worst} has R-hat {mixing[worst][0]:.3f} "
            f"and an effective sample size of {mixing[worst][1]:.0f}, where at most {_MOST_RHAT} "
            f"and at least {_LEAST_ESS} are needed. The table may not describe the posterior. "
            "Raise draws and warmup, or the particles; plot() shows if the chains stay apart."
        )
    else:
        return ()
    return (StuckChainWarning(message),)


def _proposal_root(posterior: _Posterior, sd: Mapping[str, float] | None, cov: Any) -> np.ndarray:
    names = posterior.names
    if cov is None:
        given = as_dict("proposal_sd", sd)
        sizes = np.array([given.get(name, _FIRST_STEP) for name in names], dtype=float)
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
        Spend the warm-up on finding each parameter's scale and the step's covariance, for which
        the above are then only first guesses. The step is fixed afterwards.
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
    rhat = {name: convergence.rhat(x) for name, x in samples.items()}
    ess = {name: convergence.bulk_ess(x) for name, x in samples.items()}
    mixing = {name: (rhat[name], ess[name]) for name in posterior.names}
    stuck = _doubts(loglik, accepted, starts * (chains // len(starts)), mixing)
    doubts = (*getattr(simulator, "doubts", ()), *stuck)
    warn(doubts)
    fixed = {name: posterior.space.defaults[name] for name in posterior.space.fixed}
    return PmcmcResult(
        samples,
        loglik,
        accepted,
        fixed,
        rhat,
        ess,
        doubts=doubts,
        _particles=Abilities(simulator).precision,
    )
