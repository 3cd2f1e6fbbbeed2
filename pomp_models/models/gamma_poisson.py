"""Independent gamma variables, observed through Poisson counts (Park, 5.1)."""

from numpy.typing import ArrayLike

from pomp_models.components.densities import poisson_logpmf
from pomp_models.model.dated import as_sample
from pomp_models.model.model import Model
from pomp_models.models.observations import as_counts


def gamma_poisson(y: ArrayLike) -> Model:
    """X_i ~ Gamma(`shape` 1, `rate` 1) and Y_i ~ Poisson(X_i), with one particle as in the paper.

    `y` holds the counts, or is their number if the model is only to simulate.

    Returns
    -------
    Model

    Examples
    --------
    >>> gamma_poisson([0, 3, 1]).is_iid
    True
    """
    return Model(
        {"y": as_counts(as_sample(y))},
        states=["x"],
        params={"shape": 1.0, "rate": 1.0},
        transforms={"shape": "log", "rate": "log"},
        rinit=lambda: {"x": 0.0},
        rprocess=lambda shape, rate, rng: {"x": rng.gamma(shape, 1 / rate)},
        dmeasure=lambda y, x: poisson_logpmf(y, x),
        rmeasure=lambda x, rng: {"y": rng.poisson(x)},
        particles=1,
    )
