"""The innovations behind a ragged edge, from which a structural scenario goes on.

What is already observed is due to all shocks, named or not. Candidate futures are led through those
periods one at a time, and one is chosen by how likely it made the observed values: sampling and
importance resampling (Rubin, 1987).
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from nlmacro.sampling.linalg import cholesky, solve_positive
from nlmacro.simulation.conditional.gaussian import among
from nlmacro.simulation.contract import Law
from nlmacro.simulation.forecasts import BEYOND_STEPS, Window, draw_future
from nlmacro.simulation.paths import Innovations, push


def future_given_edge(
    law: Law,
    params: PyTree,
    key: PRNGKeyArray,
    window: Window,
    edge: Float[ArrayLike, "ragged n"],
    candidates: int,
    sign: Array | int,
) -> tuple[Innovations, Float[Array, ""]]:
    """Also the effective number of candidates. `edge` is NaN where nothing is observed.

    One candidate is the recursive method's draw. It is exact for one ragged period, if the errors'
    covariance is not random.
    """
    start = Window(
        window.observed, jnp.asarray(window.rows)[: (ragged := jnp.shape(edge)[0])], ragged
    )

    def advance(history: Array, now: tuple[Array, Array, Innovations]) -> tuple[Array, tuple]:
        step, values, (latent, outlier, normal) = now
        gaussian = law.step(params, history, latent, window.exog(step, 1))
        root, seen = gaussian.factor * (gaussian.scale * outlier), jnp.isfinite(values)
        covariance, free = among(seen, root @ root.T), sign * normal[0]
        gaps = jnp.where(seen, values - gaussian.mean[0] - jnp.stack([0 * free, root @ free]), 0)
        surprise, missed = solve_positive(covariance, gaps.T).T
        log_density = -gaps[0] @ surprise / 2 - jnp.log(jnp.diag(cholesky(covariance))).sum()
        normal = free + missed @ root
        return push(history, gaussian.mean + root @ normal), (normal[None], log_density)

    def candidate(key: PRNGKeyArray) -> tuple[Array, Array]:
        given = start.steps, jnp.asarray(edge), draw_future(law, params, key, start)
        normals, log_densities = jax.lax.scan(advance, start.start(law), given)[1]
        return normals, jnp.nan_to_num(log_densities.sum(), nan=-jnp.inf)

    # The first is the baseline's own future.
    others = jax.random.split(jax.random.fold_in(key, BEYOND_STEPS + 1), candidates)
    keys = jnp.concatenate([key[None], others[1:]])
    normals, log_weights = jax.vmap(candidate)(keys)
    chosen = jax.random.categorical(others[0], log_weights)
    future = draw_future(law, params, keys[chosen], window)
    future = future._replace(normal=(sign * future.normal).at[start.steps].set(normals[chosen]))
    effective = 1 / jnp.sum(jax.nn.softmax(log_weights) ** 2)
    return future, effective if candidates > 1 else jnp.array(jnp.inf)
