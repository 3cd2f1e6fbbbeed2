"""What all figures share: layout, natural-scale axes, and styles that survive grey print."""

import itertools
import math
import os
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import pyplot, ticker
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from sbi_meta.core.atomic import check_writable, replacing
from sbi_meta.core.axes import given_axes
from sbi_meta.core.transforms import Transform, as_transform

POINTS: dict[str, Any] = {"s": 9, "color": "0.6", "linewidths": 0}
CURVE: dict[str, Any] = {"color": "#123c69", "linewidth": 2}
ACCENT = "#b3541e"
TRUTH: dict[str, Any] = {"color": "#1b8a5a", "label": "true value"}
DASHES = ("--", ":", "-.")
_TICK_GAP = 0.16  # Of the axis, so that labels do not touch.
_ROUND_STEPS = ((1, 1.0), (2, 0.6), (5, 0.5))  # Each with how round its multiples look.


def as_text(label: str) -> str:
    """Stop Matplotlib from reading a user's dollar signs as mathematics."""
    return label.replace("$", r"\$")


def panels(count: int, ax: Any = None) -> tuple[Figure, list[Any]]:
    if ax is not None:
        return given_axes(ax, count)
    columns = 2 if count == 4 else min(count, 3)
    rows = math.ceil(count / columns)
    size = (6.0, 4.0) if count == 1 else (3.9 * columns, 3.3 * rows)
    figure, axes = pyplot.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)
    for spare in axes.ravel()[count:]:
        spare.remove()
    return figure, list(axes.ravel()[:count])


def _even_ticks() -> ticker.Locator:
    return ticker.MaxNLocator(6, steps=[1, 2, 5, 10], min_n_ticks=3)


class _NaturalTicks(ticker.Locator):
    """The roundest natural-scale values that have room on an axis on the estimation scale."""

    def __init__(self, transform: Transform) -> None:
        self.transform = transform

    def __call__(self) -> Any:
        low, high = sorted(self.axis.get_view_interval())  # type: ignore[union-attr]
        first, middle, last = self.transform.to_natural(np.linspace(low, high, 3))
        if first != last and abs((middle - first) / (last - first) - 0.5) < 0.04:  # Nearly linear
            even = _even_ticks().tick_values(first, last)
            return self.transform.forward(even[(even - first) * (even - last) <= 0])
        gap, ticks = _TICK_GAP * (high - low), list[float]()
        roundness: dict[float, float] = {}
        for x in np.linspace(low, high, 25):
            below, value, above = self.transform.to_natural(x + gap * np.array([-0.5, 0, 0.5]))
            if not 0 < (spacing := abs(above - below)) < np.inf:
                continue
            least = math.floor(math.log10(spacing)) - 1
            for power, (digit, merit) in itertools.product(range(least, least + 4), _ROUND_STEPS):
                step = digit * 10.0**power
                rounded = round(round(value / step) * step, -power)
                if self.transform.low < rounded < self.transform.high:
                    tick = float(self.transform.forward(rounded))
                    if abs(tick - x) <= (high - low) / 40 and low <= tick <= high:
                        roundness[tick] = max(roundness.get(tick, 0.0), merit * step / spacing)
        for tick in sorted(roundness, key=roundness.__getitem__, reverse=True):
            is_wanted = roundness[tick] > 0.3 or len(ticks) < 3
            if is_wanted and all(abs(tick - other) >= gap for other in ticks):
                ticks.append(tick)
        return sorted(ticks)


def label_parameter(axis: Any, name: str, declared: Transform | str) -> None:
    """Label an axis that is drawn on the estimation scale with natural-scale values."""
    transform = as_transform(name, declared)
    is_plain = transform.name == "none"
    axis.set_label_text(as_text(name if is_plain else f"{name} ({transform.name} scale)"))
    if is_plain:
        axis.set_major_locator(_even_ticks())
    else:
        axis.set_major_locator(_NaturalTicks(transform))
        axis.set_major_formatter(lambda x, _: f"{transform.to_natural(x):.10g}")


def check_figure_path(path: str | os.PathLike[str]) -> str:
    """Return the format that the path names."""
    check_writable(path)
    ending, formats = Path(path).suffix[1:].lower(), FigureCanvasBase.get_supported_filetypes()
    if ending not in formats:
        raise ValueError(f"The plot's file is {path}. End it in .png, .pdf or .svg.")
    return ending


def save_figure(figure: Figure, path: str | os.PathLike[str]) -> None:
    ending = check_figure_path(path)
    with replacing(path) as file:
        figure.savefig(file, format=ending, dpi=130)
    pyplot.close(figure)
