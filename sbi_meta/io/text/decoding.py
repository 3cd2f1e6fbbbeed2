"""From a file's bytes to rows of cells."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from typing import IO, NamedTuple

from sbi_meta.core import limits
from sbi_meta.core.checks import damaged
from sbi_meta.io.sources import first_bytes
from sbi_meta.times.table.options import option

BLOCK = 200_000  # Characters. Larger blocks are slower: each is given fresh pages of memory.
_BOM = "\ufeff"
_UNICODE = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be", "utf-8")  # Longest mark first.
_UNDECODED = re.compile("[\udc80-\udcff]")
_WESTERN = {0xDC00 + k: bytes([k]).decode("cp1252", "ignore") or chr(k) for k in range(128, 256)}
is_comment = re.compile(r"(?i)\s*#+(\s|(?!N/A|NUM!|DIV/0!|VALUE!|REF!|NAME\?|NULL!)[^\W\d])").match


class Row(NamedTuple):
    line: int
    raw: str
    cells: list[str]


class Text(io.TextIOWrapper):
    """Decoded lines, each ending in a line feed."""

    def __init__(self, file: IO[bytes], source: str, encoding: str | None) -> None:
        start = first_bytes(file)
        encoding = next((x for x in _UNICODE if start.startswith(_BOM.encode(x))), encoding)
        if not encoding and start.count(0) > len(start) // 4:
            encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
        errors = "strict" if encoding else "surrogateescape"
        super().__init__(file, encoding or "utf-8", errors)  # type: ignore[arg-type]
        self.source = source
        self.guessed_code_page = self.ends_in_mid_line = False

    def restart(self, skip_lines: int) -> None:
        self.seek(0)
        while skip_lines and self.lines(0):
            skip_lines -= 1

    def lines(self, size: int = BLOCK) -> str:
        """The next whole lines, of at least `size` characters if so many are left."""
        try:
            start, rest = self.read(size), self.readline(limits.MAX_LINE_CHARACTERS + 1)
        except UnicodeError as error:
            raise ValueError(
                f"{self.source} is not valid {self.encoding} ({error}). If it is not cut "
                f"short or damaged, give {option('encoding', 'NAME')}."
            ) from None
        if len(rest) > limits.MAX_LINE_CHARACTERS:
            raise ValueError(
                f"{self.source} has a line over the limit of {limits.MAX_LINE_CHARACTERS:,} "
                "characters. Store so many pieces as .npz or .rds."
            )
        text = (start + rest).removesuffix("\x1a")  # The mark that `copy a+b` adds on Windows.
        if "\0" in text:
            raise ValueError(
                f"{self.source} holds zero bytes, so it is damaged or is in no known format. Save "
                "it again, for example as CSV."
            )
        text = text.replace(_BOM, "")  # Concatenated files have a byte-order mark each.
        if not text.isascii() and _UNDECODED.search(text):
            text, self.guessed_code_page = text.translate(_WESTERN), True
        if text and not text.endswith("\n"):
            self.ends_in_mid_line = bool(text.rpartition("\n")[2].strip())
            text += "\n"
        return text


def split(line: str, delimiter: str) -> list[str]:
    """One row's cells, without quotes or padding. A space stands for any run of white space."""
    if '"' not in line:
        cells = re.split(r"[ \t]+", line.strip()) if delimiter == " " else line.split(delimiter)
    else:
        line = line.strip().replace("\t", " ") if delimiter == " " else line
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            cells = [line]
    cells = list(map(str.strip, cells))
    if "'" in line:
        cells = [c[1:-1] if len(c) > 1 and c[0] == c[-1] == "'" else c for c in cells]
    return cells


def rows(lines: Iterable[str], first: int, delimiter: str, name: str) -> Iterator[Row]:
    """Rows numbered from line `first`. A quoted cell may hold a few line breaks."""
    opens = re.compile(rf'(^|{re.escape(delimiter)}) *"([^"]|"")*$')
    numbered = enumerate(lines, first)
    for number, line in numbered:
        while line.count('"') % 2 and opens.search(line) and not is_comment(line):
            _, more = next(numbered, (0, None))
            if more is None or line.count("\n") > 20:
                raise damaged(name, f"a quote on line {number} is never closed")
            line += "\n" + more
        yield Row(number, line, split(line, delimiter))
