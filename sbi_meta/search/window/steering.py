"""Chooses the next window from a survey of the present one."""

import numpy as np

from sbi_meta.metamodel.fit import Fit
from sbi_meta.metamodel.maximum import ascent_step, climb
from sbi_meta.metamodel.robust import affordable_degree
from sbi_meta.search.effort import USUAL_BUDGET
from sbi_meta.search.window.survey import Survey, with_floor
from sbi_meta.search.window.window import MARGIN, Window, design_variances

# What the last window is sized for.
NOISE_SHARE = 0.1  # Of the slope's variance, in a final fit of at most the usual size.
_CURVATURE_ERROR = 0.12  # Relative, in such a fit.
_STANDARD_ERRORS = 3.0  # That the window should span on each side.

# Travelling. Lengths are in radii of the present window.
_LONGEST_STEP = 2.0  # A quadratic says little further out.
_AT_RIM = 0.99  # A step so long means that the maximum is outside.
_STRETCH = 1.5  # Times the step: the next window reaches back over the last.
_ACROSS = (
    0.8,
    2.0,
)  # The curvature on the way up says little of that at the maximum, so hardly shrink.
_LOPSIDED = 0.1  # Beyond this, the higher terms and not the quadratic locate the maximum.
_CLEAR_GAIN = 2.0  # Standard errors by which they must otherwise beat the quadratic's maximum.

# Sizing.
_FASTEST_SHRINKING = 0.02
_WARY = (0.25, 1.3)  # The least and most change of a strained window, whose survey is unsure.
_STEEP = 0.25  # Of the largest curvature. The misfit does not come from flatter directions.
_TOO_WIDE = 0.75  # What a window that misses is shrunk to.

# Closing in by ranks.
_RANK_SHRINKING = 0.75  # Taken off the axis along which the ranks change most.
_BEST_SHARE = 8  # One in so many points sets the next centre.

# Walls, where simulations fail.
_MOSTLY = 0.7  # Of the points beyond a failure must have failed, for it to mark a wall.
_LEVEL_WITH = 0.97  # Of a failure's distance: points from here on count as beyond it.
_SHORT_OF_WALL = 0.85  # Of that distance, to which the window is cut.
_LEAST_CUT, _THINNEST = (
    0.9,
    0.2,
)  # Radii: where a cut lies at most, and how much it leaves at least.
_NEARBY, _WITNESSES = 2.0, 5  # Radii, but widened to take in this many that worked.
_FAILURES_TRIED = 50

_DIGITS_LEFT = (1e-6, 1e-9)  # A window's least thickness: over its length, and over its centre.


def _enclosing(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The least ellipsoid around two, each given as axes @ axes.T, along their common axes."""
    values, vectors = np.linalg.eigh(first)
    root = vectors * np.sqrt(np.maximum(values, 1e-12 * values[-1]))
    inverse = np.linalg.inv(root)
    ratios, common = np.linalg.eigh(inverse @ second @ inverse.T)
    return (root @ common * np.maximum(ratios, 1)) @ (root @ common).T


def _planned_size(final_size: int, dim: int) -> float:
    """How many points to size the window for.

    Counting them all would spend any budget on a smaller window, and leave the noise as it was.
    A quartic's curvature has a bias of order h^4 and noise of order 1 / (h^2 sqrt(M)). They fall
    together if the width h goes as M^(-1/12), which this cube root gives.
    """
    usual = USUAL_BUDGET * dim
    return min(final_size, usual * (final_size / usual) ** (1 / 3))


def wanted_shape(survey: Survey, final_size: int, least: float, most: float) -> np.ndarray:
    """The axes of the smallest window that will do, each between `least` and `most` times this.

    It must be wide enough to measure the curvature, to make simulation noise a small share of
    the slope's variance, and to hold the interval. Any wider only adds bias.
    """
    dim = survey.fit.dim
    per_slope, per_curvature = design_variances(dim, affordable_degree(dim, final_size))
    noise = survey.noise / _planned_size(final_size, dim)
    spread = np.linalg.pinv(survey.curvature, 0, hermitian=True)
    for_curvature = np.sqrt(noise * per_curvature) / _CURVATURE_ERROR * spread
    for_slope = (
        (1 / NOISE_SHARE - 1)
        * noise
        * per_slope
        * np.linalg.pinv(survey.data_variance, 0, hermitian=True)
    )
    for_interval = _STANDARD_ERRORS**2 * spread @ survey.data_variance @ spread
    shapes = [
        _clipped(shape, least**2, most**2) for shape in (for_curvature, for_slope, for_interval)
    ]
    values, vectors = np.linalg.eigh(_enclosing(_enclosing(shapes[0], shapes[1]), shapes[2]))
    return (vectors * np.sqrt(values).clip(least, most)) @ vectors.T


def _clipped(matrix: np.ndarray, least: float, most: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * values.clip(least, most)) @ vectors.T


def close_in(window: Window, u: np.ndarray, totals: np.ndarray) -> Window:
    """For a window that no polynomial describes: go by the points' ranks alone."""
    ranks = totals.argsort().argsort()
    fit, centre = Fit(u, ranks / len(u), np.ones(len(u))), np.zeros(u.shape[1])
    slope = fit.gradient(centre)
    change = with_floor(-fit.hessian(centre), 0.0) + np.outer(slope, slope) / np.linalg.norm(
        slope
    ).clip(1e-9)
    values, vectors = np.linalg.eigh(change)
    shape = (vectors * (1 - _RANK_SHRINKING * values / values[-1].clip(1e-9))) @ vectors.T
    best = u[ranks >= len(u) - max(2, len(u) // _BEST_SHARE)].mean(axis=0)
    return window.moved(best, shape)


def _step(survey: Survey, longest: float) -> np.ndarray:
    """Towards the quadratic's maximum, or the polynomial's where that is clearly elsewhere."""
    fit = survey.fit
    step = ascent_step(survey.gradient, -survey.curvature, longest)
    if survey.lopsidedness > _LOPSIDED:
        maximum, found = climb(fit, np.zeros(fit.dim), 1.0)
        if found:
            return maximum
    if fit.basis.degree > 2 and np.linalg.norm(step) < 1 and not survey.weakest_is_noise:
        maximum, _ = climb(fit, step, 1.0)
        x = fit.basis.values(maximum) - fit.basis.values(step)
        if x @ fit.coefficients > _CLEAR_GAIN * np.sqrt(survey.noise * x @ fit.U @ x):
            return maximum
    return step


def steer(
    window: Window, survey: Survey, final_size: int, *, growth: float, hurry: bool
) -> tuple[Window, bool]:
    """The next window, and whether it was chosen in order to travel uphill.

    Near the maximum it grows by at most `growth`. With `hurry`, it may take a longer step.
    """
    fit = survey.fit
    step = _step(survey, _LONGEST_STEP * (2 if hurry and not survey.misfit and fit.dim == 1 else 1))
    length = float(np.linalg.norm(step))
    if length > _AT_RIM:
        direction = step / length
        across = np.eye(fit.dim) - np.outer(direction, direction)
        shape = (
            across @ wanted_shape(survey, final_size, _ACROSS[0], min(_ACROSS[1], growth)) @ across
        )
        return window.moved(step, shape + _STRETCH * length * np.outer(direction, direction)), True

    doubtful = survey.is_strained
    least = max(_WARY[0], length) if doubtful else _FASTEST_SHRINKING
    shape = wanted_shape(survey, final_size, least, min(growth, _WARY[1]) if doubtful else growth)
    if doubtful:
        values, vectors = np.linalg.eigh(survey.curvature)
        for steep in vectors.T[values >= _STEEP * values[-1]]:
            factor = min(
                1.0, (_TOO_WIDE if survey.is_too_wide else 1.0) / np.linalg.norm(steep @ shape)
            )
            shape = shape + (factor - 1) * np.outer(steep, steep @ shape)
    return window.moved(step, shape), False


def clear_of_failures(window: Window, points: np.ndarray, failed: np.ndarray) -> Window:
    """Cut the window back from where most simulations fail."""
    for _ in range(4 * len(window.centre) + 4):
        if not failed.any() or failed.all():
            break
        u = window.to_unit(points)
        distances = np.linalg.norm(u, axis=1)
        nearby = distances <= max(_NEARBY, np.sort(distances[~failed])[:_WITNESSES][-1])
        home = u[nearby & ~failed].mean(axis=0)
        inside = u[failed & (distances <= MARGIN)]
        for failure in inside[np.argsort(np.linalg.norm(inside - home, axis=1))][:_FAILURES_TRIED]:
            gap = np.linalg.norm(failure - home)
            direction = (failure - home) / max(gap, 1e-12)
            beyond = failed[nearby][(u[nearby] - home) @ direction >= _LEVEL_WITH * gap]
            if gap > 1e-9 and beyond.mean() > _MOSTLY:
                edge = min(home @ direction + _SHORT_OF_WALL * gap, _LEAST_CUT)
                window = window.cut(direction, min(-1.0, edge - _THINNEST), edge)
                break
        else:
            break
    return window


def within_limits(window: Window, limits: np.ndarray, widest: np.ndarray) -> Window:
    """Keep each parameter within +-`limits`, where its transform still has digits."""
    for k in range(len(limits)):
        reach = window.reach[k]
        half = min(reach, widest[k])
        shift = np.clip(window.centre[k], half - limits[k], limits[k] - half) - window.centre[k]
        if half < reach or shift:
            window = window.cut(
                window.axes[k] / reach, (shift - half) / reach, (shift + half) / reach
            )
    # Along a flat direction, a window could grow thinner than floating point can tell from a line.
    reach = window.reach[:, None]
    left, lengths, _ = np.linalg.svd(window.axes / reach)
    thinnest, narrowest = _DIGITS_LEFT
    if lengths[-1] < thinnest or (reach.ravel() < narrowest * np.abs(window.centre)).any():
        reach = np.maximum(reach, narrowest * np.abs(window.centre)[:, None])
        return Window(window.centre, reach * left * np.maximum(lengths, thinnest))
    return window
