"""What every analysis is given, and how it words a number."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from nlmacro.cli.fitting import Fitting
from nlmacro.cli.panel import Inputs
from nlmacro.cli.study import Study
from nlmacro.data.timeline import Timeline
from nlmacro.plots.style import unit

# So many variables of each analysis get a finding, and so many a chart unless `show` names them.
TOLD, SHOWN = 3, 6


class Setting(NamedTuple):
    study: Study
    inputs: Inputs
    panel: pd.DataFrame
    fittings: dict[str, Fitting]
    checkpoints: Path

    def span(self) -> pd.DataFrame:
        """The panel from the study's `start` to its `end`."""
        timeline, ends = Timeline(self.panel.index[0]), slice(self.study.start, self.study.end)
        return self.panel.iloc[timeline.select(ends, np.arange(len(self.panel)), "start")]

    def label(self, name: str) -> str:
        return self.study.labels.get(name, name)

    def with_unit(self, name: str, transforms: dict[str, str] | None = None) -> str:
        measure = unit(name, transforms or self.panel.attrs["transforms"])
        return f"{self.label(name)} ({measure})" if measure else self.label(name)


def rounded(value: float, scale: float, sign: str = "") -> str:
    """To the second digit of `scale`, which says how well the value is known."""
    if not scale:
        return f"{value + 0.0:{sign},.6g}".replace("-", "\N{MINUS SIGN}")
    decimals = 1 - math.floor(math.log10(scale))
    return f"{np.round(value, decimals) + 0.0:{sign},.{max(decimals, 0)}f}".replace(
        "-", "\N{MINUS SIGN}"
    )


def with_band(draws: np.ndarray, sign: str = "") -> tuple[str, float]:
    """The median and the 90% band in words, and a scale for numbers to be set beside them."""
    low, median, high = np.quantile(draws, [0.05, 0.5, 0.95])
    if (scale := (high - low) / 2) <= 1e-9 * abs(median):
        return rounded(median, 0, sign), 0
    low, median, high = (rounded(value, scale, sign) for value in (low, median, high))
    return f"{median} (90% band: {low} to {high})", scale
