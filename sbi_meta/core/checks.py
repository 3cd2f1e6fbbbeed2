"""Checks on arguments. Each error names the argument, its value and the remedy."""

import difflib
import importlib
import numbers
from collections.abc import Iterable, Mapping, Sequence
from types import ModuleType
from typing import Any

import numpy as np

Seed = int | np.random.Generator | np.random.SeedSequence | None


def suggestion(name: Any, known: Iterable[str]) -> str:
    by_lower_case = {option.lower(): option for option in known}
    close = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1)
    return f" (did you mean {by_lower_case[close[0]]!r}?)" if close else ""


def choice(argument: str, value: Any, options: Sequence[str]) -> str:
    """The option that `value` spells, in any letter case."""
    for option in options:
        if isinstance(value, str) and value.lower() == option.lower():
            return option
    listed = ", ".join(map(repr, options))
    raise ValueError(f"{argument} is {value!r}{suggestion(value, options)}. Use one of {listed}.")


def with_suggestions(unknown: Iterable[Any], known: Iterable[str]) -> str:
    """List unknown names, each with its closest known spelling."""
    return ", ".join(f"{name!r}{suggestion(name, known)}" for name in unknown)


def known_names(
    argument: str, given: Iterable[Any], known: Iterable[str], error: type[Exception] = ValueError
) -> None:
    known = list(known)
    if unknown := [name for name in given if name not in known]:
        raise error(
            f"{argument} names {with_suggestions(unknown, known)}. Choose from: {', '.join(known)}."
        )


def listed(names: str | Iterable[str]) -> list[str]:
    """One name, or several."""
    return [names] if isinstance(names, str) else list(names)


def named_values(values: Mapping[str, float]) -> str:
    return ", ".join(f"{name}={value:.6g}" for name, value in values.items())


def whole_number(argument: str, value: Any, least: int = 1, most: int | None = None) -> int:
    """`value` as an int. Floats such as ``1e4``, which R users write, are accepted."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not is_number or not float(value).is_integer() or value < least:
        raise ValueError(f"{argument} is {value!r}. Give a whole number of at least {least}.")
    if most is not None and value > most:
        raise ValueError(f"{argument} is {int(value):,}, over the limit of {most:,}. Give fewer.")
    return int(value)


def flag(argument: str, value: Any) -> bool:
    if value not in (True, False):
        raise ValueError(f"{argument} is {value!r}. Give True or False.")
    return bool(value)


def floats(argument: str, value: Any) -> np.ndarray:
    """A new float array, in which masked entries are NaN."""
    try:
        if np.iscomplexobj(value):
            raise TypeError("it is complex")
        if np.ma.isMaskedArray(value):
            return np.ma.filled(value.astype(float), np.nan)
        return np.array(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{argument} is not an array of numbers ({error}). Give numbers, in rows of one length."
        ) from None


def finite(argument: str, value: Any) -> np.ndarray:
    values = floats(argument, value)
    if not values.size:
        raise ValueError(f"{argument} is empty. Give at least one value.")
    if not np.isfinite(values).all():
        where = np.argwhere(~np.isfinite(np.atleast_1d(values)))[0]
        raise ValueError(
            f"{argument} is {np.atleast_1d(values)[tuple(where)]} at index {where.tolist()}. "
            "Give finite numbers."
        )
    return values


def levels(value: Any) -> np.ndarray:
    values = finite("level", value).ravel()
    if not ((values > 0) & (values < 1)).all():
        raise ValueError(f"level is {value!r}. Give values between 0 and 1, such as 0.95.")
    return values


def one_level(value: Any) -> float:
    if len(values := levels(value)) > 1:
        raise ValueError(f"level is {value!r}. Give one level, such as 0.95.")
    return float(values[0])


def generator(rng: Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise ValueError(
            f"rng is {rng!r}. Give a whole number of 0 or more, or a numpy.random.Generator."
        ) from None


def some(items: Any, most: int = 5) -> str:
    """The first few of a sequence, for a message."""
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + more


def from_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import a module that only an optional extra installs."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module.partition('.')[0]} ({error}). In the sbi-meta folder, "
            f'run: pip install ".[{extra}]"'
        ) from None


def damaged(name: str, error: object) -> ValueError:
    return ValueError(f"{name} is cut short or damaged ({error}). Copy or save it again.")
