"""The data of the charts that readers explore. `charts.js` draws them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nlmacro.cli.report.numbers import HIGH, LOW, Estimates, rounded
from nlmacro.cli.report.recessions import Recessions
from nlmacro.cli.report.words import Series
from nlmacro.plots.style import INK

DAYS_PER_YEAR = 365.2425
Trace = dict[str, Any]
"""A `kind`, `name` and `colour`, and by point its `x`, `y`, period `when` and hover `text`."""


class Panel(NamedTuple):
    title: str
    unit: str
    traces: Sequence[Trace]
    is_main: bool = True
    """Whether it is shown before the reader picks a series."""


class View(NamedTuple):
    """The panels behind one setting of a chart's menus."""

    choices: dict[str, str]
    panels: Sequence[Panel]
    x_title: str = ""
    """Only if the axis counts horizons, and not time."""
    start: float | None = None
    """Where the results begin, if the reader may choose how much history to see before them."""

    def as_json(self) -> dict[str, Any]:
        panels = [panel._asdict() for panel in self.panels]
        choices, is_dated = list(self.choices.items()), self.panels[0].traces[0]["is_dated"]
        return self._asdict() | {"panels": panels, "choices": choices, "is_dated": is_dated}


def positions(index: pd.Index) -> np.ndarray:
    """The middle of each period, in years. Horizons and row numbers stay as they are."""
    if not isinstance(index, pd.PeriodIndex):
        return index.to_numpy(float)
    first, last = (own.astype("int64") for own in (index.asfreq("D", "S"), index.asfreq("D", "E")))
    return np.asarray(1970 + (first + last + 1) / 2 / DAYS_PER_YEAR).round(4)


def in_years(recessions: Recessions) -> list[list[float]]:
    return [positions(pd.PeriodIndex(list(ends))).tolist() for ends in recessions]


def trace(kind: str, name: str, colour: str, values: pd.Series, scale: float = 0) -> Trace:
    """A "line", "dashed" line, "bar", or marks: "fixed", "lower", "upper" and "floor"."""
    return {
        "kind": kind,
        "name": name,
        "colour": colour,
        "x": positions(values.index).tolist(),
        "is_dated": isinstance(values.index, pd.PeriodIndex),
        "y": _plain(values),
        "when": list(map(str, values.index)),
        "text": [rounded(value, scale) for value in values],
    }


def observed(values: pd.Series, name: str = "Data") -> Trace:
    return trace("line", name, INK, values, values.diff().abs().median())


def fan(name: str, colour: str, path: Estimates, kind: str = "line", bands: int = 2) -> Trace:
    """The medians of a path, inside its 68% and then its 90% range."""
    scale, ranges = path.scale, [(LOW, HIGH), (0.05, 0.95)][:bands]
    texts = [
        row.written(scale=scale) + f"\n68% range {row.span(scale)}" * bool(row.scale)
        for row in path.rows()
    ]
    found = [[_plain(path.quantiles[level]) for level in ends] for ends in ranges]
    return trace(kind, name, colour, path.medians) | {"text": texts, "bands": found}


def series_panel(series: Series, traces: Sequence[Trace], shown: Sequence[str]) -> Panel:
    return Panel(series.label, series.axis, traces, series.name in shown)


def main_first(shown: Sequence[str], variables: Sequence[str]) -> list[str]:
    return list(dict.fromkeys([*shown, *variables]))


def _plain(values: pd.Series) -> list[float | None]:
    return [float(f"{value:.6g}") if np.isfinite(value) else None for value in values]
