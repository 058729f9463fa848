"""What one posterior draw predicts of each observed period, given that period's past."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from nlmacro.sampling.linalg import invert_lower
from nlmacro.simulation.contract import Law
from nlmacro.simulation.paths import InSample, advance_all, latent_in


def one_step(
    law: Law, params: PyTree, key: PRNGKeyArray, task: InSample
) -> tuple[Float[Array, "batch n"], Float[Array, "batch n"], Float[Array, " batch"]]:
    """The mean, a new draw, and the log-density of the data.

    Outlier scales are summed out. A volatility that moves has its drawn value in each period.
    """
    (outlier_key, normal_key), rows = jax.random.split(key), jnp.asarray(task.rows)
    (scales, log_mass), latent = law.outliers(params), latent_in(law, params, rows)
    if len(scales) > 1:  # the latent state is then the outlier's scale, which a new period lacks
        latent = advance_all(law, params, key, latent)
    history = task.observed.history(rows - 1, law.memory)
    gaussian = law.step(params, history, latent, task.observed.exog_at(rows))
    errors, n = jnp.asarray(task.observed.y)[rows] - gaussian.mean, len(gaussian.factor)
    squares = jnp.sum((errors @ invert_lower(gaussian.factor).T / gaussian.scale) ** 2, axis=1)
    log_volume = jnp.log(jnp.sqrt(2 * jnp.pi) * jnp.diag(gaussian.factor) * gaussian.scale).sum(
        axis=1
    )
    by_scale = log_mass - n * jnp.log(scales) - squares[:, None] / scales**2 / 2
    drawn = scales[jax.random.categorical(outlier_key, log_mass, shape=rows.shape), None]
    replicated = gaussian.realise(drawn * jax.random.normal(normal_key, errors.shape))
    return gaussian.mean, replicated, jax.nn.logsumexp(by_scale, axis=1) - log_volume
