"""Log densities that compile inside a model function, and work on plain numbers and arrays too.

Arguments follow the matching methods of `rng`. A value outside the support gives ``-inf``; a
parameter outside its range gives NaN, which the filter reports as an error.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import gammaln, xlog1py, xlogy

from pomp_models.components.draws import POISSON_SIZE, check_one_form, is_amount, is_count


def _guarded(valid: Any, x: Any, supported: Any, value: Any) -> Any:
    # A NaN argument is a mistake to report, not a value outside the support.
    return np.where(valid & (x == x), np.where(supported, value, -np.inf), np.nan)[()]


def normal_logpdf(x: Any, loc: Any = 0.0, scale: Any = 1.0) -> Any:
    """Normal with mean `loc` and standard deviation `scale`.

    Returns
    -------
    float or ndarray
        The log density.

    Examples
    --------
    >>> print(round(normal_logpdf(1.0, 0.0, 2.0), 4))
    -1.7371
    """
    z = (x - loc) * (1 / scale)
    return -0.5 * z * z - (np.log(scale) + 0.5 * math.log(2 * math.pi))


def t_logpdf(x: Any, df: Any, loc: Any = 0.0, scale: Any = 1.0) -> Any:
    """Student's t with `df` degrees of freedom, shifted by `loc` and stretched by `scale`.

    Returns
    -------
    float or ndarray
        The log density.

    Examples
    --------
    >>> print(round(t_logpdf(1.0, 5), 4))
    -1.5156
    """
    z = (x - loc) * (1 / scale)
    constant = gammaln((df + 1) / 2) - gammaln(df / 2) - 0.5 * np.log(df * math.pi)
    return constant - np.log(scale) - (df + 1) / 2 * np.log(1 + z * z * (1 / df))


@np.errstate(invalid="ignore", divide="ignore")
def gamma_logpdf(x: Any, shape: Any, scale: Any = 1.0) -> Any:
    """Gamma with mean ``shape * scale``.

    Returns
    -------
    float or ndarray
        The log density.

    Examples
    --------
    >>> print(round(gamma_logpdf(1.0, 2.0, 3.0), 4))
    -2.5306
    """
    value = xlogy(shape - 1, x / scale) - x / scale - gammaln(shape) - np.log(scale)
    return _guarded((shape > 0) & (scale > 0), x, is_amount(x), value)


@np.errstate(invalid="ignore", divide="ignore")
def poisson_logpmf(k: Any, lam: Any) -> Any:
    """Poisson with mean `lam`.

    Returns
    -------
    float or ndarray
        The log density.

    Examples
    --------
    >>> print(round(poisson_logpmf(2, 3.0), 4))
    -1.4959
    """
    value = xlogy(k, lam) - lam - gammaln(k + 1)
    return _guarded(lam >= 0, k, is_count(k) & (lam < np.inf), value)


@np.errstate(invalid="ignore", divide="ignore")
def binomial_logpmf(k: Any, n: Any, p: Any) -> Any:
    """`k` successes in `n` trials.

    Returns
    -------
    float or ndarray
        The log density.

    Examples
    --------
    >>> print(round(binomial_logpmf(3, 10, 0.3), 4))
    -1.3212
    """
    ways = gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)
    value = ways + xlogy(k, p) + xlog1py(n - k, -p)
    return _guarded(is_count(n) & (p >= 0) & (p <= 1), k, is_count(k) & (k <= n), value)


def _stirling_series(z: Any) -> Any:
    """log Gamma(z) less Stirling's formula, to rounding error for z of 15 or more."""
    w = 1 / (z * z)
    return (1 / 12 - w * (1 / 360 - w * (1 / 1260 - w * (1 / 1680 - w / 1188)))) / z


def _log_rising(n: Any, k: Any) -> Any:
    """log(n (n + 1) ... (n + k - 1) / n^k), which tends to 0 while its log gammas grow."""
    large = (n + k - 0.5) * np.log1p(k / n) - k + _stirling_series(n + k) - _stirling_series(n)
    return np.where(n < 15, gammaln(k + n) - gammaln(n) - k * np.log(n), large)


@np.errstate(all="ignore")
def negative_binomial_logpmf(k: Any, n: Any, p: Any = None, *, mean: Any = None) -> Any:
    """`k` failures before `n` successes, given either the chance `p` of one or the `mean`.

    `n` and `mean` are R's ``size`` and ``mu``: the variance is ``mean + mean**2 / n``. That form is
    accurate for any `n`, and at ``n=inf`` is the Poisson.

    Returns
    -------
    float or ndarray
        The log density.

    Examples
    --------
    >>> print(round(negative_binomial_logpmf(12, 1e16, mean=10), 4))
    -2.3562
    """
    check_one_form(p, mean)
    n = np.minimum(n, POISSON_SIZE)
    if mean is None:
        valid, supported = (p > 0) & (p <= 1), is_count(k)
        kernel = xlogy(k, n * (1 - p)) + xlogy(n, p)
    else:
        valid, supported = mean >= 0, is_count(k) & (mean < np.inf)
        kernel = xlogy(k, mean) - (n + k) * np.log1p(mean / n)
    return _guarded((n > 0) & valid, k, supported, kernel + (_log_rising(n, k) - gammaln(k + 1)))


@np.errstate(invalid="ignore", divide="ignore")
def euler_multinomial_logpmf(
    counts: Sequence[Any], size: Any, rates: Sequence[Any], dt: Any
) -> Any:
    """The counts that ``rng.euler_multinomial(size, rates, dt)`` returns.

    Returns
    -------
    float or ndarray
        The log density.

    Examples
    --------
    >>> print(round(euler_multinomial_logpmf((0, 0), 10, (2.0, 1.0), 0.1), 4))
    -3.0
    """
    total, leaving = sum(rates), sum(counts)
    value = binomial_logpmf(leaving, size, -np.expm1(-total * dt)) + gammaln(leaving + 1)
    valid, supported = is_count(size) & is_amount(dt), leaving <= size
    for count, rate in zip(counts, rates, strict=True):
        value = value + xlogy(count, rate / np.where(total > 0, total, 1.0)) - gammaln(count + 1)
        valid, supported = valid & is_amount(rate), supported & is_count(count)
    return _guarded(valid, leaving, supported, value)


def gamma_white_noise_logpdf(x: Any, sigma: Any, dt: Any) -> Any:
    """The increment that ``rng.gamma_white_noise(sigma, dt)`` returns.

    Returns
    -------
    float or ndarray
        The log density.

    Examples
    --------
    >>> print(round(gamma_white_noise_logpdf(0.5, 1.0, 1.0), 4))
    -0.5
    """
    return gamma_logpdf(x, dt / sigma**2, sigma**2)
