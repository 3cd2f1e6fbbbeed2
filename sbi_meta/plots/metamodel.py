"""Figures of simulated log-likelihoods, their fit, and the intervals."""

import itertools
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure
from scipy.special import ndtri

from sbi_meta.metamodel.simll import SimLL
from sbi_meta.plots.canvas import CURVE, DASHES, POINTS, as_text, label_parameter, legend, panels
from sbi_meta.results.metamodel import MetamodelResult

if TYPE_CHECKING:
    from sbi_meta.mcap import McapResult

_LOGLIK = "simulated log-likelihood"


def _label(axis: Any, s: SimLL, k: int) -> None:
    label_parameter(axis, s.names[k], s.space.transforms[s.names[k]])


def _mark(axes: Any, values: Any, style: str, label: str) -> None:
    for value in values:
        if np.isfinite(value):
            axes.axvline(value, color="black", linestyle=style, linewidth=1.1, label=label)


def simulations(s: SimLL, proposed: np.ndarray | None = None) -> Figure:
    figure, all_axes = panels(max(1, len(s.names)))
    totals, failed = s.loglik, s.failed
    for k, axes in enumerate(all_axes):
        x = np.arange(len(totals)) if s.params is None else s.params[:, k]
        axes.scatter(x[~failed], totals[~failed], label="simulation", **POINTS)
        if failed.any():
            floor = np.full(failed.sum(), 0.02)
            axes.plot(x[failed], floor, "kx", transform=axes.get_xaxis_transform(), label="failed")
        if proposed is not None:
            _mark(axes, proposed[:, k], "--", "proposed")
        axes.set(xlabel="simulation", ylabel=_LOGLIK)
        if s.params is not None:
            _label(axes.xaxis, s, k)
    legend(figure)
    return figure


def fit(result: MetamodelResult, levels: np.ndarray) -> Figure:
    """With several parameters, each point is shown as its residual about the fitted profile."""
    analysis, s = result._analysis, result.simll
    sample, slope, surface = analysis.sample, analysis.slope, analysis.fit
    figure, all_axes = panels(sample.dim)
    top = sample.to_z(slope.estimate)
    residuals = surface.y - surface(sample.z)
    for k, axes in enumerate(all_axes):
        x, ridge = sample.points[:, k], slope.ridge([k])[:, 0]
        grid = np.linspace(x.min(), x.max(), 200)
        along, at_points = (
            surface(top + np.outer(v - slope.estimate[k], ridge)) for v in (grid, x)
        )
        axes.scatter(x, at_points + residuals, label="simulation", **POINTS)
        axes.plot(grid, along, label="fit", **CURVE)
        _mark(axes, [slope.estimate[k]], "-", "estimate")
        ends = zip(levels, *result._ends(k, levels), strict=True)
        for style, (level, lower, upper, inverted) in zip(itertools.cycle(DASHES), ends):
            kind = "set lies outside" if inverted else "interval"
            _mark(axes, [lower, upper], style, f"{100 * level:g}% {kind}")
        left, right = axes.get_xlim()
        axes.set_xlim(max(left, x.min() - np.ptp(x)), min(right, x.max() + np.ptp(x)))
        axes.set_ylabel(_LOGLIK if sample.dim == 1 else "profile log-likelihood")
        _label(axes.xaxis, s, k)
    legend(figure)
    return figure


def region(result: MetamodelResult, levels: np.ndarray) -> Figure:
    s, estimate = result.simll, result._analysis.slope.estimate
    if len(s.names) < 2:
        raise ValueError("A region needs two parameters, and there is one. Use kind='fit'.")
    pairs = list(itertools.combinations(range(len(s.names)), 2))
    figure, all_axes = panels(len(pairs))
    for (i, j), axes in zip(pairs, all_axes, strict=True):
        pvalues = result.region(s.names[i], s.names[j])["pvalue"]
        x, y = (np.linspace(*result._span(k), len(pvalues)) for k in (i, j))
        for style, level in zip(itertools.cycle(DASHES), levels):
            axes.contourf(x, y, pvalues, [1 - level, 2], colors=[CURVE["color"]], alpha=0.18)
            if pvalues.min() < 1 - level < pvalues.max():
                axes.contour(x, y, pvalues, [1 - level], colors="black", linestyles=style)
            axes.plot([], [], color="black", linestyle=style, label=f"{100 * level:g}% region")
        axes.plot(estimate[i], estimate[j], "k+", markersize=10, label="estimate")
        _label(axes.xaxis, s, i)
        _label(axes.yaxis, s, j)
    legend(figure)
    return figure


def residual_panels(s: SimLL, points: np.ndarray | None, errors: np.ndarray) -> Figure:
    figure, (*scatters, quantiles) = panels(1 + (0 if points is None else points.shape[1]))
    scaled = errors / (errors.std() or 1.0)
    for k, axes in enumerate(scatters):
        assert points is not None
        axes.scatter(points[:, k], scaled, **POINTS)
        axes.axhline(0, **CURVE)
        axes.set_ylabel("standardised residual")
        _label(axes.xaxis, s, k)
    quantiles.scatter(
        ndtri((np.arange(len(scaled)) + 0.5) / len(scaled)), np.sort(scaled), **POINTS
    )
    quantiles.axline((0, 0), slope=1, **CURVE)
    quantiles.set(xlabel="normal quantile", ylabel="standardised residual")
    return figure


def residuals(result: MetamodelResult) -> Figure:
    analysis = result._analysis
    return residual_panels(result.simll, analysis.sample.points, analysis.fit.weighted_residuals)


def acf(result: MetamodelResult) -> Figure:
    from statsmodels.tsa.stattools import acf as autocorrelation

    slopes = result._analysis.piece_slopes()
    if len(slopes) < 3:
        raise ValueError(
            f"ll has {len(slopes)} piece(s), too few for an autocorrelation. Give 3 or more."
        )
    figure, all_axes = panels(slopes.shape[1])
    for name, series, axes in zip(result.simll.names, slopes.T, all_axes, strict=True):
        values = autocorrelation(series)[1:]
        band = 2 / np.sqrt(len(series))
        axes.axhspan(-band, band, color="0.88", label="range for independent slopes")
        axes.vlines(np.arange(1, len(values) + 1), 0, values, **CURVE)
        axes.axhline(0, color="black", linewidth=0.8)
        axes.set(xlabel="lag", ylabel=as_text(f"autocorrelation of slopes in {name}"))
    legend(figure)
    return figure


def profile(result: "McapResult") -> Figure:
    s = result.simll
    assert s.params is not None
    k, kept = s.names.index(result.parameter), s.weights > 0
    figure, (axes,) = panels(1)
    axes.scatter(s.params[kept, k], s.loglik[kept], label="simulation", **POINTS)
    axes.plot(result.grid, result.smoothed, label="smooth", **CURVE)
    axes.axhline(result.smoothed.max() - result.delta, color="black", linestyle=":", label="cutoff")
    _mark(axes, [result.lb, result.ub], "--", f"{100 * result.level:g}% interval")
    axes.set_ylabel(_LOGLIK)
    _label(axes.xaxis, s, k)
    legend(figure)
    return figure
