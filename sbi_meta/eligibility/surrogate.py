"""A Gaussian process for the distance over the unit cube, with its moments and draws from it."""

import warnings
from typing import Any

import numpy as np
from scipy import optimize

from sbi_meta.core import checks

_WAVES = 512
_REFIT_GROWTH = 1.2  # Hyperparameters are costly to fit, and change slowly with the data.
_MOST_FITTED = 400  # The nearest points are enough for them, and the cost is cubic.


class Surrogate:
    """A Matérn 5/2 kernel with a length for each parameter, plus white noise."""

    def __init__(self, dim: int) -> None:
        self._gp = checks.from_extra("sklearn.gaussian_process", "search", "This search")
        kernels = self._gp.kernels
        self._usual_length = 0.25 * np.sqrt(dim)  # Distances in a cube grow like this.
        matern = kernels.Matern(np.full(dim, self._usual_length), (0.01, 10.0), nu=2.5)
        signal = kernels.ConstantKernel(1.0, (0.05, 20.0))
        self._kernel = signal * matern + kernels.WhiteKernel(0.05, (5e-4, 1.0))
        self._fitted_count = 0

    @property
    def lengths(self) -> np.ndarray:
        return np.exp(self._kernel.theta[1:-1])

    def update(self, points: np.ndarray, values: np.ndarray) -> None:
        """Take these as all the data."""
        self._points, self._values = points, (values - values.mean()) / (values.std() or 1.0)
        if len(points) < _REFIT_GROWTH * self._fitted_count:
            return
        self._fitted_count, best = len(points), np.argsort(values, kind="stable")[:_MOST_FITTED]
        process = self._gp.GaussianProcessRegressor(self._kernel, optimizer=self._posterior_mode)
        with warnings.catch_warnings():
            # A hyperparameter at its bound does no harm.
            warnings.filterwarnings("ignore", "The optimal value found")
            self._kernel = process.fit(points[best], self._values[best]).kernel_

    def _posterior_mode(self, loss: Any, start: np.ndarray, bounds: Any) -> tuple[Any, float]:
        """Fit under a log-normal prior on the lengths, which a few points cannot settle alone."""

        def penalised(theta: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = loss(theta)
            excess = np.r_[0.0, theta[1:-1] - np.log(self._usual_length), 0.0]
            return value + 0.5 * excess @ excess, gradient + excess

        options = {"maxfun": 25, "ftol": 1e-4}
        best = optimize.minimize(penalised, start, jac=True, bounds=bounds, options=options)
        # Rounded, so that a resumed search proposes the same points whatever the last bits were.
        return np.round(best.x, 2), best.fun

    def moments(self, places: np.ndarray, pending: np.ndarray) -> tuple[np.ndarray, ...]:
        """The posterior mean and sd at `places`, and the least mean at the points that were tried.

        `pending` points count as tried, with their posterior mean (the kriging believer).
        """
        process = self._gp.GaussianProcessRegressor(self._kernel, optimizer=None)
        points, values = np.vstack([self._points, pending]), self._values
        if len(pending):
            values = np.r_[values, process.fit(self._points, values).predict(pending)]
        mean, sd = process.fit(points, values).predict(places, return_std=True)
        noise = np.exp(self._kernel.theta[-1])  # It is in that sd, but no place can improve on it.
        return mean, np.sqrt((sd**2 - noise).clip(1e-12)), process.predict(points).min()

    def draw(self, places: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """One posterior sample of the standardised distance, jointly at the rows of `places`.

        A prior sample, made of random waves, is corrected by the posterior mean of its misfit
        (Matheron's rule). The cost is linear in the places, where an exact draw's is cubic.
        """
        signal, noise = np.exp(self._kernel.theta[[0, -1]])
        # The spectrum of a Matérn 5/2 kernel is Student's t with five degrees of freedom.
        frequencies = rng.normal(size=(places.shape[1], _WAVES)) / self.lengths[:, None]
        frequencies *= np.sqrt(5 / rng.chisquare(5, _WAVES))
        phases = rng.uniform(0, 2 * np.pi, _WAVES)
        amplitudes = rng.normal(scale=np.sqrt(2 * signal / _WAVES), size=_WAVES)

        def prior(x: np.ndarray) -> np.ndarray:
            return np.cos(x @ frequencies + phases, dtype=np.float32) @ amplitudes

        errors = rng.normal(scale=np.sqrt(noise), size=len(self._values))
        process = self._gp.GaussianProcessRegressor(self._kernel, optimizer=None)
        process.fit(self._points, self._values - prior(self._points) - errors)
        return prior(places) + process.predict(places)
