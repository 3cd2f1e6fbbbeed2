"""A table of numbers and labels, from a text file or from R."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from sbi_meta.core import checks
from sbi_meta.core.timeline import is_monotone
from sbi_meta.io.text import option
from sbi_meta.storage import cells, headings


@dataclass
class Table:
    """Cells as floats. A cell that holds text is NaN in `values` and is kept in `words`."""

    source: str
    names: list[str]  # Empty for a column without a heading.
    values: np.ndarray
    words: dict[int, dict[int, str]] = field(default_factory=dict)  # By column, then row.
    lines: Sequence[int] | None = None  # Each row's line in a text file.
    # For each empty row: how many rows of data precede it, its line, and whether it has cells.
    gaps: list[tuple[int, int, bool]] = field(default_factory=list)
    repeats_header: bool = False
    may_have_row_names: bool = True  # An R matrix keeps them apart from its values.
    _codes: dict[int, np.ndarray] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.values.ndim == 2 and not self.values.size:
            raise ValueError(f"{self.source} has no rows or no columns. Check the file.")

    @property
    def columns(self) -> range:
        return range(len(self.names))

    def name(self, column: int) -> str:
        return self.names[column] or f"V{column + 1}"

    def place(self, row: int) -> str:
        where = f"row {row + 1}" if self.lines is None else f"line {self.lines[row]}"
        return f"{self.source}, {where}"

    def having(self, role: re.Pattern[str], among: Sequence[int]) -> list[int]:
        return [k for k in among if role.fullmatch(headings.plain(self.names[k]))]

    def find(self, argument: str, wanted: str | int) -> int:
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
        if not (words := self.words.get(column)):
            return False
        numbers = np.isfinite(self.values[:, column]).sum()
        return len(words) > numbers and cells.kind(next(iter(words.values()))) != "number"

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

    def refuse_text(self, columns: Sequence[int], rows: np.ndarray | None = None) -> None:
        wrong = []
        for k in filter(self.words.get, columns):
            found = list(self.words[k]) if rows is None else rows[np.isin(rows, [*self.words[k]])]
            wrong += [(row, self.words[k][row], k) for row in found[:1]]
        if wrong:
            row, cell, column = min(wrong)
            remedy = "Mend the cell, or write NA for a missing value"
            if cells.marks(cell):
                remedy = f"Use one decimal mark, and give {option('decimal', 'point or comma')}"
            elif cell in self.names:
                remedy = "If jobs wrote different headers, give their files separately"
            raise ValueError(
                f"{self.place(row)}: {cell[:40]!r} in column {self.name(column)} is not a number. "
                f"{remedy}."
            )

    def numbers(
        self, columns: Sequence[int], column_major: bool = False, last_use: bool = False
    ) -> np.ndarray:
        """Those columns, none of which may hold text. A `last_use` overwrites the table."""
        self.refuse_text(columns)
        if column_major:
            return self.values[:, columns]
        is_run = len(columns) and (np.diff(columns) == 1).all()  # A slice is several times as fast.
        wanted = slice(columns[0], columns[-1] + 1) if is_run else list(columns)
        size, width = len(self.values), len(columns)
        if last_use and self.values.flags.c_contiguous and 2 * width > len(self.names):
            packed = self.values.reshape(-1)[: size * width].reshape(size, width)
            for start in range(0, size, step := 1 + 50_000 // width):
                packed[start : start + step] = self.values[start : start + step, wanted].copy()
            return packed
        return np.array(self.values[:, wanted], order="C")

    def cell(self, row: int, column: int) -> str:
        return self.words.get(column, {}).get(row, "")

    def cells(self, column: int, rows: np.ndarray | None = None) -> list[str]:
        """Every cell, or those of `rows`, as text: empty where it is missing."""
        words, numbers = self.words.get(column, {}), self.values[:, column]
        values = (
            enumerate(numbers.tolist()) if rows is None else zip(rows, numbers[rows], strict=True)
        )
        return [words.get(row, "") if x != x else f"{x:.16g}" for row, x in values]

    def codes(self, column: int) -> np.ndarray:
        """A number for each row, equal where the cells are, with labels in order of appearance."""
        if column not in self.words:
            return self.values[:, column]
        if column not in self._codes:
            seen: dict[str, int] = {}
            numbers = (seen.setdefault(label, len(seen)) for label in self.cells(column))
            self._codes[column] = np.fromiter(numbers, float)
        return self._codes[column]


def distinct(values: np.ndarray) -> int:
    """How many different values there are. Times are mostly in order, and need no sorting."""
    values = values if is_monotone(values) else np.sort(values)
    both_missing = np.isnan(values[:-1])  # They are sorted last.
    return min(len(values), 1) + int(np.count_nonzero((values[1:] != values[:-1]) & ~both_missing))
