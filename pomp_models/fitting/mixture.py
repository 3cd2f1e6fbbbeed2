"""A mixture of normal distributions, from which draws can follow a ridge that bends."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp


class Mixture(NamedTuple):
    """Part k has the covariance ``roots[k] @ roots[k].T``."""

    weights: np.ndarray
    centres: np.ndarray
    roots: np.ndarray

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        parts = rng.choice(len(self.weights), count, p=self.weights)
        z = rng.standard_normal((count, self.centres.shape[1]))
        return self.centres[parts] + np.einsum("kab,kb->ka", self.roots[parts], z)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Up to a constant."""
        z = np.linalg.solve(self.roots, points.T - self.centres[:, :, None])
        log_densities = -0.5 * (z**2).sum(axis=1) - np.linalg.slogdet(self.roots)[1][:, None]
        return logsumexp(log_densities, axis=0, b=self.weights[:, None])
