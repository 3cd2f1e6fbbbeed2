"""Elementary functions of numbers or vectors, without calls to the C library.

Each reduces its argument to a short interval and sums a Taylor series there. Zeros, infinities
and NaN give what NumPy gives, and cost time only in a vector that holds one.
"""

import math

import numpy as np

from pomp_models.kernels.jit import inlined
from pomp_models.kernels.vectors import (
    as_float,
    bits_of,
    everywhere,
    floor,
    from_bits,
    polynomial,
    rint,
    where,
)

# Adding this to a double rounds it to an integer, which then sits in the low bits.
ROUNDER = 1.5 * 2.0**52
# log 2 in two parts; the first has enough trailing zeros that k times it is exact.
_LN2_HIGH = 0.6931471803691238
_LN2_LOW = 1.9082149292705877e-10
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_SMALLEST_NORMAL = 2.0**-1022
_HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)

_EXP = tuple(1 / math.factorial(k) for k in range(2, 14))
_ATANH = tuple(2 / (2 * k + 1) for k in range(1, 11))
_SIN = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(1, 8))
_COS = tuple((-1) ** k / math.factorial(2 * k) for k in range(1, 9))
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)


@inlined
def _expm1_near_zero(r: float) -> float:
    return r + r * r * polynomial(r, _EXP)


@inlined
def _reduced_exp(x: float) -> tuple[float, int]:
    """exp(r) and k, where exp(x) = 2^k exp(r) and |r| is at most log(2) / 2."""
    shifted = x * (1 / math.log(2)) + ROUNDER
    k = shifted - ROUNDER
    r = x - k * _LN2_HIGH - k * _LN2_LOW
    return 1.0 + _expm1_near_zero(r), bits_of(shifted) - bits_of(ROUNDER)


@inlined
def exp(x: float) -> float:
    if everywhere(abs(x) < 700.0):
        fraction, k = _reduced_exp(x)
        return fraction * from_bits((k + 1023) << 52)
    fraction, k = _reduced_exp(where(x > 710.0, 710.0, where(x < -746.0, -746.0, x)))
    # Two factors, as 2^k alone is out of range where the result overflows or is subnormal.
    half = k >> 1
    return fraction * from_bits((half + 1023) << 52) * from_bits((k - half + 1023) << 52)


@inlined
def expm1(x: float) -> float:
    if everywhere(abs(x) < 0.34):
        return _expm1_near_zero(x)
    return where(abs(x) < 0.34, _expm1_near_zero(x), exp(x) - 1.0)


@inlined
def _log_near_one(s: float) -> float:
    """log((1 + s) / (1 - s)) = 2 atanh(s), for |s| up to 0.2."""
    return s * (2.0 + s * s * polynomial(s * s, _ATANH))


@inlined
def log_positive(x: float) -> float:
    """log(2^k m) = k log 2 + 2 atanh((m - 1) / (m + 1)), for finite x of at least 2^-1022."""
    exponent = (bits_of(x) - _SQRT_HALF_BITS) >> 52
    m = from_bits(bits_of(x) - (exponent << 52))
    return as_float(exponent) * math.log(2) + _log_near_one((m - 1.0) / (m + 1.0))


@inlined
def _is_ordinary(x: float) -> bool:
    return (x >= _SMALLEST_NORMAL) & (x < np.inf)


@inlined
def log(x: float) -> float:
    if everywhere(_is_ordinary(x)):
        return log_positive(x)
    tiny = x < _SMALLEST_NORMAL
    value = log_positive(x * where(tiny, 2.0**54, 1.0)) - where(tiny, 54 * math.log(2), 0.0)
    special = where(x == 0.0, -np.inf, where(x < 0.0, np.nan, x))
    return where((x > 0.0) & (x < np.inf), value, special)


@inlined
def log1p(x: float) -> float:
    u = 1.0 + x
    # Put back what the addition rounded away; past 2 it no longer matters.
    lost = where((u > 0.5) & (u < 2.0), (x - (u - 1.0)) / u, 0.0)
    return log(u) + lost


@inlined
def power(x: float, y: float) -> float:
    """x ** y, with a relative error of about |y log x| roundings."""
    if everywhere(_is_ordinary(x) & (floor(y) < y)):
        return exp(y * log_positive(x))
    size = where((y == 0.0) | (abs(x) == 1.0), 1.0, exp(y * log(abs(x))))
    whole = floor(y) == y
    # A whole power of a count is a count.
    size = where(whole & (y > 0.0) & (floor(x) == x), rint(size), size)
    odd = whole & (floor(0.5 * y) != 0.5 * y)
    return where(x < 0.0, where(odd, -size, where(whole | (x == -np.inf), size, np.nan)), size)


@inlined
def remainder(x: float, y: float) -> float:
    return x % y if y != 0.0 else np.nan


@inlined
def floor_divide(x: float, y: float) -> float:
    if y == 0.0:
        return x / y
    return rint((x - x % y) / y) if abs(y) < np.inf else x // y


@inlined
def sincos_turns(turns: float) -> tuple[float, float]:
    """Sine and cosine of 2 pi `turns`, for |turns| below 2^49."""
    shifted = 4.0 * turns + ROUNDER
    quadrant = bits_of(shifted)
    r = (4.0 * turns - (shifted - ROUNDER)) * (math.pi / 2)
    sine = r + r * r * r * polynomial(r * r, _SIN)
    cosine = 1.0 + r * r * polynomial(r * r, _COS)
    swap = (quadrant & 1) == 1
    return (
        from_bits(bits_of(where(swap, cosine, sine)) ^ ((quadrant & 2) << 62)),
        from_bits(bits_of(where(swap, sine, cosine)) ^ (((quadrant + 1) & 2) << 62)),
    )


@inlined
def _stirling_series(z: float) -> float:
    """lgamma(z) - (z - 1/2) log z + z - log(2 pi) / 2, to rounding error for z of 8 or more."""
    inverse = 1.0 / z
    return inverse * polynomial(inverse * inverse, _STIRLING)


@inlined
def lgamma(x: float) -> float:
    """log |Gamma(x)|: Stirling's series after eight upward steps, reflected for x below 0."""
    negative = x < 0.0
    z = where(negative, 1.0 - x, x)
    small = z < 8.0
    steps = z * (z + 1) * (z + 2) * (z + 3) * ((z + 4) * (z + 5) * (z + 6) * (z + 7))
    z = where(small, z + 8.0, z)
    stirling = (z - 0.5) * log_positive(z) - z + _HALF_LOG_TWO_PI + _stirling_series(z)
    factor = where(small, steps, 1.0)
    sine, _ = sincos_turns(0.5 * (x - rint(x)))
    factor = where(negative, abs(sine) / (math.pi * factor), factor)
    value = where(negative, -stirling, stirling) - log(factor)
    return where((x == 1.0) | (x == 2.0), 0.0, where(abs(x) == np.inf, x, value))
