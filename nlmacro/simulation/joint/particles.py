"""Joint conditioning for any law: an auxiliary particle filter that looks ahead.

After step t the particles follow the true law of the path so far, given the conditions that have
fallen due, times psi_t: the stand-in's density of the later ones. The last psi is constant, so the
last particles follow the law that we want. A step has two stages:

1. Choose a parent and an outlier scale together, by how well they can meet all conditions.
2. Draw the shocks, tilted by psi_t and then constrained, and weigh what stage 1 got wrong.

The filter runs twice. The first run does not look ahead, and only finds where to fit the stand-in.
"""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.nn import logsumexp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

from nlmacro.sampling.interval import open_uniform
from nlmacro.simulation.contract import Gaussian, Law, static
from nlmacro.simulation.joint.constraints import Constraints
from nlmacro.simulation.joint.lookahead import (
    Lookahead,
    StandIn,
    Visited,
    blind_stand_in,
    fit_stand_in,
    look_ahead,
)
from nlmacro.simulation.joint.pull import inflations_for, pull_of
from nlmacro.simulation.joint.settle import Due, approximate_log_chance, settle
from nlmacro.simulation.paths import Observed, latent_in, push


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ParticleTask:
    observed: Observed
    rows: Int[ArrayLike, " step"]
    constraints: Constraints
    particles: int = static()
    keep: int = static()
    """The paths to take from one run."""


class Swarm(NamedTuple):
    history: Float[Array, "particle memory n"]
    latent: PyTree
    expected: Float[Array, "particle d"]
    """The constrained quantities as the stand-in now predicts them. Settled ones are exact."""
    log_weight: Float[Array, " particle"]
    """With psi divided out: the weight of the path given the conditions so far."""


class Trace(NamedTuple):
    """What each step leaves behind."""

    y: Float[Array, "*step particle n"]
    parent: Int[Array, "*step particle"]
    effective: Float[Array, "*step"]
    """The effective number of parents."""
    undefined: Bool[Array, "*step"]
    visited: Visited


class Health(NamedTuple):
    """Of a run."""

    effective: Float[ArrayLike, "*path"]
    """The effective number of particles, at the step that had fewest."""
    undefined: Bool[ArrayLike, "*path"]
    """Whether some particles were dropped because their mean was not finite."""


def particle_paths(
    law: Law, params: PyTree, key: PRNGKeyArray, task: ParticleTask
) -> tuple[Float[Array, "keep step n"], Health]:
    """Paths from the second of two runs of the filter."""
    rows, count = jnp.asarray(task.rows), task.particles
    start = task.observed.history(rows[:1] - 1, law.memory)
    latent = latent_in(law, params, jnp.repeat(rows[0] - 1, count))
    steps = jnp.arange(len(rows))
    choice_key, probe_key, run_key = jax.random.split(key, 3)

    def run(stand_in: StandIn, number: Array) -> tuple[StandIn, tuple[Array, ...]]:
        ahead = look_ahead(stand_in, start, task.constraints)

        def advance(swarm: Swarm, step: Array) -> tuple[Swarm, Trace]:
            step_key = jax.random.fold_in(run_key, number * len(steps) + step)
            return _advance(law, params, step_key, task, stand_in, ahead, swarm, step)

        history, expected = jnp.tile(start, (count, 1, 1)), jnp.tile(ahead.expected, (count, 1))
        swarm = Swarm(history, latent, expected, jnp.zeros(count))
        swarm, trace = jax.lax.scan(advance, swarm, steps)
        refit = partial(fit_stand_in, law, params, probe_key, trace.visited)
        stand_in = jax.lax.cond(number == 0, refit, lambda: stand_in)
        return stand_in, (trace.y, trace.parent, trace.effective, trace.undefined, swarm.log_weight)

    # A loop of two, so that the filter is compiled once.
    blind = blind_stand_in(start, law.shock_covariance(params), len(steps))
    _, both_runs = jax.lax.scan(run, blind, jnp.arange(2))
    y, parent, effective, undefined, log_weight = (values[-1] for values in both_runs)
    weight = _normalised(log_weight)
    chosen = _invert(weight, jax.random.uniform(choice_key, (task.keep,)))
    _, lineage = jax.lax.scan(lambda at, up: (up[at], at), chosen, parent, reverse=True)
    fewest = jnp.minimum(effective.min(), 1 / jnp.sum(weight**2))
    return jnp.where(jnp.isfinite(fewest), y[steps, lineage.T], jnp.nan), Health(
        fewest, undefined.any()
    )


def _advance(
    law: Law,
    params: PyTree,
    key: PRNGKeyArray,
    task: ParticleTask,
    stand_in: StandIn,
    ahead: Lookahead,
    swarm: Swarm,
    step: Array,
) -> tuple[Swarm, Trace]:
    latent_key, normal_key, uniform_key = jax.random.split(key, 3)
    constraints, (count, _, n) = task.constraints, swarm.history.shape
    advance = jax.vmap(lambda key, latent: law.advance(key, params, latent))
    latent = advance(jax.random.split(latent_key, count), swarm.latent)
    exog = task.observed.exog_at(jnp.repeat(jnp.asarray(task.rows)[step], count))
    gaussian = law.step(params, swarm.history, latent, exog)
    root, size, shape = _common_root(gaussian)

    loadings = ahead.loadings[step]
    expected = swarm.expected + (gaussian.mean - stand_in.predict(step, swarm.history)) @ loadings.T
    pull = pull_of(ahead, step, step < constraints.last_step, loadings @ root, expected)
    root = root @ pull.rotation
    at = jnp.asarray(constraints.due)[step]
    by_row = (constraints.lower, constraints.upper)
    due = Due(loadings[at] @ root, at >= 0, *(jnp.asarray(values)[at] for values in by_row))
    uniform = open_uniform(uniform_key, (len(at) + 1, count))

    # Stage 1. An option is an outlier scale now and an inflation of the variance to come.
    outliers = law.outliers(params)
    inflations, log_shares = inflations_for(outliers)
    scales = jnp.repeat(outliers.scales, len(inflations))[:, None] * size
    inflation = jnp.tile(inflations, len(outliers.scales))[:, None]
    log_prior = (outliers.log_mass[:, None] + log_shares).reshape(-1, 1)
    mean, variance, log_later = pull.tilt(scales**2, inflation)
    due_mean = expected.T[at][:, None] + jnp.tensordot(due.loadings, mean, 1)
    log_now = approximate_log_chance(due, due_mean, variance)
    promise = _normalised((swarm.log_weight + log_prior + log_later + log_now).ravel())
    # Option by option, so that systematic picks give each its share even among equal particles.
    picks = _invert(promise, (uniform[0, 0] + jnp.arange(count)) / count)
    option, parent = jnp.divmod(picks, count)

    # Stage 2.
    mean, variance, due_mean, log_now, scale = (
        values[..., option, parent] for values in (mean, variance, due_mean, log_now, scales)
    )
    free = jnp.sqrt(variance) * jax.random.normal(normal_key, (n, count))
    shift, log_met = settle(due, due_mean, variance, free, uniform[1:], constraints.has_intervals)
    shocks = mean + shift
    pull = pull._replace(score=pull.score[:, parent], distance=pull.distance[parent])
    log_psi = logsumexp(log_shares[:, None] + pull.log_psi(shocks, inflations[:, None]), axis=0)
    standard, shape = (pull.rotation @ shocks / scale).T, shape[parent]
    log_shape = -jnp.sum(jnp.log(shape) + standard**2 * (shape**-2 - 1) / 2, axis=1)

    errors = (root @ shocks).T
    y = gaussian.mean[parent] + errors
    moved = Swarm(
        history=push(swarm.history[parent], y),
        latent=jax.tree.map(lambda leaf: leaf[parent], latent),
        expected=expected[parent] + errors @ loadings.T,
        log_weight=log_met - log_now + log_shape - log_psi,
    )
    effective = 1 / jnp.sum(promise.reshape(-1, count).sum(axis=0) ** 2)
    visited = Visited(swarm.history, latent, exog, root * jnp.sqrt(jnp.nanmean(size**2)))
    return moved, Trace(y, parent, effective, ~jnp.isfinite(gaussian.mean).all(), visited)


def _common_root(gaussian: Gaussian) -> tuple[Array, Array, Array]:
    """Write each particle's root as `root * size * shape`.

    Proposals use the shared root and the particle's overall size; weights correct for its shape,
    which differs from one only where volatility moves shock by shock.
    """
    scale = jnp.broadcast_to(gaussian.scale, gaussian.mean.shape)
    typical = jnp.nanmean(scale, axis=0)
    size = jnp.sqrt(jnp.mean((scale / typical) ** 2, axis=1))
    return gaussian.factor * typical, size, scale / typical / size[:, None]


def _normalised(log_weight: Array) -> Array:
    """A particle that has left the model's domain has no weight."""
    return jax.nn.softmax(jnp.where(jnp.isnan(log_weight), -jnp.inf, log_weight))


def _invert(weight: Array, uniform: Array) -> Array:
    cumulative = jnp.cumsum(weight)
    return jnp.searchsorted(cumulative[:-1], uniform * cumulative[-1]).astype(int)
