"""Growth-at-risk: the tail of a quantile regression's forecast."""

import numpy as np

from nlmacro.cli import study
from nlmacro.cli.analyses.context import Context
from nlmacro.cli.models import chosen
from nlmacro.cli.report import charts
from nlmacro.cli.report.numbers import Estimates, chance, rounded
from nlmacro.cli.report.section import Section
from nlmacro.data.predictors import outcomes_of
from nlmacro.errors import InputError
from nlmacro.plots.style import BLUE
from nlmacro.quantiles.distribution import spans_the_bulk
from nlmacro.results.tables import QUANTILES

MANY_PREDICTORS = 20


class RiskAnalysis:
    def __init__(self, name: str, keys: study.Risk, context: Context) -> None:
        self.name, self.keys, self.context = name, keys, context
        self.entry = chosen(context.models, keys.model, is_var=False)
        if not spans_the_bulk(np.array(self.entry.model.settings()["quantiles"])):
            raise InputError(
                "The model's `quantiles` are too few for a distribution. Leave them out."
            )

    def run(self) -> Section:
        keys, fit = self.keys, self.entry.fit
        forecast = fit.predict()
        table = forecast.at_risk(keys.level).assign(
            median=forecast.quantiles(0.5)[0.5], probability=forecast.probability(keys.below)
        )
        # Later rows rest on predictors that are mostly missing.
        when = fit.data[fit.model.target].last_valid_index() + fit.model.horizon
        last = table.loc[when]
        series = self.context.series(fit.model.target)
        side, share = ("below", keys.level) if keys.level <= 0.5 else ("above", 1 - keys.level)
        quantiles = forecast.quantiles(QUANTILES)
        path, span = Estimates(quantiles, 0 * quantiles), f"in {when}"
        then = path.at(time=when)
        if fit.model.predicts_average and fit.model.horizon > 1:
            span = f"on average over the {self.context.periods(fit.model.horizon)} through {when}"

        def written(value: float, scale: float = then.scale) -> str:
            return rounded(value, scale) + series.unit

        answers = [
            f"{series.subject} is expected {span} at {then.with_range(series.unit)}.",
            f"With a chance of {100 * share:.3g}% it is {side} {written(last['at_risk'])}, and in "
            f"those cases it averages {written(last['shortfall'])}.",
            f"The chance that it is below {written(keys.below, 0)} is "
            f"{chance(last['probability'])}.",
        ]
        text = f"The model is {self.entry.name!r}. The far tail is extrapolated."
        if fit.data.shape[1] > MANY_PREDICTORS:
            text += " With so many predictors, ranges tend to be too narrow. A backtest shows that."
        outcomes = outcomes_of(fit.data[series.name], fit.model.horizon, fit.model.predicts_average)
        traces = [charts.observed(outcomes.dropna()), charts.fan("Forecast", BLUE, path)]
        view = charts.View(
            {"Model": self.entry.name, "Risk": self.name},
            [charts.series_panel(series, traces, [series.name])],
            start=charts.positions(table.index)[0],
        )
        figures = [
            self.context.shaded(forecast.plot()),
            forecast.plot_densities([when], level=keys.level),
        ]
        downloads = {"risks": table.join(forecast.quantiles())}
        if keys.drivers:
            figures.append((drivers := fit.drivers()).plot())
            downloads["drivers"] = drivers.to_frame()
        return Section(
            keys.title or f"Tail risk: {self.name}",
            question=[keys.text],
            answers=answers,
            views=[view],
            figures=figures,
            method=[text],
            downloads=downloads,
        )
