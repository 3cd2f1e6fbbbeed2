"""What the figures of both packages share. Matplotlib loads only when this module does."""

from typing import Any

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure


def given_axes(ax: Any, count: int) -> tuple[Figure, list[Any]]:
    """The user's figure, and their axes for a plot of `count` panels."""
    given = list(np.ravel(np.array(ax, dtype=object)))
    if not all(isinstance(axes, Axes) for axes in given):
        raise TypeError(f"ax is {ax!r:.60}. Give Matplotlib axes, as from pyplot.subplots.")
    if len(given) != count:
        raise ValueError(
            f"This plot has {count} panel(s), but ax has {len(given)}. Give that many, as from "
            f"pyplot.subplots({count})."
        )
    return given[0].figure.figure, given  # A subfigure's `figure` is the whole one.


def triangle(count: int, ax: Any) -> tuple[Figure, dict[tuple[int, int], Any]]:
    """Panels on and below a diagonal, by row and column. `ax` is those, or the whole square."""
    cells = [(row, column) for row in range(count) for column in range(row + 1)]
    if ax is None:
        side = np.clip(2.3 * count, 4.5, 24)
        figure = pyplot.figure(figsize=(side, side), layout="constrained")
        return figure, {
            (i, j): figure.add_subplot(count, count, i * count + j + 1) for i, j in cells
        }
    if np.shape(ax) == (count, count):
        for spare in np.array(ax)[np.triu_indices(count, 1)]:
            spare.set_axis_off()
        ax = [ax[row][column] for row, column in cells]
    figure, panels = given_axes(ax, len(cells))
    return figure, dict(zip(cells, panels, strict=True))


def legend(figure: Figure, ax: Any, columns: int | None = None) -> None:
    """One for all panels: beneath them, where it hides nothing, or in the first of the user's."""
    panels = figure.axes if ax is None else np.ravel(np.array(ax, dtype=object))
    entries = {
        label: handle
        for panel in panels
        for axes in (panel, *panel.child_axes)
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    if ax is not None:
        panels[0].legend(entries.values(), entries, fontsize="small")
        return
    columns = columns or (3 if figure.get_figwidth() < 9 else 5)
    figure.legend(
        entries.values(), entries, loc="outside lower center", ncols=columns, frameon=False
    )
