"""Names the line of the user's code that a message is about."""

import linecache
import sysconfig
import traceback
from pathlib import Path

import numpy as np

_PACKAGE = Path(__file__).parents[1]
_LIBRARIES = tuple(
    str(Path(np.__file__).parents[1] / name) for name in ("numpy", "scipy", "pandas", "numba")
)
_STANDARD = sysconfig.get_path("stdlib")
_LONGEST = 70


def line_of(file: str, number: int | None) -> str:
    text = linecache.getline(file, number or 0).strip()
    text = text if len(text) <= _LONGEST else text[: _LONGEST - 3] + "..."
    return f"line {number} (`{text}`)" if text else f"line {number}"


def is_users_file(file: str) -> bool:
    is_ours = file.startswith(str(_PACKAGE)) and not file.startswith(str(_PACKAGE / "models"))
    is_standard = file.startswith((_STANDARD, "<frozen")) and "-packages" not in file
    return not (is_ours or is_standard or file.startswith(_LIBRARIES) or file.endswith(".pyx"))


def raising_line(error: BaseException) -> str:
    """The innermost line of the user's that `error` passed through, or else "it"."""
    frames = [x for x in traceback.extract_tb(error.__traceback__) if is_users_file(x.filename)]
    return line_of(frames[-1].filename, frames[-1].lineno) if frames else "it"
