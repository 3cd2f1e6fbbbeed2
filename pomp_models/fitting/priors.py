"""A user's prior: a distribution for each parameter, or a function that gives a log density."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from sbi_meta.core.checks import named_values, with_suggestions
from sbi_meta.core.space import Coordinates, ParameterSpace

Prior = Mapping[str, Any] | Callable[[Mapping[str, float]], float]
_QUARTERS = np.array([0.25, 0.5, 0.75])
_QUARTILE = 0.6745  # Of a normal distribution


def checked_prior(
    prior: Prior, moving: Collection[str], known: Collection[str], where: str
) -> Prior:
    """With vectors spelt out. It must cover the `moving`, and may name others that are `known`."""
    if callable(prior):
        return prior
    if not isinstance(prior, Mapping):
        raise ValueError(
            f"prior is {prior!r:.60}. Give a dict from each name to a SciPy distribution, or a "
            "function from the parameters to their log density."
        )
    prior = ParameterSpace(list(known)).expand(prior)
    if not {*moving} <= set(prior) <= {*known}:
        raise ValueError(
            f"prior is for {with_suggestions(prior, known)}, and {where} for {', '.join(known)}. "
            f"Give a distribution for each parameter in {where}."
        )
    for name in moving:
        own = prior[name]
        is_discrete = any(kind.__name__ == "DiscreteDistribution" for kind in type(own).__mro__)
        if is_discrete or not hasattr(own, "logpdf"):
            what = "discrete" if hasattr(own, "logpmf") else repr(own)
            raise ValueError(
                f"The prior of {name} is {what}, but the draws are continuous. Give a continuous "
                "SciPy distribution; for a whole number, round the parameter in the model."
            )
    return prior


def checked(what: str, value: float, params: Mapping[str, float]) -> float:
    if not value < np.inf:
        raise ValueError(
            f"The {what} gave {value} at {named_values(params)}. It must be finite or -inf."
        )
    return value


def log_prior(prior: Prior, coordinates: Coordinates, points: np.ndarray) -> np.ndarray:
    """At each row of `points`, as a density in those coordinates."""
    columns = coordinates.to_natural(points)
    found = coordinates.log_jacobian(columns) + np.zeros(len(points))
    is_inside = np.isfinite(found) & np.isfinite([*columns.values()]).all(axis=0)
    found[~is_inside], columns = -np.inf, {name: x[is_inside] for name, x in columns.items()}
    rows = np.column_stack([*columns.values()]).tolist()
    params = [dict(zip(columns, row, strict=True)) | coordinates.held for row in rows]
    if callable(prior):
        values: Any = [float(prior(point)) for point in params]
    else:
        values = sum(prior[name].logpdf(x) for name, x in columns.items())
    found[is_inside] += [checked("prior", *pair) for pair in zip(values, params, strict=True)]
    return found


def _distributions(prior: Prior, coordinates: Coordinates) -> dict[str, Any]:
    """Those of parameters that are themselves coordinates, if they have a distribution function."""
    names = [] if callable(prior) else filter(coordinates.is_own, coordinates.names)
    return {x: prior[x] for x in names if hasattr(prior[x], "cdf")}  # type: ignore[index]


def masses(prior: Prior, coordinates: Coordinates) -> dict[str, float]:
    """The share of each such distribution that lies in its parameter's range."""
    found = {}
    for name, own in _distributions(prior, coordinates).items():
        kind = coordinates.transforms[name]
        found[name] = float(own.cdf(kind.high) - own.cdf(kind.low))
        if not found[name] > 0:
            raise ValueError(
                f"The prior of {name} has no mass between {kind.low:g} and {kind.high:g}, its "
                "range. Give a prior on the natural scale."
            )
    return found


def as_normal(prior: Prior, coordinates: Coordinates) -> tuple[np.ndarray, np.ndarray]:
    """Each coordinate's rough mean and standard deviation. That is infinite where unknown."""
    means, sds = np.zeros(coordinates.dim), np.full(coordinates.dim, np.inf)
    for name, own in _distributions(prior, coordinates).items():
        kind, k = coordinates.transforms[name], coordinates.names.index(name)
        low, high = own.cdf(kind.low), own.cdf(kind.high)
        if quantile := getattr(own, "ppf", None) or getattr(own, "icdf", None):
            with np.errstate(all="ignore"):
                z = kind.forward(quantile(low + (high - low) * _QUARTERS))
            if np.isfinite(z).all() and np.ptp(z) > 0:
                means[k], sds[k] = z[1], np.ptp(z) / (2 * _QUARTILE)
    return means, sds
