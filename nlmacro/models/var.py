"""What the estimated VARs share: `fit` and `log_density`."""

import abc
import dataclasses
import inspect
import os
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Array, ArrayLike, PyTree

from nlmacro.data.sample import Sample, estimable, estimation_sample, observed_sample
from nlmacro.errors import InputError, ModelWarning, check_choice, check_count, warn
from nlmacro.models.design import Scaling
from nlmacro.models.noise import Variables, noise_log_density, noise_variables
from nlmacro.models.resuming import with_checkpoint
from nlmacro.results.fit import Fit
from nlmacro.sampling.memory import check_memory
from nlmacro.sampling.runner import Draws, Sampler, Schedule, run_chains
from nlmacro.simulation.contract import PosteriorLaw


class Problem(NamedTuple):
    """Where a sampler starts, and the data that it sees."""

    start: PyTree
    data: PyTree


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


class VectorAutoregression(Estimator):
    """The base of the Gibbs-sampled models, which are frozen dataclasses of their settings."""

    __dataclass_fields__: ClassVar[dict[str, Any]]
    _volatilities: ClassVar[tuple[str, ...]] = ("outlier", "constant")
    volatility: str

    def __post_init__(self) -> None:
        object.__setattr__(self, "lags", check_count("lags", self.lags))
        check_choice("volatility", self.volatility, self._volatilities)

    def _estimate(self, sample: Sample, schedule: Schedule, progress: bool) -> Fit:
        recorded = run_chains(self._sampler, *self._problem(sample), schedule, progress)
        variables = self._mean_variables(recorded, sample) | self._error_variables(recorded, sample)
        fit = Fit(self, sample, as_posterior(variables, schedule))
        # Recorded fitted values spare a compilation for every new size of forest.
        fitted = recorded.get("fitted")
        fit._diagnose(None if fitted is None else self._scaling(sample).restore_y(fitted))
        for doubt in self._doubts(recorded):
            warn(doubt, ModelWarning)
        return fit

    def log_density(
        self, y: pd.DataFrame, exog: pd.DataFrame | pd.Series | None = None
    ) -> Callable[[Mapping[str, ArrayLike]], Array]:
        """The log of likelihood times prior, as a pure JAX function of the parameters.

        The function takes a dict with the names, shapes and units of one draw of `fit.posterior`.
        It runs in the caller's precision: use it under `jax.enable_x64()`.
        """
        sample = estimation_sample(y, exog, self.lags)
        errors_log_density = self._errors_log_density(sample)

        def log_density(params: Mapping[str, ArrayLike]) -> Array:
            arrays = {name: jnp.asarray(value) for name, value in params.items()}
            fitted, log_prior = self._mean_and_log_prior(arrays, sample)
            return log_prior + errors_log_density(arrays, jnp.asarray(sample.y) - fitted)

        return log_density

    @property
    def _has_outliers(self) -> bool:
        return self.volatility == "outlier"

    def _description(self) -> dict[str, Any]:
        return {"name": type(self).__name__, "settings": dataclasses.asdict(self)}

    def _doubts(self, draws: Draws) -> list[str]:
        """Signs, in what the sampler recorded, that a setting does not suit the data."""
        return []

    def _error_variables(self, draws: Draws, sample: Sample) -> Variables:
        return noise_variables(draws, self._scaling(sample).y_scale)

    def _errors_log_density(self, sample: Sample) -> Callable[[dict[str, Array], Array], Array]:
        """Of one draw and its residuals: their likelihood, and the prior of the errors."""
        scale = sample.y.std(axis=0)
        return partial(noise_log_density, prior_scale=scale, outliers=self._has_outliers)

    @property
    @abc.abstractmethod
    def _sampler(self) -> Sampler: ...

    @abc.abstractmethod
    def _scaling(self, sample: Sample) -> Scaling:
        """The units in which the sampler works."""

    @abc.abstractmethod
    def _problem(self, sample: Sample) -> Problem:
        """The sampler's first state and its data."""

    @abc.abstractmethod
    def _mean_variables(self, draws: Draws, sample: Sample) -> Variables:
        """The posterior of the mean's parameters, from what the sampler recorded."""

    @abc.abstractmethod
    def _law(self, draws: Draws, sample: Sample) -> PosteriorLaw:
        """The one-step law that simulates these posterior draws."""

    @abc.abstractmethod
    def _mean_and_log_prior(self, params: dict[str, Array], sample: Sample) -> tuple[Array, Array]:
        """The fitted values of one draw, and the log-prior of the parameters behind them."""
