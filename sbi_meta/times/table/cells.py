"""The number in one cell of a table, as people and programs spell it."""

import math
import re
from collections.abc import Iterable, Sequence

import numpy as np

from sbi_meta.times.dates import looks_like_date

MISSING = {"", ".", ":", "na", "nan", "-nan", "n/a", "#n/a", "<na>", "null", "none", "missing"}
# Spellings that programs write for a missing label too. Any other, such as None, may be a label.
_NO_LABEL = {"", ".", ":", "NA", "NaN", "nan", "-nan", "#N/A", "<NA>"}

_SIGNS = str.maketrans({"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-", "\N{INFINITY}": "inf"})
_SIGNS |= {code: chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}  # Full-width forms.
_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf|infinity)", re.ASCII)
_NO_NUMBER = re.compile(r"[abcghj-mo-su-xz:/]|\d-")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([\s.,'\u2019])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d*)?")
_PRICE = re.compile(r"^([-+]?)[$€£¥] ?(?=-?\d)|(?<=\d)\s?€$")
_MISTYPED = re.compile(
    r"[-+<>~($€£\s]*(\d*[.,]\d\S*|\d+[^\w\s]*)\s?[%€]?|#[A-Z/0]+[!?]|#{2,}|[-?]|\*\*?"
)


def number(cell: str, decimal: str, thousands: bool = False) -> float | None:
    """The value, NaN for a missing one, or None for text.

    `thousands` lets the mark that is not `decimal` group digits. Spaces and apostrophes always may.
    """
    if decimal == "." and _NUMBER.fullmatch(cell):
        return float(cell)
    text = cell.lower()
    if text in MISSING:
        return math.nan
    if _NO_NUMBER.search(text):  # Most dates and labels end here.
        return None
    if "$" in text or not text.isascii():
        text = _PRICE.sub(r"\1", text.translate(_SIGNS))
    text = text.replace("d", "e")
    other = "," if decimal == "." else "."
    if (grouped := _GROUPED.fullmatch(text)) and grouped[1] != decimal:
        text = text.replace(grouped[1], "") if thousands or grouped[1] != other else text
    if other in text:
        return None
    text = text.replace(",", ".")
    return float(text) if _NUMBER.fullmatch(text) else None


def numbers(
    texts: Sequence[str], decimal: str, thousands: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """The values, with NaN for words, and the words, with "" for values. See `among_labels`."""
    found = [number(text.strip(), decimal, thousands) for text in texts]
    words = [
        text if value is None or (math.isnan(value) and text.strip() not in _NO_LABEL) else ""
        for text, value in zip(texts, found, strict=True)
    ]
    return np.array(found, float), np.array(words, object)


def among_labels(words: np.ndarray, values: np.ndarray, are_units: bool) -> np.ndarray:
    """A column's words. One such as None marks a missing value, unless the others are labels."""
    spelled = dict.fromkeys(filter(None, words))
    if not (missing := [x for x in spelled if x.strip().lower() in MISSING]):
        return words
    other = next((x for x in spelled if x not in missing), "")
    if are_units or (kind(other) == "word" and not np.isfinite(values).any()):
        return words
    return np.where(np.isin(words, missing), "", words)


def marks(cell: str) -> str:
    """The decimal marks under which the cell is a number."""
    return "".join(mark for mark in ".," if number(cell, mark, thousands=True) is not None)


def may_group(column: Sequence[str], mark: str) -> bool:
    """Whether it is like 987, 1.020 or 987, 994, 1.023.

    No program writes decimals both with and without zeros, and few measurements that are whole in
    the hundreds have three decimals below that.
    """
    hundreds = sum(bool(re.fullmatch(r"[1-9]\d\d", cell)) for cell in column)
    marked = [cell for cell in column if mark in cell and cell != "."]
    has_zero = any(re.fullmatch(r"[1-9]\d{0,2}.\d\d0", cell) for cell in marked)
    are_small = bool(marked) and all(re.fullmatch(r"[1-9]\d?.\d{3}", cell) for cell in marked)
    return (hundreds > 0 and has_zero) or (hundreds > 1 and are_small)


def has_number(row: Iterable[str]) -> bool:
    return any(map(marks, filter(None, row)))


def kind(cell: str) -> str:
    """``"blank"``, ``"number"``, ``"date"`` or ``"word"``, before the decimal mark is known.

    A mistyped number counts as one, so that its row is reported and not taken for a header.
    """
    if not cell:
        return "blank"
    if _NUMBER.fullmatch(cell) or marks(cell):
        return "number"
    if looks_like_date(cell):
        return "date"
    return "number" if _MISTYPED.fullmatch(cell) else "word"


def joined_headings(levels: list[list[str]]) -> list[str]:
    """One heading a column, from rows of them such as ``Close, High`` above ``AAPL, AAPL``."""
    varying = [level for level in levels if len(set(level) - {""}) > 1] or levels[:1]
    filled = [x for x in varying if len(set(x[1:]) - {""}) > 1] or varying
    return [" ".join(filter(None, parts)) for parts in zip(*filled, strict=True)]
