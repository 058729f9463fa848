"""The look that all figures share. No global matplotlib setting is changed."""

import io
import math
import textwrap
from collections.abc import Mapping, Sequence

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, MultipleLocator

from nlmacro.data.periods import PERIODS_PER_YEAR, frequency_name
from nlmacro.data.units import in_words
from nlmacro.errors import InputError
from nlmacro.plots.fonts import add_fallbacks

# Distinct in greyscale and to colour-blind readers.
INK, BLUE, RED, GREY = "#222222", "#1f5f99", "#c4451c", "#767676"
PALETTE = (BLUE, RED, "#2a9d8f", "#8e5ea2", "#d49a00", GREY)


class Chart(Figure):
    """A figure with fonts for any script, which a notebook shows once, also as a cell's value."""

    def draw(self, renderer: RendererBase) -> None:
        add_fallbacks(self)
        super().draw(renderer)

    def _ipython_display_(self) -> None:
        from IPython.display import Image, display

        png = io.BytesIO()
        self.savefig(png, format="png", dpi=110)
        display(Image(png.getvalue()))
        plt.close(self)


def grid(
    rows: int, columns: int, size: tuple[float, float] = (3.5, 2.4)
) -> tuple[Figure, np.ndarray]:
    """A figure and its (rows, columns) axes."""
    figsize = (max(size[0] * columns, 5.5), size[1] * rows + 0.7)
    figure = plt.figure(FigureClass=Chart, figsize=figsize, layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False)
    for axis in axes.flat:
        axis.spines[["top", "right"]].set_visible(False)
        axis.spines[["left", "bottom"]].set_color(GREY)
        axis.tick_params(labelsize=8, color=GREY, length=3)
        axis.grid(axis="y", color="#e6e6e6", linewidth=0.6)
        axis.set_axisbelow(True)
        axis.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], min_n_ticks=3))
        axis.margins(x=0.01)
    return figure, axes


def panels(names: Sequence[str], transforms: Mapping[str, str]) -> tuple[Figure, dict[str, Axes]]:
    """A titled panel for each variable."""
    columns = 2 if len(names) == 4 else min(len(names), 3 if len(names) <= 9 else 4)
    figure, axes = grid(math.ceil(len(names) / columns), columns)
    for spare in axes.flat[len(names) :]:
        spare.remove()
    for name, axis in zip(names, axes.flat, strict=False):
        axis.set_title(name, loc="left", fontsize=10, fontweight="bold", parse_math=False)
        axis.set_title(in_words(name, transforms), loc="right", fontsize=7.5, color=GREY)
    return figure, dict(zip(names, axes.flat, strict=False))


def table(
    names: Sequence[str],
    headings: Sequence[str],
    transforms: Mapping[str, str],
    *,
    width: float = 2.9,
    share_y: bool = False,
) -> tuple[Figure, np.ndarray]:
    """A row of panels for each variable, and a column under each heading."""
    figure, axes = grid(len(names), len(headings), (width, 1.75))
    for name, row in zip(names, axes, strict=True):
        row[0].set_ylabel(
            f"{name}\n{in_words(name, transforms)}".strip(), fontsize=8.5, parse_math=False
        )
        for axis in row[1:] if share_y else ():
            axis.sharey(row[0])
            axis.tick_params(labelleft=False)
    for heading, axis in zip(headings, axes[0], strict=True):
        axis.set_title(heading, fontsize=10, fontweight="bold", parse_math=False)
    figure.align_ylabels()
    return figure, axes


def fan(
    axis: Axes,
    x: np.ndarray,
    draws: np.ndarray,
    bands: Sequence[float],
    colour: str,
    label: str,
    line: str = "-",
) -> None:
    """The median of (draw, x) values, inside central bands."""
    if len(x) == 1:  # one point has no area
        x, draws = x[0] + np.array([-0.3, 0.3]), np.repeat(draws, 2, axis=1)
    for coverage in checked_bands(bands):
        low, high = np.quantile(draws, [(1 - coverage) / 2, (1 + coverage) / 2], axis=0)
        axis.fill_between(x, low, high, color=colour, alpha=0.17, linewidth=0)
    axis.plot(x, np.median(draws, axis=0), line, color=colour, linewidth=1.6, label=label)


def checked_bands(bands: Sequence[float]) -> list[float]:
    coverages = sorted(np.atleast_1d(bands).tolist())
    if not all(isinstance(coverage, float) and 0 < coverage < 1 for coverage in coverages):
        raise InputError(f"`bands` must be probabilities between 0 and 1, not {bands!r}.")
    return coverages


def finish(
    figure: Figure, bands: Sequence[float], title: str | None = None, note: str = ""
) -> Figure:
    """Add one legend for all panels, and say what the bands are."""
    entries: dict[str, Artist] = {}
    for axis in figure.axes:
        handles, labels = axis.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    coverages = " and ".join(f"{100 * coverage:g}%" for coverage in checked_bands(bands))
    note = f"Medians, with {coverages} bands" if coverages else note
    if len(entries) > 1:
        legend = figure.legend(
            entries.values(),
            entries,
            loc="outside lower center",
            ncols=int(figure.get_figwidth() / 1.6),
            frameon=False,
            fontsize=9,
        )
        legend.set_title(note)
        legend.get_title().set(color=GREY, fontsize=8)
        for text in legend.get_texts():
            text.set_parse_math(False)
    elif note:
        figure.supxlabel(note, fontsize=8, color=GREY)
    if title:
        title = textwrap.fill(title, int(9 * figure.get_figwidth()))
        figure.suptitle(title, fontsize=12, fontweight="bold", parse_math=False)
    return figure


def label_horizons(axis: Axes) -> None:
    axis.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 4, 10]))
    if (cell := axis.get_subplotspec()) is not None and cell.is_last_row():
        axis.set_xlabel("Periods after the shock", fontsize=8)


def positions(time: pd.Index) -> np.ndarray:
    """Periods as consecutive numbers."""
    return time.astype("int64").to_numpy()


def label_time(axis: Axes, time: pd.Index) -> None:
    """Tick the x-axis at a few round periods, once everything is drawn."""
    if not isinstance(time, pd.PeriodIndex):
        axis.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        return
    per_year = PERIODS_PER_YEAR.get(frequency_name(time), 1)
    span = np.ptp(axis.get_xlim())
    within_year = [step for step in (1, 2, 3, 6) if per_year % step == 0 and span / step <= 5]
    years = [per_year * step for step in (1, 2, 5, 10, 20, 50) if span / step / per_year <= 7]
    step = [*within_year, *years, math.ceil(span / 4)][0]
    whole_years = per_year > 1 and step % per_year == 0

    def label(x: float, _: int) -> str:
        period = pd.PeriodIndex.from_ordinals([round(x)], freq=time.freqstr)[0]
        return str(period.year) if whole_years else str(period).split("/")[-1]

    axis.xaxis.set_major_locator(MultipleLocator(step))
    axis.xaxis.set_major_formatter(FuncFormatter(label))
