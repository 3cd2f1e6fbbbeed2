"""The units of a coupled model, and its data with a column for each."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pomp_models.errors import ModelError
from sbi_meta.core.checks import known_names, listed, some
from sbi_meta.times.timeline import Observations


def unit_names(units: Any) -> tuple[str, ...]:
    if units is None:
        return ()
    names = () if isinstance(units, int) else tuple(map(str, listed(units)))
    if not names or len(set(names)) < len(names):
        raise ModelError(f"units is {units!r}. Give different names, such as ['Bath', 'Leeds'].")
    return names


def unit_columns(what: str, headings: Any, units: Sequence[str]) -> Any:
    """The index that puts a table's columns in the order of the units, if it names them."""
    names = [] if headings is None else [str(x) for x in headings]
    if not {*names} & {*units}:
        return slice(None)
    if absent := [unit for unit in units if unit not in names]:
        raise ModelError(
            f"{what} has no column for {some(absent)}. Name one for each unit, or give a plain "
            "array with its columns in the order of units."
        )
    return [names.index(unit) for unit in units]


def with_unit_columns(data: Any, units: Sequence[str]) -> Any:
    """`data`, with each variable a table that has a column for each unit, in their order."""
    if not units or isinstance(data, Observations) or not isinstance(data, Mapping):
        return data
    if data and all(isinstance(x, Observations) for x in data.values()):
        return _side_by_side({str(unit): x for unit, x in data.items()}, units)
    tables = dict(data)
    for name, table in data.items():
        if hasattr(table, "columns"):
            tables[name] = table.iloc[:, unit_columns(f"data[{name!r}]", table.columns, units)]
    return tables


def _side_by_side(panel: Mapping[str, Observations], units: Sequence[str]) -> Observations:
    """What `read_panel` gives, on the times of all its units. A time that one lacks is missing."""
    known_names("units", units, panel, ModelError)
    each = [panel[unit] for unit in units]
    if any(x.keys() != each[0].keys() for x in each):
        raise ModelError("The units in data have different columns. Give each the same ones.")
    is_dated = all(x.dates is not None for x in each)
    clocks: list[Any] = [x.dates if is_dated else x.times for x in each]
    every, first, rows = np.unique(np.concatenate(clocks), return_index=True, return_inverse=True)
    times = np.concatenate([x.times for x in each])
    if not np.allclose(times[first][rows], times) or (np.diff(times[first]) <= 0).any():
        raise ModelError("The units in data count time differently. Read them with read_panel.")
    columns = np.repeat(np.arange(len(each)), [len(x.times) for x in each])
    tables = {name: np.full((len(every), len(each)), np.nan) for name in each[0]}
    for name, table in tables.items():
        table[rows, columns] = np.concatenate([x[name] for x in each])
    line = replace(
        max((x.timeline for x in each), key=lambda x: len(x.times)),
        rows=np.arange(len(every)),
        times=times[first],
        dates=every if is_dated else None,
    )
    return Observations(tables, line)


def check_lengths(kind: str, lengths: Mapping[str, int | None], units: Sequence[str]) -> None:
    for name, length in lengths.items():
        if units and length != len(units):
            raise ModelError(
                f"The {kind} {name!r} has {length or 1} value(s) at a time, and there are "
                f"{len(units)} units. Give it one for each unit; data are a table for each "
                "variable, as in {'cases': table}, or what read_panel returns."
            )
