"""Gaussian shocks, given values or intervals for linear functions of them.

Values are imposed by Matheron's rule, as in Doucet (2010), and intervals by `sampling/truncated`.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from nlmacro.sampling.linalg import solve_positive
from nlmacro.sampling.truncated import draw_truncated_normal


def impose(
    key: PRNGKeyArray,
    free: Float[Array, " shock"],
    mean: Float[Array, " d"],
    loadings: Float[Array, "d shock"],
    lower: Float[Array, " d"],
    upper: Float[Array, " d"],
    has_intervals: Bool[ArrayLike, ""],
) -> Float[Array, " shock"]:
    """Turn standard normals into an exact draw given `lower <= mean + loadings @ shocks <= upper`.

    Shifting `free` by its regression on some rows gives it its law given their values. It is first
    shifted to the fixed values, and kept if it then lies within the intervals, so that a scenario
    stays on its baseline's random numbers. If not, it is shifted to a new draw from them.
    """
    fixed, bounded = lower == upper, jnp.isfinite(lower) | jnp.isfinite(upper)
    covariance = among(bounded, loadings @ loadings.T)

    def shift(chosen: Array, values: Array) -> Array:
        gap = jnp.where(chosen, values - mean - loadings @ free, 0)
        return free + _solve_among(chosen, covariance, gap) @ loadings

    def within_intervals() -> Array:
        values = mean + loadings @ shocks
        return jax.lax.cond(
            jnp.all(fixed | ((lower <= values) & (values <= upper))),
            lambda: shocks,
            lambda: shift(bounded, _draw_within(key, mean, covariance, lower, upper)),
        )

    shocks = shift(fixed, lower)
    return jax.lax.cond(has_intervals, within_intervals, lambda: shocks)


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
