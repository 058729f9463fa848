"""A VAR that is a sum of mean terms plus an error model. A subclass only names its terms."""

import abc
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import cast

import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Array, ArrayLike

from nlmacro.data.sample import Sample, estimable
from nlmacro.errors import check_choice
from nlmacro.fit.fit import Fit
from nlmacro.models import gibbs
from nlmacro.models.design import Variables
from nlmacro.models.errors.base import ErrorModel
from nlmacro.models.errors.common_scale import CommonScaleErrors
from nlmacro.models.errors.stochastic import StochasticErrors
from nlmacro.models.errors.triangular import RANGES, volatility_prior
from nlmacro.models.standardised import Standardised, dispersal
from nlmacro.models.terms.base import MeanTerm, Sum
from nlmacro.models.var import VAR, Estimate, as_posterior
from nlmacro.runtime.runner import Schedule, run_chains
from nlmacro.runtime.stepping import Draws
from nlmacro.simulation.contract import PosteriorLaw

ERROR_MODELS: dict[str, type[ErrorModel]] = {
    "outlier": CommonScaleErrors,
    "constant": CommonScaleErrors,
    "stochastic": StochasticErrors,
}


class AdditiveVAR(VAR[Fit]):
    """Subclasses are frozen dataclasses of their settings."""

    volatility: str

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("volatility", self.volatility, ERROR_MODELS)

    @abc.abstractmethod
    def terms(self, data: Standardised) -> tuple[MeanTerm, ...]:
        """Those whose sum is the mean."""

    def errors(self, data: Standardised) -> ErrorModel:
        used, usual_sd = data.sample.used, data.surprise_sd
        if self.volatility == "stochastic":
            return StochasticErrors(volatility_prior({}), usual_sd, used, moving=True)
        prior_scale, has_outliers = np.ones(len(usual_sd)), self.volatility == "outlier"
        return CommonScaleErrors(prior_scale, usual_sd, used, has_outliers, anchored=False)

    def parts(self, data: Standardised) -> gibbs.Parts:
        y = data.sample.padded(data.y)
        return gibbs.Parts(y, self.terms(data), self.errors(data), data.linear_basis)

    def log_density(
        self, y: pd.DataFrame, exog: pd.DataFrame | pd.Series | None = None
    ) -> Callable[[Mapping[str, ArrayLike]], Array]:
        """The log of likelihood times prior, as a pure JAX function of the parameters.

        The function takes a dict with the names, shapes and units of one draw of `fit.posterior`.
        It runs in the caller's precision: use it under `jax.enable_x64()`.

        Returns:
            A function from one draw to a number.

        Examples:
            >>> draw = {name: values.to_numpy()[0, 0] for name, values in fit.posterior.items()}
            >>> with jax.enable_x64():
            ...     value = fit.model.log_density(y)(draw)
        """
        data = Standardised(sample := estimable(self.sample_of(y, exog)))
        terms, errors = self.terms(data), self.errors(data)

        def log_density(params: Mapping[str, ArrayLike]) -> Array:
            arrays = {name: jnp.asarray(value) for name, value in params.items()}
            residuals, total = jnp.asarray(sample.y), jnp.zeros(())
            for fitted, log_prior in (term.mean_and_log_prior(arrays, sample) for term in terms):
                residuals, total = residuals - fitted, total + log_prior
            return total + errors.log_density(arrays, residuals, sample)

        return log_density

    def estimates(
        self, sample: Sample, schedule: Schedule, progress: bool
    ) -> Iterator[Estimate[Fit]]:
        parts = self.parts(data := Standardised(sample))
        terms, errors = cast(tuple[MeanTerm, ...], parts.terms), parts.errors
        starts = [parts.start(dispersal(schedule.seed, at)) for at in range(schedule.chains)]

        def estimate(now: Schedule, draws: Draws) -> Estimate[Fit]:
            variables: Variables = {}
            for term in terms:
                variables |= term.variables(draws, sample)
            variables |= errors.variables(draws, sample)
            if "nonlinear_share" in draws:
                variables["nonlinear_share"] = ("variable",), draws["nonlinear_share"]
            if "imputed" in draws:
                scaling, columns = data.scaling, sample.unobserved[1]
                values = scaling.y_centre[columns] + scaling.y_scale[columns] * draws["imputed"]
                variables["imputed"] = ("cell",), values
            residuals = draws["residual"]  # so that the fit holds no other record

            def recorded(rows: np.ndarray) -> np.ndarray:
                """They spare a compilation for every new size of forest."""
                at = sample.places(rows)
                return sample.y[at] - data.scaling.y_scale * residuals[:, :, at]

            posterior = as_posterior(variables, now).assign_attrs(self.attributes(draws))
            fit = Fit(self, sample, posterior, None if "imputed" in draws else recorded)
            return Estimate(fit, [text for term in terms for text in term.warnings(draws, sample)])

        return map(
            estimate, schedule.rounds(), self.rounds(data, parts, starts, schedule, progress)
        )

    def rounds(
        self,
        data: Standardised,
        parts: gibbs.Parts,
        starts: list[gibbs.State],
        schedule: Schedule,
        progress: bool,
    ) -> Iterator[Draws]:
        return run_chains(gibbs.SAMPLER, starts, parts, schedule, progress)

    def attributes(self, draws: Draws) -> dict[str, float]:
        """Of the posterior."""
        return {}

    def check_sample(self, sample: Sample) -> None:
        self.terms(Standardised(sample))

    def bytes_needed(self, rows: int, n: int, regressors: int) -> tuple[int, int]:
        per_draw, per_chain = super().bytes_needed(rows, n, regressors)
        if self.volatility == "stochastic":  # a path and a matrix of cross products for each shock
            per_draw += 8 * rows * n
            per_chain += 24 * n * (regressors + n) ** 2
        return per_draw + 8 * rows * n, per_chain

    def unpack(self, draws: Draws, sample: Sample) -> Draws:
        for term in self.terms(Standardised(sample)):
            draws = term.unpack(draws)
        return draws

    def law(self, draws: Draws, sample: Sample) -> PosteriorLaw:
        mean = Sum(tuple(t.predictor(draws, sample) for t in self.terms(Standardised(sample))))
        return ERROR_MODELS[self.volatility].law(mean, self.lags)

    def parameters(self, names: Iterable[str]) -> list[str]:
        return [name for name in names if name in RANGES]

    def make_fit(self, sample: Sample, posterior: xr.Dataset) -> Fit:
        return Fit(self, sample, posterior)
