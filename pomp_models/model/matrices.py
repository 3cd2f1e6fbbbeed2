"""The matrices of a linear Gaussian model, which the Kalman filter needs."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pomp_models.compiler.freezing import freeze
from pomp_models.errors import ModelError
from pomp_models.model.model import Model

Matrix = ArrayLike | Callable[..., ArrayLike]


class LinearGaussian(Model):
    """A model whose exact likelihood `kalman` can compute. Built by `linear_gaussian`."""

    matrices: "Matrices"


class Matrices:
    """The system's matrices, each a constant or a function of parameters."""

    def __init__(self, given: Mapping[str, Matrix], shapes: Mapping[str, tuple[int, ...]]) -> None:
        self.given, self.shapes = freeze(dict(given)), shapes
        self.arguments = {name: matrix_arguments(matrix) for name, matrix in given.items()}

    def get(self, name: str, params: Mapping[str, Any]) -> np.ndarray:
        return evaluate(self.given[name], self.arguments[name], params)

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


def matrix_arguments(matrix: Matrix) -> list[str] | None:
    return list(inspect.signature(matrix).parameters) if callable(matrix) else None


def evaluate(matrix: Any, arguments: list[str] | None, params: Mapping[str, Any]) -> np.ndarray:
    if arguments is not None:
        if unknown := [name for name in arguments if name not in params]:
            raise ModelError(f"A matrix depends on {unknown}. Give their defaults in params.")
        matrix = matrix(**{name: params[name] for name in arguments})
    return np.asarray(matrix, dtype=float)
