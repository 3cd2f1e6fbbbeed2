"""A fit in place of parameter values: its estimate, and draws that express its uncertainty.

The draws target the likelihood times a wide normal prior p about the estimate. They start from the
fit's own normal approximation q, and pass through the densities q^(1 - b) (L p)^b as b rises from
0 to 1, being reweighted, resampled and moved at each stage (Del Moral, Doucet and Jasra, 2006).
So they follow a ridge that bends. L is a particle filter's estimate, which is unbiased, so that
each draw's last particles are draws of the state given the data.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import softmax

from pomp_models.engine import Engine
from pomp_models.errors import ModelError
from pomp_models.mif import MifResult
from pomp_models.model import Model
from pomp_models.pmcmc import PmcmcResult
from sbi_meta.core.result import Result

_DRAWS = 200
_PRIOR_WIDTH = 6.0  # It narrows the draws by under 2%.
_WIDEST = 3.0  # On a log or logit scale, where the likelihood may stay level for ever.
_KEPT_SHARE = 0.6  # Of the effective draws, at each reweighting.
_MOST_STAGES, _MOVES, _LAST_MOVES = 8, 1, 3
_MOST_PARTICLES = 32  # Times the model's own number.


def estimate_of(params: Any) -> Any:
    """Every parameter's value in a fit from `infer`, `mif` or `pmcmc`; else `params` itself."""
    if not isinstance(params, Result):
        return params
    if isinstance(params, PmcmcResult):
        return params.fixed | {name: float(np.mean(x)) for name, x in params.samples.items()}
    if isinstance(params, MifResult):
        return params.estimate
    if not hasattr(params, "approximation"):
        raise TypeError(
            f"params is a {type(params).__name__}, which does not know the values that were held "
            "fixed. Give a dict of values, or a fit from infer, mif or pmcmc."
        )
    return params.params  # type: ignore[attr-defined]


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
    engine = _steady_engine(model, centre, rng) if particles is None else Engine(model, particles)
    if not isinstance(fit, PmcmcResult):
        return _Tempering(engine, centre, fit.approximation, -(-paths // _DRAWS), rng).run()
    chains = {name: np.ravel(x) for name, x in fit.samples.items()}
    rows = rng.integers(fit.loglik.size, size=min(paths, 2 * _DRAWS))
    params = [fit.fixed | {name: float(x[row]) for name, x in chains.items()} for row in rows]
    runs = [last_states(engine, point, -(-paths // len(rows)), rng) for point in params]
    kept = [k for k, (loglik, _) in enumerate(runs) if loglik > -np.inf]
    params = [model.space.resolve(params[k]) for k in kept]
    distinct = len({tuple(point.values()) for point in params})
    return ParameterDraws(params, np.array([runs[k][1] for k in kept]), distinct)


def _steady_engine(model: Model, params: dict[str, float], rng: np.random.Generator) -> Engine:
    """One whose log-likelihood has a variance of about a half, if that is affordable."""
    engine = Engine(model, max(model.particles, 100))
    logliks = [last_states(engine, params, 1, rng)[0] for _ in range(10)]
    factor = 2 * np.var(logliks, ddof=1) if np.isfinite(logliks).all() else _MOST_PARTICLES
    return Engine(model, int(engine.particles * np.clip(factor, 1, _MOST_PARTICLES)))


class _Tempering:
    def __init__(
        self,
        engine: Engine,
        params: dict[str, float],
        approximation: Any,
        states: int,
        rng: np.random.Generator,
    ) -> None:
        self.engine, self.params, self.count, self.rng = engine, params, states, rng
        self.coordinates, self.centre, axes = approximation
        errors = np.linalg.norm(axes, axis=1)
        widest = np.where(np.isfinite(self.coordinates.limits), _WIDEST, np.inf)
        self.prior_sd = np.minimum(_PRIOR_WIDTH * errors, np.maximum(widest, errors))
        # Too wide a start is mended sooner than too narrow a one, unless there are many axes.
        width = 1 + 1 / np.sqrt(len(errors))
        precision = np.linalg.pinv(width**2 * axes @ axes.T) + np.diag(self.prior_sd**-2)
        self.first_root = np.linalg.cholesky(np.linalg.inv(precision))

    def _natural(self, point: np.ndarray) -> dict[str, float]:
        moved = {name: float(x) for name, x in self.coordinates.to_natural(point).items()}
        groups = self.engine.model.space.simplexes
        shares = {x for group in groups if moved.keys() & {*group} for x in group}
        return {name: x for name, x in self.params.items() if name not in shares} | moved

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
        offsets = points - self.centre
        first = -0.5 * (np.linalg.solve(self.first_root, offsets.T) ** 2).sum(axis=0)
        return first, logliks - 0.5 * ((offsets / self.prior_sd) ** 2).sum(axis=1) - first, states

    def run(self) -> ParameterDraws:
        rng, dim = self.rng, len(self.centre)
        points = self.centre + rng.standard_normal((_DRAWS, dim)) @ self.first_root.T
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
                # The difference of two draws has the shape of the whole cloud.
                spans = points[rng.permutation(_DRAWS)] - points[rng.permutation(_DRAWS)]
                jitter = 0.05 * rng.standard_normal((_DRAWS, dim)) @ self.first_root.T
                tried = points + spans * rng.uniform(0.2, 2, (_DRAWS, 1)) / np.sqrt(dim) + jitter
                new = self._evaluate(tried)
                rise = new[0] + power * new[1] - first - power * gain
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
