"""Adaptive importance sampling of the parameters, with an estimate in place of the likelihood.

A draw z from a proposal q has the weight L p(z) / q(z), where p is the prior and L one simulated
likelihood. If L is unbiased, the weighted draws describe the exact posterior and their mean weight
estimates the evidence (Tran, Scharth, Pitt and Kohn, 2013).

The draws come in rounds, each of which is one batch of simulations. After each, q is fitted anew to
all the draws so far, weighted as if they came from the mixture of all the proposals (Cornuet,
Marin, Mira and Robert, 2012). While those weights are too uneven, they are raised to a power below
1, which moves q part of the way. The rounds up to then are a warm-up. The answer rests on the later
ones, each weighted by its own proposal, which was fixed before they were drawn.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np

from pomp_models.errors import ModelError
from pomp_models.fitting import mixture, weights
from pomp_models.fitting.mixture import Mixture
from sbi_meta.core.space import Coordinates
from sbi_meta.running.runner import Runner, describe_error

LogPrior = Callable[[np.ndarray], np.ndarray]
"""At rows of coordinates, with their Jacobian."""

HEAVY_TAIL = 0.7
_LEAST_SIZE = 100  # Effective draws to fit a proposal with
_ROUND = 3  # Times that many draws
_DEFENSIVE = 0.05  # The first proposal's share in every later one
_MOST_EMPTY, _MOST_ROUNDS = 8, 100
_PAIRS = 16  # Of simulations, to measure the noise
# The variance of a log-likelihood. Near 1 the work is least, but the weights have a longer tail.
_WANTED_NOISE, _TOLERABLE_NOISE, _COLLAPSED = 0.5, 0.8, 8.0
_MOST_MULTIPLE, _FEW_PARTICLES = 64, 100


class Round(NamedTuple):
    proposal: Mixture
    points: np.ndarray
    log_prior: np.ndarray
    loglik: np.ndarray  # -inf where the prior is zero, and NaN where the simulator failed
    is_warmup: bool

    @property
    def log_target(self) -> np.ndarray:
        return np.where(np.isnan(self.loglik), -np.inf, self.loglik + self.log_prior)


class Draws(NamedTuple):
    points: np.ndarray
    log_weights: np.ndarray
    loglik: np.ndarray


@dataclass
class Sampler:
    """Draws points in `coordinates`, at first from `start`.

    Attributes
    ----------
    particles : int or None
        In place of the simulator's own, where the noise called for more.
    top : float
        The log-likelihood at the fit's estimate.
    """

    runner: Runner
    coordinates: Coordinates
    start: Mixture
    estimate: np.ndarray
    rounds: list[Round] = field(default_factory=list)
    particles: int | None = None
    top: float = np.nan

    @property
    def least_size(self) -> int:
        return max(_LEAST_SIZE, 2 * mixture.terms(self.coordinates.dim))

    def run(self, log_prior: LogPrior, size: float, budget: int) -> None:
        """Draw until the effective `size` is reached, or `budget` more simulations are spent."""
        limit = self.runner.count + budget
        with self.runner:
            if not self.rounds:
                self.top = self._choose_particles(self.estimate[None].repeat(_PAIRS, axis=0))
            for _ in range(_MOST_ROUNDS):
                if not (count := self._draws_needed(size)):
                    break
                self._add_round(log_prior, count, limit)
                if self.runner.count >= limit:
                    break
        if not self.has_draws:
            raise self._nothing_worked()

    @property
    def has_draws(self) -> bool:
        return any(np.isfinite(x.log_target).any() for x in self.rounds)

    def draws(self) -> Draws:
        """The rounds after the warm-up, less any first ones that only add to the error."""
        rounds = [x for x in self.rounds if not x.is_warmup] or self.rounds
        each = [x.log_target - x.proposal.log_density(x.points) for x in rounds]
        errors = [weights.log_mean_error(np.concatenate(each[k:])) for k in range(len(each))]
        first = int(np.argmin(errors))
        return Draws(
            np.vstack([x.points for x in rounds[first:]]),
            np.concatenate(each[first:]),
            np.concatenate([x.loglik for x in rounds[first:]]),
        )

    def _draws_needed(self, size: float) -> int:
        usual = _ROUND * self.least_size
        if not self.rounds or self.rounds[-1].is_warmup:
            return usual
        found = self.draws().log_weights
        if (short := size / max(weights.effective_size(found), 1) - 1) > 0:
            return int(np.clip(1.1 * short * len(found), usual / 3, max(usual, len(found))))
        return usual if weights.tail_shape(found) > HEAVY_TAIL else 0

    def _add_round(self, prior: LogPrior, count: int, limit: int) -> None:
        rng = self.runner.generator(1 + len(self.rounds))
        proposal, is_warmup = self._next_proposal(rng)
        if not is_warmup and self.rounds[-1].is_warmup:  # The noise here may not be the fit's.
            self._choose_particles(self._some_draws(rng))
        points = proposal.draw(max(min(count, limit - self.runner.count), 2), rng)
        with np.errstate(all="ignore"):
            log_prior = prior(points)
        loglik, is_possible = np.full(len(points), -np.inf), log_prior > -np.inf
        if is_possible.any():
            loglik[is_possible] = self.simulate(points[is_possible])
        self.rounds = [*self.rounds, Round(proposal, points, log_prior, loglik, is_warmup)]

    def _pooled(self) -> tuple[np.ndarray, np.ndarray]:
        """Every draw, and its log weight under the mixture of all the proposals."""
        points = np.vstack([x.points for x in self.rounds])
        log_density = np.full(len(points), -np.inf)
        for x in self.rounds:
            own = x.proposal.log_density(points) + np.log(len(x.points))
            log_density = np.logaddexp(log_density, own)
        return points, np.concatenate([x.log_target for x in self.rounds]) - log_density

    def _next_proposal(self, rng: np.random.Generator) -> tuple[Mixture, bool]:
        """And whether its round belongs to the warm-up."""
        if not self.has_draws:
            if len(self.rounds) >= _MOST_EMPTY:
                raise self._nothing_worked()
            return self.start._replace(roots=self.start.roots * 2 ** len(self.rounds)), True
        points, log_weights = self._pooled()
        if np.isfinite(log_weights).sum() < 4 * (self.coordinates.dim + 1):
            return self.rounds[-1].proposal, True
        found = mixture.fitted(points, weights.tempered(log_weights, self.least_size), rng)
        is_rough = weights.effective_size(log_weights) < self.least_size
        proposal = mixture.blend([found, self.start], [1 - _DEFENSIVE, _DEFENSIVE])
        return proposal, is_rough and self.rounds[-1].is_warmup

    def _some_draws(self, rng: np.random.Generator) -> np.ndarray:
        points, log_weights = self._pooled()
        return points[weights.resampled(weights.tempered(log_weights, _PAIRS), _PAIRS, rng)]

    def simulate(self, points: np.ndarray) -> np.ndarray:
        """One log-likelihood for each point."""
        design = self.coordinates.to_natural(points)
        design = self.runner.as_stored(design, design, self.particles, loosely=False)
        self.runner.expect(len(points))
        with np.errstate(invalid="ignore", over="ignore"):
            totals = self.runner(design, self.particles).sum(axis=1)
        return np.where(totals < np.inf, totals, np.nan)

    def _choose_particles(self, points: np.ndarray) -> float:
        """Raise them until two runs at a point agree well enough. Returns their log-likelihood."""
        own = self.runner.abilities
        most = _MOST_MULTIPLE * max(own.precision, _FEW_PARTICLES) if own.is_adjustable else 0
        while True:
            totals = np.nan_to_num(self.simulate(points.repeat(2, axis=0)), nan=-1e100)
            halves = np.diff(totals.clip(-1e100).reshape(-1, 2)) ** 2 / 2
            noise, used = halves.clip(max=_COLLAPSED).mean(), self.particles or own.precision
            if noise <= _TOLERABLE_NOISE or not most or used >= most:
                return float(np.logaddexp.reduce(totals) - np.log(len(totals)))
            self.particles = min(int(np.ceil(used * noise / _WANTED_NOISE)), most)

    @property
    def first_error(self) -> str:
        """A sentence, or nothing."""
        errors = self.runner.errors
        return f" The first error was {describe_error(errors[min(errors)])}" if errors else ""

    def _nothing_worked(self) -> ModelError:
        return ModelError(
            "At every draw about the fit, the prior was zero or the filter failed. Check that the "
            f"fit is this model's, and that the prior allows values near it.{self.first_error}"
        )

    def state(self) -> dict[str, Any]:
        """What `restored` needs, as plain data."""
        return vars(self) | {
            "runner": self.runner.state(),
            "coordinates": self.coordinates.to_json(),
        }

    @classmethod
    def restored(cls, state: Mapping[str, Any]) -> Self:
        """Its runner has a stand-in for the simulator."""
        typed = {
            "runner": Runner.restored(NotImplementedError, state["runner"]),
            "coordinates": Coordinates.from_json(state["coordinates"]),
            "start": Mixture(*state["start"]),
            "rounds": [Round(Mixture(*first), *rest) for first, *rest in state["rounds"]],
        }
        return cls(**{**state, **typed})
