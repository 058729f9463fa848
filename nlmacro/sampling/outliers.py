"""Outliers: in period t the errors have covariance `s_t^2 Sigma`.

The scale s_t is 1, or with a small probability one of 2, ..., 6, each as likely as the others.

This is the common-scale form of Stock and Watson (2016), as Pfarrhofer and Stelzer use it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.stats import beta
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from nlmacro.sampling.gamma import draw_gamma

LARGEST_SCALE = 6
# The Beta prior on the probability of an outlier: about one period in fifty.
PRIOR_OUTLIERS, PRIOR_ORDINARY = 1.0, 50.0


class Outliers(NamedTuple):
    scale: Float[Array, " time"]
    probability: Float[Array, ""]


def update_outliers(
    key: PRNGKeyArray,
    state: Outliers,
    residuals: Float[Array, "time n"],
    precision: Float[Array, "n n"],
    used: Bool[Array, " time"],
) -> Outliers:
    """Draw every period's scale from the unscaled residuals, then the probability."""
    scale_key, probability_key = jax.random.split(key)
    periods, n = used.sum(), residuals.shape[1]
    scales, log_prior = scale_prior(state.probability)
    distance = jnp.sum(residuals @ precision * residuals, axis=1, keepdims=True)
    variance = variance_factor(scales)
    log_likelihood = -(n * jnp.log(variance) + distance / variance) / 2
    total = jax.nn.softmax(log_prior + log_likelihood) @ jnp.tri(len(scales)).T
    scale = 1.0 + jnp.sum(total[:, :-1] <= jax.random.uniform(scale_key, (len(total), 1)), axis=1)
    count = jnp.sum(used & (scale > 1))
    shapes = jnp.stack([PRIOR_OUTLIERS + count, PRIOR_ORDINARY + periods - count])
    gammas = draw_gamma(probability_key, shapes)
    return Outliers(scale, gammas[0] / gammas.sum())


def variance_factor(scale: Float[Array, " scales"]) -> Float[Array, " scales"]:
    """The scale multiplies the errors, so its square multiplies their covariance."""
    return scale**2


def scale_prior(
    probability: Float[Array, ""],
) -> tuple[Float[Array, " scales"], Float[Array, " scales"]]:
    """The possible scales and their log-probabilities."""
    scales = jnp.arange(1.0, LARGEST_SCALE + 1)
    mass = jnp.where(scales == 1, 1 - probability, probability / (LARGEST_SCALE - 1))
    return scales, jnp.log(mass)


def outlier_log_prior(state: Outliers) -> Float[Array, ""]:
    """The joint log-density of the scales and the probability."""
    scales, log_mass = scale_prior(state.probability)
    by_period = jnp.max(jnp.where(state.scale[:, None] == scales, log_mass, -jnp.inf), axis=1)
    return jnp.sum(by_period) + beta.logpdf(state.probability, PRIOR_OUTLIERS, PRIOR_ORDINARY)
