"""The table that every format is read into: numbers, and the words among them."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import product, takewhile
from typing import Any, Self

import numpy as np

from sbi_meta.core import checks
from sbi_meta.core.checks import damaged
from sbi_meta.core.texts import factorise
from sbi_meta.times.table import cells, headings
from sbi_meta.times.table.options import option, several, warn
from sbi_meta.times.timeline import is_monotone

_NINES = [sign * (10**k - 1.0) for k in range(2, 8) for sign in (-1, 1)]
_CODES = [float(f"{x:.0f}{end}") for x in _NINES if x != 99 for end in ("", ".9", ".99")]
# Agencies' codes for a missing value, also as formats in single precision hold them.
_SENTINELS = {float(np.float32(x)): x for x in _CODES} | {x: x for x in _CODES}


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
    # The title above each header, by how many rows of data precede it.
    titles: dict[int, str] = field(default_factory=dict)
    may_name_rows: bool = True  # An R matrix keeps them apart from its values.
    epoch: str = "1899-12-30"  # The day that a spreadsheet's serial numbers count from.
    # By column: the text of numeric labels, where it tells apart such as 1.1 and 1.10.
    spelled: dict[int, np.ndarray] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not self.values.size:
            raise ValueError(f"{self.source} has no rows or no columns. Check the file.")
        if len(self.names) != self.values.shape[1]:
            raise damaged(self.source, "its names do not match its columns")
        self.words = {k: column for k, column in self.words.items() if any(column)}
        self.columns = range(len(self.names))
        self.second_header = min(filter(None, self.titles), default=0)
        self._no_words = np.broadcast_to(np.array("", object), len(self.values))
        self._codes: dict[int, np.ndarray] = {}
        self.dates: dict[Any, dict[str, np.ndarray]] = {}  # What `digits` has made of a column.
        self.plain = list(map(headings.plain, self.names))

    @classmethod
    def of_matrix(cls, source: str, values: np.ndarray, names: Sequence[str] = ()) -> Self:
        values = values.reshape(len(values), *values.shape[1:2] or [1]).astype(float, copy=False)
        return cls(source, list(names or [""] * values.shape[1]), values, may_name_rows=False)

    @classmethod
    def of_columns(cls, source: str, names: list[str], columns: list[Any]) -> Self:
        """Each column is an array of floats, or a list of strings."""
        words, spelled = {}, {}
        for k, column in enumerate(columns):
            if isinstance(column, list):
                texts, which = factorise(column)
                columns[k], words[k] = (x[which] for x in cells.numbers(texts, "."))
                words[k] = cells.among_labels(words[k], columns[k], headings.names_units(names[k]))
                if headings.may_label(names[k]):
                    spelled[k] = np.array(column, object)
        table = cls(source, names, np.column_stack(columns), words)
        table.spell(spelled)
        return table

    def spell(self, texts: dict[int, np.ndarray]) -> None:
        """Keep the text of columns in which one decimal number is written in several ways."""
        for k, column in texts.items():
            values = self.values[:, k]
            is_decimal = np.isfinite(values) & (values != np.floor(values))
            own = [x.strip(' "') for x in column[is_decimal]]
            if len(set(own)) > len(np.unique(values[is_decimal])):
                self.spelled[k] = np.full(len(values), "", object)
                self.spelled[k][is_decimal] = own

    def name(self, column: int) -> str:
        return self.names[column] or f"V{column + 1}"

    def listed(self, columns: Iterable[int]) -> str:
        return checks.some(list(map(self.name, columns)))

    def place(self, row: int) -> str:
        where = f"row {row + 1}" if self.lines is None else f"line {self.lines[row]}"
        return f"{self.source}, {where}"

    def having(self, role: re.Pattern[str], among: Iterable[int]) -> list[int]:
        return [k for k in among if role.fullmatch(self.plain[k])]

    def find(self, argument: str, wanted: Any) -> list[int]:
        return [self._find(argument, each) for each in several(wanted)]

    def _find(self, argument: str, wanted: str | int) -> int:
        """The column with that heading, in any letter case, or at that position from 1."""
        names = [self.name(k) for k in self.columns]
        spellings = str, str.casefold, lambda name: headings.split_label(name)[0]
        for spell in spellings if isinstance(wanted, str) else ():
            if found := [k for k, name in enumerate(names) if spell(name) == spell(str(wanted))]:
                if len(found) == 1:
                    return found[0]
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
        words = self.words_in(column)
        is_most = bool(words and len(words) > np.isfinite(self.values[:, column]).sum())
        first = next((x for x in words if x.strip().lower() not in cells.MISSING), "")
        return is_most and cells.kind(first) != "number"

    def is_whole(self, column: int) -> bool:
        values = self.values[:, column]
        return bool((values == np.floor(values)).all() and np.isfinite(values).all())

    def counts_rows(self, column: int) -> bool:
        """Whether it runs 1, 2, 3 or 0, 1, 2, perhaps starting again where files were joined."""
        values = self.values[:, column]
        if len(values) < 2 or values[0] not in (0, 1) or values[1] != values[0] + 1:
            return False
        restarts = (values[1:] == values[0]) & bool(self.second_header)
        return bool(((np.diff(values) == 1) | restarts).all())

    def numbers_rows(self, column: int) -> bool:
        """Whether it holds the rows' numbers, perhaps from before they were sorted."""
        values = np.sort(self.values[:, column])
        return self.counts_rows(column) or (self.is_whole(column) and (np.diff(values) == 1).all())

    def row_names(self) -> list[int]:
        """The columns that R, pandas or a spreadsheet added to label the rows."""
        return list(takewhile(self._names_rows, self.columns[:-1])) if self.may_name_rows else []

    def _names_rows(self, k: int) -> bool:
        if not any(self.names):
            return k == 0 and (self.is_text(k) or self.counts_rows(k))
        if self.names[k] in headings.COUNTERS or (k and not self.plain[k]):
            return self.counts_rows(k)  # Row names that were read as data and saved again.
        if self.plain[k] == "index":
            return self.is_text(k) or self.is_whole(k)
        return bool(headings.ROW_NAMES.fullmatch(self.plain[k]))

    def refuse_total(self, untimed: bool = False) -> None:
        """A first or last row may sum up the others. A label that has other rows too is a unit."""
        last = len(self.values) - 1
        for row in {0, last} if untimed else {last}:
            lone = (x[row] for x in self.words.values() if x[row] and (x == x[row]).sum() == 1)
            label = next(lone, "")
            is_named = row == last and headings.TOTAL.fullmatch(label) and label == self.text(0)[-1]
            is_hinted = untimed and headings.TOTAL_WORD.search(label)
            signs = signs_of_total(self.values, row) if is_hinted or (untimed and last > 2) else 0
            if is_named or (label and signs > (0 if is_hinted else 4)):
                raise ValueError(
                    f"{self.place(row)} is headed {label!r}, and sums up the other rows. "
                    "Remove it, or start it with '# '."
                )
            if is_hinted or signs > 1:
                warn(f"{self.place(row)} was read as data. If it sums up the others, remove it.")

    def part(self, rows: np.ndarray) -> Self:
        words = {k: column[rows] for k, column in self.words.items()}
        lines = None if self.lines is None else np.asarray(self.lines)[rows]
        part = replace(self, values=self.values[rows], words=words, lines=lines, titles={})
        part.plain, part.spelled = self.plain, {k: x[rows] for k, x in self.spelled.items()}
        return part

    def with_titles(self) -> Self:
        """Tables that share times, under titles of their own, get a column of those."""
        n, size, titles = self.second_header, len(self.values), list(self.titles.values())
        if not (0 < n < size and all(titles) and titles[0] != titles[1]):
            return self
        if len(self.names) < 2 or not np.isin(self.codes(0)[n:], self.codes(0)[:n]).any():
            return self
        column = np.array(titles, object).repeat(np.diff([*self.titles, size]))
        words = self.words | {len(self.names): column}
        values = np.c_[self.values, np.full(size, np.nan)]
        return replace(self, names=[*self.names, "title"], values=values, words=words)

    def fill_down(self) -> None:
        """A spreadsheet saves a merged cell, such as a year or a town, in its first row only."""
        years, merged = self.having(headings.PARTS["year"], self.columns), 0
        if any(map(self._has_a_date_a_row, self.words)):  # Empty cells are then missing values.
            years = []
        for k in (k for k in self.columns if k in years or (k == merged and self.is_text(k))):
            column = self.words.get(k, self.values[:, k])
            tops = np.flatnonzero(is_top := (self.text(k) != "") | ~np.isnan(self.values[:, k]))
            if not is_top[0] or 2 * len(tops) > len(column):
                continue
            # Labels that recur are no merged cells: the others are just empty.
            if k in years or distinct(*(self.codes(j)[tops] for j in range(k + 1))) == len(tops):
                column[:], merged = column[tops][np.cumsum(is_top) - 1], merged + 1
                self._codes, self.dates = {}, {}

    def _has_a_date_a_row(self, k: int) -> bool:
        is_dated = (
            bool(re.search(r"\d{4}", first := self.text(k)[0])) and cells.kind(first) == "date"
        )
        return is_dated and distinct(self.codes(k)) == len(self.values)

    def blank(self, codes: list[str]) -> None:
        """Make a missing value of each cell that holds one of these words."""
        for code, column in product(codes, self.words.values()):
            column[column == code] = ""
        self.__post_init__()

    def refuse_text(self, columns: Sequence[int], rows: Any = None, otherwise: str = "") -> None:
        kept = slice(None) if rows is None else rows
        faults = ((k, self.words[k][kept].astype(bool)) for k in columns if k in self.words)
        if wrong := [(is_word.argmax(), k) for k, is_word in faults if is_word.any()]:
            first, column = min(wrong)
            cell = self.words[column][row := np.arange(len(self.values))[kept][first]]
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
                f"{remedy}{otherwise}."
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
        return self.words.get(column, self._no_words)

    def words_in(self, column: int) -> list[str]:
        return list(filter(None, self.words.get(column, ())))

    def cells(self, column: int, rows: Any = slice(None)) -> list[str]:
        """Every cell, or those of `rows`, as text: empty where it is missing."""
        texts, values = self.text(column)[rows].copy(), self.values[rows, column]
        texts[~np.isnan(values)] = [f"{x:.16g}" for x in values[~np.isnan(values)].tolist()]
        if column in self.spelled:
            texts = np.where((own := self.spelled[column][rows]) != "", own, texts)
        return texts.tolist()

    def codes(self, column: int) -> np.ndarray:
        """A number for each row, equal where the cells are, with labels in order of appearance."""
        if column not in self.words and column not in self.spelled:
            return self.values[:, column]
        if column not in self._codes:
            self._codes[column] = factorise(self.cells(column))[1].astype(float)
        return self._codes[column]


def without(columns: Iterable[int], *others: Iterable[int]) -> list[int]:
    return sorted(set(columns).difference(*others))


def ranks(values: np.ndarray) -> np.ndarray:
    """Leaner than `return_inverse`. Asking for counts avoids NumPy's slow hashing of integers."""
    is_small = 0 <= values.min() <= values.max() < 2 * len(values)
    if is_small and ((codes := values.astype(np.int64)) == values).all():  # These need no sorting.
        return (np.cumsum(np.bincount(codes) > 0) - 1)[codes]
    return np.searchsorted(np.unique(values, return_counts=True)[0], values)


def groups(*columns: np.ndarray) -> np.ndarray:
    """A number for each distinct row of these columns, from 0 in order of first appearance."""
    # Sorting only the first row of each run is far quicker.
    starts = np.flatnonzero(np.r_[True, np.any([x[1:] != x[:-1] for x in columns], axis=0)])
    key = ranks(columns[0][starts])
    for column in columns[1:]:
        key = ranks(ranks(column[starts]) * (key.max() + 1) + key)
    np.minimum.at(firsts := np.full(key.max() + 1, len(columns[0])), key, starts)
    return ranks(firsts)[key].repeat(np.diff(starts, append=len(columns[0])))


def first_rows(group: np.ndarray) -> np.ndarray:
    """Where each of some `groups` first appears."""
    return np.searchsorted(np.maximum.accumulate(group), np.arange(group.max() + 1))


def distinct(*columns: np.ndarray) -> int:
    """How many different rows there are. Times are mostly in order, and need no sorting."""
    values = groups(*columns).astype(float) if columns[1:] else columns[0]
    if not is_monotone(values):
        return len(np.unique(values))
    return min(len(values), 1) + int(np.count_nonzero(values[1:] != values[:-1]))


def often_repeat(times: np.ndarray) -> bool:
    """Whether a third are repeats: too many for rows that were entered twice."""
    return 3 * distinct(times) <= 2 * len(times)


def signs_of_total(values: np.ndarray, row: int) -> int:
    """How many numbers add up to those of `row`, less one for each column where some could have."""
    own = np.abs(np.nan_to_num(values[row], posinf=0, neginf=0))
    sample = np.abs(values[:: 1 + len(values) // 1000])  # It rules out most columns cheaply.
    with np.errstate(all="ignore"):
        sizes = np.abs(values[:, (kept := np.nansum(sample, axis=0) < 2.01 * own)])
        fits = np.abs(np.nansum(sizes, axis=0) / 2 - own[kept]) < (own[kept] / 2000).clip(max=0.2)
    terms = (sizes > 0).sum(axis=0) - 1
    return int(terms[fits & (terms > 1)].sum() - np.count_nonzero(own))


def with_missing(values: np.ndarray, named: list[float], where: str) -> np.ndarray:
    """Put NaN in place of the `named` codes, and point out numbers that look like such codes."""
    for code in named:
        values[values == (code if code in values else np.float32(code))] = np.nan
    if np.isnan(named).any():  # The user said that there are no other codes.
        return values
    flat = values.ravel("K")
    if not (far := flat[(flat <= -99) | (flat >= 99)]).size:
        return values
    # This leaves out -1e7, to which single precision rounds -9999999.9.
    nines = far[np.abs(far.clip(-1e8, 1e8)) % 100 >= 99]
    for held in sorted(_SENTINELS.keys() & nines.tolist()):
        # A real value has others near it, and a code does not. A count may well be 999, so a
        # positive code must lie far above the rest.
        near = far > held / 2 if held > 0 else (far > 1.01 * held) & (far < 0.99 * held)
        if 2 * (count := np.count_nonzero(far == held)) >= np.count_nonzero(near):
            code_text = f"{_SENTINELS[held]:.10g}"
            warn(
                f"{where} has {code_text} in {count} cell(s), read as a number. If it marks a "
                f"missing value, give {option('missing', code_text)}; if not, give none."
            )
    return values


def column_cells(values: Any) -> Any:
    """An array of floats, or a list of strings."""
    import pandas as pd

    if hasattr((column := pd.Series(values)).dtype, "freq"):  # A period.
        column = column.dt.start_time
    if column.dtype.kind in "fiub":
        return column.to_numpy(float, na_value=float("nan"))
    return column.astype(str).where(column.notna(), "").tolist()
