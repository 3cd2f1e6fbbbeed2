"""Keeps machine code on disk, and never serves any that is stale or damaged.

numba's own cache watches only the file that defines a function, not those compiled into it, and
its index of entries has no lock. Here each entry is one file, replaced whole. Its name says what
was compiled for which processor; its first bytes are a hash of the sources, the libraries and the
rest of the file. An entry that fails that check is compiled again.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import sys
import uuid
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import caching, serialize

_HASH_BYTES = 32
_SETTINGS = sorted(
    (name, value)
    for name, value in os.environ.items()
    if name.startswith("NUMBA_") and "CACHE" not in name and "THREAD" not in name
)
_TOOLS = repr((sys.version, numba.__version__, llvmlite.__version__, np.__version__, _SETTINGS))


@functools.cache
def _sources(folder: Path) -> bytes:
    """Read once, on import: a file that changes later is not the one that this process compiles."""
    texts = [path.read_bytes() for path in sorted(folder.glob("*.py"))]
    return hashlib.sha256(b"".join(texts)).digest()


_KERNEL_SOURCES = _sources(Path(__file__).parent)


def model_folder() -> Path | None:
    """Where models' code is kept: $SBI_META_CACHE, else in the user's cache folder."""
    if chosen := os.environ.get("SBI_META_CACHE"):
        return Path(chosen).expanduser()
    base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    try:
        return Path(base or Path.home() / ".cache") / "sbi-meta"
    except RuntimeError:  # The user has no home.
        return None


def _path(folder: Path, key: str) -> Path:
    return folder / f"{hashlib.sha256((_TOOLS + key).encode()).hexdigest()[:32]}.code"


def _seal(path: Path, sources: bytes, code: bytes) -> bytes:
    return hashlib.sha256(_KERNEL_SOURCES + sources + path.name.encode() + code).digest()


def read(folder: Path, key: str, sources: bytes = b"") -> bytes | None:
    """What was written under `key`, if it is whole and current."""
    path = _path(folder, key)
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    code = stored[_HASH_BYTES:]
    return code if stored[:_HASH_BYTES] == _seal(path, sources, code) else None


def write(folder: Path, key: str, code: bytes, sources: bytes = b"") -> None:
    """Keep `code` if the folder allows. Without a cache, the next process only starts later."""
    path, draft = _path(folder, key), folder / f"{uuid.uuid4().hex}.tmp"
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        try:
            draft.write_bytes(_seal(path, sources, code) + code)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)


class _Entries:
    """Takes the place of numba's index and data files for one function."""

    def __init__(self, folder: str, function: Any) -> None:
        self.folder, self.name = Path(folder), f"{function.__module__}.{function.__qualname__}"
        self.sources = _sources(Path(function.__code__.co_filename).parent)

    def load(self, key: str) -> Any:
        code = read(self.folder, self.name + key, self.sources)
        return None if code is None else pickle.loads(code)

    def save(self, key: str, compiled: Any) -> None:
        write(self.folder, self.name + key, serialize.dumps(compiled), self.sources)


class _KernelCache(caching.FunctionCache):
    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._cache_file = _Entries(self.cache_path, function)  # type: ignore[assignment]

    def _index_key(self, sig: Any, codegen: Any) -> str:
        return repr((sig, codegen.magic_tuple()))


def keep(compiled: Any, function: Any) -> None:
    """Cache what numba compiles from `function`, in the folder that numba would choose."""
    with contextlib.suppress(RuntimeError):  # No writable folder: compile on each start.
        compiled._cache = _KernelCache(function)
