"""Stacked shares of a variance decomposition."""

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from nlmacro.plots import style

MOST_SHOCKS = 10
REST = "other shocks"


def share_charts(shares: xr.DataArray) -> Figure:
    """A panel per variable, from (shock, horizon, variable) shares. Minor shocks are pooled."""
    if shares.sizes["shock"] > MOST_SHOCKS:
        weight = shares.mean("horizon").max("variable").to_numpy()
        minor = np.sort(np.argsort(-weight)[MOST_SHOCKS - 1 :])
        rest = shares[minor].sum("shock").expand_dims(shock=[REST])
        shares = xr.concat([shares.drop_isel(shock=minor), rest], "shock")
    # The qualitative map's own grey is kept for the rest.
    palette = iter([*np.delete(mpl.colormaps["tab10"](range(10)), 7, axis=0), style.INK])
    colours = {
        name: "#c8c8c8" if name == REST else next(palette) for name in shares.indexes["shock"]
    }
    figure, axes = style.panels(list(shares.indexes["variable"]), {})
    for variable, axis in axes.items():
        below = np.zeros(shares.sizes["horizon"])
        for name, colour in colours.items():
            share = shares.sel(shock=name, variable=variable).to_numpy()
            axis.bar(shares["horizon"], share, 0.9, below, color=colour, label=name)
            below = below + share
        axis.set_ylim(0, 1)
        axis.yaxis.set_major_formatter(PercentFormatter(1))
        style.label_horizons(axis)
    return style.finish(
        figure, [], "Shares of the forecast error variance", note="Mean share by shock"
    )
