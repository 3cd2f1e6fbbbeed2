"""Reading and writing simulations, and reading observations."""

import os

from sbi_meta.io.observations import read_observations, read_panel
from sbi_meta.io.reading import read
from sbi_meta.metamodel.simll import SimLL
from sbi_meta.storage.writing import check_output
from sbi_meta.times.table.options import ReadingWarning
from sbi_meta.times.timeline import Observations

__all__ = [
    "Observations",
    "ReadingWarning",
    "check_output",
    "read",
    "read_observations",
    "read_panel",
    "write",
]


def write(s: SimLL, path: str | os.PathLike[str]) -> None:
    """The same as ``s.save(path)``."""
    if not isinstance(s, SimLL):
        raise TypeError(f"s is a {type(s).__name__}. Give a SimLL, such as simll returns.")
    s.save(path)
