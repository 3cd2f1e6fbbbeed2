"""Acquisition functions. The next point of a search is where one is least.

Each takes the posterior mean and sd of the standardised distance, and the best mean so far.
"""

import numpy as np
from scipy.special import ndtr

_MARGIN = 0.01  # The least improvement that counts, in sds of the distances.
_QUANTILE = 1.96


def expected_improvement(mean: np.ndarray, sd: np.ndarray, best: np.ndarray) -> np.ndarray:
    z = (best - _MARGIN - mean) / sd
    return -sd * (z * ndtr(z) + np.exp(-z * z / 2) / np.sqrt(2 * np.pi))


def probability_of_improvement(mean: np.ndarray, sd: np.ndarray, best: np.ndarray) -> np.ndarray:
    """As its normal score, which keeps the order where the probabilities would underflow."""
    return -(best - _MARGIN - mean) / sd


def lower_confidence_bound(mean: np.ndarray, sd: np.ndarray, best: np.ndarray) -> np.ndarray:
    return mean - _QUANTILE * sd


FROM_MOMENTS = {
    "ei": expected_improvement,
    "pi": probability_of_improvement,
    "lcb": lower_confidence_bound,
}
ACQUISITIONS = ("thompson", *FROM_MOMENTS)
