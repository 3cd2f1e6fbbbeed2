"""The fast path for a large block of regular rows.

SciPy's Matrix Market reader rounds correctly and is much faster than ``float`` on 17 digits. But it
ignores whatever follows a number, so each cell's form is checked here first.
"""

import io

import numpy as np

from sbi_meta.io.dialect import Dialect


def parse(block: str, dialect: Dialect) -> np.ndarray | None:
    """One row for each line, or None if the block needs reading cell by cell."""
    if (
        not block.isascii()
        or not dialect.delimiter.isascii()
        or dialect.delimiter == dialect.decimal
    ):
        return None
    data = bytearray(block, "ascii")
    characters = np.frombuffer(data, np.uint8)
    is_end = (characters == ord("\n")) | (characters == ord(dialect.delimiter))
    ends = np.flatnonzero(is_end)
    line_ends = np.flatnonzero(characters[ends] == ord("\n"))
    if not np.array_equal(line_ends, np.arange(dialect.width - 1, len(ends), dialect.width)):
        return None

    # Cells such as NA, -Inf and R's quoted row names are read singly, and blanked with zeros.
    singly = []
    unusual = np.unique(np.searchsorted(ends, _faults(characters, is_end, dialect.decimal)))
    starts = np.where(unusual, ends[unusual - 1] + 1, 0)
    for start, end in zip(starts.tolist(), ends[unusual].tolist(), strict=True):
        cell = block[start:end].strip()
        value = dialect.number(cell[1:-1] if cell[:1] == cell[-1:] == '"' else cell)
        if value is None or not cell.strip('"'):
            return None
        singly.append(value)
        data[start:end] = b"0" * (end - start)

    characters[ends] = ord("\n")
    values = _one_a_line(data.replace(b",", b".") if dialect.decimal == "," else data, len(ends))
    zeros = np.flatnonzero(values == 0)  # The reader drops the sign of -0.0.
    values[zeros[characters[np.where(zeros, ends[zeros - 1] + 1, 0)] == ord("-")]] = -0.0
    values[unusual] = singly
    return values.reshape(-1, dialect.width)


def _bits(mask: np.ndarray) -> int:
    return int.from_bytes(np.packbits(mask, bitorder="little").data, "little")


def _faults(characters: np.ndarray, is_end: np.ndarray, decimal: str) -> np.ndarray:
    """A place in each cell that is not of the form ``-1.5e-3``.

    Bit k of each integer stands for character k, and `at` has one bit in each cell. Addition
    carries those bits along, so all cells are read at once (Cameron and others, 2011).
    """
    end, minus = _bits(is_end), _bits(characters == ord("-"))
    digit = _bits(characters - np.uint8(ord("0")) <= 9)
    everywhere = (1 << len(characters)) - 1
    other = everywhere ^ digit

    def past(one: int, at: int) -> int:
        return at + (at & one)

    def past_digits(at: int) -> int:
        return (at + digit) & other

    at = past(minus, (end << 1 | 1) & everywhere)
    faults = at & other
    at = past_digits(past(_bits(characters == ord(decimal)), past_digits(at)))
    at ^= at & end  # Most cells end here.
    if at:
        exponent = at & _bits(characters | np.uint8(32) == ord("e"))
        faults |= at ^ exponent
        at = past(minus | _bits(characters == ord("+")), exponent << 1)
        faults |= at & other | past_digits(at) & ~end
    packed = np.frombuffer(faults.to_bytes((faults.bit_length() + 7) // 8, "little"), np.uint8)
    return np.flatnonzero(np.unpackbits(packed, bitorder="little").view(bool))


def _one_a_line(data: bytearray, count: int) -> np.ndarray:
    from scipy.io import mmread

    header = b"%%%%MatrixMarket matrix array real general\n%d 1\n" % count
    # A block is too small to gain from the reader's threads, and starting them costs a fifth more.
    settings = mmread.__globals__
    usual, settings["PARALLELISM"] = settings.get("PARALLELISM", 0), 1
    try:
        return mmread(io.BytesIO(header + data)).ravel()
    finally:
        settings["PARALLELISM"] = usual
