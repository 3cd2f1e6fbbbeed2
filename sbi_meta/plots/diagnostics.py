"""Joint regions, residuals and autocorrelations of a fitted metamodel."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from scipy.special import ndtri

from sbi_meta.core.axes import legend
from sbi_meta.core.transforms import Transform
from sbi_meta.plots.canvas import (
    ACCENT,
    CURVE,
    DASHES,
    POINTS,
    TRUTH,
    as_text,
    label_parameter,
    panels,
)


class Axis(NamedTuple):
    """Values of one parameter, on the estimation scale."""

    name: str
    transform: Transform
    values: np.ndarray


def regions(
    found: Sequence[Any],
    transforms: Mapping[str, Transform],
    estimate: Mapping[str, float],
    truth: Mapping[str, float],
    levels: np.ndarray,
    ax: Any = None,
) -> Figure:
    """Each of `found` is a `results.region.Region`."""
    figure, all_axes = panels(len(found), ax)
    for (names, x, y, pvalues, simulated), axes in zip(found, all_axes, strict=True):
        for style, level in zip(itertools.cycle(DASHES), levels):
            axes.contourf(x, y, pvalues, [1 - level, 2], colors=[CURVE["color"]], alpha=0.18)
            if pvalues.min() < 1 - level < pvalues.max():
                axes.contour(x, y, pvalues, [1 - level], colors="black", linestyles=style)
            axes.plot([], [], color="black", linestyle=style, label=f"{100 * level:g}% region")
        axes.plot(*(estimate[name] for name in names), "k+", markersize=10, label="estimate")
        if truth.keys() >= set(names):
            axes.plot(*(truth[name] for name in names), "o", **TRUTH)
        corners = simulated[0, [0, 1, 1, 0, 0]], simulated[1, [0, 0, 1, 1, 0]]
        axes.plot(*corners, color=ACCENT, linewidth=0.8, label="simulated range")
        axes.set(xlim=x[[0, -1]], ylim=y[[0, -1]])
        for axis, name in zip((axes.xaxis, axes.yaxis), names, strict=True):
            label_parameter(axis, name, transforms[name])
    legend(figure, ax)
    return figure


def residuals(against: Sequence[Axis], errors: np.ndarray, ax: Any = None) -> Figure:
    figure, (*scatters, quantiles) = panels(1 + len(against), ax)
    scaled = errors / (errors.std() or 1.0)
    for axes, x in zip(scatters, against, strict=True):
        axes.scatter(x.values, scaled, **POINTS)
        axes.axhline(0, **CURVE)
        axes.set_ylabel("standardised residual")
        label_parameter(axes.xaxis, x.name, x.transform)
    quantiles.scatter(
        ndtri((np.arange(len(scaled)) + 0.5) / len(scaled)), np.sort(scaled), **POINTS
    )
    quantiles.axline((0, 0), slope=1, **CURVE)
    quantiles.set(xlabel="normal quantile", ylabel="standardised residual")
    return figure


def acf(names: Sequence[str], slopes: np.ndarray, ax: Any = None) -> Figure:
    from statsmodels.tsa.stattools import acf as autocorrelation

    if len(slopes) < 3:
        raise ValueError(
            f"ll has {len(slopes)} piece(s), too few for an autocorrelation. Give 3 or more."
        )
    figure, all_axes = panels(slopes.shape[1], ax)
    for name, series, axes in zip(names, slopes.T, all_axes, strict=True):
        values = autocorrelation(series)[1:]
        band = 2 / np.sqrt(len(series))
        axes.axhspan(-band, band, color="0.88", label="range for independent slopes")
        axes.vlines(np.arange(1, len(values) + 1), 0, values, **CURVE)
        axes.axhline(0, color="black", linewidth=0.8)
        axes.set(xlabel="lag", ylabel=as_text(f"autocorrelation of slopes in {name}"))
    legend(figure, ax)
    return figure
