"""What the BART-VAR and the BVAR share: one Gibbs chain for all equations, and `log_density`."""

import abc
import dataclasses
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import pandas as pd
from jaxtyping import Array, ArrayLike, PyTree

from nlmacro.data.sample import Sample, estimation_sample
from nlmacro.errors import ModelWarning, check_choice, check_count, warn
from nlmacro.models.design import Scaling
from nlmacro.models.noise import Variables, noise_log_density, noise_variables
from nlmacro.models.var import Estimator, as_posterior
from nlmacro.results.fit import Fit
from nlmacro.sampling.runner import Draws, Sampler, Schedule, run_chains
from nlmacro.simulation.contract import PosteriorLaw


class Problem(NamedTuple):
    """Where a sampler starts, and the data that it sees."""

    start: PyTree
    data: PyTree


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
        for doubt in self._doubts(recorded, sample):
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

    def _doubts(self, draws: Draws, sample: Sample) -> list[str]:
        """Signs that the model or a setting does not suit the data."""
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
