"""A statsmodels state-space model."""

import threading
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from pomp_models.errors import ModelError
from sbi_meta.core.checks import Seed, known_names, named_values

_lock = threading.Lock()  # Evaluating a model writes the parameters into its matrices.


class StatsmodelsSimulator:
    def __init__(self, model: Any, defaults: dict[str, float]) -> None:
        self.model, self.defaults = model, defaults
        self.transforms = {name: "log" for name in defaults if name.startswith("sigma2")}

    def __call__(self, params: Mapping[str, float], rng: Seed = None) -> np.ndarray:
        known_names("params", params, self.defaults)
        values = {**self.defaults, **params}
        vector = np.array(list(values.values()), dtype=float)
        with _lock, np.errstate(all="ignore"):
            # Outside its constraints, such as stationarity, statsmodels may return zeros.
            try:
                valid = _is_stationary(self.model, vector) and _is_allowed(self.model, vector)
            except np.linalg.LinAlgError:
                valid = False
            pieces = np.array(self.model.loglikeobs(vector)) if valid else None
        if pieces is None or np.isnan(pieces).any():
            raise ModelError(
                f"The statsmodels model has no likelihood at {named_values(values)}. Keep "
                "variances positive, and autoregressions stationary."
            )
        return pieces


def _is_stationary(model: Any, vector: np.ndarray) -> bool:
    """Whether the states that start from their stationary distribution have one."""
    model.update(vector)
    return all(
        np.abs(np.linalg.eigvals(model.ssm.transition[..., 0][np.ix_(rows, rows)])).max() < 1
        for rows in _stationary_blocks(model.ssm.initialization, np.arange(model.k_states))
    )


def _stationary_blocks(initialization: Any, rows: np.ndarray) -> Iterator[np.ndarray]:
    if getattr(initialization, "initialization_type", None) == "stationary":
        yield rows
    for index, block in getattr(initialization, "blocks", {}).items():
        yield from _stationary_blocks(block, rows[list(index)])


def _is_allowed(model: Any, vector: np.ndarray) -> bool:
    """Whether the model's transform can reach the parameters.

    SARIMAX's transform treats lags 1 and 3 as if they were 1 and 2. So its autoregression is left
    to `_is_stationary`, and an invertible moving average passes too.
    """
    if hasattr(model, "polynomial_seasonal_ma"):
        is_invertible = all(
            _is_invertible(model.param_names, vector, x) for x in ("ma.L", "ma.S.L")
        )
        passing = ("ar.", "ma.") if is_invertible else "ar."
        vector = np.where([name.startswith(passing) for name in model.param_names], 0.0, vector)
    allowed = model.transform_params(model.untransform_params(vector))
    return np.allclose(allowed, vector, rtol=1e-6, atol=1e-12)


def _is_invertible(names: list[str], vector: np.ndarray, prefix: str) -> bool:
    pairs = zip(names, vector, strict=True)
    lags = {int(name.removeprefix(prefix)): x for name, x in pairs if name.startswith(prefix)}
    polynomial = [1.0, *(lags.get(lag + 1, 0.0) for lag in range(max(lags, default=0)))]
    return bool(np.abs(np.roots(polynomial)).max(initial=0) < 1)


def from_statsmodels(
    model: Any, *, defaults: Mapping[str, float] | None = None
) -> StatsmodelsSimulator:
    """The exact pieces from an ``MLEModel``, such as ``SARIMAX``, or from its fitted results.

    Parameters go by the model's ``param_names``. One that is left out takes its value from
    `defaults`, else from the fit, else from the model's ``start_params``. Variances, whose names
    start with ``sigma2``, get the log transform.

    Returns
    -------
    callable
        A log-likelihood simulator.

    Examples
    --------
    >>> from statsmodels.tsa.statespace.sarimax import SARIMAX
    >>> f = from_statsmodels(SARIMAX(np.sin(np.arange(30.0)), order=(1, 0, 0)))
    >>> f({"ar.L1": 0.5}).shape
    (30,)
    """
    fitted = hasattr(model, "model") and hasattr(model, "params")
    ssm = model.model if fitted else model
    if not hasattr(ssm, "ssm"):
        raise TypeError(f"model is a {type(model).__name__}. Give a statsmodels state-space model.")
    known_names("defaults", defaults or {}, ssm.param_names)
    values = dict(
        zip(ssm.param_names, map(float, model.params if fitted else ssm.start_params), strict=True)
    )
    return StatsmodelsSimulator(ssm, values | dict(defaults or {}))
