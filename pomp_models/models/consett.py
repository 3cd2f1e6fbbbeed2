"""Measles in Consett, 1948: the SIR model of King and Ionides's course."""

from math import expm1

import numpy as np
from numpy.typing import ArrayLike

from pomp_models.components.densities import negative_binomial_logpmf
from pomp_models.components.draws import Draws
from pomp_models.datasets import data_path
from pomp_models.model.model import Model
from pomp_models.models.observations import as_counts, in_order


def _rinit(eta: float, N: float) -> dict[str, float]:
    return {"S": round(eta * N), "I": 1.0}


def _rprocess(
    S: float, I: float, H: float, beta: float, gamma: float, N: float, dt: float, rng: Draws
) -> dict[str, float]:
    infected = rng.binomial(S, -expm1(-beta * I / N * dt))
    recovered = rng.binomial(I, -expm1(-gamma * dt))
    return {"S": S - infected, "I": I + infected - recovered, "H": H + recovered}


def _dmeasure(reports: float, H: float, rho: float, k: float) -> float:
    return negative_binomial_logpmf(reports, k, mean=rho * H)


def _rmeasure(H: float, rho: float, k: float, rng: Draws) -> dict[str, float]:
    return {"reports": rng.negative_binomial(k, mean=rho * H)}


def consett(reports: ArrayLike | None = None) -> Model:
    """A single outbreak of measles, reported weekly.

    A share `eta` (0.15) of the `N` (38,000) people is susceptible at first, and one is infectious.
    In weeks, `beta` (15) is the rate of transmission and `gamma` (2) that of recovery. A report is
    negative binomial, with size `k` (10) and a mean of `rho` (0.3) times the week's recoveries,
    `H`.

    Parameters
    ----------
    reports
        Weekly counts; by default, Consett's first 42 of 1948.

    Returns
    -------
    Model

    Examples
    --------
    >>> import pomp_models as pm
    >>> estimate = {"beta": 3.7, "eta": 0.6, "rho": 0.057}
    >>> round(pm.pfilter(pm.consett(), estimate, particles=20_000, rng=1).loglik)
    -104
    """
    if reports is None:
        reports = np.loadtxt(data_path("consett.csv"), delimiter=",", skiprows=1, usecols=1)
    return Model(
        {"reports": as_counts(in_order(reports))},
        states=["S", "I", "H"],
        params={"beta": 15.0, "eta": 0.15, "rho": 0.3, "gamma": 2.0, "k": 10.0, "N": 38000.0},
        transforms={("beta", "gamma", "k", "N"): "log", ("eta", "rho"): "logit"},
        rinit=_rinit,
        rprocess=_rprocess,
        dmeasure=_dmeasure,
        rmeasure=_rmeasure,
        dt=1 / 7,
        accumulators=["H"],
    )
