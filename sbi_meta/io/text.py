"""From a file's bytes to rows of cells."""

import codecs
import contextlib
import csv
import io
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import IO, NamedTuple

from sbi_meta.core import checks, doubts, limits
from sbi_meta.io.sources import first_bytes
from sbi_meta.storage.integrity import damaged

BLOCK = 700_000  # Characters.
BOM = "\ufeff"
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_SPELLED_OUT = {
    "tab": "\t",
    "\\t": "\t",
    "space": " ",
    "comma": ",",
    "semicolon": ";",
    "point": ".",
}
_UNDECODED = re.compile("[\udc80-\udcff]")
_COMMENT = re.compile(r"\s*#+(\s|(?!N/A|NUM!|DIV/0!|VALUE!|REF!|NAME\?|NULL!)[^\W\d])", re.I)


class ReadingWarning(UserWarning):
    """A file was read on an assumption that is worth checking."""


def warn(*messages: str) -> None:
    doubts.warn(map(ReadingWarning, messages))


@dataclass
class TextOptions:
    """What the user says about a text file. None leaves it to be detected."""

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    skip_lines: int = 0

    def __post_init__(self) -> None:
        if self.delimiter is not None:
            self.delimiter = _SPELLED_OUT.get(self.delimiter, self.delimiter)
            if not re.fullmatch(r"[\t ,;|:!~^&@/]", str(self.delimiter)):
                raise ValueError(
                    f"delimiter is {self.delimiter!r}. Give 'tab', 'space' or one of ,;|:!~^&@/"
                )
        if self.decimal not in (None, ".", ","):
            self.decimal = _SPELLED_OUT[checks.choice("decimal", self.decimal, ["point", "comma"])]
        if self.encoding is not None:
            try:
                "".encode(self.encoding)
            except (LookupError, TypeError):
                raise ValueError(
                    f"encoding is {self.encoding!r}. Give a name such as 'cp1250' or 'utf-16'."
                ) from None
        if self.header is not None:
            self.header = checks.flag("header", self.header)
        self.skip_lines = checks.whole_number("skip_lines", self.skip_lines, least=0)


class Row(NamedTuple):
    line: int
    raw: str
    cells: list[str]


def option(name: str, value: str) -> str:
    """An option for a message, as the command line and Python each spell it."""
    return f"--{name.replace('_', '-')} {value} ({name}= in Python)"


class Text:
    """Decoded lines, each ending in a line feed."""

    def __init__(self, stream: io.TextIOWrapper, name: str) -> None:
        self.stream, self.name = stream, name
        self.guessed_code_page = False
        self.ends_in_mid_line = False

    def restart(self, skip_lines: int) -> None:
        self.stream.seek(0)
        for _ in range(skip_lines):
            if not self.lines(0):
                break

    def lines(self, size: int = BLOCK) -> str:
        """The next whole lines, of at least `size` characters if so many are left."""
        try:
            start = self.stream.read(size)
            rest = self.stream.readline(limits.MAX_LINE_CHARACTERS + 1)
        except UnicodeError as error:
            raise ValueError(
                f"{self.name} is not valid {self.stream.encoding} ({error}). If it is not cut "
                f"short or damaged, give {option('encoding', 'NAME')}."
            ) from None
        if len(rest) > limits.MAX_LINE_CHARACTERS:
            raise ValueError(
                f"{self.name} has a line over the limit of {limits.MAX_LINE_CHARACTERS:,} "
                "characters. Store so many pieces as .npz or .rds."
            )
        text = start + rest
        if "\0" in text:
            raise ValueError(
                f"{self.name} holds zero bytes, so it is damaged or is in no known format. Save "
                "it again, for example as CSV."
            )
        text = text.removesuffix("\x1a")  # The end-of-file mark that `copy a+b` adds on Windows.
        if not text.isascii():
            text = text.replace(BOM, "")  # Concatenated files have one each.
            text, count = _UNDECODED.subn(_as_western, text)
            self.guessed_code_page |= count > 0
        if text and not text.endswith("\n"):
            self.ends_in_mid_line = bool(text.rpartition("\n")[2].strip())
            text += "\n"
        return text


@contextlib.contextmanager
def decoded(file: IO[bytes], name: str, encoding: str | None) -> Iterator[Text]:
    start = first_bytes(file)
    marked = next((v for mark, v in _BYTE_ORDER_MARKS.items() if start.startswith(mark)), None)
    if not (marked or encoding) and start.count(0) > len(start) // 4:
        marked = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    errors = "strict" if marked or encoding else "surrogateescape"
    stream = io.TextIOWrapper(file, marked or encoding or "utf-8", errors)  # type: ignore[type-var]
    try:
        yield Text(stream, name)
    finally:
        stream.detach()


def _as_western(match: re.Match[str]) -> str:
    byte = bytes([ord(match[0]) - 0xDC00])
    return byte.decode("cp1252", "ignore") or byte.decode("latin-1")


def is_comment(line: str) -> bool:
    return bool(_COMMENT.match(line))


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
