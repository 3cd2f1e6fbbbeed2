"""How the simulation noise varies over a window, and the weights that even it out.

A particle filter's noise can grow a hundredfold away from the maximum. Unweighted, a few points
at the rim would then bend the whole polynomial. So would the odd run that loses track of the data.
"""

import numpy as np
from scipy.special import fdtrc

from sbi_meta.metamodel.fit import Fit

_UNEVEN = 4.0  # The ratio of variances below which weighting gains too little.
_LEAST_WEIGHT = 1e-6
_QUIETEST = 1 / 3  # These share the top weight, so that no few points can take over the fit.
_TREND_P = 0.01
_PASSES = 3
LEAST_FREEDOM = 0.05  # Of one less a point's leverage, which a residual is divided by.
_LOG_CHI2_MEAN = -1.27  # With one degree of freedom.
_SCORING_STEPS, _LARGEST_LOG_RATIO = 4, 3.0  # The cap keeps one outlier from derailing them.
MAD_TO_SD = 1.48
_LEAST_DF = 12  # For the median error to be trusted.
_SKEW = (1.0, 10.0)  # The least skewness; and over root M, four of its standard errors.
_COLLAPSE = 5.0  # Standard deviations, as the median absolute error gives them.
_LEAST_COLLAPSE = 10.0  # In log-likelihood.


def quantiles(values: np.ndarray, *shares: float) -> np.ndarray:
    """As `numpy.quantile` gives them, without its overhead, which every survey would pay thrice."""
    return np.interp(np.multiply(shares, len(values) - 1), np.arange(len(values)), np.sort(values))


def _logs(squares: np.ndarray) -> np.ndarray:
    return np.log(squares + 1e-6 * np.median(squares) + 1e-300)


def log_variance(z: np.ndarray, squares: np.ndarray) -> Fit:
    """A gamma regression with log link, so that a noisy rim does not set the central slope."""
    ones, logs = np.ones(len(z)), _logs(squares)
    fit = Fit(z, logs - _LOG_CHI2_MEAN, ones)
    for _ in range(_SCORING_STEPS):
        fitted = fit(z)
        fit = Fit(z, fitted + np.exp(np.minimum(logs - fitted, _LARGEST_LOG_RATIO)) - 1, ones)
    return fit


def reweighted(fit: Fit, blocks: np.ndarray) -> Fit:
    """`fit` with inverse-variance weights of mean one, or as it is if the noise is about even.

    The variances come from the blocks' residuals, which say far more than their total does, and
    are smoothed, so that no point's weight follows its own error.
    """
    ones = np.ones(fit.size)
    for _ in range(_PASSES):
        squares = fit.squared_residuals(blocks, np.ones(len(blocks)))
        squares /= fit.w * (1 - fit.leverage).clip(LEAST_FREEDOM)
        trend = Fit(fit.z, _logs(squares), ones)
        fitted, terms = trend(fit.z), len(trend.basis) - 1
        weights = np.exp(np.minimum(quantiles(fitted, _QUIETEST) - fitted, 0)).clip(_LEAST_WEIGHT)
        weights /= weights.mean()
        ratio = fit.size * fitted.var() / terms / max(trend.rss / trend.df, 1e-300)
        is_clear = fdtrc(terms, trend.df, ratio) <= _TREND_P
        if not is_clear or np.ptp(np.log(weights / fit.w)) < np.log(_UNEVEN):
            break
        fit = Fit(fit.z, fit.y, weights, fit.basis.degree)
    return fit


def _standardised(fit: Fit) -> np.ndarray:
    return fit.weighted_residuals / np.sqrt((1 - fit.leverage).clip(LEAST_FREEDOM))


def collapsed(fit: Fit) -> np.ndarray:
    """Which simulations lie far further below the fit than its usual noise would put them."""
    errors = _standardised(fit)
    errors = errors - np.median(errors)
    sd = MAD_TO_SD * np.median(np.abs(errors))
    return (
        (errors < -_COLLAPSE * sd) & (fit(fit.z) - fit.y > _LEAST_COLLAPSE) & (fit.df >= _LEAST_DF)
    )


def has_long_lower_tail(fit: Fit) -> bool:
    """Whether the residuals are far more skewed than a sum of many pieces' errors would be."""
    errors = _standardised(fit)
    is_skewed = (
        np.mean(errors**3)
        < -max(_SKEW[0], _SKEW[1] / np.sqrt(fit.size)) * np.mean(errors**2) ** 1.5
    )
    return bool(is_skewed and np.max(fit(fit.z) - fit.y) > _LEAST_COLLAPSE)
