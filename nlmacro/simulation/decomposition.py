"""The generalised variance decomposition of Lanne and Nyberg (2016).

A shock's share is the sum of its squared responses over that of all shocks. It is taken for each
history and then averaged, and for a linear model it is the usual decomposition.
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
    squares = jnp.cumsum(
        responses_of(law, params, key, task.responses, impacts * task.size) ** 2, 2
    )
    return jnp.mean(squares / squares.sum(axis=1, keepdims=True), axis=0)
