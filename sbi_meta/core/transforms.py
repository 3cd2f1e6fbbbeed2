"""One parameter's natural scale, and the unbounded scale on which it is estimated.

======================  ====================================
Declared as             Estimation scale
======================  ====================================
``"none"``              x
``"log"``               log(x)
``"logit"``             log(x / (1 - x))
``(a, b)``              log((x - a) / (b - x))
``(a, inf)``            log(x - a)
``(-inf, b)``           -log(b - x)
``(forward, inverse)``  forward(x), from the user's own pair
======================  ====================================
"""

import math
import numbers
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, logit

from sbi_meta.core import checks

_LOG_LIMIT = 300.0  # exp of it can still be squared.
_LOGIT_LIMIT = 30.0  # Beyond it, 1 - x has under three digits left.
_PROBES = np.sinh(np.linspace(-14, 14, 5601))  # Dense near 0, and out to 600,000.
_LEAST_PROBES = 100  # On which a pair must be inverses: a stretch of about 0.5 near zero.
_BOUNDS_TEXT = re.compile(r"log(?:it)?\[([^,]+),([^,]+)\]", re.IGNORECASE)


@dataclass(frozen=True)
class Transform:
    """A monotone map from the natural values between `low` and `high`.

    `name` is the text that `as_transform` reads back, or ``"custom"``. Estimation-scale values
    beyond +-`limit` have no natural values that floating point can tell apart.
    """

    name: str
    forward: Callable[[Any], Any]
    inverse: Callable[[Any], Any]
    low: float
    high: float
    limit: float = np.inf

    def to_estimation(self, parameter: str, values: ArrayLike) -> np.ndarray:
        natural = checks.finite(parameter, values)
        outside = natural[(natural <= self.low) | (natural >= self.high)]
        if outside.size:
            raise ValueError(
                f"{parameter} is {outside[0]:g}, but its {self.name} transform needs values "
                f"strictly between {self.low:g} and {self.high:g}. Give natural-scale values "
                "in that range, or another transform."
            )
        estimation = self.forward(natural)
        if self.name == "custom":
            wrong = natural[~np.isclose(self.to_natural(estimation), natural, 1e-5, 1e-12)]
            if wrong.size:
                raise ValueError(
                    f"The transform of {parameter} does not take {wrong[0]:g} there and back. Give "
                    "a pair (forward, inverse) that are inverses over the parameter's whole range."
                )
        return estimation

    def to_natural(self, values: Any) -> Any:
        with np.errstate(over="ignore"):
            return self.inverse(values)

    def inside(self, natural: float) -> float:
        """A value that rounding has put on a bound, moved just off it."""
        return float(np.clip(natural, *np.nextafter([self.low, self.high], [np.inf, -np.inf])))

    def natural_ends(self, lower: Any, upper: Any) -> np.ndarray:
        """An interval's ends, in order: a user's own transform may be decreasing."""
        return np.sort(self.to_natural(np.array([lower, upper], dtype=float)), axis=0)

    def in_natural_order(self, pair: Sequence[Any]) -> Sequence[Any]:
        """What belongs to the lower and the upper end, which a decreasing transform swaps."""
        return pair[::-1] if self.to_natural(-np.inf) > self.to_natural(np.inf) else pair

    def log_slope(self, natural: Any) -> Any:
        """log |d natural / d estimation|, at one value or many."""
        if self.name == "custom":
            z = self.forward(natural)
            h = 1e-6 * np.maximum(1.0, np.abs(z))
            return np.log(np.abs(self.inverse(z + h) - self.inverse(z - h)) / (2 * h))
        gaps = [np.abs(natural - end) for end in (self.low, self.high) if abs(end) < np.inf]
        return np.log(math.prod(gaps) / (self.high - self.low if len(gaps) == 2 else 1.0))

    def label(self, parameter: str) -> str:
        return parameter if self.name == "none" else f"{self.name}({parameter})"

    def to_json(self) -> str | dict[str, Any]:
        """What `as_transform` reads back. A user's pair becomes a table, which runs no code."""
        if self.name != "custom":
            return self.name
        z, x = _inverse_stretch(self.forward, self.inverse)
        return {"estimation": z.tolist(), "natural": x.tolist(), "range": [self.low, self.high]}


TRANSFORMS = {
    "none": Transform("none", np.positive, np.positive, -np.inf, np.inf),
    "log": Transform("log", np.log, np.exp, 0.0, np.inf, _LOG_LIMIT),
    "logit": Transform("logit", logit, expit, 0.0, 1.0, _LOGIT_LIMIT),
}


def as_transform(parameter: str, declared: Any) -> Transform:
    """The transform that a user declared, or that `Transform.to_json` gave."""
    if isinstance(declared, Transform):
        return declared
    what = f"The transform of {parameter}"
    if declared is None or isinstance(declared, str):
        text = "none" if declared in (None, "identity") else declared
        if text.lower() in TRANSFORMS:
            return TRANSFORMS[text.lower()]
        if match := _BOUNDS_TEXT.fullmatch(text):
            return _bounded(what, *checks.floats(what, match.groups()).tolist())
    elif isinstance(declared, dict) and declared.keys() == {"estimation", "natural", "range"}:
        return _tabulated(what, declared)
    elif isinstance(declared, tuple | list | np.ndarray) and len(declared) == 2:
        if all(map(callable, declared)):
            return _own(what, *declared)
        if all(x is None or isinstance(x, numbers.Real) for x in declared):
            low, high = declared
            return _bounded(
                what,
                -np.inf if low is None else float(low),
                np.inf if high is None else float(high),
            )
    raise ValueError(
        f"{what} is {declared!r}{checks.suggestion(declared, TRANSFORMS)}. Use 'log', 'logit', "
        "'none', bounds such as (-1, 1), a pair of functions (forward, inverse), or 'simplex' "
        "for a tuple of names."
    )


@dataclass(frozen=True)
class _Bounds:
    low: float
    high: float

    def forward(self, x: Any) -> Any:
        above = np.log(np.subtract(x, self.low)) if self.low > -np.inf else 0.0
        return above - (np.log(np.subtract(self.high, x)) if self.high < np.inf else 0.0)

    def inverse(self, z: Any) -> Any:
        if self.high == np.inf:
            return self.low + np.exp(z)
        if self.low == -np.inf:
            return self.high - np.exp(np.negative(z))
        between = self.low * expit(np.negative(z)) + self.high * expit(z)
        return np.clip(between, self.low, self.high)


def _bounded(what: str, low: float, high: float) -> Transform:
    if not low < high:
        raise ValueError(f"{what} has the bounds ({low:g}, {high:g}). Give the lower one first.")
    for known in TRANSFORMS.values():
        if (known.low, known.high) == (low, high):
            return known
    kind, limit = ("logit", _LOGIT_LIMIT) if high - low < np.inf else ("log", _LOG_LIMIT)
    ends = ",".join(repr(x).removesuffix(".0") for x in (low, high))
    maps = _Bounds(low, high)
    return Transform(f"{kind}[{ends}]", maps.forward, maps.inverse, low, high, limit)


@dataclass(frozen=True)
class _Elementwise:
    """A user's function, which may take only single numbers, with NaN where it fails."""

    function: Callable[[Any], Any]

    def __call__(self, values: Any) -> Any:
        values = np.asarray(values, dtype=float)
        with np.errstate(all="ignore"):
            try:
                return np.asarray(self.function(values), dtype=float).reshape(values.shape)[()]
            except (ArithmeticError, TypeError, ValueError):
                return np.reshape([self._one(x) for x in values.ravel().tolist()], values.shape)[()]

    def _one(self, value: float) -> float:
        try:
            return float(self.function(value))
        except (ArithmeticError, TypeError, ValueError):
            return np.nan


@dataclass(frozen=True)
class _Held:
    """An inverse that stays at its end values outside the stretch where it is one."""

    inverse: Callable[[Any], Any]
    stretch: tuple[float, float]
    ends: tuple[float, float]

    def __call__(self, z: Any) -> Any:
        inside = self.inverse(np.clip(z, *self.stretch))
        below, above = np.less(z, self.stretch[0]), np.greater(z, self.stretch[1])
        return np.select([below, above], self.ends, inside)[()]


def _inverse_stretch(forward: Any, inverse: Any) -> tuple[np.ndarray, np.ndarray]:
    """The longest run of probes z on which forward(inverse(z)) is z, and their inverses."""
    x = inverse(_PROBES)
    with np.errstate(all="ignore"):
        good = np.isfinite(x) & np.isclose(forward(x), _PROBES, rtol=1e-7, atol=1e-9)
    edges = np.flatnonzero(np.diff(np.r_[0, good, 0])).reshape(-1, 2)
    run = slice(*edges[np.diff(edges).argmax()]) if len(edges) else slice(0)
    return _PROBES[run], x[run]


def _own(what: str, forward: Any, inverse: Any) -> Transform:
    forward, inverse = _Elementwise(forward), _Elementwise(inverse)
    z, x = _inverse_stretch(forward, inverse)
    steps = np.diff(x)
    is_monotone = (steps > 0).all() or (steps < 0).all()
    # Far out, even log and expm1 agree to many digits.
    if len(z) < _LEAST_PROBES or np.abs(z).min() > 1 or not is_monotone:
        natural = inverse(0.5)
        raise ValueError(
            f"{what} is not a pair of monotone inverses: the second takes 0.5 to {natural:g}, "
            f"which the first takes to {forward(natural):g}. Give (forward, inverse), with "
            "forward from the natural scale to the whole line."
        )
    ends = [_limit(inverse, z[k], x[k], x[k] - x[j]) for k, j in ((0, 1), (-1, -2))]
    return _custom(forward, inverse, z, (ends[0], ends[1]))


def _limit(inverse: Any, z: float, last: float, outwards: float) -> float:
    """The natural value that `inverse` tends to past `z`, the last probe on one side."""
    far = float(inverse(np.copysign(np.inf, z))) if z else np.nan
    # The probes may have stopped for want of digits, or because the pair ends there.
    return far if (far - last) * outwards >= 0 else float(last)


def _custom(forward: Any, inverse: Any, z: np.ndarray, ends: tuple[float, float]) -> Transform:
    return Transform("custom", forward, _Held(inverse, (z[0], z[-1]), ends), *sorted(ends))  # type: ignore[arg-type]


def _tabulated(what: str, table: dict[str, Any]) -> Transform:
    from scipy.interpolate import PchipInterpolator

    z, x = checks.finite(what, table["estimation"]), checks.finite(what, table["natural"])
    low, high = checks.floats(what, table["range"]).tolist()
    with np.errstate(over="ignore"):
        inverse = PchipInterpolator(z, x)
    return _custom(_Solved(inverse, z, x), inverse, z, (low, high) if x[0] < x[-1] else (high, low))


@dataclass(frozen=True)
class _Solved:
    """The forward map of a tabulated inverse, by Newton's method."""

    inverse: Any
    z: np.ndarray
    x: np.ndarray

    def __call__(self, natural: Any) -> Any:
        order = np.argsort(self.x)
        z = np.interp(natural, self.x[order], self.z[order])
        for _ in range(4):
            step = (self.inverse(z) - natural) / self.inverse(z, 1)
            z = np.clip(z - np.nan_to_num(step), self.z[0], self.z[-1])
        return z
