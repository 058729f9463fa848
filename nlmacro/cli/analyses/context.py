"""What every analysis is given, and how it words a number."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from nlmacro.cli.models import StudyModel
from nlmacro.cli.panel import Inputs
from nlmacro.cli.study import Study
from nlmacro.data.sample import Sample
from nlmacro.data.timeline import Timeline
from nlmacro.data.units import in_words
from nlmacro.errors import InputError, check_choice, within
from nlmacro.results.digits import supported_decimals
from nlmacro.results.result import IdentifiedResult
from nlmacro.results.tables import chosen_variables
from nlmacro.structural.long_run import LongRun
from nlmacro.structural.shocks import Cholesky, Shock
from nlmacro.structural.together import check_against

# So many variables of each analysis get a finding, and so many a chart unless `show` names them.
FINDINGS, SHOWN = 3, 6
# A median's Monte Carlo error, as a share of the width of its 90% band, that deserves a remark.
LARGE_ERROR = 1 / 16


class Context(NamedTuple):
    study: Study
    inputs: Inputs
    panel: pd.DataFrame
    models: dict[str, StudyModel]
    shocks: dict[str, Shock]
    checkpoints: Path

    def span(self) -> pd.DataFrame:
        """The panel from the study's `start` to its `end`."""
        timeline, ends = Timeline(self.panel.index[0]), slice(self.study.start, self.study.end)
        return self.panel.iloc[timeline.select(ends, np.arange(len(self.panel)), "start")]

    def shocks_of(
        self, entry: StudyModel, names: Sequence[str], order: Sequence[str] | None = None
    ) -> list[Shock]:
        """Those of [shocks], or a variable's Cholesky shock, checked against the model."""
        found = []
        for name in dict.fromkeys(names):
            check_choice("shock or variable", name, [*self.shocks, *entry.sample.variables])
            found.append(shock := self.shocks.get(name, Cholesky(name, order)))
            with within(f"[shocks.{name}]" if name in self.shocks else repr(name)):
                if isinstance(shock, LongRun) and not entry.model.is_linear:
                    raise InputError(
                        f"`long_run` needs a linear model, which {entry.name!r} is not."
                    )
                shock.pattern(entry.sample)
        if order and names and set(names) <= set(self.shocks):
            raise InputError("A shock under [shocks] has its `order` there.")
        check_against(found, entry.sample)
        return found

    def label(self, name: str) -> str:
        return self.study.labels.get(name, name)

    def with_unit(self, name: str, transforms: dict[str, str] | None = None) -> str:
        measure = in_words(name, transforms or self.panel.attrs["transforms"])
        return f"{self.label(name)} ({measure})" if measure else self.label(name)


def shown_variables(show: Sequence[str] | None, sample: Sample) -> list[str]:
    return chosen_variables(show or sample.variables[:SHOWN], sample.variables)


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

    @classmethod
    def at(cls, quantiles: pd.DataFrame, errors: pd.DataFrame, *row: object) -> Self:
        place = list(quantiles.index).index(row)
        return cls(quantiles.iloc[place], errors.iloc[place])

    def times(self, factor: float) -> "Estimate":
        return Estimate(factor * self.quantiles, abs(factor) * self.errors)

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


def identification_paragraph(result: IdentifiedResult) -> str:
    report = result.identification | (
        {"effective_draws": result.effective_draws} if result.effective_draws else {}
    )
    sentences = {
        "effective_draws": "The restrictions leave {:,.0f} effective draws.",
        "first_stage_f": "The instrument's first-stage F statistic is {:.1f}. Under 10 is weak.",
    }
    return " ".join(text.format(report[key]) for key, text in sentences.items() if key in report)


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
