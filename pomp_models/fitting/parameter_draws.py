"""Draws of the parameters that express a fit's uncertainty.

The draws target the likelihood L times a prior p. A likelihood can stay level all the way to a
bound, which a log or logit stretches into an endless plateau, and a prior that is flat on that
scale would put the draws there. So p is logistic in each coordinate, which near a bound is flat on
the natural scale. Between two bounds it is exactly uniform; otherwise it is laid wide over the
fit's interval.

The draws start from a mixture q: one normal that spans the fit's intervals, and one about each
point of its profiles, since a narrow ridge may bend far out of the first. They pass through the
densities q^(1 - b) (L p)^b as b rises from 0 to 1, being reweighted, resampled and moved at each
stage (Del Moral, Doucet and Jasra, 2006). L is a particle filter's estimate, which is unbiased, so
that each draw's last particles are draws of the state given the data.
"""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, log_expit, logit, ndtri, softmax

from pomp_models.engine.engine import Engine
from pomp_models.errors import ModelError
from pomp_models.estimates import estimate_of, least_particles
from pomp_models.fitting.mixture import Mixture
from pomp_models.fitting.pmcmc import PmcmcResult
from pomp_models.model.model import Model
from sbi_meta.core.doubts import Doubt

_DRAWS = 200
_LEVEL = 0.95  # Of the intervals that place the prior and the start.
_ERRORS = float(ndtri((1 + _LEVEL) / 2))  # Standard errors in half such an interval
_PRIOR_SCALE = 4.0  # Standard errors, for an unbounded coordinate. It narrows the draws by 2%.
# If an interval has only one end, the prior's middle lies this far beyond it. The prior is then
# flat to within 30% over the interval.
_PAST_END = 2.0
_INSET = 0.05  # Of an interval's prior mass, left off at each end to keep the start off a bound.
_NUGGET = 1e-10  # Keeps the start's correlations invertible.
_ON_PROFILES, _WIDENED = 0.75, 1.3  # The profiles' share of q, and its spread over theirs.
_KEPT_SHARE = 0.6  # Of the effective draws, at each reweighting.
_MOST_STAGES, _MOVES, _LAST_MOVES = 8, 1, 3
_MOST_PARTICLES = 32  # Times the model's own number.


class ParameterDraws(NamedTuple):
    """Parameter values, each with some states at the last observation."""

    params: list[dict[str, float]]
    states: np.ndarray  # (draws, states for each, n_states)
    distinct: int


def last_states(
    engine: Engine, params: Mapping[str, float] | None, count: int, rng: np.random.Generator
) -> tuple[float, np.ndarray]:
    """A filter's log-likelihood, and `count` of its last particles, a row each."""
    n = len(engine.model.times)
    engine.start(params, rng)
    engine.filter(0, n)
    chosen = rng.choice(engine.particles, count, replace=count > engine.particles)
    return float(engine.pieces.sum()), engine.predicted(n - 1)[:, engine.ancestors[chosen]].T


def draws_from(
    model: Model, fit: Any, paths: int, particles: int | None, rng: np.random.Generator
) -> ParameterDraws:
    """For a fit from `infer` or `pmcmc`."""
    centre = model.space.resolve(estimate_of(fit))
    if not isinstance(fit, PmcmcResult) and (seen := len(fit.simll.ll)) > len(model.times):
        raise ValueError(
            f"The fit rests on {seen:,} observations, as a panel's does, but its uncertainty would "
            f"be drawn from this model's {len(model.times):,} alone. Give a fit from pmcmc, or "
            "fit.params to leave that uncertainty out."
        )
    if particles is None:
        particles = max(_enough_particles(model, centre, rng), least_particles(model, fit))
    engine = Engine(model, particles)
    if not isinstance(fit, PmcmcResult):
        return _Tempering(engine, centre, fit, -(-paths // _DRAWS), rng).run()
    chains = {name: np.ravel(x) for name, x in fit.samples.items()}
    rows = rng.integers(fit.loglik.size, size=min(paths, 2 * _DRAWS))
    params = [fit.fixed | {name: float(x[row]) for name, x in chains.items()} for row in rows]
    runs = [last_states(engine, point, -(-paths // len(rows)), rng) for point in params]
    kept = [k for k, (loglik, _) in enumerate(runs) if loglik > -np.inf]
    params = [model.space.resolve(params[k]) for k in kept]
    distinct = len({tuple(point.values()) for point in params})
    return ParameterDraws(params, np.array([runs[k][1] for k in kept]), distinct)


def _enough_particles(model: Model, params: dict[str, float], rng: np.random.Generator) -> int:
    """For a log-likelihood with a variance of about a half, if that is affordable."""
    engine = Engine(model, max(model.particles, 100))
    logliks = [last_states(engine, params, 1, rng)[0] for _ in range(10)]
    factor = 2 * np.var(logliks, ddof=1) if np.isfinite(logliks).all() else _MOST_PARTICLES
    return int(engine.particles * np.clip(factor, 1, _MOST_PARTICLES))


def _spans(fit: Any) -> np.ndarray:
    """Each coordinate's lower and upper end, in two rows. An end at a bound is infinite."""
    coordinates, spans = fit.approximation[0], fit.approximate_ends.copy()
    for k, name in enumerate(coordinates.names):
        if name in fit.methods and coordinates.is_own(name):
            with (
                warnings.catch_warnings(action="ignore", category=Doubt),
                np.errstate(all="ignore"),
            ):
                ends = coordinates.transforms[name].forward(np.array(fit.interval(name, _LEVEL)))
            is_usable = np.isfinite(ends).all() or coordinates.limits[k] < np.inf
            if is_usable and ends.min() < ends.max():
                spans[:, k] = np.sort(ends)
    return spans


def _prior(fit: Any, spans: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The middle and the scale of each coordinate's logistic density."""
    coordinates, maximum, _ = fit.approximation
    middles, scales = np.array(maximum), np.ones(len(maximum))
    for k, (name, (low, high)) in enumerate(zip(coordinates.names, spans.T, strict=True)):
        transform = coordinates.transforms[name]
        if transform.limit == np.inf:
            scales[k] = _PRIOR_SCALE * (high - low) / (2 * _ERRORS)
        elif transform.high - transform.low < np.inf:
            middles[k] = 0.0
        elif np.isinf(low) != np.isinf(high):
            middles[k] = high + _PAST_END if np.isinf(low) else low - _PAST_END
    return middles, scales


class _Tempering:
    def __init__(
        self,
        engine: Engine,
        params: dict[str, float],
        fit: Any,
        states: int,
        rng: np.random.Generator,
    ) -> None:
        self.engine, self.params, self.count, self.rng = engine, params, states, rng
        (self.coordinates, _, axes), spans = fit.approximation, _spans(fit)
        self.middles, self.scales = _prior(fit, spans)
        low, high = expit((spans - self.middles) / self.scales)
        inner = logit(low + np.outer([_INSET, 1 - _INSET], high - low)) * self.scales + self.middles
        centre, errors = inner.mean(axis=0), np.ptp(inner, axis=0) / (2 * _ERRORS)
        # Tempering narrows a wide start faster than it widens a narrow one, so start wide. In many
        # dimensions the margin must be smaller.
        width = 1 + 1 / np.sqrt(len(errors))
        directions = axes / np.linalg.norm(axes, axis=1, keepdims=True)
        correlation = directions @ directions.T + _NUGGET * np.eye(len(errors))
        self.first_root = width * errors[:, None] * np.linalg.cholesky(correlation)
        self.start = self._mixture(centre, fit.approximate_ridges)

    def _mixture(
        self, centre: np.ndarray, profile_points: Sequence[tuple[Any, Any, float]]
    ) -> Mixture:
        whole = Mixture(np.ones(1), centre[None], self.first_root[None])
        if not profile_points:
            return whole
        points, axes, drops = map(np.array, zip(*profile_points, strict=True))
        least = _NUGGET * np.diag((self.first_root**2).sum(axis=1))
        covariances = _WIDENED**2 * axes @ axes.transpose(0, 2, 1)
        roots = np.linalg.cholesky(covariances * (1 + _NUGGET * np.eye(len(least))) + least)
        masses = softmax(np.linalg.slogdet(roots)[1] - drops + self._log_prior(points))
        weights = np.r_[1 - _ON_PROFILES, _ON_PROFILES * masses]
        return Mixture(weights, np.vstack([centre, points]), np.vstack([whole.roots, roots]))

    def _log_prior(self, points: np.ndarray) -> np.ndarray:
        z = (points - self.middles) / self.scales
        return (log_expit(z) + log_expit(-z)).sum(axis=1)

    def _natural(self, point: np.ndarray) -> dict[str, float]:
        moved = {name: float(x) for name, x in self.coordinates.to_natural(point).items()}
        groups = self.engine.model.space.simplexes
        shares = {x for group in groups if moved.keys() & {*group} for x in group}
        loose = shares - self.coordinates.held.keys()  # These take up what the others leave.
        return {name: x for name, x in self.params.items() if name not in loose} | moved

    def _evaluate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """log q, log(L p / q), and the last states."""
        logliks = np.full(len(points), -np.inf)
        states = np.zeros((len(points), self.count, len(self.engine.model.state_names)))
        for k, point in enumerate(points):
            try:
                logliks[k], states[k] = last_states(
                    self.engine, self._natural(point), self.count, self.rng
                )
            except ValueError:  # The model is not defined there.
                continue
        first = self.start.log_density(points)
        return first, logliks + self._log_prior(points) - first, states

    def run(self) -> ParameterDraws:
        rng, dim = self.rng, len(self.first_root)
        points = self.start.draw(_DRAWS, rng)
        first, gain, states = self._evaluate(points)
        if not np.isfinite(gain).any():
            raise ModelError("Every filter near the fit failed. Check that it is this model's fit.")
        power = 0.0
        for stage in range(_MOST_STAGES):
            step = 1 - power if stage == _MOST_STAGES - 1 else _longest_step(gain, 1 - power)
            is_last, power = step == 1 - power, power + step
            chances = np.cumsum(softmax(step * gain))
            kept = np.searchsorted(
                chances / chances[-1], (np.arange(_DRAWS) + rng.random()) / _DRAWS
            )
            points, first, gain, states = points[kept], first[kept], gain[kept], states[kept]
            for _ in range(_LAST_MOVES if is_last else _MOVES):
                # Differences between draws have the posterior's covariance, so they make good
                # steps.
                spans = points[rng.permutation(_DRAWS)] - points[rng.permutation(_DRAWS)]
                jitter = 0.05 * rng.standard_normal((_DRAWS, dim)) @ self.first_root.T
                tried = points + spans * rng.uniform(0.2, 2, (_DRAWS, 1)) / np.sqrt(dim) + jitter
                is_fresh = rng.random(_DRAWS) < 0.5  # A draw from q can leap along a ridge.
                tried[is_fresh] = self.start.draw(int(is_fresh.sum()), rng)
                new = self._evaluate(tried)
                rise = power * (new[1] - gain) + np.where(is_fresh, 0.0, new[0] - first)
                moves = -rng.standard_exponential(_DRAWS) < rise
                for old, fresh in zip((points, first, gain, states), (tried, *new), strict=True):
                    old[moves] = fresh[moves]
            if is_last:
                break
        params = [self.engine.model.space.resolve(self._natural(point)) for point in points]
        return ParameterDraws(params, states, len(np.unique(points, axis=0)))


def _longest_step(gain: np.ndarray, most: float) -> float:
    """The rise in the power that keeps enough of the draws effective."""
    finite = gain[np.isfinite(gain)]

    def spare(step: float) -> float:
        return float(1 / (softmax(step * finite) ** 2).sum() - _KEPT_SHARE * len(finite))

    return most if spare(most) >= 0 else max(brentq(spare, 0, most), 1e-9)
