"""A linear VAR in place of any law, fitted along the path that a scenario is likely to take.

This is iterated statistical linearisation (Garcia-Fernandez, Svensson and Sarkka, 2017): slopes
come from a regression, since a forest has no derivatives. It only steers particles, whose
weights correct for it, so a poor one costs effective particles and nothing else.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from nlmacro.runtime.padding import entry, scan_first
from nlmacro.sampling.linalg import solve_positive
from nlmacro.simulation.conditional.constraints import ReducedConstraints
from nlmacro.simulation.conditional.smc.sites import rough_sites
from nlmacro.simulation.contract import Law
from nlmacro.simulation.forecasts import Window
from nlmacro.simulation.paths import advance_all, push

ROUNDS = 2
POINTS_PER_SLOPE = 6
FEWEST_POINTS, USUAL_STEPS = 48, 8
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

    def path(
        self, start: Float[Array, "1 memory n"], errors: Array, steps: Int[ArrayLike, ""]
    ) -> Float[Array, "step n"]:
        def advance(history: Array, step: Array) -> tuple[Array, Array]:
            y = self.predict(step, history) + errors[step]
            return push(history, y), y[0]

        return scan_first(steps, advance, start, jnp.arange(len(errors)))[1]

    def expected(self, start: Array, constraints: ReducedConstraints) -> Float[Array, " d"]:
        calm = self.path(start, jnp.zeros_like(self.mean), constraints.steps)
        return jnp.tensordot(constraints.weights, calm)

    def loadings(self, constraints: ReducedConstraints) -> Float[Array, "step d n"]:
        """How a surprise in each step moves the constrained quantities."""
        d, _, n = (weights := jnp.asarray(constraints.weights)).shape

        def back(of_history: Array, of_step: Array) -> tuple[Array, Array]:
            loading = of_step + of_history[:, :n]
            return loading @ self.slopes.T + jnp.pad(of_history[:, n:], ((0, 0), (0, n))), loading

        nothing = jnp.zeros((d, len(self.slopes)))
        return scan_first(constraints.steps, back, nothing, weights.swapaxes(0, 1), reverse=True)[1]


def linearise(
    law: Law, params: PyTree, key: PRNGKeyArray, window: Window, constraints: ReducedConstraints
) -> Linearisation:
    """In turns, find the likeliest path, and regress the true means on points near it."""
    latent_key, scatter_key = jax.random.split(key)
    start, steps = window.start(law), window.steps
    (_, memory, n), covariance = start.shape, law.shock_covariance(params)
    points = max(POINTS_PER_SLOPE * start.size // USUAL_STEPS, FEWEST_POINTS)
    scatter = jax.random.normal(scatter_key, (points, memory + len(steps), n), jnp.float32)
    scatter = scatter * SCATTER * jnp.sqrt(jnp.diag(covariance))
    # No quantity may be certain under the linearisation, even if no shock of the law reaches it.
    floor = 1e-8 * covariance

    def advance(latent: PyTree, step: Array) -> tuple[PyTree, PyTree]:
        return (advance_all(law, params, jax.random.fold_in(latent_key, step), latent),) * 2

    _, latents = scan_first(constraints.steps, advance, window.latent(law, params, points), steps)

    def refit(_: int, linearisation: Linearisation) -> Linearisation:
        # Newest first, so that each history is a slice.
        path = jnp.concatenate([_likeliest_path(linearisation, start, constraints)[::-1], start[0]])

        def evaluate(products: Array, number: Array) -> tuple[Array, tuple]:
            """Few steps are taken several times, so that the slopes have points enough."""
            step = number % constraints.steps
            history = jax.lax.dynamic_slice_in_dim(path, len(steps) - step, memory)
            history += jax.lax.dynamic_slice_in_dim(scatter, len(steps) - number, memory, 1)
            latent = entry(latents, step)
            mean, factor, scale = law.step(params, history, latent, window.exog(step, points))
            noise = factor * jnp.nanmean(scale**2, axis=0) @ factor.T
            columns = jnp.hstack([history.reshape(points, -1), mean])
            defined = jnp.isfinite(columns).all(axis=1, keepdims=True)
            centre = jnp.mean(columns, axis=0, where=defined)
            centred = jnp.where(defined, columns - centre, 0)
            return products + centred.T @ centred, (centre, noise, defined.sum())

        nothing = jnp.zeros((start.size + n,) * 2)
        products, (centre, noise, counts) = scan_first(
            jnp.maximum(constraints.steps, USUAL_STEPS), evaluate, nothing, steps
        )
        slopes, residual = _regress(products / counts.sum(), n)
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
    # With one step, nothing lies ahead.
    return jax.lax.fori_loop(0, ROUNDS * jnp.greater(constraints.steps, 1), refit, first)


def _likeliest_path(
    linearisation: Linearisation, start: Float[Array, "1 memory n"], constraints: ReducedConstraints
) -> Float[Array, "step n"]:
    expected = linearisation.expected(start, constraints)
    loadings = linearisation.loadings(constraints)
    with_errors = loadings @ (linearisation.noise + linearisation.residual)
    covariance = jnp.einsum("sdn,sen->de", with_errors, loadings)
    target, slack = rough_sites(expected, jnp.diag(covariance), constraints)
    multipliers = solve_positive(covariance + jnp.diag(slack), target - expected)
    return linearisation.path(start, multipliers @ with_errors, constraints.steps)


def _regress(covariance: Float[Array, "column column"], n: int) -> tuple[Array, Array]:
    """The last `n` columns on the others: the slopes, and the covariance of what they miss."""
    gram, cross, own = covariance[:-n, :-n], covariance[:-n, -n:], covariance[-n:, -n:]
    slopes = solve_positive(gram + 1e-10 * jnp.diag(jnp.diag(gram)), cross)
    return slopes, own - cross.T @ slopes
