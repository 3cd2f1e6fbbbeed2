"""What `compare` and `lr_test` need of fits: the same data, and log-likelihoods to go by."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sbi_meta.core import doubts
from sbi_meta.results.inference import InferResult

_WIDTH = 3.92  # Standard errors in a 95% interval
_UNEVEN_BIAS = 0.5  # Of log-likelihood: one unit of AIC
_UNRELIABLE = (doubts.NotSettledWarning, doubts.CollapseWarning, doubts.NoMaximumWarning)


def check_comparable(fits: Mapping[str, Any]) -> list[doubts.Doubt]:
    """Refuse fits that are visibly of different data. Returns the doubts about comparing them."""
    for name, fit in fits.items():
        if not isinstance(fit, InferResult):
            raise TypeError(f"{name} is a {type(fit).__name__}. Give a result of infer.")
        if not np.isfinite(fit.loglik):
            raise ValueError(f"{name} has a log-likelihood of {fit.loglik}. Extend it, or refit.")
    bases = {name: fit._basis for name, fit in fits.items()}
    digests = {name: x.data for name, x in bases.items() if x.data}
    # A simulator that returns only its sum says nothing of its data.
    counts = {name: x.pieces for name, x in bases.items() if x.pieces > 1}
    for known in (digests, counts)[: 1 if len(digests) == len(fits) else 2]:
        first = next(iter(known), "")
        if other := next((name for name in known if known[name] != known[first]), None):
            sizes = [bases[x].pieces for x in (first, other)]
            how = f" ({sizes[0]:,} and {sizes[1]:,} observations)" * (sizes[0] != sizes[1])
            raise ValueError(
                f"{first} and {other} are fits to different data{how}, so their likelihoods "
                "cannot be compared. Fit both to the same values, on the same scale."
            )
    found: list[doubts.Doubt] = [
        type(x)(f"For {name}: {x}")
        for name, fit in fits.items()
        for x in fit.doubts
        if isinstance(x, _UNRELIABLE)
    ]
    if np.ptp([x.jensen_bias for x in bases.values()]) > _UNEVEN_BIAS:
        each = ", ".join(f"{name} by {x.jensen_bias:.2g}" for name, x in bases.items())
        found.append(
            doubts.JensenBiasWarning(
                f"Noise lowers a filter's log-likelihood, and may do so unevenly here: {each}. Use "
                "more particles. If a simulator of your own is a filter, set its is_unbiased."
            )
        )
    filters = {name: (x.approximate_filter or {}).get("filter") for name, x in fits.items()}
    if len({*filters.values()}) > 1:
        each = "; ".join(f"{name} from {x or 'no approximation'}" for name, x in filters.items())
        found.append(
            doubts.ApproximationWarning(
                f"The likelihoods come from different filters ({each}), which may account for "
                "their difference. Fit all with the same."
            )
        )
    return found


def maximum_error(fit: InferResult) -> float:
    """The Monte Carlo error of `loglik`, taken as the highest log-likelihood.

    An estimate that is s standard errors off along each of d axes lies d s^2 / 2 too low.
    """
    level, misses = np.array([0.95]), []
    for answer in fit._answers.values():
        width = np.ptp(answer.ends(level)[:2])
        if 0 < width < np.inf and np.isfinite(error := answer.errors(level)[0, 0]):
            misses.append(min(error * _WIDTH / width, 1.0))
    shortfall = fit._basis.free * np.mean(np.square(misses or [0.0])) / 2
    return float(np.hypot(fit.loglik_se, shortfall))
