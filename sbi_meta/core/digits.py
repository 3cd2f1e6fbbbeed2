"""Numbers with only the digits that their errors support."""

import math
from collections.abc import Collection
from decimal import Decimal

_MOST_DIGITS, _BOUND_DIGITS, _USUAL_DIGITS = 15, 8, 4
_PLAIN = (1e-4, 1e7)  # Outside this range, a number gets an exponent.


def rounded(value: float, error: float, avoid: Collection[float] = ()) -> str:
    """`value` to the decimal place of its error's first digit, and to at least one digit.

    It gets more where it would otherwise read as one of the numbers to `avoid`, such as a bound.
    """
    if not math.isfinite(value) or value in avoid:
        return f"{value:.{_BOUND_DIGITS}g}"
    if not 0 < error < math.inf:
        return f"{value:.{_USUAL_DIGITS}g}"
    first = Decimal(float(value) or float(error)).adjusted()
    last = max(min(Decimal(f"{error:.1e}").adjusted(), first), first + 1 - _MOST_DIGITS)
    while (number := Decimal(float(value)).quantize(Decimal(1).scaleb(last))) and (
        float(number) in avoid and first - last < _MOST_DIGITS
    ):
        last -= 1
    return format(number, "f" if _PLAIN[0] <= 10.0**first < _PLAIN[1] else "e")


def loglik_text(value: float, error: float) -> str:
    """A log-likelihood or the like, to two decimals at most. Its errors add, so 0.004 is 0.00."""
    if not math.isfinite(value) or abs(value) >= _PLAIN[1] ** 2:
        return f"{value:.6g}"
    return f"{value:z.{0 if error >= 1 else 1 if error >= 0.1 else 2}f}"
