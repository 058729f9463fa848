"""Figures of backtests. Each has a panel per horizon and a line per model."""

import itertools
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nlmacro.plots import style

# A ratio of the first few scores is noise, and would set the scale.
UNSETTLED_SHARE = 0.1


def relative_scores(totals: pd.Series, benchmark: str, score: str) -> Figure:
    """Of cumulative scores by model, horizon and period."""
    models, horizons = (totals.index.unique(level) for level in ("model", "horizon"))
    figure, axes = _panels(horizons)
    for horizon, axis in axes.items():
        table = totals.xs(horizon, level="horizon").unstack("model").reindex(columns=models)
        table = table.iloc[int(UNSETTLED_SHARE * len(table)) :]
        axis.axhline(1, color=style.INK, linewidth=0.8, label=benchmark)
        for model, look in _looks(models.drop(benchmark)):
            axis.plot(style.positions(table.index), table[model] / table[benchmark], **look)
        style.label_time(axis, table.index)
    return style.finish(figure, [], f"Cumulative {score} over the benchmark's", "Lower is better")


def calibration(shares: Mapping[tuple[str, int], pd.Series], counts: Mapping[int, int]) -> Figure:
    figure, axes = _panels(counts)
    levels = np.linspace(0, 1, 101)
    for horizon, axis in axes.items():
        margin = 1.645 * np.sqrt(levels * (1 - levels) / counts[horizon])
        axis.fill_between(
            levels, levels - margin, levels + margin, color=style.GREY, alpha=0.2, linewidth=0
        )
        for model, look in _looks(dict.fromkeys(model for model, _ in shares)):
            axis.plot(shares.get((model, horizon), []), **look)
        axis.set(xlim=(0, 1), ylim=(0, 1))
        axis.set_xlabel("Level of the quantile", fontsize=8)
    note = "Grey: where 90% of calibrated, independent forecasts would lie"
    return style.finish(figure, [], "Share of outcomes below each quantile", note)


def _panels(horizons: Iterable[int]) -> tuple[Figure, dict[int, Axes]]:
    titles = {horizon: f"{horizon} period{'s' * (horizon > 1)} ahead" for horizon in horizons}
    figure, axes = style.panels(list(titles.values()), {})
    return figure, {horizon: axes[title] for horizon, title in titles.items()}


def _looks(models: Iterable[str]) -> list[tuple[str, dict]]:
    looks = itertools.cycle(itertools.product(["-", "--", ":"], style.PALETTE))
    return [
        (model, {"linestyle": line, "color": colour, "linewidth": 1.3, "label": model})
        for model, (line, colour) in zip(models, looks, strict=False)
    ]
