"""Gaussian shocks, given values or intervals for linear functions of them.

Values are imposed by Matheron's rule, as in Doucet (2010), and intervals by `sampling/truncated`.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from nlmacro.sampling.linalg import solve_positive
from nlmacro.sampling.truncated import draw_truncated_normal


def draw_multipliers(
    key: PRNGKeyArray,
    free: Float[Array, " d"],
    mean: Float[Array, " d"],
    covariance: Float[Array, "d d"],
    lower: Float[Array, " d"],
    upper: Float[Array, " d"],
    has_intervals: Bool[ArrayLike, ""],
) -> Float[Array, " d"]:
    """For rows `mean + loadings @ shocks`, which a draw of the shocks gave the values `free`.

    Adding `multipliers @ loadings` to that draw makes it an exact one within the bounds. It is
    first shifted to the fixed values, and kept if it then lies within the intervals, so that a
    scenario stays on its baseline's random numbers. If not, it is shifted to a new draw from them.
    """
    fixed, bounded = lower == upper, jnp.isfinite(lower) | jnp.isfinite(upper)
    covariance = among(bounded, covariance)

    def shift(chosen: Array, values: Array) -> Array:
        return _solve_among(chosen, covariance, jnp.where(chosen, values - free, 0))

    def within_intervals() -> Array:
        values = free + covariance @ to_fixed
        return jax.lax.cond(
            jnp.all(fixed | ((lower <= values) & (values <= upper))),
            lambda: to_fixed,
            lambda: shift(bounded, _draw_within(key, mean, covariance, lower, upper)),
        )

    to_fixed = shift(fixed, lower)
    return jax.lax.cond(has_intervals, within_intervals, lambda: to_fixed)


def _draw_within(
    key: PRNGKeyArray,
    mean: Float[Array, " d"],
    covariance: Float[Array, "d d"],
    lower: Float[Array, " d"],
    upper: Float[Array, " d"],
) -> Float[Array, " d"]:
    """The intervals' values given the fixed ones, which stand in as free, independent normals."""
    fixed = lower == upper
    slopes = _solve_among(fixed, covariance, jnp.where(fixed[:, None], covariance, 0))
    mean = mean + jnp.where(fixed, lower - mean, 0) @ slopes
    covariance = among(~fixed, covariance - covariance @ slopes)
    box = jnp.where(fixed, -jnp.inf, lower), jnp.where(fixed, jnp.inf, upper)
    return jnp.where(
        fixed, lower, draw_truncated_normal(key, mean, covariance, *box, skip_free=True)
    )


def _solve_among(chosen: Bool[Array, " d"], matrix: Float[Array, "d d"], right: Array) -> Array:
    """Solve with the chosen rows and columns. `right` must be zero in the other rows."""
    return solve_positive(among(chosen, matrix), right)


def among(chosen: Bool[Array, " d"], matrix: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """The identity outside the chosen rows and columns: a submatrix whose shape stays static."""
    return jnp.where(jnp.outer(chosen, chosen), matrix, jnp.eye(len(chosen)))
