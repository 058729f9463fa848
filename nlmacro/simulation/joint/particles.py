"""Joint conditioning for any law: an auxiliary particle filter that looks ahead.

After step t the particles follow the true law of the path so far, given the conditions that have
fallen due, times psi_t: the stand-in's density of the later ones, mixed over outlooks. The last psi
is constant, so the last particles follow the law that we want. A step has two stages:

1. Choose a parent, an outlier scale and an outlook together, by how well they meet all conditions.
2. Draw the shocks, tilted by that outlook and then constrained, and weigh what stage 1 got wrong.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.nn import logsumexp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

from nlmacro.sampling.interval import open_uniform
from nlmacro.simulation.constraints import Constraints
from nlmacro.simulation.contract import Law
from nlmacro.simulation.forecasts import Window, go_on
from nlmacro.simulation.joint.lookahead import Lookahead, look_ahead
from nlmacro.simulation.joint.pull import pull_of
from nlmacro.simulation.joint.settle import approximate_log_chance, settle
from nlmacro.simulation.joint.standin import StandIn, fit_stand_in
from nlmacro.simulation.paths import push


class Guide(NamedTuple):
    """What stays the same throughout a run."""

    window: Window
    constraints: Constraints
    stand_in: StandIn
    ahead: Lookahead


class Swarm(NamedTuple):
    history: Float[Array, "particle memory n"]
    latent: PyTree
    expected: Float[Array, "d particle"]
    """The constrained quantities as the stand-in now predicts them. Settled ones are exact."""
    log_weight: Float[Array, " particle"]
    """With psi divided out: the weight of the path given the conditions so far."""
    echo: Float[Array, "step particle"]
    """What its volatility so far adds to the log of each step's psi."""


class Health(NamedTuple):
    """Of a run, or of one of its steps."""

    effective: Float[ArrayLike, "*path"]
    """The effective number of particles, at the step that had fewest."""
    undefined: Bool[ArrayLike, "*path"]
    """Whether some particles were dropped because their mean was not finite."""
    largest_shock: Float[ArrayLike, "*path"] = 0.0
    """Of the named shocks, in a structural scenario."""
    ancestors: Float[ArrayLike, "*path"] = jnp.inf
    """The effective number of first-period particles from which the last ones descend."""


class Trace(NamedTuple):
    """What each step leaves behind."""

    y: Float[Array, "*step particle n"]
    parent: Int[Array, "*step particle"]
    health: Health


class Luck(NamedTuple):
    """A run's random numbers. They are much cheaper to draw for all steps at once."""

    latent_key: PRNGKeyArray
    uniform: Float[Array, "*step q+1 particle"]
    normal: Float[Array, "*step n particle"]


def run_filter(
    law: Law,
    params: PyTree,
    key: PRNGKeyArray,
    window: Window,
    constraints: Constraints,
    particles: int,
) -> tuple[Swarm, Trace, StandIn]:
    """The particles at the last condition, every step on the way, and what steered them."""
    fit_key, ahead_key, _, _, *luck_keys = jax.random.split(key, 7)
    start, steps = window.start(law), window.steps[: constraints.steps]
    weights = jnp.asarray(constraints.weights)[:, : len(steps)]
    constraints = dataclasses.replace(constraints, weights=weights)
    stand_in = fit_stand_in(law, params, fit_key, window, constraints)
    ahead = look_ahead(law, params, ahead_key, window, constraints, stand_in)
    guide = Guide(window, constraints, stand_in, ahead)

    def advance(swarm: Swarm, now: tuple[Array, Luck]) -> tuple[Swarm, Trace]:
        return _advance(law, params, guide, swarm, *now)

    luck = Luck(
        jax.random.split(luck_keys[0], len(steps)),
        open_uniform(luck_keys[1], (len(steps), jnp.shape(constraints.due)[1] + 1, particles)),
        jax.random.normal(luck_keys[2], (len(steps), start.shape[2], particles), jnp.float32),
    )
    swarm = Swarm(
        jnp.tile(start, (particles, 1, 1)),
        window.latent(law, params, particles),
        jnp.tile(ahead.expected[:, None], (1, particles)),
        jnp.zeros(particles),
        jnp.zeros((len(steps), particles)),
    )
    swarm, trace = jax.lax.scan(advance, swarm, (steps, luck))
    return swarm, trace, stand_in


def particle_paths(
    law: Law,
    params: PyTree,
    key: PRNGKeyArray,
    window: Window,
    constraints: Constraints,
    particles: int,
    keep: int,
) -> tuple[Float[Array, "keep step n"], Health]:
    """`keep` paths from one run of the filter. After the last condition they go on freely."""
    choice_key, free_key = jax.random.split(key, 7)[2:4]  # the two that the filter leaves
    steps, later = jnp.split(window.steps, [constraints.steps])
    swarm, (y, parent, health), _ = run_filter(law, params, key, window, constraints, particles)
    weight = jax.nn.softmax(_or_never(swarm.log_weight))
    chosen = jax.random.choice(choice_key, particles, (keep,), p=weight)
    _, lineage = jax.lax.scan(lambda at, up: (up[at], at), chosen, parent, reverse=True)
    paths = y[steps[:, None], lineage]
    if len(later):
        history, latent = jax.tree.map(lambda leaf: leaf[chosen], (swarm.history, swarm.latent))
        free = go_on(law, params, free_key, window, history, latent, later)
        paths = jnp.concatenate([paths, free])
    fewest = jnp.minimum(jnp.min(health.effective), 1 / jnp.sum(weight**2))
    paths = jnp.where(jnp.isfinite(fewest), paths.swapaxes(0, 1), jnp.nan)
    ancestors = effective_ancestors(parent, weight)
    return paths, Health(fewest, jnp.any(health.undefined), ancestors=ancestors)


def effective_ancestors(
    parent: Int[Array, "step particle"], weight: Float[Array, " particle"]
) -> Float[Array, ""]:
    """The first step's effective sample size, if each particle weighs as its last descendants."""

    def hand_back(weight: Array, parent: Array) -> tuple[Array, None]:
        return jnp.zeros_like(weight).at[parent].add(weight), None

    # The first step's parents are all the same observed history.
    inherited, _ = jax.lax.scan(hand_back, weight, parent[1:], reverse=True)
    return 1 / jnp.sum(inherited**2)


def _advance(
    law: Law, params: PyTree, guide: Guide, swarm: Swarm, step: Array, luck: Luck
) -> tuple[Swarm, Trace]:
    (window, constraints, stand_in, ahead), count = guide, len(swarm.history)
    news, log_weight, echo = jnp.zeros((count, 0)), swarm.log_weight, swarm.echo
    if ahead.swell:
        news, log_correction = ahead.swell.draw(luck.latent_key, step, count)
        log_weight, echo = log_weight + log_correction, echo + ahead.swell.echo[step] @ news.T
    latent = jax.vmap(law.advance, (None, 0, 0))(params, swarm.latent, news)
    gaussian = law.step(params, swarm.history, latent, window.exog(step, count))
    if law.steady:  # one scale for all, which spares most of the arithmetic below
        gaussian = gaussian._replace(scale=gaussian.scale[:1])
    root, size, shape = gaussian.split()
    loadings = ahead.loadings[step]
    expected = swarm.expected + loadings @ (gaussian.mean - stand_in.predict(step, swarm.history)).T
    pull = pull_of(ahead, step, step < constraints.last_step, loadings @ root, expected)
    pull = pull._replace(distance=pull.distance.at[1:].add(-2 * echo[step]))
    at, lower, upper = constraints.due_at(step)
    due = jnp.where(at[:, None] < 0, 0, loadings[at] @ root)

    # Stage 1. Arrays run over (outlook, outlier scale, particle).
    outliers = law.outliers(params)
    variance, log_later = pull.tilt((outliers.scales[:, None] * size) ** 2)
    shift, covariance = pull.moments(due, variance)
    covariance += jnp.diag(at < 0)[..., None, None, None]
    log_now = approximate_log_chance(lower, upper, expected[at, None, None] + shift, covariance)
    log_promise = _or_never(log_weight + outliers.log_mass[:, None] + log_later + log_now)
    log_total = logsumexp(log_promise, axis=(1, 2))
    log_mix = jnp.where(log_total > -jnp.inf, jnp.log(ahead.share) - log_total, -jnp.inf)
    promise = jnp.exp(log_promise + log_mix[:, None, None])
    # Option by option, so that systematic picks give each its share even among equal particles.
    picks = _systematic(promise.ravel(), luck.uniform[0, 0], count)
    outlook, scale, parent = jnp.unravel_index(picks, promise.shape)

    # Stage 2. Shocks are `rotation @ (mean + sd * normal)`, each particle in its own outlook.
    pull, variance = pull.of(parent), _own(variance, outlook, scale, parent=parent)
    mean, sd = variance * _own(pull.score, outlook), jnp.sqrt(variance)
    shape = shape[parent].T if shape.shape[1] > 1 else jnp.ones((len(root), 1))
    reach = _own(jnp.einsum("knm,qnp->kqmp", pull.rotation, due[..., None] * shape), outlook)
    normal, log_met = settle(
        lower,
        upper,
        expected[at][:, parent] + jnp.sum(reach * mean, axis=1),
        reach * sd,
        luck.normal[: len(mean)].astype(float),
        luck.uniform[1:],
        constraints.has_intervals,
    )
    shocks = _own(pull.rotation @ (mean + sd * normal), outlook)
    log_psi = logsumexp(log_mix[:, None] + pull.log_psi(shocks), axis=0)

    errors = root @ (shape * shocks)
    y = gaussian.mean[parent] + errors.T
    moved = Swarm(
        history=push(swarm.history[parent], y),
        latent=jax.tree.map(lambda leaf: leaf[parent], latent),
        expected=expected[:, parent] + loadings @ errors,
        log_weight=log_met - log_now[outlook, scale, parent] - log_psi,
        echo=echo[:, parent],
    )
    health = Health(1 / jnp.sum(promise.sum(axis=(0, 1)) ** 2), ~jnp.isfinite(gaussian.mean).all())
    return moved, Trace(y, parent, health)


def _own(values: Array, *options: Array, parent: Array | None = None) -> Array:
    """Each particle's entry along the leading axes, and along the last unless all share it."""
    column = jnp.arange(len(options[0])) if parent is None else parent
    return jnp.moveaxis(values[(*options, ..., column % values.shape[-1])], 0, -1)


def _or_never(log_weight: Array) -> Array:
    """A particle that has left the model's domain has no weight."""
    return jnp.where(jnp.isnan(log_weight), -jnp.inf, log_weight)


def _systematic(weight: Array, offset: Array, count: int) -> Int[Array, " count"]:
    cumulative = jnp.cumsum(weight)
    points = (offset + jnp.arange(count)) / count * cumulative[-1]
    return jnp.searchsorted(cumulative[:-1], points).astype(int)
