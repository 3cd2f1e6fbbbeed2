"""Measles in England and Wales: the SEIR model of He, Ionides and King (2010).

Time is in years. `S`, `E` and `I` count the susceptible, exposed and infectious, and `C` the
recoveries since the last weekly report.
"""

import csv
from math import floor, log
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from pomp_models.components.draws import Draws
from pomp_models.datasets import data_path
from pomp_models.errors import ModelError
from pomp_models.model.covariates import Covariates
from pomp_models.model.model import Model
from pomp_models.models.observations import as_counts, in_order
from sbi_meta.core.checks import with_suggestions

DAY = 1 / 365.25
_SCHOOL_TERMS = ((7, 100), (115, 199), (252, 300), (308, 356))
_SCHOOL_ENTRY = 251 / 365
_YEARS_TO_SCHOOL = 4
FLOOR = 1e-18  # The published log-likelihoods rely on it.


def _rinit(pop: float, S_0: float, E_0: float, I_0: float, R_0: float) -> dict[str, float]:
    scale = pop / (S_0 + E_0 + I_0 + R_0)
    return {"S": round(scale * S_0), "E": round(scale * E_0), "I": round(scale * I_0)}


def _rprocess(
    S: float, E: float, I: float, C: float, pop: float, births: float, t: float, dt: float,
    R0: float, amplitude: float, alpha: float, iota: float, cohort: float,
    sigma: float, gamma: float, mu: float, sigmaSE: float, rng: Draws,
) -> dict[str, float]:  # fmt: skip
    return step(
        (I + iota) ** alpha, S, E, I, C, pop, births, t, dt,
        R0, amplitude, cohort, sigma, gamma, mu, sigmaSE, rng,
    )  # fmt: skip


def step(
    infectives: Any, S: Any, E: Any, I: Any, C: Any, pop: Any, births: Any, t: float, dt: float,
    R0: Any, amplitude: Any, cohort: Any, sigma: Any, gamma: Any, mu: Any, sigmaSE: Any, rng: Draws,
) -> dict[str, Any]:  # fmt: skip
    """For one town or a vector of them, each of which meets that many `infectives`."""
    phase = t - floor(t)
    day = 365.25 * phase
    in_term = sum((first <= day) & (day <= last) for first, last in _SCHOOL_TERMS)
    season = 1 + amplitude * 0.2411 / 0.7589 if in_term else 1 - amplitude
    beta = R0 * season * -np.expm1(-(gamma + mu) * dt) / dt
    force = beta / pop / dt * infectives * rng.gamma_white_noise(sigmaSE, dt)

    starts_school = abs(phase - _SCHOOL_ENTRY) < dt / 2
    entrants = rng.poisson(births * ((1 - cohort) * dt + cohort * starts_school))
    exposed, s_died = rng.euler_multinomial(S, (force, mu), dt)
    infectious, e_died = rng.euler_multinomial(E, (sigma, mu), dt)
    recovered, i_died = rng.euler_multinomial(I, (gamma, mu), dt)
    return {
        "S": S + entrants - exposed - s_died,
        "E": E + exposed - infectious - e_died,
        "I": I + infectious - recovered - i_died,
        "C": C + recovered,
    }


def report_moments(C: Any, rho: Any, psi: Any) -> tuple[Any, Any]:
    mean = rho * C
    return mean, np.sqrt(mean * (1 - rho + psi**2 * mean)) + FLOOR


def _dmeasure(cases: float, C: float, rho: float, psi: float) -> float:
    mean, sd = report_moments(C, rho, psi)
    below = ndtr((cases - 0.5 - mean) / sd) if cases > 0 else 0.0
    return log(ndtr((cases + 0.5 - mean) / sd) - below + FLOOR)


def _rmeasure(C: float, rho: float, psi: float, rng: Draws) -> dict[str, float]:
    return {"cases": max(0, round(rng.normal(*report_moments(C, rho, psi))))}


def rows_of(name: str) -> list[dict[str, str]]:
    with data_path(f"measles/{name}.csv").open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def measles_towns() -> dict[str, float]:
    """The twenty towns, each with the log-likelihood that He and others published.

    Returns
    -------
    dict

    Examples
    --------
    >>> len(measles_towns())
    20
    """
    return {row["town"]: float(row["loglik"]) for row in rows_of("estimates")}


def town_named(town: str) -> str:
    """The data's own spelling."""
    towns = {name.lower(): name for name in measles_towns()}
    if (key := str(town).lower().replace(" ", ".").replace("-", ".")) not in towns:
        raise ModelError(
            f"town is {with_suggestions([town], towns.values())}. "
            f"Choose from: {', '.join(towns.values())}."
        )
    return towns[key]


def _demography(town: str, times: np.ndarray) -> Covariates:
    from scipy.interpolate import CubicSpline

    rows = [row for row in rows_of("demography") if row["town"] == town]
    year, pop, births = (np.array([float(r[k]) for r in rows]) for k in ("year", "pop", "births"))
    values = {
        "pop": CubicSpline(year, pop, bc_type="natural")(times),
        "births": CubicSpline(year + 0.5, births, bc_type="natural")(times - _YEARS_TO_SCHOOL),
    }
    return Covariates(times, values)


def measles(town: str = "London", *, cases: ArrayLike | None = None) -> Model:
    """A town's 730 weekly reports of 1950 to 1963, with its published estimates as defaults.

    Parameters
    ----------
    town
        One of `measles_towns`, in any letter case.
    cases
        Other reports for the first weeks from 1950, such as simulated ones or a shortened series.

    Returns
    -------
    Model

    Examples
    --------
    >>> import pomp_models as pm
    >>> pm.measles("Halesworth").state_names
    ('S', 'E', 'I', 'C')
    """
    town = town_named(town)
    (estimates,) = (row for row in rows_of("estimates") if row.pop("town") == town)
    params = {name: float(v) for name, v in estimates.items() if "loglik" not in name}
    reports = rows_of("reports")
    counts = as_counts([float(row[town]) for row in reports] if cases is None else in_order(cases))
    if len(counts) > len(reports):
        raise ModelError(f"cases has {len(counts)} weeks. Give at most {len(reports)}.")
    dates = np.array([row["date"] for row in reports[: len(counts)]], dtype="datetime64[D]")
    days = (dates - np.datetime64("1950-01-01")).astype(float)
    every_day = 1950 + np.arange(days[0] - 7, days[-1] + 1) / 365.25
    proportions = ("rho", "amplitude", "cohort", "S_0", "E_0", "I_0", "R_0")
    return Model(
        {"cases": counts},
        times=1950 + days / 365.25,
        t0=every_day[0],
        dt=DAY,
        covariates=_demography(town, every_day),
        states=["S", "E", "I", "C"],
        accumulators=["C"],
        params=params,
        transforms={name: "logit" if name in proportions else "log" for name in params},
        rinit=_rinit,
        rprocess=_rprocess,
        dmeasure=_dmeasure,
        rmeasure=_rmeasure,
    )
