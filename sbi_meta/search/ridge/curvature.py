"""The curvature matrix K, from noisy measurements of u'Ku along unit directions u.

The axes are scaled so that K is expected to be near the identity. With few axes, the estimate is
the posterior mean under a normal prior about that, whose variance is read from the measurements.

With m axes that takes about m / 2 frames, and many more if the surface is not quadratic. So with
many axes the principal directions are guessed, and K is measured along those alone: the cost of a
step then grows in proportion to m. The guess is the sum of the outer products of the pieces'
slopes, which estimates the information (Berndt, Hall, Hall and Hausman).
"""

from typing import NamedTuple

import numpy as np

from sbi_meta.search.ridge.differences import Differences, Slopes

FEW_AXES = 8  # Up to here, a look that determines all of K costs little more than any other.
_PROBE = 2.75  # Typical steps: about the longest that a look's frames take along any one axis.
_PROBE_ERROR = 0.35  # The most standard error for a curvature along one axis.
_GUESSED_AT_MOST = 5.0  # A larger value is plain to see, and would alone decide the guess's weight.
_LEVEL_VARIANCE = 0.3  # The least prior variance of the mean eigenvalue.
_SHAPE_VARIANCE = 0.2  # And of the eigenvalues about their mean.
_ROUGHNESS = 0.02  # The share of a measurement that is put down to terms above the second.
_PIECES_PER_AXIS = 5  # With fewer, the slopes' scatter is too noisy to be a guide.
_SCORE_WEIGHT = 0.5  # The prior mean and standard deviation of that guide's weight.
_MOST_DIRECT = 400  # Directions, beyond which the equations are solved without being stored.


class Curvature(NamedTuple):
    """K's eigenvalues and eigenvectors, and the rough standard error of the values."""

    values: np.ndarray
    vectors: np.ndarray
    error: float


def frames_needed(dim: int) -> int:
    """How many orthonormal frames give the curvature, with one to spare."""
    return dim // 2 + 2 if dim <= FEW_AXES else 2


def _along(matrix: np.ndarray, u: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", u @ matrix, u)


def _scatter(scores: np.ndarray) -> np.ndarray:
    """In proportion to the sum of the outer products of the pieces' slopes."""
    centred = scores - scores.mean(axis=0)
    centred /= max(np.abs(centred).max(), 1e-100)
    return centred.T @ centred


def _guide_weight(x: np.ndarray, y: np.ndarray, noise: float) -> float:
    """The share of a guide's departures `x` that the measured ones `y` bear out."""
    unexplained = max(np.mean((y - x * (x @ y) / max(x @ x, 1e-300)) ** 2), noise, 1e-12)
    prior = unexplained / _SCORE_WEIGHT**2
    return float(np.clip((x @ y + prior * _SCORE_WEIGHT) / (x @ x + prior), 0, 1))


def _from_scores(
    u: np.ndarray, measured: np.ndarray, noise: float, scores: np.ndarray
) -> np.ndarray:
    """a J + b I, with J the scatter of `scores`, and a and b fitted to the measurements."""
    dim, scatter, level = u.shape[1], _scatter(scores), max(measured.mean(), 1.0)
    scatter *= level * dim / max(np.trace(scatter), 1.0)
    weight = _guide_weight(_along(scatter, u) - level, measured - measured.mean(), noise)
    return np.eye(dim) + weight * (scatter - level * np.eye(dim))


def _solve(u: np.ndarray, residuals: np.ndarray, ridge: float) -> np.ndarray:
    """alpha in ((u u')^2 + ridge I) alpha = residuals."""
    if len(u) <= _MOST_DIRECT:
        return np.linalg.solve((u @ u.T) ** 2 + ridge * np.eye(len(u)), residuals)
    from scipy.sparse.linalg import LinearOperator, cg

    operator = LinearOperator(
        (len(u), len(u)), lambda alpha: _along(u.T * alpha @ u, u) + ridge * alpha, dtype=float
    )
    return cg(operator, residuals, rtol=1e-4, maxiter=100)[0]


def fit(measured: Differences, slopes: Slopes) -> Curvature:
    """K from the even parts of a look's own frames."""
    u, (count, dim), even = measured.u, measured.u.shape, measured.even - measured.excess
    # Terms above the second are taken to be as large in the even parts as in the odd ones.
    noise = measured.even_noise + 4 * slopes.roughness / measured.radius**2
    matrix = np.eye(dim)
    if dim > 1 and len(slopes.of_pieces) >= _PIECES_PER_AXIS * dim:
        matrix = _from_scores(u, even, noise, slopes.of_pieces)
    residuals = even - _along(matrix, u)
    mean, error = residuals.mean(), measured.shared_noise + noise / count
    level = max(mean**2 - error, _LEVEL_VARIANCE)
    matrix = matrix + np.eye(dim) * mean * level / (level + error)
    if dim > 1:
        noise += (_ROUGHNESS**2) * np.mean(even**2)
        shape = max(residuals.var() - noise, 2 * _SHAPE_VARIANCE / (dim + 2))
        alpha = _solve(u, residuals - mean, max(noise / shape, 1e-9))
        matrix = matrix + u.T * alpha @ u
        error += noise * dim * (dim + 2) / (4 * count)
    return Curvature(*np.linalg.eigh(matrix), float(np.sqrt(error)))


def guess(measured: Differences, slopes: Slopes) -> Curvature:
    """Likely principal directions, with values that are at best in proportion to K's."""
    if len(slopes.of_pieces) < _PIECES_PER_AXIS * len(slopes.values):
        return fit(measured, slopes)
    return Curvature(*np.linalg.eigh(_scatter(slopes.of_pieces)), np.inf)


def probing_radius(spread: float, noise: float) -> float:
    """For pairs along single axes, after a look whose typical step on an axis was `spread`."""
    return max(_PROBE * spread, float(np.sqrt(np.sqrt(2 * noise) / _PROBE_ERROR)))


def probed(guessed: Curvature, measured: Differences) -> Curvature:
    """K from one pair along each of the guessed directions."""
    noise, even = measured.even_noise + measured.shared_noise, measured.even
    x = guessed.values.clip(0) * max(np.median(even), 1.0) / max(np.median(guessed.values), 1e-100)
    x = x.clip(max=_GUESSED_AT_MOST) - 1
    weight = _guide_weight(x, even.clip(-1, _GUESSED_AT_MOST) - 1, noise)
    expected = 1 + weight * x
    # A prior with heavy tails: a value that is clearly elsewhere is taken as it was measured.
    prior = np.maximum(_SHAPE_VARIANCE * expected**2, (even - expected) ** 2 - 2 * noise)
    values = expected + (even - expected) * prior / (prior + noise + 1e-300)
    return Curvature(values, guessed.vectors, float(np.sqrt(noise)))
