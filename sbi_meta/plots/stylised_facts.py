"""The stylised facts, simulated against observed."""

from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.figure import Figure
from scipy.special import ndtr

from sbi_meta.core.axes import legend
from sbi_meta.plots.canvas import CURVE, panels

Columns = dict[str, np.ndarray]

_STYLES: dict[str, dict[str, Any]] = {
    "observed": {"color": "0.5", "marker": "o", "markersize": 5, "markerfacecolor": "white"},
    "simulated": {"color": CURVE["color"], "marker": "s", "markersize": 3, "linestyle": "--"},
}
_NORMAL: dict[str, Any] = {"color": "black", "linewidth": 1, "linestyle": ":"}


def plot_stylised_facts(
    tails: Columns, kurtosis: Columns, autocorrelation: Columns, clustering: Columns, ax: Any = None
) -> Figure:
    figure, axes = panels(4, ax)
    _draw_tails(axes[0], tails)
    _draw(axes[1], kurtosis, "horizon", "Excess kurtosis", "Tails under aggregation")
    _draw(axes[2], autocorrelation, "lag", "Correlation of returns", "Autocorrelation")
    _draw(axes[3], clustering, "lag", "Correlation of squares", "Volatility clustering")
    legend(figure, ax)
    return figure


def _draw_tails(axes: Any, tails: Columns) -> None:
    for source, style in _STYLES.items():
        seen = tails[source] > 0
        axes.semilogy(tails["sds"][seen], tails[source][seen], label=source, **style)
    axes.autoscale_view()
    axes.set_autoscale_on(False)  # The normal's tail runs far below anything seen.
    axes.plot(tails["sds"], 2 * ndtr(-tails["sds"]), label="independent normal", **_NORMAL)
    axes.set(xlabel="Standard deviations from the mean", ylabel="Share beyond", title="Tails")


def _draw(axes: Any, table: Columns, index: str, label: str, title: str) -> None:
    for (source, style), width in zip(_STYLES.items(), (3, 1), strict=True):
        errors = 2 * table[f"{source}_se"]
        axes.errorbar(table[index], table[source], errors, elinewidth=width, **style)
    axes.axhline(0, **_NORMAL)
    axes.xaxis.set_major_locator(ticker.MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
    axes.set(xlabel=f"{index.capitalize()} (steps)", ylabel=f"{label} ± 2 s.e.", title=title)
