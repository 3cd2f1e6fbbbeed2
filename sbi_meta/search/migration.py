"""Turns the state in an older saved fit into today's.

Version 1 had independent simulations at each profile point, and other names for several fields.
"""

from typing import Any

import numpy as np

from sbi_meta.search.multistart.starts import LocalMaximum
from sbi_meta.search.profile.noise import Noise
from sbi_meta.search.profile.place import Place
from sbi_meta.search.profile.point import Point

RENAMED_RECORDS = ("$Place", "$Station", "$Summit")


def _renamed(fields: dict[str, Any], **old_names: str) -> dict[str, Any]:
    new_names = {old: new for new, old in old_names.items()}
    return {new_names.get(name, name): value for name, value in fields.items()}


def stored_point(fields: dict[str, Any]) -> Point:
    """An older point was simulated at a `centre`, and its gain was that of the step from there."""
    is_older = fields.pop("centre", None) is not None
    return Point(**fields | {"gain": 0.0} if is_older else fields)


def record_from_version_1(kind: str, fields: dict[str, Any]) -> Any:
    if kind == "$Summit":
        return LocalMaximum(**_renamed(fields, loglik="height"))
    if kind == "$Station":
        return Point(**_renamed(fields, loglik="height"))
    variance, df, multiple = (fields.pop(name) for name in ("noise", "noise_df", "boost"))
    return Place(**fields, noise=Noise(variance, 2 * variance, min(df, 1.0), multiple))


def search_from_version_1(state: dict[str, Any]) -> dict[str, Any]:
    state = _renamed(state, maxima="summits", loglik="height")
    explorer = state["explorer"]
    return state | {
        "explorer": explorer and _renamed(explorer, multiple="boost", is_outlier="plunged"),
        "peaks": list(map(_peak, state["peaks"])),
        "witness": state["witness"] and [*state["witness"], None],
        "weighted": [] if explorer else _at_maximum(state["batches"]),
        **{"best": None, "unfinished": 0, "pilot_trajectories": 0},
        **{"has_begun": True, "stopped_by": ""},
    }


def _at_maximum(batches: list[tuple[np.ndarray, str]]) -> list[int]:
    """The simulations of the large rounds at the maximum, since the last climb."""
    phases = np.array([phase for _, phase in batches])
    sizes = np.array([len(points) for points, _ in batches])
    is_there = (phases == "top") & (np.cumsum(phases[::-1] == "climb")[::-1] == 0)
    is_large = sizes >= sizes[is_there].max(initial=0) / 2
    return np.flatnonzero((is_there & is_large).repeat(sizes)).tolist()


def _peak(peak: dict[str, Any]) -> dict[str, Any]:
    curves = {
        name: _renamed(curve, maximum="top", points="stations", estimate_error="top_error")
        for name, curve in peak["curves"].items()
    }
    return _renamed(peak, maximum="top") | {
        "curves": curves,
        "is_coupled": False,
        "is_unbiased": peak["precision"].is_unbiased,
        "estimate_variance": 1 / max(peak["slope_weight"], 1.0),
    }
