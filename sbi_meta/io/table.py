"""The one table reader, for simulations and observations alike."""

import array
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import IO

import numpy as np

from sbi_meta import checks, doubts, limits
from sbi_meta.io import bulk, cells, headings, text
from sbi_meta.io.dialect import Dialect, detect, trimmed
from sbi_meta.io.text import ReadingWarning, Row, TextOptions, option

BULK_FROM = 500_000  # Characters. Below this, importing the fast parser costs more than it saves.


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
        words = self.words.get(column)
        if not words or not np.isnan(self.values[:, column]).all():
            return False
        return cells.kind(next(iter(words.values()))) != "number"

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
            elif heading in ("x", "1", "#", "row") or (k and not heading):
                is_label = self.counts_rows(k)  # Row names that were read as data and saved again.
            else:
                is_label = bool(headings.ROW_NAMES.fullmatch(heading)) and (
                    heading != "index" or self.is_text(k) or self.is_whole(k)
                )
            if not is_label:
                break
            found.append(k)
        return found

    def numbers(self, columns: Sequence[int]) -> np.ndarray:
        """A new array of those columns, none of which may hold text."""
        wrong = [(*next(iter(self.words[k].items())), k) for k in columns if k in self.words]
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
        return self.values.take(columns, axis=1)

    def codes(self, column: int) -> np.ndarray:
        """A number for each row, equal where the cells are, with labels in order of appearance."""
        words = self.words.get(column)
        values = self.values[:, column]
        if not words:
            return values
        seen: dict[str, int] = {}
        labels = (words.get(row) or repr(value) for row, value in enumerate(values.tolist()))
        return np.array([seen.setdefault(label, len(seen)) for label in labels], dtype=float)


def read_table(file: IO[bytes], name: str, options: TextOptions) -> Table:
    with text.decoded(file, name, options.encoding) as source:
        dialect = detect(source, options)
        source.restart(dialect.lines_above)
        body = _Body(name, dialect)
        line = dialect.lines_above + 1
        while block := source.lines():
            for _ in range(20):  # Do not stop inside a quoted cell.
                if '"' not in block or block.count('"') % 2 == 0:
                    break
                block += source.lines(0)
            line += body.add_block(block, line)
    table = body.finished()
    notes = []
    if source.ends_in_mid_line:
        notes.append(
            f"{name} has no line ending after its last row. If the file was cut short, its last "
            "number is incomplete; if not, end the line."
        )
    if source.guessed_code_page and (guessed := [x for x in table.names if not x.isascii()]):
        notes.append(
            f"{name} is not UTF-8, and was read as Windows-1252. If the heading {guessed[0]!r} "
            f"is wrong, give {option('encoding', 'NAME')}."
        )
    doubts.warn(map(ReadingWarning, notes))
    return table


class _Body:
    """Collects the rows below the header."""

    def __init__(self, name: str, dialect: Dialect) -> None:
        self.dialect = dialect
        self.values = array.array("d")  # Grows in place, so the table is never held twice.
        self.lines = array.array("q")
        self.table = Table(name, dialect.names or [""] * dialect.width, np.empty(0))
        self.header = _folded(dialect.header.cells) if dialect.header else None
        self.titles = [_folded(row.cells) for row in dialect.titles]
        self.held: list[Row] = []  # Lone words, which are a title if a header comes next.
        self.follows_header = False
        self.plain = re.compile(rf'[-+\deE "{re.escape(dialect.delimiter + dialect.decimal)}]*')

    def add_block(self, block: str, line: int) -> int:
        """Add whole lines, numbered from `line`, and return how many there were."""
        header = self.dialect.header
        values = None
        if len(block) >= BULK_FROM and not self.held and not (header and header.raw in block):
            values = bulk.parse(block, self.dialect)
        if values is None:
            lines = block.split("\n")[:-1]
            for row in text.rows(lines, line, self.dialect.delimiter, self.table.source):
                self._sort(row)
        else:
            self.values.frombytes(values.data.cast("B"))
            self.lines.extend(range(line, line + len(values)))
            self.follows_header = False
        if len(self.values) > limits.MAX_VALUES:
            raise ValueError(
                f"{self.table.source} is over the limit of {limits.MAX_VALUES:,} values. "
                "Store fewer."
            )
        return len(lines) if values is None else len(values)

    def finished(self) -> Table:
        self._add_held()
        table = self.table
        if not self.lines:
            raise ValueError(f"{table.source} has a header but no rows. Check the file.")
        table.values = np.frombuffer(self.values).reshape(-1, self.dialect.width)
        table.lines = self.lines
        # A table that starts further right in a spreadsheet has empty columns before it.
        margin = 0
        while margin + 1 < len(table.names) and self._is_empty(margin):
            margin += 1
        table.names, table.values = table.names[margin:], table.values[:, margin:]
        table.words = {k - margin: words for k, words in table.words.items()}
        return table

    def _is_empty(self, column: int) -> bool:
        table = self.table
        has_text = table.names[column] or column in table.words
        return not has_text and bool(np.isnan(table.values[:, column]).all())

    def _sort(self, row: Row) -> None:
        """Tell data from empty rows, comments, and the titles and headers of joined files."""
        gaps = self.table.gaps
        if not any(row.cells):
            if row.raw.strip() == '""' and self.dialect.width == 1:
                self._add_held()
                self._add(row)  # This is how pandas writes a missing value in a lone column.
            elif not self.follows_header:
                has_cells = len(row.cells) >= self.dialect.width
                gaps.append((len(self.lines), row.line, has_cells))
        elif self._matches(row, [self.header] if self.header else []):
            self.table.repeats_header = self.follows_header = True
            self.held.clear()
            while gaps and gaps[-1][0] == len(self.lines):
                gaps.pop()
        elif text.is_comment(row.raw) or self._matches(row, self.titles):
            pass
        elif not any(row.cells[1:]) and cells.kind(row.cells[0]) == "word":
            self.held.append(row)
        else:
            self._add_held()
            self._add(row)

    def _matches(self, row: Row, known: list[list[str]]) -> bool:
        first = row.cells[0].casefold()
        return any(other[0] == first and other == _folded(row.cells) for other in known)

    def _add_held(self) -> None:
        for row in self.held:
            self._add(row)
        self.held.clear()

    def _add(self, row: Row) -> None:
        width = self.dialect.width
        if len(row.cells) < width or any(row.cells[width:]):
            raise ValueError(
                f"{self.table.source}, line {row.line} has {len(row.cells)} cell(s) where the "
                f"table has {width}: {row.raw[:40]!r}. If the file was cut short, remove that "
                "line; if it is a note, start it with '# '; write NA for a missing value."
            )
        self.values.extend(self._floats(row))
        self.lines.append(row.line)
        self.follows_header = False

    def _floats(self, row: Row) -> list[float]:
        content = row.cells[: self.dialect.width]
        if self.plain.fullmatch(row.raw) and row.raw.isascii():
            try:
                if self.dialect.decimal == ",":
                    return [float(cell.replace(",", ".")) for cell in content]
                return list(map(float, content))
            except ValueError:
                pass
        values = []
        for column, cell in enumerate(content):
            if (value := self.dialect.number(cell)) is None:
                self.table.words.setdefault(column, {})[len(self.lines)] = cell
            values.append(math.nan if value is None else value)
        return values


def _folded(row: list[str]) -> list[str]:
    return [cell.casefold() for cell in trimmed(row)]
