"""How far another seed would move the estimates and the intervals' ends.

The noise share speaks only of the slope at the maximum. An end also depends on the curvature, the
higher terms and the estimated variance, so its error comes from an infinitesimal jackknife: each
simulation's weight is nudged up or down at random, and the fit is repeated.
"""

import numpy as np

from sbi_meta.metamodel.analysis import Analysis
from sbi_meta.metamodel.robust import refits
from sbi_meta.metamodel.slope import Slope
from sbi_meta.search.window.verdict import without_flat_directions

_REPEATS = 12
_NUDGE = 0.1  # Small enough for the ends to respond linearly.
_MOST_LEVERAGE = 0.9
_STEP = 1e-3  # Of the way from an end to the estimate, for a derivative.


def simulation_errors(
    analysis: Analysis, undetermined: np.ndarray, k: int, ends: np.ndarray
) -> np.ndarray:
    """Standard errors of parameter k's estimate, then of each end; NaN for an infinite one."""
    if analysis.nudged is None:
        analysis.nudged = _nudged_slopes(analysis, undetermined)
    slope, others, errors = analysis.slope, analysis.nudged, np.full(1 + len(ends), np.nan)
    errors[0] = _size(np.array([other.estimate[k] for other in others]) - slope.estimate[k])
    if (finite := np.isfinite(ends)).any():
        errors[1:][finite] = _size(_moves(slope, others, k, ends[finite]))
    return errors


def _nudged_slopes(analysis: Analysis, undetermined: np.ndarray) -> list[Slope]:
    fit = analysis.fit
    # A residual understates its simulation's noise by this factor, as in HC2.
    nudges = _NUDGE / np.sqrt(1 - fit.leverage.clip(0, _MOST_LEVERAGE))
    # Seeded, so that the same simulations always give the same errors.
    signs = np.random.default_rng(0).choice([-1, 1], (_REPEATS, fit.size))
    return [
        without_flat_directions(refit, undetermined) if undetermined.any() else refit.slope
        for refit in refits(analysis, fit.w * (1 + signs * nudges))
    ]


def _moves(slope: Slope, others: list[Slope], k: int, ends: np.ndarray) -> np.ndarray:
    """How far each of the `others` puts the ends, by one Newton step on the log p-value."""

    def log_pvalues(of: Slope, nulls: np.ndarray) -> np.ndarray:
        return np.log(of.pvalues(nulls[:, None], [k]).clip(1e-300))

    steps = _STEP * (slope.estimate[k] - ends)
    at_ends, further_in = log_pvalues(slope, np.r_[ends, ends + steps]).reshape(2, -1)
    changes = np.array([log_pvalues(other, ends) for other in others]) - at_ends
    return -steps * changes / (further_in - at_ends).clip(1e-12)


def _size(moves: np.ndarray) -> np.ndarray:
    return np.sqrt(np.mean(moves**2, axis=0)) / _NUDGE
