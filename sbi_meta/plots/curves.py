"""Log-likelihoods against one parameter, and the ridges that they follow."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from sbi_meta.core.axes import legend
from sbi_meta.core.transforms import Transform
from sbi_meta.plots.canvas import CURVE, DASHES, POINTS, label_parameter, panels

SIMULATED = "simulated log-likelihood"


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
    failed: np.ndarray = field(default_factory=lambda: np.empty(0))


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
    left, right = axes.dataLim.intervalx
    for style, (label, height) in zip(itertools.cycle(DASHES), curve.cutoffs.items()):
        axes.axhline(height, color="#b3541e", linestyle=style, linewidth=1.1, label=label)
    marks = [("-", "estimate", [curve.estimate])]
    marks += [(style, *mark) for style, mark in zip(itertools.cycle(DASHES), curve.marks.items())]  # type: ignore[misc]
    for style, label, values in marks:
        for value in filter(np.isfinite, values):
            axes.axvline(value, color="black", linestyle=style, linewidth=1.1, label=label)
    if left < right:  # A far end must not squeeze the points into a sliver.
        low, high = axes.get_xlim()
        axes.set_xlim(max(low, 2 * left - right), min(high, 2 * right - left))
    axes.set_ylabel(curve.ylabel)
    label_parameter(axes.xaxis, curve.name, curve.transform)


def draw(curves: Sequence[Curve], ax: Any = None) -> Figure:
    figure, all_axes = panels(len(curves), ax)
    for axes, curve in zip(all_axes, curves, strict=True):
        _draw(axes, curve)
    legend(figure, ax)
    return figure


def ascents(heights: Sequence[np.ndarray], peaks: Sequence[float], ax: Any = None) -> Figure:
    """How far below the highest peak each start lay, step by step."""
    figure, (axes,) = panels(1, ax)
    for ascent in heights:
        (line,) = axes.plot(ascent - peaks[0], color="0.45", linewidth=0.9, label="a start")
        axes.plot(len(ascent) - 1, ascent[-1] - peaks[0], "o", ms=3, color=line.get_color())
    for peak in peaks:
        axes.axhline(peak - peaks[0], color="#b3541e", linestyle="--", lw=1, label="a maximum")
    axes.set_yscale("symlog", linthresh=2)
    axes.yaxis.set_major_formatter("{x:g}")
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.set_ylim(top=max(axes.dataLim.y1, 0.0) + 0.5)
    axes.set(xlabel="step", ylabel="log-likelihood, less the highest")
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
