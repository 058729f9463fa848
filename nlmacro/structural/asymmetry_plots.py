"""Asymmetry measures, over time or by group."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nlmacro.plots import style

HEADINGS = ["D: the largest gap", "DC: the summed gap"]
NOISE: dict[str, Any] = {"color": style.RED, "linestyle": ":", "label": "Noise alone"}


def asymmetry_grid(
    draws: xr.DataArray,
    noise: xr.DataArray,
    title: str,
    transforms: Mapping[str, str],
    bands: Sequence[float],
) -> Figure:
    """A row per variable and a column per measure."""
    if draws.ndim == 3:
        draws = draws.expand_dims(group=["All histories"], axis=1)
        noise = noise.expand_dims(group=["All histories"])
    groups = draws.indexes[draws.dims[1]]
    figure, axes = style.table(list(draws.indexes["variable"]), HEADINGS, transforms, width=4)
    for (i, j), axis in np.ndenumerate(axes):
        values = draws.isel(variable=i, measure=j).to_numpy()
        floor = noise.isel(variable=i, measure=j).to_numpy()
        if groups.name == "group" or len(groups) == 1:
            _by_group(axis, values, [str(group) for group in groups], bands)
            at = np.arange(len(groups))
            axis.hlines(floor, at - 0.3, at + 0.3, **NOISE)
        else:
            style.fan(axis, style.positions(groups), values, bands, style.BLUE, "Asymmetry")
            axis.plot(style.positions(groups), floor, **NOISE)
            style.label_time(axis, groups)
        axis.set_ylim(bottom=0)
    return style.finish(figure, bands, f"Asymmetry, {title}")


def _by_group(axis: Axes, values: np.ndarray, labels: list[str], bands: Sequence[float]) -> None:
    for at in range(len(labels)):
        style.fan(axis, np.array([at]), values[:, [at]], bands, style.BLUE, "Asymmetry")
    axis.set_xticks(range(len(labels)), labels, parse_math=False)
    axis.set_xlim(-0.6, len(labels) - 0.4)
