"""The generalised variance decomposition of Lanne and Nyberg (2016).

A shock's share is the sum of its squared responses over that of all shocks, which for a linear
model is the usual decomposition. Squaring turns simulation error into a bias towards equal shares,
so the squared noise is taken off. What is left is too erratic to divide by in a single history, so
histories are pooled before the ratio is taken, where the paper averages their ratios.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from nlmacro.simulation.contract import Law
from nlmacro.simulation.responses import ResponseTask, responses_of


def variance_shares(
    law: Law,
    params: PyTree,
    key: PRNGKeyArray,
    task: ResponseTask,
    impacts: Float[Array, "shock n"],
) -> Float[Array, "shock horizon n"]:
    """Of shocks that make up the errors. The task has a group for each history."""
    responses, noise = responses_of(law, params, key, task, impacts)
    squares = jnp.maximum(jnp.cumsum(jnp.mean(responses**2 - noise**2, axis=0), axis=1), 0)
    return squares / squares.sum(axis=0)
