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
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

from nlmacro.runtime.compiling import Workload
from nlmacro.runtime.padding import entry, padded_size, padded_to, scan_first, with_entry
from nlmacro.runtime.random import faster
from nlmacro.simulation.contract import Gaussian, Law, static
from nlmacro.simulation.draws import Posterior, map_draws
from nlmacro.simulation.forecasts import FEWEST_STEPS
from nlmacro.simulation.paths import Observed, draw_innovations, latent_in, push

# Paths simulated at once: enough for forests to run at full speed, few enough to stay in cache.
BATCH = 640
# A batch is padded to a multiple of this. Below it, posterior draws are vectorised too.
ROUND_FUTURES = 32
# The sizes of a shock are padded to so many, unless groups of histories make each one large.
FEWEST_SHOCKS = 8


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
    shocks: int
    horizon: int
    groups: int = static()
    steps: int = static()
    """The room for the horizon and the period of impact."""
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
        blocks, unit = -(-futures // BATCH), ROUND_FUTURES if futures > ROUND_FUTURES // 4 else 1
        number = np.arange(blocks * unit * -(-futures // (blocks * unit))).reshape(blocks, -1)
        history, path = np.divmod(number % futures, paths)
        group = np.repeat(np.arange(len(groups)), counts)[history]
        contrast = np.concatenate([_contrast(count, paths) for count in counts])[number % futures]
        weights = np.stack([np.ones(number.shape), np.where(exact, 0, contrast)], axis=-1)
        weights *= ((number < futures) / counts[group] / paths)[..., None]
        dealt = Futures(rows[history], path, group, weights)
        # In a linear law both ways to hold differ only by errors with mean zero, which add noise.
        at_mean = at_mean and not linear
        sizes = shocks, horizon, len(groups), padded_size(horizon, FEWEST_STEPS) + 1
        return cls(observed, dealt, np.array(held, int), floor, delays, *sizes, at_mean)

    @property
    def is_large(self) -> bool:
        """Whether one draw is a large batch already."""
        return np.shape(self.futures.rows)[1] >= ROUND_FUTURES

    def trim(self, values: Float[np.ndarray, "*batch shock step n"]) -> np.ndarray:
        return values[..., : self.shocks, : self.horizon + 1, :]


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
    if task.groups == 1:
        impacts = padded_to(impacts, (len(impacts), padded_size(impacts.shape[1], FEWEST_SHOCKS)))
    is_quick = posterior.law.linear and not task.is_large  # to run, and so compiling matters more
    return map_draws(
        _compact,
        posterior,
        task,
        each=impacts,
        count=len(impacts),
        seed=seed,
        in_turn=task.is_large,
        workload=Workload.SINGLE_PATHS if is_quick else Workload.LARGE_BATCHES,
        trim=lambda both: tuple(map(task.trim, both)),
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
        errors = _draw_errors(law, params, key, task, futures)

        def add_world(number: Array, state: tuple[Array, World]) -> tuple[Array, World]:
            """The first is the baseline, which has no shock and adds nothing."""
            total, baseline = state
            is_baseline, shock = number == 0, jnp.maximum(number - 1, 0)
            impact = jnp.where(is_baseline, 0, entry(impacts, shock))
            given = futures, errors, impact, baseline, is_baseline
            world, gaps = _simulate_world(law, params, task, *given)
            if task.groups == 1:
                total = with_entry(total, shock, entry(total, shock) + gaps.swapaxes(0, 1))
            else:
                weighted = jnp.einsum("fk,hfn->fkhn", futures.weights, gaps)
                total = total.at[shock, futures.groups].add(weighted)
            return total, jax.lax.cond(is_baseline, lambda: world, lambda: baseline)

        mean = jnp.zeros((task.steps - 1, jnp.size(futures.rows), n))
        unknown = World(mean if jnp.size(task.held) or task.floor is not None else None, mean)
        return jax.lax.fori_loop(0, task.shocks + 1, add_world, (total, unknown))[0], None

    zero = jnp.zeros((len(impacts), task.groups, 2, task.steps, n))
    whole = jax.lax.scan(add_block, zero, task.futures)[0].transpose(2, 1, 0, 3, 4)
    if impacts.shape[1] == n and task.floor is None:  # without the rounding errors of a mean
        whole = whole.at[0, :, :, 0].set(impacts).at[1, :, :, 0].set(0)
    return whole


class World(NamedTuple):
    """The futures after one shock, or after none."""

    y: Float[Array, "*step future n"] | None
    """Kept only if variables are held or have a floor."""
    mean: Float[Array, "*step future n"]


def _draw_errors(
    law: Law, params: PyTree, key: PRNGKeyArray, task: ResponseTask, futures: Futures
) -> tuple[PyTree, Float[Array, "step future n"]]:
    """The latent states and standardised errors after impact, which all worlds share."""
    rows, n = jnp.asarray(futures.rows), jnp.shape(task.observed.y)[1]
    fold = jax.vmap(jax.random.fold_in, (0, 0))
    keys = fold(fold(jnp.broadcast_to(faster(key), rows.shape), rows), futures.paths)

    def advance(latent: PyTree, step: Array) -> tuple[PyTree, tuple]:
        step_keys = fold(keys, jnp.broadcast_to(step, rows.shape))
        latent, outlier, normal = draw_innovations(law, params, step_keys, latent, n, jnp.float32)
        return latent, (latent, outlier * normal)

    start = latent_in(law, params, rows)
    return scan_first(task.horizon, advance, start, jnp.arange(1, task.steps))[1]


def _simulate_world(
    law: Law,
    params: PyTree,
    task: ResponseTask,
    futures: Futures,
    errors: tuple[PyTree, Array],
    impact: Float[Array, " impact"],
    baseline: World,
    is_baseline: Bool[Array, ""],
) -> tuple[World, Float[Array, "step part n"]]:
    """Also each future's response, or if there is one group, at once its mean and its noise."""
    rows, n = jnp.asarray(futures.rows), jnp.shape(task.observed.y)[1]

    def reduced(gap: Float[Array, "future n"]) -> Float[Array, "part n"]:
        if task.groups > 1:
            return gap
        # XLA takes far longer over one product with two rows.
        return jnp.stack([weights @ gap for weights in jnp.transpose(futures.weights)])

    def inputs(step: Array | int) -> Array:
        exog = task.observed.exog_at(rows + step)
        return exog if task.delays is None else exog + impact[n:] * (task.delays == step)

    def advance(history: Array, now: tuple) -> tuple[Array, tuple[World, Array]]:
        step, (latent, normal), usual = now
        gaussian = law.step(params, history, latent, inputs(step))
        y = gaussian.realise(normal)
        gap = gaussian.mean - usual.mean
        if jnp.size(task.held):
            target = (
                usual.y.at[:, task.held].set(usual.mean[:, task.held]) if task.at_mean else usual.y
            )
            gap, moved = _without_held(gaussian, task.held, jnp.stack([gap, y - target]))
            y = jnp.where(is_baseline, y, target + moved)
        before_floor = World(None if usual.y is None else y, gaussian.mean)
        if task.floor is not None:  # such a series has no simple mean, so its values are compared
            y = jnp.maximum(y, task.floor)
            floored = (y - jnp.maximum(usual.y, task.floor)).at[:, task.held].set(0)
            gap = jnp.where(jnp.isfinite(task.floor), floored, gap)
        return push(history, y), (before_floor, reduced(gap))

    shift = jnp.tile(impact[:n], (len(rows), 1))
    if len(impact) > n:
        past = task.observed.history(rows - 1, law.memory), latent_in(law, params, rows)
        both = jnp.stack([inputs(0), task.observed.exog_at(rows)])
        shocked, usual = jax.lax.map(lambda exog: law.step(params, *past, exog).mean, both)
        shift = (shocked - usual).at[:, task.held].set(0)
    history = task.observed.history(rows, law.memory)
    if task.floor is not None:  # a value that was observed below it does not fall further
        shift = jnp.maximum(shift, jnp.minimum(task.floor - history[:, 0], 0))
    by_step = jnp.arange(1, task.steps), errors, baseline
    world, later = scan_first(task.horizon, advance, history.at[:, 0].add(shift), by_step)[1]
    return world, jnp.where(is_baseline, 0, jnp.concatenate([reduced(shift)[None], later]))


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
