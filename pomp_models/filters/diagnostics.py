"""Signs in a filter's output that its log-likelihood is not to be trusted."""

import numpy as np

from pomp_models.components.draws import is_count
from pomp_models.errors import FilterFailureWarning, LogDensityWarning, NoisyFilterWarning
from pomp_models.filters.method import Method
from pomp_models.model.model import Model
from sbi_meta.core.checks import some
from sbi_meta.core.doubts import ApproximationWarning
from sbi_meta.core.protocols import Abilities

LEAST_ESS = 5.0
_LEAST_SHARE = 0.2  # Of the particles. A handful of them cannot have a large effective size.


def effective_size(weights: np.ndarray) -> float:
    """Of the weights, or the least of their rows'."""
    return float(np.min(weights.sum(axis=-1) ** 2 / np.square(weights).sum(axis=-1)))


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


def collapse_doubts(ess: np.ndarray, particles: int, remedy: str) -> tuple[NoisyFilterWarning, ...]:
    """The doubt, if a few particles hold the weight at most times.

    `ess` is 0 where all failed or nothing was observed. It may have a column for each block.
    """
    columns = [x[x > 0] for x in ess.reshape(len(ess), -1).T]
    median = min((np.median(x) for x in columns if len(x)), default=np.inf)
    if median >= min(LEAST_ESS, _LEAST_SHARE * particles):
        return ()
    return (
        NoisyFilterWarning(
            f"The filter has collapsed: its median effective sample size is {median:.1f} of "
            f"{particles:,} particles, so the log-likelihood is noisy and may be far too low. Use "
            "many more particles, try other parameter values, or allow more measurement error. "
            + remedy
        ),
    )


def collapse_remedy(model: Model, method: Method) -> str:
    """What may save this model's filter, other than more particles."""
    series, remedies = len(model.observed_names), []
    if method.blocks:
        series = series * max(map(len, method.blocks)) // len(model.units)
    if series > 1:
        if not model.units:
            remedies += [
                "If the series are independent of each other, make each a unit of a Panel; if they "
                "are coupled, give the model units=, which brings the block filter."
            ]
        elif not method.blocks:
            remedies += ["Filter the units apart, with method='block'."]
        elif max(map(len, method.blocks)) > 1:
            remedies += ["Smaller blocks need fewer particles."]
    if "proposal" not in model.program().contracts:
        remedies += ["For precise observations, give the model a proposal= that aims at them."]
    if not has_counts(model):
        remedies += ["If the model is close to linear and Gaussian, use method='ensemble'."]
    return " ".join(remedies)


def bias_doubts(simulator: Abilities) -> tuple[ApproximationWarning, ...]:
    """For a sampler that is exact only if the simulator is unbiased."""
    if not (approximation := simulator.approximation):
        return ()
    return (
        ApproximationWarning(
            f"The filter is biased, so these are not draws from the exact posterior. They rest on "
            f"{approximation}. For the exact one, give loglik_simulator method='bootstrap'."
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
