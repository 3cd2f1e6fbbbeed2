"""What to do next: how much of each interval is simulation noise, and how much it is biased."""

import math
from typing import Any

import numpy as np

from sbi_meta.metamodel.analysis import Analysis
from sbi_meta.metamodel.curved import CurvedSlope
from sbi_meta.metamodel.slope import Slope
from sbi_meta.results.wording import TOLERABLE_SHIFT
from sbi_meta.search.window.noise import log_variance
from sbi_meta.search.window.steering import NOISE_SHARE

_MOST_NOISE_PER_PIECE = 1.0


def noise_share(analysis: Analysis, k: int) -> float:
    """The share of the profile slope's variance that more simulations would remove."""
    (row,), _, _ = analysis.slope.along([k])
    noise, total = (row @ cov @ row for cov in (analysis.fit.noise_covariance, analysis.slope.cov))
    return float(np.clip(noise / max(total, 1e-300), 0, 0.99))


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
    spreads = [np.sum(rows @ x * rows, axis=1) for x in (variance.noise_covariance, 2 * variance.U)]
    return rows @ variance.coefficients, np.sqrt(np.maximum(*spreads).clip(0))


def advise(analysis: Analysis, k: int, width: float) -> dict[str, Any]:
    """The advice on parameter k, whose 95% interval has that `width`; see `InferResult.advice`."""
    sample, share = analysis.sample, noise_share(analysis, k)
    needed = sample.size * share / (1 - share) * (1 / NOISE_SHARE - 1)
    shift, error = (float(x[k]) for x in jensen_shifts(analysis))
    # Shifts go by the second cumulant alone, which fails when single pieces are very noisy.
    reliable = bool(analysis.fit.sigma_sq / sample.n < _MOST_NOISE_PER_PIECE)
    relative = abs(shift) / max(width, 1e-300)
    return {
        "noise_share": share,
        "budget_for_a_tenth": len(sample.kept) + max(0, math.ceil(needed) - sample.size),
        "narrowing": narrowing(analysis.slope, k, width),
        "jensen_shift": shift,
        "jensen_shift_se": error,
        "jensen_shift_over_width": relative,
        "jensen_shift_reliable": reliable,
        "more_particles": relative > TOLERABLE_SHIFT and abs(shift) > 3 * error and reliable,
    }
