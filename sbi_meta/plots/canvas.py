"""What all figures share: layout, natural-scale axes, and styles that survive grey print."""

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
DASHES = ("--", ":", "-.")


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


class _NaturalTicks(ticker.Locator):
    """Ticks about evenly spaced on the estimation scale, at round natural-scale values."""

    def __init__(self, transform: Transform) -> None:
        self.transform = transform

    def __call__(self) -> Any:
        low, high = sorted(self.axis.get_view_interval())  # type: ignore[union-attr]
        ticks: list[float] = []
        for target in low + (high - low) * np.linspace(0.1, 0.9, 5):
            natural = float(self.transform.to_natural(target))
            for digits in range(16):
                rounded = float(f"{natural:.{digits}e}")
                if self.transform.low < rounded < self.transform.high:
                    tick = self.transform.forward(rounded)
                    crowded = bool(ticks) and tick - ticks[-1] < 0.16 * (high - low)
                    if abs(tick - target) < 0.05 * (high - low) and not crowded:
                        ticks.append(tick)
                        break
        return ticks


def label_parameter(axis: Any, name: str, declared: Transform | str) -> None:
    """Label an axis that is drawn on the estimation scale with natural-scale values."""
    transform = as_transform(name, declared)
    is_plain = transform.name == "none"
    axis.set_label_text(as_text(name if is_plain else f"{name} ({transform.name} scale)"))
    if is_plain:
        axis.set_major_locator(ticker.MaxNLocator(5))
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
