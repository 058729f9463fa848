"""Quarterly series in the quarters that are not yet published."""

from nlmacro.cli import study
from nlmacro.cli.analyses.context import ANSWERS, Context
from nlmacro.cli.analyses.scenarios import ScenarioAnalysis
from nlmacro.cli.models import chosen
from nlmacro.cli.report import charts
from nlmacro.cli.report.numbers import Estimates
from nlmacro.cli.report.section import Section, medians_table
from nlmacro.errors import InputError, check_choice
from nlmacro.plots.style import RED
from nlmacro.results.history import observed_beside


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
        found, observed = Estimates.of(result), observed_beside(result)
        names = list(sample.quarterly)
        text = f"The data run through {sample.data.index[-1]}."
        text += f" Later months follow the scenario {keys.scenario!r}." * bool(self.given)
        paths = {self.context.series(name): found.where(variable=name) for name in names}
        answers = [
            f"{series.subject} is expected in {quarter} at {then.with_range(series.unit)}."
            for series, path in paths.items()
            for quarter, then in zip(path.medians.index, path.rows(), strict=True)
            if then.scale
        ]
        panels = [
            charts.series_panel(
                series,
                [charts.observed(observed[series.name]), charts.fan("Nowcast", RED, path)],
                names,
            )
            for series, path in paths.items()
        ]
        time, choices = (
            result.draws.indexes["time"],
            {"Model": self.entry.name, "Nowcast": self.name},
        )
        return Section(
            keys.title or f"Nowcast: {self.name}",
            question=[keys.text, text],
            answers=answers[:ANSWERS],
            views=[charts.View(choices, panels, start=charts.positions(time)[0])],
            figures=[self.context.shaded(result.plot(), time)],
            table=medians_table("Central estimates.", {own.label: paths[own] for own in paths}),
            simulated=found,
            downloads=found.files("nowcast"),
        )
