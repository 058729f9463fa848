"""Half-Cauchy scales of Gaussian coefficients, the building block of shrinkage priors.

The horseshoe is that of Carvalho, Polson and Scott (2010). Scales are interwoven between their
centred and non-centred forms (Yu and Meng, 2011).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.stats import cauchy
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from nlmacro.runtime.compiling import as_one_kernel
from nlmacro.sampling.gamma import draw_gamma


def update_scale(
    key: PRNGKeyArray,
    scale: Float[Array, "*shape"],
    sum_of_squares: Float[Array, "*shape"],
    count: ArrayLike | None = None,
) -> Float[Array, "*shape"]:
    """Update standard half-Cauchy scales, each shared by `count` N(0, scale^2) coefficients.

    Without `count`, each scale has one coefficient of its own. A half-Cauchy is a mixture of
    inverse gammas (Makalic and Schmidt, 2016); the mixing variable is drawn afresh and dropped.
    """
    mixing_key, scale_key = jax.random.split(key)
    inverse_mixing = jax.random.exponential(mixing_key, scale.shape) / (1 + scale**-2)
    if count is None:  # a Gamma(1) draw, without the rejection loop
        gamma = jax.random.exponential(scale_key, scale.shape)
    else:
        gamma = draw_gamma(scale_key, jnp.full(scale.shape, (count + 1) / 2))
    return jnp.sqrt((inverse_mixing + sum_of_squares / 2) / gamma)


def draw_signed_scale(
    key: PRNGKeyArray, scale: Float[Array, ""], curvature: Array, score: Array
) -> Float[Array, ""]:
    """A Cauchy scale whose log-likelihood is `score * scale - curvature * scale^2 / 2`.

    A Cauchy is a normal with a Gamma precision, which is drawn afresh and dropped.
    """
    mixing_key, normal_key = jax.random.split(key)
    precision = curvature + 2 * jax.random.exponential(mixing_key) / (1 + scale**2)
    return score / precision + jax.random.normal(normal_key) / jnp.sqrt(precision)


def update_overall_given_products(
    key: PRNGKeyArray,
    overall: Float[Array, " group"],
    local: Float[Array, "n k"],
    groups: Bool[Array, "group n k"],
) -> tuple[Float[Array, " group"], Float[Array, "n k"]]:
    """A Metropolis step that raises each group's scale and lowers its local scales alike."""
    normal_key, uniform_key = jax.random.split(key)
    # Each local scale brings an information of one half about the log of the group's.
    factor = jnp.exp(
        2.4 * jax.random.normal(normal_key, overall.shape) / jnp.sqrt(groups.sum((1, 2)) / 2 + 0.5)
    )
    new_local = local / factor[:, None, None]
    log_ratio = log_density_of_log(overall * factor) - log_density_of_log(overall)
    gains = log_density_of_log(new_local) - log_density_of_log(local)
    log_ratio += jnp.sum(gains, axis=(1, 2), where=groups)
    factor = jnp.where(log_ratio > -jax.random.exponential(uniform_key, overall.shape), factor, 1)
    return overall * factor, local / jnp.prod(jnp.where(groups, factor[:, None, None], 1), axis=0)


def log_density_of_log(scale: Array) -> Array:
    """Of a standard half-Cauchy, up to a constant."""
    return -jnp.log(scale + 1 / scale)


def update_normal_scale(
    key: PRNGKeyArray, scale: Array, sum_of_squares: Array, count: Array, width: ArrayLike
) -> Array:
    """Half-normal scales of this `width`, each shared by `count` N(0, scale^2) coefficients.

    The proposal is the posterior under a prior that is flat in the log of the scale.
    """
    gamma_key, uniform_key = jax.random.split(key)
    new = jnp.sqrt(sum_of_squares / 2 / draw_gamma(gamma_key, count / 2))
    log_ratio = jnp.log(new / scale) - (new**2 - scale**2) / jnp.square(width) / 2
    return jnp.where(log_ratio > -jax.random.exponential(uniform_key, scale.shape), new, scale)


def scale_log_prior(scale: Float[Array, "*shape"], width: ArrayLike = 1.0) -> Float[Array, ""]:
    """The log-density of independent half-Cauchy scales with median `width`."""
    log_density = jnp.log(2) + cauchy.logpdf(scale, scale=width)
    return jnp.sum(jnp.where(scale > 0, log_density, -jnp.inf))


class Horseshoe(NamedTuple):
    """The scales of one equation's coefficients: one for all, times one for each."""

    overall: Float[Array, ""]
    local: Float[Array, " k"]

    @property
    def sd(self) -> Float[Array, " k"]:
        return self.overall * self.local


def update_horseshoe(
    key: PRNGKeyArray, state: Horseshoe, coefficients: Float[Array, " k"], used: Bool[Array, " k"]
) -> Horseshoe:
    """The local scales of coefficients that are not `used` stay at one."""
    return as_one_kernel(draw_horseshoe, key, state, coefficients**2, used)


def draw_horseshoe(key: PRNGKeyArray, state: Horseshoe, squares: Array, used: Array) -> Horseshoe:
    """The same from squared coefficients of any shape. It is not compiled as one kernel."""
    local_key, overall_key = jax.random.split(key)
    local = update_scale(local_key, state.local, squares / state.overall**2)
    total = jnp.sum(squares / local**2, where=used)
    overall = update_scale(overall_key, state.overall, total, used.sum())
    return Horseshoe(overall, jnp.where(used, local, 1))
