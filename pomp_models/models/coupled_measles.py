"""Measles in several towns, between which infection travels by a gravity model.

Each town follows `measles`. With q = (I / pop)^alpha, town u meets

    max(0, (I_u + iota_u)^alpha_u + g sum_v V_uv (q_v - q_u))

infectives, where V_uv = d p_u p_v / (d_uv p^2). Here p_u is the town's mean population, d_uv is the
great-circle distance, and p and d are their means over the model's towns.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from pomp_models.components.draws import Draws
from pomp_models.errors import ModelError
from pomp_models.model.covariates import Covariates
from pomp_models.model.model import Model
from pomp_models.model.units import with_unit_columns
from pomp_models.models.measles import (
    DAY,
    FLOOR,
    measles,
    measles_towns,
    report_moments,
    rows_of,
    step,
    town_named,
)
from pomp_models.models.observations import as_columns
from sbi_meta.core.checks import listed, whole_number

_SPIKES = {"Liverpool": ("1955-11-18", "1959-05-01"), "Nottingham": ("1961-09-01",)}


def _gravity(towns: Sequence[str]) -> np.ndarray:
    places = {x["town"]: (x["longitude"], x["latitude"]) for x in rows_of("coordinates")}
    east, north = np.radians(np.array([places[town] for town in towns], dtype=float)).T
    points = np.column_stack(
        [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
    )
    distances = 2 * np.arcsin(np.linalg.norm(points[:, None] - points, axis=2) / 2)
    years = rows_of("demography")
    sizes = np.array([np.mean([float(x["pop"]) for x in years if x["town"] == u]) for u in towns])
    mean_distance = distances.sum() / (len(towns) * (len(towns) - 1))
    np.fill_diagonal(distances, np.inf)
    return mean_distance / distances * np.outer(sizes, sizes) / sizes.mean() ** 2


def _rinit(pop: Any, S_0: Any, E_0: Any, I_0: Any, R_0: Any) -> dict[str, Any]:
    scale = pop / (S_0 + E_0 + I_0 + R_0)
    return {"S": np.rint(scale * S_0), "E": np.rint(scale * E_0), "I": np.rint(scale * I_0)}


def _dmeasure(cases: Any, C: Any, rho: Any, psi: Any) -> Any:
    mean, sd = report_moments(C, rho, psi)
    below = np.where(cases > 0, ndtr((cases - 0.5 - mean) / sd), 0.0)
    return np.log(ndtr((cases + 0.5 - mean) / sd) - below + FLOOR)


def _rmeasure(C: Any, rho: Any, psi: Any, rng: Draws) -> dict[str, Any]:
    return {"cases": np.maximum(0, np.rint(rng.normal(*report_moments(C, rho, psi))))}


def _reports(towns: Sequence[str]) -> np.ndarray:
    return np.array(
        [
            [np.nan if week["date"] in _SPIKES.get(u, ()) else float(week[u]) for u in towns]
            for week in rows_of("reports")
        ]
    )


def coupled_measles(
    towns: Sequence[str] | None = None, *, cases: ArrayLike | None = None, weeks: int | None = None
) -> Model:
    """Weekly reports from 1950 in coupled towns. The coupling ``g`` is shared, and 0 by default.

    Every other parameter is specific, with the town's published estimate as its default. Three
    isolated spikes in the reports are marked missing, as they were for those estimates.

    Parameters
    ----------
    towns
        Two or more of `measles_towns`; by default, all twenty.
    cases
        Other reports, with a column for each town.
    weeks
        Use only the first so many, of 730.

    Returns
    -------
    Model

    Examples
    --------
    >>> import pomp_models as pm
    >>> pm.coupled_measles(["London", "Hastings"], weeks=52).params["iota[Hastings]"]
    0.186
    """
    names = [town_named(x) for x in listed(measles_towns() if towns is None else towns)]
    if len(set(names)) < max(len(names), 2):
        raise ModelError(
            f"towns is {names}. Give two or more different ones; for one, use measles."
        )
    given = _reports(names) if cases is None else with_unit_columns({"y": cases}, names)["y"]
    counts = as_columns(given, len(names))
    counts = counts[: None if weeks is None else whole_number("weeks", weeks, most=len(counts))]
    each = [measles(town, cases=own) for town, own in zip(names, counts.T, strict=True)]
    tables: list[Any] = [model.covariates for model in each]
    first, gravity = each[0], _gravity(names)
    travel = gravity - np.diag(gravity.sum(axis=1))

    def rprocess(
        S: Any, E: Any, I: Any, C: Any, pop: Any, births: Any, t: float, dt: float,
        g: float, R0: Any, amplitude: Any, alpha: Any, iota: Any, cohort: Any,
        sigma: Any, gamma: Any, mu: Any, sigmaSE: Any, rng: Draws,
    ) -> dict[str, Any]:  # fmt: skip
        visitors = g * (travel @ (I * (1 / pop)) ** alpha)
        return step(
            np.maximum((I + iota) ** alpha + visitors, 0), S, E, I, C, pop, births, t, dt,
            R0, amplitude, cohort, sigma, gamma, mu, sigmaSE, rng,
        )  # fmt: skip

    demography = {x: np.column_stack([own.values[x] for own in tables]) for x in tables[0].values}
    return Model(
        {"cases": counts},
        units=names,
        times=first.times,
        t0=first.t0,
        dt=DAY,
        covariates=Covariates(tables[0].times, demography),
        states=["S", "E", "I", "C"],
        accumulators=["C"],
        params={"g": 0.0} | {x: [model.params[x] for model in each] for x in first.params},
        specific=list(first.params),
        transforms={"g": "log", **first.transforms},
        rinit=_rinit,
        rprocess=rprocess,
        dmeasure=_dmeasure,
        rmeasure=_rmeasure,
    )
