"""A vector autoregression observed with noise (Park, Example 1)."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pomp_models.components.densities import normal_logpdf
from pomp_models.components.draws import Draws
from pomp_models.components.triangular import cholesky, inner, is_zero
from pomp_models.model.matrices import LinearGaussian, Matrices, Matrix, evaluate, matrix_arguments
from pomp_models.models.observations import as_series
from sbi_meta.core.space import Declared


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
        size = np.atleast_2d(evaluate(observation, matrix_arguments(observation), defaults)).shape[
            1
        ]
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
