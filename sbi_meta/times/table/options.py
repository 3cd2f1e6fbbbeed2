"""What the user says about a file, and how a message asks for more."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sbi_meta.core import checks, doubts
from sbi_meta.times import dates
from sbi_meta.times.table import cells

DELIMITERS = tuple("\t ,;|:!~^&@/")
TIME_FORMATS = (*dates.FORMATS, "quarter", "year")
_MARKS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "point": "."}
_CHOICES = {
    "simulations_in": ["columns", "rows"],
    "time_format": TIME_FORMATS,
    "gaps": ["missing", "close"],
    "row_order": ["date", "file"],
    "empty_rows": ["skip", "missing"],
}


class ReadingWarning(UserWarning):
    """A file was read on an assumption that is worth checking."""


def warn(*messages: str) -> None:
    doubts.warn(map(ReadingWarning, messages))


def option(name: str, value: str) -> str:
    """An option for a message, as the command line and Python each spell it."""
    return f"--{name.replace('_', '-')} {value} ({name}= in Python)"


KEEP_ORDER = option("row_order", "file")
TIME_COLUMN = option("time_column", "NAME")
NO_TIME = option("time_column", "none")
UNIT_COLUMN = option("unit_column", "NAME")


def one_of(
    source: str, known: list[str], wanted: str | None, argument: str, likely: Sequence[str] = ()
) -> str:
    """The `wanted` sheet or R object, or else the only one that is `likely` to be meant."""
    if not known:
        raise ValueError(f"{source} holds no numbers. Save a table, a matrix or a simll.")
    if wanted in known or (wanted is None and len(likely or known) == 1):
        return (likely or known)[0] if wanted is None else wanted
    if known == [""]:
        raise ValueError(f"{source} holds one object, which has no name. Omit {wanted!r}.")
    problem = f"has several tables that could be meant ({checks.some(likely or known, 20)})"
    if wanted is not None:
        problem = f"has no numbers under {wanted!r}{checks.suggestion(wanted, known)}"
        problem += f"; it has {checks.some(known, 20)}"
    raise ValueError(f"{source} {problem}. Choose with {option(argument, 'NAME')}.")


def several(value: Any) -> list[Any]:
    return [] if value is None else [value] if np.ndim(value) == 0 else list(value)


@dataclass
class Options:
    """The keywords of `read` and `read_observations`. None leaves a matter to be detected."""

    object: str | None = None
    sheet: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    skip_lines: int = 0
    missing: Any = None
    simulations_in: str | None = None
    param_columns: Any = None
    piece_column: str | int | None = None
    columns: Any = None
    unit: Any = None
    unit_column: Any = None
    time_column: Any = None
    time_format: str | None = None
    gaps: str | None = None
    row_order: str | None = None
    empty_rows: str | None = None

    def __post_init__(self) -> None:
        self.object = self.object or self.sheet
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) is not None:
                setattr(self, name, checks.choice(name, value, choices))
        self.delimiter = _MARKS.get(str(self.delimiter), self.delimiter)
        if self.delimiter not in (None, *DELIMITERS):
            marks = "".join(DELIMITERS).strip()
            raise ValueError(
                f"delimiter is {self.delimiter!r}. Give 'tab', 'space' or one of {marks}"
            )
        if self.decimal not in (None, ".", ","):
            self.decimal = _MARKS[checks.choice("decimal", self.decimal, ["point", "comma"])]
        try:
            "".encode("utf-8" if self.encoding is None else self.encoding)
        except (LookupError, TypeError):
            raise ValueError(
                f"encoding is {self.encoding!r}. Give a name such as 'cp1250' or 'utf-16'."
            ) from None
        if self.header is not None:
            self.header = checks.flag("header", self.header)
        self.skip_lines = checks.whole_number("skip_lines", self.skip_lines, least=0)
        codes = {str(x): cells.number(str(x), ".") for x in several(self.missing)}
        self.missing_codes = [x for x in codes.values() if x is not None]  # NaN stands for "none".
        self.missing_words = [word for word, x in codes.items() if x is None]
