"""Diagnostic figures. Matplotlib loads only when this module does."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import pyplot
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from sbi_meta.core.axes import given_axes, legend, triangle

_MOST_ROWS = 12
_STYLES = (("#123c69", "-"), ("#d9822b", "--"), ("0.45", ":"), ("#6fb1d9", "-."))
_DOTS = 2000


def against(x: np.ndarray, label: str, series: Mapping[str, np.ndarray], ax: Any = None) -> Figure:
    """One panel for each series, above one another. A 2-D series is a line for each column."""
    figure, panels = _stacked(list(series), label, ax)
    for axes, values in zip(panels, series.values(), strict=True):
        for k, column in enumerate(values.reshape(len(x), -1).T):
            colour, dashes = _STYLES[k % len(_STYLES)]
            axes.plot(x, column, color=colour, linestyle=dashes, linewidth=0.9)
            failed = x[column == -np.inf]
            axes.plot(
                failed, np.full(len(failed), 0.05), "kx", transform=axes.get_xaxis_transform()
            )
    return figure


def bands(
    x: np.ndarray,
    quantiles: Mapping[str, np.ndarray],
    data: tuple[np.ndarray, Mapping[str, np.ndarray]] | None = None,
    below: Mapping[str, np.ndarray] | None = None,
    marked: np.ndarray | None = None,
    title: str = "",
    ax: Any = None,
) -> Figure:
    """Five quantiles of each variable with any `data`, then a panel for each line `below`."""
    figure, panels = _stacked(
        [*quantiles, *(below or {})], "date" if x.dtype.kind == "M" else "time", ax
    )
    colour = _STYLES[0][0]
    for axes, (name, rows) in zip(panels, quantiles.items(), strict=False):
        low, lower, median, upper, high = rows
        axes.fill_between(x, low, high, color=colour, alpha=0.18, lw=0, label="90%")
        axes.fill_between(x, lower, upper, color=colour, alpha=0.3, lw=0, label="50%")
        axes.plot(x, median, color=colour, lw=0.9, label="median")
        if len(x) == 1:
            axes.errorbar(x, median, [median - low, high - median], fmt="o", color=colour)
        if data is not None and name in data[1]:
            axes.plot(data[0], data[1][name], "k.", markersize=3, label="data")
            if marked is not None and marked.any():
                style = {"color": _STYLES[1][0], "fillstyle": "none", "label": "flagged"}
                axes.plot(x[marked], data[1][name][marked], "o", **style)
    for axes, values in zip(panels[len(quantiles) :], (below or {}).values(), strict=True):
        axes.plot(x, values, color=colour, lw=0.9)
        axes.axhline(0, color="0.45", lw=0.6)
    panels[0].set_title(title, fontsize="medium")
    legend(figure, ax, columns=5)
    return figure


def pairs(draws: Mapping[str, np.ndarray], priors: Mapping[str, np.ndarray], ax: Any) -> Figure:
    """Histograms, with any prior's values and densities, and beneath them each pair."""
    (figure, cells), names, colour = triangle(len(draws), ax), list(draws), _STYLES[0][0]
    spans = {name: np.quantile(x, [0.002, 0.998]) for name, x in draws.items()}
    limits = {name: span + np.ptp(span) * np.array([-0.06, 0.06]) for name, span in spans.items()}
    for (row, column), axes in cells.items():
        x, y = names[column], names[row]
        if row == column:
            style = {"density": True, "color": colour, "alpha": 0.55, "label": "posterior"}
            top = axes.hist(draws[x], 25, range=spans[x], **style)[0].max()
            if x in priors:
                axes.plot(*priors[x], "--", color=_STYLES[1][0], label="prior")
            axes.set(ylabel="density", ylim=(0, min(1.05 * axes.dataLim.y1, 1.5 * top)))
        else:
            axes.plot(draws[x][:_DOTS], draws[y][:_DOTS], ".", color=colour, ms=2, alpha=0.3)
            axes.set_ylabel(y, parse_math=False)
            axes.set_ylim(limits[y])
        axes.set_xlabel(x, parse_math=False)
        axes.set_xlim(limits[x])
        axes.locator_params(nbins=4, steps=[1, 2, 5, 10])
    legend(figure, None if ax is None else list(cells.values()))
    return figure


def _stacked(names: list[str], label: str, ax: Any) -> tuple[Figure, list[Any]]:
    columns = -(-len(names) // _MOST_ROWS) if ax is None else 1
    rows = -(-len(names) // columns)
    if ax is None:
        size = (2.0 + 5.0 * columns, 0.9 + 1.6 * rows)
        grid = pyplot.subplots(rows, columns, sharex=True, figsize=size, layout="constrained")[1]
        ax, spare = np.split(np.ravel(grid, "F"), [len(names)])
        for axes in spare:
            axes.remove()
        ax[-1].tick_params(labelbottom=True)
    figure, panels = given_axes(ax, len(names))
    for axes, name in zip(panels, names, strict=True):
        is_long = len(name) > 16
        axes.set_ylabel(
            name.replace(" ", "\n", is_long).replace("[", "\n[", is_long), parse_math=False
        )
    for axes in [*panels[rows - 1 :: rows], panels[-1]]:
        axes.set_xlabel(label)
    if label == "date":
        axes.xaxis.set_major_locator(locator := AutoDateLocator())
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    return figure, panels
