"""What one posterior draw predicts of each observed period, given that period's past."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.stats import norm
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from nlmacro.runtime.padding import scan_first
from nlmacro.sampling.linalg import invert_lower
from nlmacro.simulation.contract import Law
from nlmacro.simulation.paths import InSample, advance_all, latent_in

PARTICLES = 64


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


class Ahead(NamedTuple):
    """Periods after those that a posterior was fitted on."""

    periods: InSample
    used: Int[ArrayLike, ""]
    """Any further rows only pad."""
    origin: Int[ArrayLike, ""]
    """The last row that was fitted."""


def densities_ahead(
    law: Law, params: PyTree, key: PRNGKeyArray, task: Ahead
) -> Float[Array, " row"]:
    """The log-density of each period given its past, with all latent scales integrated out.

    Outliers are summed out. Each shock's volatility has a particle filter of its own, so the
    product of the densities is unbiased.
    """
    (observed, rows), (scales, log_mass) = task.periods, law.outliers(params)
    particles = PARTICLES if law.innovation_count(params) else 1

    def advance(latent: PyTree, row: Array) -> tuple[PyTree, Array]:
        (move_key, pick_key), rows = (
            jax.random.split(jax.random.fold_in(key, row)),
            jnp.repeat(row, particles),
        )
        latent, history = (
            advance_all(law, params, move_key, latent),
            observed.history(rows - 1, law.memory),
        )
        mean, factor, scale = law.step(params, history, latent, observed.exog_at(rows))
        errors = (jnp.asarray(observed.y)[row] - mean) @ invert_lower(factor).T
        logs = norm.logpdf(errors, scale=scales[:, None, None] * scale) - jnp.log(jnp.diag(factor))
        if particles == 1:
            return latent, jax.nn.logsumexp(log_mass + logs.sum(axis=(1, 2)))
        shares = jnp.cumsum(jax.nn.softmax(logs[0], axis=0), axis=0)[:-1]
        points = (jnp.arange(particles) + jax.random.uniform(pick_key)) / particles
        picks = jnp.sum(shares < points[:, None, None], axis=1)
        log_density = jnp.sum(jax.nn.logsumexp(logs[0], axis=0) - jnp.log(particles))
        return jnp.take_along_axis(latent, picks, axis=0), log_density

    start = latent_in(law, params, jnp.repeat(jnp.asarray(task.origin), particles))
    return scan_first(task.used, advance, start, rows)[1]
