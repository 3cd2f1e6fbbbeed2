"""Elementary functions without branches or library calls, either of which stops vectorisation.

Each reduces its argument to a short interval and sums a Taylor series there. Zeros, infinities
and NaN give what NumPy gives.
"""

import math

import numpy as np

from pomp_models.kernels.intrinsics import bits_of, from_bits, polynomial, where
from pomp_models.kernels.jit import inlined

# Adding this to a double rounds it to an integer, which then sits in the low bits.
ROUNDER = 1.5 * 2.0**52
# log 2 in two parts; the first has enough trailing zeros that k times it is exact.
_LN2_HIGH = 0.6931471803691238
_LN2_LOW = 1.9082149292705877e-10
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_SMALLEST_NORMAL = 2.0**-1022
HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)

_EXP = tuple(1 / math.factorial(k) for k in range(2, 14))
_ATANH = tuple(2 / (2 * k + 1) for k in range(1, 11))
_SIN = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(1, 8))
_COS = tuple((-1) ** k / math.factorial(2 * k) for k in range(1, 9))
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)


@inlined
def _expm1_near_zero(r: float) -> float:
    return r + r * r * polynomial(r, _EXP)


@inlined
def exp(x: float) -> float:
    """exp(x) = 2^k exp(r), with |r| at most log(2) / 2."""
    x = where(x > 710.0, 710.0, where(x < -746.0, -746.0, x))
    shifted = x * (1 / math.log(2)) + ROUNDER
    k = shifted - ROUNDER
    r = x - k * _LN2_HIGH - k * _LN2_LOW
    # Two factors, as 2^k alone is out of range where the result overflows or is subnormal.
    exponent = bits_of(shifted) - bits_of(ROUNDER) + 2046
    half = exponent >> 1
    return (1.0 + _expm1_near_zero(r)) * from_bits(half << 52) * from_bits((exponent - half) << 52)


@inlined
def expm1(x: float) -> float:
    return where(abs(x) < 0.34, _expm1_near_zero(x), exp(x) - 1.0)


@inlined
def log_positive(x: float) -> float:
    """log(2^k m) = k log 2 + 2 atanh((m - 1) / (m + 1)), for finite x of at least 2^-1022."""
    exponent = (bits_of(x) - _SQRT_HALF_BITS) >> 52
    m = from_bits(bits_of(x) - (exponent << 52))
    k = from_bits(bits_of(ROUNDER) + exponent) - ROUNDER
    s = (m - 1.0) / (m + 1.0)
    return k * math.log(2) + s * (2.0 + s * s * polynomial(s * s, _ATANH))


@inlined
def log(x: float) -> float:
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
    size = where((y == 0.0) | (abs(x) == 1.0), 1.0, exp(y * log(abs(x))))
    whole = np.floor(y) == y
    # A whole power of a count is a count.
    size = where(whole & (y > 0.0) & (np.floor(x) == x), np.rint(size), size)
    odd = whole & (np.floor(0.5 * y) != 0.5 * y)
    return where(x < 0.0, where(odd, -size, where(whole | (x == -np.inf), size, np.nan)), size)


@inlined
def remainder(x: float, y: float) -> float:
    return x % y if y != 0.0 else np.nan


@inlined
def floor_divide(x: float, y: float) -> float:
    if y == 0.0:
        return x / y
    return np.rint((x - x % y) / y) if abs(y) < np.inf else x // y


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
def stirling_series(z: float) -> float:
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
    stirling = (z - 0.5) * log_positive(z) - z + HALF_LOG_TWO_PI + stirling_series(z)
    factor = where(small, steps, 1.0)
    sine, _ = sincos_turns(0.5 * (x - np.rint(x)))
    factor = where(negative, abs(sine) / (math.pi * factor), factor)
    value = where(negative, -stirling, stirling) - log(factor)
    return where((x == 1.0) | (x == 2.0), 0.0, where(abs(x) == np.inf, np.inf, value))
