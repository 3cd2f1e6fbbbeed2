"""Reads R's ``.rds`` and ``.RData``.

rdata parses them. Only vectors, matrices, lists and data frames are then looked at, so a saved
function or environment is never interpreted.
"""

import warnings
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
from rdata.parser import DEFAULT_ALTREP_MAP, RObject, RObjectType, parse_data

from sbi_meta.core import checks, limits
from sbi_meta.io import layouts
from sbi_meta.io.points import Layout, Points, parameter_file
from sbi_meta.io.sources import R_WORKSPACES
from sbi_meta.io.table import Table
from sbi_meta.io.text import option
from sbi_meta.metamodel.simll import SimLL
from sbi_meta.storage import headings
from sbi_meta.storage.integrity import check_version, damaged
from sbi_meta.storage.simulations import VERSION, read_details

_NUMERIC = (RObjectType.REAL, RObjectType.INT, RObjectType.LGL)


class RFile:
    """The data in a file, by name. A list's elements have names such as ``fit$ll``."""

    def __init__(self, file: IO[bytes], name: str) -> None:
        self.name = name
        data = file.read()
        is_workspace = data.startswith(R_WORKSPACES)
        try:
            root = _parse(data, is_workspace)
            top = _pairs(root) if is_workspace else {"": root}
            self.objects = dict(_data_in(top))
        except NotImplementedError as error:
            raise ValueError(
                f"{name} is damaged, or holds an R object that cannot be read ({error}). "
                "In R, save the simulations alone with saveRDS."
            ) from None
        except MemoryError:
            raise
        except Exception as error:  # The parser checks little, so damage surfaces as anything.
            raise damaged(name, str(error) or "it is not a complete R file") from None

    def table(self, wanted: str | None, argument: str = "object") -> Table:
        return self._table(self._choose(wanted, list(self.objects), argument))

    def simulations(self, wanted: str | None, layout: Layout, points: Points | None) -> SimLL:
        simlls = [key for key, node in self.objects.items() if "simll" in _classes(node)]
        tables = [key for key, node in self.objects.items() if _is_two_dimensional(node)]
        others = [key for key in tables if key not in simlls]
        key = self._choose(wanted, (simlls if points is None else others) or tables)
        if key not in simlls:
            beside = key.rpartition("$")[0] + "$" * ("$" in key) + "params"
            is_matrix = "data.frame" not in _classes(self.objects[key])
            if points is None and is_matrix and beside != key and beside in self.objects:
                points = parameter_file(self._table(beside), layout)
            return layouts.simulations(self._table(key), layout, points)
        node = self.objects[key]
        attributes = _attributes(node)
        if "sbi_meta_format" in attributes:
            check_version(self.name, self._floats(attributes["sbi_meta_format"]).sum(), VERSION)
        if points is None:
            points = self._points(attributes)
        stored = _strings(attributes.get("sbi_meta_details"))
        case, own = read_details(stored[0], self.name) if stored else (None, {})
        return layouts.assemble(self._describe(key), self._floats(node), points, case, own)

    def _points(self, attributes: dict[str, RObject]) -> Points:
        weights = self._floats(attributes["weights"]) if "weights" in attributes else None
        if "params" not in attributes:
            return Points(np.empty(0), (), weights)
        table = self._as_table(attributes["params"], self.name)
        labels = _strings(attributes.get("sbi_meta_label")) or table.names
        return Points(table.numbers(table.columns), labels, weights)

    def _choose(self, wanted: str | None, likely: list[str], argument: str = "object") -> str:
        if wanted in self.objects:
            return str(wanted)
        likely = likely or list(self.objects)
        if wanted is None and len(likely) == 1:
            return likely[0]
        if not self.objects:
            raise ValueError(f"{self.name} holds no numbers. Save a simll, matrix or data frame.")
        if list(self.objects) == [""]:
            raise ValueError(f"{self.name} holds one object, which has no name. Omit {wanted!r}.")
        problem = f"holds several objects that could be meant ({checks.some(likely, 20)})"
        if wanted is not None:
            problem = (
                f"has no object {wanted!r}{checks.suggestion(wanted, self.objects)}; it has "
                f"{checks.some(list(self.objects), 20)}"
            )
        raise ValueError(f"{self.name} {problem}. Choose with {option(argument, 'NAME')}.")

    def _describe(self, key: str) -> str:
        return f"{key} in {self.name}" if key else self.name

    def _table(self, key: str) -> Table:
        return self._as_table(self.objects[key], self._describe(key))

    def _as_table(self, node: RObject, source: str) -> Table:
        attributes = _attributes(node)
        if "data.frame" in _classes(node):
            return self._frame(node, source)
        values = self._floats(node)
        values = values.reshape(len(values), -1)
        dimnames = _elements(attributes.get("dimnames"))
        names = (_strings(dimnames[1]) if len(dimnames) == 2 else []) or [""] * values.shape[1]
        if len(names) != values.shape[1]:
            raise damaged(source, "its names do not match its columns")
        return Table(source, names, values, may_have_row_names=False)

    def _frame(self, node: RObject, source: str) -> Table:
        names: list[str] = []
        columns, words = [], {}
        for name, column in _named_elements(node):
            if labels := _labels(column):
                words[len(names)] = dict(enumerate(labels))
                values = np.full(len(labels), np.nan)
            else:
                values = self._floats(column)
                if {"Date", "POSIXct"} & set(_classes(column)) and values.ndim == 1:
                    step = 86_400_000 if "Date" in _classes(column) else 1000  # Milliseconds.
                    known = np.flatnonzero(np.abs(values) < 1e14 / step)
                    moments = np.rint(values[known] * step).astype("datetime64[ms]").astype(str)
                    if known.size:
                        words[len(names)] = dict(zip(known.tolist(), moments.tolist(), strict=True))
                    values = np.full(len(values), np.nan)
                    if not headings.DATE.fullmatch(headings.plain(name)) and name.lower() != "time":
                        name = "date"
            columns.append(values)
            numbered = [f"{name}.{k + 1}" for k in range(values[0].size)]
            names += [name] if values.ndim == 1 else numbered
        if len({len(column) for column in columns}) != 1:
            raise damaged(source, "its columns are missing or differ in length")
        return Table(source, names, np.column_stack(columns), words)

    def _floats(self, node: RObject) -> np.ndarray:
        if node.info.type not in _NUMERIC or not len(node.value) or "factor" in _classes(node):
            raise ValueError(
                f"{self.name} has an empty or non-numeric object where numbers belong. "
                "In R, save a simll, a numeric matrix or a data frame."
            )
        values = np.ma.filled(node.value.astype(float, copy=False), np.nan)
        values[np.isnan(values)] = np.nan  # R's NA is a signalling NaN, on which NumPy warns.
        dim = _attributes(node).get("dim")
        shape = values.shape if dim is None else np.ravel(dim.value).tolist()
        if len(shape) > 2:
            raise ValueError(f"{self.name} holds an array of shape {shape}. Save a matrix.")
        try:
            return values.reshape(shape, order="F")
        except (TypeError, ValueError) as error:
            raise damaged(self.name, error) from None


def _parse(data: bytes, is_workspace: bool) -> RObject:
    def parsed(content: bytes) -> RObject:
        constructors = {
            key: _limited(build) if key.startswith(b"compact_") else build
            for key, build in DEFAULT_ALTREP_MAP.items()
        }
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return parse_data(content, altrep_constructor_dict=constructors).object

    root = parsed(data)
    if not is_workspace and root.attributes is None and not data.startswith(b"A"):
        # The parser accepts a last vector that is cut short. A whole one has no room for more.
        try:
            parsed(data + bytes(8))
        except AssertionError:
            return root
        raise ValueError("a vector ends early")
    return root


def _limited(build: Any) -> Any:
    """R stores 1:n in a few bytes, whatever n is."""

    def checked(state: RObject) -> Any:
        if state.value[0] > limits.MAX_DECOMPRESSED_BYTES / 8:
            raise NotImplementedError(
                f"a sequence is over the limit of {limits.MAX_DECOMPRESSED_BYTES:,} bytes"
            )
        return build(state)

    return checked


def _data_in(objects: dict[str, RObject]) -> Iterator[tuple[str, RObject]]:
    for key, node in objects.items():
        if node.info.type in _NUMERIC or "data.frame" in _classes(node):
            if not key.startswith("."):  # Such as .Random.seed.
                yield key, node
        elif node.info.type is RObjectType.VEC:
            prefix = key + "$" if key else ""
            yield from _data_in({prefix + name: item for name, item in _named_elements(node)})


def _is_two_dimensional(node: RObject) -> bool:
    return "dim" in _attributes(node) or "data.frame" in _classes(node)


def _pairs(node: RObject | None) -> dict[str, RObject]:
    found = {}
    while node is not None and node.info.type is RObjectType.LIST and node.tag is not None:
        symbol = node.tag.referenced_object or node.tag
        found[_text(symbol.value)], node = node.value
    return found


def _attributes(node: RObject) -> dict[str, RObject]:
    return _pairs(node.attributes)


def _classes(node: RObject) -> list[str]:
    return _strings(_attributes(node).get("class"))


def _elements(node: RObject | None) -> list[RObject]:
    return node.value if node is not None and node.info.type is RObjectType.VEC else []


def _named_elements(node: RObject) -> list[tuple[str, RObject]]:
    items = _elements(node)
    names = _strings(_attributes(node).get("names")) or [""] * len(items)
    return [
        (name or str(k), item) for k, (name, item) in enumerate(zip(names, items, strict=False), 1)
    ]


def _strings(node: RObject | None) -> list[str]:
    return list(map(_text, node.value)) if node and node.info.type is RObjectType.STR else []


def _labels(column: RObject) -> list[str]:
    if "factor" not in _classes(column):
        return _strings(column)
    levels = dict(enumerate(_strings(_attributes(column).get("levels")), 1))
    return [levels.get(code, "") for code in np.ma.filled(column.value, 0).tolist()]


def _text(node: Any) -> str:
    value = getattr(node, "value", None)
    if not isinstance(value, bytes):
        return ""
    try:
        return value.decode()
    except UnicodeError:
        return value.decode("latin-1")
