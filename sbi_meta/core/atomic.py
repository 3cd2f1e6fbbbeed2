"""Files that appear whole or not at all."""

import contextlib
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO


class NotWritten(OSError):
    """A file could not be written. Any older one of its name is unchanged."""

    def __str__(self) -> str:
        return f"{self.strerror}."


def check_writable(path: str | os.PathLike[str]) -> None:
    """Fail now, rather than after hours of simulation."""
    target = Path(path).resolve()
    if target.is_dir() or not target.parent.is_dir() or not os.access(target.parent, os.W_OK):
        raise ValueError(
            f"{path} cannot be written. Name a file in a folder that exists and is writable."
        )


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Write beside `path`, and put the file in its place only once it is complete."""
    check_writable(path)
    target = Path(path).resolve()
    draft = target.with_name(f".{target.name[:100]}.{uuid.uuid4().hex[:8]}.part")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        raise NotWritten(
            error.errno,
            f"{path} cannot be written ({error.strerror or error}). Make room, or choose "
            "another folder",
        ) from None
    finally:
        draft.unlink(missing_ok=True)
