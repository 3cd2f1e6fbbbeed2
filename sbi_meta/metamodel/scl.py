"""The SCL(M, k) distribution (Park, Definition S2), by quadrature.

It is the law of -(X1 + h(X2)) / 2, where h(x) = x - M - M log(x / M), and X1 ~ chi2(k) and
X2 ~ chi2(M - k) are independent. Everything below works with s = -2q = X1 + h(X2), and with
y = log(X2 / M), for which h = M (e^y - 1 - y).
"""

import functools
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from sbi_meta.core import checks
from sbi_meta.core.aliases import accepts_r_names

ERROR_SIZE = 1e-8
_UNDERFLOW = 1e-280


@accepts_r_names
def pscl(
    q: ArrayLike,
    M: int,
    k: int,
    num_error_size: float | None = None,
    lower: bool = True,
    log_p: bool = False,
    force: bool = False,
) -> Any:
    """The distribution function, to 1e-8, in the shape of `q`.

    `lower` false gives the upper tail, and `log_p` its logarithm. `num_error_size` and `force`
    steer R's Monte Carlo, and have no effect here.

    Returns
    -------
    float or ndarray

    Examples
    --------
    >>> pscl([-np.inf, 0.0], M=50, k=3).tolist()
    [0.0, 1.0]
    """
    M, k = _checked_degrees(M, k)
    values = checks.floats("q", q)
    if np.isnan(values).any():
        raise ValueError("q holds NaN. Give numbers; infinities are allowed.")
    log_tail = _log_tails(-2 * values.ravel(), M, k)[0 if checks.flag("lower", lower) else 1]
    return (log_tail if checks.flag("log_p", log_p) else np.exp(log_tail)).reshape(values.shape)[()]


@accepts_r_names
def qscl(
    p: ArrayLike,
    M: int,
    k: int,
    num_error_size: float | None = None,
    lower: bool = True,
    log_p: bool = False,
    force: bool = False,
) -> Any:
    """The quantile function, to 1e-8. The options are those of `pscl`.

    Returns
    -------
    float or ndarray

    Examples
    --------
    >>> print(round(pscl(qscl(0.05, M=50, k=3), M=50, k=3), 6))
    0.05
    """
    from scipy.optimize import brentq

    M, k = _checked_degrees(M, k)
    values, tail = checks.floats("p", p), 0 if checks.flag("lower", lower) else 1
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = values if checks.flag("log_p", log_p) else np.log(values)
    if not (logs <= 0).all():
        wanted = "log probabilities, of 0 or less" if log_p else "probabilities, from 0 to 1"
        raise ValueError(f"p is {p!r}. Give {wanted}.")

    def quantile(target: float) -> float:
        if target in (0.0, -np.inf):
            return 0.0 if (target == 0.0) == (tail == 0) else -np.inf

        def excess(log_s: float) -> float:
            return _log_tails(np.exp([log_s]), M, k)[tail][0] - target

        reach = 4.0
        while np.sign(excess(-reach)) == np.sign(excess(reach)):
            if (reach := 2 * reach) > 600:
                return 0.0 if tail else -np.inf
        return -0.5 * np.exp(brentq(excess, -reach, reach, xtol=1e-14))

    return np.vectorize(quantile, otypes=[float])(logs)[()]


def rscl(n: int, M: int, k: int, rng: checks.Seed = None) -> np.ndarray:
    """`n` independent draws.

    Returns
    -------
    ndarray, shape (n,)

    Examples
    --------
    >>> rscl(4, M=50, k=3, rng=1).shape
    (4,)
    """
    M, k = _checked_degrees(M, k)
    n, generator = checks.whole_number("n", n, 0), checks.generator(rng)
    first, second = generator.chisquare(k, n), generator.chisquare(M - k, n)
    return -0.5 * (first + M * _gap(np.log(second / M)))


def _checked_degrees(M: int, k: int) -> tuple[int, int]:
    k = checks.whole_number("k", k)
    return checks.whole_number(f"M (which must exceed k = {k})", M, k + 1), k


def _gap(y: np.ndarray) -> np.ndarray:
    """e^y - 1 - y, without cancellation near zero."""
    series = y * y * (1 / 2 + y * (1 / 6 + y * (1 / 24 + y / 120)))
    return np.where(np.abs(y) < 1e-3, series, np.expm1(y) - y)


def _roots(height: np.ndarray) -> np.ndarray:
    """Both solutions of e^y - 1 - y = height. Newton's method closes in from outside."""
    near = np.sqrt(2 * height)
    y = np.stack([-near - height, np.minimum(near, np.log1p(near + height) + near / (1 + height))])
    y[0] = np.maximum(y[0], -1 - height)
    for _ in range(12):
        y -= (_gap(y) - height) / np.expm1(y)
    return y


def _log_above(df: int, x: np.ndarray) -> np.ndarray:
    """log P(chi2(df) > x), by Legendre's continued fraction where that underflows."""
    a, x = df / 2, x / 2
    tail = special.gammaincc(a, x)
    logs = np.log(tail)
    far = x[tail < _UNDERFLOW]
    fraction = np.ones_like(far)
    for i in range(30, 0, -1):
        fraction = far + 2 * i - 1 - a - i * (i - a) / fraction
    logs[tail < _UNDERFLOW] = a * np.log(far) - far - special.gammaln(a) - np.log(fraction)
    return logs


def _log_below(df: int, log_x: np.ndarray) -> np.ndarray:
    """log P(chi2(df) < x), by Kummer's series where that underflows."""
    a, log_x = df / 2, log_x - np.log(2)
    tail = special.gammainc(a, np.exp(log_x))
    logs = np.log(tail)
    small = log_x[tail < _UNDERFLOW]
    series = np.log(special.hyp1f1(1, a + 1, np.exp(small)))
    logs[tail < _UNDERFLOW] = a * small - np.exp(small) - special.gammaln(a + 1) + series
    return logs


@functools.cache
def _rule() -> tuple[np.ndarray, np.ndarray]:
    # Substituting a sine removes the square-root behaviour at both ends.
    nodes, weights = special.roots_legendre(400)
    angles = nodes * np.pi / 2
    return np.sin(angles), np.log(weights * np.cos(angles) * np.pi / 2)


@np.errstate(divide="ignore")
def _log_tails(s: np.ndarray, M: int, k: int) -> np.ndarray:
    """log P(S >= s) and log P(S < s), where S = X1 + h(X2)."""
    if len(s) > 2000:
        return np.hstack([_log_tails(part, M, k) for part in np.array_split(s, 2)])
    tails = np.where(s <= 1e-300, [[0.0], [-np.inf]], [[-np.inf], [0.0]])
    inside = (s > 1e-300) & (s < 1e300)
    s = s[inside]
    left, right = _roots(s / M)
    nodes, log_weights = _rule()
    half = ((right - left) / 2)[:, None]
    y = left[:, None] + half * (1 + nodes)
    a = (M - k) / 2
    log_density_at_zero = a * np.log(M / 2) - M / 2 - special.gammaln(a)
    log_mass = log_weights + np.log(half) + log_density_at_zero - (M * _gap(y) + k * y) / 2
    room = (s[:, None] - M * _gap(y)).clip(0)  # What X1 must exceed.
    terms = [
        special.logsumexp(log_mass + _log_above(k, room), axis=1),
        _log_below(M - k, np.log(M) + left),
        _log_above(M - k, M * np.exp(right)),
    ]
    above = special.logsumexp(terms, axis=0)
    below = special.logsumexp(log_mass + _log_below(k, np.log(room)), axis=1)
    # The smaller tail has the better relative accuracy.
    rare = above < np.log(0.5)
    other = np.log1p(-np.exp(np.where(rare, above, below)))
    tails[:, inside] = np.where(rare, [above, other], [other, below])
    return tails
