"""Whether the metamodel holds for a quantity, and whether a profile would do better.

The polynomial's interval is right if the search found a maximum, the polynomial fits its window,
the ridge stays in that window out to both ends, and many blocks inform the quantity. Each
objection says how rough a profile may be and still be the better answer: the standard error of
its log-likelihoods, against a cut-off of 1.92.
"""

from typing import NamedTuple

import numpy as np

from sbi_meta.core import doubts
from sbi_meta.metamodel.curved import is_trusted
from sbi_meta.search.effort import UNSTEADY, Precision
from sbi_meta.search.window import verdict
from sbi_meta.search.window.fitted import Fitted, WindowFit

_ENOUGH_BLOCKS = 15.0  # With fewer, Student's quantile and its scatter cost a tenth of the width.
_MATERIAL = 0.05  # A misfit, in log-likelihood, that would move an end by a percent of the width.
_CLEAR_MISFIT = 20.0  # Noise variances of excess in the residual sum of squares.


class Objection(NamedTuple):
    reason: str
    profile_error: float


NO_INTERVAL = Objection("the window gave no interval", 2.0)
FEW_BLOCKS = Objection("its curvature rests on few observations", 1.5)
OUTSIDE = Objection("its ridge leaves the window", 0.7)
MISFIT = Objection("no polynomial fits", 0.7)
NOISE = Objection("failures or uneven noise bias the fit", 0.7)
SOME_BLOCKS = Objection("its curvature rests on few observations", 0.35)
UNSTEADY_ENDS = Objection("its ends were unsteady", 0.3)


def objection(
    window: WindowFit, name: str, level: float, precision: Precision, *, wants_steady: bool
) -> Objection | None:
    """The gravest reason not to use the metamodel for `name`."""
    answer = window.answer(name)
    analysis, k, survey = answer.analysis, answer.k, window.explorer.survey
    (lower,), (upper,), (inverted,) = answer.fitted_ends(np.array([level]))
    if window.undetermined.any() or inverted or np.isinf(upper - lower) or survey is None:
        return NO_INTERVAL
    if (blocks := verdict.informing_blocks(analysis, k)) < verdict.FEW_BLOCKS:
        return FEW_BLOCKS
    ridge = analysis.slope.path(k, np.array([lower, upper]))
    if not all(is_trusted(analysis.fit, z) for z in ridge):
        return OUTSIDE
    fit, first = analysis.fit, window.analysis.fit
    material = (_MATERIAL * spread(answer, level)) ** 2
    is_bent = fit.rss - first.rss > max(_CLEAR_MISFIT * first.sigma_sq, material * fit.w.sum())
    is_doubted = any(isinstance(doubt, doubts.MisfitWarning) for doubt in analysis.doubts)
    if is_bent or is_doubted or survey.misfit > material:
        return MISFIT
    is_curable = precision.is_adjustable or precision.is_unbiased
    if is_curable and (window.collapse or window.failures or window.advice[name]["more_particles"]):
        return NOISE
    if blocks < _ENOUGH_BLOCKS:
        return SOME_BLOCKS
    return UNSTEADY_ENDS if wants_steady and answer.relative_error(level) > UNSTEADY else None


def spread(answer: Fitted, level: float) -> float:
    """The data's variance over what a right model would have, or 1 if that is more or unknown."""
    analysis, k = answer.analysis, answer.k
    (rows,), _, ((curvature,),) = analysis.slope.along([k])
    if not answer.is_determined or curvature >= 0:
        return 1.0
    return max(1.0, float(rows @ analysis.slope.cov @ rows / -curvature))
