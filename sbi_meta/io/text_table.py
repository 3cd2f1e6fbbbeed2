"""The one reader of text tables, for simulations and observations alike."""

import array
import math
import re
import sys
from typing import IO

import numpy as np

from sbi_meta.core import doubts, limits
from sbi_meta.io import bulk, text
from sbi_meta.io.dialect import Dialect, detect, trimmed
from sbi_meta.io.table import Table
from sbi_meta.io.text import ReadingWarning, Row, TextOptions, option
from sbi_meta.storage import cells

BULK_FROM = 6_000_000  # Bytes. Below this, importing pandas costs more than it saves.
_SUMMARY = re.compile(r"(grand )?(total|sum|summe|gesamt|mean|average)s?:?", re.IGNORECASE)


def read_table(file: IO[bytes], name: str, options: TextOptions) -> Table:
    is_large = file.seek(0, 2) * (100 if "pandas" in sys.modules else 1) >= BULK_FROM
    file.seek(0)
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
            line += body.add_block(block, line, is_large)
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
        # Repeated in joined files, a header such as 1,2,3 would pass the fast parser as data.
        self.numeric_header = ""
        if dialect.header and all(dialect.number(x) is not None for x in dialect.header.cells):
            self.numeric_header = dialect.header.raw
        self.titles = [_folded(row.cells) for row in dialect.titles]
        self.held: list[Row] = []  # Lone words, which are a title if a header comes next.
        self.follows_header = False

    def add_block(self, block: str, line: int, in_bulk: bool) -> int:
        """Add whole lines, numbered from `line`, and return how many there were."""
        hides_header = self.numeric_header and self.numeric_header in block
        parsed = in_bulk and not self.held and not hides_header and bulk.parse(block, self.dialect)
        if parsed:
            values, words = parsed
            for k, found in words.items():
                shifted = {len(self.lines) + row: cell for row, cell in found.items()}
                self.table.words.setdefault(k, {}).update(shifted)
            self.values.frombytes(values.data.cast("B"))
            self.lines.frombytes(np.arange(line, line + len(values), dtype=np.int64).tobytes())
            self.follows_header = False
        else:
            lines = block.split("\n")[:-1]
            for row in text.rows(lines, line, self.dialect.delimiter, self.table.source):
                self._sort(row)
        if len(self.values) > limits.MAX_VALUES:
            raise ValueError(
                f"{self.table.source} is over the limit of {limits.MAX_VALUES:,} values. "
                "Store fewer."
            )
        return len(values) if parsed else len(lines)

    def finished(self) -> Table:
        self._add_held()
        table = self.table
        if not self.lines:
            raise ValueError(f"{table.source} has a header but no rows. Check the file.")
        table.values = np.frombuffer(self.values).reshape(-1, self.dialect.width)
        table.lines = self.lines
        margin = self.dialect.margin
        if margin and np.isnan(table.values[:, :margin]).all():
            table.names, table.values = table.names[margin:], table.values[:, margin:]
            table.words = {k - margin: words for k, words in table.words.items() if k >= margin}
        last = len(self.lines) - 1
        if _SUMMARY.fullmatch(label := table.words.get(0, {}).get(last, "")):
            raise ValueError(
                f"{table.place(last)} is headed {label!r}, so it sums up the rows above. "
                "Remove it, or start it with '# '."
            )
        return table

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
        if self.dialect.is_plain(row.raw):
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
