"""Forecasting the past with only what was known at the time."""

import contextlib
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from nlmacro.data.predictors import panel_sample
from nlmacro.data.timeline import Timeline
from nlmacro.errors import (
    InputError,
    ModelWarning,
    NlmacroWarning,
    check_choice,
    check_count,
    check_flag,
    check_seed,
    warn,
)
from nlmacro.evaluation.cache import ForecastCache, can_be_cached
from nlmacro.evaluation.execution import check_executor, finished
from nlmacro.evaluation.jobs import Job, OriginForecast
from nlmacro.evaluation.plan import (
    Plan,
    by_model,
    check_models,
    checked_horizons,
    periods_and_origins,
)
from nlmacro.evaluation.result import Backtest
from nlmacro.quantiles.distribution import LEVELS
from nlmacro.quantiles.forecast import checked_levels
from nlmacro.runtime.progress import progress_bar

Forecasts = dict[tuple[str, int], OriginForecast]


def backtest(
    models: Mapping[str, Any],
    data: pd.DataFrame,
    target: str,
    start: object,
    end: object = None,
    horizons: Sequence[int] | int | None = None,
    executor: Any = None,
    *,
    window: int | None = None,
    every: int = 1,
    refit: int = 1,
    columns: Mapping[str, Sequence[str]] | None = None,
    options: Mapping[str, Mapping[str, Any]] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    seed: int = 0,
    progress: bool = True,
    quantiles: Sequence[float] = (),
    average: bool | None = None,
) -> Backtest:
    """Fit each model at each origin on the rows up to it, and keep its forecasts of the target.

    Args:
        models: By name: VARs, quantile regressions, `HistoricalQuantiles` or `Autoregression`.
        data: The panel.
        target: The column to forecast.
        start: The first period to forecast.
        end: The last: by default the target's last known value. It may lie beyond the data.
        horizons: How many periods ahead. By default those of the quantile regressions, or 1.
            Each model is fitted for all of them.
        executor: A `concurrent.futures.Executor` or a Dask client.
        window: The most rows that a fit gets. By default it gets all up to its origin.
        every: Take only every so many origins, counted from the period before `start`.
        refit: Fit quantile regressions only once in so many periods, counted likewise. In between,
            the last fit predicts from the origin's data. Other models are always fitted.
        columns: By model, those of the data that it uses. By default all.
        options: By model, arguments for its `fit`.
        checkpoint: A folder that keeps finished origins, so that a second call goes on from there.
        seed: The same seed gives the same forecasts.
        progress: Whether to show a progress bar.
        quantiles: Levels to forecast besides 0.05, 0.10, ..., 0.95, such as `[0.01, 0.99]`.
        average: Whether every model forecasts the mean of the periods through each horizon. By
            default they do if any quantile regression has `average=True`.

    Returns:
        A `Backtest`.

    Examples:
        >>> models = {"ar": nm.Autoregression(), "history": nm.HistoricalQuantiles()}
        >>> nm.backtest(models, y, "GDPC1", start="2015Q1").scores()["periods"].tolist()
        [20, 20]
    """
    check_executor(executor)
    rules: dict[str, Any] = {"window": window, "every": every, "refit": refit, "seed": seed}
    rules |= {"quantiles": quantiles, "average": average}
    work = planned(
        models, data, target, start, end, horizons, columns=columns, options=options, **rules
    )
    return run_plan(*work, executor, checkpoint, progress)


def planned(
    models: Mapping[str, Any],
    data: pd.DataFrame,
    target: str,
    start: object,
    end: object,
    horizons: object,
    *,
    window: int | None,
    every: int,
    refit: int,
    columns: object,
    options: object,
    seed: int,
    quantiles: object,
    average: object,
) -> tuple[Plan, list[Job]]:
    """All checks, and no fit."""
    check_models(models)
    panel, steps = panel_sample(data, None).data, checked_horizons(horizons, models)
    target = str(target) if isinstance(target, int) else target
    check_choice("target", target, panel.columns)
    rows = periods_and_origins(panel[target], start, end, steps, check_count("every", every))
    window = None if window is None else check_count("window", window)
    more: Any = (
        checked_levels(quantiles, "quantiles") if np.size(np.array(quantiles, object)) else []
    )
    if average is None:
        average = any(model.predicts_average for model in models.values())
    outcome = tuple(np.union1d(LEVELS, np.round(more, 12)).tolist()), check_flag("average", average)
    plan = Plan(
        panel, target, steps, *rows, window, check_seed(seed), check_count("refit", refit), *outcome
    )
    columns, options = by_model("columns", columns, models), by_model("options", options, models)
    return plan, [
        job
        for name, model in models.items()
        for job in plan.jobs(name, model, columns.get(name), options.get(name))
    ]


def run_plan(
    plan: Plan,
    jobs: list[Job],
    executor: Any,
    checkpoint: str | os.PathLike[str] | None,
    progress: bool,
) -> Backtest:
    names = list(dict.fromkeys(job.name for job in jobs))
    cache = None if checkpoint is None else ForecastCache(checkpoint)
    for name in dict.fromkeys(job.name for job in jobs if cache and not can_be_cached(job)):
        warn(
            f"{name!r} holds your own code, prior or optimiser, so `checkpoint` cannot keep it.",
            ModelWarning,
        )
    values, remarks = _assemble(plan, names, _forecasts(jobs, executor, cache, progress))
    _report(values, remarks, len(plan.origins))
    return Backtest(values, plan.data[plan.target], remarks, plan.average)


def _forecasts(
    jobs: list[Job], executor: Any, cache: ForecastCache | None, progress: bool
) -> Forecasts:
    forecasts: Forecasts = {}

    def add(job: Job, found: list[OriginForecast]) -> None:
        forecasts.update(zip([(job.name, at) for at in job.origins], found, strict=True))
        bar.update(len(found))

    total, left = sum(len(job.origins) for job in jobs), []
    with progress_bar("Backtest", total, "origin", progress) as bar:
        for job in jobs:
            if cache and (kept := cache.fetch(job)):
                add(job, kept)
            else:
                left.append(job)
        with contextlib.closing(finished(left, executor)) as results:
            for job, found in results:
                add(job, found)
                try:
                    if cache:
                        cache.keep(job, found)
                except OSError as error:
                    cache = None
                    warn(f"`checkpoint` keeps no more origins: {error}", NlmacroWarning)
    return forecasts


def _assemble(
    plan: Plan, names: list[str], forecasts: Forecasts
) -> tuple[xr.DataArray, pd.DataFrame]:
    """The quantiles, and a row for each error and warning."""
    timeline, remarks = Timeline(plan.data.index[0]), []
    values = np.full((len(names), len(plan.horizons), len(plan.periods), len(plan.levels)), np.nan)
    for (i, name), origin in ((pair, at) for pair in enumerate(names) for at in plan.origins):
        quantiles, warnings, error = forecasts[name, origin]
        said = dict.fromkeys([("error", error)] * bool(error) + warnings)
        remarks += [(name, timeline.label(origin), *remark) for remark in said]
        for j, horizon in enumerate(plan.horizons if quantiles else ()):
            values[i, j, plan.periods == origin + horizon] = quantiles[plan.target][j]
    time = timeline.labels(plan.periods)
    labels = {
        "model": names,
        "horizon": list(plan.horizons),
        "time": time,
        "quantile": list(plan.levels),
    }
    table = pd.DataFrame(remarks, columns=["model", "origin", "kind", "message"])
    return xr.DataArray(values, labels), table


def _report(values: xr.DataArray, table: pd.DataFrame, origins: int) -> None:
    failures = table[table["kind"] == "error"]
    if len(failures) and values.isnull().all():
        raise InputError(f"Every origin failed. The last said: {failures['message'].iloc[-1]}")
    for (name, kind), remarks in table.groupby(["model", "kind"], sort=False):
        what, where = ("failed", "failures") if kind == "error" else ("warned", "warnings")
        effect = " No model is scored where one has no forecast." * (kind == "error")
        kinds = {category.__name__: category for category in NlmacroWarning.__subclasses__()}
        warn(
            f"{name!r} {what} at {remarks['origin'].nunique()} of {origins} origins: see "
            f"`{where}`. In {remarks['origin'].iloc[-1]}: {remarks['message'].iloc[-1]}{effect}",
            kinds.get(str(kind), ModelWarning),
        )
