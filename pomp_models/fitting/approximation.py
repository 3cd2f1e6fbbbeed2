"""What a fit from `infer` gives a sampler: a first proposal, and a prior for want of the user's.

The proposal has one part that spans the fit's intervals, one at each lower peak, and one about each
point of its profiles, since a narrow ridge may bend far out of the first.

A likelihood can stay level all the way to a bound, which a log or logit stretches into an endless
plateau, and a prior that is flat on that scale would put the draws there. So the prior is logistic
in each coordinate, which near a bound is flat on the natural scale. Between two bounds it is
exactly uniform; otherwise it is laid wide over the fit's interval.
"""

import warnings
from typing import Any

import numpy as np
from scipy.special import expit, log_expit, logit, ndtri, softmax

from pomp_models.filters.loglik_simulator import FilterSimulator, new_simulator
from pomp_models.filters.method import Method
from pomp_models.fitting.mixture import Mixture, blend, one_part, root_of
from sbi_meta.core.doubts import Doubt

_LEVEL = 0.95  # Of the intervals that place the prior and the proposal.
_ERRORS = float(ndtri((1 + _LEVEL) / 2))  # Standard errors in half such an interval
_PRIOR_SCALE = 4.0  # Standard errors, for an unbounded coordinate. It narrows the draws by 2%.
# If an interval has only one end, the prior's middle lies this far beyond it. The prior is then
# flat to within 30% over the interval.
_PAST_END = 2.0
_INSET = 0.05  # Of an interval's prior mass, left off at each end to keep the proposal off a bound.
_NUGGET = 1e-10  # Gives a width to a profile point whose coordinate lies on a bound.
_ON_PROFILES = 2.0  # Their weight, where the first part has 1
_WITH_PRIOR = 0.25
_PEAK_DROP = 10.0  # A lower peak has too little mass to matter.


class Approximation:
    """In the fit's own coordinates."""

    def __init__(self, fit: Any) -> None:
        self.coordinates, self.estimate, axes = fit.approximation
        spans = _spans(fit)
        self._middles, self._scales = middles, scales = _prior(fit, spans)
        low, high = expit((spans - middles) / scales)
        inner = logit(low + np.outer([_INSET, 1 - _INSET], high - low)) * scales + middles
        errors = np.ptp(inner, axis=0) / (2 * _ERRORS)
        # A sampler narrows a wide proposal faster than it widens a narrow one, so start wide. In
        # many dimensions the margin must be smaller.
        errors *= 1 + 0.5 / np.sqrt(len(errors))
        directions = axes / np.linalg.norm(axes, axis=1, keepdims=True)
        root = errors[:, None] * root_of(directions @ directions.T)
        parts, shares = [one_part(inner.mean(axis=0), root)], [1.0]
        for peak in fit.peaks[1:]:
            if peak["loglik"] > fit.peaks[0]["loglik"] - _PEAK_DROP:
                kinds = self.coordinates.transforms.items()
                inside = {x: kind.inside(peak["params"][x]) for x, kind in kinds}
                parts.append(one_part(self.coordinates.to_estimation(inside), root))
                shares.append(1.0)
        if fit.approximate_ridges:
            points, across, drops = map(np.array, zip(*fit.approximate_ridges, strict=True))
            roots = root_of(across @ across.transpose(0, 2, 1) + _NUGGET * np.diag(errors**2))
            masses = softmax(np.linalg.slogdet(roots)[1] - drops + self.log_prior(points))
            parts.append(Mixture(masses, points, roots))
            shares.append(_ON_PROFILES)
        self.proposal = blend(parts, shares)

    def proposal_with(self, means: np.ndarray, sds: np.ndarray) -> Mixture:
        """The proposal with one more part: its first, times a normal prior."""
        centre, root = self.proposal.centres[0], self.proposal.roots[0]
        scaled = root / sds[:, None]
        covariance = np.linalg.inv(np.eye(len(centre)) + scaled.T @ scaled)
        shift = root @ covariance @ scaled.T @ ((means - centre) / sds)
        both = one_part(centre + shift, root @ root_of(covariance))
        return blend([self.proposal, both], [1 - _WITH_PRIOR, _WITH_PRIOR])

    def log_prior(self, points: np.ndarray) -> np.ndarray:
        """Up to a constant."""
        z = (points - self._middles) / self._scales
        return (log_expit(z) + log_expit(-z)).sum(axis=1)


def simulator_for(model: Any, fit: Any, particles: int | None, method: Method) -> FilterSimulator:
    """The model's filter, with the values that the fit held fixed."""
    coordinates = fit.approximation[0]
    moved = {*coordinates.transforms}
    shares = {x for group in model.space.simplexes if moved & {*group} for x in group}
    loose = shares - coordinates.held.keys()  # These take up what the others leave.
    fixed = {name: x for name, x in fit.params.items() if name not in moved | loose}
    return new_simulator(model, particles, fixed, method)


def _spans(fit: Any) -> np.ndarray:
    """Each coordinate's lower and upper end, in two rows. An end at a bound is infinite."""
    coordinates, spans = fit.approximation[0], fit.approximate_ends.copy()
    for k, name in enumerate(coordinates.names):
        if name in fit.methods and coordinates.is_own(name):
            with (
                warnings.catch_warnings(action="ignore", category=Doubt),
                np.errstate(all="ignore"),
            ):
                ends = coordinates.transforms[name].forward(np.array(fit.interval(name, _LEVEL)))
            is_usable = np.isfinite(ends).all() or coordinates.limits[k] < np.inf
            if is_usable and ends.min() < ends.max():
                spans[:, k] = np.sort(ends)
    return spans


def _prior(fit: Any, spans: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The middle and the scale of each coordinate's logistic density."""
    coordinates, maximum, _ = fit.approximation
    middles, scales = np.array(maximum), np.ones(len(maximum))
    for k, (name, (low, high)) in enumerate(zip(coordinates.names, spans.T, strict=True)):
        transform = coordinates.transforms[name]
        if transform.limit == np.inf:
            scales[k] = _PRIOR_SCALE * (high - low) / (2 * _ERRORS)
        elif transform.high - transform.low < np.inf:
            middles[k] = 0.0
        elif np.isinf(low) != np.isinf(high):
            middles[k] = high + _PAST_END if np.isinf(low) else low - _PAST_END
    return middles, scales
