"""The generalised variance decomposition of Lanne and Nyberg (2016).

A shock's share is the sum of its squared responses over that of all shocks, which for a linear
model is the usual decomposition. Squaring turns simulation error into a bias towards equal shares,
so the squared noise is taken off. What is left is too erratic to divide by in a single history, so
histories are pooled before the ratio is taken, where the paper averages their ratios.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from nlmacro.simulation.contract import Law
from nlmacro.simulation.identification import completed, recursive_impacts
from nlmacro.simulation.responses import ResponseTask, responses_of


class DecompositionTask(NamedTuple):
    responses: ResponseTask
    """With a group for each history."""
    order: Int[ArrayLike, " n"]
    size: Float[ArrayLike, ""]


def variance_shares(
    law: Law,
    params: PyTree,
    key: PRNGKeyArray,
    task: DecompositionTask,
    impact: Array | None = None,
) -> Float[Array, "shock horizon n"]:
    """Of all Cholesky shocks, or of the shock with this impact and then those that complete it."""
    if impact is None:
        impacts = recursive_impacts(law, params, task.order)
    else:
        impacts = completed(law, params, impact)
    responses, noise = responses_of(law, params, key, task.responses, impacts * task.size)
    squares = jnp.maximum(jnp.cumsum(jnp.mean(responses**2 - noise**2, axis=0), axis=1), 0)
    return squares / squares.sum(axis=0)
