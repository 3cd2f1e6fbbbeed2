"""The one reader of text tables, for simulations and observations alike.

A block of lines is cut into cells at once if each line is plainly a row of data, and line by line
if not. Either way `float` or pyarrow converts the plain numbers, and `cells.number` the rest.
"""

import array
import re
from collections.abc import Sequence
from itertools import zip_longest
from typing import IO, NamedTuple

import numpy as np

from sbi_meta.core import limits
from sbi_meta.core.texts import factorise
from sbi_meta.io import sources
from sbi_meta.io.text import decoding
from sbi_meta.io.text.decoding import Row
from sbi_meta.io.text.dialect import Dialect, detect
from sbi_meta.times.table import cells, headings
from sbi_meta.times.table.options import DELIMITERS, Options, option, several, warn
from sbi_meta.times.table.table import Table

ARROW_FROM = 200_000  # Cells, in one file or many. Fewer do not repay pyarrow's import.
_bytes_read = 0
_NEEDS_SPLITTING = re.compile(r"""["'#\t]|^\s|\s$|^$""")
_PLAIN_NUMBER = r"^-?\d+(\.\d*)?([eE][-+]?\d+)?$"
_Words = dict[int, list[str]]


class _Block(NamedTuple):
    rows: np.ndarray  # Each plain number, or else NaN.
    others: list[str]  # What those other cells hold, each text once.
    which: np.ndarray  # For each NaN, its place in `others`.


def read_table(file: IO[bytes], name: str, options: Options) -> Table:
    global _bytes_read
    _bytes_read += sources.size_of(file)
    # Freeing one large array makes glibc reuse memory from block to block. Otherwise each block
    # may get fresh pages, and reading takes about 50% longer.
    np.empty(10 * decoding.BLOCK, np.uint8)
    with decoding.Text(file, name, options.encoding) as source:
        body = _Body(name, dialect := detect(source, options), several(options.unit_column))
        source.restart(dialect.lines_above)
        line = dialect.lines_above + 1
        while block := source.lines():
            for _ in range(20):  # Do not stop inside a quoted cell.
                if '"' not in block or block.count('"') % 2 == 0:
                    break
                block += source.lines(0)
            line += body.add_at_once(block, line) or body.add_singly(block, line)
    table = body.finished()
    if source.ends_in_mid_line:
        warn(
            f"{name} has no line ending after its last row. If the file was cut short, its last "
            "number is incomplete; if not, end the line."
        )
    if source.guessed_code_page and (guessed := [x for x in table.names if not x.isascii()]):
        warn(
            f"{name} is not UTF-8, and was read as Windows-1252. If the heading {guessed[0]!r} "
            f"is wrong, give {option('encoding', 'NAME')}."
        )
    return table


class _Body:
    """Collects the rows below the header."""

    def __init__(self, name: str, dialect: Dialect, unit_columns: Sequence[str | int] = ()) -> None:
        self.name, self.dialect = name, dialect
        named = {str(x).casefold() for x in unit_columns}
        # Of columns that may hold labels: the text of decimal numbers, as 1.10 is not 1.1.
        self.spelled: _Words = {
            k: []
            for k, x in enumerate(dialect.names or [""] * dialect.width)
            if headings.may_label(x) or named & {x.casefold(), str(k + 1)}
        }
        self.values = array.array("d")  # Grows in place, so the table is never held twice.
        self.lines = array.array("q")
        self.words: _Words = {}  # By column, as far as its last block with a word.
        self.gaps: list[tuple[int, int, bool]] = []
        # Repeated in joined files, a header such as town,1,2 would pass for data.
        above = [*dialect.titles, *filter(None, [dialect.header])]
        self.like_data = [x.raw for x in above if cells.has_number(x.cells[:25])]
        # Rows of text only. They are a title if a header follows, and notes if nothing does.
        self.held: list[Row] = []
        self.titles = {0: _title(dialect.titles)}
        self.follows_header = False

    def add_at_once(self, block: str, line: int) -> int:
        """Add lines numbered from `line`, if each is plainly data, and return how many."""
        mark, width = self.dialect.delimiter, self.dialect.width
        if self.held or mark not in DELIMITERS or any(x in block for x in self.like_data):
            return 0
        if not (found := _numbers(block, mark, self.dialect)):
            return 0
        rows, others, which = found
        for k, cell in enumerate(others):
            if _NEEDS_SPLITTING.search(cell):
                others[k], *more = decoding.split(cell, mark)
                if more or cell.count('"') % 2 or "#" in cell or (mark == " " and not cell.strip()):
                    return 0
        words = self._complete(rows, others, which)
        has_no_number = np.isnan(rows[np.isnan(rows[:, -1])]).all(axis=1).any()
        if has_no_number and (width > 1 or words or "" in others):
            return 0  # Perhaps an empty row, a title or a header.
        self._store(rows, words, block, mark)
        self.lines.frombytes(np.arange(line, line + len(rows), dtype=np.int64).tobytes())
        self.follows_header = False
        return len(rows)

    def add_singly(self, block: str, line: int) -> int:
        """Tell data from empty rows, comments, and the titles and headers of joined files."""
        lines, width, data = block.split("\n")[:-1], self.dialect.width, []
        for row in decoding.rows(lines, line, self.dialect.delimiter, self.name):
            # This is how pandas writes a missing value in a lone column.
            if not any(row.cells) and not (width == 1 and row.raw.strip() == '""'):
                if not self.follows_header:
                    self.gaps.append((len(self.lines), row.line, len(row.cells) >= width))
            elif _repeats(row, self.dialect.header):
                self.titles.setdefault(len(self.lines), _title(self.held))
                self.follows_header = True
                self.held = [x for x in self.held if any(x.cells[1:])]
                while self.gaps and self.gaps[-1][0] == len(self.lines):
                    self.gaps.pop()
            elif not (decoding.is_comment(row.raw) or _repeats(row, *self.dialect.titles)):
                self.held.append(row)
                if cells.has_number(row.cells) or cells.kind(row.cells[0]) in ("number", "date"):
                    data += self._released()
        self._store_rows(data)
        return len(lines)

    def _released(self) -> list[Row]:
        """The held rows, which turn out to be data."""
        rows, self.held, width = self.held, [], self.dialect.width
        for row in rows:
            if len(row.cells) < width or any(row.cells[width:]):
                raise ValueError(
                    f"{self.name}, line {row.line} has {len(row.cells)} cell(s) where the "
                    f"table has {width}: {row.raw[:40]!r}. If the file was cut short, remove that "
                    "line; if it is a note, start it with '# '; write NA for a missing value."
                )
            self.lines.append(row.line)
        self.follows_header = False
        return rows

    def _store_rows(self, rows: list[Row]) -> None:
        lines = ("\0".join(x.cells[: self.dialect.width]).replace("\n", " ") + "\n" for x in rows)
        if rows and (found := _numbers(block := "".join(lines), "\0", self.dialect)):
            self._store(found[0], self._complete(*found), block, "\0")

    def _complete(self, rows: np.ndarray, others: list[str], which: np.ndarray) -> _Words:
        """Fill in numbers of other spellings, and return the columns that hold words."""
        values, words = cells.numbers(others, self.dialect.decimal, self.dialect.thousands)
        rows[is_other := np.isnan(rows)] = values[which]
        if not any(words):
            return {}
        places = np.full(rows.shape, -1)
        places[is_other] = np.where(words.astype(bool)[which], which, -1)
        words = np.append(words, "")
        columns = np.flatnonzero(places.max(axis=0) >= 0).tolist()
        return {k: words[places[:, k]].tolist() for k in columns}

    def _store(self, rows: np.ndarray, words: _Words, block: str, mark: str) -> None:
        width = self.dialect.width
        decimal = [k for k in self.spelled if (rows[:, k] > np.floor(rows[:, k])).any()]
        texts = block[:-1].replace("\n", mark).split(mark) if decimal else []
        for kept, more in (
            (self.words, words),
            (self.spelled, {k: texts[k::width] for k in decimal}),
        ):
            for k, new in more.items():
                column = kept.setdefault(k, [])
                column += [""] * (len(self.values) // width - len(column)) + new
        self.values.frombytes(rows.data.cast("B"))
        if len(self.values) > limits.MAX_VALUES:
            raise ValueError(
                f"{self.name} is over the limit of {limits.MAX_VALUES:,} values. Store fewer."
            )

    def finished(self) -> Table:
        for first in self.held[:1]:
            is_apart = any(line == first.line - 1 for _, line, _ in self.gaps)
            is_sentence = " " in first.cells[0] and not any(first.cells[1:])
            if is_apart or is_sentence or len(first.cells) != self.dialect.width:
                warn(
                    f"{self.name}, line {first.line}: {first.raw[:40]!r} and the rest were taken "
                    "for notes. If they are data, mend them; if not, start each with '# '."
                )
                self.held.clear()
        self._store_rows(self._released())
        if not self.lines:
            raise ValueError(f"{self.name} has a header but no rows. Check the file.")
        width, margin = self.dialect.width, self.dialect.margin
        values = np.frombuffer(self.values).reshape(-1, width)
        margin *= bool(np.isnan(values[:, :margin]).all())
        words = _padded(self.words, len(values), margin)
        names, values = (self.dialect.names or [""] * width)[margin:], values[:, margin:]
        for k, column in words.items():
            words[k] = cells.among_labels(column, values[:, k], headings.names_units(names[k]))
        table = Table(self.name, names, values, words, self.lines, self.gaps, self.titles)
        table.spell(_padded(self.spelled, len(values), margin))
        return table


def _padded(words: _Words, size: int, margin: int) -> dict[int, np.ndarray]:
    found = {}
    for k in sorted(k for k in words if k >= margin and words[k]):
        found[k - margin] = np.full(size, "", object)
        found[k - margin][: len(words[k])] = words[k]
    return found


def _title(above: list[Row]) -> str:
    return next((row.cells[0] for row in above[::-1] if not any(row.cells[1:])), "")


def _repeats(row: Row, *others: Row | None) -> bool:
    paired = (zip_longest(row.cells, x.cells, fillvalue="") for x in others if x)
    return any(all(a.casefold() == b.casefold() for a, b in pairs) for pairs in paired)


def _numbers(block: str, mark: str, dialect: Dialect) -> _Block | None:
    """None if a line has the wrong length."""
    data = plain = block.encode(errors="replace")
    characters, width = np.frombuffer(data, np.uint8), dialect.width
    ends_line = characters == ord("\n")
    ends = np.flatnonzero(ends_line | (characters == ord(mark)))
    last_cells = ends[width - 1 :: width]
    if len(ends) != width * np.count_nonzero(ends_line) or not ends_line[last_cells].all():
        return None
    bounds = np.zeros(2 * len(ends) + 1, np.int64)  # Of each cell, then of the mark after it.
    bounds[1::2], bounds[2::2] = ends, ends + 1
    if dialect.decimal == "," or "_" in block:  # Python would take 1_000 for a number.
        swaps = f"._{dialect.decimal}{mark}".encode(), f"??.{mark}".encode()
        plain = data.translate(bytes.maketrans(*swaps))
    is_large = _bytes_read * len(ends) / len(data) >= ARROW_FROM
    values = _by_arrow(plain, bounds) if is_large else _by_python(plain, mark)
    others = []
    if (is_other := np.isnan(values)).any():
        kept = characters[is_other.repeat(np.diff(bounds[::2]))].tobytes().decode()
        others = kept[:-1].replace("\n", mark).split(mark)
    return _Block(values.reshape(-1, width), *factorise(others))


def _by_python(data: bytes, mark: str) -> np.ndarray:
    values = []
    for cell in data[:-1].replace(b"\n", mark.encode()).split(mark.encode()):
        try:
            values.append(float(cell))
        except ValueError:
            values.append(np.nan)
    return np.array(values)


def _by_arrow(data: bytes, bounds: np.ndarray) -> np.ndarray:
    """Arrow rounds as Python does. It reads the text in place, and passes over what is null."""
    import pyarrow as pa

    is_read = np.zeros(len(bounds) - 1, bool)
    last = np.frombuffer(data, np.uint8)[bounds[1::2] - 1]
    is_read[::2] = (last >= ord("0")) & (last <= ord("9"))  # Not NA, Inf or most labels.
    buffers = map(pa.py_buffer, [np.packbits(is_read, bitorder="little"), bounds, data])
    texts = pa.Array.from_buffers(pa.large_string(), len(is_read), list(buffers))
    batch = pa.RecordBatch.from_arrays([texts], ["x"])
    try:  # An array's own cast would import pyarrow.compute, which doubles the time to start.
        reader = pa.RecordBatchReader.from_batches(batch.schema, [batch])
        numbers = reader.cast(pa.schema({"x": pa.float64()})).read_next_batch()[0]
    except pa.ArrowInvalid:  # Dates, padding or the like.
        from pyarrow import compute

        texts = compute.ascii_trim(texts, " ")
        is_plain = compute.match_substring_regex(texts, _PLAIN_NUMBER)
        numbers = compute.if_else(is_plain, texts, pa.nulls(len(texts))).cast(pa.float64())
    valid, values = numbers.buffers()  # to_numpy would import pandas.
    is_read = np.unpackbits(np.frombuffer(valid, np.uint8), count=len(texts), bitorder="little")
    return np.where(is_read[::2], np.frombuffer(values, count=len(texts))[::2], np.nan)
