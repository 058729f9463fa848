"""Order-invariant updates of a multivariate mean, one equation at a time."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree


def update_equations(
    update: Callable[[PyTree, Float[Array, " time"]], tuple[PyTree, Float[Array, " time"]]],
    equations: PyTree,
    residuals: Float[Array, "time n"],
    precision: Float[Array, "n n"],
) -> tuple[PyTree, Float[Array, "time n"]]:
    """Update each equation given the latest residuals of all the others.

    `update(equation, surprise)` returns the equation's new parameters and the change in its fitted
    values. `surprise` is the part of its residual that the other residuals do not explain; in
    period t it has precision `precision[i, i]`, over the squared outlier scale.
    """

    def step(residuals: Array, item: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
        i, equation = item
        updated, change = update(equation, surprise(residuals, precision, i))
        return residuals.at[i].add(-change), updated

    order = jnp.arange(len(precision))
    by_equation, updated = jax.lax.scan(step, residuals.T, (order, equations))
    return updated, by_equation.T


def surprise(
    residuals: Float[Array, "n time"], precision: Float[Array, "n n"], i: Array
) -> Float[Array, " time"]:
    """`e_i - E[e_i | e_-i]`, where the expectation is `-P[i, -i] e_-i / P[i, i]`."""
    return precision[i] @ residuals / precision[i, i]
