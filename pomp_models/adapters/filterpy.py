"""A filterpy ``KalmanFilter``."""

import copy
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pomp_models.errors import ModelError
from pomp_models.models.observations import as_columns, in_order
from sbi_meta.core.checks import Seed, named_values


class FilterpySimulator:
    def __init__(self, build: Callable[..., Any], data: np.ndarray) -> None:
        self.build, self.data = build, data

    def __call__(self, params: Mapping[str, float], rng: Seed = None) -> np.ndarray:
        kf = copy.deepcopy(self.build(**params))  # Filtering changes it.
        if not hasattr(kf, "update") or "H" not in inspect.signature(kf.update).parameters:
            raise TypeError(
                f"build returned a {type(kf).__name__}, and only filterpy's KalmanFilter gives "
                "exact pieces. Return one; for a nonlinear model, write a pomp_models.Model."
            )
        if kf.dim_z != self.data.shape[1]:
            raise ModelError(
                f"data has {self.data.shape[1]} column(s) and dim_z is {kf.dim_z}. Make them agree."
            )
        H = np.atleast_2d(kf.H)
        R = np.eye(kf.dim_z) * kf.R if np.ndim(kf.R) == 0 else np.atleast_2d(kf.R)
        pieces = np.zeros(len(self.data))
        for i, y in enumerate(self.data):
            kf.predict()
            if (seen := ~np.isnan(y)).any():
                z = y[seen] if np.ndim(kf.x) == 1 else y[seen, None]
                kf.dim_z = len(z)  # filterpy 1.4.5 checks z against it, whatever H is.
                kf.update(z, R=R[np.ix_(seen, seen)], H=H[seen])
                sign, log_det = np.linalg.slogdet(2 * np.pi * kf.S)
                pieces[i] = -0.5 * (log_det + (kf.y.T @ kf.SI @ kf.y).item())
                if sign <= 0 or np.isnan(pieces[i]):
                    raise ModelError(
                        f"Observation {i} has no positive definite covariance at "
                        f"{named_values(params)}. Check P, Q and R."
                    )
        return pieces


def from_filterpy(build: Callable[..., Any], data: ArrayLike) -> FilterpySimulator:
    """The exact pieces from a filterpy ``KalmanFilter``.

    Parameters
    ----------
    build
        Takes parameters by name and returns the filter. Its ``x`` and ``P`` describe the state one
        step before the first observation: each observation gets a predict, then an update.
    data
        One row a time, with NaN for any missing component.

    Returns
    -------
    callable
        A log-likelihood simulator.

    Examples
    --------
    >>> from filterpy.kalman import KalmanFilter
    >>> def build(q):
    ...     kf = KalmanFilter(dim_x=1, dim_z=1)
    ...     kf.H, kf.Q = np.eye(1), q * np.eye(1)
    ...     return kf
    >>> from_filterpy(build, [0.5, -1.0, 0.2])({"q": 2.0}).shape
    (3,)
    """
    if not callable(build):
        raise TypeError(
            f"build is a {type(build).__name__}. Give a function that takes the parameters by name "
            "and returns a KalmanFilter."
        )
    return FilterpySimulator(build, as_columns(in_order(data), None))
