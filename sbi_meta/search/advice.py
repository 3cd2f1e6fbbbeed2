"""What to do next: how much of each interval is simulation noise, and how much it is biased."""

import math
from typing import Any

import numpy as np

from sbi_meta.metamodel.analysis import Analysis
from sbi_meta.metamodel.curved import CurvedSlope
from sbi_meta.metamodel.robust import noise_covariance
from sbi_meta.metamodel.slope import Slope
from sbi_meta.search.noise import log_variance
from sbi_meta.search.steering import NOISE_SHARE

TOLERABLE_SHIFT = 0.1  # Of the 95% interval's width, at which its coverage is down to 93%.
_MOST_NOISE_PER_PIECE = 1.0


def noise_shares(analysis: Analysis, noise_cov: np.ndarray) -> np.ndarray:
    """The share of each profile slope's variance that more simulations would remove."""
    rows = np.vstack([analysis.slope.along([k])[0] for k in range(analysis.fit.dim)])
    noise, total = (np.sum(rows @ cov * rows, axis=1) for cov in (noise_cov, analysis.slope.cov))
    return (noise / total.clip(1e-300)).clip(0, 0.99)


def narrowing(slope: Slope, k: int, width: float) -> float:
    """The share of a 95% interval's `width` that endless simulation would remove.

    Unlike the noise share, it counts the error in the curvature, which moves the far ends.
    """
    if not isinstance(slope, CurvedSlope) or np.isinf(width):
        return float(np.isinf(width))
    (lower,), (upper,), _ = slope.without_noise().interval(k, np.array([0.95]))
    return float(np.clip(1 - (upper - lower) / max(width, 1e-300), 0, 1))


def jensen_shifts(analysis: Analysis) -> tuple[np.ndarray, np.ndarray]:
    """The likelihood's maximiser less the estimate, on the estimation scale; and its error.

    A normal simulated log-likelihood has a mean that is half its variance too low (Park, 2.5).
    """
    fit = analysis.fit
    squares = fit.weighted_residuals**2 / fit.w / (1 - fit.leverage).clip(1e-12)
    variance = log_variance(fit.z, squares)
    assert analysis.anchor is not None
    slopes = np.exp(variance(analysis.anchor)) * variance.basis.gradient(analysis.anchor)
    rows = analysis.sample.scale @ np.linalg.solve(analysis.slope.hessian, slopes) / -2
    # On such skewed values the sandwich is often too small; normal noise would give 2 U.
    spreads = [
        np.sum(rows @ x * rows, axis=1) for x in (noise_covariance(variance), 2 * variance.U)
    ]
    return rows @ variance.coefficients, np.sqrt(np.maximum(*spreads).clip(0))


def advise(analysis: Analysis, noise_cov: np.ndarray, determined: np.ndarray) -> dict[str, Any]:
    """One entry for each parameter that has an interval."""
    sample = analysis.sample
    shares = noise_shares(analysis, noise_cov)
    needed = sample.size * shares / (1 - shares) * (1 / NOISE_SHARE - 1)
    shifts, errors = jensen_shifts(analysis)
    # Shifts go by the second cumulant alone, which fails when single pieces are very noisy.
    reliable = analysis.fit.sigma_sq / sample.n < _MOST_NOISE_PER_PIECE
    advice = {}
    for k in np.flatnonzero(determined):
        (lower,), (upper,), _ = analysis.slope.interval(int(k), np.array([0.95]))
        relative = abs(shifts[k]) / max(upper - lower, 1e-300)
        matters = relative > TOLERABLE_SHIFT and abs(shifts[k]) > 3 * errors[k]
        advice[sample.simll.names[k]] = {
            "noise_share": float(shares[k]),
            "budget_for_a_tenth": len(sample.kept) + max(0, math.ceil(needed[k]) - sample.size),
            "narrowing": narrowing(analysis.slope, int(k), upper - lower),
            "jensen_shift": float(shifts[k]),
            "jensen_shift_se": float(errors[k]),
            "jensen_shift_over_width": float(relative),
            "jensen_shift_reliable": bool(reliable),
            "more_particles": bool(matters and reliable),
        }
    return advice
