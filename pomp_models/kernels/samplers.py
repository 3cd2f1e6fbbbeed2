"""Exact gamma, Poisson and binomial draws for a block of particles at once.

Each sampler fills ``out[:n]`` from per-particle arguments ``a`` and ``b``. Counts with a small
mean come by inversion, the rest by rejection. A rejection loop cannot be vectorised as written,
so it runs in rounds: propose for every waiting particle, run the costly test on the few that the
cheap one leaves in doubt, and list the rejected ones for the next round.

Arguments outside their range give NaN. ``scratch`` has shape (SCRATCH_ROWS, LANES).

Marsaglia and Tsang (2000) give the gamma method; Hörmann (1993) the transformed rejection for
the Poisson (PTRS) and the binomial (BTRS).
"""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from pomp_models.kernels.elementary import (
    HALF_LOG_TWO_PI,
    exp,
    log1m,
    log1p,
    log_positive,
    log_ratio,
    stirling_series,
)
from pomp_models.kernels.jit import inlined, template
from pomp_models.kernels.streams import normal, uniform
from pomp_models.kernels.vectors import (
    WIDTH,
    everywhere,
    floor,
    gather,
    lanes_of,
    load,
    scatter,
    single,
    sqrt,
    store,
    where,
)

# Each particle's two random numbers, two lists of particles with a row each to run on into, and
# the marks from which a list is made; and each particle's mean, or NaN for bad arguments.
_U, _V, _WAITING, _DOUBTFUL, _MARKS, _MEANS, SCRATCH_ROWS = 0, 1, 2, 4, 6, 7, 8
# For each pattern of marks in a vector: the marked lanes first, and their number.
_PATTERNS = np.arange(2**WIDTH)[:, None] >> np.arange(WIDTH) & 1
_MARKED = np.argsort(-_PATTERNS, axis=1, kind="stable").astype(np.uint8).ravel()
_HOW_MANY = _PATTERNS.sum(axis=1).astype(np.uint8)
_FEW = 3 * WIDTH
_LEAST_MEAN_FOR_REJECTION = 10.0
# Inversion stops at a term this small: only rounding in the running sum can lead there.
_NEGLIGIBLE = 1e-18
# The costly test is tried in single precision first, and is repeated in double if it comes this
# close, for each unit of its largest terms: some fifty times their rounding error.
_SLACK, _EXACT_IN_SINGLE = 2e-5, 2.0**23
_SMALL_STIRLING = tuple(
    math.lgamma(z) - (z - 0.5) * math.log(z) + z - HALF_LOG_TWO_PI for z in range(1, 8)
)
Doubles: TypeAlias = Any  # A vector of them
Truths: TypeAlias = Any


@inlined
def _within(first: int, count: int) -> int:
    """The bits of the lanes from `first` on that come before `count`."""
    return (1 << min(count - first, WIDTH)) - 1


@inlined
def _list(slots: np.ndarray, marks: np.ndarray, n: int) -> int:
    """List in `slots` the marked ones of `n` entries, and return their number.

    ``marks[i]`` has a bit for each entry of the vector at i. The list's last vector is filled up
    by repeating its last entry. Marking and listing are separate loops because a processor may
    hold back every load until it knows where all earlier stores go.
    """
    count = 0
    for i in range(0, n, WIDTH):
        lanes = marks[np.uint64(i)] & _within(i, n)
        store(slots, count, load(_MARKED, WIDTH * lanes) + i)
        count += _HOW_MANY[np.uint64(lanes)]
    store(slots, count, slots[np.uint64(max(count - 1, 0))])
    return count


@inlined
def _sublist(slots: np.ndarray, marks: np.ndarray, source: np.ndarray, n: int) -> int:
    """The same, for the marked ones among ``source[:n]``."""
    count = _list(slots, marks, n)
    for i in range(0, count, WIDTH):
        store(slots, i, gather(source, slots, i))
    return count


@template
def _begin(
    mean: Callable[..., Doubles], out: Any, a: Any, b: Any, n: int, scratch: np.ndarray
) -> None:
    """Note the means, and start each draw at 0, or at NaN where the arguments are bad."""
    for j in range(0, n, WIDTH):
        means = mean(load(a, j), load(b, j))
        store(scratch[_MEANS], j, means)
        store(out, j, abs(0.0 * means))


@inlined
def _is_small(mean: Doubles) -> Truths:
    return mean < _LEAST_MEAN_FOR_REJECTION


@inlined
def _is_large(mean: Doubles) -> Truths:
    return mean >= _LEAST_MEAN_FOR_REJECTION


@inlined
def _is_valid(mean: Doubles) -> Truths:
    return mean == mean


@template
def _choose(wanted: Callable[..., Truths], n: int, scratch: np.ndarray) -> int:
    """Count the particles whose means are `wanted`, and list them unless that is all."""
    marks, count = scratch[_MARKS].view(np.int64), 0
    for j in range(0, n, WIDTH):
        lanes = marks[np.uint64(j)] = lanes_of(wanted(load(scratch[_MEANS], j))) & _within(j, n)
        count += _HOW_MANY[np.uint64(lanes)]
    return count if count in (0, n) else _list(scratch[_WAITING].view(np.int64), marks, n)


@inlined
def _hand_out(values: np.ndarray, slots: np.ndarray, count: int) -> None:
    """Move each listed particle's value from its place in the list to its own."""
    for i in range((count - 1) & -WIDTH, -1, -WIDTH):
        scatter(values, slots, i, load(values, i))


@template
def _by_rejection(
    wanted: Callable[..., Truths],
    noise: Callable[..., None],
    propose: Callable[..., tuple[Doubles, Truths]],
    accept: Callable[..., Truths],
    out: np.ndarray,
    a: np.ndarray,
    b: np.ndarray,
    n: int,
    scratch: np.ndarray,
    stream: np.ndarray,
) -> None:
    """`propose` gives a draw and whether it is surely accepted; `accept` decides the others."""
    u, v, marks = scratch[_U], scratch[_V], scratch[_MARKS].view(np.int64)
    waiting, doubtful = scratch[_WAITING].view(np.int64), scratch[_DOUBTFUL].view(np.int64)
    count = _choose(wanted, n, scratch)
    while count:
        noise(u, count, stream)
        uniform(v, count, stream)
        if count == n:
            for j in range(0, n, WIDTH):
                draw, sure = propose(load(a, j), load(b, j), load(u, j), load(v, j))
                store(out, j, draw)
                marks[np.uint64(j)] = ~lanes_of(sure)
            doubts = _list(doubtful, marks, n)
        elif count <= _FEW:  # Sorting out the doubtful would take longer than testing all.
            for i in range(0, count, WIDTH):
                own_a, own_b = gather(a, waiting, i), gather(b, waiting, i)
                draw, sure = propose(own_a, own_b, load(u, i), load(v, i))
                scatter(out, waiting, i, draw)
                passed = sure | accept(own_a, own_b, load(u, i), load(v, i), draw)
                marks[np.uint64(i)] = ~lanes_of(passed)
            count, waiting, doubtful = _sublist(doubtful, marks, waiting, count), doubtful, waiting
            continue
        else:
            for i in range(0, count, WIDTH):
                own_a, own_b = gather(a, waiting, i), gather(b, waiting, i)
                draw, sure = propose(own_a, own_b, load(u, i), load(v, i))
                scatter(out, waiting, i, draw)
                marks[np.uint64(i)] = ~lanes_of(sure)
            _hand_out(u, waiting, count)
            _hand_out(v, waiting, count)
            doubts = _sublist(doubtful, marks, waiting, count)
        for i in range(0, doubts, WIDTH):
            own_a, own_b = gather(a, doubtful, i), gather(b, doubtful, i)
            own_u, own_v = gather(u, doubtful, i), gather(v, doubtful, i)
            passed = accept(own_a, own_b, own_u, own_v, gather(out, doubtful, i))
            marks[np.uint64(i)] = ~lanes_of(passed)
        count = _sublist(waiting, marks, doubtful, doubts)


@inlined
def _climb(u: Doubles, mass: Doubles, ratio: Doubles, fall: Doubles) -> Doubles:
    """The first k at which the sum of P(0) = `mass`, P(1), ... reaches `u`.

    P(k + 1) = P(k) (ratio - k fall) / (k + 1). To spare that division, `mass` and what is left of
    `u` are kept multiplied by k!.
    """
    draw, k, factorial = 0.0 * u, 0.0, 1.0
    while True:
        for _ in range(4):  # Several terms a turn, as the jump back is hard to predict.
            draw = draw + where(u > mass, 1.0, 0.0)
            k += 1.0
            u, mass, ratio, factorial = (u - mass) * k, mass * ratio, ratio - fall, factorial * k
        if not lanes_of((u > mass) & (mass > _NEGLIGIBLE * factorial)):
            return draw


@template
def _by_inversion(
    start: Callable[..., tuple[Doubles, Doubles, Doubles]],
    out: np.ndarray,
    a: np.ndarray,
    b: np.ndarray,
    n: int,
    scratch: np.ndarray,
    stream: np.ndarray,
) -> int:
    """`start` gives log P(0), and `_climb`'s ratio and fall.

    It serves the particles with small means, and returns their number."""
    u, waiting = scratch[_U], scratch[_WAITING].view(np.int64)
    count = _choose(_is_small, n, scratch)
    if not count:
        return count
    uniform(u, count, stream)
    if count < n:
        _hand_out(u, waiting, count)
    # P(0) is at least 1 less the mean, which for a rare event settles nearly every draw.
    marks = scratch[_MARKS].view(np.int64)
    for j in range(0, n, WIDTH):
        means = load(scratch[_MEANS], j)
        marks[np.uint64(j)] = lanes_of(_is_small(means)) & lanes_of(load(u, j) > 1.0 - means)
    unsettled = _list(waiting, marks, n)
    masses, ratios, falls = scratch[_V], scratch[_DOUBTFUL], scratch[_DOUBTFUL + 1]
    for i in range(0, unsettled, WIDTH):  # In short loops, the processor overlaps the turns.
        log_mass, ratio, fall = start(gather(a, waiting, i), gather(b, waiting, i))
        store(masses, i, log_mass)
        store(ratios, i, ratio)
        store(falls, i, fall)
    for i in range(0, unsettled, WIDTH):
        store(masses, i, exp(load(masses, i)))
    for i in range(0, unsettled, WIDTH):
        draw = _climb(gather(u, waiting, i), load(masses, i), load(ratios, i), load(falls, i))
        scatter(out, waiting, i, draw)
    return count


@inlined
def _factorial_correction(k: Doubles) -> Doubles:
    """log k! less Stirling's approximation at k + 1, for a whole number k."""
    correction = stirling_series(k + 1.0)
    if lanes_of(k < len(_SMALL_STIRLING)):
        for small in range(len(_SMALL_STIRLING)):
            correction = where(k == small, _SMALL_STIRLING[small], correction)
    return correction


@inlined
def _amount(x: Doubles, _: Doubles) -> Doubles:
    return where((x >= 0.0) & (x < np.inf), x, np.nan)


# Gamma, with `shape` raised by one where it is below one.


@inlined
def _gamma_step(shape: Doubles, z: Doubles) -> tuple[Doubles, Doubles]:
    d = where(shape < 1.0, shape + 1.0, shape) - 1 / 3
    return d, z / sqrt(9.0 * d)


@inlined
def _gamma_propose(shape: Doubles, _: Doubles, z: Doubles, v: Doubles) -> tuple[Doubles, Truths]:
    d, e = _gamma_step(shape, z)
    cube = (1.0 + e) * (1.0 + e) * (1.0 + e)
    return d * cube, (cube > 0.0) & (v < 1.0 - 0.0331 * (z * z) * (z * z))


@inlined
def _gamma_accept(shape: Doubles, _: Doubles, z: Doubles, v: Doubles, draw: Doubles) -> Truths:
    d, e = _gamma_step(shape, z)
    # d (1 - cube + log cube), arranged so that a huge shape loses no digits.
    bound = 0.5 * z * z + d * (3.0 * (log1p(e) - e) - e * e * (3.0 + e))
    return (draw > 0.0) & (log_positive(v) < bound)


@inlined
def gamma(out: Any, shape: Any, _: Any, n: int, scratch: np.ndarray, stream: np.ndarray) -> None:
    """Gamma draws of unit scale. Shape 0 gives 0."""
    _begin(_amount, out, shape, shape, n, scratch)
    boosted = 0
    for j in range(0, n, WIDTH):
        boosted |= lanes_of(load(shape, j) < 1.0) & _within(j, n)
    _by_rejection(
        _is_valid, normal, _gamma_propose, _gamma_accept, out, shape, shape, n, scratch, stream
    )
    if boosted:
        u = scratch[_U]
        uniform(u, n, stream)
        for j in range(0, n, WIDTH):
            store(u, j, log_positive(load(u, j)) / abs(load(shape, j)))
        for j in range(0, n, WIDTH):
            store(out, j, load(out, j) * where(load(shape, j) < 1.0, exp(load(u, j)), 1.0))


# Poisson


@inlined
def _poisson_start(mean: Doubles, _: Doubles) -> tuple[Doubles, Any, Doubles]:
    return -mean, mean, 0.0


@inlined
def _poisson_hat(mean: Doubles) -> tuple[Doubles, Doubles]:
    b = 0.931 + 2.53 * sqrt(mean)
    return -0.059 + 0.02483 * b, b


@inlined
def _poisson_propose(mean: Doubles, _: Doubles, u: Doubles, v: Doubles) -> tuple[Doubles, Truths]:
    a, b = _poisson_hat(mean)
    edge = 0.5 - abs(u - 0.5)
    k = floor((2.0 * a / edge + b) * (u - 0.5) + mean + 0.43)
    return k, (k >= 0.0) & (edge >= 0.07) & ((0.9277 - v) * (b - 2.0) >= 3.6224)


@inlined
def _poisson_excess(mean: Doubles, edge: Doubles, v: Doubles, k: Doubles) -> Doubles:
    """The log of P(k) over the height drawn under the hat."""
    a, b = _poisson_hat(mean)
    height = v * (1.1239 * (b - 3.4) + 1.1328) * (edge * edge) * sqrt(k + 1.0)
    log_height = log_ratio(height, (b - 3.4) * (a + b * (edge * edge)))
    bulk = k * log_ratio(mean, k + 1.0) + (k + 1.0 - mean) - HALF_LOG_TWO_PI
    return bulk - _factorial_correction(k) - log_height


@inlined
def _poisson_accept(mean: Doubles, _: Doubles, u: Doubles, v: Doubles, k: Doubles) -> Truths:
    edge, possible = 0.5 - abs(u - 0.5), k >= 0.0
    k = where(possible, k, mean)
    rough = _poisson_excess(single(mean), single(edge), single(v), single(k))
    is_clear = abs(rough) > _SLACK * (1.0 + abs(single(k) - single(mean)))
    if everywhere(is_clear & (single(k + mean) < _EXACT_IN_SINGLE)):
        return possible & (rough >= 0.0)
    return possible & (_poisson_excess(mean, edge, v, k) >= 0.0)


@inlined
def poisson(out: Any, mean: Any, _: Any, n: int, scratch: np.ndarray, stream: np.ndarray) -> None:
    _begin(_amount, out, mean, mean, n, scratch)
    if _by_inversion(_poisson_start, out, mean, mean, n, scratch, stream) < n:
        _by_rejection(
            _is_large,
            uniform,
            _poisson_propose,
            _poisson_accept,
            out,
            mean,
            mean,
            n,
            scratch,
            stream,
        )


# Binomial, counting the rarer outcome.


@inlined
def _rarer(p: Doubles) -> Doubles:
    return where(p > 0.5, 1.0 - p, p)


@inlined
def _binomial_mean(size: Doubles, p: Doubles) -> Doubles:
    is_valid = (floor(abs(size)) == size) & (size < np.inf) & (_rarer(p) >= 0.0)
    return where(is_valid, size * _rarer(p), np.nan)


@inlined
def _binomial_start(size: Doubles, p: Doubles) -> tuple[Doubles, Doubles, Doubles]:
    p = _rarer(p)
    odds = p / (1.0 - p)
    return size * log1m(p), size * odds, odds


@inlined
def _binomial_hat(size: Doubles, p: Doubles) -> tuple[Doubles, Doubles, Doubles]:
    sd = sqrt(size * p * (1.0 - p))
    b = 1.15 + 2.53 * sd
    return -0.0873 + 0.0248 * b + 0.01 * p, b, sd


@inlined
def _binomial_propose(size: Doubles, p: Doubles, u: Doubles, v: Doubles) -> tuple[Doubles, Truths]:
    p = _rarer(p)
    a, b, _ = _binomial_hat(size, p)
    edge = 0.5 - abs(u - 0.5)
    k = floor((2.0 * a / edge + b) * (u - 0.5) + size * p + 0.5)
    return k, (k >= 0.0) & (k <= size) & (edge >= 0.07) & ((0.92 - v) * b >= 4.2)


@inlined
def _binomial_log_height(size: Doubles, p: Doubles, edge: Doubles, v: Doubles) -> Doubles:
    """The log of the height drawn under the hat, to compare with that of P(k) / P(mode)."""
    a, b, sd = _binomial_hat(size, p)
    return log_ratio(v * (2.83 * b + 5.1) * sd * (edge * edge), b * (a + b * (edge * edge)))


@inlined
def _binomial_log_ratio(size: Doubles, p: Doubles, k: Doubles) -> Doubles:
    """log P(k) / P(mode), by Stirling's formula with its exact corrections."""
    mode = floor((size + 1.0) * p)
    return (
        (mode + 0.5) * log_ratio(mode + 1.0, k + 1.0)
        + (size - mode + 0.5) * log_ratio(size - mode + 1.0, size - k + 1.0)
        + (k - mode) * log_ratio(p * (size - k + 1.0), (1.0 - p) * (k + 1.0))
        + (stirling_series(mode + 1.0) + stirling_series(size - mode + 1.0))
        - (_factorial_correction(k) + _factorial_correction(size - k))
    )


@inlined
def _rough_log_ratio(size: Doubles, p: Doubles, k: Doubles) -> tuple[Doubles, Doubles]:
    """The same, from log k! = x log x - x - 1 / (24 x) + a constant at x = k + 1/2; and its error.

    With y = size + 1 - x, the terms in p make x log(x / mean) + y log(y / (size + 1 - mean)). At
    the mode, x is within 1/2 of that mean, and the sum is nearly quadratic.
    """
    mean = (size + 1.0) * p
    x, y, rest, off_mode = k + 0.5, size - k + 0.5, size + 1.0 - mean, mean - floor(mean) - 0.5
    precision, smallness = (size + 1.0) / (mean * rest), (size + 1.0) / (x * y)
    at_mode = (0.5 * off_mode * off_mode - 1 / 24) * precision
    at_k = x * log_ratio(x, mean) + y * log_ratio(y, rest) - smallness * (1 / 24)
    dropped = 0.1 * precision * precision + 0.003 * smallness * smallness * smallness
    rounded_off = (size + 1.0 - rest) - mean  # From `rest`, and so from y log(y / rest)
    return at_mode - at_k + rounded_off, dropped + _SLACK * (1.0 + abs(x - mean))


@inlined
def _binomial_accept(size: Doubles, p: Doubles, u: Doubles, v: Doubles, k: Doubles) -> Truths:
    p, edge, possible = _rarer(p), 0.5 - abs(u - 0.5), (k >= 0.0) & (k <= size)
    k = where(possible, k, 0.0)
    rough, error = _rough_log_ratio(single(size), single(p), single(k))
    excess = rough - _binomial_log_height(single(size), single(p), single(edge), single(v))
    if everywhere((abs(excess) > error) & (single(size) < _EXACT_IN_SINGLE)):
        return possible & (excess >= 0.0)
    return possible & (_binomial_log_height(size, p, edge, v) <= _binomial_log_ratio(size, p, k))


@inlined
def binomial(out: Any, size: Any, p: Any, n: int, scratch: np.ndarray, stream: np.ndarray) -> None:
    _begin(_binomial_mean, out, size, p, n, scratch)
    if _by_inversion(_binomial_start, out, size, p, n, scratch, stream) < n:
        _by_rejection(
            _is_large,
            uniform,
            _binomial_propose,
            _binomial_accept,
            out,
            size,
            p,
            n,
            scratch,
            stream,
        )
    for j in range(0, n, WIDTH):
        # Rounding could take an inversion past the last term.
        rarer = where(load(out, j) > load(size, j), load(size, j), load(out, j))
        store(out, j, where(load(p, j) > 0.5, load(size, j) - rarer, rarer))
