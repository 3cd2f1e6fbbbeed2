"""Combines replicate log-likelihood estimates."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import logsumexp


class LogMeanExp(NamedTuple):
    """The log of the mean likelihood, and its jackknife standard error."""

    estimate: float
    se: float


def logmeanexp(logliks: ArrayLike) -> LogMeanExp:
    """Average on the likelihood scale, where a filter is unbiased, without underflow.

    The standard error is infinite if fewer than two values are finite.

    Returns
    -------
    LogMeanExp
        The `estimate`, and its jackknife standard error.

    Examples
    --------
    >>> round(logmeanexp([-1000.0, -1000.0]).estimate, 6)
    -1000.0
    """
    values = np.asarray(logliks, dtype=float)
    if values.ndim != 1 or not values.size or not (values < np.inf).all():
        raise ValueError(
            f"logliks is {logliks!r}. Give a vector of log-likelihoods; -inf is allowed."
        )
    n = len(values)
    estimate = float(logsumexp(values) - np.log(n))
    if np.isfinite(values).sum() < 2:
        return LogMeanExp(estimate, np.inf)
    # Sums from either side, as subtracting a value that dominates would leave only rounding.
    before = np.r_[-np.inf, np.logaddexp.accumulate(values)[:-1]]
    after = np.r_[np.logaddexp.accumulate(values[::-1])[-2::-1], -np.inf]
    return LogMeanExp(estimate, float(np.sqrt(n - 1) * np.logaddexp(before, after).std()))
