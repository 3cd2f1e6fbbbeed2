"""The variance of a sum of dependent terms, from blocks or autocovariances (Park, 3.3)."""

import numpy as np

from sbi_meta.core.doubts import CorrelatedBlocksWarning, Doubt


def default_batch_size(n: int) -> int:
    return round(n**0.4)


def block_sizes(n: int, size: int, least: int = 2) -> np.ndarray:
    """The sizes of consecutive blocks, of which the last may be short."""
    sizes = np.diff(np.r_[np.arange(0, n, size), n])
    if len(sizes) < least:
        remedy = (
            "Use a smaller batch_size" if n >= least else "Give ll one row for each observation"
        )
        raise ValueError(
            f"ll has {n} piece(s), which with batch_size={size} make {len(sizes)} block(s). The "
            f"parameter test needs {least} or more, to see how the data vary. {remedy}, or ask "
            "for the MESLE."
        )
    return sizes


def block_deviations(sums: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """D, for which D'D is the variance per piece (equation 21)."""
    deviations = sums - np.outer(sizes, sums.sum(axis=0) / sizes.sum())
    return deviations / np.sqrt(sizes * (len(sizes) - 1))[:, None]


def covariance(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return (first - first.mean(axis=0)).T @ (second - second.mean(axis=0)) / (len(first) - 1)


def correlations(series: np.ndarray, lag: int) -> np.ndarray:
    """The auto- and cross-correlations at one lag, as R's ``acf`` defines them."""
    centred = series - series.mean(axis=0)
    centred /= np.linalg.norm(centred, axis=0).clip(1e-300)
    return centred[lag:].T @ centred[: len(series) - lag]


def choose_max_lag(slopes: np.ndarray) -> int:
    """The last lag before every correlation first falls within the noise."""
    n, dim = slopes.shape
    last = min(int(10 * np.log10(n / dim)), n - 2)
    for lag in range(1, last + 1):
        if np.abs(correlations(slopes, lag)).max() < 2 * np.sqrt(dim / n):
            return lag - 1
    return max(last, 0)


def summed_autocovariance(slopes: np.ndarray, max_lag: int) -> np.ndarray:
    if max_lag > len(slopes) - 2:
        raise ValueError(
            f"max_lag is {max_lag}, but ll has {len(slopes)} pieces. Use {len(slopes) - 2} or less."
        )
    total = covariance(slopes, slopes)
    for lag in range(1, max_lag + 1):
        lagged = covariance(slopes[lag:], slopes[:-lag])
        total += lagged + lagged.T
    return total


def check_blocks(sums: np.ndarray, size: int, n: int, spread: float = 2.0) -> list[Doubt]:
    worst = np.abs(correlations(sums, 1)).max()
    if worst <= spread * np.sqrt(sums.shape[1] * size / n):
        return []
    return [
        CorrelatedBlocksWarning(
            f"The slopes of neighbouring blocks of {size} observations are correlated "
            f"({worst:.2f} at lag 1), so the uncertainty may be misjudged. Use a larger batch_size."
        )
    ]
