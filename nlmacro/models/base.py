"""What every estimated VAR must supply, and the `fit` that it gets for that."""

import abc
import dataclasses
import inspect
import os
from collections.abc import Iterable, Iterator
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from nlmacro.data.sample import Sample, estimable, observed_sample
from nlmacro.errors import ConvergenceWarning, InputError, ModelWarning, warn
from nlmacro.models.design import Variables
from nlmacro.models.resuming import with_checkpoint
from nlmacro.results.fit import Fit
from nlmacro.sampling.memory import check_memory
from nlmacro.sampling.runner import Draws, Schedule
from nlmacro.simulation.contract import PosteriorLaw

RUN_LONGER = "To run longer, set `until_converged=True`. `fit.summary()` has the details."
CAPPED = (
    "The chains have reached their cap: raise `max_sweeps`, or `draws` if those are few. "
    "`fit.summary()` has the details."
)


def as_posterior(variables: Variables, schedule: Schedule) -> xr.Dataset:
    if not all(np.isfinite(values).all() for _, values in variables.values()):
        raise InputError(
            "The sampler broke down, which happens when some combination of the series has almost "
            "no error. Look for near-identities among the columns of `y` and `exog`."
        )
    named = {name: (("chain", "draw", *dims), values) for name, (dims, values) in variables.items()}
    return xr.Dataset(named, attrs=schedule.attrs)


class Estimate(NamedTuple):
    """The state of a fit at the end of a round of its chains."""

    fit: Fit
    warnings: list[str]
    """Signs that the model or a setting does not suit the data."""


class Estimator(abc.ABC):
    """Any VAR that is fitted by running chains. It meets the protocol `results.fit.Model`."""

    _holds_code: ClassVar[bool] = False
    _fit_class: ClassVar[type[Fit]] = Fit
    lags: int

    def fit(
        self,
        y: pd.DataFrame,
        exog: pd.DataFrame | pd.Series | None = None,
        draws: int = 1000,
        warmup: int = 1000,
        thin: int = 1,
        chains: int = 2,
        seed: int = 0,
        progress: bool = True,
        checkpoint: str | os.PathLike[str] | None = None,
        *,
        until_converged: bool = False,
        max_sweeps: int | None = None,
    ) -> Fit:
        """Sample the posterior, and warn if the chains have not converged.

        Args:
            y: The series, a column each, on consecutive periods.
            exog: Regressors that enter every equation in the same period. Rows after the end of
                `y` are kept for forecasts.
            draws: Draws kept per chain.
            warmup: Sweeps discarded at the start of each chain.
            thin: Sweeps from one kept draw to the next.
            chains: Independent chains, run side by side on the available cores.
            seed: The same seed gives the same draws.
            progress: Whether to show a progress bar.
            checkpoint: A folder that keeps the chains as they run. The same call then goes on
                from there, and gives the draws of an unbroken run.
            until_converged: While the chains have not converged, run them for as long again and
                keep every second draw. The result is that of a fit with a larger `thin`.
            max_sweeps: The cap on a chain's sweeps, warm-up included. By default `thin` may grow
                64-fold.
        """
        schedule = Schedule.checked(draws, warmup, thin, chains, seed)
        schedule = schedule.extensible(until_converged, max_sweeps)
        sample = self._sample(y, exog, schedule)
        return self._estimate(sample, with_checkpoint(schedule, checkpoint, self, sample), progress)

    def _fit_quietly(
        self, y: pd.DataFrame, seed: int, options: dict[str, Any], round_to: int
    ) -> Fit:
        """As a backtest does. The user's `options` come first."""
        given = inspect.signature(self.fit).bind(y, **{"seed": seed, "progress": False} | options)
        given.apply_defaults()
        schedule = Schedule.checked(*(given.arguments[name] for name in Schedule._fields[:5]))
        schedule = schedule.extensible(*map(given.arguments.get, ("until_converged", "max_sweeps")))
        sample = dataclasses.replace(self._sample(y, None, schedule), round_to=round_to)
        return self._estimate(sample, schedule, given.arguments["progress"])

    def _sample(self, y: object, exog: object, schedule: Schedule) -> Sample:
        sample = observed_sample(y, exog, self._memory)
        rows, n = len(sample.rows), len(sample.variables)
        per_draw, per_chain = self._bytes(rows, n, n * self._memory + sample.exog.shape[1] + 1)
        per_draw += per_draw // 2 * bool(schedule.doublings)  # the half that an extension keeps
        check_memory(
            schedule.chains * (schedule.draws * per_draw + per_chain),
            f"This fit of {n:,} variables and {rows:,} rows",
            "Keep fewer `draws` with a larger `thin`, or make the model smaller.",
        )
        return estimable(sample)

    def _bytes(self, rows: int, n: int, regressors: int) -> tuple[int, int]:
        """Roughly, for each kept draw with its copies, and for each running chain."""
        return 16 * (2 * n * (regressors + n) + rows), 40 * regressors * (regressors + rows) + 10**6

    @property
    def _memory(self) -> int:
        """The first rows, which serve only as history."""
        return self.lags

    @classmethod
    def _restore(cls, settings: dict[str, Any]) -> "Estimator":
        """From the settings in a file."""
        return cls(**settings)

    def _estimate(self, sample: Sample, schedule: Schedule, progress: bool) -> Fit:
        """Run the chains on checked input, for as long as they need and may, and warn."""
        estimates = self._estimates(sample, schedule, progress)
        for _ in range(schedule.doublings):
            if not (estimate := next(estimates)).fit._mixing_failures():
                break
            del estimate  # its memory is free before the next round takes as much
        else:
            estimate = next(estimates)
        for failure in estimate.fit._mixing_failures():
            advice = CAPPED if schedule.until_converged else RUN_LONGER
            warn(" ".join(filter(None, [failure, self._remedy, advice])), ConvergenceWarning)
        for failure in estimate.fit._other_failures():
            warn(failure, ConvergenceWarning)
        for message in estimate.warnings:
            warn(message, ModelWarning)
        return estimate.fit

    @abc.abstractmethod
    def _estimates(self, sample: Sample, schedule: Schedule, progress: bool) -> Iterator[Estimate]:
        """One for each of `schedule.rounds()`, each made only when it is asked for."""

    @abc.abstractmethod
    def _law(self, draws: Draws, sample: Sample) -> PosteriorLaw:
        """The one-step law that simulates these posterior draws."""

    @abc.abstractmethod
    def _description(self) -> dict[str, Any]:
        """The model's `name` and `settings`, for a file."""

    @property
    def _remedy(self) -> str:
        """What helps this model's chains, other than running longer."""
        return ""

    def _parameters(self, names: Iterable[str]) -> list[str]:
        """Those of the posterior's variables whose every entry the summary lists."""
        return []
