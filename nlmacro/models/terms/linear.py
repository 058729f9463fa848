"""The linear term, `c + B x`, under a horseshoe or a Minnesota prior."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, Float, PRNGKeyArray

from nlmacro.data.sample import Sample
from nlmacro.models.design import Variables
from nlmacro.models.minnesota import autoregression_sds, random_walk_mean
from nlmacro.models.standardised import Disperse, Standardised
from nlmacro.models.terms.base import Block, Level, MeanTerm
from nlmacro.runtime.stepping import Draws
from nlmacro.sampling.coefficients import Coefficients, Shrinkage, update_coefficients
from nlmacro.sampling.equations import Information
from nlmacro.sampling.kronecker import NearlyKronecker
from nlmacro.sampling.shrinkage import scale_log_prior
from nlmacro.simulation.contract import static

# Each prior's shared scales: their names in a posterior, and the medians of their half-Cauchys.
SCALES = {
    "horseshoe": {"global_scale": 1.0},
    "minnesota": {"own_tightness": 0.2, "cross_tightness": 0.1},
}
# The prior standard deviation of the intercept and of exogenous coefficients: all but flat.
UNSHRUNK_SD = 10.0
# A sweep's draws under each prior. They cost less than compiling does, and a horseshoe has modes.
VISITS = {"horseshoe": 3, "minnesota": 2}
# From so many coefficients, a second exact draw under the Minnesota prior is not worth its time,
# nor a record in float64 its memory.
MANY_COEFFICIENTS = 10_000
# Where a horseshoe's shared scale starts.
SPARSE_START = 0.1


def shrinkage_prior(name: str, data: Standardised) -> Shrinkage:
    """For the columns of `x`, and then a constant.

    The sampler's shared scales are standard half-Cauchys, so `base_sd` holds their medians.
    """
    n, lagged = data.y.shape[1], data.lagged.shape[1]
    unshrunk = (0, 0), (0, data.x.shape[1] + 1 - lagged)
    if name == "horseshoe":
        mean, base_sd = np.zeros((n, lagged)), np.ones((n, lagged))
        groups, form = np.ones((1, n, lagged), bool), None
    elif name == "minnesota":
        error_sd = autoregression_sds(data.lagged, data.y)
        lag, series = np.divmod(range(lagged), n)
        own = series == np.arange(n)[:, None]
        mean, groups = random_walk_mean(data.lagged, data.y, data.unit_root), np.stack([own, ~own])
        base_sd = np.outer(error_sd, 1 / error_sd[series] / (lag + 1))
        base_sd *= np.where(own, *SCALES[name].values())
        apart = np.pad(own, unshrunk, constant_values=True)
        form = NearlyKronecker(error_sd, np.nonzero(apart)[1].reshape(n, -1), group=1)
    else:
        raise NotImplementedError(name)
    groups = np.pad(groups, ((0, 0), *unshrunk))
    base_sd = np.pad(base_sd, unshrunk, constant_values=UNSHRUNK_SD)
    return Shrinkage(
        np.pad(mean, unshrunk), base_sd, groups, groups[0] if name == "horseshoe" else None, form
    )


def first_coefficients(prior: Shrinkage, disperse: Disperse) -> Coefficients:
    """At their prior means."""
    sparse = False if prior.has_local is None else (prior.groups & prior.has_local).any(axis=(1, 2))
    overall = np.where(sparse, SPARSE_START, 1) * disperse(len(prior.groups))
    return Coefficients(prior.mean, overall, np.ones(prior.mean.shape))


def scale_variables(
    name: str, overall: np.ndarray, local: np.ndarray | None, dims: tuple[str, ...] = ()
) -> Variables:
    """A prior's scales as a posterior has them. `dims` are those of a shared one."""
    variables: Variables = {
        scale: (dims, overall[..., at] * median)
        for at, (scale, median) in enumerate(SCALES[name].items())
    }
    if local is not None and name == "horseshoe":
        variables["local_scale"] = ("variable", "lag_regressor"), local
    return variables


def coefficients_log_prior(
    name: str, data: Standardised, params: Mapping[str, Array], values: Float[Array, "n k"]
) -> Float[Array, ""]:
    """Of the slopes and the mean's value at the regressors' centre, and of the prior's scales.

    Those may be shared by all equations, or be each one's own.
    """
    prior, scaling = shrinkage_prior(name, data), data.scaling
    sd, total = jnp.asarray(prior.base_sd), jnp.zeros(())
    for members, (scale, median) in zip(prior.groups, SCALES[name].items(), strict=True):
        sd *= jnp.where(members, params[scale][..., None] / median, 1)
        total += scale_log_prior(params[scale], median)
    if prior.has_local is not None:
        sd = sd.at[:, : data.lagged.shape[1]].multiply(params["local_scale"])
        total += scale_log_prior(params["local_scale"])
    units = np.outer(scaling.y_scale, 1 / np.append(scaling.x_scale, 1))
    return total + jnp.sum(norm.logpdf(values, units * prior.mean, units * sd))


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
    name: str = static()
    """Of the prior."""
    repeats: int = 1
    """The draws that one set of cross products serves."""
    visits: int = 1

    @classmethod
    def of(cls, data: Standardised, name: str) -> Self:
        x = np.column_stack([data.x, np.ones(len(data.x))])
        prior = shrinkage_prior(name, data)
        visits = 1 if prior.form and prior.mean.size > MANY_COEFFICIENTS else VISITS[name]
        return cls(data.sample.padded(x), prior, name, visits=visits)

    def start(self, disperse: Disperse) -> Coefficients:
        return first_coefficients(self.prior, disperse)

    def update(
        self,
        key: PRNGKeyArray,
        state: Coefficients,
        target: Float[Array, "time n"],
        precision: Likelihood,
    ) -> Coefficients:
        def draw(number: Array, carry: tuple[Coefficients, Information]) -> tuple:
            (state, information), own_key = carry, jax.random.fold_in(key, number)
            return update_coefficients(
                own_key, state, self.prior, information, swaps=self.name == "horseshoe"
            )

        information = precision.information(self.x, target - self.fitted(state))
        return jax.lax.fori_loop(0, self.repeats, draw, (state, information))[0]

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
            self.prior.sd(state.overall, state.local)[equation],
            lambda change: state._replace(values=values.at[equation].add(change)),
        )

    def record(self, state: Coefficients) -> dict[str, Array]:
        local = {} if self.prior.has_local is None else {"local_scale": state.local}
        values = state.values.astype("f" if state.values.size > MANY_COEFFICIENTS else float)
        return {"coefficients": values, "overall_scale": state.overall, **local}

    def variables(self, draws: Draws, sample: Sample) -> Variables:
        intercept, slopes = Standardised(sample).scaling.restore_regression(draws["coefficients"])
        local = (
            draws["local_scale"][..., : len(sample.lag_names)] if "local_scale" in draws else None
        )
        return {
            "intercept": (("variable",), intercept),
            "coefficients": (("variable", "regressor"), slopes),
            **scale_variables(self.name, draws["overall_scale"], local),
        }

    def predictor(self, draws: Draws, sample: Sample) -> LinearPredictor:
        return LinearPredictor()

    def mean_and_log_prior(self, params: dict[str, Array], sample: Sample) -> tuple[Array, Array]:
        data, slopes, intercept = Standardised(sample), params["coefficients"], params["intercept"]
        at_centre = intercept + slopes @ data.scaling.x_centre - data.scaling.y_centre
        values = jnp.column_stack([slopes, at_centre])
        return intercept + sample.x @ slopes.T, coefficients_log_prior(
            self.name, data, params, values
        )
