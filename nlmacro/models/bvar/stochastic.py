"""The BVAR's Gibbs sweep under stochastic volatility."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from nlmacro.models.bvar import sampler
from nlmacro.models.bvar.priors import Scales
from nlmacro.models.triangular import initial_volatility, record_errors
from nlmacro.sampling.regression import draw_coefficients
from nlmacro.sampling.runner import Sampler
from nlmacro.sampling.shrinkage import Horseshoe, update_horseshoe
from nlmacro.sampling.volatility import Volatility, VolatilityPrior, update_volatility


class Data(NamedTuple):
    regression: sampler.Data
    volatility_prior: VolatilityPrior


class Errors(NamedTuple):
    """Each with a leading axis of equations."""

    contemporaneous: Float[Array, "n n"]
    horseshoe: Horseshoe
    volatility: Volatility


class State(NamedTuple):
    coefficients: Float[Array, "n k"]
    scales: Scales
    errors: Errors


def initial_errors(prior: VolatilityPrior, periods: int, n: int) -> Errors:
    horseshoe = Horseshoe._make([np.array(0.3), np.ones(n)])
    one = Errors._make([np.zeros(n), horseshoe, initial_volatility(prior, periods, True)])
    return jax.tree.map(lambda leaf: np.repeat(leaf[None], n, axis=0), one)


def sweep(key: PRNGKeyArray, state: State, data: Data) -> State:
    """One Gibbs pass: coefficients, then their scales, then each equation's error."""
    coefficient_key, scale_key, error_key = jax.random.split(key, 3)
    y, x, prior, _ = data.regression
    coefficients = _update_coefficients(coefficient_key, state, data.regression)
    deviation = coefficients[:, : jnp.shape(prior.mean)[1]] - prior.mean
    scales = prior.update(scale_key, state.scales, deviation)
    errors = _update_errors(error_key, state.errors, y - x @ coefficients.T, data)
    return State(coefficients, scales, errors)


def _update_coefficients(
    key: PRNGKeyArray, state: State, data: sampler.Data
) -> Float[Array, "n k"]:
    """One equation after another, each from all the shocks that its residual enters."""
    n, precision = len(state.coefficients), data.used * jnp.exp(-state.errors.volatility.path)
    mixing = jnp.eye(n) - state.errors.contemporaneous

    def update(shocks: Array, equation: tuple[Array, ...]) -> tuple[Array, Array]:
        key, loadings, old, mean, sd = equation
        gram = data.x.T * (loadings**2 @ precision) @ data.x
        score = loadings @ (precision * shocks) @ data.x + gram @ old
        new = draw_coefficients(key, gram, score, mean, sd)
        return shocks - jnp.outer(loadings, data.x @ (new - old)), new

    moments = sampler.prior_moments(data, state.scales)
    equations = jax.random.split(key, n), mixing.T, state.coefficients, *moments
    return jax.lax.scan(update, mixing @ (data.y - data.x @ state.coefficients.T).T, equations)[1]


def _update_errors(
    key: PRNGKeyArray, state: Errors, residuals: Float[Array, "time n"], data: Data
) -> Errors:
    order, prior, used = jnp.arange(residuals.shape[1]), data.volatility_prior, data.regression.used

    def update(equation: tuple[Array, Errors]) -> Errors:
        number, (_, horseshoe, volatility) = equation
        row_key, scale_key, volatility_key = jax.random.split(jax.random.fold_in(key, number), 3)
        gram = residuals.T * (used * jnp.exp(-volatility.path)) @ residuals
        sd = jnp.where(order < number, horseshoe.sd, 0)
        row = draw_coefficients(row_key, gram, gram[number], jnp.zeros_like(sd), sd)
        shocks = residuals[:, number] - residuals @ row
        return Errors(
            row,
            update_horseshoe(scale_key, horseshoe, row, order < number),
            update_volatility(
                volatility_key, volatility, prior, shocks, jnp.zeros_like(shocks), used
            ),
        )

    return jax.lax.map(update, (order, state))


def record(state: State) -> dict[str, Array]:
    return {"coefficients": state.coefficients, **state.scales, **record_errors(*state.errors)}


SAMPLER = Sampler(sweep, record)
