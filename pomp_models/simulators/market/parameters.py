"""The market's parameters: their defaults, their ranges, and the papers' search box."""

import math
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from sbi_meta.core.checks import known_names

NANOSECONDS = 1e9
"""In a second. The papers give rates per nanosecond, while the clock here runs in seconds."""

# Within these limits every sum that a day forms fits in 64 bits.
MOST_CENTS = 1e13
MOST_SHARES = 1e9
MOST_EVENTS = 1e8
_MOST_AGENTS = 1e6
_MOST_REMEMBERED = 1e7


class _Parameter(NamedTuple):
    default: float
    least: float = 0.0
    most: float = math.inf
    whole: bool = False
    positive: bool = False


def _count(default: int, least: int = 0, most: float = _MOST_AGENTS) -> _Parameter:
    return _Parameter(default, least, most, whole=True)


def _shares(default: int, least: int = 1) -> _Parameter:
    return _Parameter(default, least, MOST_SHARES, whole=True)


_PARAMETERS = {
    "session_s": _Parameter(23400, most=1e9, positive=True),
    "r_bar": _Parameter(1e5, 1, MOST_CENTS / 10),
    "kappa": _Parameter(1.67e-12),
    "fund_vol": _Parameter(1e-4, most=MOST_CENTS),
    "jump_rate": _Parameter(2.77778e-18),
    "jump_mean": _Parameter(1000, most=MOST_CENTS),
    "jump_var": _Parameter(50000),
    "num_noise": _count(5000, most=MOST_EVENTS),
    "min_size_noise": _shares(20),
    "max_size_noise": _shares(50),
    "num_value_1": _count(100),
    "lambda_a_1": _Parameter(1e-12),
    "min_size_value_1": _shares(20),
    "max_size_value_1": _shares(50),
    "num_value_2": _count(0),
    "lambda_a_2": _Parameter(1e-12),
    "min_size_value_2": _shares(100),
    "max_size_value_2": _shares(150),
    "num_value_3": _count(0),
    "lambda_a_3": _Parameter(1e-12),
    "min_size_value_3": _shares(200),
    "max_size_value_3": _shares(250),
    "obs_var": _Parameter(math.nan),  # By default a tenth of r_bar.
    "agent_kappa": _Parameter(1.67e-15),
    "p_aggressive": _Parameter(0.1, most=1),
    "depth_mult": _count(2, least=1),
    "num_momentum": _count(0),
    "min_size_momentum": _shares(1),
    "max_size_momentum": _shares(10),
    "momentum_wake_s": _Parameter(20, positive=True),
    "momentum_short": _count(20, least=1, most=1e5),
    "momentum_long": _count(50, least=1, most=1e5),
    "num_mm": _count(2),
    "mm_wake_s": _Parameter(10, positive=True),
    "mm_init_spread": _Parameter(50, most=MOST_CENTS, positive=True),
    "mm_alpha": _Parameter(0.75, most=1),
    "mm_spacing": _Parameter(0.5),
    "mm_levels": _count(10, least=1, most=1e4),
    "mm_pov": _Parameter(0.025, most=1),
    "mm_min_size": _shares(1),
    "mm_backstop": _shares(50000, least=0),
}
INTEGERS = tuple(name for name, parameter in _PARAMETERS.items() if parameter.whole)
RECORD = np.dtype([(name, float) for name in _PARAMETERS])

SEARCH_BOX = {
    "num_noise": (2500, 7500),
    "lambda_a_1": (1e-16, 2e-12),
    "num_value_1": (0, 200),
    "r_bar": (1e2, 2e5),
    "kappa": (1e-16, 3e-12),
    "fund_vol": (1e-8, 1.0),
    "min_size_value_1": (6, 34),
    "max_size_value_1": (36, 64),
    "num_value_2": (0, 50),
    "lambda_a_2": (1e-16, 2e-12),
    "min_size_value_2": (76, 124),
    "max_size_value_2": (126, 174),
    "num_value_3": (0, 50),
    "lambda_a_3": (1e-16, 2e-12),
    "min_size_value_3": (176, 224),
    "max_size_value_3": (226, 274),
    "min_size_noise": (6, 34),
    "max_size_noise": (36, 64),
}
"""Bai and others (2022), Table 1. Their smaller problems free the first two and the first six."""


def number(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise ValueError(f"{name} is {value!r}. Give a finite number.")
    return float(value)


def _in_range(name: str, given: Any) -> float:
    value, (_, least, most, whole, positive) = number(name, given), _PARAMETERS[name]
    if not least <= value <= most or (positive and value == 0):
        above = "above 0" if positive else f"of at least {least:g}"
        below = f" and at most {most:g}" if most < math.inf else ""
        raise ValueError(f"{name} is {value:g}. Give a number {above}{below}.")
    # Rounding lets a search treat counts and sizes as continuous.
    return float(round(value)) if whole else value


def checked(params: Mapping[str, Any]) -> dict[str, float]:
    """The given parameters, each known and within its own range."""
    if not hasattr(params, "items"):
        raise TypeError(f"params is {params!r}. Give a mapping, such as {{'num_noise': 3000}}.")
    given = dict(params.items())
    known_names("params", given, _PARAMETERS)
    return {name: _in_range(name, value) for name, value in given.items()}


def wake_rates(p: Mapping[str, float]) -> list[float]:
    """Wake-ups a second of all the agents of a kind: value types 1 to 3, momentum, and makers."""
    value = [p[f"num_value_{k}"] * p[f"lambda_a_{k}"] * NANOSECONDS for k in (1, 2, 3)]
    return [*value, p["num_momentum"] / p["momentum_wake_s"], p["num_mm"] / p["mm_wake_s"]]


def with_defaults(params: Mapping[str, float]) -> dict[str, float]:
    p = {name: params.get(name, float(entry.default)) for name, entry in _PARAMETERS.items()}
    return p | {"obs_var": params.get("obs_var", p["r_bar"] / 10)}


def completed(params: Mapping[str, float]) -> dict[str, float]:
    """Add the defaults to checked parameters, and check that they agree with each other."""
    p = with_defaults(params)
    for kind in ("noise", "value_1", "value_2", "value_3", "momentum"):
        low, high = p[f"min_size_{kind}"], p[f"max_size_{kind}"]
        if high <= low:
            raise ValueError(
                f"min_size_{kind} is {low:.0f} and max_size_{kind} is {high:.0f}. Sizes are drawn "
                f"below the maximum, so give a maximum of at least {low + 1:.0f}."
            )
    if p["momentum_short"] > p["momentum_long"]:
        raise ValueError(
            f"momentum_short is {p['momentum_short']:g} and momentum_long is "
            f"{p['momentum_long']:g}. Give a short window that is no longer than the long one."
        )
    if (remembered := p["num_momentum"] * p["momentum_long"]) > _MOST_REMEMBERED:
        raise ValueError(
            f"num_momentum times momentum_long is {remembered:g} prices to remember, over the "
            f"limit of {_MOST_REMEMBERED:g}. Lower one of them."
        )
    sources = ("lambda_a_1", "lambda_a_2", "lambda_a_3", "momentum_wake_s", "mm_wake_s")
    rates = dict(zip(sources, wake_rates(p), strict=True), jump_rate=p["jump_rate"] * NANOSECONDS)
    if (events := sum(rates.values()) * p["session_s"]) > MOST_EVENTS:
        cause = max(rates, key=rates.__getitem__)
        raise ValueError(
            f"{cause} is {p[cause]:g}, so a day would have about {events:.2g} events, over the "
            f"limit of {MOST_EVENTS:g}. Rates are per nanosecond: 1e-12 is once in 1000 seconds. "
            "Use fewer agents, rarer events or a shorter session_s."
        )
    return p
