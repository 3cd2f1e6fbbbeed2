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
from sbi_meta.storage.integrity import check_decompressed, damaged

Source = str | os.PathLike[str] | IO[bytes] | IO[str]

CHUNK = 2**20
COMPRESSIONS = {
    "gzip": (b"\x1f\x8b",),
    "bz2": tuple(b"BZh%d1AY" % level for level in range(1, 10)),
    "lzma": (b"\xfd7zXZ\x00",),
}
R_WORKSPACES = (b"RDX2", b"RDX3", b"RDA2\n", b"RDA3\n", b"RDA2\r", b"RDA3\r", b"RDB2", b"RDB3")
R_OBJECTS = (b"X\n\x00\x00\x00", b"B\n\x02\x00", b"B\n\x03\x00")
_SIGNATURES = {
    "xlsx": rb"PK\x03\x04",  # Any zip archive, so .npz too.
    "xls": rb"\xd0\xcf\x11\xe0",
    "parquet": rb"PAR1[\x00-\x08\x15]",
    "feather": rb"ARROW1\x00|FEA1[\x00-\x08]",
    "stata": rb"<stata_dta>|[f-s][\x01\x02]\x01",
    "npy": rb"\x93NUMPY",
}


def is_source(value: Any) -> bool:
    return isinstance(value, str | os.PathLike) or hasattr(value, "read")


def name_of(source: Source) -> str:
    if isinstance(source, str | os.PathLike):
        return "standard input" if source == "-" else os.fspath(source)
    return str(getattr(source, "name", "the stream"))


def first_bytes(file: IO[bytes]) -> bytes:
    start = file.read(32)
    file.seek(0)
    return start


def kind_of(file: IO[bytes], name: str) -> str:
    """``"r"``, ``"text"`` or a key of `_SIGNATURES`. Endings mislead, so the content decides."""
    start = first_bytes(file)
    if start.startswith(b"sbi-meta checkpoint "):
        raise ValueError(
            f"{name} is a checkpoint. Repeat the call that wrote it, which resumes, and save "
            "the result."
        )
    for kind, signature in _SIGNATURES.items():
        if re.match(signature, start):
            return kind
    # saveRDS(ascii = TRUE) starts with A, the format, and two six-digit versions of R.
    words = start.split()
    is_ascii_rds = words[:2] + words[3:4] in ([b"A", b"2", b"131840"], [b"A", b"3", b"197888"])
    return "r" if is_ascii_rds or start.startswith(R_WORKSPACES + R_OBJECTS) else "text"


@contextlib.contextmanager
def opened(source: Source) -> Iterator[IO[bytes]]:
    if not is_source(source):
        raise TypeError(f"source is {source!r:.60}. Give a path, an open file, or '-'.")
    name = name_of(source)
    with contextlib.ExitStack() as stack:

        def scratch() -> IO[bytes]:
            return stack.enter_context(tempfile.SpooledTemporaryFile(8 * CHUNK))

        file: Any = source
        if source == "-":
            file = getattr(sys.stdin, "buffer", sys.stdin)
        elif isinstance(source, str | os.PathLike):
            file = stack.enter_context(open(os.path.expanduser(source), "rb"))
        if file is source or source == "-" or not file.seekable():
            file = _copied(file, scratch(), name)
        size = file.seek(0, io.SEEK_END)
        _check_file_size(name, size)
        file.seek(0)
        for _ in range(2):  # An .rds, itself compressed, may have been gzipped again.
            for module, marks in COMPRESSIONS.items():
                if first_bytes(file).startswith(marks):
                    file = _decompressed(file, scratch(), module, name, size)
                    break
        if not first_bytes(file):
            raise ValueError(f"{name} is empty. Check that the job that wrote it finished.")
        yield file


def _check_file_size(name: str, size: int) -> None:
    limits.check_bytes(name, size, limits.MAX_FILE_BYTES, "file size", "Store fewer values")


def _copied(stream: IO[Any], copy: IO[bytes], name: str) -> IO[bytes]:
    while chunk := stream.read(CHUNK):
        copy.write(chunk.encode(errors="surrogateescape") if isinstance(chunk, str) else chunk)
        _check_file_size(name, copy.tell())
    return copy


def _decompressed(file: IO[bytes], copy: IO[bytes], module: str, name: str, size: int) -> IO[bytes]:
    """Unpack all of it first, so that its checksum and size are known before any is believed."""
    with importlib.import_module(module).open(file) as stream:
        while True:
            try:
                chunk = stream.read(CHUNK)
            except Exception as error:  # Each decompressor has errors of its own.
                raise damaged(name, error) from None
            if not chunk:
                copy.seek(0)
                return copy
            check_decompressed(name, copy.tell() + len(chunk), size)
            copy.write(chunk)
