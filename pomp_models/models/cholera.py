"""Cholera in Dacca: the SIRS model of King, Ionides, Pascual and Bouma (2008).

Time is in years. With population P and seasonal splines s_k, each susceptible falls ill at rate

    exp(sum w_k s_k) + (exp(slope * trend + sum b_k s_k) + sigma * white noise) I / P.

The ill die of cholera at rate `m` or recover at rate `gamma`, and then pass through three immune
stages, each left at rate 3 `eps`. `M` counts the month's cholera deaths. `negative` counts the
steps of that month in which a compartment fell below zero.
"""

from math import exp, log, sqrt
from types import MappingProxyType

import numpy as np
from numpy.typing import ArrayLike

from pomp_models.components.densities import normal_logpdf
from pomp_models.components.draws import Draws
from pomp_models.datasets import data_path
from pomp_models.errors import ModelError
from pomp_models.model.covariates import Covariates
from pomp_models.model.model import Model
from pomp_models.models.observations import as_columns, in_order

_START, _TREND_ORIGIN = 1891.0, 1916.08
_STEPS_A_MONTH = 20
_DEATH_RATE = 0.02
_FLOOR = 1e-18  # The published log-likelihoods rely on it.
_SEASONS = range(1, 7)
_SHARES = {"S_0": 0.621, "I_0": 0.378, "R1_0": 0.000843, "R2_0": 0.000972, "R3_0": 1.16e-7}
_TRANSMISSION = (0.747, 6.38, -3.44, 4.23, 3.33, 4.55)
_RESERVOIR = (0.184, 0.0786, 0.0584, 0.00917, 0.000208, 0.0124)
_ESTIMATE = {
    **{"gamma": 20.8, "eps": 19.1, "m": 0.06, "slope": -0.00498, "sigma": 3.13, "tau": 0.23},
    **{f"b{k}": _TRANSMISSION[k - 1] for k in _SEASONS},
    **{f"w{k}": log(_RESERVOIR[k - 1]) for k in _SEASONS},
    **{name: share / sum(_SHARES.values()) for name, share in _SHARES.items()},
}

CHOLERA_BOX = MappingProxyType(
    {
        **{"gamma": (10.0, 40.0), "eps": (0.2, 30.0), "m": (0.03, 0.6), "slope": (-0.01, 0.0)},
        **{"sigma": (1.0, 5.0), "tau": (0.1, 0.5)},
        **{f"b{k}": (-4.0, 4.0) if k in (1, 3) else (0.0, 8.0) for k in _SEASONS},
        **{f"w{k}": (-10.0, 0.0) for k in _SEASONS},
        **dict.fromkeys(_SHARES, (0.0, 1.0)),
    }
)
"""The usual ranges from which a global search of `cholera`'s 23 parameters starts."""


def _rinit(
    pop: float, S_0: float, I_0: float, R1_0: float, R2_0: float, R3_0: float
) -> dict[str, float]:
    return {"S": pop * S_0, "I": pop * I_0, "R1": pop * R1_0, "R2": pop * R2_0, "R3": pop * R3_0}


def _rprocess(
    S: float, I: float, R1: float, R2: float, R3: float, M: float, negative: float,
    pop: float, growth: float, t: float, dt: float,
    s1: float, s2: float, s3: float, s4: float, s5: float, s6: float,
    b1: float, b2: float, b3: float, b4: float, b5: float, b6: float,
    w1: float, w2: float, w3: float, w4: float, w5: float, w6: float,
    gamma: float, eps: float, m: float, slope: float, sigma: float, rng: Draws,
) -> dict[str, float]:  # fmt: skip
    seasonal = b1 * s1 + b2 * s2 + b3 * s3 + b4 * s4 + b5 * s5 + b6 * s6
    beta = exp(slope * (t - _TREND_ORIGIN) + seasonal) + sigma / sqrt(dt) * rng.normal()
    reservoir = exp(w1 * s1 + w2 * s2 + w3 * s3 + w4 * s4 + w5 * s5 + w6 * s6)
    cases = (reservoir * dt + beta * I * (dt / pop)) * S
    surviving, waning = 1 - _DEATH_RATE * dt, 3 * eps * dt
    moved = {
        "S": S * surviving + (growth + _DEATH_RATE * pop) * dt - cases + waning * R3,
        "I": I * (surviving - (m + gamma) * dt) + cases,
        "R1": R1 * (surviving - waning) + gamma * dt * I,
        "R2": R2 * (surviving - waning) + waning * R1,
        "R3": R3 * (surviving - waning) + waning * R2,
    }
    return {
        **{name: max(size, 0.0) for name, size in moved.items()},
        "M": M + m * dt * I,
        "negative": negative + (min(moved.values()) < 0),
    }


def _dmeasure(deaths: float, M: float, negative: float, tau: float) -> float:
    if negative > 0 or not tau * M < np.inf:
        return log(_FLOOR)
    return np.logaddexp(normal_logpdf(deaths, M, tau * M + _FLOOR), log(_FLOOR))


def _rmeasure(M: float, tau: float, rng: Draws) -> dict[str, float]:
    return {"deaths": rng.normal(M, tau * M)}


def _covariates(times: np.ndarray) -> Covariates:
    from scipy.interpolate import BSpline

    year, pop, growth = np.loadtxt(data_path("cholera/population.csv"), delimiter=",", skiprows=1).T
    values = {"pop": np.interp(times, year, pop), "growth": np.interp(times, year, growth)}
    bump = BSpline.basis_element(np.arange(-2, 3))
    for k in _SEASONS:  # Spline k peaks at the end of month 2k - 1.
        from_peak = (6 * times - k + 3.5) % 6 - 3
        values[f"s{k}"] = bump(from_peak.clip(-2, 2))
    return Covariates(times, values)


def cholera(*, deaths: ArrayLike | None = None) -> Model:
    """Dacca's 600 monthly death counts of 1891 to 1940, with the published estimates as defaults.

    Parameters
    ----------
    deaths
        Other counts for the first months from 1891, such as simulated ones or a shortened series.

    Returns
    -------
    Model
        With 23 parameters, of which the five initial shares form a simplex.

    Examples
    --------
    >>> import pomp_models as pm
    >>> -3755 < pm.pfilter(pm.cholera(), rng=1).loglik < -3745
    True
    """
    recorded = np.loadtxt(data_path("cholera/deaths.csv"), delimiter=",", skiprows=1, usecols=1)
    counts = as_columns(recorded if deaths is None else in_order(deaths), 1)[:, 0]
    if len(counts) > len(recorded):
        raise ModelError(f"deaths has {len(counts)} months. Give at most {len(recorded)}.")
    dt = 1 / (12 * _STEPS_A_MONTH)
    every_step = _START + dt * np.arange(_STEPS_A_MONTH * len(recorded) + 1)
    positive = ("gamma", "eps", "m", "sigma", "tau")
    return Model(
        {"deaths": counts},
        times=every_step[_STEPS_A_MONTH::_STEPS_A_MONTH][: len(counts)],
        t0=_START,
        dt=dt,
        covariates=_covariates(every_step),
        states=["S", "I", "R1", "R2", "R3", "M", "negative"],
        accumulators=["M", "negative"],
        params=_ESTIMATE,
        transforms={**dict.fromkeys(positive, "log"), tuple(_SHARES): "simplex"},
        rinit=_rinit,
        rprocess=_rprocess,
        dmeasure=_dmeasure,
        rmeasure=_rmeasure,
    )
