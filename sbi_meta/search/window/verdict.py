"""Whether the search ended on a real maximum, parameter by parameter."""

from collections.abc import Sequence

import numpy as np

from sbi_meta.core import doubts
from sbi_meta.metamodel.analysis import Analysis
from sbi_meta.metamodel.fit import Fit
from sbi_meta.metamodel.slope import Slope
from sbi_meta.search.window.explorer import Explorer
from sbi_meta.search.window.noise import LEAST_FREEDOM, has_long_lower_tail
from sbi_meta.search.window.survey import with_floor

FLAT = 0.1  # In the window's units, a curvature below this share of the largest is unresolved.
FEW_BLOCKS = 4.0  # With fewer, fitting the maximum leaves next to no scatter in their slopes.
RARE_OUTLIERS = 0.01  # A share of the simulations that can be left out without a doubt.
_NEAR = 0.8  # Of the window's radius. Trouble further out is the edge of the usable range.
_PROBES = (1.0, 0.7)  # Of the way to the rim, which may itself be too noisy to tell.
_RIPPLE = 0.02  # Beside a cliff, a polynomial ripples over level ground by this share of the drop.
_WALLED = 1.6  # Radii, within which failures mark a boundary.
_AT_LIMIT = 0.99  # Of a transform's usable range.
_DRIFTED = 2.0  # On the estimation scale: so long a climb to level ground was towards a bound.
_CLEAR = 3.0  # Standard errors by which the fit must fall.


def _drops(explorer: Explorer, analysis: Analysis, found: bool) -> np.ndarray:
    """How clearly each parameter's profile falls to either edge of the window, as z scores."""
    sample, fit, window = analysis.sample, analysis.fit, explorer.window
    u = window.to_unit(sample.points)
    hessian = Fit(u, fit.y, fit.w).hessian(np.zeros(fit.dim))
    curvature = with_floor(-hessian, FLAT * np.abs(hessian).max() + 1e-300)
    maximum = np.zeros(fit.dim)
    if found:
        assert analysis.anchor is not None
        maximum = window.to_unit(sample.to_theta(analysis.anchor))
    rounding = 1e-12 * np.abs(fit.y).max() + 1e-300
    scores = np.empty((fit.dim, 2))
    for k, ridge in enumerate(np.linalg.solve(curvature, window.axes.T).T):
        ridge = ridge / np.linalg.norm(ridge)
        along = maximum @ ridge
        steps = -along + np.array([-1, 1]) * np.sqrt(max(along**2 + 1 - maximum @ maximum, 0.0))
        steps = np.outer(_PROBES, steps).ravel()
        ends = sample.to_z(window.from_unit(np.vstack([maximum, maximum + np.outer(steps, ridge)])))
        values = fit.basis.values(ends)
        x = values[0] - values[1:]
        errors = (
            np.sqrt(np.sum(x @ fit.noise_covariance * x, axis=1).clip(0)).reshape(2, 2) + rounding
        )
        drops = (x @ fit.coefficients).reshape(2, 2)
        scores[k] = (drops / (errors + _RIPPLE * drops[0, ::-1].clip(0))).max(axis=0)
    return scores


def judge(explorer: Explorer, analysis: Analysis) -> tuple[np.ndarray, list[doubts.Doubt]]:
    """Which parameters have no ordinary interval, and why."""
    window, names = explorer.window, np.array(explorer.names)
    found = not any(isinstance(doubt, doubts.NoMaximumWarning) for doubt in analysis.doubts)
    scores = _drops(explorer, analysis, found)
    open_ended = scores.min(axis=1) < _CLEAR
    if found and not open_ended.any():
        return open_ended, []

    one_sided = open_ended & (scores >= _CLEAR).any(axis=1)
    rising = (scores < -_CLEAR).any(axis=1)
    bounded = np.isfinite(explorer.limits)
    walled = bool(window.holds(explorer.points[explorer.failed], _WALLED).any())
    at_limit = np.abs(window.centre) + window.reach >= _AT_LIMIT * explorer.limits
    levelled_off = bounded & ~rising & (one_sided | (np.abs(explorer.climbed) > _DRIFTED))
    climbed = np.abs(explorer.climbed) > window.reach
    on_boundary = open_ended & (
        levelled_off | (one_sided & at_limit) | (walled & (one_sided | climbed))
    )
    flat = open_ended & ~on_boundary & ~one_sided & ~rising
    lost = (open_ended & ~on_boundary & ~flat).any() or not open_ended.any()

    reasons: list[doubts.Doubt] = []
    if on_boundary.any():
        reasons.append(
            doubts.BoundaryWarning(
                f"The likelihood is greatest at a boundary of {', '.join(names[on_boundary])}: it "
                "rises or stays level up to the edge of the range, or to where simulations fail. "
                "The metamodel has no interval there. Use method='auto' without a budget, which "
                "follows the profile."
            )
        )
    if flat.any():
        reasons.append(
            doubts.FlatDirectionWarning(
                f"The likelihood is flat in {', '.join(names[flat])}, alone or in combination, as "
                "far as these simulations show. Fix one of them, or if the flatness may be noise, "
                "use more particles or budget."
            )
        )
    if lost:
        reasons.append(not_settled())
    # On a slope, the other parameters' profiles are not at their maxima either.
    return open_ended | lost | rising.any(), reasons


def not_settled() -> doubts.Doubt:
    return doubts.NotSettledWarning(
        "The search did not settle on a maximum, so there is no interval. Continue with more "
        "budget, or start again from the estimate shown."
    )


def failures(count: int) -> doubts.Doubt:
    return doubts.FailedSimulationsWarning(
        f"{count} simulation(s) failed near the maximum and are left out, which biases the fit if "
        "failure depends on the parameters. Use more particles."
    )


def collapse() -> doubts.Doubt:
    return doubts.CollapseWarning(
        "Near the maximum, some simulations lie far below the rest, as when a filter loses track "
        "of the data. That can shift the estimate, or hide the maximum. Use several times as many "
        "particles."
    )


def check_failures(explorer: Explorer) -> list[doubts.Doubt]:
    """A doubt if simulations failed near the maximum."""
    count = int(explorer.window.holds(explorer.points[explorer.failed], _NEAR).sum())
    return [failures(count)] if count else []


def check_collapse(explorer: Explorer, fit: Fit) -> list[doubts.Doubt]:
    """A doubt if outliers are common near the maximum, whether or not they could be left out."""
    outliers = explorer.window.holds(explorer.points[explorer.is_outlier], _NEAR).sum()
    is_common = outliers >= max(2, RARE_OUTLIERS * fit.size)
    return [collapse()] if is_common or has_long_lower_tail(fit) else []


def without_flat_directions(analysis: Analysis, undetermined: np.ndarray) -> Slope:
    """The gradient for the parameters that are determined, when others are not.

    Profiling along an unresolved direction would follow mere noise, so it is given some curvature.
    """
    sample, fit, usual = analysis.sample, analysis.fit, analysis.slope
    centre = np.zeros(fit.dim)
    hessian = fit.hessian(centre)
    values, vectors = np.linalg.eigh(-hessian)
    largest = np.abs(values).max() + 1e-100
    guide = -(vectors * np.where(values < 2 * FLAT * largest, largest, values)) @ vectors.T
    slope = Slope(sample, fit, centre, usual.cov, usual.law, guide)
    assert analysis.anchor is not None
    slope.estimate[undetermined] = sample.to_theta(analysis.anchor)[undetermined]
    return slope


def informing_blocks(analysis: Analysis, k: int) -> float:
    """How many blocks share the curvature c along a ridge: (sum c)^2 / sum c^2, without noise."""
    fit, blocks = analysis.fit, analysis.blocks
    assert blocks is not None
    _, ((change,),), _ = analysis.slope.along([k])
    each, influence = blocks.coefficients @ change, fit.influence(change[None])[:, 0]
    noise = blocks.squares @ (influence**2 / fit.w / (1 - fit.leverage).clip(LEAST_FREEDOM))
    squared_total = each.sum() ** 2
    return float(squared_total / max(each @ each - noise, squared_total / len(each), 1e-300))


def check_blocks(names: Sequence[str]) -> list[doubts.Doubt]:
    message = (
        f"The curvature for {', '.join(names)} rests on few observations, or on a ridge that "
        "bends, so the metamodel's interval may be far too narrow. Use method='profile', or leave "
        "out the budget."
    )
    return [doubts.FewBlocksWarning(message)] if names else []


def check_jensen(biased: Sequence[str]) -> list[doubts.Doubt]:
    message = (
        f"The simulation noise changes with {', '.join(biased)} enough to shift its interval by "
        "about a tenth of the width or more. Use more particles."
    )
    return [doubts.JensenBiasWarning(message)] if biased else []
