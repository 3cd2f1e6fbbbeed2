"""The `rng` of a trace: it records each draw, and each rule that the arguments must meet."""

from typing import Any

import numpy as np
from scipy import special

from pomp_models.compiler import graph
from pomp_models.compiler.functions import as_array
from pomp_models.compiler.graph import COUNTS, Node
from pomp_models.compiler.recording import VALUE, Untraceable, recording
from pomp_models.compiler.values import (
    Value,
    is_traced,
    nodes_of,
    plain,
    stand_in,
)
from pomp_models.components.draws import PompDraws, Rule, check_one_form


class Recipes(PompDraws):
    """The methods of `numpy.random.Generator` that compile, made from five kinds of draw."""

    def _draw(self, distribution: str, shape: tuple[int, ...], *args: Any) -> Any:
        raise NotImplementedError

    def _array(self, values: Any) -> Any:
        return np.asarray(values, dtype=float)

    def _result(self, values: Any) -> Any:
        """One draw is a Python float, as NumPy's generator gives it."""
        return values if np.shape(values) else float(values)

    def _sized(self, size: Any, *args: Any) -> list[Any]:
        arrays = [self._array(arg) for arg in args]
        shapes = {array.shape for array in arrays}
        if size is None and len(shapes) == 1:
            return arrays
        shape = np.broadcast_shapes(*shapes) if size is None else size
        return [np.broadcast_to(array, shape) for array in arrays]

    def _noise(self, distribution: str, like: Any) -> Any:
        return self._draw(distribution, np.shape(like))

    def _sample(self, distribution: str, *args: Any) -> Any:
        sized = self._sized(None, *args)
        return self._draw(distribution, np.shape(sized[0]), *sized)

    def _binomial(self, size: Any, p: Any) -> Any:
        return self._sample("binomial", size, p)

    def _gamma(self, shape: Any) -> Any:
        return self._sample("gamma", shape)

    def standard_normal(self, size: Any = None) -> Any:
        return self._noise("normal", *self._sized(size, 0.0))

    def random(self, size: Any = None) -> Any:
        return self._noise("uniform", *self._sized(size, 0.0))

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
        low, high = self._sized(size, low, high)
        self._check("uniform", high - low)
        return self._result(low + (high - low) * self._noise("uniform", low))

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        loc, scale = self._sized(size, loc, scale)
        self._check("normal", scale)
        return self._result(loc + scale * self._noise("normal", loc))

    def lognormal(self, mean: Any = 0.0, sigma: Any = 1.0, size: Any = None) -> Any:
        mean, sigma = self._sized(size, mean, sigma)
        self._check("lognormal", sigma)
        return self._result(np.exp(mean + sigma * self._noise("normal", mean)))

    def multivariate_normal(self, mean: Any, cov: Any) -> Any:
        if is_traced(cov):
            raise Untraceable("gives rng.multivariate_normal a covariance that is not constant")
        cov = np.asarray(plain(cov))
        variances, axes = np.linalg.eigh(cov)
        if variances[0] < -1e-8 * variances[-1] or not np.allclose(cov, cov.T):
            raise ValueError("cov is not symmetric and positive semidefinite")
        if np.shape(mean := self._array(mean)) != variances.shape:
            raise ValueError("mean and cov must have the same length")
        return mean + (axes * np.sqrt(variances.clip(0))) @ self.standard_normal(len(axes))

    def exponential(self, scale: Any = 1.0, size: Any = None) -> Any:
        (scale,) = self._sized(size, scale)
        self._check("exponential", scale)
        return self._result(-scale * np.log(self._noise("uniform", scale)))

    def gamma(self, shape: Any, scale: Any = 1.0, size: Any = None) -> Any:
        shape, scale = self._sized(size, shape, scale)
        self._check("gamma", shape, scale)
        return self._result(scale * self._gamma(shape))

    def beta(self, a: Any, b: Any, size: Any = None) -> Any:
        a, b = self._sized(size, a, b)
        self._check("beta", a, b)
        return self._result(special.expit(self._log_gamma(a) - self._log_gamma(b)))

    def _log_gamma(self, shape: Any) -> Any:
        """A gamma variable of a small shape underflows, but its logarithm does not."""
        return np.log(self._gamma(shape + 1)) + np.log(self._noise("uniform", shape)) / shape

    def standard_t(self, df: Any, size: Any = None) -> Any:
        (df,) = self._sized(size, df)
        self._check("standard_t", df)
        return self._result(self._noise("normal", df) * np.sqrt(0.5 * df / self._gamma(0.5 * df)))

    def poisson(self, lam: Any = 1.0, size: Any = None) -> Any:
        (lam,) = self._sized(size, lam)
        self._check("poisson", lam)
        return self._sample("poisson", lam)

    def binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        n, p = self._sized(size, n, p)
        self._check("binomial", n, p)
        return self._binomial(n, p)

    def multinomial(self, n: Any, pvals: Any, size: Any = None) -> Any:
        """Each count is binomial, given those before it. The last takes what is left."""
        pvals = self._array(pvals)
        self._check_multinomial(n, pvals)
        left, *chances = self._sized(size, n, *np.moveaxis(pvals, -1, 0))
        counts, rest = [], 1.0
        for p in chances[:-1]:
            share = np.where(p < rest, p / rest, p > 0)
            counts.append(self._binomial(left, share))
            left, rest = left - counts[-1], rest - p
        return np.stack([*counts, left], axis=-1).astype(np.int64)

    def negative_binomial(
        self, n: Any, p: Any = None, size: Any = None, *, mean: Any = None
    ) -> Any:
        check_one_form(p, mean)
        if mean is not None:
            return self._sample("poisson", self._dispersed(*self._sized(size, n, mean)))
        n, p = self._sized(size, n, p)
        self._check("negative_binomial", n, p)
        return self._sample("poisson", self._gamma(n) * ((1 - p) / p))


class TracedDraws(Recipes):
    """A draw is known by its position and kind alone, so that branches share it."""

    def __init__(self) -> None:
        self.draws: dict[Node, tuple[Node, ...]] = {}

    def __getattr__(self, name: str) -> Any:
        if hasattr(np.random.Generator, name):
            raise Untraceable(f"calls rng.{name}, which has no vectorised form")
        raise AttributeError(f"rng has no method {name!r}")

    def _array(self, values: Any) -> Any:
        return as_array(values, float)

    def _result(self, values: Any) -> Any:
        return values if np.shape(values) else stand_in(np.ravel(nodes_of(values))[0], float)

    def _draw(self, distribution: str, shape: tuple[int, ...], *args: Value) -> Any:
        nodes = np.empty(shape, dtype=object)
        for index in np.ndindex(shape):
            node = nodes[index] = graph.leaf("draw", (len(self.draws), distribution))
            self.draws[node] = tuple(arg.nodes[index] for arg in args)
        kind = int if distribution in COUNTS else float
        return (
            Value(nodes, np.int64 if kind is int else np.float64)
            if shape
            else Value(nodes[()], kind)
        )

    def _require(self, method: str, argument: str, rule: Rule, value: Any) -> None:
        value = self._array(value)
        message = f"rng.{method}: {argument} must be {rule.text}, but is {VALUE}"
        for valid, node in zip(
            np.ravel(nodes_of(rule.holds(value))), value.nodes.flat, strict=True
        ):
            recording.get().require(valid, message, node)
