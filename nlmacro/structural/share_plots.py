"""The stacked bars of variance and historical decompositions."""

from collections.abc import Iterable, Mapping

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
    shares, colours = main_shares(shares)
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


def contribution_charts(means: xr.DataArray, transforms: Mapping[str, str]) -> Figure:
    """A panel per variable, from the (time, variable, source) contributions of shocks."""
    (means, colours), time = main_contributions(means), means.indexes["time"]
    figure, axes = style.table(list(means.indexes["variable"]), [""], transforms, width=9)
    x = style.positions(time)
    for axis, values in zip(axes[:, 0], means.transpose("variable", ...).to_numpy(), strict=True):
        edges, ends = np.append(x, x[-1] + 1) - 0.5, np.zeros((2, len(x)))
        for own, (name, colour) in zip(values, colours.items(), strict=True):
            base = np.where(own < 0, *ends)
            axis.stairs(base + own, edges, baseline=base, fill=True, color=colour, lw=0, label=name)
            ends += own * np.stack([own < 0, own > 0])
        axis.plot(x, values.sum(axis=0), color=style.INK, linewidth=1, label="Data less baseline")
        style.label_time(axis, time)
    return style.finish(figure, [], "Historical decomposition", note="Mean contribution by shock")


def main_shares(shares: xr.DataArray) -> tuple[xr.DataArray, dict[str, str]]:
    """Also each shock's colour."""
    shares = _pooled(shares, shares.mean("horizon").max("variable"), REST)
    return shares, _colours(shares.indexes["shock"], REST)


def main_contributions(means: xr.DataArray) -> tuple[xr.DataArray, dict[str, str]]:
    """Also each source's colour."""
    sizes = abs(means).mean("time")
    weights = (sizes / sizes.sum("source")).max("variable")
    means = _pooled(means.transpose("source", ...), weights, "other")
    return means, _colours(means.indexes["source"], "other")


def _pooled(values: xr.DataArray, weights: xr.DataArray, rest: str) -> xr.DataArray:
    """With the minor shocks, which run along the first axis, as one."""
    dim = str(values.dims[0])
    if len(values) <= MOST_SHOCKS:
        return values
    ranks = np.argsort(-weights.where(weights[dim] != rest, -1).to_numpy())
    minor = np.sort(ranks[MOST_SHOCKS - 1 :])
    return xr.concat(
        [values.drop_isel({dim: minor}), values[minor].sum(dim).expand_dims({dim: [rest]})], dim
    )


def _colours(names: Iterable[str], rest: str) -> dict[str, str]:
    """The qualitative map's own grey is kept for the rest."""
    palette = iter([*np.delete(mpl.colormaps["tab10"](range(10)), 7, axis=0), "#f2d35b"])
    return {name: "#c8c8c8" if name == rest else mpl.colors.to_hex(next(palette)) for name in names}
