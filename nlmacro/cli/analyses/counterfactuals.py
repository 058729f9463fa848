"""The past without some of its shocks."""

from typing import Any

import pandas as pd

from nlmacro.cli import study
from nlmacro.cli.analyses.context import (
    FINDINGS,
    Context,
    Estimate,
    error_paragraph,
    identification_paragraph,
    rounded,
    shown_variables,
)
from nlmacro.cli.models import chosen
from nlmacro.cli.report import Section
from nlmacro.structural.historical import muted_rows

# Charts start so many periods before the shocks are switched off.
LEAD = 8


class CounterfactualAnalysis:
    def __init__(self, name: str, keys: study.Counterfactual, context: Context) -> None:
        self.name, self.keys, self.context = name, keys, context
        self.entry = chosen(context.models, keys.model, is_var=True)
        self.shown = shown_variables(keys.show, self.entry.sample)
        self.shocks = context.shocks_of(self.entry, keys.shocks)
        self.rows = muted_rows(self.entry.sample, keys.start, keys.end)

    def run(self) -> Section:
        keys, sample = self.keys, self.entry.sample
        result = self.entry.fit.counterfactual(
            self.shocks, keys.start, keys.end, draws=keys.draws, seed=self.entry.seed
        )
        table, errors = result.quantiles(), result.mc_error()
        first, last = map(sample.timeline.label, self.rows)
        text = (
            f"The path that the series would have taken in the model {self.entry.name!r}, had "
            f"these shocks been zero from {first} to {last}: "
            f"{', '.join(map(self.context.label, keys.shocks))}. All others stay as they were."
        )
        accuracy = error_paragraph(table.loc[self.shown], errors.loc[self.shown])
        observed = [
            name for name in self.shown if sample.data[name].iloc[self.rows[0] :].notna().any()
        ]
        return Section(
            keys.title or f"Counterfactual: {self.name}",
            [keys.text, text, identification_paragraph(result), accuracy],
            [self._finding(name, table, errors) for name in observed[:FINDINGS]],
            [result.plot(self.shown, last=len(sample.data) - self.rows[0] + LEAD)],
            downloads={"counterfactual": table, "counterfactual_mc_error": errors},
        )

    def _finding(self, name: str, table: pd.DataFrame, errors: pd.DataFrame) -> str:
        observed: Any = self.entry.sample.data[name]
        when = (table[0.5].xs(name) - observed).abs().idxmax()
        path = Estimate.at(table, errors, name, when)
        return (
            f"{self.context.with_unit(name)} would have differed most in {when}, at "
            f"{path.with_band()} in place of {rounded(observed[when], path.scale)}."
            f"{path.remark_on_error()}"
        )
