"""The numbers in many cells at once.

SciPy's Matrix Market reader rounds correctly, and is faster than pandas, whose import alone takes
a quarter of a second and 70 MB. It ignores whatever follows a number, so it gets only plain cells.
"""

import io

import numpy as np

from sbi_meta.io import text
from sbi_meta.io.dialect import Dialect

SCIPY_FROM = 50_000  # Characters. Fewer do not repay its import.
Parsed = tuple[np.ndarray, dict[int, str]]  # The rows of values, and the words by flat index.


def parse(block: str, dialect: Dialect) -> Parsed | None:
    """Whole lines, or None if they must be split and looked at one by one."""
    mark, width = dialect.delimiter, dialect.width
    if not mark.isascii() or mark.isalnum() or mark in "-+" + dialect.decimal:
        return None
    if (found := _plain_numbers(block, mark, dialect)) is None:
        return None
    tidy = {}
    for cell in set(found[1].values()):
        tidy[cell], *more = text.split(cell, mark)
        if more or cell.count('"') % 2 or "#" in cell or (mark == " " and not cell.strip()):
            return None
    values, words = _completed(found[0], {k: tidy[x] for k, x in found[1].items()}, dialect)
    has_no_number = np.isnan(values[np.isnan(values[:, -1])]).all(axis=1).any()
    if has_no_number and (width > 1 or words or "" in tidy.values()):
        return None  # Perhaps an empty row, a title or a header.
    return values, words


def parse_rows(rows: list[list[str]], dialect: Dialect) -> Parsed:
    """Rows that are already split, and have the table's width."""
    block = "".join("\0".join(row).replace("\n", " ") + "\n" for row in rows)
    found = _plain_numbers(block, "\0", dialect)
    assert found is not None
    return _completed(*found, dialect)


def _completed(values: np.ndarray, others: dict[int, str], dialect: Dialect) -> Parsed:
    numbers = {cell: dialect.number(cell) for cell in set(others.values())}
    values.ravel()[list(others)] = np.array([numbers[x] for x in others.values()], dtype=float)
    return values, {k: cell for k, cell in others.items() if numbers[cell] is None}


def _plain_numbers(block: str, mark: str, dialect: Dialect) -> Parsed | None:
    """The plain numbers and all other cells, or None if a line has the wrong length."""
    # Once it has freed this much at once, glibc reuses the memory of the arrays below. Otherwise
    # each block gets fresh pages, and reading takes half as long again.
    np.empty(4 * len(block), np.uint8)
    data = bytearray(block, errors="replace", encoding="utf-8")
    characters, width = np.frombuffer(data, np.uint8), dialect.width
    is_mark, is_end = characters == ord(mark), characters == ord("\n")
    lines = np.count_nonzero(is_end)
    is_end |= is_mark
    ends = np.flatnonzero(is_end)
    if len(ends) != lines * width or is_mark[ends[width - 1 :: width]].any():
        return None
    characters ^= is_mark.view(np.uint8) * np.uint8(ord(mark) ^ ord("\n"))  # One cell a line.
    starts = np.r_[0, ends[:-1] + 1]
    odd = np.unique(np.searchsorted(ends, _faults(characters, is_end, dialect.decimal)))
    firsts, lasts = starts[odd].tolist(), ends[odd].tolist()
    plain = b"0".join(
        characters.data[a:b] for a, b in zip([0, *lasts], [*firsts, None], strict=True)
    )
    values = _one_a_line(plain.replace(b",", b".") if b"," in plain else plain, len(ends))
    zeros = np.flatnonzero(values == 0)  # SciPy drops the sign of -0.0.
    values[zeros[characters[starts[zeros]] == ord("-")]] = -0.0
    others = (data[a:b].decode() for a, b in zip(firsts, lasts, strict=True))
    return values.reshape(lines, width), dict(zip(odd.tolist(), others, strict=True))


def _faults(characters: np.ndarray, is_end: np.ndarray, decimal: str) -> np.ndarray:
    """A place in each cell that is not of the form ``-1.5e-3``.

    The integers have a bit for each character, and `at` has one set in each cell. Addition carries
    those bits along, so all cells are read at once (Cameron and others, 2011).
    """

    def bits(mask: np.ndarray) -> int:
        return int.from_bytes(np.packbits(mask, bitorder="little").tobytes(), "little")

    every, end = (1 << len(characters)) - 1, bits(is_end)
    digit, minus = bits(characters - np.uint8(ord("0")) < 10), bits(characters == ord("-"))
    other, inside = every ^ digit, every ^ end
    at = (end << 1 | 1) & every
    at += at & minus
    faults, at = at & other, (at + digit) & other
    at += at & bits(characters == ord(decimal))
    at = (at + digit) & other & inside
    if at.bit_count() < 200:  # Most cells have ended by here, and a few are quicker read singly.
        faults |= at
    else:
        exponent = at & bits(characters | np.uint8(32) == ord("e"))
        faults, at = faults | (at ^ exponent), exponent << 1
        at += at & (minus | bits(characters == ord("+")))
        faults |= (at & other) | ((at + digit) & other & inside)
    packed = np.frombuffer(faults.to_bytes(faults.bit_length() // 8 + 1, "little"), np.uint8)
    used = np.flatnonzero(packed != 0)
    byte, bit = np.nonzero(np.unpackbits(packed[used, None], axis=1, bitorder="little"))
    return 8 * used[byte] + bit


def _one_a_line(data: bytes, count: int) -> np.ndarray:
    if len(data) <= SCIPY_FROM:
        return np.array(list(map(float, data.split())))
    from scipy.io import mmread

    header = b"%%%%MatrixMarket matrix array real general\n%d 1\n" % count
    # A block is too small to gain from the reader's threads, and starting them costs a fifth more.
    settings = mmread.__globals__
    usual, settings["PARALLELISM"] = settings.get("PARALLELISM", 0), 1
    try:
        return mmread(io.BytesIO(header + data)).ravel()
    finally:
        settings["PARALLELISM"] = usual
