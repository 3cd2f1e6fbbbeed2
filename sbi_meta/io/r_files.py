"""Reads R's ``.rds`` and ``.RData``.

rdata parses them. Only vectors, matrices, lists and data frames are then looked at, so a saved
function or environment is never interpreted.
"""

import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import partial
from typing import IO, Any

import numpy as np
from rdata.parser import DEFAULT_ALTREP_MAP, RObject, RObjectType, parse_data

from sbi_meta.core import limits
from sbi_meta.core.checks import damaged
from sbi_meta.io.simulations import Points, assemble, from_table, parameter_file
from sbi_meta.metamodel.simll import SimLL
from sbi_meta.storage.integrity import check_version, reporting_damage
from sbi_meta.storage.simulations import VERSION, read_details
from sbi_meta.times.table import headings
from sbi_meta.times.table.options import Options, one_of
from sbi_meta.times.table.table import Table

_NUMERIC = (RObjectType.REAL, RObjectType.INT, RObjectType.LGL)


class _Value:
    """The numbers, strings or items of an R object. What it lacks, an attribute too, is empty."""

    def __init__(self, node: Any = None) -> None:
        kind = node and node.info.type
        is_data = kind in (*_NUMERIC, RObjectType.STR, RObjectType.VEC)
        self.attributes = defaultdict(_Value, _pairs(node.attributes) if is_data else ())
        self.classes = self.attributes["class"].strings if is_data else []
        self.strings: list[str] = list(map(_text, node.value)) if kind is RObjectType.STR else []
        self.items = list(map(_Value, node.value)) if kind is RObjectType.VEC else []
        self.is_frame, self.numbers = "data.frame" in self.classes, np.empty(0)
        if kind in _NUMERIC:
            numbers = np.ma.filled(node.value.astype(float, copy=False), np.nan)
            if "integer64" in self.classes:  # Its doubles hold the bits of integers.
                whole = np.ascontiguousarray(np.ma.getdata(node.value), float).view(np.int64)
                numbers = np.where(whole == np.iinfo(np.int64).min, np.nan, whole)
            numbers[np.isnan(numbers)] = np.nan  # R's NA is a signalling NaN, on which NumPy warns.
            shape = list(map(int, self.attributes["dim"].numbers))
            self.numbers = numbers.reshape(shape or len(numbers), order="F")

    def named_items(self) -> list[tuple[str, "_Value"]]:
        names = dict(enumerate(self.attributes["names"].strings))
        return [(names.get(k) or str(k + 1), item) for k, item in enumerate(self.items)]


class RFile:
    """The data in a file, by name. A list's elements have names such as ``fit$ll``."""

    def __init__(self, file: IO[bytes], name: str, is_workspace: bool) -> None:
        self.name = name
        with reporting_damage(name, "In R, save the simulations alone with saveRDS", MemoryError):
            root = _parse(file.read(), is_workspace)
            self.objects = dict(_data_in(_pairs(root) if is_workspace else [("", _Value(root))]))

    def table(self, wanted: str | None, argument: str = "object") -> Table:
        return _table(*self._chosen(one_of(self.name, list(self.objects), wanted, argument)))

    def simulations(self, options: Options, points: Points | None) -> SimLL:
        simlls = [key for key, x in self.objects.items() if "simll" in x.classes]
        tables = [key for key, x in self.objects.items() if x.is_frame or x.numbers.ndim > 1]
        likely = simlls if points is None else [key for key in tables if key not in simlls]
        key = one_of(self.name, list(self.objects), options.object, "object", likely or tables)
        value, source = self._chosen(key)
        if key not in simlls:
            beside = key.rpartition("$")[0] + "$" * ("$" in key) + "params"
            if points is None and not value.is_frame and beside != key and beside in self.objects:
                points = parameter_file(self.table(beside), options)
            return from_table(_table(value, source), options, points)
        if (version := value.attributes["sbi_meta_format"].numbers).size:
            check_version(self.name, version.sum(), VERSION)
        stored = value.attributes["sbi_meta_details"].strings
        case, own = read_details(stored[0], self.name) if stored else (None, {})
        points = points or _points(value.attributes, source)
        return assemble(source, _floats(value, source), points, case, own)

    def _chosen(self, key: str) -> tuple[_Value, str]:
        return self.objects[key], f"{key} in {self.name}" if key else self.name


def _points(attributes: dict[str, _Value], source: str) -> Points:
    weights = _floats(attributes["weights"], source) if "weights" in attributes else None
    if "params" not in attributes:
        return Points(np.empty(0), (), weights)
    table = _table(attributes["params"], source)
    labels = attributes["sbi_meta_label"].strings or table.names
    return Points(table.numbers(table.columns), labels, weights)


def _table(value: _Value, source: str) -> Table:
    if not value.is_frame:
        dimnames = value.attributes["dimnames"].items
        names = dimnames[1].strings if len(dimnames) == 2 else []
        return Table.of_matrix(source, _floats(value, source), names)
    found = [pair for name, x in value.named_items() for pair in _columns(name, x, source)]
    if len({len(column) for _, column in found}) != 1:
        raise damaged(source, "its columns are missing or differ in length")
    return Table.of_columns(source, [name for name, _ in found], [column for _, column in found])


def _columns(name: str, value: _Value, source: str) -> list[tuple[str, Any]]:
    """A data frame's column as floats or strings. A matrix makes several."""
    if "factor" in value.classes:
        levels: dict[float, str] = dict(enumerate(value.attributes["levels"].strings, 1))
        return [(name, [levels.get(code, "") for code in value.numbers.ravel().tolist()])]
    if value.strings:
        return [(name, value.strings)]
    if (numbers := _floats(value, source)).ndim == 2:
        return [(f"{name}.{k}", column) for k, column in enumerate(numbers.T, 1)]
    if not {"Date", "POSIXct"} & set(value.classes):
        return [(name, numbers)]
    step = 86_400_000 if "Date" in value.classes else 1000  # Milliseconds.
    moments = np.rint(np.where(np.abs(numbers) < 1e14 / step, numbers, np.nan) * step)
    texts = np.where(np.isnan(moments), "", moments.astype("datetime64[ms]").astype(str))
    if "POSIXct" in value.classes and any(zones := value.attributes["tzone"].strings[:1]):
        texts = np.where(np.isnan(moments), "", _in_zone(moments, zones[0], f"{name} in {source}"))
    says_so = headings.DATE.fullmatch(headings.plain(name)) or name.lower() == "time"
    return [(name if says_so else "date", texts.tolist())]


def _in_zone(milliseconds: np.ndarray, zone: str, where: str) -> np.ndarray:
    """Each local time, with its offset from UTC."""
    import pandas as pd

    instants = pd.DatetimeIndex(milliseconds.astype("datetime64[ms]"), tz="UTC")
    try:
        return instants.tz_convert(zone).strftime("%Y-%m-%d %H:%M:%S.%f%z").to_numpy(str)
    except (KeyError, ValueError, OSError):
        raise ValueError(
            f"Column {where} has the unknown time zone {zone!r}. In R, set its tzone to a name "
            "such as 'Europe/Berlin'."
        ) from None


def _floats(value: _Value, source: str) -> np.ndarray:
    if not value.numbers.size or "factor" in value.classes:
        raise ValueError(
            f"{source} has an empty or non-numeric object where numbers belong. "
            "In R, save a simll, a numeric matrix or a data frame."
        )
    if value.numbers.ndim > 2:
        raise ValueError(f"{source} holds an array of shape {value.numbers.shape}. Save a matrix.")
    return value.numbers


def _parse(data: bytes, is_workspace: bool) -> RObject:
    compact = {k: partial(_limited, x) for k, x in DEFAULT_ALTREP_MAP.items() if b"compact_" in k}
    parse = partial(parse_data, altrep_constructor_dict={**DEFAULT_ALTREP_MAP, **compact})
    with warnings.catch_warnings(action="ignore"):
        root = parse(data).object
        if is_workspace or root.attributes is not None or data.startswith(b"A"):
            return root
        # The parser accepts a last vector that is cut short. So add some bytes: it rejects them
        # only if the file was whole.
        try:
            parse(data + bytes(8))
        except AssertionError:
            return root
    raise ValueError("a vector ends early")


def _limited(build: Any, state: RObject) -> Any:
    """R stores 1:n in a few bytes, whatever n is."""
    if state.value[0] > (most := limits.MAX_DECOMPRESSED_BYTES) / 8:
        raise NotImplementedError(f"a sequence is over the limit of {most:,} bytes")
    return build(state)


def _data_in(objects: Iterable[tuple[str, _Value]]) -> Iterator[tuple[str, _Value]]:
    for key, value in objects:
        if not (value.numbers.size or value.is_frame):
            prefix = key + "$" if key else ""
            yield from _data_in((prefix + name, item) for name, item in value.named_items())
        elif not key.startswith("."):  # Such as .Random.seed.
            yield key, value


def _pairs(node: RObject | None) -> Iterator[tuple[str, _Value]]:
    while node is not None and node.info.type is RObjectType.LIST and node.tag is not None:
        symbol, (first, node) = node.tag.referenced_object or node.tag, node.value
        yield _text(symbol.value), _Value(first)


def _text(node: Any) -> str:
    value = getattr(node, "value", None)
    try:
        return value.decode() if isinstance(value, bytes) else ""
    except UnicodeDecodeError as error:
        return error.object.decode("latin-1")
