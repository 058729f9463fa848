"""Generalised impulse responses.

The shock is added to the observed values of the period that it hits. The shocked and the observed
history are then carried forward on the same random numbers, and the response is the difference of
their one-step means (equation 12 of Pfarrhofer and Stelzer).

Beside each mean over futures goes its *noise*: the contrast of one half of them with the other,
scaled so that it has the variance of the mean's simulation error.

Generalised responses are those of Koop, Pesaran and Potter (1996).
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from nlmacro.simulation.contract import Gaussian, Law, static
from nlmacro.simulation.draws import Posterior, map_draws
from nlmacro.simulation.paths import Observed, draw_innovations, latent_in, push

# Paths simulated at once: enough for forests to run at full speed, few enough to stay in cache.
BATCH = 1280


class Futures(NamedTuple):
    """(row, path) pairs, dealt into blocks, and the group whose mean each enters."""

    rows: Int[ArrayLike, "*block future"]
    paths: Int[ArrayLike, "*block future"]
    groups: Int[ArrayLike, "*block future"]
    weights: Float[ArrayLike, "*block future 2"]
    """In the mean and in the noise. Zero for padding."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ResponseTask:
    observed: Observed
    futures: Futures
    held: Int[ArrayLike, " held"]
    floor: Float[ArrayLike, " n"] | None
    delays: Int[ArrayLike, " exog"] | None
    """How many periods after impact a shock reaches each input: the lag that it is."""
    groups: int = static()
    horizon: int = static()
    at_mean: bool = static()
    """Whether held variables take the baseline's one-step mean, and not its simulated value."""

    @classmethod
    def of(
        cls,
        law: Law,
        observed: Observed,
        groups: Sequence[Int[np.ndarray, " history"]],
        *,
        shocks: int,
        horizon: int,
        paths: int,
        held: Sequence[int] = (),
        at_mean: bool = False,
        floor: np.ndarray | None = None,
        delays: np.ndarray | None = None,
    ) -> Self:
        """For so many shocks, each hitting in the rows of every group."""
        linear = law.linear and floor is None
        if exact := linear and (law.homoskedastic or not held):  # all futures respond alike
            groups, paths = [groups[0][:1]], 1
        rows, counts = np.concatenate(groups), np.array([len(rows) for rows in groups])
        futures = len(rows) * paths
        blocks = min(-(-futures * (shocks + 1) // BATCH), futures)
        number = np.arange(blocks * -(-futures // blocks)).reshape(blocks, -1)
        history, path = np.divmod(number % futures, paths)
        group = np.repeat(np.arange(len(groups)), counts)[history]
        contrast = np.concatenate([_contrast(count, paths) for count in counts])[number % futures]
        weights = np.stack([np.ones(number.shape), np.where(exact, 0, contrast)], axis=-1)
        weights *= ((number < futures) / counts[group] / paths)[..., None]
        dealt = Futures(rows[history], path, group, weights)
        # In a linear law both ways to hold differ only by errors with mean zero, which add noise.
        at_mean = at_mean and not linear
        return cls(
            observed, dealt, np.array(held, int), floor, delays, len(groups), horizon, at_mean
        )

    def chunk(self, shocks: int) -> int | None:
        """One draw at a time, if it is a large batch already."""
        return 1 if np.shape(self.futures.rows)[1] * (shocks + 1) >= 64 else None


def _contrast(histories: int, paths: int) -> Float[np.ndarray, " future"]:
    """Values with mean zero and variance one that alternate, within a history where they can."""
    half = np.add.outer(np.arange(histories), np.arange(paths)).ravel() % 2
    return (half - half.mean()) / (half.std() or np.nan)


def average_responses(
    posterior: Posterior,
    task: ResponseTask,
    impacts: Float[np.ndarray, "draw shock impact"],
    seed: int,
) -> tuple[Float[np.ndarray, "draw #group shock horizon n"], np.ndarray]:
    """The responses, and their noise. That is NaN where one future is all there is."""
    chunk = task.chunk(impacts.shape[1])
    return map_draws(
        _compact, posterior, task, each=impacts, count=len(impacts), seed=seed, chunk=chunk
    )


def _compact(
    law: Law, params: PyTree, key: PRNGKeyArray, task: ResponseTask, impacts: Array
) -> tuple[Array, Array]:
    responses, noise = responses_of(law, params, key, task, impacts)
    return responses, noise.astype(jnp.float32)


def responses_of(
    law: Law,
    params: PyTree,
    key: PRNGKeyArray,
    task: ResponseTask,
    impacts: Float[Array, "shock impact"],
) -> Float[Array, "2 group shock horizon n"]:
    """One draw's responses, and their noise. Beyond the variables, impacts change the inputs."""
    impacts, n = impacts.at[:, task.held].set(0), jnp.shape(task.observed.y)[1]

    def add_block(total: Array, futures: Futures) -> tuple[Array, None]:
        gaps = _gaps(law, params, key, task, impacts, futures)
        weights = jnp.asarray(futures.weights)
        if task.groups == 1:
            return total + jnp.einsum("fk,hsfn->kshn", weights, gaps), None
        return total.at[futures.groups].add(jnp.einsum("fk,hsfn->fkshn", weights, gaps)), None

    zero = jnp.zeros((task.groups, 2, len(impacts), task.horizon + 1, n))
    whole, _ = jax.lax.scan(add_block, zero, task.futures)
    if impacts.shape[1] == n and task.floor is None:  # without the rounding errors of a mean
        whole = whole.at[:, 0, :, 0].set(impacts).at[:, 1, :, 0].set(0)
    return whole.swapaxes(0, 1)


def _gaps(
    law: Law,
    params: PyTree,
    key: PRNGKeyArray,
    task: ResponseTask,
    impacts: Float[Array, "shock impact"],
    futures: Futures,
) -> Float[Array, "step shock future n"]:
    """Each future's response. The batch holds the baseline, then each shock."""
    rows, worlds, n = jnp.asarray(futures.rows), len(impacts) + 1, jnp.shape(task.observed.y)[1]
    fold = jax.vmap(jax.random.fold_in, (0, 0))
    keys = fold(fold(jnp.broadcast_to(key, rows.shape), rows), futures.paths)

    def in_every_world(array: Array) -> Array:
        return jnp.tile(array, (worlds,) + (1,) * (array.ndim - 1))

    def less_baseline(values: Array) -> Array:
        return values - in_every_world(values[: len(rows)])

    def inputs(step: Array | int) -> Array:
        exog = in_every_world(task.observed.exog_at(rows + step))
        return exog if task.delays is None else exog + by_future[:, n:] * (task.delays == step)

    def advance(carry: tuple[Array, PyTree], step: Array) -> tuple[tuple[Array, PyTree], Array]:
        history, latent = carry
        step_keys = fold(keys, jnp.broadcast_to(step, rows.shape))
        latent, outlier, normal = draw_innovations(law, params, step_keys, latent, n)
        gaussian = law.step(params, history, jax.tree.map(in_every_world, latent), inputs(step))
        y, gap = gaussian.realise(in_every_world(outlier * normal)), less_baseline(gaussian.mean)
        if jnp.size(task.held):
            baseline = target = y[: len(rows)]
            if task.at_mean:
                target = baseline.at[:, task.held].set(gaussian.mean[: len(rows), task.held])
            target = in_every_world(target)
            gap, moved = _without_held(gaussian, task.held, jnp.stack([gap, y - target]))
            y = (target + moved).at[: len(rows)].set(baseline)
        if task.floor is not None:  # such a series has no simple mean, so its values are compared
            y = jnp.maximum(y, task.floor)
            gap = jnp.where(jnp.isfinite(task.floor), less_baseline(y).at[:, task.held].set(0), gap)
        return (push(history, y), latent), gap.reshape(worlds, len(rows), n)[1:]

    shifts = by_future = jnp.repeat(jnp.pad(impacts, ((1, 0), (0, 0))), len(rows), axis=0)
    latent = latent_in(law, params, rows)
    if impacts.shape[1] > n:
        past, state = jax.tree.map(
            in_every_world, (task.observed.history(rows - 1, law.memory), latent)
        )
        shifts = (
            less_baseline(law.step(params, past, state, inputs(0)).mean).at[:, task.held].set(0)
        )
    history = in_every_world(task.observed.history(rows, law.memory))
    if task.floor is not None:  # a value that was observed below it does not fall further
        shifts = jnp.maximum(shifts, jnp.minimum(task.floor - history[:, 0], 0))
    start = history.at[:, 0].add(shifts), latent
    later = jax.lax.scan(advance, start, jnp.arange(1, task.horizon + 1))[1]
    return jnp.concatenate([shifts.reshape(1, worlds, len(rows), n)[:, 1:], later])


def _without_held(
    gaussian: Gaussian, held: Int[ArrayLike, " held"], gaps: Float[Array, "*kind batch n"]
) -> Float[Array, "*kind batch n"]:
    """Close the held variables' gaps, and move the others by their errors' regression on those."""
    # A scale that all shocks share does not change the regression.
    variance = gaussian.scale**2 if gaussian.scale.shape[1] > 1 else jnp.ones((1, 1))
    factor, held = gaussian.factor, jnp.asarray(held)

    def close(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        gaps, covariance = state
        own = covariance[number]
        slopes = own / own[:, held[number], None]
        covariance -= covariance[:, :, held[number], None] * slopes
        return gaps - gaps[..., held[number], None] * slopes, covariance

    with_held = (factor[held, None] * variance) @ factor.T
    return jax.lax.fori_loop(0, len(held), close, (gaps, with_held))[0].at[..., held].set(0)
