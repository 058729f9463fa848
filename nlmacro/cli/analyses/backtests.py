"""How well the models would have forecast."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from nlmacro.cli import study
from nlmacro.cli.analyses.context import Context
from nlmacro.cli.report import charts
from nlmacro.cli.report.numbers import Estimates
from nlmacro.cli.report.section import Section, Table
from nlmacro.errors import InputError, check_choice, within
from nlmacro.evaluation.backtesting import planned, run_plan
from nlmacro.evaluation.jobs import Job
from nlmacro.evaluation.plan import Plan
from nlmacro.evaluation.result import Backtest
from nlmacro.models.built_in import BENCHMARKS
from nlmacro.plots.style import BLUE
from nlmacro.results.tables import QUANTILES

TAIL = 0.05


class BacktestAnalysis:
    def __init__(self, name: str, keys: study.Backtest, context: Context) -> None:
        self.name, self.keys, self.context, models = name, keys, context, context.models
        known: dict[str, Any] = BENCHMARKS | {name: own.model for name, own in models.items()}
        names = [keys.benchmark, *(keys.models or models)]
        for model in names:
            check_choice("model", model, known)
        own = {model: models[model] for model in names if model in models}
        if with_exog := [model for model, entry in own.items() if entry.exog is not None]:
            raise InputError(
                f"{with_exog[0]!r} has `exog`, whose later values an origin cannot know."
            )
        if len(set(names)) < 2:
            raise InputError("`models` needs one besides the benchmark.")
        for model in keys.recalibrate:
            check_choice("model to recalibrate", model, names)
        for model in keys.pool:
            check_choice("model to pool", model, [*names, *map(_recalibrated, keys.recalibrate)])
        self.plan = planned(
            {model: known[model] for model in names},
            context.span(),
            keys.target,
            keys.start,
            keys.end,
            keys.horizons,
            window=keys.window,
            every=keys.every,
            refit=keys.refit,
            columns={model: list(entry.data) for model, entry in own.items()},
            options={model: entry.options for model, entry in own.items()},
            seed=context.study.seed,
            quantiles=keys.quantiles,
            average=keys.average,
        )

        self._check_last_origin(*self.plan)

    @staticmethod
    def _check_last_origin(plan: Plan, jobs: list[Job]) -> None:
        """If even that has too few rows, all would fail."""
        if plan.data[plan.target].iloc[plan.periods[0] :].isna().all():
            raise InputError("No period from `start` on has an outcome to score.")
        for job in {job.name: job for job in jobs}.values():
            with within(repr(job.name)):
                job.model.check(job.known_at(job.origins[-1]).data, **job.options)

    def run(self) -> Section:
        keys = self.keys
        result = run_plan(*self.plan, None, self.context.checkpoints / "backtests", True)
        for model in keys.recalibrate:
            result = result.recalibrate(model, _recalibrated(model))
        result = result.pool(keys.pool) if keys.pool else result
        by_quantile = result.quantile_tests(keys.benchmark)
        scores, relative = result.scores(), result.compare(keys.benchmark)
        table = pd.DataFrame(
            {
                "Error over the benchmark's": relative["crps"],
                "p-value": relative["p_crps"],
                "90% range holds": scores["coverage_90"],
                "Periods": scores["periods"],
            }
        )
        label, context = self.context.label(keys.target), self.context
        text = f"Each model forecasts {label} with only the data that came before."
        text += " Each forecast is of the average over its periods." * self.plan[0].average
        method = (
            "The error is the CRPS, which judges the whole distribution of a forecast. A p-value "
            "under 0.05 says that a gap to the benchmark is unlikely to be chance."
        )
        formats = dict(zip(table, ["{:.2f}", "{:.2f}", "{:.0%}", "{:.0f}"], strict=True))
        cells = table.apply(lambda own: own.map(formats[own.name].format, na_action="ignore"))
        cells.index = [f"{model}\n{context.periods(steps)} ahead" for model, steps in table.index]
        rivals = table.drop(keys.benchmark, level="model").groupby("horizon")
        return Section(
            keys.title or f"Backtest: {self.name}",
            question=[keys.text, text],
            answers=[text for _, rows in rivals for text in self._answers(rows, by_quantile)],
            views=[
                self._view(result, *row)
                for row in sorted(table.index, key=lambda row: row[0] == keys.benchmark)
            ],
            figures=[context.shaded(result.plot(keys.benchmark)), result.plot_calibration()],
            table=Table(f"The benchmark is {keys.benchmark!r}.", cells.fillna("")),
            method=[method],
            downloads={
                "scores": scores.join(relative.add_prefix("relative_")),
                "backtest_quantiles": by_quantile,
                "backtest": result.to_frame(),
            },
        )

    def _view(self, result: Backtest, model: str, horizon: int) -> charts.View:
        forecast, series = result.forecast(model, horizon), self.context.series(self.keys.target)
        quantiles, outcomes = forecast.quantiles(QUANTILES), forecast.to_frame()["outcome"]
        path = Estimates(quantiles, 0 * quantiles)
        traces = [charts.fan("Forecast", BLUE, path), charts.observed(outcomes, "Outcome")]
        choices = {"Model": model, "Backtest": self.name, "Ahead": self.context.periods(horizon)}
        return charts.View(choices, [charts.series_panel(series, traces, [series.name])])

    def _answers(self, rows: pd.DataFrame, by_quantile: pd.DataFrame) -> Iterator[str]:
        best: Any = rows.iloc[int(rows.iloc[:, 0].argmin())]
        (model, horizon), (ratio, p_value, coverage, periods) = best.name, best
        verdict = "which is unlikely to be chance" if p_value < 0.05 else "which may be chance"
        yield (
            f"{self.context.periods(horizon)} ahead, the model {model!r}"
            f"{' does best, and' * (len(rows) > 1)} has an error {abs(ratio - 1):.0%} "
            f"{'below' if ratio < 1 else 'above'} that of the benchmark {self.keys.benchmark!r}, "
            f"{verdict}. Its 90% range held {coverage:.0%} of {periods:.0f} outcomes."
        )
        tail: Any = by_quantile.loc[model, horizon, TAIL]  # type: ignore[index]
        verdict = "too far off to be" if tail["p_coverage"] < 0.05 else "a gap that may be"
        yield (
            f"Of the outcomes, {tail['share_below']:.0%} fell below its {TAIL:.0%} quantile: "
            f"{verdict} chance. That quantile's error is {tail['relative']:.2f} times the "
            "benchmark's."
        )


def _recalibrated(model: str) -> str:
    return f"{model}, recalibrated"
