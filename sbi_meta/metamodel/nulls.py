"""Null values, in the forms and on the scales that users give them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sbi_meta.core import checks, doubts
from sbi_meta.core.space import NaturalValues
from sbi_meta.core.transforms import Transform
from sbi_meta.metamodel.simll import SimLL

_FAR = 750.0  # Its exponential is beyond floating point.


def read_nulls(
    null_value: Any, transforms: Mapping[str, Transform], *, natural: bool
) -> tuple[np.ndarray, tuple[str, ...]]:
    """One row for each null, on the estimation scale, and the names of the columns."""
    if isinstance(null_value, NaturalValues):  # An estimate may hold more than these parameters.
        null_value = {name: x for name, x in null_value.items() if name in transforms}
    nulls, tested = _as_rows(null_value, tuple(transforms))
    if natural:
        columns = zip(tested, nulls.T, strict=True)
        nulls = np.column_stack([_scaled(name, transforms[name], x) for name, x in columns])
    return nulls, tested


def _scaled(name: str, transform: Transform, natural: np.ndarray) -> np.ndarray:
    """Unlike a start, a null may lie on a bound."""
    is_inside = (natural != transform.low) & (natural != transform.high)
    with np.errstate(divide="ignore"):
        scaled = np.clip(
            transform.forward(natural.clip(transform.low, transform.high)), -_FAR, _FAR
        )
    if is_inside.any():
        scaled[is_inside] = transform.to_estimation(name, natural[is_inside])
    return scaled


def _as_rows(null_value: Any, names: tuple[str, ...]) -> tuple[np.ndarray, tuple[str, ...]]:
    columns = getattr(null_value, "columns", getattr(null_value, "index", None))
    labelled = not callable(columns) and columns is not None and isinstance(columns[0], str)
    if isinstance(null_value, Mapping) or labelled:
        given = dict(null_value)
        checks.known_names("null_value", given, names)
        tested = tuple(name for name in names if name in given)
        values = [checks.finite(f"null_value[{x!r}]", given[x]).ravel() for x in tested]
        if not values or len({len(v) for v in values} - {1}) > 1:
            raise ValueError(
                f"null_value is {null_value!r}. Give equally many values for each name."
            )
        return np.column_stack(np.broadcast_arrays(*values)), tested
    nulls = checks.finite("null_value", null_value)
    nulls = nulls.reshape(-1, 1) if len(names) == 1 and nulls.ndim < 2 else np.atleast_2d(nulls)
    if nulls.ndim > 2 or nulls.shape[1] != len(names):
        raise ValueError(
            f"null_value has shape {np.shape(null_value)}. Give {len(names)} value(s), for "
            f"{', '.join(names)}, or one such row for each null."
        )
    return nulls, names


def check_scale(s: SimLL, nulls: np.ndarray, tested: tuple[str, ...]) -> list[doubts.Doubt]:
    """A doubt if the nulls miss the simulated range, but would all lie in it as natural values."""
    assert s.params is not None
    kept, suspects = s.weights > 0, []
    for name, x in zip(tested, nulls.T, strict=True):
        points, natural = s.params[kept, s.names.index(name)], s.design[name][kept]
        misses = ((x < points.min()) | (x > points.max())).all()
        if misses and ((natural.min() <= x) & (x <= natural.max())).all():
            suspects.append(s.space.transforms[name].label(name))
    if not suspects:
        return []
    return [
        doubts.ScaleWarning(
            f"null_value is taken as {', '.join(suspects)}, where it lies outside the simulated "
            "range, but it looks like a natural-scale value. If it is, add scale='natural'; if "
            "not, scale='estimation' silences this."
        )
    ]
