"""R-hat and the bulk effective sample size (Vehtari, Gelman, Simpson, Carpenter and Bürkner, 2021).

Each chain is split in two, so that a drift shows as a difference between chains. The draws are
replaced by the normal scores of their ranks, so that heavy tails do no harm. Both functions take
an array of shape (chains, draws), and give NaN for fewer than four draws or a constant.
"""

import numpy as np
from scipy import special

_LEAST_DRAWS = 4


def rhat(draws: np.ndarray) -> float:
    """The larger of the split R-hats of the draws and of their distances from the median."""
    if not _can_judge(draws):
        return np.nan
    halves = _split(draws)
    ratios = []
    for values in (halves, np.abs(halves - np.median(halves))):
        within, pooled = _variances(_normal_scores(values))
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios.append(pooled / within)
    return float(np.sqrt(np.fmax.reduce(ratios)))


def bulk_ess(draws: np.ndarray) -> float:
    """How many independent draws would locate the middle of the distribution as well."""
    if not _can_judge(draws):
        return np.nan
    scores = _normal_scores(_split(draws))
    length, (within, pooled) = scores.shape[1], _variances(scores)
    power = np.abs(np.fft.rfft(scores - scores.mean(axis=1, keepdims=True), 2 * length)) ** 2
    autocovariance = np.fft.irfft(power.mean(axis=0))[:length] / length
    correlation = np.r_[1.0, 1 - (within - autocovariance[1:]) / pooled]
    # Geyer's rule: for a reversible chain, sums of neighbouring lags are positive and decrease.
    pairs = correlation[: 2 * max((length - 1) // 2, 1)].reshape(-1, 2).sum(axis=1)
    end = int(np.argmax(np.r_[pairs[:-1] <= 0, True]))
    last = correlation[2 * end] if pairs[end] >= 0 else max(correlation[2 * end], 0.0)
    time = 2 * np.minimum.accumulate(pairs[:end]).sum() - 1 + last
    return float(scores.size / max(time, 1 / np.log10(scores.size)))


def _can_judge(draws: np.ndarray) -> bool:
    return draws.shape[1] >= _LEAST_DRAWS and np.ptp(_split(draws)) > 0


def _split(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    return np.vstack([draws[:, :half], draws[:, -half:]])


def _normal_scores(values: np.ndarray) -> np.ndarray:
    _, which, counts = np.unique(values.ravel(), return_inverse=True, return_counts=True)
    ranks = np.cumsum(counts) - (counts - 1) / 2  # Ties share their mean rank.
    return special.ndtri((ranks[which] - 3 / 8) / (values.size + 1 / 4)).reshape(values.shape)


def _variances(chains: np.ndarray) -> tuple[np.float64, np.float64]:
    """The variance within a chain, and that of the posterior as all the chains estimate it."""
    within = chains.var(axis=1, ddof=1).mean()
    return within, within * (1 - 1 / chains.shape[1]) + chains.mean(axis=1).var(ddof=1)
