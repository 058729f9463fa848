"""The work of a backtest: one model at a few origins. A fit gets no row after its origin."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nlmacro.errors import InputError, collected_warnings
from nlmacro.models.base import Model, Origin
from nlmacro.quantiles.distribution import LEVELS
from nlmacro.runtime.compiling import release_compiled_code


class OriginForecast(NamedTuple):
    """Of one model at one origin. It is plain data, which any process or file can hold."""

    quantiles: dict[str, list[list[float]]]
    """By variable: (horizon, level). A VAR gives all its variables."""
    warnings: list[tuple[str, str]]
    error: str | None = None
    """Horizons that it did not touch still have their quantiles."""


@dataclasses.dataclass(frozen=True)
class Job:
    name: str
    model: Model
    options: dict[str, Any]
    data: pd.DataFrame
    """Through the last origin."""
    origins: tuple[int, ...]
    target: str
    horizons: tuple[int, ...]
    window: int | None
    seed: int
    fits_once: bool = False
    """Whether the fit at the first origin serves the later ones."""
    levels: tuple[float, ...] = tuple(LEVELS.tolist())
    average: bool = False

    def known_at(self, origin: int) -> Origin:
        data = self.data.iloc[max(origin + 1 - (self.window or origin + 1), 0) : origin + 1]
        if self.model.is_var:
            data = data.iloc[np.argmax(data.notna().all(axis=1)) :]
        options = dict(self.options)
        if (fast := options.get("high_frequency")) is not None:
            end = pd.PeriodIndex(data.index)[-1].end_time
            options["high_frequency"] = [t[pd.PeriodIndex(t.index).end_time <= end] for t in fast]
        seed, rolling = self.seed_at(origin), len(data) == self.window
        return Origin(
            data, self.target, options, seed, rolling, not self.fits_once, self.levels, self.average
        )

    def seed_at(self, origin: int) -> int:
        """It depends on the origin's period alone, and not on which others are run."""
        number = int(self.data.index[origin : origin + 1].astype("int64")[0])
        return int(np.random.SeedSequence([self.seed, number % 2**32]).generate_state(1)[0])


def run(job: Job) -> list[OriginForecast]:
    """A direct model takes each horizon by itself, with a state of its own."""
    groups = [(h,) for h in job.horizons] if job.model.direct_horizon else [job.horizons]
    states: dict[tuple[int, ...], Any] = dict.fromkeys(groups)
    forecasts = [_forecast(job.model, job.known_at(origin), states) for origin in job.origins]
    release_compiled_code()
    return forecasts


def failure(error: BaseException) -> OriginForecast:
    return OriginForecast({}, [], str(error) if isinstance(error, InputError) else repr(error))


def _forecast(model: Model, origin: Origin, states: dict[tuple[int, ...], Any]) -> OriginForecast:
    quantiles: dict[str, list[list[float]]] = {}
    message = None
    with collected_warnings() as warnings:
        for horizons, state in states.items():
            try:
                found, states[horizons] = model.forecast_at(origin, horizons, state)
                if not np.isfinite(found[origin.target]).all():
                    raise InputError("The forecast is not finite.")
            except Exception as error:  # one origin or horizon must not cost the others
                nothing = np.full((len(horizons), len(origin.levels)), np.nan)
                found, message = {origin.target: nothing}, failure(error).error
            for name, values in found.items():
                quantiles.setdefault(name, []).extend(values.tolist())
    return OriginForecast(quantiles, warnings, message)
