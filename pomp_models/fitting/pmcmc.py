"""Pseudo-marginal Metropolis-Hastings (Andrieu and Roberts, 2009; Park, 6).

On the estimation scale, a normal step from z to z' is accepted with probability
min(1, L' p(z') / (L p(z))), where p is the prior with its Jacobian, L' is a fresh estimate of the
likelihood, and L is the one with which z was accepted. If those estimates are unbiased, the chain's
stationary law is the exact posterior.
"""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from pomp_models.errors import StuckChainWarning
from pomp_models.estimates import Estimated, fixed_values
from pomp_models.filters.diagnostics import bias_doubts
from pomp_models.filters.loglik_simulator import loglik_simulator
from pomp_models.fitting import convergence, stored
from pomp_models.fitting.chains import ChainsRun, Target
from pomp_models.fitting.priors import Prior, checked_prior
from pomp_models.model.model import Model
from pomp_models.model.panel import Panel
from sbi_meta.core import stopping
from sbi_meta.core.checks import (
    Seed,
    from_extra,
    generator,
    known_names,
    named_values,
    some,
    whole_number,
)
from sbi_meta.core.doubts import warn
from sbi_meta.core.protocols import Abilities
from sbi_meta.core.result import Table
from sbi_meta.core.space import Declared, ParameterSpace, as_dict
from sbi_meta.running.checkpoint import header_of

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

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
    _run: ChainsRun = field(kw_only=True)

    def extend(
        self,
        draws: int = 1000,
        *,
        simulator: Any = None,
        prior: Prior | None = None,
        **running: Any,
    ) -> "PmcmcResult":
        """Add that many draws to each chain. The result is that of one unbroken run.

        Chains that `read_posterior` gave need their `simulator` and `prior` again. `workers`,
        `checkpoint` and `progress` are as for `pmcmc`.
        """
        known_names("The call", running, ("workers", "checkpoint", "progress"))
        total = self.loglik.shape[1] + whole_number("draws", draws)
        return _continued(self._run.with_functions(simulator, prior), total, **running)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the chains to an ``.npz`` file, which `read_posterior` opens."""
        stored.save(self, self._run, path)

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


def _target(
    simulator: Any,
    prior: Prior,
    starts: Sequence[dict[str, float]],
    given: Declared,
    held: set[str],
) -> Target:
    start, names = starts[0], sorted(set(starts[0]) - held)
    space = ParameterSpace.of(simulator, start, given)
    rest = {name: x for name, x in space.defaults.items() if x is not None} | start
    coordinates = space.walking_coordinates(names, rest)
    # A simplex has one free coordinate fewer than members: hold one on the estimation scale.
    groups = [[x for x in group if x in names] for group in space.simplexes]
    moves = np.array([all(x not in group[-1:] for group in groups) for x in names])
    space.check_walk(names)
    if not names:
        raise ValueError("Nothing can move, as proposal_sd holds every parameter. Free one.")
    prior = checked_prior(prior, names, start, "start")
    target = Target(
        simulator, prior, coordinates, {x: float(start[x]) for x in sorted(held)}, moves
    )
    for point in starts:
        space.check(rest | point, interior=names)
        if target.log_prior(coordinates.to_estimation(point))[0] == -np.inf:
            raise ValueError(
                f"The prior is zero at the start, {named_values(point)}. Start elsewhere."
            )
    return target


def _continued(run: ChainsRun, draws: int, **running: Any) -> PmcmcResult:
    with stopping.keeping(lambda: _result(run) if any(run.progress) else None):
        run.advance(draws, **running)
    result = _result(run)
    warn(result.doubts)
    return result


def _result(run: ChainsRun) -> PmcmcResult:
    """Of the chains that have any draws, as far as they have all got."""
    target, names, own = run.target, run.target.coordinates.names, Abilities(run.target.simulator)
    begun = {k: x for k, x in enumerate(run.progress) if x}
    draws = min(x.draws for x in begun.values())
    kept = np.array([np.vstack(x.blocks)[:draws] for x in begun.values()])
    samples = {name: kept[..., k].copy() for k, name in enumerate(names)}
    samples |= {name: np.full(kept.shape[:2], value) for name, value in target.held.items()}
    loglik, accepted = kept[..., -2].copy(), kept[..., -1] == 1
    rhat = {name: convergence.rhat(x) for name, x in samples.items()}
    ess = {name: convergence.bulk_ess(x) for name, x in samples.items()}
    starts = [target.natural(run.starts[k]) | target.held for k in begun]
    stuck = _doubts(loglik, accepted, starts, {name: (rhat[name], ess[name]) for name in names})
    return PmcmcResult(
        samples,
        loglik,
        accepted,
        fixed_values(target.simulator),
        rhat,
        ess,
        doubts=(*own.doubts, *bias_doubts(own), *stuck),
        _particles=own.precision,
        _run=run,
    )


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


def _proposal_root(target: Target, sd: Mapping[str, float] | None, cov: Any) -> np.ndarray:
    names = list(target.coordinates.names)
    if cov is None:
        given = as_dict("proposal_sd", sd)
        sizes = np.array([given.get(name, _FIRST_STEP) for name in names], dtype=float)
        return np.diag(sizes[target.moves])
    if sd is not None or not hasattr(cov, "loc") or {*cov.index} != {*names}:
        raise ValueError(
            f"Give proposal_sd, or proposal_cov as a DataFrame whose rows and columns are {names}."
        )
    try:
        matrix = np.array(cov.loc[names, names], dtype=float)
        return np.linalg.cholesky(matrix[np.ix_(target.moves, target.moves)])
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
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> PmcmcResult:
    """Sample a posterior by a random walk, with a noisy likelihood in place of the true one.

    The chain is exact if the exponential of the summed pieces is unbiased for the likelihood, as
    a particle filter's is. It mixes well when their sum has a standard deviation of about 1.
    Ctrl-C leaves the chains so far in the exception's ``fit``, once one is past its warm-up.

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
    checkpoint
        A file that keeps each simulation. The same call resumes from it, even with more `draws`.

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
    expand = ParameterSpace.of(simulator, ()).expand
    proposal_sd = None if proposal_sd is None else expand(as_dict("proposal_sd", proposal_sd))
    starts = [expand(as_dict("start", x)) for x in ([start] if is_single else start)]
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
    target = _target(simulator, prior, starts, transform or {}, held)
    positions = [target.coordinates.to_estimation(x) for x in starts] * (chains // len(starts))
    warmup, draws = whole_number("warmup", warmup, 0), whole_number("draws", draws)
    root = _proposal_root(target, proposal_sd, proposal_cov)
    seed = generator(rng).integers(2**63, size=2).tolist()
    seed = header_of(checkpoint).get("seed", seed) if rng is None else seed
    run = ChainsRun(target, np.array(positions), root, warmup, bool(adapt), seed, [None] * chains)
    return _continued(run, draws, workers=workers, checkpoint=checkpoint, progress=progress)
