"""The errors and warnings of `pomp_models`, and wording that several of them share."""

import difflib
import numbers
from collections.abc import Iterable, Mapping
from typing import Any

MAX_PARTICLES = 10**8
"""The most particles in one filter: about 4 GB for a model with one state."""


class ModelError(ValueError):
    """A model's definition, or something that it computed, is invalid."""


class FilterFailureWarning(UserWarning):
    """No particle could have produced an observation, so the log-likelihood is ``-inf``."""


class SlowModelWarning(UserWarning):
    """A model function cannot be vectorised, and runs on a slower path."""


def with_suggestions(unknown: Iterable[Any], known: Iterable[str]) -> str:
    """List unknown names, each with its closest known spelling."""
    by_lower_case = {name.lower(): name for name in known}
    listed = []
    for name in unknown:
        close = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1)
        hint = f" (did you mean {by_lower_case[close[0]]!r}?)" if close else ""
        listed.append(f"{name!r}{hint}")
    return ", ".join(listed)


def named_values(values: Mapping[str, float]) -> str:
    return ", ".join(f"{name}={value:.6g}" for name, value in values.items())


def whole_number(name: str, value: Any, least: int = 1, most: int | None = None) -> int:
    """Return `value` as an int, accepting floats such as ``1e4``."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not is_number or not float(value).is_integer() or value < least:
        raise ValueError(f"{name} is {value!r}. Give a whole number of at least {least}.")
    if most is not None and value > most:
        raise ValueError(f"{name} is {int(value):,}, over the limit of {most:,}. Give fewer.")
    return int(value)
