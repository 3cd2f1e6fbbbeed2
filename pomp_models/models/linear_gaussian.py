"""A vector autoregression observed with noise (Park, Example 1)."""

import inspect
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pomp_models.densities import normal_logpdf
from pomp_models.draws import Draws
from pomp_models.errors import ModelError
from pomp_models.model import Model
from pomp_models.models.observations import as_columns
from sbi_meta.core.space import Declared

Matrix = ArrayLike | Callable[..., ArrayLike]


class LinearGaussian(Model):
    """A model whose exact likelihood `kalman` can compute. Built by `linear_gaussian`."""

    _matrices: "_Matrices"


class _Matrices:
    """The system's matrices, each a constant or a function of parameters."""

    def __init__(self, given: Mapping[str, Matrix], shapes: Mapping[str, tuple[int, ...]]) -> None:
        self.given, self.shapes = given, shapes

    def get(self, name: str, params: Mapping[str, Any]) -> np.ndarray:
        matrix = _evaluate(self.given[name], params)
        if matrix.shape != self.shapes[name]:
            raise ModelError(f"{name} has shape {matrix.shape}. Give shape {self.shapes[name]}.")
        if matrix.dtype != object and name.endswith("_cov"):
            least = np.linalg.eigvalsh(matrix)[0]
            if least < -1e-10 * np.abs(matrix).max() or not np.allclose(matrix, matrix.T):
                raise ModelError(
                    f"{name} is not a covariance matrix (least eigenvalue {least:.3g}). "
                    "Make it symmetric and positive semidefinite."
                )
        return matrix


def _evaluate(matrix: Matrix, params: Mapping[str, Any]) -> np.ndarray:
    if callable(matrix):
        names = inspect.signature(matrix).parameters
        if unknown := [name for name in names if name not in params]:
            raise ModelError(f"A matrix depends on {unknown}. Give their defaults in params.")
        matrix = matrix(**{name: params[name] for name in names})
    return np.asanyarray(matrix)


def _times(matrix: np.ndarray, vector: Any) -> list[Any]:
    """A product that skips constant zeros, which compiled code would have to multiply by."""
    return [
        sum(a * x for a, x in zip(row, vector, strict=True) if not _is_zero(a)) for row in matrix
    ]


def _is_zero(entry: Any) -> bool:
    return isinstance(entry, numbers.Real) and entry == 0


def _cholesky(cov: np.ndarray) -> np.ndarray:
    """A lower triangular root, in arithmetic that compiles. A singular matrix is allowed."""
    root = np.zeros(cov.shape, dtype=object)
    for i in range(len(cov)):
        for j in range(i + 1):
            rest = cov[i, j] - sum(_times(root[j : j + 1, :j], root[i, :j]))
            if i == j:
                root[i, j] = np.sqrt(np.where(abs(rest) <= 1e-12 * abs(cov[i, i]), 0.0, rest))
            elif not _is_zero(rest):
                root[i, j] = rest / np.where(root[j, j] > 0, root[j, j], np.inf)
    return root


def _log_densities(y: Any, mean: list[Any], cov: np.ndarray) -> list[Any]:
    """The density of each component given the observed ones before it."""
    cov = cov.astype(object)
    for i, j in np.ndindex(cov.shape):
        if i != j and not _is_zero(cov[i, j]):  # A missing component tells nothing of the others.
            cov[i, j] = cov[i, j] * (np.isfinite(y[i]) & np.isfinite(y[j]))
    root = _cholesky(cov)
    scores: list[Any] = []
    densities = []
    for i in range(len(mean)):
        centre = mean[i] + sum(_times(root[i : i + 1, :i], scores))
        densities.append(normal_logpdf(y[i], centre, root[i, i]))
        scores.append(np.where(np.isnan(y[i]), 0.0, (y[i] - centre) / root[i, i]))
    return densities


def linear_gaussian(
    y: ArrayLike,
    *,
    dim: int | None = None,
    transition: Matrix | None = None,
    process_cov: Matrix | None = None,
    observation: Matrix | None = None,
    observation_cov: Matrix | None = None,
    initial_mean: Matrix | None = None,
    initial_cov: Matrix | None = None,
    params: Mapping[str, float] | None = None,
    transforms: Declared | None = None,
) -> LinearGaussian:
    """X_i = A X_(i-1) + N(0, Q) and Y_i = H X_i + N(0, R), from X_0 ~ N(m, P).

    By default A has -0.3 on its diagonal and `theta` (0.02) elsewhere, Q, H and R are identity
    matrices, and X_0 = 0.

    Parameters
    ----------
    y
        One row a time; or the number of rows, of `dim` columns (10), if only to simulate.
    transition, process_cov, observation, observation_cov, initial_mean, initial_cov
        A, Q, H, R, m and P: each an array, or a function that takes parameters by name.
    params, transforms
        The defaults and transforms of those parameters.
    """
    columns = as_columns(y, dim, default_dim=10)
    observed = size = columns.shape[1]
    defaults = {**({"theta": 0.02} if transition is None else {}), **(params or {})}
    if observation is not None:
        size = np.atleast_2d(_evaluate(observation, defaults)).shape[1]
    eye = np.eye(size)
    given: dict[str, tuple[Any, Any, tuple[int, ...]]] = {
        "transition": (transition, lambda theta: np.where(eye == 1, -0.3, theta), eye.shape),
        "process_cov": (process_cov, eye, eye.shape),
        "observation": (observation, eye, (observed, size)),
        "observation_cov": (observation_cov, np.eye(observed), (observed, observed)),
        "initial_mean": (initial_mean, np.zeros(size), (size,)),
        "initial_cov": (initial_cov, 0 * eye, eye.shape),
    }
    matrices = _Matrices(
        {name: usual if own is None else own for name, (own, usual, _) in given.items()},
        {name: shape for name, (_, _, shape) in given.items()},
    )
    for name in given:
        matrices.get(name, defaults)

    def draw(mean: Any, cov: np.ndarray, rng: Draws) -> list[Any]:
        noise = _times(_cholesky(cov), rng.normal(size=len(cov)))
        return [centre + error for centre, error in zip(mean, noise, strict=True)]

    def rinit(rng: Draws, **p: float) -> dict[str, Any]:
        return {"x": draw(matrices.get("initial_mean", p), matrices.get("initial_cov", p), rng)}

    def rprocess(x: np.ndarray, rng: Draws, **p: float) -> dict[str, Any]:
        if transition is None:  # A x, without forming A.
            mean = p["theta"] * x.sum() - (0.3 + p["theta"]) * x
        else:
            mean = _times(matrices.get("transition", p), x)
        return {"x": draw(mean, matrices.get("process_cov", p), rng)}

    def dmeasure(y: np.ndarray, x: np.ndarray, **p: float) -> list[float]:
        mean = _times(matrices.get("observation", p), x)
        return _log_densities(y, mean, matrices.get("observation_cov", p))

    def rmeasure(x: np.ndarray, rng: Draws, **p: float) -> dict[str, Any]:
        mean = _times(matrices.get("observation", p), x)
        return {"y": draw(mean, matrices.get("observation_cov", p), rng)}

    model = LinearGaussian(
        {"y": columns},
        states={"x": size},
        params=defaults,
        transforms=transforms,
        rinit=rinit,
        rprocess=rprocess,
        dmeasure=dmeasure,
        rmeasure=rmeasure,
        particles=200,
    )
    model._matrices = matrices
    return model
