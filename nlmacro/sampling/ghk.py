"""The GHK simulator (Keane, 1994), for a batch of independent shocks with bounded sums.

Each sum is drawn given those before it, within its interval. Matheron's rule then moves the shocks
to give those values. The batch comes last, where it vectorises.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from nlmacro.runtime.compiling import as_one_kernel
from nlmacro.runtime.devices import is_batched
from nlmacro.runtime.padding import entry, with_entry
from nlmacro.sampling.interval import Interval, log_mass, quantile_offset


class Sums(NamedTuple):
    """`lower <= mean + sum(loadings * shocks) <= upper`. Equal bounds fix a value."""

    mean: Float[Array, " d"]
    loadings: Float[Array, "d step n"]
    lower: Float[Array, " d"]
    upper: Float[Array, " d"]
    steps: Int[Array, " d"]
    """Later ones have no loadings. Sums that only pad come last, and have none."""


class Sample(NamedTuple):
    normals: Float[Array, "step n batch"]
    """The shocks over their standard deviations."""
    log_weight: Float[Array, " batch"]
    """The density of the fixed values times the intervals' probabilities, up to a constant."""


def simulate(
    sums: Sums,
    sd: Float[Array, "step #n batch"],
    normals: Float[Array, "step n batch"],
    uniform: Float[Array, "d batch"],
) -> Sample:
    """From standard normals and uniforms."""
    if is_batched():
        return _with_matrices(sums, sd, normals, uniform)
    return as_one_kernel(_with_loops, sums, sd, normals, uniform)


def _draw_sum(
    sums: Sums, row: Array, centre: Array, sd: Array, uniform: Float[Array, "d batch"]
) -> tuple[Float[Array, " batch"], Float[Array, " batch"]]:
    """Its standardised value, given its law after those before it, and its factor of the weight."""
    lower, upper = entry((sums.lower, sums.upper), row)

    def fixed() -> tuple[Array, Array]:
        normal = (lower - centre) / sd
        return normal, -(normal**2) / 2 - jnp.log(sd)

    def drawn() -> tuple[Array, Array]:
        within = Interval(lower, upper, upper - lower).standardise(centre, sd)
        return within.mode + quantile_offset(within, entry(uniform, row)), log_mass(within)

    return jax.lax.cond(lower == upper, fixed, drawn)


def _with_matrices(sums: Sums, sd: Array, normals: Array, uniform: Array) -> Sample:
    """For an accelerator: few, large steps."""
    loadings, variance = sums.loadings, jnp.broadcast_to(sd**2, normals.shape)
    covariance = jnp.einsum("dsn,esn,snb->bde", loadings, loadings, variance)
    factor = jax.lax.linalg.cholesky(covariance + jnp.diag(sums.steps == 0))

    def add_sum(row: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (values, log_weight), column = state, entry(factor, row, 2).T
        normal, log_factor = _draw_sum(sums, row, values[row], column[row], uniform)
        return values + column * normal, log_weight + log_factor

    start = sums.mean[:, None] + 0 * uniform, 0 * uniform[0]
    values, log_weight = jax.lax.fori_loop(0, jnp.sum(sums.steps > 0), add_sum, start)
    gaps = values - sums.mean[:, None] - jnp.tensordot(loadings, sd * normals)
    multipliers = jax.scipy.linalg.cho_solve((factor, True), gaps.T[..., None])[..., 0]
    moved = normals + sd * jnp.einsum("dsn,bd->snb", loadings, multipliers)
    return Sample(moved, log_weight)


def _with_loops(sums: Sums, sd: Array, normals: Array, uniform: Array) -> Sample:
    """For a CPU: the same, one entry at a time, so that padding and zeros cost nothing."""
    (d, _, n), (_, scales, batch) = sums.loadings.shape, sd.shape
    count, zero = jnp.sum(sums.steps > 0), jnp.zeros(batch)
    factor = _packed_cholesky(sums, sd.reshape(-1, batch), count)

    def sd_of(shock: Array) -> Array:
        return entry(sd.reshape(-1, batch), jax.lax.div(shock, n // scales))

    def loading(row: Array, shock: Array) -> Array:
        return entry(sums.loadings.ravel(), row * sums.loadings[0].size + shock)

    def forward(row: Array, state: tuple) -> tuple:
        """Beside the standardised sums go the same for the free shocks."""
        (standardised, log_weight), own_sd = state, _at(factor, row, row)
        explained = _sum(0, row, lambda other: _at(factor, row, other) * entry(standardised, other))
        centre, shocks = entry(sums.mean, row) + explained[0], n * entry(sums.steps, row)
        free = _sum(0, shocks, lambda at: loading(row, at) * sd_of(at) * entry(by_shock, at))
        normal, log_factor = _draw_sum(sums, row, centre, own_sd, uniform)
        new = jnp.stack([normal, (free - explained[1]) / own_sd])
        return with_entry(standardised, row, new), log_weight + log_factor

    def backward(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (multipliers, moved), (own, free) = state, entry(standardised, row := count - 1 - number)
        later = _sum(row + 1, count, lambda at: _at(factor, at, row) * entry(multipliers, at))
        multiplier = (own - free - later) / _at(factor, row, row)

        def move(at: Array, moved: Array) -> Array:
            change = loading(row, at) * sd_of(at) * multiplier
            return with_entry(moved, at, entry(moved, at) + change)

        moved = jax.lax.fori_loop(0, n * entry(sums.steps, row), move, moved)
        return with_entry(multipliers, row, multiplier), moved

    by_shock, start = normals.reshape(-1, batch), (jnp.zeros((d, 2, batch)), zero)
    standardised, log_weight = jax.lax.fori_loop(0, count, forward, start)
    moved = jax.lax.fori_loop(0, count, backward, (0 * uniform, by_shock))[1]
    return Sample(moved.reshape(normals.shape), log_weight)


def _packed_cholesky(
    sums: Sums, sd: Float[Array, "scale batch"], count: Array
) -> Float[Array, "entry batch"]:
    """Of the sums' covariance: its lower triangle, row after row."""
    (d, steps, _), (scales, batch) = sums.loadings.shape, sd.shape
    by_scale = sums.loadings.reshape(d * scales, -1)

    def add_entry(row: Array, column: Array, factor: Array) -> Array:
        def covariance(at: Array) -> Array:
            one, other = (entry(by_scale, own * scales + at) for own in (row, column))
            return jnp.sum(one * other) * entry(sd, at) ** 2

        shared = jnp.minimum(entry(sums.steps, row), entry(sums.steps, column))
        left = _sum(0, shared * (scales // steps), covariance)
        left -= _sum(0, column, lambda at: _at(factor, row, at) * _at(factor, column, at))
        pivot = _at(factor, column, column)
        value = jax.lax.cond(column == row, lambda: jnp.sqrt(left), lambda: left / pivot)
        return with_entry(factor, _place(row, column), value)

    def add_row(row: Array, factor: Array) -> Array:
        return jax.lax.fori_loop(0, row + 1, lambda at, old: add_entry(row, at, old), factor)

    return jax.lax.fori_loop(0, count, add_row, jnp.zeros((d * (d + 1) // 2, batch)))


def _place(row: Array, column: Array) -> Array:
    return (row * (row + 1) >> 1) + column


def _at(packed: Float[Array, "entry batch"], row: Array, column: Array) -> Float[Array, " batch"]:
    return entry(packed, _place(row, column))


def _sum(first: ArrayLike, end: ArrayLike, term: Callable[[Array], Array]) -> Array:
    zero = jnp.zeros_like(jax.eval_shape(term, end))
    return jax.lax.fori_loop(first, end, lambda at, total: total + term(at), zero)
