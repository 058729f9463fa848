"""What all estimated VARs share: `fit`, and the checks before it."""

import abc
import dataclasses
import inspect
import os
from collections.abc import Iterable
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import xarray as xr

from nlmacro.data.sample import Sample, estimable, observed_sample
from nlmacro.errors import InputError
from nlmacro.models.noise import Variables
from nlmacro.models.resuming import with_checkpoint
from nlmacro.results.fit import Fit
from nlmacro.sampling.memory import check_memory
from nlmacro.sampling.runner import Schedule


def as_posterior(variables: Variables, schedule: Schedule) -> xr.Dataset:
    if not all(np.isfinite(values).all() for _, values in variables.values()):
        raise InputError(
            "The sampler broke down, which happens when some combination of the series has almost "
            "no error. Look for near-identities among the columns of `y` and `exog`."
        )
    named = {name: (("chain", "draw", *dims), values) for name, (dims, values) in variables.items()}
    return xr.Dataset(named, attrs=schedule.attrs)


class Estimator(abc.ABC):
    """Any VAR that is fitted by running chains."""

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
        """
        schedule = Schedule.checked(draws, warmup, thin, chains, seed)
        sample = self._sample(y, exog, schedule)
        return self._estimate(sample, with_checkpoint(schedule, checkpoint, self, sample), progress)

    def _fit_quietly(
        self, y: pd.DataFrame, seed: int, options: dict[str, Any], round_to: int
    ) -> Fit:
        """As a backtest does. The user's `options` come first."""
        given = inspect.signature(self.fit).bind(y, **{"seed": seed, "progress": False} | options)
        given.apply_defaults()
        schedule = Schedule.checked(*(given.arguments[name] for name in Schedule._fields[:5]))
        sample = dataclasses.replace(self._sample(y, None, schedule), round_to=round_to)
        return self._estimate(sample, schedule, given.arguments["progress"])

    def _sample(self, y: object, exog: object, schedule: Schedule) -> Sample:
        sample = observed_sample(y, exog, self._memory)
        rows, n = len(sample.rows), len(sample.variables)
        per_draw, per_chain = self._bytes(rows, n, n * self._memory + sample.exog.shape[1] + 1)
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

    @abc.abstractmethod
    def _estimate(self, sample: Sample, schedule: Schedule, progress: bool) -> Fit:
        """Run the chains on checked input, and diagnose them."""

    def _parameters(self, names: Iterable[str]) -> list[str]:
        """Those of the posterior's variables whose every entry the summary lists."""
        return []
