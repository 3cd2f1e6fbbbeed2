"""Chooses the next window from a survey of the present one."""

import numpy as np

from sbi_meta.metamodel.fit import Fit
from sbi_meta.metamodel.robust import affordable_degree
from sbi_meta.metamodel.summit import ascent_step, climb
from sbi_meta.search.effort import USUAL_BUDGET
from sbi_meta.search.survey import Survey, with_floor
from sbi_meta.search.window import Window, design_variances

NOISE_SHARE = 0.1  # Of the slope's variance, in a final fit of at most the usual size.
_CURVATURE_ERROR = 0.12  # Relative, in such a fit.
_STANDARD_ERRORS = 3.0  # That the window should span on each side.
_LONGEST_STEP = 2.0
_MOSTLY = 0.7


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
    shape = (vectors * (1 - 0.75 * values / values[-1].clip(1e-9))) @ vectors.T
    best = u[ranks >= len(u) - max(2, len(u) // 8)].mean(axis=0)
    return window.moved(best, shape)


def _step(survey: Survey, longest: float) -> np.ndarray:
    """Towards the quadratic's top, or the polynomial's where that is clearly elsewhere."""
    fit = survey.fit
    step = ascent_step(survey.gradient, -survey.curvature, longest)
    if survey.lopsidedness > 0.1:
        top, found = climb(fit, np.zeros(fit.dim), 1.0)
        if found:
            return top
    if fit.basis.degree > 2 and np.linalg.norm(step) < 1 and not survey.weakest_is_noise:
        top, _ = climb(fit, step, 1.0)
        x = fit.basis.values(top) - fit.basis.values(step)
        if x @ fit.coefficients > 2 * np.sqrt(survey.noise * x @ fit.U @ x):
            return top
    return step


def steer(
    window: Window, survey: Survey, final_size: int, *, growth: float, hurry: bool
) -> tuple[Window, bool]:
    """The next window, and whether it was chosen in order to travel uphill.

    Near the top it grows by at most `growth`. With `hurry`, it may take a longer step.
    """
    fit = survey.fit
    step = _step(survey, _LONGEST_STEP * (2 if hurry and not survey.misfit and fit.dim == 1 else 1))
    length = float(np.linalg.norm(step))
    if length > 0.99:
        # The curvature on the way up says little about that at the top, so hardly shrink.
        direction = step / length
        across = np.eye(fit.dim) - np.outer(direction, direction)
        shape = across @ wanted_shape(survey, final_size, 0.8, min(2.0, growth)) @ across
        return window.moved(step, shape + 1.5 * length * np.outer(direction, direction)), True

    doubtful = survey.is_strained
    least = max(0.25, length) if doubtful else 0.02
    shape = wanted_shape(survey, final_size, least, min(growth, 1.3) if doubtful else growth)
    if doubtful:
        # Hold back only the steep directions: the misfit is not from those that barely show.
        values, vectors = np.linalg.eigh(survey.curvature)
        for steep in vectors.T[values >= 0.25 * values[-1]]:
            factor = min(1.0, (0.75 if survey.is_too_wide else 1.0) / np.linalg.norm(steep @ shape))
            shape = shape + (factor - 1) * np.outer(steep, steep @ shape)
    return window.moved(step, shape), False


def clear_of_failures(window: Window, points: np.ndarray, failed: np.ndarray) -> Window:
    """Cut the window back from where most simulations fail."""
    for _ in range(4 * len(window.centre) + 4):
        if not failed.any() or failed.all():
            break
        u = window.to_unit(points)
        distances = np.linalg.norm(u, axis=1)
        nearby = distances <= max(2.0, np.sort(distances[~failed])[:5][-1])
        home = u[nearby & ~failed].mean(axis=0)
        inside = u[failed & (distances <= 1.05)]
        for failure in inside[np.argsort(np.linalg.norm(inside - home, axis=1))][:50]:
            gap = np.linalg.norm(failure - home)
            direction = (failure - home) / max(gap, 1e-12)
            beyond = failed[nearby][(u[nearby] - home) @ direction >= 0.97 * gap]
            if gap > 1e-9 and beyond.mean() > _MOSTLY:
                edge = min(home @ direction + 0.85 * gap, 0.9)
                window = window.cut(direction, min(-1.0, edge - 0.2), edge)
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
    if lengths[-1] < 1e-6 or (reach.ravel() < 1e-9 * np.abs(window.centre)).any():
        reach = np.maximum(reach, 1e-9 * np.abs(window.centre)[:, None])
        return Window(window.centre, reach * left * np.maximum(lengths, 1e-6))
    return window
