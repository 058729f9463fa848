"""The BVAR's Gibbs sweep."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from nlmacro.models.bvar.priors import Horseshoe, Minnesota, Scales
from nlmacro.models.noise import Noise, record_noise, update_noise
from nlmacro.sampling.equations import update_equations
from nlmacro.sampling.regression import draw_coefficients
from nlmacro.sampling.runner import Sampler

# The prior standard deviation of the intercept and of exogenous coefficients: all but flat.
UNSHRUNK_SD = 10.0


class Data(NamedTuple):
    """Standardised. The columns of `x` are the lags, the exogenous regressors, then a one."""

    y: Float[Array, "time n"]
    x: Float[Array, "time k"]
    prior: Horseshoe | Minnesota
    used: Bool[Any, "#time"] = True
    """False for rows that only pad."""


class State(NamedTuple):
    coefficients: Float[Array, "n k"]
    scales: Scales
    noise: Noise


def sweep(key: PRNGKeyArray, state: State, data: Data) -> State:
    """One Gibbs pass: coefficients, then their scales, then the error covariance and outliers."""
    coefficient_key, scale_key, noise_key = jax.random.split(key, 3)
    coefficients, residuals = _update_coefficients(coefficient_key, state, data)
    deviation = coefficients[:, : jnp.shape(data.prior.mean)[1]] - data.prior.mean
    scales = data.prior.update(scale_key, state.scales, deviation)
    noise = update_noise(noise_key, state.noise, residuals, jnp.ones(len(coefficients)), data.used)
    return State(coefficients, scales, noise)


def prior_moments(data: Data, scales: Scales) -> tuple[Float[Array, "n k"], Float[Array, "n k"]]:
    """The mean and standard deviation of every coefficient, given the scales."""
    unshrunk = ((0, 0), (0, data.x.shape[1] - jnp.shape(data.prior.mean)[1]))
    sd = jnp.pad(data.prior.sd(scales), unshrunk, constant_values=UNSHRUNK_SD)
    return jnp.pad(data.prior.mean, unshrunk), sd


def _update_coefficients(
    key: PRNGKeyArray, state: State, data: Data
) -> tuple[Float[Array, "n k"], Float[Array, "time n"]]:
    precision = state.noise.covariance.precision
    weighted = data.x.T * state.noise.weights(len(data.y), data.used)
    gram = weighted @ data.x

    def update(equation: tuple[Array, ...], surprise: Array) -> tuple[Array, Array]:
        key, old, mean, sd, own_precision = equation
        score = own_precision * (weighted @ surprise + gram @ old)
        new = draw_coefficients(key, own_precision * gram, score, mean, sd)
        return new, data.x @ (new - old)

    keys = jax.random.split(key, len(precision))
    equations = (keys, state.coefficients, *prior_moments(data, state.scales), jnp.diag(precision))
    residuals = data.y - data.x @ state.coefficients.T
    return update_equations(update, equations, residuals, precision)


def record(state: State) -> dict[str, Array]:
    return {"coefficients": state.coefficients, **state.scales, **record_noise(state.noise)}


SAMPLER = Sampler(sweep, record)
