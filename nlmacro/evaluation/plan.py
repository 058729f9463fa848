"""Checking what a user asks of a backtest, and dealing it into jobs."""

import dataclasses
import inspect
import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from nlmacro.data.midas import as_tables
from nlmacro.data.timeline import Timeline
from nlmacro.errors import InputError, brief, check_choice, check_count
from nlmacro.evaluation.jobs import KINDS, Job
from nlmacro.models.base import Estimator
from nlmacro.models.qr.direct import DirectModel
from nlmacro.results.requests import names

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

    def jobs(self, name: str, model: Any, columns: object, options: object) -> list[Job]:
        if not isinstance(model, KINDS):
            given = "a class" if isinstance(model, type) else brief(model)
            raise InputError(f"{name!r} must be a model that has not been fitted, not {given}.")
        if isinstance(model, DirectModel) and model.target != self.target:
            raise InputError(
                f"{name!r} predicts {model.target!r}, and the target is {self.target!r}."
            )
        data, settings = self._columns(name, model, columns), _checked_options(name, model, options)
        runs, once = self._runs(1, 0), False
        if isinstance(model, DirectModel):
            for column in model._required:
                check_choice(f"column for {name!r}", column, data.columns)
            if once := self.refit > 1:
                runs = self._runs(self.refit, self.periods[0] - 1)
            elif model._starts_warm(settings):
                runs = self._runs(RUN, 0)
        job = Job(
            name,
            model,
            settings,
            data,
            self.target,
            self.horizons,
            (),
            self.window,
            self.seed,
            once,
        )
        return [dataclasses.replace(job, data=data[: run[-1] + 1], origins=run) for run in runs]

    def _runs(self, length: int, first: int) -> list[tuple[int, ...]]:
        groups = itertools.groupby(self.origins.tolist(), lambda at: (at - first) // length)
        return [tuple(run) for _, run in groups]

    def _columns(self, name: str, model: Any, columns: object) -> pd.DataFrame:
        if not isinstance(model, Estimator | DirectModel):
            return self.data[[self.target]]
        if columns is None:
            return self.data
        for column in (chosen := names(columns, "columns")):
            check_choice(f"column for {name!r}", column, self.data.columns)
        if self.target not in chosen:
            raise InputError(f"The `columns` of {name!r} must include the target, {self.target!r}.")
        return self.data[chosen]


def checked_horizons(horizons: object, models: Mapping[str, Any]) -> tuple[int, ...]:
    if horizons is None:
        horizons = [m.horizon for m in models.values() if isinstance(m, DirectModel)] or 1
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


def _checked_options(name: str, model: Any, options: Any) -> dict[str, Any]:
    if not isinstance(options, Mapping | None):
        raise InputError(f"The `options` of {name!r} must be a dict of arguments for its `fit`.")
    options = dict(options or {})
    if "exog" in options:
        raise InputError("A backtest takes no `exog`, whose later values an origin cannot know.")
    if "checkpoint" in options:
        raise InputError("Pass `checkpoint` to `backtest` itself, not in the `options` of a model.")
    for option in options:
        known = list(inspect.signature(model.fit).parameters)[1:] if hasattr(model, "fit") else []
        if not known:
            raise InputError(f"{name!r} takes no `options`.")
        check_choice(f"option for {name!r}", option, known)
    if "high_frequency" in options:
        options["high_frequency"] = as_tables(options["high_frequency"])
    return options
