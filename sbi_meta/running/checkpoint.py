"""An append-only log of finished simulations, from which an interrupted run resumes.

After the line ``sbi-meta checkpoint 1`` come records, each a 4-byte length, its CRC-32, the
payload's CRC-32 and the payload. The first payload is JSON that identifies the run. Each later
one is a simulation's index, its point and its values. All numbers are little-endian.
"""

import contextlib
import json
import os
import struct
import sys
import threading
import warnings
import zlib
from pathlib import Path
from typing import Any

import numpy as np

VERSION = 1
_MAGIC = b"sbi-meta checkpoint "
_FIRST_LINE = _MAGIC + b"%d\n" % VERSION
_FRAME = struct.Struct("<III")
_HEAD = struct.Struct("<QII")  # Index, number of parameters, and whether the simulation raised.
_SYNC_SECONDS = 0.5


def _framed(payload: bytes) -> bytes:
    length = struct.pack("<I", len(payload))
    return _FRAME.pack(len(payload), zlib.crc32(length), zlib.crc32(payload)) + payload


def _lock(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


class Checkpoint:
    """Opens or creates the log, and holds it against other writers until closed.

    `header` is None for a new log. `stored` maps an index to its point and its values, or to the
    message of the error that it raised.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser()
        self.header: dict[str, Any] | None = None
        self.stored: dict[int, tuple[np.ndarray, np.ndarray | str]] = {}
        self._file = self.path.open("a+b", buffering=0)
        self._closing, self._unsynced = threading.Event(), False
        self._sync_error: OSError | None = None
        try:
            self._file.seek(0)
            try:
                _lock(self._file.fileno())
            except (BlockingIOError, PermissionError):
                raise ValueError(
                    f"The checkpoint {self.path} is in use by another run. Wait for that run to "
                    "end, or give this one its own checkpoint."
                ) from None
            except OSError as error:  # Some cluster file systems have no locks.
                warnings.warn(
                    f"The checkpoint {self.path} cannot be locked ({error.strerror}). It works, "
                    "but see that no other run uses it at the same time.",
                    stacklevel=2,
                )
            self._end = self._read()
        except BaseException:
            self._file.close()
            raise
        self._syncer = threading.Thread(target=self._sync_regularly, daemon=True)
        self._syncer.start()

    def refusal(self, what: str) -> ValueError:
        return ValueError(
            f"The checkpoint {self.path} is from a run with another {what}. Repeat the original "
            "call to resume it, or give this run a new checkpoint. The file is unchanged."
        )

    def _read(self) -> int:
        """Load the whole records, and return where they end."""
        size = os.fstat(self._file.fileno()).st_size
        with open(self._file.fileno(), "rb", closefd=False) as file:
            first = file.readline(64)
            if first != _FIRST_LINE:
                if _FIRST_LINE.startswith(first):
                    return 0
                if first.startswith(_MAGIC):
                    raise ValueError(f"{self.path} is from a newer sbi-meta. Upgrade to resume it.")
                raise ValueError(
                    f"{self.path} exists and is not a checkpoint. Choose another path."
                )
            end = 0
            while len(frame := file.read(_FRAME.size)) == _FRAME.size:
                length, length_crc, crc = _FRAME.unpack(frame)
                sound = zlib.crc32(frame[:4]) == length_crc and length > 0
                if sound and file.tell() + length > size:
                    break
                payload = file.read(length) if sound else b""
                if not sound or zlib.crc32(payload) != crc:
                    self._check_is_last(file.read(), max(end, len(first)))
                    break
                self._load(payload)
                end = file.tell()
        return end

    def _check_is_last(self, rest: bytes, offset: int) -> None:
        """A crash can tear only the last record. Damage before a whole one is not overwritten."""
        for start in range(len(rest) - _FRAME.size):
            length, length_crc, _ = _FRAME.unpack_from(rest, start)
            if length and zlib.crc32(rest[start : start + 4]) == length_crc and length < len(rest):
                raise ValueError(
                    f"The checkpoint {self.path} is damaged at byte {offset}. Restore it from a "
                    f"copy, or cut a copy to its first {offset} bytes to keep the work before that."
                )

    def _load(self, payload: bytes) -> None:
        if self.header is None:
            self.header = json.loads(payload)
            return
        index, dim, raised = _HEAD.unpack_from(payload)
        point = np.frombuffer(payload, "<f8", dim, _HEAD.size)
        body = payload[_HEAD.size + 8 * dim :]
        self.stored[index] = point, body.decode() if raised else np.frombuffer(body, "<f8")

    def begin(self, header: dict[str, Any]) -> None:
        self._write(_FIRST_LINE + _framed(json.dumps(header).encode()))
        self.header = header

    def append(self, index: int, point: np.ndarray, result: np.ndarray | str) -> None:
        body = (
            result.encode(errors="replace")
            if isinstance(result, str)
            else result.astype("<f8").tobytes()
        )
        head = _HEAD.pack(index, len(point), isinstance(result, str))
        self._write(_framed(head + point.astype("<f8").tobytes() + body))

    def _write(self, data: bytes) -> None:
        try:
            if self._sync_error:
                raise self._sync_error
            if os.fstat(self._file.fileno()).st_size != self._end:
                self._file.truncate(self._end)  # A torn record.
            written = 0
            while written < len(data):
                written += self._file.write(data[written:])
        except OSError as error:
            raise OSError(
                error.errno,
                f"The checkpoint {self.path} cannot be written ({error.strerror}). What it holds "
                "is safe: make room, then repeat the call to resume",
            ) from None
        self._end += len(data)
        self._unsynced = True

    def _sync_regularly(self) -> None:
        """A write already survives a kill; this makes it survive a power cut too."""
        last = False
        while not last:
            last = self._closing.wait(_SYNC_SECONDS)
            if self._unsynced:
                self._unsynced = False
                try:
                    os.fsync(self._file.fileno())
                except OSError as error:
                    self._sync_error = error

    def close(self) -> None:
        self._closing.set()
        self._syncer.join()
        self._file.close()


def header_of(path: str | os.PathLike[str] | None) -> dict[str, Any]:
    """What identifies the run that a checkpoint holds; nothing if there is none yet."""
    if path is None or not Path(path).expanduser().exists():
        return {}
    with contextlib.closing(Checkpoint(path)) as log:
        return log.header or {}
