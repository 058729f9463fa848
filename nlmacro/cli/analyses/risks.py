"""Growth-at-risk: the tail of a quantile regression's forecast."""

import numpy as np

from nlmacro.cli import study
from nlmacro.cli.analyses.context import Context, rounded
from nlmacro.cli.models import chosen
from nlmacro.cli.report import Section
from nlmacro.errors import InputError
from nlmacro.quantiles.distribution import spans_the_bulk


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
        last, scale = table.loc[when], np.ptp(forecast.quantiles([0.05, 0.95]).loc[when]) / 2
        side, share = ("below", keys.level) if keys.level <= 0.5 else ("above", 1 - keys.level)
        finding = (
            f"{self.context.with_unit(fit.model.target)} is expected at "
            f"{rounded(last['median'], scale)} in {last.name}. With a chance of "
            f"{100 * share:.3g}% it is {side} {rounded(last['at_risk'], scale)}, and then averages "
            f"{rounded(last['shortfall'], scale)}. The chance that it is below {keys.below:g} is "
            f"{last['probability']:.0%}."
        )
        text = (
            f"The model is {self.entry.name!r}. With many predictors its bands tend to be too "
            "narrow, which a backtest would show. The far tail is extrapolated."
        )
        figures = [forecast.plot(), forecast.plot_densities([last.name], level=keys.level)]
        downloads = {"risks": table.join(forecast.quantiles())}
        if keys.drivers:
            figures.append((drivers := fit.drivers()).plot())
            downloads["drivers"] = drivers.to_frame()
        return Section(
            keys.title or f"Tail risk: {self.name}",
            [keys.text, text],
            [finding],
            figures,
            None,
            downloads,
        )
