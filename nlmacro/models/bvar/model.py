"""The BVAR as users specify it, and its one-step law."""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nlmacro.data.sample import Sample
from nlmacro.errors import check_choice
from nlmacro.models.bvar import sampler
from nlmacro.models.bvar.priors import Horseshoe, Minnesota
from nlmacro.models.design import Scaling, regressors
from nlmacro.models.noise import Variables, initial_noise
from nlmacro.models.var import Problem, VectorAutoregression
from nlmacro.sampling.runner import Draws
from nlmacro.simulation.contract import CommonScaleLaw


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
        return params["intercept"] + regressors(history, exog) @ params["coefficients"].T


@dataclasses.dataclass(frozen=True)
class BVAR(VectorAutoregression):
    """A linear Bayesian VAR, with the same errors as `BARTVAR`.

    Args:
        lags: The lag order.
        prior: "horseshoe" or "minnesota". Either learns from the data how hard to shrink.
        volatility: "outlier" lets single periods have 2 to 6 times the usual errors; "constant"
            does not.
    """

    lags: int = 4
    prior: str = "horseshoe"
    volatility: str = "outlier"

    _sampler: ClassVar = sampler.SAMPLER

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("prior", self.prior, ["horseshoe", "minnesota"])

    def _scaling(self, sample: Sample) -> Scaling:
        return Scaling.by_moments(sample.x, sample.y)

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
        return sampler.Data._make([y, np.column_stack([x, np.ones(periods)]), prior])

    def _problem(self, sample: Sample) -> Problem:
        data = self._data(sample)
        periods, n = data.y.shape
        noise = initial_noise(np.ones(n), periods, self._has_outliers)
        coefficients = np.zeros((n, data.x.shape[1]))
        return Problem(
            sampler.State._make([coefficients, data.prior.initial_scales(), noise]), data
        )

    def _mean_variables(self, draws: Draws, sample: Sample) -> Variables:
        scaling, standardised = self._scaling(sample), draws["coefficients"]
        slopes = standardised[..., :-1] * np.outer(scaling.y_scale, 1 / scaling.x_scale)
        intercept = scaling.restore_y(standardised[..., -1]) - slopes @ scaling.x_centre
        scales: Variables = {
            name: (("variable", "lag_regressor") if start.ndim else (), draws[name])
            for name, start in self._data(sample).prior.initial_scales().items()
        }
        return {
            "intercept": (("variable",), intercept),
            "coefficients": (("variable", "regressor"), slopes),
            **scales,
        }

    def _law(self, draws: Draws, sample: Sample) -> LinearLaw:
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
