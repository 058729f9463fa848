"""Grids of impulse responses."""

from collections.abc import Mapping, Sequence

import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from nlmacro.plots import style


def response_grid(
    draws: xr.DataArray, shock: str, transforms: Mapping[str, str], bands: Sequence[float]
) -> Figure:
    """A row per variable and a column per size, on one scale a row. One size fills a plain grid."""
    names, sizes = list(draws.indexes["variable"]), list(draws.indexes["size"])
    title = f"Responses to a {shock}"
    if len(sizes) == 1:
        figure, by_name = style.panels(names, transforms)
        cells = {(name, sizes[0]): axis for name, axis in by_name.items()}
        title += f" of {sizes[0]:+g} s.d."
    else:
        figure, axes = style.grid(len(names), len(sizes), (2.9, 1.75))
        cells = {
            (name, size): axes[i, j] for i, name in enumerate(names) for j, size in enumerate(sizes)
        }
        for name, row in zip(names, axes, strict=True):
            label = f"{name}\n{style.unit(name, transforms)}".strip()
            row[0].set_ylabel(label, fontsize=8.5, parse_math=False)
            for axis in row[1:]:
                axis.sharey(row[0])
                axis.tick_params(labelleft=False)
        for size, axis in zip(sizes, axes[0], strict=True):
            axis.set_title(f"{size:+g} s.d.", fontsize=10, fontweight="bold")
        figure.align_ylabels()
    for (name, size), axis in cells.items():
        axis.axhline(0, color=style.INK, linewidth=0.6)
        values = draws.sel(variable=name, size=size).to_numpy()
        style.fan(axis, draws["horizon"].to_numpy(), values, bands, style.BLUE, "Response")
        axis.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 4, 10]))
        if (cell := axis.get_subplotspec()) is not None and cell.is_last_row():
            axis.set_xlabel("Periods after the shock", fontsize=8)
    return style.finish(figure, bands, title)
