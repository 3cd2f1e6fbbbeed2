"""What importance weights are worth, and equally weighted draws from them."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import softmax

_LEAST_TAIL = 10


def effective_size(log_weights: np.ndarray) -> float:
    """Kish's (sum w)^2 / sum w^2."""
    if not np.isfinite(log_weights).any():
        return 0.0
    return float(1 / (softmax(log_weights) ** 2).sum())


def log_mean_error(log_weights: np.ndarray) -> float:
    """The standard error of the log of the mean weight."""
    size = effective_size(log_weights)
    return float(np.sqrt(max(1 / size - 1 / len(log_weights), 0.0))) if size else np.inf


def moments(values: np.ndarray, shares: np.ndarray) -> tuple[float, float, float, float]:
    """The mean, its standard error, the standard deviation and its own, by the delta method."""
    mean = float(shares @ values)
    squares = (values - mean) ** 2
    variance = float(shares @ squares)
    of_variance = float(np.linalg.norm(shares * (squares - variance)))
    sd_error = of_variance / (2 * variance**0.5) if variance else np.nan
    return mean, float(np.sqrt(shares**2 @ squares)), variance**0.5, sd_error


def tempered(log_weights: np.ndarray, size: float) -> np.ndarray:
    """The weights to the highest power, up to 1, that leaves that effective size. They sum to 1."""
    if effective_size(log_weights) >= size:
        return softmax(log_weights)
    size = min(size, np.isfinite(log_weights).sum() / 2)

    def spare(log_power: float) -> float:
        return effective_size(np.exp(log_power) * log_weights) - size

    lowest = -700.0
    log_power = 0.0 if spare(0.0) >= 0 or spare(lowest) <= 0 else brentq(spare, lowest, 0.0)
    return softmax(np.exp(log_power) * log_weights)


def tail_shape(log_weights: np.ndarray) -> float:
    """The shape k of a generalised Pareto distribution, fitted to the largest weights.

    The weights have moments of order below 1 / k. Above 0.7, averages settle too slowly for their
    standard errors to hold (Vehtari, Simpson, Gelman, Yao and Gabry, 2024).
    """
    from scipy.stats import genpareto

    weights = np.sort(softmax(log_weights))
    count = int(min(len(weights) / 5, 3 * np.sqrt(len(weights))))
    excess = weights[-count:] - weights[-count - 1]
    if count < _LEAST_TAIL or not excess[0] > 0:
        return np.inf
    return float(genpareto.fit(excess / excess.mean(), 0.1, floc=0)[0])


def resampled(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Indices by systematic resampling, in random order."""
    sums = np.cumsum(weights)
    places = (np.arange(count) + rng.random()) / count
    return rng.permutation(np.searchsorted(sums / sums[-1], places, side="right"))
