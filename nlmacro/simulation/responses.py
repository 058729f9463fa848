"""Generalised impulse responses.

The shock is added to the observed values of the period that it hits. The shocked and the observed
history are then carried forward on the same random numbers, and the response is the difference of
their one-step means (equation 12 of Pfarrhofer and Stelzer).
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from nlmacro.simulation.contract import Law, static
from nlmacro.simulation.draws import Posterior, map_draws
from nlmacro.simulation.identification import Recursive
from nlmacro.simulation.paths import Observed, draw_chance, latent_in, push

# Paths simulated at once: enough for forests to run at full speed, few enough to stay in cache.
BATCH = 1280


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ResponseTask:
    """Futures are (row, path) pairs, dealt into blocks. Padding has zero weight."""

    observed: Observed
    shock: Recursive
    sizes: Float[ArrayLike, " size"]
    rows: Int[ArrayLike, "block future"]
    paths: Int[ArrayLike, "block future"]
    weights: Float[ArrayLike, "block future"]
    horizon: int = static()


def average_responses(
    posterior: Posterior,
    observed: Observed,
    shock: Recursive,
    sizes: Float[np.ndarray, " size"],
    rows: Int[np.ndarray, " history"],
    *,
    horizon: int,
    paths: int,
    draws: int | None,
    seed: int,
) -> Float[np.ndarray, "draw size horizon n"]:
    """Responses to shocks that hit in `rows`, averaged over those and over `paths` futures each."""
    if posterior.law.linear:  # every history and future gives the same response
        rows, paths = rows[:1], 1
    futures = len(rows) * paths
    blocks = -(-futures * (len(sizes) + 1) // BATCH)
    width = -(-futures // blocks)
    number = np.arange(blocks * width).reshape(blocks, width)
    history, path = np.divmod(number % futures, paths)
    weights = (number < futures) / futures
    task = ResponseTask(observed, shock, sizes, rows[history], path, weights, horizon)
    chunk = 1 if width * (len(sizes) + 1) >= 64 else None
    return map_draws(_average_response, posterior, task, count=draws, seed=seed, chunk=chunk)


def _average_response(
    law: Law, params: PyTree, key: PRNGKeyArray, task: ResponseTask
) -> Float[Array, "size horizon n"]:
    impacts = jnp.outer(task.sizes, task.shock.impact(law.shock_covariance(params)))

    def add_block(total: Array, block: PyTree) -> tuple[Array, None]:
        return total + _block_response(law, params, key, task, impacts, *block), None

    zero = jnp.zeros((task.horizon, *impacts.shape))
    later, _ = jax.lax.scan(add_block, zero, (task.rows, task.paths, task.weights))
    return jnp.concatenate([impacts[None], later]).swapaxes(0, 1)


def _block_response(
    law: Law,
    params: PyTree,
    key: PRNGKeyArray,
    task: ResponseTask,
    impacts: Float[Array, "size n"],
    rows: Int[Array, " future"],
    paths: Int[Array, " future"],
    weights: Float[Array, " future"],
) -> Float[Array, "step size n"]:
    """The weighted sum of responses after impact. The batch holds the baseline, then each size."""
    worlds, n = len(impacts) + 1, impacts.shape[1]
    fold = jax.vmap(jax.random.fold_in, (0, 0))
    keys = fold(fold(jnp.broadcast_to(key, rows.shape), rows), paths)

    def in_every_world(array: Array) -> Array:
        return jnp.tile(array, (worlds,) + (1,) * (array.ndim - 1))

    def advance(carry: tuple[Array, PyTree], step: Array) -> tuple[tuple[Array, PyTree], Array]:
        history, latent = carry
        step_keys = fold(keys, jnp.broadcast_to(step, rows.shape))
        latent, outlier, normal = draw_chance(law, params, step_keys, latent, n)
        shared = jax.tree.map(in_every_world, (latent, task.observed.exog_at(rows + step)))
        gaussian = law.step(params, history, *shared)
        means = gaussian.mean.reshape(worlds, len(rows), n)
        response = jnp.einsum("f,sfn->sn", weights, means[1:] - means[0])
        return (push(history, gaussian.realise(in_every_world(outlier * normal))), latent), response

    shifts = jnp.repeat(jnp.pad(impacts, ((1, 0), (0, 0))), len(rows), axis=0)
    history = in_every_world(task.observed.history(rows, law.memory)).at[:, 0].add(shifts)
    start = history, latent_in(law, params, rows)
    return jax.lax.scan(advance, start, jnp.arange(1, task.horizon + 1))[1]
