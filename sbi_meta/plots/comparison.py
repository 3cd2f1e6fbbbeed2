"""Models side by side, and the law of a test's statistic."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from sbi_meta.core.axes import legend
from sbi_meta.plots.canvas import CURVE, as_text, panels

_BAND = "two Monte Carlo errors"


def differences(names: Sequence[str], values: np.ndarray, margins: np.ndarray, ax: Any) -> Figure:
    figure, (axes,) = panels(1, ax)
    places = values.argsort().argsort()
    axes.errorbar(values, places, xerr=margins, fmt="o", capsize=4, label=_BAND, **CURVE)
    axes.set_yticks(places, list(map(as_text, names)))
    axes.set(xlabel="AIC above the lowest", ylim=(len(names) - 0.5, -0.5))
    legend(figure, ax)
    return figure


def tail(grid: np.ndarray, pvalues: np.ndarray, found: float, margin: float, ax: Any) -> Figure:
    figure, (axes,) = panels(1, ax)
    axes.semilogy(grid, pvalues, label="under the null", **CURVE)
    axes.axvline(found, color="black", linewidth=1.1, label="found")
    axes.axvspan(max(found - margin, 0), found + margin, color="0.88", label=_BAND)
    axes.set(xlabel="likelihood ratio statistic", ylabel="p-value")
    legend(figure, ax)
    return figure
