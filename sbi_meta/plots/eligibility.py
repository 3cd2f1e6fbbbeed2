"""Figures of an eligibility set. Eligible points are dark and large, rejected ones pale."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from matplotlib import ticker
from matplotlib.figure import Figure

from sbi_meta.core.axes import legend, triangle
from sbi_meta.core.transforms import TRANSFORMS
from sbi_meta.plots.canvas import CURVE, POINTS, TRUTH, label_parameter, panels

_MOST_REJECTED = 4000  # More would hide each other, and swell the file.
_REJECTED: dict[str, Any] = POINTS | {"color": "0.72", "label": "rejected"}
_ELIGIBLE: dict[str, Any] = POINTS | {"s": 16, "color": CURVE["color"], "label": "eligible"}
_LIMIT: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1}


class Verdicts(NamedTuple):
    """Each array has one entry for each candidate. `truth` has the values to mark."""

    candidates: Mapping[str, np.ndarray]
    distance: np.ndarray
    threshold: np.ndarray
    eligible: np.ndarray
    refused: np.ndarray
    level: float
    distance_label: str
    by_permutation: bool
    truth: Mapping[str, float]


def _scaled(columns: Mapping[str, np.ndarray], transforms: Mapping[str, str]) -> list[np.ndarray]:
    return [TRANSFORMS[kind].forward(columns[name]) for name, kind in transforms.items()]


def _label(axis: Any, values: np.ndarray, name: str, transform: str) -> None:
    label_parameter(axis, name, transform)
    if values.dtype.kind == "i":
        axis.set_major_locator(ticker.MaxNLocator(5, integer=True))


def _mark_truth(axes: Any, found: Verdicts, *shown: tuple[str, str]) -> None:
    """A line for one parameter, and a star for two, each of which comes with its transform."""
    if any(name not in found.truth for name, _ in shown):
        return
    point = [TRANSFORMS[kind].forward(found.truth[name]) for name, kind in shown]
    if len(point) == 1:
        axes.axvline(*point, linewidth=2, **TRUTH)
    else:
        axes.plot(*point, "*", markersize=14, markeredgecolor="white", **TRUTH)


def _thinned(chosen: np.ndarray) -> np.ndarray:
    """The indices of the chosen points, or of a random few: a stride would stripe a grid."""
    return np.random.default_rng(0).permutation(np.flatnonzero(chosen))[:_MOST_REJECTED]


def _scatter(axes: Any, found: Verdicts, x: np.ndarray, y: np.ndarray) -> None:
    rejected, eligible = _thinned(~found.eligible & ~found.refused), found.eligible
    axes.scatter(x[rejected], y[rejected], **_REJECTED)
    if eligible.any():
        crowded = eligible.sum() > 500
        axes.scatter(x[eligible], y[eligible], **_ELIGIBLE | ({"s": 5} if crowded else {}))


def _against_threshold(axes: Any, found: Verdicts, x: np.ndarray) -> np.ndarray:
    """Draw the distances and return them. Thresholds that vary are divided out."""
    limit, label = np.nanmax(found.threshold), found.distance_label
    heights = found.distance
    if found.by_permutation:
        ratios = np.divide(heights, np.maximum(found.threshold, 1e-100))
        heights, limit, label = ratios, 1.0, "distance / permutation threshold"
    _scatter(axes, found, x, heights)
    axes.axhline(limit, label=f"{100 * found.level:g}% threshold", **_LIMIT)
    if np.nanmax(heights) > 30 * limit:
        axes.set_yscale("symlog", linthresh=limit)
    axes.set_ylim(bottom=0)
    axes.set_ylabel(label[0].upper() + label[1:], fontsize="small" if len(label) > 32 else None)
    return heights


def distance_panels(found: Verdicts, transforms: Mapping[str, str], ax: Any = None) -> Figure:
    figure, all_axes = panels(len(transforms), ax)
    columns = _scaled(found.candidates, transforms)
    for axes, x, (name, kind) in zip(all_axes, columns, transforms.items(), strict=True):
        _against_threshold(axes, found, x)
        _mark_truth(axes, found, (name, kind))
        _label(axes.xaxis, x, name, kind)
    legend(figure, ax)
    return figure


def search_progress(found: Verdicts, ax: Any = None) -> Figure:
    figure, (axes,) = panels(1, ax)
    order = np.arange(1, len(found.distance) + 1)
    heights = _against_threshold(axes, found, order)
    axes.step(order, np.fmin.accumulate(heights), "k", where="post", lw=1, label="least so far")
    axes.set_xlabel("Candidates tried")
    legend(figure, ax)
    return figure


def _pair(axes: Any, found: Verdicts, x: np.ndarray, y: np.ndarray) -> None:
    _scatter(axes, found, x, y)
    if (refused := _thinned(found.refused)).size:
        axes.scatter(x[refused], y[refused], s=12, c="0.45", marker="x", lw=0.6, label="refused")


def pair_panels(found: Verdicts, transforms: Mapping[str, str], ax: Any = None) -> Figure:
    """One panel for two parameters. For more, a triangle with histograms on its diagonal."""
    columns, labels = _scaled(found.candidates, transforms), list(transforms.items())
    if (count := len(columns)) == 2:
        figure, (axes,) = panels(1, ax)
        _pair(axes, found, *columns)
        _mark_truth(axes, found, *labels)
        _label(axes.xaxis, columns[0], *labels[0])
        _label(axes.yaxis, columns[1], *labels[1])
    else:
        figure, cells = triangle(count, ax)
        for (row, column), axes in cells.items():
            x = columns[column]
            if row == column:
                _histogram(axes, x[found.eligible], x)
                _mark_truth(axes, found, labels[column])
            else:
                _pair(axes, found, x, columns[row])
                _mark_truth(axes, found, labels[column], labels[row])
                _label(axes.yaxis, columns[row], *labels[row])
            _label(axes.xaxis, x, *labels[column])
            axes.tick_params("x", labelrotation=45)
            if margin := 0.04 * np.ptp(x):
                axes.set_xlim(x.min() - margin, x.max() + margin)
    legend(figure, ax)
    return figure


def _histogram(axes: Any, eligible: np.ndarray, tried: np.ndarray) -> None:
    edges = np.histogram_bin_edges(tried, 20)
    if tried.dtype.kind == "i":  # Bins must hold equally many whole numbers.
        step = np.ptp(tried) // 20 + 1
        edges = np.arange(tried.min() - 0.5, tried.max() + step, step)
    axes.hist(eligible, edges, color=CURVE["color"])
    axes.set_ylabel("Eligible candidates")
    axes.yaxis.set_major_locator(ticker.MaxNLocator(4, integer=True))


def target_panels(
    points: Mapping[str, np.ndarray],
    values: np.ndarray,
    ends: tuple[float, float],
    level: float,
    transforms: Mapping[str, str],
    ax: Any = None,
) -> Figure:
    figure, all_axes = panels(len(transforms), ax)
    columns = _scaled(points, transforms)
    for axes, x, (name, kind) in zip(all_axes, columns, transforms.items(), strict=True):
        axes.scatter(x, values, **_ELIGIBLE)
        for end in ends:
            axes.axhline(end, label=f"{100 * level:g}% bounds", **_LIMIT)
        _label(axes.xaxis, x, name, kind)
        axes.set_ylabel("Target")
    legend(figure, ax)
    return figure
