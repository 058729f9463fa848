"""Fan charts of forecasts and of fitted values."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nlmacro.plots import style


def fan_charts(
    draws: xr.DataArray,
    observed: pd.DataFrame,
    bounds: xr.Dataset,
    baseline: xr.DataArray | None,
    label: str,
    bands: Sequence[float],
) -> Figure:
    """A panel for each column of `observed`: history, bands, baseline and conditions."""
    figure, axes = style.panels(list(observed.columns), observed.attrs.get("transforms", {}))
    for name, axis in axes.items():
        history = observed[name]
        if len(history):
            past = style.positions(history.index)
            axis.plot(past, history, color=style.INK, linewidth=1.4, label="Data")
            axis.axvline(past[-1], color=style.GREY, linewidth=0.6, linestyle=":")
        if baseline is not None:
            style.fan(axis, *_from_last(history, baseline), bands, style.BLUE, "Baseline", "--")
        colour = style.BLUE if label == "Forecast" else style.RED
        style.fan(axis, *_from_last(history, draws), bands, colour, label)
        _mark_conditions(axis, bounds.sel(variable=name))
        style.label_time(axis, draws.indexes["time"])
    return style.finish(figure, bands)


def fitted_charts(fitted: xr.DataArray, data: pd.DataFrame, bands: Sequence[float]) -> Figure:
    """A panel for each column of `data`, with its fitted values."""
    figure, axes = style.panels(list(data.columns), data.attrs.get("transforms", {}))
    time = fitted.indexes["time"]
    for name, axis in axes.items():
        draws = fitted.sel(variable=name).to_numpy().reshape(-1, len(time))
        axis.plot(
            style.positions(data.index),
            data[name],
            ".",
            color=style.INK,
            markersize=2.5,
            label="Data",
        )
        style.fan(axis, style.positions(time), draws, bands, style.BLUE, "Fitted")
        style.label_time(axis, time)
    return style.finish(figure, bands)


def effect_charts(
    draws: xr.DataArray, transforms: Mapping[str, str], bands: Sequence[float]
) -> Figure:
    """A panel for each variable of the (draw, time, variable) differences from a baseline."""
    figure, axes = style.panels(list(draws.indexes["variable"]), transforms)
    time = draws.indexes["time"]
    for name, axis in axes.items():
        axis.axhline(0, color=style.INK, linewidth=0.6)
        values = draws.sel(variable=name).to_numpy()
        style.fan(axis, style.positions(time), values, bands, style.RED, "Effect")
        style.label_time(axis, time)
    return style.finish(figure, bands, "Scenario less baseline")


def _from_last(history: pd.Series, draws: xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
    """Positions and paths that start at the last observation, so that the fan opens from it."""
    x, paths = style.positions(draws.indexes["time"]), draws.sel(variable=history.name).to_numpy()
    if history[-1:].isna().all() or style.positions(history.index)[-1] != x[0] - 1:
        return x, paths
    return np.append(x[0] - 1, x), np.insert(paths, 0, history.iloc[-1], axis=1)


def _mark_conditions(axis: Axes, bounds: xr.Dataset) -> None:
    x = style.positions(bounds.indexes["time"])
    lower, upper = bounds["lower"].to_numpy(), bounds["upper"].to_numpy()
    fixed = lower == upper
    if np.isfinite(floor := bounds["floor"].to_numpy()).any():
        edges, floor = np.append(x, x[-1] + 1) - 0.5, np.where(np.isfinite(floor), floor, np.nan)
        axis.plot(
            edges,
            np.append(floor, floor[-1]),
            ":",
            drawstyle="steps-post",
            linewidth=1,
            color=style.INK,
            label="Floor",
        )
    marks = [
        ("Fixed value", "o", lower, fixed),
        ("Lower bound", 6, lower, np.isfinite(lower) & ~fixed),  # 6 and 7 are carets whose tips
        ("Upper bound", 7, upper, np.isfinite(upper) & ~fixed),  # touch the point
    ]
    for label, marker, values, at in marks:
        if at.any():
            axis.plot(
                x[at],
                values[at],
                marker=marker,
                linestyle="",
                markersize=3.5,
                color=style.INK,
                label=label,
            )
