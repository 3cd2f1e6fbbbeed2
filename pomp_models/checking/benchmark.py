"""A simple model of a series, whose likelihood a mechanistic one should be able to match.

Counts are negative binomial with a mean of a + b y[i - 1]. Other series are normal with such a
mean; if they are positive and fit better so, on the log scale.
"""

import numpy as np
from scipy.optimize import minimize

from pomp_models.components.densities import negative_binomial_logpmf, normal_logpdf

_LEAST = 5  # Observations needed to fit the benchmark's three parameters


def benchmark_pieces(series: np.ndarray) -> np.ndarray:
    """Each observation's log-likelihood at the maximum; zero where it is missing."""
    pieces, is_seen = np.zeros(len(series)), ~np.isnan(series)
    y = series[is_seen]
    if len(y) < _LEAST or np.ptp(y) == 0:
        pieces[is_seen] = np.nan
    elif (y >= 0).all() and (y == np.round(y)).all():
        pieces[is_seen] = _negative_binomial(y)
    else:
        logged = [_normal(np.log(y)) - np.log(y)] if (y > 0).all() else []
        pieces[is_seen] = max([_normal(y), *logged], key=np.sum)
    return pieces


def _normal(y: np.ndarray) -> np.ndarray:
    terms = np.column_stack([np.ones(len(y)), np.r_[y[0], y[:-1]]])
    residuals = y - terms @ np.linalg.lstsq(terms, y, rcond=None)[0]
    return normal_logpdf(residuals, 0.0, max(residuals.std(), 1e-9 * y.std()))


def _negative_binomial(y: np.ndarray) -> np.ndarray:
    before = np.r_[y[0], y[:-1]]

    def pieces(logs: np.ndarray) -> np.ndarray:
        a, b, size = np.exp(logs)
        return negative_binomial_logpmf(y, size, mean=a + b * before)

    start = np.log([0.3 * y.mean(), 0.7, 3.0])
    bounds = [(x - 20, x + 20) for x in start]
    return pieces(minimize(lambda logs: -pieces(logs).sum(), start, bounds=bounds).x)
