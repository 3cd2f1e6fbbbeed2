"""A limit order book with price-time priority.

Each side is a binary heap, so memory follows the number of orders and not the range of prices.
An entry is a *ladder*: evenly spaced orders that arrived together. Only its best order can be
next to trade, so only that one is ranked; when it is filled, the entry steps to its next price.
A market maker's quotes are thus placed or cancelled in one operation, and trade exactly as
separate orders would. An ordinary order is a ladder of one level.
"""

from typing import Any, NamedTuple

import numpy as np

from pomp_models.kernels.jit import inlined, kernel, template

# NumPy integers, as numba compiles a function afresh for each Python constant passed to it.
_ZERO: Any = np.int64(0)
_ONE: Any = np.int64(1)

BUY, SELL = _ZERO, _ONE
NOBODY = _ZERO
"""The owner of orders that will never be cancelled."""

_ENTRY = np.dtype(
    [
        ("rank", np.int64),  # The price of an offer, or minus that of a bid: least is best.
        ("arrival", np.int64),
        ("size", np.int64),  # Shares left at this price.
        ("behind", np.int64),  # Levels still to come after this one.
        ("step", np.int64),
        ("level_size", np.int64),
        ("last_size", np.int64),
        ("owner", np.int64),
    ]
)
# Heaps start at index 1. Index 0 holds the entry that is looking for its place.
_HELD, _BEST = _ZERO, _ONE


class Book(NamedTuple):
    """An owner has at most one entry a side, and cancels it before submitting another."""

    heaps: np.ndarray  # (2, capacity + 1) entries
    counts: np.ndarray  # (2,) entries on each side
    places: np.ndarray  # (2, owners + 1): where each owner's entry is, or 0 if it has none
    clock: np.ndarray  # (1,) submissions so far


def new_book(capacity: int, owners: int) -> Book:
    """An empty book with room for `capacity` entries a side. Owners are numbered from 1."""
    return Book(
        np.zeros((2, capacity + 1), _ENTRY),
        np.zeros(2, np.int64),
        np.zeros((2, owners + 1), np.int64),
        np.zeros(1, np.int64),
    )


@template
def clear(book: Book) -> None:
    book.counts[:] = 0
    book.places[:] = 0


@template
def is_full(book: Book) -> bool:
    """Whether a side has no room for another entry. `submit` does not check."""
    return max(book.counts[BUY], book.counts[SELL]) + 1 >= book.heaps.shape[1]


@inlined
def quotes(book: Book) -> tuple[int, int]:
    """The best bid and ask, each 0 if its side is empty."""
    bid = -book.heaps[BUY, _BEST].rank if book.counts[BUY] else 0
    ask = book.heaps[SELL, _BEST].rank if book.counts[SELL] else 0
    return bid, ask


@inlined
def _precedes(heap: np.ndarray, first: int, second: int) -> bool:
    a, b = heap[first], heap[second]
    return (a.rank < b.rank) | ((a.rank == b.rank) & (a.arrival < b.arrival))


@inlined
def _move(heap: np.ndarray, places: np.ndarray, source: int, target: int) -> None:
    heap[target] = heap[source]
    places[heap[target].owner] = target


@kernel
def _settle(heap: np.ndarray, places: np.ndarray, count: int, gap: int) -> None:
    """Move a gap in the heap up or down to where the held entry belongs, and put it there."""
    while gap > _BEST and _precedes(heap, _HELD, gap >> 1):
        _move(heap, places, gap >> 1, gap)
        gap >>= 1
    while 2 * gap <= count:
        child = 2 * gap
        if child < count and _precedes(heap, child + 1, child):
            child += 1
        if _precedes(heap, _HELD, child):
            break
        _move(heap, places, child, gap)
        gap = child
    _move(heap, places, _HELD, gap)


@template
def _remove(book: Book, side: int, place: int) -> None:
    heap, places, last = book.heaps[side], book.places[side], book.counts[side]
    places[heap[place].owner] = 0
    book.counts[side] = last - 1
    if place < last:
        heap[_HELD] = heap[last]
        _settle(heap, places, last - 1, place)


@inlined
def cancel(book: Book, owner: int) -> None:
    """Withdraw whatever is left of the owner's orders."""
    for side in range(2):
        if book.places[side, owner]:
            _remove(book, side, book.places[side, owner])


@inlined
def _step_back(heap: np.ndarray) -> None:
    """Take the held ladder to its next level."""
    entry = heap[_HELD]
    entry.rank += entry.step
    entry.behind -= 1
    entry.size = entry.level_size if entry.behind else entry.last_size


@template
def _take(book: Book, side: int, worst_rank: int, wanted: int) -> int:
    """Trade up to `wanted` shares with the orders resting on `side`; return how many traded."""
    heap, left = book.heaps[side], wanted
    while left and book.counts[side] and heap[_BEST].rank <= worst_rank:
        best = heap[_BEST]
        shares = min(left, best.size)
        left -= shares
        best.size -= shares
        if best.size:
            break
        if best.behind:
            heap[_HELD] = heap[_BEST]
            _step_back(heap)
            _settle(heap, book.places[side], book.counts[side], _BEST)
        else:
            _remove(book, side, _BEST)
    return wanted - left


@kernel
def submit_ladder(
    book: Book, owner: int, side: int, limit: int, size: int, levels: int, step: int, last_size: int
) -> int:
    """Submit orders at `limit` and every `step` cents behind it; return the shares traded.

    Each is for `size` shares, but the outermost is for `last_size`. Those priced below one cent
    are discarded.
    """
    if side == SELL and limit < 1:
        discarded = -limit // step + 1
        limit, levels = limit + discarded * step, levels - discarded
    elif side == BUY and limit - (levels - 1) * step < 1:
        levels, last_size = (limit - 1) // step + 1, size
    if levels < 1:
        return 0

    heap = book.heaps[side]
    entry = heap[_HELD]
    entry.rank = limit if side == SELL else -limit
    entry.size = size if levels > 1 else last_size
    entry.behind, entry.step, entry.level_size, entry.last_size = levels - 1, step, size, last_size
    traded = 0
    while True:
        shares = _take(book, 1 - side, -entry.rank, entry.size)
        traded += shares
        entry.size -= shares
        if entry.size:  # Nothing is left at this limit, so the levels behind cannot trade either.
            break
        if not entry.behind:
            return traded
        _step_back(heap)

    book.clock[0] += 1
    entry.arrival, entry.owner = book.clock[0], owner
    book.counts[side] += 1
    _settle(heap, book.places[side], book.counts[side], book.counts[side])
    return traded


@template
def submit(book: Book, owner: int, side: int, limit: int, size: int) -> int:
    """Submit one limit order, whose remainder rests; return the shares traded."""
    return submit_ladder(book, owner, side, limit, size, _ONE, _ONE, size)
