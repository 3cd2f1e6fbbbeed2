"""Paths, streams and standard input, opened alike: decompressed, seekable and within limits."""

import contextlib
import importlib
import io
import os
import re
import sys
import tempfile
from collections.abc import Iterator
from typing import IO, Any

from sbi_meta.core import limits
from sbi_meta.storage.integrity import check_decompressed, reporting_damage

Source = str | os.PathLike[str] | IO[bytes] | IO[str]

_CHUNK = 2**20
_SIGNATURES = {
    "gzip": rb"\x1f\x8b",
    "bz2": rb"BZh[1-9]1AY",
    "lzma": rb"\xfd7zXZ\x00",
    "zip": rb"PK\x03\x04",  # A workbook or an .npz.
    "xls": rb"\xd0\xcf\x11\xe0",
    "parquet": rb"PAR1[\x00-\x08\x15]",
    "feather": rb"ARROW1\x00|FEA1[\x00-\x08]",
    "stata": rb"<stata_dta>|[f-s][\x01\x02]\x01",
    "npy": rb"\x93NUMPY",
    "rdata": rb"RD[XB][23]|RDA[23][\r\n]",
    # saveRDS(ascii = TRUE) starts with A, the format, and two six-digit versions of R.
    "rds": rb"X\n\x00\x00\x00|B\n[\x02\x03]\x00|A\s+(2\s+\d+\s+131840|3\s+\d+\s+197888)\b",
    "checkpoint": rb"sbi-meta checkpoint ",
}


def is_source(value: Any) -> bool:
    return isinstance(value, str | os.PathLike) or hasattr(value, "read")


def name_of(source: Source) -> str:
    if isinstance(source, str | os.PathLike):
        return "standard input" if source == "-" else os.fspath(source)
    return str(getattr(source, "name", "the stream"))


def size_of(file: IO[bytes]) -> int:
    size = file.seek(0, io.SEEK_END)
    file.seek(0)
    return size


def first_bytes(file: IO[bytes]) -> bytes:
    start = file.read(32)
    file.seek(0)
    return start


def kind_of(file: IO[bytes]) -> str:
    """``"text"`` or a key of `_SIGNATURES`. Endings mislead, so the content decides."""
    start = first_bytes(file)
    return next((kind for kind, mark in _SIGNATURES.items() if re.match(mark, start)), "text")


@contextlib.contextmanager
def opened(source: Source) -> Iterator[IO[bytes]]:
    if not is_source(source):
        raise TypeError(f"source is {source!r:.60}. Give a path, an open file, or '-'.")
    name = name_of(source)
    with contextlib.ExitStack() as stack:
        file: Any = source
        if source == "-":
            file = getattr(sys.stdin, "buffer", sys.stdin)
        elif isinstance(source, str | os.PathLike):
            file = stack.enter_context(open(os.path.expanduser(source), "rb"))
        if file is source or source == "-" or not file.seekable():
            stream, file = file, stack.enter_context(tempfile.SpooledTemporaryFile(8 * _CHUNK))
            while file.tell() <= limits.MAX_FILE_BYTES and (x := stream.read(_CHUNK)):
                file.write(x.encode(errors="surrogateescape") if isinstance(x, str) else x)
        size = size_of(file)
        limits.check_bytes(name, size, limits.MAX_FILE_BYTES, "file size", "Store fewer values")
        # Unpack all of it first, so that its checksum and size are known before any is believed.
        for _ in range(2):  # An .rds, itself compressed, may have been gzipped again.
            if (kind := kind_of(file)) in ("gzip", "bz2", "lzma"):
                stream, file = file, stack.enter_context(tempfile.SpooledTemporaryFile(8 * _CHUNK))
                for chunk in _unpacked(stream, kind, name):
                    check_decompressed(name, file.tell() + len(chunk), size)
                    file.write(chunk)
                file.seek(0)
        if not size_of(file):
            raise ValueError(f"{name} is empty. Check that the job that wrote it finished.")
        yield file


def _unpacked(file: IO[bytes], module: str, name: str) -> Iterator[bytes]:
    with reporting_damage(name), importlib.import_module(module).open(file) as stream:
        yield from iter(lambda: stream.read(_CHUNK), b"")
