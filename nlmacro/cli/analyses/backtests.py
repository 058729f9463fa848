"""How well the models would have forecast."""

from typing import Any

import pandas as pd

from nlmacro.cli import study
from nlmacro.cli.analyses.context import Context
from nlmacro.cli.report import Section
from nlmacro.errors import InputError, check_choice, within
from nlmacro.evaluation.backtesting import planned, run_plan
from nlmacro.evaluation.jobs import Job
from nlmacro.evaluation.plan import Plan
from nlmacro.models.built_in import BENCHMARKS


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
        scores, relative = result.scores(), result.compare(keys.benchmark)
        table = pd.DataFrame(
            {
                "Error over the benchmark's": relative["crps"],
                "p-value": relative["p_crps"],
                "90% band covers": scores["coverage_90"],
                "Periods": scores["periods"],
            }
        )
        text = (
            f"Each model forecasts {self.context.label(keys.target)} with only the data up to "
            "each origin. The error is the CRPS, which judges the whole distribution, and the "
            f"benchmark is {keys.benchmark!r}. Rows are by model and periods ahead."
        )
        text += " Each forecast is of the average over its periods." * self.plan[0].average
        rivals = table.drop(keys.benchmark, level="model").groupby("horizon")
        return Section(
            keys.title or f"Backtest: {self.name}",
            [keys.text, text],
            [self._finding(rows) for _, rows in rivals],
            [result.plot(keys.benchmark), result.plot_calibration()],
            table,
            {
                "scores": scores.join(relative.add_prefix("relative_")),
                "backtest_quantiles": result.quantile_tests(keys.benchmark),
                "backtest": result.to_frame(),
            },
        )

    def _finding(self, rows: pd.DataFrame) -> str:
        best: Any = rows.iloc[int(rows.iloc[:, 0].argmin())]
        (model, horizon), (ratio, p_value, coverage, periods) = best.name, best
        verdict = "which is significant at 5%" if p_value < 0.05 else "which may be chance"
        return (
            f"{horizon} period{'s' * int(horizon > 1)} ahead, {model!r}"
            f"{' does best, and' * (len(rows) > 1)} has an error {abs(ratio - 1):.0%} "
            f"{'below' if ratio < 1 else 'above'} that of {self.keys.benchmark!r}, {verdict}. Its "
            f"90% band held {coverage:.0%} of {periods:.0f} outcomes."
        )
