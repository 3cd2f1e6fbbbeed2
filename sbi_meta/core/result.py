"""What every result can do."""

import dataclasses
import html
import json
import math
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from sbi_meta.core.checks import suggestion
from sbi_meta.core.doubts import Doubt
from sbi_meta.core.space import NaturalValues

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

Table = Mapping[str, Sequence[Any] | np.ndarray]
_MOST_ROWS = 60


def plain_values(value: Any) -> Any:
    """Arrays as lists, and NumPy's numbers as Python's."""
    if isinstance(value, Mapping):
        return {key: plain_values(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain_values(entry) for entry in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _strict(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _strict(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return [_strict(entry) for entry in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else "Inf" if value > 0 else "-Inf"
    return value


def _frozen(value: Any) -> Any:
    """A copy of the containers, around read-only arrays."""
    if isinstance(value, dict):
        kind = NaturalValues if isinstance(value, NaturalValues) else dict
        return kind({key: _frozen(entry) for key, entry in value.items()})
    if isinstance(value, np.ndarray):
        value.flags.writeable = False
    return value


def show(value: Any) -> str:
    if isinstance(value, np.ndarray | list):
        return "[" + ", ".join(map(show, value)) + "]"
    if isinstance(value, float | np.floating):
        return f"{value:.6g}"
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(value))


def _cells(table: Table) -> list[list[str]]:
    rows = [list(map(show, table))]
    rows += [
        list(map(show, row)) for row in zip(*(c[:_MOST_ROWS] for c in table.values()), strict=True)
    ]
    cut = any(len(column) > _MOST_ROWS for column in table.values())
    return [*rows, ["..."] * len(table)] if cut else rows


def as_text(sections: Sequence[str | Table]) -> str:
    """Paragraphs and tables, laid out for a terminal."""
    parts = []
    for section in sections:
        if isinstance(section, str):
            parts.append(textwrap.fill(show(section), 96, break_on_hyphens=False))
        else:
            rows = _cells(section)
            widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
            parts.append("\n".join("  ".join(map(str.rjust, row, widths)) for row in rows))
    return "\n\n".join(parts)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The base of every result, in both packages.

    A subclass is a frozen dataclass that defines `_report`, `_table` and `plot`, and `_fields` if
    its public attributes are not all that `to_dict` should hold. ``result[name]`` gives a field,
    under R's name where R has one, and so does ``result.name``.

    Attributes
    ----------
    doubts
        Reasons not to trust the result, as instances of warning classes.
    """

    doubts: tuple[Doubt, ...] = dataclasses.field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            _frozen(getattr(self, field.name))

    def _fields(self) -> dict[str, Any]:
        names = [field.name for field in dataclasses.fields(self) if field.name != "doubts"]
        return {name: getattr(self, name) for name in names if not name.startswith("_")}

    def _report(self) -> list[str | Table]:
        """The summary: a title, then paragraphs and tables."""
        raise NotImplementedError

    def _table(self) -> Table:
        raise NotImplementedError

    def plot(self, *, ax: Any = None) -> "Figure":
        """Draw the result: in a new figure, or on `ax`, which has axes for each panel."""
        raise NotImplementedError

    def _all_fields(self) -> dict[str, Any]:
        doubts = [{"kind": doubt.kind, "message": str(doubt)} for doubt in self.doubts]
        return _frozen({**self._fields(), "doubts": doubts})

    def keys(self) -> list[str]:
        """The names of the fields."""
        return list(self._all_fields())

    def __iter__(self) -> Iterator[str]:
        return iter(self.keys())

    def __getitem__(self, name: str) -> Any:
        fields = self._all_fields()
        if name not in fields:
            raise KeyError(
                f"No field {name!r}{suggestion(name, fields)}. Use: {', '.join(fields)}."
            )
        return fields[name]

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *(key for key in self.keys() if key.isidentifier())})

    if not TYPE_CHECKING:  # A type checker goes by the declared fields, and so catches a typo.

        def __getattr__(self, name: str) -> Any:
            if name.startswith("_") or not vars(self) or hasattr(type(self), name):
                return object.__getattribute__(self, name)
            try:
                return self[name]
            except KeyError as error:
                raise AttributeError(error.args[0]) from None

    def to_dict(self) -> dict[str, Any]:
        """The fields as plain Python values."""
        return plain_values(self._all_fields())

    def to_json(self) -> str:
        """`to_dict` as strict JSON, with infinities as ``"Inf"`` and ``"-Inf"``."""
        return json.dumps(_strict(self.to_dict()), indent=2, allow_nan=False)

    def to_frame(self) -> "pd.DataFrame":
        """The main table."""
        import pandas as pd

        columns = self._table().items()
        return pd.DataFrame({name: c if np.ndim(c) == 1 else list(c) for name, c in columns})

    def _sections(self) -> list[str | Table]:
        return [*self._report(), *(f"Caution: {doubt}" for doubt in self.doubts)]

    def summary(self) -> str:
        """The result in words, with any reason not to trust it."""
        return as_text(self._sections())

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        def line(tag: str, cells: list[str]) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(c)}</{tag}>" for c in cells) + "</tr>"

        parts = []
        for section in self._sections():
            if isinstance(section, str):
                parts.append(f"<p>{html.escape(section)}</p>")
            else:
                head, *rows = _cells(section)
                parts.append(
                    f"<table>{line('th', head)}{''.join(line('td', r) for r in rows)}</table>"
                )
        # The classes stop notebooks from typesetting dollar signs in names.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
