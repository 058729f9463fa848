"""The GHK simulator (Keane, 1994), for a batch of normals with a covariance each.

Each coordinate is drawn given those before it, within its interval. The Cholesky factor grows by a
column at the same time. The batch comes last, where it vectorises.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from nlmacro.runtime.padding import entry, with_entry
from nlmacro.sampling.interval import Interval, moments, quantile_offset

# So many columns of the factor are taken off at once. It must divide the dimension.
BLOCK = 4


class Sample(NamedTuple):
    values: Float[Array, "d batch"]
    log_weight: Float[Array, " batch"]
    """The density of the fixed values times the intervals' probabilities, up to a constant."""
    multipliers: Float[Array, "d batch"]
    """`inv(covariance) @ (values - mean - free)`, which Matheron's rule needs."""


def simulate(
    mean: Float[Array, " d"],
    covariance: Float[Array, "d d batch"],
    lower: Float[Array, " d"],
    upper: Float[Array, " d"],
    uniform: Float[Array, "d batch"],
    free: Float[Array, "d batch"],
    count: Int[ArrayLike, ""],
) -> Sample:
    """Of the first `count` coordinates. Equal bounds fix a value."""
    bounds, place = Interval(lower, upper, upper - lower), jnp.arange(len(mean))[:, None]

    def forward(row: Array, state: tuple) -> tuple:
        columns, sums, whitened, log_weight = state

        def take_off(block: Array, left: Array) -> Array:
            for column in entry(columns.reshape(-1, BLOCK, *left.shape), block):
                left -= column * entry(column, row)
            return left

        left = jax.lax.fori_loop(
            0, jax.lax.div(row + BLOCK - 1, BLOCK), take_off, entry(covariance, row)
        )
        sd, (centre, free), own = (
            jnp.sqrt(entry(left, row)),
            entry(sums, row, 1),
            entry(bounds, row),
        )

        def fixed() -> Array:
            normal = (own.lower - centre) / sd
            return jnp.stack([normal, -(normal**2) / 2 - jnp.log(sd)])

        def drawn() -> Array:
            within = own.standardise(centre, sd)
            normal = within.mode + quantile_offset(within, entry(uniform, row))
            return jnp.stack([normal, moments(within).log_mass])

        normal, log_mass = jax.lax.cond(own.width == 0, fixed, drawn)
        column, normals = jnp.where(place < row, 0, left / sd), jnp.stack([normal, -free / sd])
        columns, whitened = with_entry((columns, whitened), row, (column, normals.sum(axis=0)))
        return columns, sums + column * normals[:, None], whitened, log_weight + log_mass

    # Beside the values so far goes the part of `free` that the coordinates so far do not explain.
    zero = jnp.zeros_like(free)
    start = jnp.zeros_like(covariance), jnp.stack([zero + mean[:, None], free]), zero, zero[0]
    columns, (values, _), whitened, log_weight = jax.lax.fori_loop(0, count, forward, start)

    def backward(number: Array, left: Array) -> Array:
        entries = entry(columns, row := count - 1 - number, 1)
        solved = entry(left, row) / entry(entries, row)
        return jnp.where(place == row, solved, left - entries * solved)

    return Sample(values, log_weight, jax.lax.fori_loop(0, count, backward, whitened))
