"""What every analysis is given, and how it words a number."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from nlmacro.cli.models import StudyModel
from nlmacro.cli.panel import Inputs
from nlmacro.cli.study import Study
from nlmacro.data.timeline import Timeline
from nlmacro.data.units import in_words
from nlmacro.results.digits import supported_decimals

# So many variables of each analysis get a finding, and so many a chart unless `show` names them.
FINDINGS, SHOWN = 3, 6
# A median's Monte Carlo error, as a share of the width of its 90% band, that deserves a remark.
LARGE_ERROR = 1 / 16


class Context(NamedTuple):
    study: Study
    inputs: Inputs
    panel: pd.DataFrame
    models: dict[str, StudyModel]
    checkpoints: Path

    def span(self) -> pd.DataFrame:
        """The panel from the study's `start` to its `end`."""
        timeline, ends = Timeline(self.panel.index[0]), slice(self.study.start, self.study.end)
        return self.panel.iloc[timeline.select(ends, np.arange(len(self.panel)), "start")]

    def label(self, name: str) -> str:
        return self.study.labels.get(name, name)

    def with_unit(self, name: str, transforms: dict[str, str] | None = None) -> str:
        measure = in_words(name, transforms or self.panel.attrs["transforms"])
        return f"{self.label(name)} ({measure})" if measure else self.label(name)


def rounded(value: float, scale: float, sign: str = "", error: float = 0.0) -> str:
    """To the second digit of `scale`, the value's uncertainty, if its Monte Carlo error allows."""
    if not scale:
        return f"{value + 0.0:{sign},.6g}".replace("-", "\N{MINUS SIGN}")
    decimals = supported_decimals(error, 1 - math.floor(math.log10(scale)))
    return f"{np.round(value, decimals) + 0.0:{sign},.{max(decimals, 0)}f}".replace(
        "-", "\N{MINUS SIGN}"
    )


class Estimate(NamedTuple):
    """A row of a result's quantiles, and the same row of their Monte Carlo errors."""

    quantiles: pd.Series
    errors: pd.Series

    @property
    def scale(self) -> float:
        """For numbers to be set beside this one: half of its 90% band."""
        half = (self.quantiles[0.95] - self.quantiles[0.05]) / 2
        return half if half > 1e-9 * abs(self.quantiles[0.5]) else 0

    def written(self, scale: float, sign: str = "", level: float = 0.5) -> str:
        return rounded(self.quantiles[level], scale, sign, self.errors[level])

    def with_band(self, sign: str = "") -> str:
        low, median, high = (self.written(self.scale, sign, at) for at in (0.05, 0.5, 0.95))
        return f"{median} (90% band: {low} to {high})" if self.scale else median

    def remark_on_error(self) -> str:
        if not (self.scale and (error := self.errors[0.5]) > 0):
            return ""
        text = f" The median's simulation error is about {rounded(float(f'{error:.1g}'), 0)}"
        large = ", which is large beside the band: run longer chains, or use more draws"
        return f"{text}{large if error > LARGE_ERROR * 2 * self.scale else ''}."


def error_paragraph(quantiles: pd.DataFrame, errors: pd.DataFrame) -> str:
    """How large the errors of these medians are. Shares of a band need no units."""
    if errors[0.5].isna().any():
        return "There are too few draws to measure the simulation error. Raise `draws`."
    width = quantiles[0.95] - quantiles[0.05]
    shares = (errors[0.5] / width)[width > 1e-9 * quantiles[0.5].abs()]
    if shares.empty:
        return ""
    typical, most = (f"{share:.{int(share < 0.01)}%}" for share in (shares.median(), shares.max()))
    return (
        "The simulation error of a median, or how far it would move with another seed, is "
        f"typically {typical} of the width of its 90% band, and at most {most}. Numbers are "
        "rounded to match."
    )
