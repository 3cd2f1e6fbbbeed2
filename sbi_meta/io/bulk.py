"""The fast path for a large block of regular rows.

SciPy's Matrix Market reader rounds correctly and is much faster than ``float`` on 17 digits. But it
ignores whatever follows a number, so each cell's form is checked here first, on the few characters
that are not digits.
"""

import io

import numpy as np

from sbi_meta.io.dialect import Dialect

_END, _MINUS, _POINT, _EXPONENT, _PLUS, _EXPONENT_SIGN, _OTHER = range(7)

# Indexed by a character, the next one that is not a digit, and whether digits lie between them.
_MAY_FOLLOW = np.zeros((8, 8, 2), dtype=bool)
_MAY_FOLLOW[_END, _MINUS, 0] = _MAY_FOLLOW[_EXPONENT, _EXPONENT_SIGN, 0] = True
_MAY_FOLLOW[[_END, _MINUS], _POINT, 1] = True
_MAY_FOLLOW[[_END, _MINUS, _POINT], _EXPONENT, 1] = True
_MAY_FOLLOW[[_END, _MINUS, _POINT, _EXPONENT, _EXPONENT_SIGN], _END, 1] = True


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
    ends, unusual = _scan(characters, dialect)
    line_ends = np.flatnonzero(characters[ends] == ord("\n"))
    if not np.array_equal(line_ends, np.arange(dialect.width - 1, len(ends), dialect.width)):
        return None

    # Cells such as NA, -Inf and R's quoted row names are read singly, and blanked with zeros.
    singly = []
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


def _look_up(table: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """``table.take(codes)`` for bytes, without first widening every code to a full index."""
    return np.frombuffer(codes.tobytes().translate(table.tobytes().ljust(256, b"\0")), table.dtype)


def _scan(characters: np.ndarray, dialect: Dialect) -> tuple[np.ndarray, np.ndarray]:
    """Where each cell ends, and which cells are not of the form ``-1.5e-3``."""
    kind_of = np.full(256, _OTHER, np.uint8)
    kind_of[list(f"\n{dialect.delimiter}-{dialect.decimal}eE+".encode())] = (
        _END, _END, _MINUS, _POINT, _EXPONENT, _EXPONENT, _PLUS,
    )  # fmt: skip
    digits = characters - np.uint8(ord("0")) <= 9
    places = np.flatnonzero(~digits)
    padded = np.zeros(len(places) + 1, np.uint8)  # The block starts after an end.
    before, kinds = padded[:-1], padded[1:]
    kinds[:] = _look_up(kind_of, characters[places])
    kinds[(before == _EXPONENT) & ((kinds == _MINUS) | (kinds == _PLUS))] = _EXPONENT_SIGN
    after_digit = digits[places - 1]
    regular = _look_up(_MAY_FOLLOW, before * np.uint8(16) + kinds * np.uint8(2) + after_digit)
    ends = places[np.flatnonzero(kinds == _END)]
    return ends, np.unique(np.searchsorted(ends, places[~regular]))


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
