"""The BVAR as users specify it, and its one-step law."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nlmacro.data.sample import Sample
from nlmacro.errors import check_choice
from nlmacro.models import triangular
from nlmacro.models.bvar import sampler, stochastic
from nlmacro.models.bvar.priors import Horseshoe, Minnesota
from nlmacro.models.design import Scaling, regressors
from nlmacro.models.gibbs_var import Problem, VectorAutoregression
from nlmacro.models.noise import Variables, initial_noise
from nlmacro.sampling.runner import Draws, Sampler
from nlmacro.simulation.common_scale import CommonScaleLaw
from nlmacro.simulation.contract import PosteriorLaw


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class LinearLaw(CommonScaleLaw):
    linear: ClassVar[bool] = True

    def mean(
        self,
        params: dict[str, Array],
        history: Float[Array, "batch memory n"],
        exog: Float[Array, "batch exog"],
    ) -> Float[Array, "batch n"]:
        return _linear_mean(params, history, exog)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class VolatileLinearLaw(triangular.TriangularLaw):
    linear: ClassVar[bool] = True

    def mean(
        self, params: triangular.TriangularParams, history: Array, sd: Array, exog: Array
    ) -> Float[Array, "batch n"]:
        return _linear_mean(params.draw, history, exog)


def _linear_mean(draw: dict[str, Array], history: Array, exog: Array) -> Float[Array, "batch n"]:
    return draw["intercept"] + regressors(history, exog) @ draw["coefficients"].T


@dataclasses.dataclass(frozen=True)
class BVAR(VectorAutoregression):
    """A linear Bayesian VAR, with the errors of `BARTVAR` or of `GPVAR`.

    Args:
        lags: The lag order.
        prior: "horseshoe" or "minnesota". Either learns from the data how hard to shrink.
        volatility: "outlier" lets single periods have 2 to 6 times the usual errors; "constant"
            does not. "stochastic" has the errors of `GPVAR`, with AR(1) log-variances.
    """

    lags: int = 4
    prior: str = "horseshoe"
    volatility: str = "outlier"

    _volatilities: ClassVar = ("outlier", "constant", "stochastic")

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("prior", self.prior, ["horseshoe", "minnesota"])

    @property
    def _stochastic(self) -> bool:
        return self.volatility == "stochastic"

    @property
    def _sampler(self) -> Sampler:
        return stochastic.SAMPLER if self._stochastic else sampler.SAMPLER

    def _scaling(self, sample: Sample) -> Scaling:
        return Scaling.by_moments(sample.x, sample.y)

    def _bytes(self, rows: int, n: int, regressors: int) -> tuple[int, int]:
        per_draw, per_chain = super()._bytes(rows, n, regressors)
        return per_draw + 8 * rows * n * self._stochastic, per_chain

    def _data(self, sample: Sample) -> sampler.Data:
        scaling = self._scaling(sample)
        x, y = scaling.standardise_x(sample.x), scaling.standardise_y(sample.y)
        periods, n = y.shape
        lagged = x[:, : n * self.lags]
        prior = (
            Horseshoe(np.zeros((n, n * self.lags)))
            if self.prior == "horseshoe"
            else Minnesota.from_data(lagged, y, scaling.x_scale[:n] / scaling.y_scale)
        )
        x = np.column_stack([x, np.ones(periods)])
        return sampler.Data._make([sample.padded(y), sample.padded(x), prior, sample.used])

    def _problem(self, sample: Sample) -> Problem:
        data = self._data(sample)
        periods, n = data.y.shape
        mean = np.zeros((n, data.x.shape[1])), data.prior.initial_scales()
        if self._stochastic:
            prior = triangular.volatility_prior({})
            start = stochastic.State._make([*mean, stochastic.initial_errors(prior, periods, n)])
            return Problem(start, stochastic.Data(data, prior))
        noise = initial_noise(np.ones(n), periods, self._has_outliers)
        return Problem(sampler.State._make([*mean, noise]), data)

    def _mean_variables(self, draws: Draws, sample: Sample) -> Variables:
        intercept, slopes = self._scaling(sample).restore_regression(draws["coefficients"])
        scales: Variables = {
            name: (("variable", "lag_regressor") if start.ndim else (), draws[name])
            for name, start in self._data(sample).prior.initial_scales().items()
        }
        return {
            "intercept": (("variable",), intercept),
            "coefficients": (("variable", "regressor"), slopes),
            **scales,
        }

    def _error_variables(self, draws: Draws, sample: Sample) -> Variables:
        if self._stochastic:
            return triangular.error_variables(draws, self._scaling(sample).y_scale, len(sample.y))
        return super()._error_variables(draws, sample)

    def _errors_log_density(self, sample: Sample) -> Callable[[dict[str, Array], Array], Array]:
        if not self._stochastic:
            return super()._errors_log_density(sample)
        prior = triangular.volatility_prior({})

        def log_density(params: dict[str, Array], residuals: Array) -> Array:
            shocks = residuals - residuals @ jnp.tril(params["contemporaneous"], -1).T
            sd = jnp.exp(triangular.log_variances(params, len(shocks)) / 2)
            log_likelihood = jnp.sum(jax.scipy.stats.norm.logpdf(shocks, 0, sd))
            return log_likelihood + triangular.errors_log_prior(params, prior, sample.y)

        return log_density

    def _parameters(self, names: Iterable[str]) -> list[str]:
        return [name for name in names if name in triangular.RANGES]

    def _law(self, draws: Draws, sample: Sample) -> PosteriorLaw:
        if self._stochastic:
            return VolatileLinearLaw(memory=self.lags, steady=False)
        return LinearLaw(memory=self.lags)

    def _mean_and_log_prior(self, params: dict[str, Array], sample: Sample) -> tuple[Array, Array]:
        scaling, data = self._scaling(sample), self._data(sample)
        slopes, intercept = params["coefficients"], params["intercept"]
        at_centre = intercept + slopes @ scaling.x_centre - scaling.y_centre
        units = np.outer(scaling.y_scale, 1 / np.append(scaling.x_scale, 1))
        mean, sd = sampler.prior_moments(data, params)
        coefficients = jnp.column_stack([slopes, at_centre])
        log_prior = jnp.sum(jax.scipy.stats.norm.logpdf(coefficients, units * mean, units * sd))
        return intercept + sample.x @ slopes.T, log_prior + data.prior.log_prior(params)
