"""The fast path for a large block of regular rows.

SciPy's Matrix Market reader rounds correctly and is much faster than ``float`` on 17 digits. But it
ignores whatever follows a number, so each cell's form is checked here first.
"""

import io

import numpy as np

from sbi_meta.io import bits
from sbi_meta.io.dialect import Dialect


def parse(block: str, dialect: Dialect) -> np.ndarray | None:
    """One row for each line, or None if the block needs reading cell by cell."""
    if (
        not block.isascii()
        or not dialect.delimiter.isascii()
        or dialect.delimiter == dialect.decimal
    ):
        return None
    # Once it has freed this much at once, glibc reuses the memory of the arrays below. Otherwise
    # each block gets fresh pages, and a first read takes half as long again.
    np.empty(4 * len(block), np.uint8)
    data = bytearray(block, "ascii")
    characters = np.frombuffer(data, np.uint8)
    end = bits.pack(characters == ord("\n"))
    line_ends = bits.places(end)
    end |= _break_lines_at(dialect.delimiter, characters)
    faults = bits.places(_faults(characters, end, dialect.decimal))
    last_cells, faulty_cells = np.split(
        bits.count_before(end, np.append(line_ends, faults)), [len(line_ends)]
    )
    if (np.diff(last_cells, prepend=-1) != dialect.width).any():
        return None

    # Cells such as NA, -Inf and R's quoted row names are read singly, and blanked with zeros.
    singly = {}
    for index, place in dict(zip(faulty_cells.tolist(), faults.tolist(), strict=True)).items():
        start, stop = data.rfind(b"\n", 0, place) + 1, data.find(b"\n", place)
        cell = block[start:stop].strip()
        value = dialect.number(cell[1:-1] if cell[:1] == cell[-1:] == '"' else cell)
        if value is None or not cell.strip('"'):
            return None
        singly[index] = value
        data[start:stop] = b"0" * (stop - start)

    count = len(line_ends) * dialect.width
    values = _one_a_line(data.replace(b",", b".") if dialect.decimal == "," else data, count)
    if len(zeros := np.flatnonzero(values == 0)):  # The reader drops the sign of -0.0.
        starts = np.append(0, np.flatnonzero(characters == ord("\n")) + 1)
        values[zeros[characters[starts[zeros]] == ord("-")]] = -0.0
    values[list(singly)] = list(singly.values())
    return values.reshape(-1, dialect.width)


def _break_lines_at(delimiter: str, characters: np.ndarray) -> np.ndarray:
    """Turns each delimiter into a line feed, and returns their marks."""
    change = (characters == ord(delimiter)).view(np.uint8)
    marks = bits.pack(change.view(bool))
    change *= ord(delimiter) ^ ord("\n")
    characters ^= change
    return marks


def _faults(characters: np.ndarray, end: np.ndarray, decimal: str) -> np.ndarray:
    """Marks a place in each cell that is not of the form ``-1.5e-3``.

    `at` has one mark in each cell. Addition carries the marks along, so all cells are read at once
    (Cameron and others, 2011).
    """
    minus = bits.pack(characters == ord("-"))
    digit = bits.pack(characters >= ord("0"))
    if characters.max() > ord("9"):
        digit &= bits.pack(characters <= ord("9"))

    def past(one: np.ndarray, at: np.ndarray) -> np.ndarray:
        return at & ~one | bits.advance(at & one)

    def past_digits(at: np.ndarray) -> np.ndarray:
        return bits.add(at, digit) & ~digit

    at = bits.advance(end)
    at[0] |= np.uint64(1)
    at[len(characters) // 64] ^= np.uint64(1 << len(characters) % 64)  # No cell follows the last.
    at = past(minus, at)
    faults = at & ~digit
    at = past_digits(past(bits.pack(characters == ord(decimal)), past_digits(at))) & ~end
    if at.any():  # Most cells have ended by here.
        exponent = at & (bits.pack(characters == ord("e")) | bits.pack(characters == ord("E")))
        faults |= at ^ exponent
        at = past(minus | bits.pack(characters == ord("+")), bits.advance(exponent))
        faults |= at & ~digit | past_digits(at) & ~end
    return faults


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
