"""An exact draw of all coefficients of a large system, whose prior is nearly a Kronecker product.

If every prior standard deviation were a row's factor times a column's, two eigendecompositions
would make the posterior precision diagonal. A Minnesota prior departs from that in a few entries of
each row. So the gradient is perturbed with noise whose covariance is the precision (Papandreou and
Yuille, 2010), and the system is solved by Woodbury's identity, with a row for each such entry.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from nlmacro.runtime.devices import map_independent
from nlmacro.sampling.equations import Information


class NearlyKronecker(NamedTuple):
    rows: Float[Any, " n"]
    """Each row's factor."""
    exceptions: Int[Any, "n exception"]
    """The columns in which a row may depart from the product."""


def draw_change(
    key: PRNGKeyArray,
    deviation: Float[Array, "n k"],
    sd: Float[Array, "n k"],
    form: NearlyKronecker,
    information: Information,
) -> Float[Array, "n k"]:
    """From the present deviations from the prior mean to new ones. The likelihood has one part."""
    rows, ratios = form.rows, sd / form.rows[:, None]
    is_regular = (
        jnp.ones(sd.shape, bool).at[jnp.arange(len(sd))[:, None], form.exceptions].set(False)
    )
    columns = jnp.mean(ratios, axis=0, where=is_regular | ~is_regular.any(axis=0))
    units, (data_noise, prior_noise) = (
        jnp.outer(rows, columns),
        jax.random.normal(key, (2, *sd.shape)),
    )
    by_row, left = jnp.linalg.eigh(information.rows[0] * jnp.outer(rows, rows))
    by_column, right = jnp.linalg.eigh(information.columns[0] * jnp.outer(columns, columns))
    from_data = jnp.outer(by_row, by_column).clip(0)
    variances = 1 / (1 + from_data)

    gradient = units * (information.score + (prior_noise - deviation / sd) / sd)
    gradient = left.T @ gradient @ right + jnp.sqrt(from_data) * data_noise
    excess = jnp.take_along_axis((units / sd) ** 2 - 1, form.exceptions, 1)
    reach, solved = right[form.exceptions], variances * gradient
    at_exceptions = jnp.einsum("nk,nek->ne", left @ solved, reach)
    among = excess.reshape(-1, 1) * _covariance_among(left, variances, reach)
    pulls = jnp.linalg.solve(jnp.eye(excess.size) + among, (excess * at_exceptions).ravel())
    solved -= variances * (left.T @ jnp.einsum("ne,nek->nk", pulls.reshape(excess.shape), reach))
    return units * (left @ solved @ right.T)


def _covariance_among(
    left: Float[Array, "n n"], variances: Float[Array, "n k"], reach: Float[Array, "n exception k"]
) -> Float[Array, "all all"]:
    """Of the exceptions, in the posterior under the Kronecker prior."""

    def of_row(row: tuple[Array, Array]) -> Array:
        with_others = (row[0] * left) @ variances
        return jnp.einsum("jfk,ek->jfe", with_others[:, None] * reach, row[1])

    size = len(reach) * reach.shape[1]
    return map_independent(of_row, (left, reach)).transpose(0, 3, 1, 2).reshape(size, size)
