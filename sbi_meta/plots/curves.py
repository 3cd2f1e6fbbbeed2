"""Log-likelihoods against one parameter, and the ridges that they follow."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib import transforms
from matplotlib.figure import Figure

from sbi_meta.core.axes import legend
from sbi_meta.core.transforms import Transform
from sbi_meta.plots.canvas import ACCENT, CURVE, DASHES, POINTS, TRUTH, label_parameter, panels

SIMULATED = "simulated log-likelihood"
_SLOPE_INCHES = 1.5


@dataclass(frozen=True)
class Curve:
    """One panel. Every x is on the estimation scale, and each mapping is keyed by its legend."""

    name: str
    transform: Transform | str
    ylabel: str = SIMULATED
    dots: Mapping[str, tuple[np.ndarray, ...]] = field(default_factory=dict)  # x, y, perhaps se.
    line: Mapping[str, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)
    marks: Mapping[str, Sequence[float] | np.ndarray] = field(default_factory=dict)
    cutoffs: Mapping[str, float] = field(default_factory=dict)
    estimate: float = np.nan
    truth: float = np.nan
    failed: np.ndarray = field(default_factory=lambda: np.empty(0))
    slope: Mapping[str, tuple[np.ndarray, ...]] = field(default_factory=dict)  # x, y, half-width.


def _draw(axes: Any, curve: Curve) -> None:
    for label, (x, y, *errors) in curve.dots.items():
        if errors:
            axes.errorbar(x, y, errors[0], fmt="o", ms=3.5, color="0.35", lw=0.9, label=label)
        else:
            axes.scatter(x, y, label=label, **POINTS)
    for label, (x, y) in curve.line.items():
        axes.plot(x, y, label=label, **CURVE)
    if curve.failed.size:
        floor = np.full(curve.failed.size, 0.02)
        axes.plot(curve.failed, floor, "kx", transform=axes.get_xaxis_transform(), label="failed")
    for style, (label, height) in zip(itertools.cycle(DASHES), curve.cutoffs.items()):
        axes.axhline(height, color=ACCENT, linestyle=style, linewidth=1.1, label=label)
    _finish(axes, curve, curve.ylabel)


def _draw_slope(axes: Any, curve: Curve) -> None:
    for label, (x, y, half_width) in curve.slope.items():
        band = {"color": CURVE["color"], "alpha": 0.18, "linewidth": 0, "label": label}
        axes.fill_between(x, y - half_width, y + half_width, **band)
    axes.plot(x, y, **CURVE)
    axes.axhline(0, color=ACCENT, linewidth=1.1)
    _finish(axes, curve, "slope of the fit")


def _finish(axes: Any, curve: Curve, ylabel: str) -> None:
    """Mark the estimate and the intervals, and label the axes."""
    left, right = axes.dataLim.intervalx
    if np.isfinite(curve.truth):
        axes.axvline(curve.truth, linewidth=2, **TRUTH)
    marks = [("-", "estimate", [curve.estimate])]
    marks += [(style, *mark) for style, mark in zip(itertools.cycle(DASHES), curve.marks.items())]  # type: ignore[misc]
    for style, label, values in marks:
        for value in filter(np.isfinite, values):
            axes.axvline(value, color="black", linestyle=style, linewidth=1.1, label=label)
    if left < right:  # A far end must not squeeze the points into a sliver.
        low, high = axes.get_xlim()
        axes.set_xlim(max(low, 2 * left - right), min(high, 2 * right - left))
    axes.set_ylabel(ylabel)
    label_parameter(axes.xaxis, curve.name, curve.transform)


def draw(curves: Sequence[Curve], ax: Any = None) -> Figure:
    figure, all_axes = panels(len(curves), ax)
    for axes, curve in zip(all_axes, curves, strict=True):
        _draw(axes, curve)
    if ax is None and all(curve.slope for curve in curves):
        figure.set_figheight(1.55 * figure.get_figheight())
        for axes, curve in zip(all_axes, curves, strict=True):
            _add_slope_beneath(axes, curve)
    legend(figure, ax)
    return figure


def _add_slope_beneath(axes: Any, curve: Curve) -> None:
    """As an inset, so that a figure still has one of its `axes` for each parameter."""
    inches = axes.figure.dpi_scale_trans + transforms.ScaledTranslation(0, 0, axes.transAxes)
    beneath = transforms.blended_transform_factory(axes.transAxes, inches)
    lower = axes.inset_axes([0, -_SLOPE_INCHES - 0.35, 1, _SLOPE_INCHES], transform=beneath)
    lower.sharex(axes)
    _draw_slope(lower, curve)
    axes.xaxis.label.set_visible(False)


def draw_slopes(curves: Sequence[Curve], ax: Any = None) -> Figure:
    if profiled := [curve.name for curve in curves if not curve.slope]:
        raise ValueError(
            f"The interval for {', '.join(profiled)} is from a profile. Use kind='fit'."
        )
    figure, all_axes = panels(len(curves), ax)
    for axes, curve in zip(all_axes, curves, strict=True):
        _draw_slope(axes, curve)
    legend(figure, ax)
    return figure


def ascents(heights: Sequence[np.ndarray], peaks: Sequence[float], ax: Any = None) -> Figure:
    """How far below the highest peak each start lay, step by step."""
    figure, (axes,) = panels(1, ax)
    for ascent in heights:
        (line,) = axes.plot(
            ascent - peaks[0], color="0.45", linewidth=0.9, label="the climb from one start"
        )
        axes.plot(len(ascent) - 1, ascent[-1] - peaks[0], "o", ms=3, color=line.get_color())
    for peak in peaks:
        axes.axhline(
            peak - peaks[0], color=ACCENT, linestyle="--", lw=1, label="a maximum that was found"
        )
    axes.set_yscale("symlog", linthresh=2)
    axes.yaxis.set_major_formatter("{x:g}")
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.set_ylim(top=max(axes.dataLim.y1, 0.0) + 0.5)
    axes.set(xlabel="step", ylabel="log-likelihood relative to the highest")
    legend(figure, ax)
    return figure


def with_path(
    curve: Curve, x: np.ndarray, path: Mapping[str, tuple[Transform, np.ndarray]], ax: Any = None
) -> Figure:
    """A profile, then each other parameter's best value along it."""
    figure, (first, *others) = panels(1 + len(path), ax)
    _draw(first, curve)
    for axes, (name, (transform, values)) in zip(others, path.items(), strict=True):
        axes.plot(x, values, label="the ridge's path", color=CURVE["color"], linewidth=1)
        label_parameter(axes.xaxis, curve.name, curve.transform)
        label_parameter(axes.yaxis, name, transform)
    legend(figure, ax)
    return figure
