"""The closed form: in a linear Gaussian model, the conditions are linear in all future shocks."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from nlmacro.simulation.conditions import impose
from nlmacro.simulation.contract import Law
from nlmacro.simulation.joint.constraints import Constraints
from nlmacro.simulation.paths import Observed, draw_chance, latent_in, push, step_keys


class LinearTask(NamedTuple):
    observed: Observed
    rows: Int[ArrayLike, " step"]
    constraints: Constraints


def linear_path(
    law: Law, params: PyTree, key: PRNGKeyArray, task: LinearTask
) -> Float[Array, "step n"]:
    """One exact path, from the same normals as the unconditional path with this key."""
    rows, constraints = jnp.asarray(task.rows), task.constraints
    start = task.observed.history(rows[:1] - 1, law.memory)
    latent, n = latent_in(law, params, rows[:1] - 1), start.shape[-1]

    def path(normals: Array) -> Array:
        def advance(history: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
            row, normal = inputs
            y = law.step(params, history, latent, task.observed.exog_at(row[None])).realise(normal)
            return push(history, y), y[0]

        return jax.lax.scan(advance, start, (rows, normals.reshape(len(rows), 1, n)))[1]

    chance_keys, condition_keys = jax.vmap(step_keys, (None, 0))(key, jnp.arange(len(rows)))
    free = jax.vmap(lambda key: draw_chance(law, params, key[None], latent, n).normal)(chance_keys)
    mean_path, pull_back = jax.vjp(path, jnp.zeros(free.size))
    (loadings,) = jax.vmap(pull_back)(jnp.asarray(constraints.weights))
    mean = jnp.tensordot(constraints.weights, mean_path)
    bounds = jnp.asarray(constraints.lower), jnp.asarray(constraints.upper)
    return path(
        impose(condition_keys[0], free.ravel(), mean, loadings, *bounds, constraints.has_intervals)
    )
