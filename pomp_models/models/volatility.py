"""Stochastic volatility (Park, 5.2)."""

from math import exp, sqrt

import numpy as np
from numpy.typing import ArrayLike

from pomp_models.components.densities import t_logpdf
from pomp_models.components.draws import Draws
from pomp_models.errors import DataWarning
from pomp_models.model.model import Model
from pomp_models.models.observations import as_series
from sbi_meta.core.doubts import warn

_SURELY_NOT_RETURNS = 12  # Twelve real returns are all positive only once in 4,096 series.


def _rinit(tau: float, rng: Draws) -> dict[str, float]:
    return {"s": tau * rng.normal()}


def _rprocess(s: float, kappa: float, tau: float, rng: Draws) -> dict[str, float]:
    return {"s": kappa * s + tau * sqrt(1 - kappa**2) * rng.normal()}


def _dmeasure(r: float, s: float, mu: float) -> float:
    return t_logpdf(r, 5, scale=exp(mu + s))


def _rmeasure(s: float, mu: float, rng: Draws) -> dict[str, float]:
    return {"r": exp(mu + s) * rng.standard_t(5)}


def stochastic_volatility(y: ArrayLike) -> Model:
    """Returns r_i = exp(mu + s_i) t_5, where s is a stationary autoregression.

    s has autocorrelation `kappa` (0.8) and standard deviation `tau` (1); `mu` (0) is the level.
    `y` holds the returns, or is their number if the model is only to simulate.

    Returns
    -------
    Model

    Examples
    --------
    >>> list(stochastic_volatility([1.0, -2.0, 0.5]).params)
    ['kappa', 'mu', 'tau']
    """
    model = Model(
        as_series("r", y, 1, is_vector=False, kind="returns"),
        states=["s"],
        params={"kappa": 0.8, "tau": 1.0, "mu": 0.0},
        transforms={"kappa": "logit", "tau": "log"},
        rinit=_rinit,
        rprocess=_rprocess,
        dmeasure=_dmeasure,
        rmeasure=_rmeasure,
        particles=100,
    )
    seen = model.data["r"][~np.isnan(model.data["r"])]
    if (seen > 0).sum() >= _SURELY_NOT_RETURNS and seen.min() >= 0:
        message = (
            'Every "return" is positive, so the data look like prices. Give returns, such as '
            "100 * numpy.diff(numpy.log(prices))."
        )
        model.doubts = (DataWarning(message),)
        warn(model.doubts)
    return model
