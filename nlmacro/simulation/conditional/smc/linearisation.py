"""A linear VAR in place of any law, fitted along the path that a scenario is likely to take.

This is iterated statistical linearisation (Garcia-Fernandez, Svensson and Sarkka, 2017): slopes
come from a regression, since a forest has no derivatives. It only steers particles, whose
weights correct for it, so a poor one costs effective particles and nothing else.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from nlmacro.sampling.linalg import solve_positive
from nlmacro.simulation.conditional.constraints import ReducedConstraints
from nlmacro.simulation.conditional.smc.sites import rough_sites
from nlmacro.simulation.contract import Law
from nlmacro.simulation.forecasts import Window
from nlmacro.simulation.paths import advance_all, push

ROUNDS = 2
POINTS_PER_SLOPE = 6
FEWEST_POINTS = 48
# In each error's standard deviations. Wide enough for slopes to span the steps of a forest.
SCATTER = 3.5
FIRST_PERSISTENCE = 0.9


class Linearisation(NamedTuple):
    centre: Float[Array, "step lagged"]
    mean: Float[Array, "step n"]
    slopes: Float[Array, "lagged n"]
    noise: Float[Array, "step n n"]
    """The covariance of the errors in an ordinary period."""
    residual: Float[Array, "n n"]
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


def linearise(
    law: Law, params: PyTree, key: PRNGKeyArray, window: Window, constraints: ReducedConstraints
) -> Linearisation:
    """In turns, find the likeliest path, and regress the true means on points near it."""
    latent_key, scatter_key = jax.random.split(key)
    start, steps = window.start(law), jnp.arange(constraints.steps)
    (_, memory, n), covariance = start.shape, law.shock_covariance(params)
    points = max(POINTS_PER_SLOPE * start.size // len(steps), FEWEST_POINTS)
    scatter = jax.random.normal(scatter_key, (points, memory + len(steps), n), jnp.float32)
    scatter = scatter * SCATTER * jnp.sqrt(jnp.diag(covariance))
    # No quantity may be certain under the linearisation, even if no shock of the law reaches it.
    floor = 1e-8 * covariance

    def advance(latent: PyTree, step: Array) -> tuple[PyTree, PyTree]:
        return (advance_all(law, params, jax.random.fold_in(latent_key, step), latent),) * 2

    _, latents = jax.lax.scan(advance, window.latent(law, params, points), steps)

    def refit(_: int, linearisation: Linearisation) -> Linearisation:
        # Newest first, so that each history is a slice.
        path = jnp.concatenate([_likeliest_path(linearisation, start, constraints)[::-1], start[0]])

        def evaluate(step: Array, latent: PyTree) -> tuple[Array, Array]:
            history = jax.lax.dynamic_slice_in_dim(path + scatter, len(steps) - step, memory, 1)
            mean, factor, scale = law.step(params, history, latent, window.exog(step, points))
            noise = factor * jnp.nanmean(scale**2, axis=0) @ factor.T
            return jnp.hstack([history.reshape(points, -1), mean]), noise

        evaluated, noise = jax.vmap(evaluate)(steps, latents)
        centre, slopes, residual = _regress(evaluated, n)
        new = Linearisation(centre[:, :-n], centre[:, -n:], slopes, noise, residual + floor)
        usable = jnp.all(jnp.array([jnp.isfinite(part).all() for part in new]))
        return jax.tree.map(lambda fitted, old: jnp.where(usable, fitted, old), new, linearisation)

    first = Linearisation(
        jnp.tile(start.ravel(), (len(steps), 1)),
        jnp.tile(start[0, 0], (len(steps), 1)),
        FIRST_PERSISTENCE * jnp.eye(start.size, n),
        jnp.tile(covariance, (len(steps), 1, 1)),
        floor,
    )
    if len(steps) == 1:  # nothing lies ahead
        return first
    return jax.lax.fori_loop(0, 1 if law.linear and law.homoskedastic else ROUNDS, refit, first)


def _likeliest_path(
    linearisation: Linearisation, start: Float[Array, "1 memory n"], constraints: ReducedConstraints
) -> Float[Array, "step n"]:
    weights = jnp.asarray(constraints.weights)
    expected = jnp.tensordot(weights, linearisation.path(start, jnp.zeros_like(linearisation.mean)))
    loadings = linearisation.loadings(weights)
    with_errors = loadings @ (linearisation.noise + linearisation.residual)
    covariance = jnp.einsum("sdn,sen->de", with_errors, loadings)
    target, slack = rough_sites(expected, jnp.diag(covariance), constraints)
    multipliers = solve_positive(covariance + jnp.diag(slack), target - expected)
    return linearisation.path(start, multipliers @ with_errors)


def _regress(evaluated: Float[Array, "step evaluate column"], n: int) -> tuple[Array, Array, Array]:
    """The last `n` columns on the others, with an intercept for every step."""
    defined = jnp.isfinite(evaluated).all(axis=-1, keepdims=True)
    centre = jnp.mean(evaluated, axis=1, where=defined)
    pooled = jnp.where(defined, evaluated - centre[:, None], 0).reshape(-1, evaluated.shape[-1])
    x, y = pooled[:, :-n], pooled[:, -n:]
    gram = x.T @ x
    slopes = solve_positive(gram + 1e-10 * jnp.diag(jnp.diag(gram)), x.T @ y)
    residual = y - x @ slopes
    return centre, slopes, residual.T @ residual / defined.sum()
