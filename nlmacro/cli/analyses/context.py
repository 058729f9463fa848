"""What every analysis is given."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from nlmacro.cli.models import StudyModel
from nlmacro.cli.panel import Inputs
from nlmacro.cli.report.figures import shade
from nlmacro.cli.report.recessions import Recessions
from nlmacro.cli.report.words import Series, counted, listed, period_name
from nlmacro.cli.study import Label, Study
from nlmacro.data.sample import Sample
from nlmacro.data.timeline import Timeline
from nlmacro.errors import InputError, check_choice, within
from nlmacro.results.result import IdentifiedResult
from nlmacro.results.tables import chosen_variables
from nlmacro.structural.long_run import LongRun
from nlmacro.structural.shocks import Cholesky, Shock
from nlmacro.structural.together import check_against

# So many variables of each analysis get an answer, and so many a chart unless `show` names them.
ANSWERS, SHOWN = 3, 6


class Context(NamedTuple):
    study: Study
    inputs: Inputs
    panel: pd.DataFrame
    models: dict[str, StudyModel]
    shocks: dict[str, Shock]
    recessions: Recessions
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
        for name in names:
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
        return self.study.labels.get(name, Label()).name or name

    def labels(self, names: Iterable[str]) -> str:
        return listed(map(self.label, names))

    def series(self, name: str, transforms: Mapping[str, str] | None = None) -> Series:
        known = self.panel.attrs["transforms"] if transforms is None else transforms
        unit = self.study.labels.get(name, Label()).unit
        return Series(name, self.label(name), str(known.get(name, "")), unit, self.period)

    @property
    def period(self) -> str:
        return period_name(self.panel.index)

    def periods(self, count: int) -> str:
        return counted(count, self.period)

    def shaded(self, figure: Figure, time: pd.Index | None = None) -> Figure:
        return shade(figure, self.panel.index if time is None else time, self.recessions)


def shown_variables(show: Sequence[str] | None, sample: Sample) -> list[str]:
    return chosen_variables(show or sample.variables[:SHOWN], sample.variables)


def identification_paragraph(result: IdentifiedResult) -> str:
    sentences = []
    if result.effective_draws:
        sentences.append(f"The restrictions leave {result.effective_draws:,.0f} effective draws.")
    if strength := result.identification.get("first_stage_f"):
        sentences.append(f"The instrument's first-stage F is {strength:.1f}. Under 10 is weak.")
    return " ".join(sentences)
