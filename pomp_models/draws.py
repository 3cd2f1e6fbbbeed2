"""The `rng` that a model function receives: NumPy's generator and two of pomp's distributions."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pomp_models.errors import ModelError


def is_count(x: Any) -> Any:
    return (x >= 0) & (x < np.inf) & (np.floor(x) == x)


def is_amount(x: Any) -> Any:
    return (x >= 0) & (x < np.inf)


class PompDraws:
    """Distributions built from the binomial and gamma, for traced and plain values alike."""

    def _require(self, valid: Any, rule: str, value: Any) -> None:
        raise NotImplementedError

    def _binomial(self, size: Any, p: Any) -> Any:
        raise NotImplementedError

    def _gamma(self, shape: Any) -> Any:
        raise NotImplementedError

    def _require_binomial(self, n: Any, p: Any) -> None:
        self._require(is_count(n), "rng.binomial: n must be a whole number, 0 or more", n)
        self._require((p >= 0) & (p <= 1), "rng.binomial: p must be between 0 and 1", p)

    def euler_multinomial(self, size: Any, rates: Sequence[Any], dt: Any) -> tuple[Any, ...]:
        """How many of `size` individuals leave by each route during `dt`.

        With total rate r, Binomial(size, 1 - exp(-r dt)) leave, and are split in proportion
        to the rates. Returns one count for each rate.
        """
        rule = "rng.euler_multinomial: "
        self._require(is_count(size), rule + "size must be a whole number, 0 or more", size)
        for k, rate in enumerate(rates):
            self._require(is_amount(rate), rule + f"rates[{k}] must be finite, 0 or more", rate)
        self._require(is_amount(dt), rule + "dt must be finite, 0 or more", dt)
        leaving = self._binomial(size, -np.expm1(-sum(rates) * dt))
        counts = []
        for k in range(len(rates) - 1):
            remaining = rates[k] + sum(rates[k + 1 :])
            share = rates[k] / np.where(remaining > 0, remaining, 1.0)
            counts.append(self._binomial(leaving, share))
            leaving = leaving - counts[-1]
        return (*counts, leaving)

    def gamma_white_noise(self, sigma: Any, dt: Any) -> Any:
        """A gamma increment with mean `dt` and variance ``sigma**2 * dt``."""
        rule = "rng.gamma_white_noise: {} must be finite, 0 or more"
        self._require(is_amount(sigma), rule.format("sigma"), sigma)
        self._require(is_amount(dt), rule.format("dt"), dt)
        noisy = sigma * sigma > 1e-300
        variance = np.where(noisy, sigma * sigma, 1.0)
        return np.where(noisy, self._gamma(dt / variance) * variance, dt)[()]


class Draws(PompDraws, np.random.Generator):
    """A NumPy generator with `euler_multinomial` and `gamma_white_noise`.

    Pass ``Draws(np.random.PCG64(seed))`` as `rng` to call a model function by hand.
    """

    def _require(self, valid: Any, rule: str, value: Any) -> None:
        if not np.all(valid):
            raise ModelError(f"{rule}, but is {value}")

    def _binomial(self, size: Any, p: Any) -> Any:
        return np.random.Generator.binomial(self, np.asarray(size, dtype=np.int64), p)

    def _gamma(self, shape: Any) -> Any:
        return self.standard_gamma(shape)

    def binomial(self, n: Any, p: Any, size: Any = None) -> Any:  # type: ignore[override]
        """As NumPy's, but `n` may be a whole float, as states are."""
        self._require_binomial(np.asarray(n), np.asarray(p))
        return np.random.Generator.binomial(self, np.asarray(n, dtype=np.int64), p, size)
