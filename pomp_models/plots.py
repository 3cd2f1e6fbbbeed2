"""Diagnostic figures. Matplotlib loads only when this module does."""

from collections.abc import Mapping

import numpy as np
from matplotlib import pyplot
from matplotlib.figure import Figure

_STYLES = (("#123c69", "-"), ("#d9822b", "--"), ("0.45", ":"), ("#6fb1d9", "-."))


def against(x: np.ndarray, label: str, series: Mapping[str, np.ndarray]) -> Figure:
    """One panel for each series, above one another. A 2-D series is a line for each column."""
    size = (7.0, 0.6 + 1.6 * len(series))
    figure, panels = pyplot.subplots(
        len(series), sharex=True, squeeze=False, figsize=size, layout="constrained"
    )
    for axes, (name, values) in zip(panels[:, 0], series.items(), strict=True):
        for k, column in enumerate(values.reshape(len(x), -1).T):
            colour, dashes = _STYLES[k % len(_STYLES)]
            axes.plot(x, column, color=colour, linestyle=dashes, linewidth=0.9)
            failed = x[column == -np.inf]
            axes.plot(
                failed, np.full(len(failed), 0.05), "kx", transform=axes.get_xaxis_transform()
            )
        axes.set_ylabel(name.replace(" ", "\n", len(name) > 16), parse_math=False)
    axes.set_xlabel(label)
    return figure
