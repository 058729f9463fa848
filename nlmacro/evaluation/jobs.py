"""The work of a backtest: one model at a few origins. A fit gets no row after its origin."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nlmacro.data.timeline import Timeline
from nlmacro.errors import InputError, collected_warnings
from nlmacro.evaluation.naive import Autoregression, HistoricalQuantiles
from nlmacro.models.base import Estimator
from nlmacro.models.qr.direct import LEVELS, DirectModel
from nlmacro.models.qr.fit import QuantileFit
from nlmacro.models.qr.padding import ROUND_ROWS
from nlmacro.sampling.compiling import release_if_crowded

KINDS = Estimator, DirectModel, HistoricalQuantiles, Autoregression
FEWEST_PATHS = 4000


class Answer(NamedTuple):
    """Of one model at one origin. It is plain data, which any process or file can hold."""

    quantiles: dict[str, list[list[float]]]
    """By variable: (horizon, level). A VAR gives all its variables."""
    warnings: list[tuple[str, str]]
    error: str | None = None
    """Horizons that it did not touch still have their quantiles."""


@dataclasses.dataclass(frozen=True)
class Job:
    name: str
    model: Any
    options: dict[str, Any]
    data: pd.DataFrame
    """Through the last origin."""
    target: str
    horizons: tuple[int, ...]
    origins: tuple[int, ...]
    window: int | None
    seed: int
    fits_once: bool = False
    """Whether the fit at the first origin serves the later ones."""

    def known_at(self, origin: int) -> tuple[pd.DataFrame, dict[str, Any]]:
        """The data, and the options of `fit`."""
        data = self.data.iloc[max(origin + 1 - (self.window or origin + 1), 0) : origin + 1]
        if isinstance(self.model, Estimator):
            data = data.iloc[np.argmax(data.notna().all(axis=1)) :]
        options = dict(self.options)
        if (fast := options.get("high_frequency")) is not None:
            end = pd.PeriodIndex(data.index)[-1].end_time
            options["high_frequency"] = [t[pd.PeriodIndex(t.index).end_time <= end] for t in fast]
        return data, options

    def seed_at(self, origin: int) -> int:
        """It depends on the origin's period alone, and not on which others are run."""
        number = int(self.data.index[origin : origin + 1].astype("int64")[0])
        return int(np.random.SeedSequence([self.seed, number % 2**32]).generate_state(1)[0])


def run(job: Job) -> list[Answer]:
    steps: list[Callable[[int], dict[str, np.ndarray]]] = [partial(_iterated, job)]
    if isinstance(job.model, DirectModel):
        steps = [_Direct(job, job.model._for_horizon(horizon)) for horizon in job.horizons]
    answers = [_answer(job, origin, steps) for origin in job.origins]
    release_if_crowded()
    return answers


def failure(error: BaseException) -> Answer:
    return Answer({}, [], str(error) if isinstance(error, InputError) else repr(error))


def _answer(job: Job, origin: int, steps: list[Callable[[int], dict[str, np.ndarray]]]) -> Answer:
    """Each step forecasts as many of the horizons."""
    quantiles: dict[str, list[list[float]]] = {}
    message = None
    with collected_warnings() as warnings:
        for step in steps:
            try:
                if not np.isfinite((found := step(origin))[job.target]).all():
                    raise InputError("The forecast is not finite.")
            except Exception as error:  # one origin or horizon must not cost the others
                nothing = np.full((len(job.horizons) // len(steps), len(LEVELS)), np.nan)
                found, message = {job.target: nothing}, failure(error).error
            for name, values in found.items():
                quantiles.setdefault(name, []).extend(values.tolist())
    return Answer(quantiles, warnings, message)


@dataclasses.dataclass
class _Direct:
    """A quantile regression for one horizon, on its way through a job's origins."""

    job: Job
    model: DirectModel
    fit: QuantileFit | None = None

    def __call__(self, origin: int) -> dict[str, np.ndarray]:
        data, options = self.job.known_at(origin)
        if self.fit is not None and self.job.fits_once:
            forecast = self.fit.predict(data[-1:], high_frequency=options.get("high_frequency"))
        else:
            self.fit = self.model._fit_quietly(data, self.job.seed_at(origin), options)
            forecast = self.fit.predict()
        return {self.job.target: forecast.quantiles().to_numpy()[-1:]}


def _iterated(job: Job, origin: int) -> dict[str, np.ndarray]:
    (data, options), steps = job.known_at(origin), np.array(job.horizons)
    if not isinstance(job.model, Estimator):
        table = job.model._quantiles(data[job.target].to_numpy(), steps.max(), LEVELS)
        return {job.target: table[steps - 1]}
    seed = job.seed_at(origin)
    fit = job.model._fit_quietly(data, seed, options, 1 if len(data) == job.window else ROUND_ROWS)
    # After a ragged edge, the forecast starts before the origin.
    steps += Timeline(fit.data.index[-1]).row(data.index[-1])
    paths = max(fit.posterior.sizes["chain"] * fit.posterior.sizes["draw"], FEWEST_PATHS)
    draws = fit.forecast(int(steps.max()), draws=paths, seed=seed).draws
    quantiles = np.quantile(draws.to_numpy()[:, steps - 1], LEVELS, axis=0)
    return dict(zip(fit.data.columns, quantiles.T, strict=True))
