"""The `rng` of a trace: it records each draw, and each rule that the arguments must meet."""

from typing import Any

import numpy as np

from pomp_models.compiler import graph
from pomp_models.compiler.values import Untraceable, Value, elementwise, is_traced, node_of
from pomp_models.draws import PompDraws, Rule, check_one_form, is_amount


def _sized(size: Any, *args: Any) -> list[Any]:
    shape = np.broadcast_shapes(*map(np.shape, args)) if size is None else size
    return [
        elementwise(lambda x: Value(node_of(x)), np.broadcast_to(np.asarray(a, object), shape))
        for a in args
    ]


class TracedDraws(PompDraws):
    """The methods of `numpy.random.Generator` that compile, with NumPy's arguments."""

    def __init__(self, rules: list[str]) -> None:
        self.draws: dict[graph.Node, tuple[graph.Node, ...]] = {}
        self.rules = rules
        self.checks: list[tuple[graph.Node, int, graph.Node]] = []  # Valid?, rule number, value.

    def __getattr__(self, name: str) -> Any:
        if hasattr(np.random.Generator, name):
            raise Untraceable(f"rng.{name} has no vectorised form")
        raise AttributeError(f"rng has no method {name!r}")

    def _draw(self, distribution: str, like: Any, *args: Any) -> Any:
        def one(_: Any, *values: Any) -> Value:
            node = graph.leaf("draw", (len(self.draws), distribution))
            self.draws[node] = tuple(map(node_of, values))
            return Value(node)

        return elementwise(one, like, *args)

    def _require(self, method: str, argument: str, rule: Rule, value: Any) -> None:
        self._record(rule.holds(value), f"rng.{method}: {argument} must be {rule.text}", value)

    def _record(self, valid: Any, rule: str, value: Any) -> None:
        if rule not in self.rules:
            self.rules.append(rule)
        number = self.rules.index(rule) + 1
        elementwise(
            lambda ok, x: self.checks.append((node_of(ok), number, node_of(x))), valid, value
        )

    def _amount(self, method: str, argument: str, value: Any) -> None:
        self._record(is_amount(value), f"rng.{method}: {argument} must be finite, 0 or more", value)

    def _binomial(self, size: Any, p: Any) -> Any:
        return self._draw("binomial", size, size, p)

    def _gamma(self, shape: Any) -> Any:
        return self._draw("gamma", shape, shape)

    def standard_normal(self, size: Any = None) -> Any:
        return self._draw("normal", *_sized(size, 0.0))

    def random(self, size: Any = None) -> Any:
        return self._draw("uniform", *_sized(size, 0.0))

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
        low, high = _sized(size, low, high)
        self._amount("uniform", "high - low", high - low)
        return low + (high - low) * self._draw("uniform", low)

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        self._amount("normal", "scale", np.asarray(scale) if isinstance(scale, list) else scale)
        loc, scale = _sized(size, loc, scale)
        return loc + scale * self._draw("normal", loc)

    def lognormal(self, mean: Any = 0.0, sigma: Any = 1.0, size: Any = None) -> Any:
        mean, sigma = _sized(size, mean, sigma)
        self._amount("lognormal", "sigma", sigma)
        return np.exp(mean + sigma * self._draw("normal", mean))

    def multivariate_normal(self, mean: Any, cov: Any) -> Any:
        if is_traced(np.asarray(cov)):
            raise Untraceable("the covariance of rng.multivariate_normal is not a constant")
        variances, axes = np.linalg.eigh(cov)
        if variances[0] < -1e-8 * variances[-1] or not np.allclose(cov, np.transpose(cov)):
            raise ValueError("cov is not symmetric and positive semidefinite")
        root = axes * np.sqrt(variances.clip(0))
        return _sized(None, mean)[0] + root @ self.standard_normal(len(root))

    def exponential(self, scale: Any = 1.0, size: Any = None) -> Any:
        (scale,) = _sized(size, scale)
        self._amount("exponential", "scale", scale)
        return -scale * np.log(self._draw("uniform", scale))

    def gamma(self, shape: Any, scale: Any = 1.0, size: Any = None) -> Any:
        shape, scale = _sized(size, shape, scale)
        self._amount("gamma", "shape", shape)
        self._amount("gamma", "scale", scale)
        return scale * self._gamma(shape)

    def standard_t(self, df: Any, size: Any = None) -> Any:
        (df,) = _sized(size, df)
        self._record(is_amount(df) & (df > 0), "rng.standard_t: df must be finite, above 0", df)
        return self._draw("normal", df) * np.sqrt(0.5 * df / self._gamma(0.5 * df))

    def poisson(self, lam: Any = 1.0, size: Any = None) -> Any:
        (lam,) = _sized(size, lam)
        self._amount("poisson", "lam", lam)
        return self._draw("poisson", lam, lam)

    def binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        n, p = _sized(size, n, p)
        self._check("binomial", n, p)
        return self._binomial(n, p)

    def negative_binomial(
        self, n: Any, p: Any = None, size: Any = None, *, mean: Any = None
    ) -> Any:
        check_one_form(p, mean)
        if mean is not None:
            mean = self._dispersed(*_sized(size, n, mean))
            return self._draw("poisson", mean, mean)
        n, p = _sized(size, n, p)
        rule = "rng.negative_binomial: "
        self._record(is_amount(n) & (n > 0), rule + "n must be finite, above 0", n)
        self._record((p > 0) & (p <= 1), rule + "p must be above 0 and at most 1", p)
        mean = self._gamma(n) * ((1 - p) / p)
        return self._draw("poisson", mean, mean)
