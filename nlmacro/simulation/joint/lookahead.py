"""How likely the later conditions are from where a particle stands, by a linear stand-in.

The stand-in only steers particles. Their weights correct for it, so a poor one costs effective
particles and nothing else. For fixed values in a linear Gaussian model it is exact.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from nlmacro.sampling.interval import Interval, moments
from nlmacro.sampling.linalg import solve_positive
from nlmacro.simulation.contract import Law
from nlmacro.simulation.joint.constraints import Constraints
from nlmacro.simulation.paths import push

SITE_UPDATES = 12
# In standard deviations of the errors. Wide enough for slopes to span the steps of a forest.
SCATTER = 2.5


class StandIn(NamedTuple):
    """A linear model of the next observation, around the histories that particles visited."""

    centre: Float[Array, "step lagged"]
    mean: Float[Array, "step n"]
    slopes: Float[Array, "lagged n"]
    noise: Float[Array, "step n n"]
    """The errors of an ordinary period, plus what the slopes miss of the true mean."""

    def predict(self, step: Array, history: Float[Array, "batch memory n"]) -> Array:
        lagged = history.reshape(len(history), -1)
        return self.mean[step] + (lagged - self.centre[step]) @ self.slopes


class Lookahead(NamedTuple):
    """The constrained quantities under the stand-in, and Gaussian targets for them."""

    expected: Float[Array, " d"]
    loadings: Float[Array, "step d n"]
    """How a surprise in each step moves them."""
    remaining: Float[Array, "step d d"]
    """Their covariance from the steps after each."""
    target: Float[Array, " d"]
    slack: Float[Array, " d"]
    """The variance of each target: zero for a fixed value, and vast for a bound that is idle."""


class Visited(NamedTuple):
    """Where the particles of a run stood before each step."""

    history: Float[Array, "*step particle memory n"]
    latent: PyTree
    exog: Float[Array, "*step particle exog"]
    root: Float[Array, "*step n n"]
    """Of the errors' covariance in an ordinary period."""


def blind_stand_in(start: Float[Array, "1 memory n"], covariance: Array, steps: int) -> StandIn:
    """Without slopes, a step has no bearing on later conditions."""
    centre, slopes = jnp.zeros((steps, start.size)), jnp.zeros((start.size, len(covariance)))
    mean, noise = jnp.tile(start[0, 0], (steps, 1)), jnp.tile(covariance, (steps, 1, 1))
    return StandIn(centre, mean, slopes, noise)


def fit_stand_in(law: Law, params: PyTree, key: PRNGKeyArray, visited: Visited) -> StandIn:
    """Regress the true one-step means on the histories, with an intercept for every step.

    The histories are scattered first. After resampling they share a few ancestors, and slopes
    fitted to those few points would steer particles astray.
    """

    def probe(item: tuple[PRNGKeyArray, Visited]) -> tuple[Array, ...]:
        key, (history, latent, exog, root) = item
        history += SCATTER * jax.random.normal(key, history.shape) @ root.T
        mean = law.step(params, history, latent, exog).mean
        both = jnp.hstack([history.reshape(len(history), -1), mean])
        defined = jnp.isfinite(both).all(axis=1, keepdims=True)
        centre = jnp.mean(both, axis=0, where=defined)
        return centre, jnp.where(defined, both - centre, 0)

    steps, n = visited.root.shape[:2]
    centre, deviations = jax.lax.map(probe, (jax.random.split(key, steps), visited))
    pooled = deviations.reshape(-1, centre.shape[1])
    x, y = pooled[:, :-n], pooled[:, -n:]
    gram = x.T @ x
    slopes = solve_positive(gram + 1e-10 * jnp.diag(jnp.diag(gram)), x.T @ y)
    missed = y - x @ slopes
    noise = visited.root @ visited.root.swapaxes(1, 2) + missed.T @ missed / len(x)
    return StandIn(centre[:, :-n], centre[:, -n:], slopes, noise)


def look_ahead(
    stand_in: StandIn, start: Float[Array, "1 memory n"], constraints: Constraints
) -> Lookahead:
    weights, n = jnp.asarray(constraints.weights), start.shape[-1]

    def forward(history: Array, step: Array) -> tuple[Array, Array]:
        y = stand_in.predict(step, history)
        return push(history, y), y[0]

    def backward(of_history: Array, of_step: Array) -> tuple[Array, Array]:
        loading = of_step + of_history[:, :n]
        return loading @ stand_in.slopes.T + jnp.pad(of_history[:, n:], ((0, 0), (0, n))), loading

    _, path = jax.lax.scan(forward, start, jnp.arange(weights.shape[1]))
    nothing = jnp.zeros((len(weights), start.size))
    _, loadings = jax.lax.scan(backward, nothing, weights.swapaxes(0, 1), reverse=True)
    by_step = loadings @ stand_in.noise @ loadings.swapaxes(1, 2)
    total, remaining = jax.lax.scan(
        lambda later, own: (later + own, later), jnp.zeros_like(by_step[0]), by_step, reverse=True
    )
    expected = jnp.tensordot(weights, path)
    return Lookahead(expected, loadings, remaining, *_targets(expected, total, constraints))


def _targets(mean: Array, covariance: Array, constraints: Constraints) -> tuple[Array, Array]:
    """Replace each interval by the noisy observation that has the same effect on mean and variance.

    This is expectation propagation, with all sites updated at once and damped.
    """
    lower, upper = jnp.asarray(constraints.lower), jnp.asarray(constraints.upper)
    if not constraints.has_intervals:
        return lower, jnp.zeros_like(lower)
    fixed, variance = lower == upper, jnp.diag(covariance)

    def update(_: int, site: tuple[Array, Array]) -> tuple[Array, Array]:
        target, slack = site
        precision = solve_positive(covariance + jnp.diag(slack), jnp.eye(len(mean)))
        # Each row given the targets of all the others.
        centre = target - precision @ (target - mean) / jnp.diag(precision)
        spread = jnp.sqrt(jnp.maximum(1 / jnp.diag(precision) - slack, 1e-12 * variance))
        within = moments(Interval(lower, upper, upper - lower).standardise(centre, spread))
        left = jnp.clip(within.variance, 1e-12, 1 - 1e-4)
        new_slack = spread**2 * left / (1 - left)
        new_target = centre + spread * within.mean / (1 - left)
        old_share = new_slack / (slack + new_slack)
        target = new_target + old_share * (target - new_target)
        return jnp.where(fixed, lower, target), jnp.where(fixed, 0, 2 * old_share * slack)

    idle = jnp.where(fixed, lower, mean), jnp.where(fixed, 0, 1e4 * variance)
    return jax.lax.fori_loop(0, SITE_UPDATES, update, idle)
