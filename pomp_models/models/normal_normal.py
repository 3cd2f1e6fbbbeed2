"""Independent normal variables, observed with normal noise (Park, Example 2 and S7.2)."""

import inspect
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pomp_models.components.densities import normal_logpdf
from pomp_models.components.draws import Draws
from pomp_models.model.dated import as_sample
from pomp_models.model.model import Model
from pomp_models.models.observations import as_columns


def normal_normal(y: ArrayLike, *, dim: int | None = None) -> Model:
    """X_i ~ N(`theta` 0, `tau`^2) with `tau` 30, and Y_i ~ N(X_i, 1), with one particle.

    With several columns, the means are ``theta1``, ``theta2``, ... `y` holds the observations, or
    is their number if the model is only to simulate, in `dim` dimensions.

    Returns
    -------
    Model

    Examples
    --------
    >>> list(normal_normal(100, dim=2).params)
    ['tau', 'theta1', 'theta2']
    """
    columns = as_columns(as_sample(y), dim)
    dim = columns.shape[1]
    means = ["theta"] if dim == 1 else [f"theta{k + 1}" for k in range(dim)]

    def rprocess(tau: float, rng: Draws, **theta: float) -> dict[str, Any]:
        x = rng.normal([theta[name] for name in means], tau)
        return {"x": x[0] if dim == 1 else x}

    # Asking for the means by name, and for no state, shows that the observations are iid.
    rprocess.__signature__ = inspect.Signature(  # type: ignore[attr-defined]
        [inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY) for name in (*means, "tau", "rng")]
    )
    return Model(
        {"y": columns[:, 0] if dim == 1 else columns},
        states={"x": None if dim == 1 else dim},
        params={**dict.fromkeys(means, 0.0), "tau": 30.0},
        transforms={"tau": "log"},
        rinit=lambda: {"x": 0.0 if dim == 1 else np.zeros(dim)},
        rprocess=rprocess,
        dmeasure=lambda y, x: normal_logpdf(y, x),
        rmeasure=lambda x, rng: {"y": rng.normal(x)},
        particles=1,
    )
