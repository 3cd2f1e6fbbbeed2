"""The `rng` that a model function receives: NumPy's generator and two of pomp's distributions.

The rules for a sampler's arguments stand here once, and hold however the function is run.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pomp_models.errors import ModelError

POISSON_SIZE = 1e100
"""A negative binomial of this size is the Poisson, to rounding error."""


def is_count(x: Any) -> Any:
    return (x >= 0) & (x < np.inf) & (np.floor(x) == x)


def is_amount(x: Any) -> Any:
    return (x >= 0) & (x < np.inf)


class Rule(NamedTuple):
    holds: Callable[[Any], Any]
    text: str


COUNT = Rule(is_count, "a whole number, 0 or more")
AMOUNT = Rule(is_amount, "finite, 0 or more")
POSITIVE = Rule(lambda x: (x > 0) & (x < np.inf), "finite, above 0")
CHANCE = Rule(lambda p: (p >= 0) & (p <= 1), "between 0 and 1")
POSITIVE_CHANCE = Rule(lambda p: (p > 0) & (p <= 1), "above 0 and at most 1")
_TOTAL_CHANCE = Rule(lambda p: p <= 1 + 1e-12, "at most 1")
_DISPERSION = Rule(lambda x: x > 0, "above 0")

RULES = {
    "uniform": {"high - low": AMOUNT},
    "normal": {"scale": AMOUNT},
    "lognormal": {"sigma": AMOUNT},
    "exponential": {"scale": AMOUNT},
    "gamma": {"shape": AMOUNT, "scale": AMOUNT},
    "beta": {"a": POSITIVE, "b": POSITIVE},
    "standard_t": {"df": POSITIVE},
    "poisson": {"lam": AMOUNT},
    "binomial": {"n": COUNT, "p": CHANCE},
    "negative_binomial": {"n": POSITIVE, "p": POSITIVE_CHANCE},
}


def check_one_form(p: Any, mean: Any) -> None:
    if (p is None) == (mean is None):
        raise ModelError("A negative binomial takes either p or mean. Give exactly one of them.")


class PompDraws:
    """Distributions built from simpler ones, for traced and plain values alike."""

    def _require(self, method: str, argument: str, rule: Rule, value: Any) -> None:
        if isinstance(value, list | tuple):
            value = np.asarray(value)
        if (valid := rule.holds(value)) is not True and not np.all(valid):
            culprit = np.ravel(value)[np.argmin(valid)]
            raise ModelError(f"rng.{method}: {argument} must be {rule.text}, but is {culprit:.10g}")

    def _binomial(self, size: Any, p: Any) -> Any:
        raise NotImplementedError

    def _gamma(self, shape: Any) -> Any:
        raise NotImplementedError

    def _check(self, method: str, *values: Any) -> None:
        for (argument, rule), value in zip(RULES[method].items(), values, strict=True):
            self._require(method, argument, rule, value)

    def _check_multinomial(self, n: Any, pvals: Any) -> None:
        self._require("multinomial", "n", COUNT, n)
        self._require("multinomial", "pvals", CHANCE, pvals)
        if pvals.shape[-1] > 2:
            self._require("multinomial", "sum(pvals[:-1])", _TOTAL_CHANCE, pvals[..., :-1].sum(-1))

    def _dispersed(self, n: Any, mean: Any) -> Any:
        """The gamma variable that is the Poisson mean of a negative binomial."""
        self._require("negative_binomial", "n", _DISPERSION, n)
        self._require("negative_binomial", "mean", AMOUNT, mean)
        n = np.minimum(n, POISSON_SIZE)
        return self._gamma(n) / n * mean

    def euler_multinomial(self, size: Any, rates: Sequence[Any], dt: Any) -> tuple[Any, ...]:
        """How many of `size` individuals leave by each route during `dt`.

        With total rate r, Binomial(size, 1 - exp(-r dt)) leave, and are split in proportion
        to the rates. Returns one count for each rate.
        """
        self._require("euler_multinomial", "size", COUNT, size)
        for k, rate in enumerate(rates):
            self._require("euler_multinomial", f"rates[{k}]", AMOUNT, rate)
        self._require("euler_multinomial", "dt", AMOUNT, dt)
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
        self._require("gamma_white_noise", "sigma", AMOUNT, sigma)
        self._require("gamma_white_noise", "dt", AMOUNT, dt)
        noisy = sigma * sigma > 1e-300
        variance = np.where(noisy, sigma * sigma, 1.0)
        return np.where(noisy, self._gamma(dt / variance) * variance, dt)[()]


class Draws(PompDraws, np.random.Generator):  # type: ignore[misc]
    """A NumPy generator with `euler_multinomial`, `gamma_white_noise` and a model's checks.

    Pass one as `rng` to call a model function by hand.

    Examples
    --------
    >>> rng = Draws(np.random.PCG64(1))
    >>> sum(rng.euler_multinomial(10, (2.0, 1.0), dt=50))
    10
    """

    def _binomial(self, size: Any, p: Any) -> Any:
        return super().binomial(np.asarray(size, dtype=np.int64), p)

    def _gamma(self, shape: Any) -> Any:
        return self.standard_gamma(shape)

    # NumPy would refuse a scale of -0.0, hence the absolute values below.

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
        self._check("uniform", np.subtract(high, low, dtype=float))
        return super().uniform(low, high, size)

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        self._check("normal", scale)
        return super().normal(loc, np.abs(scale), size)

    def lognormal(self, mean: Any = 0.0, sigma: Any = 1.0, size: Any = None) -> Any:
        self._check("lognormal", sigma)
        return super().lognormal(mean, np.abs(sigma), size)

    def exponential(self, scale: Any = 1.0, size: Any = None) -> Any:
        self._check("exponential", scale)
        return super().exponential(np.abs(scale), size)

    def gamma(self, shape: Any, scale: Any = 1.0, size: Any = None) -> Any:
        self._check("gamma", shape, scale)
        return super().gamma(np.abs(shape), np.abs(scale), size)

    def beta(self, a: Any, b: Any, size: Any = None) -> Any:
        self._check("beta", a, b)
        return super().beta(a, b, size)

    def standard_t(self, df: Any, size: Any = None) -> Any:
        self._check("standard_t", df)
        return super().standard_t(df, size)

    def poisson(self, lam: Any = 1.0, size: Any = None) -> Any:
        self._check("poisson", lam)
        return super().poisson(lam, size)

    def binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        """As NumPy's, but `n` may be a whole float, as states are."""
        self._check("binomial", n, p)
        return super().binomial(np.asarray(n, dtype=np.int64), p, size)

    def multinomial(self, n: Any, pvals: Any, size: Any = None) -> Any:
        """As NumPy's, but `n` may be a whole float, as states are."""
        self._check_multinomial(n, np.asarray(pvals, dtype=float))
        return super().multinomial(np.asarray(n, dtype=np.int64), pvals, size)

    def negative_binomial(
        self, n: Any, p: Any = None, size: Any = None, *, mean: Any = None
    ) -> Any:
        """As NumPy's, or given the `mean`, with variance ``mean + mean**2 / n``."""
        check_one_form(p, mean)
        if mean is None:
            self._check("negative_binomial", n, p)
            return super().negative_binomial(n, p, size)
        shape = np.broadcast_shapes(np.shape(n), np.shape(mean)) if size is None else size
        return super().poisson(self._dispersed(np.broadcast_to(n, shape), np.asarray(mean)))
