"""The exact likelihood of a linear Gaussian model, from statsmodels' Kalman filter."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from pomp_models.errors import ModelError
from pomp_models.model.matrices import LinearGaussian
from sbi_meta.core.result import Result, Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class KalmanResult(Result):
    """The exact counterparts of a `FilterResult`'s estimates.

    Attributes
    ----------
    cond_loglik : ndarray, shape (n_times,)
        log p(y_i | y_1, ..., y_(i-1)), from the observed components of y_i.
    pred_mean, pred_cov : ndarray
        The state's moments at time i given the observations before i.
    filter_mean, filter_cov : ndarray
        The same given the observations up to and including i.
    """

    cond_loglik: np.ndarray
    pred_mean: np.ndarray
    pred_cov: np.ndarray
    filter_mean: np.ndarray
    filter_cov: np.ndarray

    @property
    def loglik(self) -> float:
        return float(self.cond_loglik.sum())

    def _fields(self) -> dict[str, Any]:
        return {"loglik": self.loglik, **super()._fields()}

    def _report(self) -> list[str | Table]:
        return [
            f"Kalman filter: log-likelihood {self.loglik:.4f}, at {len(self.cond_loglik):,} times"
        ]

    def _table(self) -> dict[str, np.ndarray]:
        columns = {"time": np.arange(1.0, len(self.cond_loglik) + 1)}
        columns["cond_loglik"] = self.cond_loglik
        for kind, means in (("pred_mean", self.pred_mean), ("filter_mean", self.filter_mean)):
            columns |= {f"{kind}_x{k + 1}": mean for k, mean in enumerate(means.T)}
        return columns

    def plot(self, *, ax: Any = None) -> "Figure":
        """The pieces and the filtered means, against time."""
        from pomp_models.plots import against

        series = {"conditional log-likelihood": self.cond_loglik, "filtered x": self.filter_mean}
        return against(self._table()["time"], "time", series, ax)


def kalman(model: LinearGaussian, params: Mapping[str, float] | None = None) -> KalmanResult:
    """Filter a model from `linear_gaussian` exactly. Parameters left out keep their defaults.

    Returns
    -------
    KalmanResult

    Examples
    --------
    >>> import pomp_models as pm
    >>> round(pm.kalman(pm.linear_gaussian([0.0])).loglik, 4)
    -1.2655
    """
    from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

    if not isinstance(model, LinearGaussian):
        raise TypeError(f"kalman needs a model from linear_gaussian, not {model!r}. Use pfilter.")
    values = model.space.resolve(params)
    A, Q, H, R, mean, cov = (model.matrices.checked(name, values) for name in model.matrices.given)
    # Tolerance 0 stops statsmodels from switching to a steady-state approximation.
    exact = KalmanFilter(len(H), len(A), tolerance=0)
    exact.bind(np.array(model.data["y"], order="C"))
    exact["transition"], exact["selection"], exact["state_cov"] = A, np.eye(len(A)), Q
    exact["design"], exact["obs_cov"] = H, R
    exact.initialize_known(A @ mean, A @ cov @ A.T + Q)  # statsmodels starts at X_1.
    run = exact.filter()
    if not np.isfinite(run.llf_obs).all():
        raise ModelError(
            f"The Kalman filter overflowed at {values}. Check that the transition is stable and "
            "that observation_cov is positive definite."
        )
    return KalmanResult(
        run.llf_obs.copy(),
        run.predicted_state[:, :-1].T.copy(),
        run.predicted_state_cov[..., :-1].T.copy(),
        run.filtered_state.T.copy(),
        run.filtered_state_cov.T.copy(),
    )
