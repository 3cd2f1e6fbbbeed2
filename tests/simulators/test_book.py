"""The compiled book against a plain list of orders."""

import dataclasses

import numba
import numpy as np
import pytest

from pomp_models.simulators.market.book import (
    BUY,
    NOBODY,
    SELL,
    cancel,
    is_full,
    new_book,
    quotes,
    submit_ladder,
)

cancel, quotes = numba.njit(cancel), numba.njit(quotes)  # Otherwise compiled only into callers


@dataclasses.dataclass
class Order:
    owner: int
    side: int
    price: int
    size: int


class PlainBook:
    """Every order on its own, oldest first."""

    def __init__(self):
        self.orders, self.accepted, self.cancelled = [], 0, 0

    def submit(self, owner, side, price, size):
        if price < 1:
            return 0
        self.accepted += size
        sign, left = (1 if side == BUY else -1), size
        within_limit = [o for o in self.orders if o.side != side and sign * (price - o.price) >= 0]
        for resting in sorted(within_limit, key=lambda o: sign * o.price):  # A stable sort.
            shares = min(left, resting.size)
            resting.size, left = resting.size - shares, left - shares
        self.orders = [o for o in [*self.orders, Order(owner, side, price, left)] if o.size]
        return size - left

    def submit_ladder(self, owner, side, limit, size, levels, step, last_size):
        away = -step if side == BUY else step
        sizes = [size] * (levels - 1) + [last_size]
        return sum(self.submit(owner, side, limit + i * away, q) for i, q in enumerate(sizes))

    def cancel(self, owner):
        self.cancelled += sum(o.size for o in self.orders if o.owner == owner)
        self.orders = [o for o in self.orders if o.owner != owner]

    def quotes(self):
        bids, asks = ([o.price for o in self.orders if o.side == side] for side in (BUY, SELL))
        return max(bids, default=0), min(asks, default=0)


def resting(book):
    """The compiled book's ladders as separate orders, oldest first."""
    entries = [
        (entry[1], side, entry)
        for side in (BUY, SELL)
        for entry in book.heaps[side, 1 : book.counts[side] + 1].tolist()
    ]
    orders = []
    for _, side, (rank, _, size, behind, step, level_size, last_size, owner) in sorted(entries):
        sizes = [size, *[level_size] * (behind - 1), last_size][: behind + 1]
        orders += [Order(owner, side, abs(rank + i * step), q) for i, q in enumerate(sizes)]
    return orders


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("centre", "reach"), [(3, 6), (100, 4), (100, 40), (10**12, 10**9)])
def test_random_order_flow_matches_the_plain_book(seed, centre, reach):
    rng = np.random.default_rng(seed)
    book, plain, traded = new_book(1024, owners=20), PlainBook(), 0
    for _ in range(300):
        owner = int(rng.integers(1, 21)) if rng.random() < 0.7 else NOBODY
        if owner != NOBODY:
            cancel(book, owner)
            plain.cancel(owner)
        for side in rng.permutation(2)[: rng.integers(3)].tolist():
            limit = centre + int(rng.integers(-reach, reach + 1))
            size, levels, step, last_size = rng.integers(1, [9, 5, reach, 30]).tolist()
            shares = submit_ladder(book, owner, side, limit, size, levels, step, last_size)
            assert shares == plain.submit_ladder(owner, side, limit, size, levels, step, last_size)
            traded += shares

        bid, ask = quotes(book)
        assert (bid, ask) == plain.quotes()
        assert bid < ask or not ask
        orders = resting(book)
        assert orders == plain.orders
        assert sum(o.size for o in orders) + 2 * traded + plain.cancelled == plain.accepted
    assert traded > 0


def test_a_ladder_level_keeps_its_place_in_the_queue_until_reached():
    book = new_book(8, owners=3)
    submit_ladder(book, 1, SELL, 102, 5, 1, 1, 5)
    submit_ladder(book, 2, SELL, 100, 5, 2, 2, 5)
    submit_ladder(book, 3, SELL, 102, 5, 1, 1, 5)

    assert submit_ladder(book, NOBODY, BUY, 102, 12, 1, 1, 12) == 12

    assert resting(book) == [Order(2, SELL, 102, 3), Order(3, SELL, 102, 5)]


def test_a_book_is_full_when_one_side_is():
    book = new_book(3, owners=0)
    for price in (1, 2, 3):
        assert not is_full.py_func(book)
        submit_ladder(book, NOBODY, BUY, price, 1, 1, 1, 1)
    assert is_full.py_func(book)
