"""The one reader of text tables, for simulations and observations alike."""

import array
import re
from typing import IO

import numpy as np

from sbi_meta.core import limits
from sbi_meta.io import bulk, text
from sbi_meta.io.dialect import Dialect, detect, trimmed
from sbi_meta.io.table import Table
from sbi_meta.io.text import Row, TextOptions, option
from sbi_meta.storage import cells

_SUMMARY = re.compile(r"(grand )?(total|sum|summe|gesamt|mean|average)s?:?", re.IGNORECASE)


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
    if source.ends_in_mid_line:
        text.warn(
            f"{name} has no line ending after its last row. If the file was cut short, its last "
            "number is incomplete; if not, end the line."
        )
    if source.guessed_code_page and (guessed := [x for x in table.names if not x.isascii()]):
        text.warn(
            f"{name} is not UTF-8, and was read as Windows-1252. If the heading {guessed[0]!r} "
            f"is wrong, give {option('encoding', 'NAME')}."
        )
    return table


class _Body:
    """Collects the rows below the header."""

    def __init__(self, name: str, dialect: Dialect) -> None:
        self.dialect = dialect
        self.values = array.array("d")  # Grows in place, so the table is never held twice.
        self.lines = array.array("q")
        self.table = Table(name, dialect.names or [""] * dialect.width, np.empty(0))
        self.header = _folded(dialect.header.cells) if dialect.header else None
        # Repeated in joined files, a header such as town,1,2 would pass in bulk for data.
        above = [*dialect.titles, *filter(None, [dialect.header])]
        self.like_data = [
            row.raw for row in above if any(map(cells.marks, filter(None, row.cells[:25])))
        ]
        self.titles = [_folded(row.cells) for row in dialect.titles]
        self.held: list[Row] = []  # Lone words, which are a title if a header comes next.
        self.rows: list[list[str]] = []  # Data whose numbers are yet to be parsed.
        self.follows_header = False

    def add_block(self, block: str, line: int) -> int:
        """Add whole lines, numbered from `line`, and return how many there were."""
        in_bulk = not self.held and not any(raw in block for raw in self.like_data)
        if in_bulk and (parsed := bulk.parse(block, self.dialect)):
            self._store(*parsed)
            self.lines.frombytes(np.arange(line, line + len(parsed[0]), dtype=np.int64).tobytes())
            self.follows_header = False
            return len(parsed[0])
        lines = block.split("\n")[:-1]
        for row in text.rows(lines, line, self.dialect.delimiter, self.table.source):
            self._sort(row)
        self._store_rows()
        return len(lines)

    def _store_rows(self) -> None:
        if self.rows:
            self._store(*bulk.parse_rows(self.rows, self.dialect))
            self.rows.clear()

    def _store(self, values: np.ndarray, words: dict[int, str]) -> None:
        for index, cell in words.items():
            row, column = divmod(len(self.values) + index, self.dialect.width)
            self.table.words.setdefault(column, {})[row] = cell
        self.values.frombytes(values.data.cast("B"))
        if len(self.values) > limits.MAX_VALUES:
            raise ValueError(
                f"{self.table.source} is over the limit of {limits.MAX_VALUES:,} values. "
                "Store fewer."
            )

    def finished(self) -> Table:
        self._add_held()
        self._store_rows()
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
        self.rows.append(row.cells[:width])
        self.lines.append(row.line)
        self.follows_header = False


def _folded(row: list[str]) -> list[str]:
    return [cell.casefold() for cell in trimmed(row)]
