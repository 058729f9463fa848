"""An exact draw of all coefficients of a large system, whose prior is nearly a Kronecker product.

If every prior standard deviation were a row's factor times a column's, two eigendecompositions
would make the posterior precision diagonal. A Minnesota prior departs from that in a few entries of
each row. So the gradient is perturbed with noise whose covariance is the precision (Papandreou and
Yuille, 2010), and the system is solved by Woodbury's identity, with a row for each such entry.

That gives the marginal likelihood too. So the scale that the other entries share first takes a
Metropolis step with all coefficients integrated out. Given them, it could hardly move.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Float, Int, PRNGKeyArray

from nlmacro.runtime.devices import map_independent
from nlmacro.sampling.equations import Information
from nlmacro.sampling.shrinkage import log_density_of_log

# The standard deviation of a step in the log of the scale is log-uniform between these.
SHORTEST_STEP, LONGEST_STEP = 0.1, 2.0


class NearlyKronecker(NamedTuple):
    rows: Float[Any, " n"]
    """Each row's factor."""
    exceptions: Int[Any, "n exception"]
    """The columns in which a row may depart from the product."""
    group: int | None
    """The one whose members are all other entries, if there is one."""


def draw_change(
    key: PRNGKeyArray,
    deviation: Float[Array, "n k"],
    sd: Float[Array, "n k"],
    scale: Float[Array, ""] | None,
    form: NearlyKronecker,
    information: Information,
) -> tuple[Float[Array, "n k"], Float[Array, ""] | None]:
    """From the present deviations from the prior mean to new ones, and the new half-Cauchy `scale`.

    The likelihood has one part.
    """
    step_key, uniform_key, noise_key = jax.random.split(key, 3)
    rows, ratios = form.rows, sd / form.rows[:, None]
    is_regular = (
        jnp.ones(sd.shape, bool).at[jnp.arange(len(sd))[:, None], form.exceptions].set(False)
    )
    # A column of exceptions may take any factor. Its own, if loose, would swamp the eigenvalues.
    columns, has_regular = jnp.mean(ratios, axis=0, where=is_regular), is_regular.any(axis=0)
    columns = jnp.where(has_regular, columns, jnp.nanmin(columns))
    by_row, left = jnp.linalg.eigh(information.rows[0] * jnp.outer(rows, rows))
    by_column, right = jnp.linalg.eigh(information.columns[0] * jnp.outer(columns, columns))
    units, reach = jnp.outer(rows, columns), right[form.exceptions]
    score = left.T @ (units * (information.score + information.times(deviation))) @ right
    data_noise, prior_noise = jax.random.normal(noise_key, (2, *sd.shape))

    def draw_and_log_evidence(factor: Array) -> tuple[Array, Array]:
        """With the scale so many times as large, in units that grow with it."""
        from_data = factor**2 * jnp.outer(by_row, by_column).clip(0)
        tightening = jnp.where(is_regular, 1, factor * units / sd)
        precisions = jnp.take_along_axis(tightening**2, form.exceptions, 1)
        excess, variances = precisions - 1, 1 / (1 + from_data)
        among = excess.reshape(-1, 1) * _covariance_among(left, variances, reach)
        factors = lu_factor(jnp.eye(excess.size) + among)

        def solve(gradient: Array) -> Array:
            at_exceptions = jnp.einsum("nk,nek->ne", left @ (variances * gradient), reach)
            pulls = lu_solve(factors, (excess * at_exceptions).ravel()).reshape(excess.shape)
            return variances * (gradient - left.T @ jnp.einsum("ne,nek->nk", pulls, reach))

        noise = left.T @ (tightening * prior_noise) @ right + jnp.sqrt(from_data) * data_noise
        mean, error = jax.vmap(solve)(jnp.stack([factor * score, noise]))
        log_evidence = factor * jnp.vdot(score, mean) - _log_volume(
            from_data, precisions, factors[0]
        )
        return factor * units * (left @ (mean + error) @ right.T), log_evidence / 2

    if scale is None:
        return draw_and_log_evidence(jnp.ones(()))[0] - deviation, None
    length, hurdle = jax.random.uniform(uniform_key, (2,))
    step = jax.random.normal(step_key) * SHORTEST_STEP * (LONGEST_STEP / SHORTEST_STEP) ** length
    both = jnp.exp(step * jnp.arange(2))
    draws, log_evidence = map_independent(draw_and_log_evidence, both)
    old, new = log_evidence + log_density_of_log(scale * both)
    chosen = (new - old > jnp.log(hurdle)).astype(int)
    return draws[chosen] - deviation, scale * both[chosen]


def _log_volume(from_data: Array, precisions: Array, triangles: Array) -> Float[Array, ""]:
    """The log-determinant of the posterior precision, less that of the prior's."""
    of_exceptions = jnp.log(jnp.abs(jnp.diag(triangles))) - jnp.log(precisions.ravel())
    return jnp.sum(jnp.log1p(from_data)) + jnp.sum(of_exceptions)


def _covariance_among(
    left: Float[Array, "n n"], variances: Float[Array, "n k"], reach: Float[Array, "n exception k"]
) -> Float[Array, "all all"]:
    """Of the exceptions, in the posterior under the Kronecker prior."""

    def of_row(row: tuple[Array, Array]) -> Array:
        with_others = (row[0] * left) @ variances
        return jnp.einsum("jfk,ek->jfe", with_others[:, None] * reach, row[1])

    size = len(reach) * reach.shape[1]
    return map_independent(of_row, (left, reach)).transpose(0, 3, 1, 2).reshape(size, size)
