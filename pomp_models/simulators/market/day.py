"""One trading day: wake the agents in order of time, and sample the book.

The value, momentum and market-making agents wake as independent Poisson processes. Together
they are one Poisson process, each of whose events goes to an agent chosen in proportion to its
rate. The noise agents' uniform times are drawn already in order. So nothing is queued or sorted.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from pomp_models.kernels.jit import inlined, kernel, template
from pomp_models.kernels.streams import one_uniform
from pomp_models.simulators.market.agents import (
    AGENT,
    DIVERGED,
    make_market,
    momentum_trade,
    noise_trade,
    value_trade,
)
from pomp_models.simulators.market.book import Book, clear, is_full, new_book, quotes
from pomp_models.simulators.market.chance import blank_stream, integer, reseed, wait
from pomp_models.simulators.market.fundamental import FUNDAMENTAL, observe, open_fundamental
from pomp_models.simulators.market.parameters import RECORD, wake_rates

FINISHED, OUT_OF_ROOM = 0, 1
MID, SPREAD, VOLUME = range(3)

_KINDS = ("value_1", "value_2", "value_3", "momentum", "mm")
_MOMENTUM, _MAKER = 3, 4
_KIND = np.dtype(
    [
        ("first", np.int64),  # Its agents are first, ..., end - 1.
        ("end", np.int64),
        ("running_rate", float),  # Of this kind and the earlier ones together.
        ("min_size", float),
        ("max_size", float),
    ]
)
_TRADE = np.dtype([("time", float), ("shares", np.int64)])


class Exchange(NamedTuple):
    """All that a day works on. One thread uses it, for day after day."""

    parameters: np.ndarray  # (1,)
    kinds: np.ndarray
    agents: np.ndarray  # Indexed by the number under which an agent owns orders.
    histories: np.ndarray  # (num_momentum, momentum_long)
    fundamental: np.ndarray  # (1,)
    book: Book
    tape: np.ndarray  # A ring of the trades of the last mm_wake_s seconds.
    stream: np.ndarray


def new_exchange(p: Mapping[str, float], capacity: int) -> Exchange:
    """`capacity`, a power of two, is the room for resting orders and for recent trades."""
    kinds, first, running_rate = [], 1, 0.0
    for kind, rate in zip(_KINDS, wake_rates(p), strict=True):
        end, running_rate = first + int(p[f"num_{kind}"]), running_rate + rate
        sizes = p.get(f"min_size_{kind}", 0), p.get(f"max_size_{kind}", 0)
        kinds.append((first, end, running_rate, *sizes))
        first = end
    return Exchange(
        np.array([tuple(p[name] for name in RECORD.names or ())], RECORD),
        np.array(kinds, _KIND),
        np.zeros(end, AGENT),
        np.zeros((int(p["num_momentum"]), int(p["momentum_long"])), np.int64),
        np.zeros(1, FUNDAMENTAL),
        new_book(capacity, owners=end - 1),
        np.zeros(capacity, _TRADE),
        blank_stream(),
    )


@template
def _open(exchange: Exchange, p: Any) -> None:
    clear(exchange.book)
    exchange.histories[:] = 0
    open_fundamental(exchange.fundamental[0], p, exchange.stream)
    for kind in exchange.kinds:
        for owner in range(kind.first, kind.end):
            agent = exchange.agents[owner]
            agent.size = integer(exchange.stream, kind.min_size, kind.max_size)
            agent.seen = agent.short_sum = agent.long_sum = 0
            agent.centre, agent.width = np.rint(p.r_bar), p.mm_init_spread


@inlined
def _next_noise(time: float, waiting: float, p: Any, stream: np.ndarray) -> float:
    """The least of `waiting` uniform times between `time` and the close."""
    if not waiting:
        return math.inf
    return p.session_s - (p.session_s - time) * math.exp(-wait(stream, waiting))


@template
def _wake_one(exchange: Exchange, p: Any, time: float, recent_volume: int) -> int:
    """Choose the agent whose wake-up this is, and return the shares that it trades."""
    kinds, book, stream = exchange.kinds, exchange.book, exchange.stream
    point, kind = one_uniform(stream) * kinds[_MAKER].running_rate, 0
    for earlier in range(_MAKER):
        kind += point >= kinds[earlier].running_rate
    owner = integer(stream, kinds[kind].first, kinds[kind].end)
    agent = exchange.agents[owner]
    if kind == _MAKER:
        return make_market(book, owner, agent, p, recent_volume)
    if kind == _MOMENTUM:
        return momentum_trade(book, agent, exchange.histories[owner - kinds[kind].first], p)
    observed = observe(exchange.fundamental[0], p, time, stream)
    return value_trade(book, owner, agent, p, observed, time, stream)


@template
def _run_day(exchange: Exchange, times: np.ndarray, samples: np.ndarray) -> int:
    p, book, tape, stream = exchange.parameters[0], exchange.book, exchange.tape, exchange.stream
    _open(exchange, p)
    rate, waiting = exchange.kinds[_MAKER].running_rate, p.num_noise
    next_wake, next_noise = wait(stream, rate), _next_noise(0.0, waiting, p, stream)
    oldest = newest = recent_volume = 0
    ring = len(tape) - 1
    last_bid = last_ask = 0  # Of the latest two-sided book.

    for sample in range(len(times)):
        volume = 0
        while min(next_wake, next_noise) <= times[sample]:
            time = min(next_wake, next_noise)
            while oldest < newest and tape[oldest & ring].time < time - p.mm_wake_s:
                recent_volume -= tape[oldest & ring].shares
                oldest += 1
            if is_full(book) or newest - oldest > ring:
                return OUT_OF_ROOM

            if next_noise < next_wake:
                waiting -= 1
                next_noise = _next_noise(time, waiting, p, stream)
                shares = noise_trade(book, p, stream)
            else:
                next_wake += wait(stream, rate)
                shares = _wake_one(exchange, p, time, recent_volume)
                if shares == DIVERGED:
                    return DIVERGED

            if shares and p.num_mm:
                tape[newest & ring].time, tape[newest & ring].shares = time, shares
                newest += 1
                recent_volume += shares
            volume += shares
            bid, ask = quotes(book)
            if bid and ask:
                last_bid, last_ask = bid, ask

        samples[MID, sample] = (last_bid + last_ask) / 2 if last_bid else p.r_bar
        samples[SPREAD, sample] = last_ask - last_bid if last_bid else math.nan
        samples[VOLUME, sample] = volume
    return FINISHED


@kernel
def run_days(exchange: Exchange, seeds: np.ndarray, times: np.ndarray, samples: np.ndarray) -> int:
    """Fill ``samples[day, series, j]`` with the market at ``times[j]``, a day for each seed.

    The volume is that since the time before. Returns FINISHED, OUT_OF_ROOM or DIVERGED.
    """
    for day in range(len(seeds)):
        reseed(exchange.stream, seeds[day])
        outcome = _run_day(exchange, times, samples[day])
        if outcome != FINISHED:
            return outcome
    return FINISHED
