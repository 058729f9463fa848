"""Quarterly series in the quarters that are not yet published."""

from nlmacro.cli import study
from nlmacro.cli.analyses.context import FINDINGS, Context, Estimate, error_paragraph
from nlmacro.cli.analyses.scenarios import ScenarioAnalysis
from nlmacro.cli.models import chosen
from nlmacro.cli.report import Section, number
from nlmacro.errors import InputError, check_choice
from nlmacro.results.tables import written_medians


class NowcastAnalysis:
    def __init__(self, name: str, keys: study.Nowcast, context: Context) -> None:
        self.name, self.keys, self.context = name, keys, context
        self.entry, self.given = chosen(context.models, keys.model, is_var=True), {}
        if not self.entry.sample.quarterly:
            raise InputError(
                f"A nowcast needs a BVAR with `quarterly`, and {self.entry.name!r} has none."
            )
        if keys.scenario is not None:
            check_choice("scenario", keys.scenario, context.study.scenarios)
            own = context.study.scenarios[keys.scenario].model_copy(
                update={"model": self.entry.name}
            )
            stated = ScenarioAnalysis(keys.scenario, own, context)
            self.given = {"scenario": stated.scenario, "exog": stated.exog}

    def run(self) -> Section:
        keys, sample = self.keys, self.entry.sample
        result = self.entry.fit.nowcast(
            keys.ahead, draws=keys.draws, seed=self.entry.seed, **self.given
        )
        table, errors = result.quantiles(), result.mc_error()
        text = f"The model {self.entry.name!r} knows the months up to {sample.data.index[-1]}."
        text += f" It follows the scenario {keys.scenario!r}." * bool(self.given)
        findings = [
            f"{self.context.with_unit(name)} is expected at {found.with_band()} in {quarter}."
            f"{found.remark_on_error()}"
            for name, quarter in list(table.index)
            if (found := Estimate.at(table, errors, name, quarter)).scale
        ]
        return Section(
            keys.title or f"Nowcast: {self.name}",
            [keys.text, text, error_paragraph(table, errors)],
            findings[:FINDINGS],
            [result.plot()],
            written_medians(result.draws, errors, number).T,
            {"nowcast": table, "nowcast_mc_error": errors},
        )
