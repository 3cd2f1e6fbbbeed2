"""What each kind of trader does on waking.

Each function returns the shares traded. ``p`` is the record of parameters, and ``agent`` the
trader's own record.
"""

import math
from typing import Any

import numpy as np

from pomp_models.kernels.jit import inlined
from pomp_models.kernels.streams import one_uniform
from pomp_models.simulators.market.book import (
    BUY,
    NOBODY,
    SELL,
    Book,
    cancel,
    quotes,
    submit,
    submit_ladder,
)
from pomp_models.simulators.market.chance import coin, integer
from pomp_models.simulators.market.parameters import MOST_CENTS, MOST_SHARES, NANOSECONDS

DIVERGED = -1
"""Returned in place of the shares traded when a price or a size outgrows exact arithmetic."""

AGENT = np.dtype(
    [
        ("size", np.int64),  # Value and momentum agents.
        ("seen", np.int64),  # Momentum agents: mid-prices seen, and moving sums of twice them.
        ("short_sum", np.int64),
        ("long_sum", np.int64),
        ("centre", np.int64),  # Market makers.
        ("width", float),
    ]
)


@inlined
def noise_trade(book: Book, p: Any, stream: np.ndarray) -> int:
    size, side = integer(stream, p.min_size_noise, p.max_size_noise), coin(stream)
    bid, ask = quotes(book)
    # A missing quote is 0, a price at which the book discards the order.
    return submit(book, NOBODY, side, ask if side == BUY else bid, size)


@inlined
def value_trade(
    book: Book, owner: int, agent: Any, p: Any, observed: float, time: float, stream: np.ndarray
) -> int:
    cancel(book, owner)
    bid, ask = quotes(book)
    persistence = math.exp(-p.agent_kappa * (p.session_s - time) * NANOSECONDS)
    forecast = np.rint(p.r_bar + (observed - p.r_bar) * persistence)
    depths = p.depth_mult * (ask - bid)
    if not abs(forecast) < MOST_CENTS:
        return DIVERGED
    if bid and ask:
        if bid + depths >= MOST_CENTS:
            return DIVERGED
        depth = 0 if one_uniform(stream) < p.p_aggressive else integer(stream, 0, depths)
        side = SELL if forecast < (bid + ask) // 2 else BUY
        limit = bid + depth if side == SELL else ask - depth
    else:
        side, limit = coin(stream), int(forecast)
    return submit(book, owner, side, limit, agent.size)


@inlined
def momentum_trade(book: Book, agent: Any, history: np.ndarray, p: Any) -> int:
    """`history` is a ring of the agent's last `momentum_long` values of bid plus ask."""
    bid, ask = quotes(book)
    if not (bid and ask):
        return 0
    short, long = int(p.momentum_short), int(p.momentum_long)
    slot = agent.seen % long
    agent.short_sum += bid + ask - history[slot - short]
    agent.long_sum += bid + ask - history[slot]
    history[slot] = bid + ask
    agent.seen += 1
    if agent.seen <= long:
        return 0
    # The means are compared in hundredths of a cent.
    rising = np.rint(50.0 * agent.short_sum / short) >= np.rint(50.0 * agent.long_sum / long)
    return submit(book, NOBODY, BUY if rising else SELL, ask if rising else bid, agent.size)


@inlined
def make_market(book: Book, owner: int, agent: Any, p: Any, recent_volume: int) -> int:
    cancel(book, owner)
    bid, ask = quotes(book)
    if bid and ask:
        agent.centre = (bid + ask) // 2
        agent.width = p.mm_alpha * (ask - bid) + (1.0 - p.mm_alpha) * agent.width
    step = max(1.0, np.rint(p.mm_spacing * agent.width))
    size = max(p.mm_min_size, np.rint(p.mm_pov * recent_volume))
    if agent.centre + agent.width + p.mm_levels * step >= MOST_CENTS or size > MOST_SHARES:
        return DIVERGED
    ladder = int(size), int(p.mm_levels), int(step), int(p.mm_backstop or size)
    bought = submit_ladder(book, owner, BUY, agent.centre - math.floor(agent.width / 2), *ladder)
    sold = submit_ladder(book, owner, SELL, agent.centre + math.ceil(agent.width / 2), *ladder)
    return bought + sold
