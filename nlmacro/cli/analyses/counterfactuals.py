"""The past without some of its shocks."""

from typing import Any

from nlmacro.cli import study
from nlmacro.cli.analyses.context import ANSWERS, Context, identification_paragraph, shown_variables
from nlmacro.cli.models import chosen
from nlmacro.cli.report import charts
from nlmacro.cli.report.numbers import Estimates, rounded
from nlmacro.cli.report.section import Section
from nlmacro.plots.style import RED
from nlmacro.structural.historical import muted_rows
from nlmacro.structural.together import check_shocks

# Charts start so many periods before the shocks are switched off.
LEAD = 8


class CounterfactualAnalysis:
    def __init__(self, name: str, keys: study.Counterfactual, context: Context) -> None:
        self.name, self.keys, self.context = name, keys, context
        self.entry = chosen(context.models, keys.model, is_var=True)
        self.shown = shown_variables(keys.show, self.entry.sample)
        self.shocks = check_shocks(context.shocks_of(self.entry, keys.shocks))
        self.rows = muted_rows(self.entry.sample, keys.start, keys.end)

    def run(self) -> Section:
        keys, sample = self.keys, self.entry.sample
        result = self.entry.fit.counterfactual(
            self.shocks, keys.start, keys.end, draws=keys.draws, seed=self.entry.seed
        )
        found, context = Estimates.of(result), self.context
        first, last = map(sample.timeline.label, self.rows)
        text = (
            f"Suppose that these shocks had been zero from {first} to {last}, and all others as "
            f"they were: {context.labels(keys.shocks)}."
        )
        later = sample.data.iloc[self.rows[0] :]
        observed = [name for name in self.shown if later[name].notna().any()]
        panels = [
            charts.series_panel(
                context.series(name),
                [
                    charts.observed(sample.data[name]),
                    charts.fan("Counterfactual", RED, found.where(variable=name).since(first)),
                ],
                self.shown,
            )
            for name in charts.main_first(self.shown, sample.variables)
        ]
        choices = {"Model": self.entry.name, "Counterfactual": self.name}
        return Section(
            keys.title or f"Counterfactual: {self.name}",
            question=[keys.text, text],
            answers=[self._answer(name, found) for name in observed[:ANSWERS]],
            views=[charts.View(choices, panels, start=charts.positions(later.index)[0])],
            figures=[context.shaded(result.plot(self.shown, last=len(later) + LEAD))],
            method=[f"The model is {self.entry.name!r}.", identification_paragraph(result)],
            simulated=found.among(self.shown),
            downloads=found.files("counterfactual"),
        )

    def _answer(self, name: str, found: Estimates) -> str:
        series, path = self.context.series(name), found.where(variable=name)
        observed: Any = self.entry.sample.data[name]
        then = path.at(time=(when := (path.medians - observed).abs().idxmax()))
        return (
            f"{series.subject} would have differed most in {when}. It was "
            f"{rounded(observed[when], then.scale)}{series.unit}, and would have been "
            f"{then.with_range(series.unit)}."
        )
