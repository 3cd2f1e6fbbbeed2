"""Signs in a filter's output that its log-likelihood is not to be trusted."""

import numpy as np

from pomp_models.components.draws import is_count
from pomp_models.errors import FilterFailureWarning, LogDensityWarning, NoisyFilterWarning
from pomp_models.model.model import Model
from sbi_meta.core.checks import some

LEAST_ESS = 5.0
_LEAST_SHARE = 0.2  # Of the particles. A handful of them cannot have a large effective size.


def failure_doubts(failed_times: np.ndarray) -> tuple[FilterFailureWarning, ...]:
    """The doubt to attach to a result, if every particle had zero weight at some times."""
    if not len(failed_times):
        return ()
    listed = some([f"{t:.10g}" for t in failed_times])
    return (
        FilterFailureWarning(
            f"Every particle had zero weight at {len(failed_times)} time(s) ({listed}), so the "
            "log-likelihood is -inf. Use more particles, check those observations, try other "
            "parameter values, or allow more measurement error."
        ),
    )


def collapse_doubts(ess: np.ndarray, particles: int) -> tuple[NoisyFilterWarning, ...]:
    """The doubt, if a few particles hold the weight at most times. `ess` is 0 where all failed."""
    ess = ess[ess > 0]
    if not len(ess) or (median := np.median(ess)) >= min(LEAST_ESS, _LEAST_SHARE * particles):
        return ()
    return (
        NoisyFilterWarning(
            f"The filter has collapsed: its median effective sample size is {median:.1f} of "
            f"{particles:,} particles, so the log-likelihood is noisy and may be far too low. Use "
            "many more particles, try other parameter values, or allow more measurement error. "
            "If the series are independent of each other, make each a unit of a Panel."
        ),
    )


def has_counts(model: Model) -> bool:
    """Whether every observed value is a whole number, 0 or more."""
    columns = (model.data[name] for name in model.variables.observed)
    return all((is_count(y) | np.isnan(y)).all() for y in columns)


def density_doubts(model: Model, pieces: np.ndarray) -> tuple[LogDensityWarning, ...]:
    """The doubt, if the pieces look like sums of probabilities of counts, and not their logs."""
    if not (pieces.min() >= 0 < pieces.max() <= len(model.observed_names) and has_counts(model)):
        return ()
    return (
        LogDensityWarning(
            "The observations are counts, whose log probability cannot be above 0, but dmeasure "
            "returns positive values and no negative ones. If those are probabilities, return "
            "their log, as poisson_logpmf and binomial_logpmf do."
        ),
    )
