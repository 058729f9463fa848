"""Posteriors on a grid, beside their priors."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from nlmacro.plots import style

Cell = tuple[str, str, str]


def grid_charts(
    names: Sequence[str],
    priors: Mapping[Cell, tuple[np.ndarray, np.ndarray]],
    posteriors: Mapping[Cell, np.ndarray],
) -> Figure:
    """A row per variable, and a column per kernel and parameter."""
    columns = list(dict.fromkeys(cell[1:] for cell in priors))
    headings = [f"{parameter}, {kernel} lags" for kernel, parameter in columns]
    figure, axes = style.table(names, headings, {}, width=2.5)
    for name, row in zip(names, axes, strict=True):
        for column, axis in zip(columns, row, strict=True):
            (grid, prior), posterior = priors[name, *column], posteriors[name, *column]
            axis.vlines(grid, 0, posterior, style.BLUE, linewidth=3, label="Posterior")
            if not np.isnan(prior).any():
                axis.plot(grid, prior, ".", color=style.RED, markersize=3, label="Prior")
            axis.xaxis.set_major_locator(MaxNLocator(4))
            axis.margins(x=0.03)
            axis.set_ylim(bottom=0)
    return style.finish(figure, [], "Kernel parameters", "Probability of each value on the grid")
