"""Grids of impulse responses."""

from collections.abc import Mapping, Sequence

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from nlmacro.plots import style


def response_grid(
    draws: xr.DataArray,
    lines: str | None,
    title: tuple[str, str],
    size_unit: str,
    transforms: Mapping[str, str],
    bands: Sequence[float],
) -> Figure:
    """A row per variable and a column per size, on one scale a row. One column fills a plain grid.

    `lines` is the dimension whose entries share a panel. The size goes between the title's parts.
    """
    names, sizes = list(draws.indexes["variable"]), draws.indexes["size"]
    headings = [f"{size:+g} {size_unit}" for size in sizes]
    if lines == "size" or len(sizes) == 1:
        figure, by_name = style.panels(names, transforms)
        cells = [(axis, draws.sel(variable=name)) for name, axis in by_name.items()]
        if lines == "size":
            cells = [(axis, values.assign_coords(size=headings)) for axis, values in cells]
        else:
            cells = [(axis, values.isel(size=0)) for axis, values in cells]
            title = f"{title[0]} of {headings[0]}", title[1]
    else:
        figure, axes = style.table(names, headings, transforms, share_y=True)
        cells = [(axis, draws.isel(variable=i, size=j)) for (i, j), axis in np.ndenumerate(axes)]
    crowded = lines is not None and draws.sizes[lines] > len(style.PALETTE)
    if lines is not None and draws.sizes[lines] > 1:  # overlapping bands hide one another
        bands = [] if crowded else style.checked_bands(bands)[:1]
    for axis, values in cells:
        axis.axhline(0, color=style.INK, linewidth=0.6)
        _draw(axis, values, lines, crowded, bands)
        style.label_horizons(axis)
    if crowded and lines is not None:
        _colour_bar(figure, headings if lines == "size" else list(draws.indexes[lines]))
    return style.finish(figure, bands, "".join(title), note="Medians" * crowded)


def _draw(
    axis: Axes, values: xr.DataArray, lines: str | None, crowded: bool, bands: Sequence[float]
) -> None:
    x = values["horizon"].to_numpy()
    if lines is None:
        style.fan(axis, x, values.to_numpy(), bands, style.BLUE, "Response")
    elif crowded:
        medians = values.median("draw").transpose(lines, "horizon").to_numpy()
        for median, colour in zip(medians, _colours(len(medians)), strict=True):
            axis.plot(x, median, color=colour, linewidth=0.7, alpha=0.8)
    else:
        for at, (label, colour) in enumerate(
            zip(values.indexes[lines], style.PALETTE, strict=False)
        ):
            line = "--" if lines == "case" and at == 0 else "-"
            style.fan(axis, x, values.isel({lines: at}).to_numpy(), bands, colour, str(label), line)


def _colours(count: int) -> np.ndarray:
    return mpl.colormaps["viridis"](np.linspace(0, 1, count))


def _colour_bar(figure: Figure, labels: Sequence[object]) -> None:
    scale = ScalarMappable(Normalize(0, len(labels) - 1), "viridis")
    bar = figure.colorbar(scale, ax=figure.axes, shrink=0.8, aspect=30, pad=0.02)
    ticks = np.unique(np.linspace(0, len(labels) - 1, 7).round().astype(int))
    bar.set_ticks(
        list(ticks), labels=[str(labels[at]) for at in ticks], fontsize=8, parse_math=False
    )
