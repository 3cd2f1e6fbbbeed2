"""Reasons not to trust a result. Each stays on the result, in ``result.doubts``."""

import sys
import warnings
from collections.abc import Iterable

_PACKAGES = ("sbi_meta.", "pomp_models.")


class Doubt(UserWarning):
    """Base class. `kind` is a short name that scripts can test for."""

    kind = "doubt"


class K1NotPositiveWarning(Doubt):
    """Simulation noise swamps the estimate of the data's randomness."""

    kind = "K1_not_positive"


class CorrelatedBlocksWarning(Doubt):
    """Neighbouring blocks of observations are not close to independent."""

    kind = "correlated_blocks"


class InvertedIntervalWarning(Doubt):
    """The confidence set is two rays, outside `lb` and `ub`."""

    kind = "inverted"


class UnboundedIntervalWarning(Doubt):
    """The confidence set is the whole line."""

    kind = "unbounded"


class NoMaximumWarning(Doubt):
    """The fitted surface has no maximum."""

    kind = "no_maximum"


class MisfitWarning(Doubt):
    """The polynomial does not describe the simulated log-likelihoods."""

    kind = "misfit"


class ExtrapolationWarning(Doubt):
    """The estimate or its interval lies outside the simulated points."""

    kind = "extrapolation"


class FlatDirectionWarning(Doubt):
    """The likelihood does not change detectably with a parameter or a combination of them."""

    kind = "flat_direction"


class BoundaryWarning(Doubt):
    """The likelihood is greatest at the edge of a parameter's range."""

    kind = "boundary"


class NotSettledWarning(Doubt):
    """The budget ran out before the search found the maximum."""

    kind = "not_settled"


class FailedSimulationsWarning(Doubt):
    """Simulations failed near the maximum."""

    kind = "failed_simulations"


class JensenBiasWarning(Doubt):
    """The simulation noise changes with the parameter enough to move the estimate."""

    kind = "jensen_bias"


class CollapseWarning(Doubt):
    """Near the maximum, some simulated log-likelihoods lie far below the rest."""

    kind = "collapse"


class ScaleWarning(Doubt):
    """A null value seems to be on the natural scale, but was taken on the estimation scale."""

    kind = "scale"


class SeveralPeaksWarning(Doubt):
    """Another maximum is high enough to belong in the confidence set."""

    kind = "several_peaks"


class ImpreciseWarning(Doubt):
    """The simulations ran out before an interval's ends were steady."""

    kind = "imprecise"


class FewBlocksWarning(Doubt):
    """Too few observations inform a parameter for their scatter to show its uncertainty."""

    kind = "few_blocks"


class ApproximationWarning(Doubt):
    """A block or ensemble filter stands in for the model's likelihood where that may matter."""

    kind = "approximation"


def warn(doubts: Iterable[Warning]) -> None:
    """Issue each as a warning that points at the user's own line."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_PACKAGES):
        frame, level = frame.f_back, level + 1
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=level)
