"""A vector autoregression observed with noise (Park, Example 1)."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pomp_models.compiler.freezing import freeze
from pomp_models.densities import normal_logpdf
from pomp_models.draws import Draws
from pomp_models.errors import ModelError
from pomp_models.model import Model
from pomp_models.models.observations import as_series
from pomp_models.triangular import cholesky, inner, is_zero
from sbi_meta.core.space import Declared

Matrix = ArrayLike | Callable[..., ArrayLike]


class LinearGaussian(Model):
    """A model whose exact likelihood `kalman` can compute. Built by `linear_gaussian`."""

    matrices: "Matrices"


class Matrices:
    """The system's matrices, each a constant or a function of parameters."""

    def __init__(self, given: Mapping[str, Matrix], shapes: Mapping[str, tuple[int, ...]]) -> None:
        self.given, self.shapes = freeze(dict(given)), shapes
        self.arguments = {name: _arguments(matrix) for name, matrix in given.items()}

    def get(self, name: str, params: Mapping[str, Any]) -> np.ndarray:
        return _evaluate(self.given[name], self.arguments[name], params)

    def checked(self, name: str, params: Mapping[str, float]) -> np.ndarray:
        matrix = self.get(name, params)
        if matrix.shape != self.shapes[name]:
            raise ModelError(f"{name} has shape {matrix.shape}. Give shape {self.shapes[name]}.")
        if name.endswith("_cov"):
            least = np.linalg.eigvalsh(matrix)[0]
            if least < -1e-10 * np.abs(matrix).max() or not np.allclose(matrix, matrix.T):
                raise ModelError(
                    f"{name} is not a covariance matrix (least eigenvalue {least:.3g}). "
                    "Make it symmetric and positive semidefinite."
                )
        return matrix


def _arguments(matrix: Matrix) -> list[str] | None:
    return list(inspect.signature(matrix).parameters) if callable(matrix) else None


def _evaluate(matrix: Any, arguments: list[str] | None, params: Mapping[str, Any]) -> np.ndarray:
    if arguments is not None:
        if unknown := [name for name in arguments if name not in params]:
            raise ModelError(f"A matrix depends on {unknown}. Give their defaults in params.")
        matrix = matrix(**{name: params[name] for name in arguments})
    return np.asarray(matrix, dtype=float)


def _times(matrix: Any, vector: Any) -> list[Any]:
    return [inner(row, vector) for row in matrix]


def _log_densities(y: Any, mean: list[Any], cov: np.ndarray) -> list[Any]:
    """The density of each component given the observed ones before it."""
    seen = np.isfinite(y)  # A missing component tells nothing of the others.
    root = cholesky(
        [
            [x if i == j or is_zero(x) else x * (seen[i] & seen[j]) for j, x in enumerate(row)]
            for i, row in enumerate(cov)
        ]
    )
    scores: list[Any] = []
    densities = []
    for i, row in enumerate(root):
        centre = mean[i] + inner(row, scores)
        densities.append(normal_logpdf(y[i], centre, row[i]))
        scores.append(np.where(seen[i], (y[i] - centre) / row[i], 0.0))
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

    Returns
    -------
    Model
        One that `kalman` accepts.

    Examples
    --------
    >>> linear_gaussian(50, dim=2).state_names
    ('x1', 'x2')
    """
    data = as_series("y", y, dim, default_dim=10)
    observed = size = data["y"].shape[1]
    defaults = {**({"theta": 0.02} if transition is None else {}), **(params or {})}
    if observation is not None:
        size = np.atleast_2d(_evaluate(observation, _arguments(observation), defaults)).shape[1]
    eye = np.eye(size)
    given: dict[str, tuple[Any, Any, tuple[int, ...]]] = {
        "transition": (transition, lambda theta: np.where(eye == 1, -0.3, theta), eye.shape),
        "process_cov": (process_cov, eye, eye.shape),
        "observation": (observation, eye, (observed, size)),
        "observation_cov": (observation_cov, np.eye(observed), (observed, observed)),
        "initial_mean": (initial_mean, np.zeros(size), (size,)),
        "initial_cov": (initial_cov, 0 * eye, eye.shape),
    }
    matrices = Matrices(
        {name: usual if own is None else own for name, (own, usual, _) in given.items()},
        {name: shape for name, (_, _, shape) in given.items()},
    )
    for name in given:
        matrices.checked(name, defaults)

    def draw(mean: Any, cov: np.ndarray, rng: Draws) -> list[Any]:
        noise = _times(cholesky(cov), rng.normal(size=len(cov)))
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
        data,
        states={"x": size},
        params=defaults,
        transforms=transforms,
        rinit=rinit,
        rprocess=rprocess,
        dmeasure=dmeasure,
        rmeasure=rmeasure,
        particles=200,
    )
    model.matrices = matrices
    return model
