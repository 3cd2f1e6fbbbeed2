"""Checks on arguments, and wording that several errors share."""

import difflib
import importlib
import numbers
from collections.abc import Iterable, Mapping
from types import ModuleType
from typing import Any

import numpy as np

Seed = int | np.random.Generator | np.random.SeedSequence | None

MAX_PARTICLES = 10**8
"""The most particles in one filter: about 4 GB for a model with one state."""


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


def as_generator(rng: Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise ValueError(
            f"rng is {rng!r}. Give a whole number of 0 or more, or a numpy.random.Generator."
        ) from None


def known_names(
    argument: str, given: Iterable[Any], known: Iterable[str], error: type[Exception] = ValueError
) -> None:
    known = list(known)
    if unknown := [name for name in given if name not in known]:
        raise error(
            f"{argument} names {with_suggestions(unknown, known)}. Choose from: {', '.join(known)}."
        )


def from_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import a module that only an optional extra installs."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module} ({error}). In the sbi-meta folder, run: "
            f'pip install ".[{extra}]"'
        ) from None
