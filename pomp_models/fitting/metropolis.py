"""One pseudo-marginal chain, and the warm-up that sizes and shapes its steps.

The warm-up first measures the curvature of the log posterior along each direction, which gives
scales of any size in a few evaluations. It then walks in windows of doubling length, and after
each estimates the posterior's covariance anew. Neither goes by the acceptance rate, which noise in
the likelihood holds down however small the steps are.

Where a concave quadratic describes the log posterior, some proposals come from a t distribution
with its maximum and curvature. These cross the whole posterior in one step.
"""

import contextlib
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

LogDensity = Callable[[np.ndarray], float]
"""The log of an unbiased estimate of the unnormalised posterior density, drawn afresh each time."""

_OPTIMAL = 2.38  # Over the root of the dimension: a normal target's best step, in its own sds
_DROP = 2.0  # In log density, two standard deviations from a normal's mean
_ABOVE_NOISE = 12  # Standard deviations of the estimate, added to that drop
_REPEATS = 7  # To measure those
_MOST_RESIZES, _MOST_SWEEPS = 40, 3
_FIRST_WINDOW = 40
_WELL_EXPLAINED = 0.8  # The share of the log density's variance that a quadratic must explain
_MOST_TERMS = 500  # Of that quadratic
_INDEPENDENT = 0.5  # The share of proposals that come from the t distribution
_DEGREES = 12


class Chain:
    """The random walk's steps are ``root @ z``, for a standard normal vector z."""

    def __init__(
        self,
        target: LogDensity,
        position: np.ndarray,
        root: np.ndarray,
        rng: np.random.Generator,
        value: float | None = None,
        centre: np.ndarray | None = None,
    ) -> None:
        self.target, self.root, self.rng = target, root.copy(), rng
        self.centre = centre  # Of the t distribution
        self.evaluations = 0  # After that of the start
        self.position, self.value = position, target(position) if value is None else value

    def state(self) -> dict[str, Any]:
        """The arguments with which another chain would go on from here."""
        return {name: getattr(self, name) for name in ("position", "root", "value", "centre")}

    def _evaluate(self, position: np.ndarray) -> float:
        self.evaluations += 1
        return self.target(position)

    def _offer(self, position: np.ndarray, value: float, log_ratio: float = 0.0) -> bool:
        """`log_ratio` is that of the densities of proposing the reverse move and this one."""
        # The current estimate is kept, never refreshed: that is what makes the chain exact.
        gain = value - self.value + log_ratio if value > -np.inf else -np.inf
        if accepted := -self.rng.standard_exponential() < gain:
            self.position, self.value = position, value
        return accepted

    def step(self) -> tuple[np.ndarray, float, bool]:
        """Make one proposal. Return it, its value, and whether it was accepted."""
        dim = len(self.root)
        z, log_ratio = self.rng.standard_normal(dim), 0.0
        if self.centre is not None and self.rng.random() < _INDEPENDENT:
            z /= math.sqrt(self.rng.chisquare(_DEGREES) / _DEGREES)
            proposal = self.centre + self._unit @ z
            here = self._standardised(self.position - self.centre)
            log_ratio = (
                (_DEGREES + dim) / 2 * math.log((_DEGREES + z @ z) / (_DEGREES + here @ here))
            )
        else:
            proposal = self.position + self.root @ z
        value = self._evaluate(proposal)
        return proposal, value, self._offer(proposal, value, log_ratio)

    @property
    def _unit(self) -> np.ndarray:
        """A root of the posterior's covariance, as last estimated."""
        return self.root * math.sqrt(len(self.root)) / _OPTIMAL

    def _standardised(self, offsets: np.ndarray) -> np.ndarray:
        unit = self._unit
        scales = np.abs(unit).max(axis=1)  # Rows of very different sizes would spoil the solution.
        return np.linalg.solve(unit / scales[:, None], (offsets / scales).T).T

    def adapt(self, evaluations: int) -> None:
        """Spend a warm-up of so many `evaluations` on finding `root`."""
        while self.value == -np.inf and self.evaluations < evaluations:
            self.step()
        dim = len(self.root)
        self._find_scales((self.evaluations + evaluations) // 2)
        length = _FIRST_WINDOW + dim * dim
        while (left := evaluations - self.evaluations) > 0:
            length = left if left < 3 * length else length
            rows = [(*self.step(), self.position) for _ in range(length)]
            self._reshape(*map(np.array, zip(*rows, strict=True)))
            length *= 2

    def _find_scales(self, limit: int) -> None:
        """Scale each column of `root`, and climb. Repeat if that has led far away."""
        dim = len(self.root)
        for _ in range(_MOST_SWEEPS):
            if self.evaluations + _REPEATS + 4 * dim > limit:
                return
            repeats = np.array([self.value, *(self._probe(self.position) for _ in range(_REPEATS))])
            noise, before = np.std(repeats[repeats > -np.inf]), self.value
            wanted = _DROP + _ABOVE_NOISE * noise
            for k in range(dim):
                share = self.evaluations + (limit - self.evaluations) // min(dim - k, 2)
                self.root[:, k] *= self._scale_along(self.root[:, k], wanted, share)
            if self.value - before < dim * wanted:
                return

    def _scale_along(self, step: np.ndarray, wanted: float, limit: int) -> float:
        """Climb along `step`. Return the factor that suits it where the climb ends.

        That comes from the size at which the log density drops by about `wanted` on both sides.
        """
        size, too_small, too_large = 1.0, 0.0, np.inf
        best, resizes = _OPTIMAL / math.sqrt(len(step)), 0
        while self.evaluations + 4 <= limit and resizes < _MOST_RESIZES:
            # The estimate that the chain holds is a lucky one, and would overstate the drop.
            if (fresh := self._probe(centre := self.position)) > -np.inf:
                self.value = fresh
            value = self.value
            low, high = (self._probe(centre + sign * size * step) for sign in (-1, 1))
            is_inside = min(low, high) > -np.inf
            drop = value - ((low + high) / 2 if is_inside else max(low, high))
            if max(low, high) > value + wanted / 4:
                self._offer(centre + (size if high > low else -size) * step, max(low, high))
                is_at_vertex = False
                if is_inside and drop > wanted / 2:  # Try the maximum of the parabola too.
                    shift = (high - low) / (4 * max(drop, wanted))
                    is_at_vertex = self._try(centre + shift * size * step)
                size, too_small, too_large = size * (1 if is_at_vertex else 2), 0.0, np.inf
                continue
            if wanted / 2 < drop < 8 * wanted:
                return best * size / math.sqrt(2 * drop)
            too_small, too_large = (size, too_large) if drop < wanted else (too_small, size)
            if too_large < 3 * too_small:  # The density ends abruptly, as a uniform one does.
                return best * too_small / 2
            if too_small > 0 and too_large < np.inf:
                size = math.sqrt(too_small * too_large)
            else:  # Beside an edge, the drop on one side may be a slope and not a curvature.
                least = 0.01 if is_inside else 0.2
                size *= min(max(math.sqrt(wanted / max(drop, 1e-9)), least), 5.0)
            resizes += 1
        return size

    def _try(self, position: Any) -> bool:
        return self._offer(position, self._probe(position))

    def _probe(self, position: np.ndarray) -> float:
        """A probe may go where no proposal would, and where the model is not even defined."""
        with contextlib.suppress(ValueError, ArithmeticError), np.errstate(all="ignore"):
            return self._evaluate(position)
        return -np.inf

    def _reshape(
        self, proposals: np.ndarray, values: np.ndarray, accepted: np.ndarray, visited: np.ndarray
    ) -> None:
        """Estimate the covariance from one window, in units of the last estimate."""
        dim, mean = len(self.root), visited.mean(axis=0)
        spread = self._standardised(visited - mean)
        # A short window understates the covariance, so the last estimate keeps some weight.
        weight = (accepted.sum() + 1) / (accepted.sum() + 1 + 2 * dim * dim)
        covariance = weight * spread.T @ spread / len(spread) + (1 - weight) * np.eye(dim)
        self.root, self.centre = self.root @ np.linalg.cholesky(covariance), None
        if (fitted := _quadratic(self._standardised(proposals - mean), values)) is None:
            return
        # Every proposal informs the curvature, so it is the better estimate where it exists.
        # It says nothing of an edge of the support, though.
        least = 0.01 if np.isfinite(values).all() else 0.5
        slope, (curvatures, axes) = fitted[0], np.linalg.eigh(fitted[1])
        used = np.where(curvatures > 0, curvatures.clip(least), 1.0)
        if curvatures[0] > least:
            self.centre = mean + self._unit @ axes @ (slope @ axes / curvatures)
        self.root = self.root @ axes / np.sqrt(used)
        is_far = (
            self.centre is not None and np.sum(self._standardised(self.centre - mean) ** 2) > dim
        )
        if is_far and not self._try(self.centre):
            self.centre = None  # The quadratic does not reach so far.


def _quadratic(points: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The slope at 0 and minus the Hessian of a quadratic, if one describes the log density."""
    points, values = points[np.isfinite(values)], values[np.isfinite(values)]
    dim = points.shape[1]
    rows, columns = np.array([*itertools.combinations_with_replacement(range(dim), 2)]).T
    terms = 1 + dim + len(rows)
    if terms > _MOST_TERMS or len(values) < 1.5 * terms + 10:
        return None
    design = np.column_stack([points[:, rows] * points[:, columns], points, np.ones(len(points))])
    centred = values - values.mean()
    coefficients = np.linalg.lstsq(design, centred, rcond=None)[0]
    residual = np.sum((centred - design @ coefficients) ** 2) / (len(values) - terms)
    if not residual < (1 - _WELL_EXPLAINED) * centred.var():
        return None
    upper = np.zeros((dim, dim))
    upper[rows, columns] = coefficients[: len(rows)]
    return coefficients[len(rows) : -1], -(upper + upper.T)
