"""Forecast densities by horizon."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from nlmacro.plots import style


def density_grid(
    densities: Mapping[str, Mapping[str, Sequence[pd.DataFrame]]],
    tails: pd.DataFrame,
    level: float,
    transforms: Mapping[str, str],
) -> Figure:
    """A row per variable and a column per period, as in `tails`: the quantiles at `level`.

    `densities` holds a one-column table for each panel, by label and variable. It is empty where
    the value is fixed. The first label's tail is shaded.
    """
    figure, axes = style.table(list(tails.index), [str(at) for at in tails.columns], transforms)
    main = next(iter(densities))
    tail_label = f"{'Lower' if level <= 0.5 else 'Upper'} {100 * min(level, 1 - level):.3g}% tail"
    for (i, j), axis in np.ndenumerate(axes):
        edge = tails.to_numpy()[i, j]
        for label, by_variable in densities.items():
            table = by_variable[str(tails.index[i])][j]
            colour = style.RED if label == "Scenario" else style.BLUE
            if table.empty:
                if label == main:
                    axis.axvline(edge, color=colour, linewidth=1.6, label=label)
                continue
            x, density = table.index.to_numpy(), table.to_numpy()[:, 0]
            axis.plot(
                x, density, "-" if label == main else "--", color=colour, linewidth=1.4, label=label
            )
            if label == main:
                tail = (x <= edge if level <= 0.5 else x >= edge).tolist()
                axis.fill_between(
                    x, density, where=tail, color=colour, alpha=0.35, linewidth=0, label=tail_label
                )
        axis.set_ylim(bottom=0)
        axis.set_yticks([])
        if j:
            axis.sharex(axes[i, 0])
    for axis in axes[:, 0]:
        axis.autoscale(axis="x")
    return style.finish(figure, [])
