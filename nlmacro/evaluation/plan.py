"""Checking what a user asks of a backtest, and dealing it into jobs."""

import dataclasses
import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from nlmacro.data.midas import as_tables
from nlmacro.data.timeline import Timeline
from nlmacro.errors import InputError, brief, check_choice, check_count, within
from nlmacro.evaluation.jobs import Job
from nlmacro.models.base import Model
from nlmacro.results.arguments import names

# A quantile regression's origins go in runs of so many rows, each starting from the one before.
RUN = 8


@dataclasses.dataclass(frozen=True)
class Plan:
    data: pd.DataFrame
    target: str
    horizons: tuple[int, ...]
    periods: np.ndarray
    """The rows to forecast. The last may lie beyond the data."""
    origins: np.ndarray
    window: int | None
    seed: int
    refit: int
    levels: tuple[float, ...]
    average: bool

    def jobs(self, name: str, model: Model, columns: object, options: object) -> list[Job]:
        data, settings = self._columns(name, model, columns), _checked_options(name, model, options)
        if once := bool(model.direct_horizon) and self.refit > 1:
            runs = self._runs(self.refit, self.periods[0] - 1)
        else:
            runs = self._runs(RUN if model.starts_warm(settings) else 1, 0)
        shared = self.target, self.horizons, self.window, self.seed, once, self.levels, self.average
        return [Job(name, model, settings, data[: run[-1] + 1], run, *shared) for run in runs]

    def _runs(self, length: int, first: int) -> list[tuple[int, ...]]:
        groups = itertools.groupby(self.origins.tolist(), lambda at: (at - first) // length)
        return [tuple(run) for _, run in groups]

    def _columns(self, name: str, model: Model, columns: object) -> pd.DataFrame:
        with within(repr(name)):
            required = model.required_columns(self.target)
        if model.is_univariate:
            return self.data[required]
        chosen = list(self.data.columns) if columns is None else names(columns, "columns")
        for column in chosen:
            check_choice(f"column for {name!r}", column, self.data.columns)
        if self.target not in chosen:
            raise InputError(f"The `columns` of {name!r} must include the target, {self.target!r}.")
        for column in required:
            check_choice(f"column for {name!r}", column, chosen)
        return self.data[chosen]


def check_models(models: object) -> None:
    if not (isinstance(models, Mapping) and models and all(isinstance(n, str) for n in models)):
        raise InputError("`models` must be a dict by name, like {'ar': nm.Autoregression()}.")
    for name, model in models.items():
        if not isinstance(model, Model):
            given = "a class" if isinstance(model, type) else brief(model)
            raise InputError(f"{name!r} must be a model that has not been fitted, not {given}.")


def checked_horizons(horizons: object, models: Mapping[str, Model]) -> tuple[int, ...]:
    if horizons is None:
        horizons = [m.direct_horizon for m in models.values() if m.direct_horizon] or 1
    listed = np.atleast_1d(np.array(horizons, object)).tolist()
    if not listed:
        raise InputError("`horizons` is empty.")
    return tuple(sorted({check_count("horizons", horizon) for horizon in listed}))


def periods_and_origins(
    target: pd.Series, start: object, end: object, horizons: tuple[int, ...], every: int
) -> tuple[np.ndarray, np.ndarray]:
    timeline, last = Timeline(target.index[0]), len(target) - 1
    if not len(known := np.flatnonzero(target.notna())):
        raise InputError(f"The target {target.name!r} has no values.")
    first = timeline.row_within(start, horizons[-1], last + horizons[-1], "start")
    final = known[-1] if end is None else timeline.row_within(end, 0, last + horizons[-1], "end")
    if final < first:
        raise InputError(f"The backtest would end in {timeline.label(final)}, before its `start`.")
    periods = np.arange(first, final + 1)
    origins = np.unique(np.subtract.outer(periods, horizons))
    if not len(origins := origins[(origins <= last) & ((origins - first + 1) % every == 0)]):
        raise InputError("No origin in the data forecasts those periods. Lower `every` or `start`.")
    return periods, origins


def by_model(argument: str, given: object, models: Mapping[str, Any]) -> Mapping[str, Any]:
    if not isinstance(given, Mapping | None):
        raise InputError(f"`{argument}` must be a dict by the name of a model, not {given!r}.")
    for name in given or ():
        check_choice(f"model in `{argument}`", name, models)
    return given or {}


def _checked_options(name: str, model: Model, options: Any) -> dict[str, Any]:
    if not isinstance(options, Mapping | None):
        raise InputError(f"The `options` of {name!r} must be a dict of arguments for its `fit`.")
    options = dict(options or {})
    if "exog" in options:
        raise InputError("A backtest takes no `exog`, whose later values an origin cannot know.")
    if options.get("quarterly"):
        raise InputError("A backtest takes no `quarterly` series, whose months have no outcome.")
    if "checkpoint" in options:
        raise InputError("Pass `checkpoint` to `backtest` itself, not in the `options` of a model.")
    if options and not model.fit_defaults():
        raise InputError(f"{name!r} takes no `options`.")
    for option in options:
        check_choice(f"option for {name!r}", option, model.fit_defaults())
    if "high_frequency" in options:
        options["high_frequency"] = as_tables(options["high_frequency"])
    return options
