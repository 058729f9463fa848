"""Figures of quantile regressions."""

import itertools
from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from nlmacro.data.units import in_words
from nlmacro.plots import style


def quantile_fan(
    table: pd.DataFrame, observed: pd.Series, bands: Sequence[float], title: str
) -> Figure:
    """The outer columns of `table` pair up into bands, and the others are lines."""
    figure, ((axis,),) = style.grid(1, 1, (8.0, 3.2))
    x, values = style.positions(table.index), table.to_numpy().T
    if len(x) == 1:  # one point has no area
        x, values = x[0] + np.array([-0.3, 0.3]), np.repeat(values, 2, axis=1)
    for at in range(len(bands)):
        axis.fill_between(x, values[at], values[-1 - at], color=style.BLUE, alpha=0.2, linewidth=0)
    for at, colour in zip(
        range(len(bands), len(values) - len(bands)), itertools.cycle(style.PALETTE), strict=False
    ):
        label = "Median" if table.columns[at] == 0.5 else f"{100 * table.columns[at]:g}% quantile"
        axis.plot(x, values[at], color=colour, linewidth=1.2, label=label)
    past = style.positions(observed.index)
    axis.plot(past, observed, ".", color=style.INK, markersize=4, label="Outcome")
    unit = in_words(str(observed.name), observed.attrs.get("transforms", {}))
    axis.set_title(unit, loc="right", fontsize=7.5, color=style.GREY)
    style.label_time(axis, table.index)
    return style.finish(figure, bands, title)


def driver_map(effects: pd.DataFrame, target: str) -> Figure:
    """A row per predictor and a column per quantile."""
    figure, ((axis,),) = style.grid(1, 1, (7.0, 1.0 + 0.2 * max(len(effects), 5)))
    axis.grid(visible=False)
    axis.set_yticks(range(len(effects)), list(effects.index), parse_math=False)
    axis.set_xticks(range(effects.shape[1]), [f"{100 * level:g}" for level in effects.columns])
    axis.set_xlabel("Quantile, %", fontsize=8)
    if effects.empty:
        axis.text(0.5, 0.5, "No predictor stands out", ha="center", transform=axis.transAxes)
    else:
        largest, shown = effects.abs().to_numpy().max(), effects.where(effects != 0)
        image = axis.imshow(shown, "RdBu", aspect="auto", vmin=-largest, vmax=largest)
        bar = figure.colorbar(image)
        bar.set_label("Effect of one standard deviation", fontsize=8)
        bar.ax.tick_params(labelsize=8)
    return style.finish(figure, [], f"Drivers of {target}")
