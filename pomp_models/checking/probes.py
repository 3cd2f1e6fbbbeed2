"""Summary statistics of a data set, by which `check` and `synthetic_likelihood` compare it.

A probe is any function that takes observed variables by name, each a series with NaN where it is
missing, and returns a number or a vector. Those made here treat many data sets at once.
"""

import inspect
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pomp_models.errors import ModelError
from sbi_meta.core.checks import known_names

__all__ = ["acf", "autoregression", "few", "mean", "quantiles", "sd", "usual", "zeros"]

Transform = Callable[[np.ndarray], np.ndarray] | None
Probes = Mapping[str, Callable[..., Any]]


@dataclass(frozen=True)
class Probe:
    """A `statistic` of one variable, which maps (data sets, times) to a row for each data set."""

    variable: str
    statistic: Callable[[np.ndarray], np.ndarray]
    transform: Transform = None

    def __call__(self, **data: np.ndarray) -> np.ndarray:
        return self.of_each(np.asarray(data[self.variable], dtype=float)[None])[0]

    def of_each(self, series: np.ndarray) -> np.ndarray:
        return self.statistic(series if self.transform is None else self.transform(series))


def mean(variable: str, transform: Transform = None) -> Probe:
    """The mean, after an elementwise `transform` such as `numpy.sqrt`.

    Returns
    -------
    Probe

    Examples
    --------
    >>> print(mean("y", np.sqrt)(y=[1, 9, np.nan]))
    2.0
    """
    return Probe(variable, _mean, transform)


def sd(variable: str, transform: Transform = None) -> Probe:
    """The standard deviation.

    Returns
    -------
    Probe

    Examples
    --------
    >>> print(sd("y")(y=[1, 5]))
    2.0
    """
    return Probe(variable, _sd, transform)


def zeros(variable: str) -> Probe:
    """The number of zeros.

    Returns
    -------
    Probe

    Examples
    --------
    >>> print(zeros("y")(y=[0, 3, 0]))
    2
    """
    return Probe(variable, partial(np.sum, axis=1), partial(np.equal, 0))


def quantiles(variable: str, shares: Sequence[float], transform: Transform = None) -> Probe:
    """The values below which those shares of the series lie.

    Returns
    -------
    Probe

    Examples
    --------
    >>> quantiles("y", [0.5, 1])(y=[1, 2, 9])
    array([2., 9.])
    """
    return Probe(variable, partial(_quantiles, shares), transform)


def acf(variable: str, lags: Sequence[int], transform: Transform = None) -> Probe:
    """The autocorrelations at those lags.

    Returns
    -------
    Probe

    Examples
    --------
    >>> acf("y", [1, 2])(y=[1, -1, 1, -1])
    array([-0.75,  0.5 ])
    """
    return Probe(variable, partial(_acf, lags), transform)


def autoregression(
    variable: str, lags: Sequence[int], powers: Sequence[float], transform: Transform = None
) -> Probe:
    """The coefficients of y[i] on each ``y[i - lag] ** power``, and the residuals' deviation.

    Returns
    -------
    Probe

    Examples
    --------
    >>> autoregression("y", lags=[1], powers=[1])(y=[1, 2, 4, 8]).round(3)
    array([2., 0.])
    """
    return Probe(variable, partial(_autoregression, [*zip(lags, powers, strict=True)]), transform)


def usual(data: Mapping[str, np.ndarray]) -> dict[str, Probe]:
    """The probes of a model check: of level, spread, tails, memory and nonlinearity.

    Amounts, which are never negative, are taken on the square-root scale.

    Returns
    -------
    dict
        By name. Add your own to it.

    Examples
    --------
    >>> list(usual({"y": np.sin(np.arange(12))}))
    ['mean of y', 'sd of y', 'tails of y', 'acf of y']
    """
    found = {}
    for name, y in data.items():
        seen = y[~np.isnan(y)]
        root = _signed_root if (seen >= 0).all() else None
        found[f"mean of {name}"] = mean(name, root)
        if len(seen) >= 5:
            found[f"sd of {name}"] = sd(name, root)
        if len(seen) >= 10:
            shares = [0.9] if root and (seen == 0).mean() > 0.05 else [0.1, 0.9]
            found[f"tails of {name}"] = quantiles(name, shares, root)
            found[f"acf of {name}"] = acf(name, [1, 2, 3] if len(seen) >= 30 else [1], root)
        if _has_zeros(seen):
            found[f"zeros of {name}"] = zeros(name)
        if len(seen) >= 30:
            found[f"dynamics of {name}"] = autoregression(name, [1, 1], [1, 2], root)
    return found


def few(data: Mapping[str, np.ndarray]) -> dict[str, Probe]:
    """The probes of a synthetic likelihood: five numbers for each variable.

    Statistics that nearly determine one another are far from jointly normal, and make intervals
    too narrow. So these are the mean; the number of zeros or else the autocorrelation at lag 2;
    that at lag 1; and the bend and the scatter of each value against the one before.

    Returns
    -------
    dict

    Examples
    --------
    >>> list(few({"y": np.sin(np.arange(40))}))
    ['mean of y', 'acf of y', 'dynamics of y']
    """
    found = {}
    for name, y in data.items():
        seen = y[~np.isnan(y)]
        root, log = (_signed_root, _signed_log) if (seen >= 0).all() else (None, None)
        found[f"mean of {name}"] = mean(name)
        if _has_zeros(seen):
            found[f"zeros of {name}"] = zeros(name)
        found[f"acf of {name}"] = acf(name, [1] if _has_zeros(seen) else [1, 2], root)
        found[f"dynamics of {name}"] = Probe(name, _bend_and_scatter, log)
    return found


def evaluate(probes: Probes, data: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Each statistic of each data set. In `data`, the data sets run along the first axis."""
    if not isinstance(probes, Mapping) or not all(map(callable, probes.values())):
        raise ModelError("probes needs names. Give a dict such as {'peak': lambda y: y.max()}.")
    found: dict[str, np.ndarray] = {}
    size = len(next(iter(data.values())))
    for name, probe in probes.items():
        if isinstance(probe, Probe):
            takes = [probe.variable]
        else:
            parameters = inspect.signature(probe).parameters.values()
            takes = [p.name for p in parameters if p.default is p.empty or p.name in data]
        known_names(f"The probe {name!r}", takes, data, ModelError)
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            if isinstance(probe, Probe):
                values = probe.of_each(data[probe.variable])
            else:
                values = [probe(**{x: data[x][k].copy() for x in takes}) for k in range(size)]  # type: ignore[assignment]
        columns = np.array(values, dtype=float).reshape(size, -1).T
        labels = [f"{name} {k + 1}" for k in range(len(columns))] if len(columns) > 1 else [name]
        found |= dict(zip(labels, columns, strict=True))
    return found


def on_root_scale(probes: Probes) -> list[str]:
    """The variables of which ready-made probes take the square root."""
    rooted = [x for x in probes.values() if isinstance(x, Probe) and x.transform is _signed_root]
    return list(dict.fromkeys(probe.variable for probe in rooted))


def _has_zeros(seen: np.ndarray) -> bool:
    """Whether their number is free to vary both ways."""
    return len(seen) >= 10 and 0.1 < np.mean(seen == 0) < 0.9


def _bend_and_scatter(y: np.ndarray) -> np.ndarray:
    return _autoregression([(1, 1), (1, 2)], y)[:, 1:]


def _signed_log(y: np.ndarray) -> np.ndarray:
    return np.sign(y) * np.log1p(np.abs(y))


def _signed_root(y: np.ndarray) -> np.ndarray:
    return np.sign(y) * np.sqrt(np.abs(y))


def _mean(y: np.ndarray) -> np.ndarray:
    return y[:, ~np.isnan(y).all(axis=0)].mean(axis=1)


def _centred(y: np.ndarray) -> np.ndarray:
    """With zero where an observation is missing."""
    return np.where(np.isnan(y).all(axis=0), 0.0, y - _mean(y)[:, None])


def _sd(y: np.ndarray) -> np.ndarray:
    return np.sqrt(_mean((y - _mean(y)[:, None]) ** 2))


def _quantiles(shares: Sequence[float], y: np.ndarray) -> np.ndarray:
    return np.quantile(y[:, ~np.isnan(y).all(axis=0)], shares, axis=1).T


def _acf(lags: Sequence[int], y: np.ndarray) -> np.ndarray:
    y = _centred(y)
    sums = np.array([np.einsum("ij,ij->i", y[:, k:], y[:, : y.shape[1] - k]) for k in (0, *lags)])
    return (sums[1:] / np.where(sums[0] > 0, sums[0], 1.0)).T


def _autoregression(terms: list[tuple[int, float]], y: np.ndarray) -> np.ndarray:
    first, n = max(lag for lag, _ in terms), y.shape[1]
    rows = np.stack([y[:, first:], *(y[:, first - k : n - k] ** power for k, power in terms)], 1)
    rows = rows[..., ~np.isnan(rows).all(axis=0).any(axis=0)]
    rows = rows - rows.mean(axis=2, keepdims=True)
    products = rows @ rows.swapaxes(1, 2) / rows.shape[2]
    # A constant series has no coefficients. A touch of ridge makes them zero.
    ridge = np.eye(len(terms)) * (1e-12 * products[:, 1:, 1:] + 1e-300)
    slopes = np.linalg.solve(products[:, 1:, 1:] + ridge, products[:, 1:, :1])[..., 0]
    left = products[:, 0, 0] - (slopes * products[:, 0, 1:]).sum(axis=1)
    return np.column_stack([slopes, np.sqrt(left.clip(0))])
