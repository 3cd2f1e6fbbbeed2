"""The curvature matrix K, from noisy measurements of u'Ku along unit directions u.

The axes are scaled so that K is expected to be near the identity. The estimate is the posterior
mean under a normal prior about that guess, whose variance is read from the measurements
themselves. With m axes, about m / 2 frames of m directions determine K. Fewer correct it in part,
so the cost of a step need only grow in proportion to m.

The pieces then help: the sum of the outer products of their slopes estimates the information
from a single frame (Berndt, Hall, Hall and Hausman). It is given the weight that the measured
curvatures support.
"""

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

_LEVEL_VARIANCE = 0.3  # The least prior variance of the mean eigenvalue.
_SHAPE_VARIANCE = 0.2  # And of the eigenvalues about their mean.
_ROUGHNESS = 0.02  # The share of a measurement that is put down to terms above the second.
_PIECES_PER_AXIS = 5  # With fewer, the slopes' scatter is too noisy to be a guide.
_SCORE_WEIGHT = 0.5  # The prior mean and standard deviation of that guide's weight.
_MOST_DIRECT = 400  # Directions, beyond which the equations are solved without being stored.


def frames_needed(dim: int) -> int:
    """How many orthonormal frames determine a curvature."""
    return dim // 2 + 1


def _along(matrix: np.ndarray, u: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", u @ matrix, u)


def _from_scores(
    u: np.ndarray, measured: np.ndarray, noise: float, scores: np.ndarray
) -> np.ndarray:
    """a J + b I, with J the scatter of `scores`, and a and b fitted to the measurements."""
    dim = u.shape[1]
    centred = scores - scores.mean(axis=0)
    centred /= max(np.abs(centred).max(), 1e-100)
    scatter = centred.T @ centred
    level = max(measured.mean(), 1.0)
    scatter *= level * dim / max(np.trace(scatter), 1.0)
    x, y = _along(scatter, u) - level, measured - measured.mean()
    unexplained = max(np.mean((y - x * (x @ y) / max(x @ x, 1e-300)) ** 2), noise, 1e-12)
    prior = unexplained / _SCORE_WEIGHT**2
    weight = np.clip((x @ y + prior * _SCORE_WEIGHT) / (x @ x + prior), 0, 1)
    return np.eye(dim) + weight * (scatter - level * np.eye(dim))


def _solve(u: np.ndarray, residuals: np.ndarray, ridge: float) -> np.ndarray:
    """alpha in ((u u')^2 + ridge I) alpha = residuals."""
    if len(u) <= _MOST_DIRECT:
        return np.linalg.solve((u @ u.T) ** 2 + ridge * np.eye(len(u)), residuals)
    operator = LinearOperator(
        (len(u), len(u)), lambda alpha: _along(u.T * alpha @ u, u) + ridge * alpha, dtype=float
    )
    return cg(operator, residuals, rtol=1e-4, maxiter=100)[0]


def estimate(
    u: np.ndarray, measured: np.ndarray, noise: float, shared: float, scores: np.ndarray
) -> tuple[np.ndarray, float]:
    """K, and the rough standard error of its eigenvalues.

    `noise` is the variance of each measurement's own error, and `shared` that of the error common
    to all. `scores` has a row of slopes for each piece.
    """
    count, dim = u.shape
    guess = np.eye(dim)
    if dim > 1 and len(scores) >= _PIECES_PER_AXIS * dim:
        guess = _from_scores(u, measured, noise, scores)
    residuals = measured - _along(guess, u)
    mean, mean_noise = residuals.mean(), shared + noise / count
    level = max(mean**2 - mean_noise, _LEVEL_VARIANCE)
    curvature = guess + np.eye(dim) * mean * level / (level + mean_noise)
    error = mean_noise
    if dim > 1:
        noise += (_ROUGHNESS**2) * np.mean(measured**2)
        shape = max(residuals.var() - noise, 2 * _SHAPE_VARIANCE / (dim + 2))
        alpha = _solve(u, residuals - mean, max(noise / shape, 1e-9))
        curvature = curvature + u.T * alpha @ u
        error += noise * dim * (dim + 2) / (4 * count)
    return curvature, float(np.sqrt(error))
