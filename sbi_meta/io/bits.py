"""A mark for each character of a text, packed into 64-bit words with the first character lowest."""

import numpy as np


def pack(mask: np.ndarray) -> np.ndarray:
    """With a spare word at the end, for marks to move into."""
    packed = np.packbits(mask, bitorder="little")
    return np.append(packed, np.zeros(16 - len(packed) % 8, np.uint8)).view("<u8")


def advance(marks: np.ndarray) -> np.ndarray:
    """Each mark, one character later."""
    moved = marks << 1
    moved[1:] |= marks[:-1] >> 63
    return moved


def add(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The sum of two long binary numbers."""
    total = a + b
    carry = total < a
    total[1:] += carry[:-1]
    overflowed = np.flatnonzero(carry[:-1] & (total[1:] == 0)) + 1
    while len(overflowed):
        total[overflowed + 1] += 1
        overflowed = overflowed[total[overflowed + 1] == 0] + 1
    return total


def places(marks: np.ndarray) -> np.ndarray:
    words = np.flatnonzero(marks != 0)
    unpacked = np.unpackbits(marks[words].astype("<u8").view(np.uint8), bitorder="little")
    found = np.flatnonzero(unpacked.view(bool))
    return 64 * words[found // 64] + found % 64


def count_before(marks: np.ndarray, places: np.ndarray) -> np.ndarray:
    """How many marks lie before each place."""
    words, within = np.divmod(places, 64)
    up_to_end_of_word = np.cumsum(_ones(marks))[words]
    return up_to_end_of_word - _ones(marks[words] >> within.astype(np.uint64))


def _ones(words: np.ndarray) -> np.ndarray:
    """NumPy 2's `bitwise_count`: sums in fields of 2, 4, 8 and then 64 bits."""
    words = words - (words >> 1 & 0x5555555555555555)
    words = (words & 0x3333333333333333) + (words >> 2 & 0x3333333333333333)
    words = (words + (words >> 4)) & 0x0F0F0F0F0F0F0F0F
    return (words * 0x0101010101010101 >> 56).astype(np.int64)
