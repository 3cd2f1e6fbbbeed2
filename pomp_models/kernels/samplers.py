"""Exact gamma, Poisson and binomial draws for a block of particles at once.

Each sampler fills ``out[:n]`` from per-particle arguments ``a`` and ``b``. Counts with a small
mean come by inversion, the rest by rejection. A rejection loop cannot be vectorised as written,
so it runs in rounds: propose for every waiting particle, run the costly test on the few that the
cheap one leaves in doubt, and pack the rejected ones together for the next round.

Arguments outside their range give NaN. ``scratch`` has shape (SCRATCH_ROWS, LANES).

Marsaglia and Tsang (2000) give the gamma method; Hörmann (1993) the transformed rejection for
the Poisson (PTRS) and the binomial (BTRS).
"""

import math
from collections.abc import Callable

import numpy as np

from pomp_models.kernels.elementary import (
    HALF_LOG_TWO_PI,
    exp,
    log,
    log1p,
    log_positive,
    stirling_series,
)
from pomp_models.kernels.intrinsics import copy_vector, where
from pomp_models.kernels.jit import inlined, kernel, padded, template
from pomp_models.kernels.streams import normal, uniform

SCRATCH_ROWS = 8
# A packed list of particles: where each belongs in `out`, its arguments, and its working values.
_SLOT, _A, _B, _U, _V, _DRAW, _VERDICT, _KEPT = range(SCRATCH_ROWS)
_REJECTED, _ACCEPTED, _IN_DOUBT = 0.0, 1.0, 2.0

_LEAST_MEAN_FOR_REJECTION = 10.0
# Inversion stops at a term this small: only rounding in the running sum can lead there.
_NEGLIGIBLE = 1e-18
_SMALL_STIRLING = np.array(
    [math.lgamma(z) - (z - 0.5) * math.log(z) + z - HALF_LOG_TWO_PI for z in range(1, 9)]
)


@inlined
def _factorial_correction(k: float) -> float:
    """log k! less Stirling's approximation at k + 1, for a whole number k."""
    tabled = _SMALL_STIRLING[np.uint32(where((k >= 0.0) & (k < 7.0), k, 7.0))]
    return where(k < 7.0, tabled, stirling_series(k + 1.0))


@inlined
def _one_if(condition: bool) -> np.int64:
    return np.int64(condition)


@template
def _pack(
    wanted: Callable[..., bool], a: np.ndarray, b: np.ndarray, n: int, scratch: np.ndarray
) -> int:
    """List the particles whose arguments are `wanted`, and return their number."""
    slot, flag = scratch[_SLOT].view(np.int64), scratch[_VERDICT]
    count = 0
    for j in range(padded(n)):
        chosen = wanted(a[j], b[j]) & (j < n)
        slot[j], flag[j] = j, where(chosen, _IN_DOUBT, _ACCEPTED)
        count += _one_if(chosen)
    if count:
        for j in range(0, n, 8):
            copy_vector(a, j, scratch[_A], j)
            copy_vector(b, j, scratch[_B], j)
    return count if count in (0, n) else _drop_accepted(n, _B + 1, scratch)


@kernel
def _drop_accepted(n: int, rows: int, scratch: np.ndarray) -> int:
    """Close up the list, in its first `rows` rows, and return its new length."""
    verdict, kept = scratch[_VERDICT], scratch[_KEPT].view(np.uint64)
    count = np.uint64(0)
    for j in range(n):
        kept[count] = j
        count += np.uint64(verdict[j] != _ACCEPTED)
    for row in range(rows):
        values = scratch[row].view(np.int64)
        for j in range(np.int64(count)):
            values[j] = values[kept[j]]
    return int(np.int64(count))


@inlined
def _deliver(out: np.ndarray, count: int, scratch: np.ndarray) -> None:
    slot, draw = scratch[_SLOT].view(np.uint64), scratch[_DRAW]
    if count and slot[count - 1] == count - 1:  # The list has no gaps.
        for j in range(count):
            out[j] = draw[j]
    else:
        for j in range(count):
            out[slot[j]] = draw[j]


@template
def _by_rejection(
    noise: Callable[..., None],
    propose: Callable[..., tuple[float, float]],
    accept: Callable[..., bool],
    out: np.ndarray,
    waiting: int,
    scratch: np.ndarray,
    stream: np.ndarray,
) -> None:
    a, b, u, v = scratch[_A], scratch[_B], scratch[_U], scratch[_V]
    draw, verdict = scratch[_DRAW], scratch[_VERDICT]
    while waiting > 0:
        noise(u, v, waiting, stream)
        for j in range(padded(waiting)):
            draw[j], verdict[j] = propose(a[j], b[j], u[j], v[j])
        _deliver(out, waiting, scratch)  # A later round overwrites the rejected.
        waiting = _drop_accepted(waiting, _VERDICT + 1, scratch)
        for j in range(padded(waiting)):
            passed = (verdict[j] == _IN_DOUBT) & accept(a[j], b[j], u[j], v[j], draw[j])
            verdict[j] = where(passed, _ACCEPTED, _REJECTED)
        waiting = _drop_accepted(waiting, _B + 1, scratch)


@template
def _by_inversion(
    start: Callable[..., tuple[float, float, float]],
    out: np.ndarray,
    count: int,
    scratch: np.ndarray,
    stream: np.ndarray,
) -> None:
    """`start` gives P(0), and the a and b for which P(k + 1) = P(k) (a - k) b / (k + 1)."""
    a, b, u, mass, draw = scratch[_A], scratch[_B], scratch[_U], scratch[_V], scratch[_DRAW]
    uniform(u, count, stream)
    for j in range(padded(count)):
        zero, a[j], b[j] = start(a[j], b[j])
        mass[j], draw[j] = where(j < count, zero, 0.0), 0.0
    k = 0.0
    climbing = count
    while climbing:
        climbing = 0
        inverse = 1.0 / (k + 1.0)
        for j in range(padded(count)):
            following = mass[j] * ((a[j] - k) * b[j] * inverse)
            onward = (u[j] > mass[j]) & (following > _NEGLIGIBLE)
            u[j] -= mass[j]
            mass[j] = where(onward, following, 0.0)
            draw[j] += where(onward, 1.0, 0.0)
            climbing |= _one_if(onward)
        k += 1.0
    _deliver(out, count, scratch)


@inlined
def _verdict(possible: bool, certain: bool) -> float:
    return where(possible, where(certain, _ACCEPTED, _IN_DOUBT), _REJECTED)


@inlined
def _two_uniforms(u: np.ndarray, v: np.ndarray, n: int, stream: np.ndarray) -> None:
    uniform(u, n, stream)
    uniform(v, n, stream)


# Gamma, with `shape` raised by one where it is below one.


@inlined
def _gamma_valid(shape: float, _: float) -> bool:
    return (shape >= 0.0) & (shape < np.inf)


@inlined
def _gamma_noise(u: np.ndarray, v: np.ndarray, n: int, stream: np.ndarray) -> None:
    normal(u, n, stream)
    uniform(v, n, stream)


@inlined
def _gamma_step(shape: float, z: float) -> tuple[float, float]:
    d = where(shape < 1.0, shape + 1.0, shape) - 1 / 3
    return d, z / math.sqrt(9.0 * d)


@inlined
def _gamma_propose(shape: float, _: float, z: float, v: float) -> tuple[float, float]:
    d, e = _gamma_step(shape, z)
    cube = (1.0 + e) * (1.0 + e) * (1.0 + e)
    return d * cube, _verdict(cube > 0.0, v < 1.0 - 0.0331 * (z * z) * (z * z))


@inlined
def _gamma_accept(shape: float, _: float, z: float, v: float, draw: float) -> bool:
    d, e = _gamma_step(shape, z)
    # d (1 - cube + log cube), arranged so that a huge shape loses no digits.
    return log_positive(v) < 0.5 * z * z + d * (3.0 * (log1p(e) - e) - e * e * (3.0 + e))


@kernel
def gamma(
    out: np.ndarray,
    shape: np.ndarray,
    _: np.ndarray,
    n: int,
    scratch: np.ndarray,
    stream: np.ndarray,
) -> None:
    """Gamma draws of unit scale. Shape 0 gives 0."""
    boosted = 0
    for j in range(padded(n)):
        out[j] = np.nan
        boosted |= _one_if((shape[j] < 1.0) & (j < n))
    count = _pack(_gamma_valid, shape, shape, n, scratch)
    _by_rejection(_gamma_noise, _gamma_propose, _gamma_accept, out, count, scratch, stream)
    if boosted:
        u = scratch[_U]
        uniform(u, n, stream)
        for j in range(padded(n)):
            out[j] *= where(shape[j] < 1.0, exp(log_positive(u[j]) / abs(shape[j])), 1.0)


# Poisson


@inlined
def _poisson_small(mean: float, _: float) -> bool:
    return (mean >= 0.0) & (mean < _LEAST_MEAN_FOR_REJECTION)


@inlined
def _poisson_large(mean: float, _: float) -> bool:
    return (mean >= _LEAST_MEAN_FOR_REJECTION) & (mean < np.inf)


@inlined
def _poisson_start(mean: float, _: float) -> tuple[float, float, float]:
    # The binomial's limit: at a size of 2^100, subtracting k changes nothing.
    return exp(-mean), 2.0**100, mean * 2.0**-100


@inlined
def _poisson_hat(mean: float) -> tuple[float, float]:
    b = 0.931 + 2.53 * math.sqrt(mean)
    return -0.059 + 0.02483 * b, b


@inlined
def _poisson_propose(mean: float, _: float, u: float, v: float) -> tuple[float, float]:
    a, b = _poisson_hat(mean)
    edge = 0.5 - abs(u - 0.5)
    k = np.floor((2.0 * a / edge + b) * (u - 0.5) + mean + 0.43)
    return k, _verdict(k >= 0.0, (edge >= 0.07) & ((0.9277 - v) * (b - 2.0) >= 3.6224))


@inlined
def _poisson_accept(mean: float, _: float, u: float, v: float, k: float) -> bool:
    a, b = _poisson_hat(mean)
    edge = 0.5 - abs(u - 0.5)
    height = v * (1.1239 + 1.1328 / (b - 3.4)) / (a / (edge * edge) + b)
    excess = k + 1.0 - mean
    bulk = k * log1p(-excess / (k + 1.0)) + excess - HALF_LOG_TWO_PI - _factorial_correction(k)
    return log(height * math.sqrt(k + 1.0)) <= bulk


@kernel
def poisson(
    out: np.ndarray,
    mean: np.ndarray,
    _: np.ndarray,
    n: int,
    scratch: np.ndarray,
    stream: np.ndarray,
) -> None:
    for j in range(padded(n)):
        out[j] = np.nan
    count = _pack(_poisson_small, mean, mean, n, scratch)
    _by_inversion(_poisson_start, out, count, scratch, stream)
    if count < n:
        count = _pack(_poisson_large, mean, mean, n, scratch)
        _by_rejection(_two_uniforms, _poisson_propose, _poisson_accept, out, count, scratch, stream)


# Binomial, counting the rarer outcome.


@inlined
def _rarer(p: float) -> float:
    return where(p > 0.5, 1.0 - p, p)


@inlined
def _binomial_valid(size: float, p: float) -> bool:
    return (size >= 0.0) & (size < np.inf) & (np.floor(size) == size) & (p >= 0.0) & (p <= 1.0)


@inlined
def _binomial_small(size: float, p: float) -> bool:
    return _binomial_valid(size, p) & (size * _rarer(p) < _LEAST_MEAN_FOR_REJECTION)


@inlined
def _binomial_large(size: float, p: float) -> bool:
    return _binomial_valid(size, p) & (size * _rarer(p) >= _LEAST_MEAN_FOR_REJECTION)


@inlined
def _binomial_start(size: float, p: float) -> tuple[float, float, float]:
    p = _rarer(p)
    return exp(size * log1p(-p)), size, p / (1.0 - p)


@inlined
def _binomial_hat(size: float, p: float) -> tuple[float, float, float]:
    sd = math.sqrt(size * p * (1.0 - p))
    b = 1.15 + 2.53 * sd
    return -0.0873 + 0.0248 * b + 0.01 * p, b, sd


@inlined
def _binomial_propose(size: float, p: float, u: float, v: float) -> tuple[float, float]:
    p = _rarer(p)
    a, b, _ = _binomial_hat(size, p)
    edge = 0.5 - abs(u - 0.5)
    k = np.floor((2.0 * a / edge + b) * (u - 0.5) + size * p + 0.5)
    return k, _verdict((k >= 0.0) & (k <= size), (edge >= 0.07) & ((0.92 - v) * b >= 4.2))


@inlined
def _binomial_accept(size: float, p: float, u: float, v: float, k: float) -> bool:
    p = _rarer(p)
    a, b, sd = _binomial_hat(size, p)
    edge = 0.5 - abs(u - 0.5)
    height = v * (2.83 + 5.1 / b) * sd / (a / (edge * edge) + b)
    mode = np.floor((size + 1.0) * p)
    # log P(k) / P(mode), by Stirling's formula with its exact corrections.
    log_ratio = (
        (mode + 0.5) * log1p((mode - k) / (k + 1.0))
        + (size - mode + 0.5) * log1p((k - mode) / (size - k + 1.0))
        + (k - mode) * log_positive(p * (size - k + 1.0) / ((1.0 - p) * (k + 1.0)))
        + _factorial_correction(mode)
        + _factorial_correction(size - mode)
        - _factorial_correction(k)
        - _factorial_correction(size - k)
    )
    return log_positive(height) <= log_ratio


@kernel
def binomial(
    out: np.ndarray,
    size: np.ndarray,
    p: np.ndarray,
    n: int,
    scratch: np.ndarray,
    stream: np.ndarray,
) -> None:
    for j in range(padded(n)):
        out[j] = np.nan
    count = _pack(_binomial_small, size, p, n, scratch)
    _by_inversion(_binomial_start, out, count, scratch, stream)
    if count < n:
        count = _pack(_binomial_large, size, p, n, scratch)
        _by_rejection(
            _two_uniforms, _binomial_propose, _binomial_accept, out, count, scratch, stream
        )
    for j in range(padded(n)):
        out[j] = where(p[j] > 0.5, size[j] - out[j], out[j])
