"""Bands over the sample."""

from collections.abc import Mapping, Sequence

import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from nlmacro.plots import style


def trajectory_charts(
    draws: xr.DataArray, title: str, transforms: Mapping[str, str], bands: Sequence[float]
) -> Figure:
    """Of (chain, draw, time, variable) values, with a column for any `component`."""
    names, time = list(draws.indexes["variable"]), draws.indexes["time"]
    if "component" in draws.dims:
        parts = list(draws.indexes["component"])
        figure, axes = style.table(names, [p.capitalize() for p in parts], transforms, width=3.4)
        shown = [
            (axis, draws.sel(variable=name, component=part))
            for name, row in zip(names, axes, strict=True)
            for part, axis in zip(parts, row, strict=True)
        ]
    else:
        figure, panels = style.panels(names, transforms)
        shown = [(axis, draws.sel(variable=name)) for name, axis in panels.items()]
    for axis, values in shown:
        paths = values.to_numpy().reshape(-1, len(time))
        style.fan(axis, style.positions(time), paths, bands, style.BLUE, title)
        axis.lines[-1].set_linewidth(1)
        style.label_time(axis, time)
    return style.finish(figure, bands, title)


def history_charts(
    draws: xr.DataArray, observed: pd.DataFrame, title: str, label: str, bands: Sequence[float]
) -> Figure:
    """Of (draw, time, variable) values, beside any data."""
    time = draws.indexes["time"]
    figure, axes = style.panels(
        list(draws.indexes["variable"]), observed.attrs.get("transforms", {})
    )
    for name, axis in axes.items():
        style.fan(
            axis, style.positions(time), draws.sel(variable=name).values, bands, style.RED, label
        )
        axis.lines[-1].set_linewidth(1)
        if name not in observed:
            axis.axhline(0, color=style.INK, linewidth=0.6)
        elif observed[name].notna().any():
            x = style.positions(observed.index)
            axis.plot(x, observed[name], color=style.INK, linewidth=1.2, label="Data")
        style.label_time(axis, time)
    return style.finish(figure, bands, title)
