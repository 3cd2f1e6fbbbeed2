"""The table that every format is read into: numbers, and the words among them."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any, Self

import numpy as np

from sbi_meta.core import checks
from sbi_meta.core.timeline import is_monotone
from sbi_meta.io.options import option, several, warn
from sbi_meta.storage import cells, headings
from sbi_meta.storage.integrity import damaged

_NINES = [float("9" * n + end) for n in range(2, 8) for end in ("", ".9", ".99")]
# Agencies' codes for a missing value, in single precision as some formats hold them.
_SENTINELS = np.array([-x for x in _NINES] + [x for x in _NINES if x > 100], np.float32)
_SUMMARY = re.compile(r"(grand )?(total|sum|summe|gesamt|mean|average)s?:?", re.IGNORECASE)


@dataclass
class Table:
    """Cells as floats. A cell that holds text is NaN in `values` and is kept in `words`."""

    source: str
    names: list[str]  # Empty for a column without a heading.
    values: np.ndarray
    words: dict[int, np.ndarray] = field(default_factory=dict)  # By column; "" in other cells.
    lines: Any = None  # Each row's line in a text file.
    # For each empty row: how many rows of data precede it, its line, and whether it has cells.
    gaps: list[tuple[int, int, bool]] = field(default_factory=list)
    repeats_header: bool = False
    may_have_row_names: bool = True  # An R matrix keeps them apart from its values.
    _codes: dict[int, np.ndarray] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not self.values.size:
            raise ValueError(f"{self.source} has no rows or no columns. Check the file.")
        if len(self.names) != self.values.shape[1]:
            raise damaged(self.source, "its names do not match its columns")
        self.words = {k: column for k, column in self.words.items() if any(column)}

    @classmethod
    def of_matrix(cls, source: str, values: np.ndarray, names: Sequence[str] = ()) -> Self:
        values = values.reshape(len(values), *values.shape[1:2] or [1]).astype(float, copy=False)
        return cls(source, list(names or [""] * values.shape[1]), values, may_have_row_names=False)

    @classmethod
    def of_columns(cls, source: str, names: list[str], columns: list[Any]) -> Self:
        """Each column is an array of floats, or a list of strings."""
        words = {}
        for k, column in enumerate(columns):
            if isinstance(column, list):
                columns[k], words[k] = cells.numbers(column, ".")
        return cls(source, names, np.column_stack(columns), words)

    @property
    def columns(self) -> range:
        return range(len(self.names))

    def name(self, column: int) -> str:
        return self.names[column] or f"V{column + 1}"

    def listed(self, columns: Iterable[int]) -> str:
        return checks.some(list(map(self.name, columns)))

    def place(self, row: int) -> str:
        where = f"row {row + 1}" if self.lines is None else f"line {self.lines[row]}"
        return f"{self.source}, {where}"

    def having(self, role: re.Pattern[str], among: Iterable[int]) -> list[int]:
        return [k for k in among if role.fullmatch(headings.plain(self.names[k]))]

    def find(self, argument: str, wanted: Any) -> list[int]:
        return [self._find(argument, each) for each in several(wanted)]

    def _find(self, argument: str, wanted: str | int) -> int:
        """The column with that heading, in any letter case, or at that position from 1."""
        names = [self.name(k) for k in self.columns]
        for spell in (str, str.casefold, lambda name: headings.split_label(name)[0]):
            found = [k for k, name in enumerate(names) if spell(name) == spell(str(wanted))]
            if len(found) == 1 and isinstance(wanted, str):
                return found[0]
            if found and isinstance(wanted, str):
                raise ValueError(
                    f"{self.source} has {len(found)} columns called {wanted!r}. Give {argument} "
                    f"as a position: {checks.some([k + 1 for k in found])}."
                )
        if str(wanted).isdecimal() and 1 <= int(wanted) <= len(names):
            return int(wanted) - 1
        raise ValueError(
            f"{argument} is {wanted!r}{checks.suggestion(wanted, names)}, but the columns of "
            f"{self.source} are {checks.some(names, 25)}. Give one of them, or a position from 1."
        )

    def is_text(self, column: int) -> bool:
        """Whether it holds labels or dates, and not numbers, well typed or not."""
        return self.is_label(column) and bool(np.isnan(self.values[:, column]).all())

    def is_label(self, column: int) -> bool:
        """Whether it is text, but perhaps for a stray number."""
        return self.is_mostly_text(column) and cells.kind(self.words_in(column)[0]) != "number"

    def is_mostly_text(self, column: int) -> bool:
        words = len(self.words_in(column))
        return bool(words and words > np.isfinite(self.values[:, column]).sum())

    def is_whole(self, column: int) -> bool:
        values = self.values[:, column]
        return bool((values == np.floor(values)).all())

    def counts_rows(self, column: int) -> bool:
        """Whether it runs 1, 2, 3 or 0, 1, 2, perhaps starting again where files were joined."""
        values = self.values[:, column]
        if len(values) < 2 or values[0] not in (0, 1) or values[1] != values[0] + 1:
            return False
        restarts = (values[1:] == values[0]) & self.repeats_header
        return bool(((np.diff(values) == 1) | restarts).all())

    def row_names(self) -> list[int]:
        """The columns that R, pandas or a spreadsheet added to label the rows."""
        if not self.may_have_row_names:
            return []
        found = []
        for k in self.columns[:-1]:
            heading = headings.plain(self.names[k])
            if not any(self.names):
                is_label = k == 0 and (self.is_text(k) or self.counts_rows(k))
            elif self.names[k] in headings.COUNTERS or (k and not heading):
                is_label = self.counts_rows(k)  # Row names that were read as data and saved again.
            else:
                is_label = bool(headings.ROW_NAMES.fullmatch(heading)) and (
                    heading != "index" or self.is_text(k) or self.is_whole(k)
                )
            if not is_label:
                break
            found.append(k)
        return found

    def refuse_total(self) -> None:
        """A label that has other rows too is a unit."""
        if _SUMMARY.fullmatch(label := self.text(0)[-1]) and label not in self.text(0)[:-1]:
            raise ValueError(
                f"{self.place(len(self.values) - 1)} is headed {label!r}, so it sums up the rows "
                "above. Remove it, or start it with '# '."
            )

    def blank(self, codes: list[str]) -> None:
        """Make a missing value of each cell that holds one of these words."""
        for code, column in product(codes, self.words.values()):
            column[column == code] = ""
        self.__post_init__()

    def refuse_text(self, columns: Sequence[int], rows: np.ndarray | None = None) -> None:
        wrong = []
        for k in filter(self.words.__contains__, columns):
            found = (
                np.flatnonzero(self.words[k]) if rows is None else rows[self.words[k][rows] != ""]
            )
            wrong += [(row, self.words[k][row], k) for row in found[:1]]
        if wrong:
            row, cell, column = min(wrong)
            as_missing = f"give {option('missing', repr(cell[:40]))}"
            remedy = f"Mend the cell, or if it marks a missing value, {as_missing}"
            if cells.marks(cell):
                remedy = f"Use one decimal mark, and give {option('decimal', 'point or comma')}"
            elif cell in self.names:
                remedy = "If jobs wrote different headers, give their files separately"
            elif cell[0] in "<>≤≥":
                remedy = f"It is only a bound. To leave it out, which can bias a fit, {as_missing}"
            elif any(map(str.isdigit, cell)):
                remedy = "Write it as a plain number, or NA for a missing value"
            raise ValueError(
                f"{self.place(row)}: {cell[:40]!r} in column {self.name(column)} is not a number. "
                f"{remedy}."
            )

    def numbers(self, columns: Sequence[int], last_use: bool = False) -> np.ndarray:
        """Those columns, none of which may hold text. A `last_use` overwrites the table."""
        self.refuse_text(columns)
        is_run = len(columns) and (np.diff(columns) == 1).all()  # A slice is several times as fast.
        wanted = slice(columns[0], columns[-1] + 1) if is_run else list(columns)
        size, width = len(self.values), len(columns)
        if last_use and self.values.flags.c_contiguous and 2 * width > len(self.names):
            packed = self.values.reshape(-1)[: size * width].reshape(size, width)
            for start in range(0, size, step := 1 + 50_000 // width):
                packed[start : start + step] = self.values[start : start + step, wanted].copy()
            return packed
        return np.array(self.values[:, wanted], order="C")

    def text(self, column: int) -> np.ndarray:
        """Each cell's word, or "" if it has none."""
        return self.words.get(column, np.broadcast_to(np.array("", object), len(self.values)))

    def words_in(self, column: int) -> list[str]:
        return list(filter(None, self.words.get(column, ())))

    def cells(self, column: int, rows: Any = slice(None)) -> list[str]:
        """Every cell, or those of `rows`, as text: empty where it is missing."""
        texts, values = self.text(column)[rows].copy(), self.values[rows, column]
        texts[~np.isnan(values)] = [f"{x:.16g}" for x in values[~np.isnan(values)].tolist()]
        return texts.tolist()

    def codes(self, column: int) -> np.ndarray:
        """A number for each row, equal where the cells are, with labels in order of appearance."""
        if column not in self.words:
            return self.values[:, column]
        if column not in self._codes:
            seen: dict[str, int] = {}
            numbers = (seen.setdefault(label, len(seen)) for label in self.cells(column))
            self._codes[column] = np.fromiter(numbers, float)
        return self._codes[column]


def without(columns: Iterable[int], *others: Iterable[int]) -> list[int]:
    return sorted(set(columns).difference(*others))


def ranks(values: np.ndarray) -> np.ndarray:
    """As `np.unique` with `return_inverse`, in under half the memory."""
    return np.searchsorted(np.unique(values), values)


def groups(*columns: np.ndarray) -> np.ndarray:
    """A number for each distinct row of these columns, from 0 in order of first appearance."""
    # Sorting only the first row of each run is far quicker.
    starts = np.flatnonzero(np.r_[True, np.any([x[1:] != x[:-1] for x in columns], axis=0)])
    key: Any = 0
    for column in columns:
        key = ranks(key * len(starts) + ranks(column[starts]))
    np.minimum.at(firsts := np.full(key.max() + 1, len(columns[0])), key, starts)
    return ranks(firsts)[key].repeat(np.diff(starts, append=len(columns[0])))


def first_rows(group: np.ndarray) -> np.ndarray:
    """Where each of some `groups` first appears."""
    return np.searchsorted(np.maximum.accumulate(group), np.arange(group.max() + 1))


def distinct(*columns: np.ndarray) -> int:
    """How many different rows there are. Times are mostly in order, and need no sorting."""
    values = groups(*columns) if columns[1:] else columns[0]
    if not is_monotone(values):
        return len(np.unique(values))
    return min(len(values), 1) + int(np.count_nonzero(values[1:] != values[:-1]))


def with_missing(values: np.ndarray, named: list[float], where: str) -> np.ndarray:
    """Put NaN in place of the `named` codes, and point out numbers that look like such codes."""
    for code in named:
        values[(values == code) | (values == np.float32(code))] = np.nan
    flat = values.ravel("K")
    far = np.r_[flat[flat <= -99], flat[flat >= 99]].clip(-1e9, 1e9).astype(np.float32)
    for code in () if np.isnan(named).any() else np.unique(far[np.isin(far, _SENTINELS)]):
        # A true value has neighbours. Counts are often 999, so that must stand far out.
        near = far > code / 2 if code > 0 else np.abs(far - code) < -code / 100
        if 2 * (count := np.count_nonzero(far == code)) >= np.count_nonzero(near):
            warn(
                f"{where} has {code:.7g} in {count} cell(s), read as a number. If it marks a "
                f"missing value, give {option('missing', f'{code:.7g}')}; if not, give none."
            )
    return values
