"""A linear stand-in for any law, fitted along the path that a scenario is likely to take.

The stand-in only steers particles. Their weights correct for it, so a poor one costs effective
particles and nothing else. For a linear model it is exact.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from nlmacro.sampling.linalg import solve_positive
from nlmacro.simulation.constraints import Constraints
from nlmacro.simulation.contract import Law
from nlmacro.simulation.forecasts import Window
from nlmacro.simulation.joint.sites import rough_sites
from nlmacro.simulation.paths import advance_all, push

ROUNDS = 2
PROBES_PER_SLOPE = 6
FEWEST_PROBES = 48
# In each error's standard deviations. Wide enough for slopes to span the steps of a forest.
SCATTER = 3.5
FIRST_PERSISTENCE = 0.9


class StandIn(NamedTuple):
    centre: Float[Array, "step lagged"]
    mean: Float[Array, "step n"]
    slopes: Float[Array, "lagged n"]
    noise: Float[Array, "step n n"]
    """The covariance of the errors in an ordinary period."""
    missed: Float[Array, "n n"]
    """The covariance of what the slopes miss of the true mean."""

    def predict(self, step: Array, history: Float[Array, "batch memory n"]) -> Array:
        lagged = history.reshape(len(history), -1)
        return self.mean[step] + (lagged - self.centre[step]) @ self.slopes

    def path(self, start: Float[Array, "1 memory n"], errors: Array) -> Float[Array, "step n"]:
        def advance(history: Array, step: Array) -> tuple[Array, Array]:
            y = self.predict(step, history) + errors[step]
            return push(history, y), y[0]

        return jax.lax.scan(advance, start, jnp.arange(len(errors)))[1]

    def loadings(self, weights: Float[Array, "d step n"]) -> Float[Array, "step d n"]:
        """How a surprise in each step moves these functions of the path."""
        d, _, n = weights.shape

        def back(of_history: Array, of_step: Array) -> tuple[Array, Array]:
            loading = of_step + of_history[:, :n]
            return loading @ self.slopes.T + jnp.pad(of_history[:, n:], ((0, 0), (0, n))), loading

        nothing = jnp.zeros((d, len(self.slopes)))
        return jax.lax.scan(back, nothing, weights.swapaxes(0, 1), reverse=True)[1]


def fit_stand_in(
    law: Law, params: PyTree, key: PRNGKeyArray, window: Window, constraints: Constraints
) -> StandIn:
    """In turns, find the stand-in's likeliest path, and regress true means on probes near it."""
    latent_key, scatter_key = jax.random.split(key)
    start, steps = window.start(law), jnp.arange(constraints.steps)
    (_, memory, n), covariance = start.shape, law.shock_covariance(params)
    probes = max(PROBES_PER_SLOPE * start.size // len(steps), FEWEST_PROBES)
    scatter = jax.random.normal(scatter_key, (probes, memory + len(steps), n), jnp.float32)
    scatter = scatter * SCATTER * jnp.sqrt(jnp.diag(covariance))
    # No quantity may be certain under the stand-in, even if no shock of the law reaches it.
    floor = 1e-8 * covariance

    def advance(latent: PyTree, step: Array) -> tuple[PyTree, PyTree]:
        return (advance_all(law, params, jax.random.fold_in(latent_key, step), latent),) * 2

    _, latents = jax.lax.scan(advance, window.latent(law, params, probes), steps)

    def refit(_: int, stand_in: StandIn) -> StandIn:
        # Newest first, so that each history is a slice.
        path = jnp.concatenate([_likeliest_path(stand_in, start, constraints)[::-1], start[0]])

        def probe(step: Array, latent: PyTree) -> tuple[Array, Array]:
            history = jax.lax.dynamic_slice_in_dim(path + scatter, len(steps) - step, memory, 1)
            mean, factor, scale = law.step(params, history, latent, window.exog(step, probes))
            noise = factor * jnp.nanmean(scale**2, axis=0) @ factor.T
            return jnp.hstack([history.reshape(probes, -1), mean]), noise

        probed, noise = jax.vmap(probe)(steps, latents)
        centre, slopes, missed = _regress(probed, n)
        new = StandIn(centre[:, :-n], centre[:, -n:], slopes, noise, missed + floor)
        usable = jnp.all(jnp.array([jnp.isfinite(part).all() for part in new]))
        return jax.tree.map(lambda fitted, old: jnp.where(usable, fitted, old), new, stand_in)

    first = StandIn(
        jnp.tile(start.ravel(), (len(steps), 1)),
        jnp.tile(start[0, 0], (len(steps), 1)),
        FIRST_PERSISTENCE * jnp.eye(start.size, n),
        jnp.tile(covariance, (len(steps), 1, 1)),
        floor,
    )
    if len(steps) == 1:  # nothing lies ahead
        return first
    return jax.lax.fori_loop(0, 1 if law.linear and law.steady else ROUNDS, refit, first)


def _likeliest_path(
    stand_in: StandIn, start: Float[Array, "1 memory n"], constraints: Constraints
) -> Float[Array, "step n"]:
    weights = jnp.asarray(constraints.weights)
    expected = jnp.tensordot(weights, stand_in.path(start, jnp.zeros_like(stand_in.mean)))
    loadings = stand_in.loadings(weights)
    with_errors = loadings @ (stand_in.noise + stand_in.missed)
    covariance = jnp.einsum("sdn,sen->de", with_errors, loadings)
    target, slack = rough_sites(expected, jnp.diag(covariance), constraints)
    pull = solve_positive(covariance + jnp.diag(slack), target - expected)
    return stand_in.path(start, pull @ with_errors)


def _regress(probed: Float[Array, "step probe column"], n: int) -> tuple[Array, Array, Array]:
    """The last `n` columns on the others, with an intercept for every step."""
    defined = jnp.isfinite(probed).all(axis=-1, keepdims=True)
    centre = jnp.mean(probed, axis=1, where=defined)
    pooled = jnp.where(defined, probed - centre[:, None], 0).reshape(-1, probed.shape[-1])
    x, y = pooled[:, :-n], pooled[:, -n:]
    gram = x.T @ x
    slopes = solve_positive(gram + 1e-10 * jnp.diag(jnp.diag(gram)), x.T @ y)
    missed = y - x @ slopes
    return centre, slopes, missed.T @ missed / defined.sum()
