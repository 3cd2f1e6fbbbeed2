"""Reading and writing simulations, and reading observations."""

from sbi_meta.io.observations import read_observations
from sbi_meta.io.reading import read
from sbi_meta.io.text import ReadingWarning
from sbi_meta.io.writing import check_output, write

__all__ = ["ReadingWarning", "check_output", "read", "read_observations", "write"]
