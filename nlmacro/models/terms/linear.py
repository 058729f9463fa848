"""The linear term, `c + B x`. Its priors are in `linear_prior.py`."""

import dataclasses
from typing import Any, ClassVar, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from nlmacro.data.sample import Sample
from nlmacro.models.design import Variables
from nlmacro.models.standardised import Disperse, Standardised
from nlmacro.models.terms import linear_prior
from nlmacro.models.terms.base import Block, Level, MeanTerm
from nlmacro.runtime.stepping import Draws
from nlmacro.sampling.coefficients import Coefficients, Shrinkage, update_coefficients
from nlmacro.sampling.decay import update_decay
from nlmacro.sampling.equations import Information
from nlmacro.simulation.contract import static

# A sweep's draws. They cost less than compiling does, and a horseshoe has modes.
VISITS, HORSESHOE_VISITS = 2, 3
# From so many coefficients, a second exact draw under the Minnesota prior is not worth its time,
# nor a record in float64 its memory.
MANY_COEFFICIENTS = 10_000
# Where a horseshoe's shared scale starts.
SPARSE_START = 0.1


def first_coefficients(prior: Shrinkage, disperse: Disperse) -> Coefficients:
    """At their prior means."""
    sparse = False if prior.has_local is None else (prior.groups & prior.has_local).any(axis=(1, 2))
    overall = np.where(sparse, SPARSE_START, 1) * disperse(len(prior.groups))
    return Coefficients(prior.mean, overall, np.ones(prior.mean.shape))


class Likelihood(Protocol):
    """Gaussian errors: a `Precision`, or one with another term integrated out."""

    def information(self, x: Array, residuals: Array) -> Information: ...


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LinearPredictor:
    linear: ClassVar[bool] = True

    def prepare(self, draw: dict[str, Array]) -> tuple[Array, Array]:
        return draw["intercept"], draw["coefficients"]

    def predict(self, params: Any, x: Float[Array, "batch regressor"]) -> Float[Array, "batch n"]:
        intercept, slopes = params
        return intercept + x @ slopes.T


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Linear(MeanTerm):
    x: Float[Any, "time k"]
    """The lags, the exogenous regressors, then a one."""
    prior: Shrinkage
    is_sparse: bool = static()
    """Whether the lags have a horseshoe prior."""
    repeats: int = static(default=1)
    """The draws that one set of cross products serves."""
    visits: int = 1
    log_lags: Float[Any, " k"] | None = None
    """Of each column, if the prior's decay is learnt. `prior` is then at a decay of one."""
    scales: dict[str, float] = dataclasses.field(default_factory=dict)
    """The names and medians of the prior's shared scales."""

    @classmethod
    def of(
        cls, data: Standardised, name: linear_prior.Prior, allowed: np.ndarray | None = None
    ) -> Self:
        x = data.sample.padded(np.column_stack([data.x, np.ones(len(data.x))]))
        prior, is_sparse = linear_prior.shrinkage_prior(name, data, allowed), name == "horseshoe"
        visits = HORSESHOE_VISITS if is_sparse else VISITS
        visits = 1 if prior.form and prior.mean.size > MANY_COEFFICIENTS else visits
        learnt = linear_prior.log_lags(name, data), linear_prior.learnt_scales(name)
        return cls(x, prior, is_sparse, 1, visits, *learnt)

    def start(self, disperse: Disperse) -> Coefficients:
        state = first_coefficients(self.prior, disperse)
        return (
            state if self.log_lags is None else state._replace(decay=np.asarray(disperse() ** 0.5))
        )

    def update(
        self,
        key: PRNGKeyArray,
        state: Coefficients,
        target: Float[Array, "time n"],
        precision: Likelihood,
    ) -> Coefficients:
        def draw(number: Array, carry: tuple[Coefficients, Information]) -> tuple:
            (old, information), own_key = carry, jax.random.fold_in(key, number)
            prior = self._prior_at(old)
            new, information = update_coefficients(own_key, old, prior, information, self.is_sparse)
            if self.log_lags is None:
                return new, information
            given = new.values - prior.mean, prior.sd(new.overall, new.local), self.log_lags
            decay_key = jax.random.fold_in(key, self.repeats + number)
            decay, deviation = update_decay(decay_key, old.decay, *given, information)
            new = new._replace(values=prior.mean + deviation, decay=decay)
            return new, information.moved(deviation - given[0])

        information = precision.information(self.x, target - self.fitted(state))
        return jax.lax.fori_loop(0, self.repeats, draw, (state, information))[0]

    def _prior_at(self, state: Coefficients) -> Shrinkage:
        if self.log_lags is None:
            return self.prior
        factors = jnp.exp((1 - state.decay) * self.log_lags)
        return self.prior._replace(base_sd=self.prior.base_sd * factors)

    def fitted(self, state: Coefficients) -> Float[Array, "time n"]:
        return self.x @ state.values.T

    def level(self, state: Coefficients) -> Level:
        values = jnp.asarray(state.values)
        return Level(
            values[:, -1] - self.prior.mean[:, -1],
            self.prior.base_sd[:, -1] ** 2,
            lambda change: state._replace(values=values.at[:, -1].add(change)),
        )

    def block(self, key: PRNGKeyArray, state: Coefficients, equation: Array) -> Block:
        values = jnp.asarray(state.values)
        return Block(
            self.x,
            (values - self.prior.mean)[equation],
            self._prior_at(state).sd(state.overall, state.local)[equation],
            lambda change: state._replace(values=values.at[equation].add(change)),
        )

    def record(self, state: Coefficients) -> dict[str, Array]:
        others = {} if self.prior.has_local is None else {"local_scale": state.local}
        others |= {} if state.decay is None else {"lag_decay": state.decay}
        values = state.values.astype("f" if state.values.size > MANY_COEFFICIENTS else float)
        return {"coefficients": values, "overall_scale": state.overall, **others}

    def variables(self, draws: Draws, sample: Sample) -> Variables:
        intercept, slopes = Standardised(sample).scaling.restore_regression(draws["coefficients"])
        return {
            "intercept": (("variable",), intercept),
            "coefficients": (("variable", "regressor"), slopes),
            **linear_prior.scale_variables(self.scales, draws, len(sample.lag_names)),
        }

    def predictor(self, draws: Draws, sample: Sample) -> LinearPredictor:
        return LinearPredictor()

    def mean_and_log_prior(self, params: dict[str, Array], sample: Sample) -> tuple[Array, Array]:
        data, slopes, intercept = Standardised(sample), params["coefficients"], params["intercept"]
        at_centre = intercept + slopes @ data.scaling.x_centre - data.scaling.y_centre
        values = jnp.column_stack([slopes, at_centre])
        given = self.prior, self.scales, self.log_lags, data, params, values
        return intercept + sample.x @ slopes.T, linear_prior.coefficients_log_prior(*given)
