"""What `count` normals with mean zero and this sum of `squares` say about their variance."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike

from nlmacro.sampling import gig

LOG_2PI = np.log(2 * np.pi)


class Variance(NamedTuple):
    log_evidence: Array
    """The normals' log-density, with the variance integrated out."""
    harmonic_mean: Array


def gamma_log_normaliser(shape: ArrayLike, rate: ArrayLike) -> Array:
    return gammaln(shape) - shape * jnp.log(rate)


def inverse_gamma(shape: ArrayLike, rate: ArrayLike, count: ArrayLike, squares: Array) -> Variance:
    new_shape, new_rate = shape + count / 2, rate + squares / 2
    log_ratio = gamma_log_normaliser(new_shape, new_rate) - gamma_log_normaliser(shape, rate)
    return Variance(log_ratio - count / 2 * LOG_2PI, new_rate / new_shape)


def gamma(
    shape: ArrayLike, rate: ArrayLike, count: ArrayLike, squares: Array
) -> tuple[Variance, Array]:
    """Also the variance's mean."""
    order = shape - count / 2
    given = jax.lax.cond(
        order == 0.5, gig.moments_of_one_half, partial(gig.moments, order), 2 * rate, squares
    )
    log_evidence = given.log_area - gamma_log_normaliser(shape, rate) - count / 2 * LOG_2PI
    return Variance(log_evidence, 1 / given.inverse_mean), given.mean


def half_cauchy(count: ArrayLike, squares: Array) -> Variance:
    """For a standard half-Cauchy standard deviation, by the trapezoid rule in the log-precision."""
    shape, rate = (jnp.asarray(count) + 1) / 2, squares / 2
    mode = jnp.log(shape / rate)
    # The prior's factor 1 / (1 + precision) takes one off the shape, above a precision of 1.
    start = jnp.maximum(
        -gig.gentle_reach(gig.DEPTH / (shape - 1)),
        -gig.gentle_reach(gig.DEPTH / shape) - jnp.maximum(mode, 0),
    ) + jnp.log(jnp.maximum(1 - 1 / shape, 0.5))
    width = jnp.log1p(1 / shape) + gig.steep_reach(gig.DEPTH / (shape + 1)) - start
    t = start[..., None] + width[..., None] * gig.GRID
    ratio = jnp.exp(t)
    precision = (shape / rate)[..., None] * ratio
    density = jnp.exp(shape[..., None] * (1 + t - ratio)) / (1 + precision)
    area = density.sum(axis=-1)
    log_area = shape * (mode - 1) + jnp.log(area * width * gig.GRID[1] / np.pi)
    return Variance(log_area - count / 2 * LOG_2PI, area / jnp.sum(density * precision, axis=-1))


def log_integral(log_density: Callable[[Array], Array]) -> Array:
    """Over the log of a scale, by the trapezoid rule on a grid that closes in on the mass.

    It ends at exp(-60), which costs the flattest tail of our priors about 0.001.
    """
    grid = jnp.linspace(-60, 60, 97)
    for _ in range(2):
        values, step = jax.lax.stop_gradient(jax.lax.map(log_density, grid)), grid[1] - grid[0]
        counted = jnp.where(values > jnp.nanmax(values) - gig.DEPTH, grid, jnp.nan)
        grid = jnp.linspace(jnp.nanmin(counted) - step, jnp.nanmax(counted) + step, len(grid))
    return jax.nn.logsumexp(jax.lax.map(log_density, grid)) + jnp.log(grid[1] - grid[0])
