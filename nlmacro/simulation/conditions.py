"""One period's Gaussian, given values or intervals for some of its variables."""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from nlmacro.sampling.linalg import solve_positive
from nlmacro.sampling.truncated import draw_truncated_normal
from nlmacro.simulation.contract import static


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Conditions:
    """Bounds on some variables. Equal bounds fix a value; two infinite ones leave it free."""

    variables: Int[ArrayLike, " d"]
    lower: Float[ArrayLike, "step d"]
    upper: Float[ArrayLike, "step d"]
    has_intervals: bool = static()

    @classmethod
    def from_bounds(
        cls, lower: Float[np.ndarray, "step n"], upper: Float[np.ndarray, "step n"]
    ) -> Self | None:
        """Keep the variables that are bounded at all. None if there are none."""
        bounded = np.isfinite(lower) | np.isfinite(upper)
        variables = np.flatnonzero(bounded.any(axis=0))
        if not len(variables):
            return None
        has_intervals = bool((bounded & (lower < upper)).any())
        return cls(variables, lower[:, variables], upper[:, variables], has_intervals)


def impose(
    key: PRNGKeyArray,
    free: Float[Array, " n"],
    mean: Float[Array, " n"],
    root: Float[Array, "n n"],
    conditions: Conditions,
    step: Int[Array, ""],
) -> Float[Array, " n"]:
    """Turn `free`, a draw from N(mean, root root'), into a draw given this step's conditions.

    Shifting `free` by its regression on some variables gives it their conditional law. It is first
    shifted to the fixed values, and kept if it then lies within the intervals, so that a scenario
    stays on its baseline's random numbers. If not, it is shifted to a new draw from them.
    """
    at = conditions.variables
    lower, upper = jnp.asarray(conditions.lower)[step], jnp.asarray(conditions.upper)[step]
    with_all = root @ root[at].T
    covariance = with_all[at]

    def shift(chosen: Array, values: Array) -> Array:
        gap = jnp.where(chosen, values - free[at], 0)
        shifted = free + with_all @ _solve_among(chosen, covariance, gap)
        return shifted.at[at].set(jnp.where(chosen, values, shifted[at]))

    y = shift(lower == upper, lower)
    if not conditions.has_intervals:
        return y
    bounded = jnp.isfinite(lower) | jnp.isfinite(upper)
    redrawn = shift(bounded, _draw_within(key, mean[at], covariance, lower, upper))
    return jnp.where(jnp.all((lower <= y[at]) & (y[at] <= upper)), y, redrawn)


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
    covariance = _among(~fixed, covariance - covariance @ slopes)
    box = jnp.where(fixed, -jnp.inf, lower), jnp.where(fixed, jnp.inf, upper)
    return jnp.where(fixed, lower, draw_truncated_normal(key, mean, covariance, *box))


def _solve_among(chosen: Bool[Array, " d"], matrix: Float[Array, "d d"], right: Array) -> Array:
    """Solve with the chosen rows and columns. `right` must be zero in the other rows."""
    return solve_positive(_among(chosen, matrix), right)


def _among(chosen: Bool[Array, " d"], matrix: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """The identity outside the chosen rows and columns: a submatrix whose shape stays static."""
    return jnp.where(jnp.outer(chosen, chosen), matrix, jnp.eye(len(chosen)))
