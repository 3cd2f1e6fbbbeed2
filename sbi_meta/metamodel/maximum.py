"""The highest point of a fitted polynomial among the points that it was fitted to."""

import numpy as np

from sbi_meta.metamodel.fit import Fit


def ascent_step(gradient: np.ndarray, hessian: np.ndarray, radius: float) -> np.ndarray:
    """The step of at most `radius` that raises a quadratic most."""
    curvatures, axes = np.linalg.eigh(-hessian)
    slopes = axes.T @ gradient
    if curvatures[0] > 0 and np.linalg.norm(slopes / curvatures) <= radius:
        return axes @ (slopes / curvatures)
    # Damp every curvature alike, until the step is as long as allowed (Moré and Sorensen).
    curvatures = curvatures - min(curvatures[0], 0.0)
    damping = np.linalg.norm(slopes) / radius * np.logspace(-8, 0, 161)[:, None] + 1e-300
    steps = slopes / (curvatures + damping)
    return axes @ steps[np.argmax(np.linalg.norm(steps, axis=1) <= radius * (1 + 1e-9))]


def climb(fit: Fit, start: np.ndarray, reach: float) -> tuple[np.ndarray, bool]:
    """Go uphill to a local maximum, or until `reach` from the origin. Say if it is a maximum."""
    z, radius = start, reach / 4
    for _ in range(60):
        gradient, hessian = fit.gradient(z), fit.hessian(z)
        step = ascent_step(gradient, hessian, radius)
        length = np.linalg.norm(step)
        if length < 1e-7 * reach:
            return z + step, bool(np.linalg.eigvalsh(hessian)[-1] < 0)
        # The gain by Simpson's rule, which unlike a difference of log-likelihoods keeps its digits.
        if (gradient + 4 * fit.gradient(z + step / 2) + fit.gradient(z + step)) @ step < 0:
            radius = length / 2
        elif np.linalg.norm(z := z + step) >= reach:
            return z * reach / np.linalg.norm(z), False
    return z, False


def maximum_of(fit: Fit) -> tuple[np.ndarray, bool]:
    """The maximum, and True; or, if the fit rises to the design's edge, that edge and False."""
    reach = float(np.linalg.norm(fit.z, axis=1).max())
    highest = fit.z[np.argmax(fit(fit.z))]
    maximum, found = climb(fit, highest, reach)
    if not found:
        # A polynomial's rim is its noisiest part; prefer a maximum inside that is nearly as high.
        inner, found = climb(fit, np.zeros(fit.dim), reach)
        x = fit.basis.values(maximum) - fit.basis.values(inner)
        if found and x @ fit.coefficients < 3 * np.sqrt(x @ fit.U @ x * fit.rss / fit.df):
            return inner, True
        return maximum, False
    return maximum, True
