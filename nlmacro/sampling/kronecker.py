"""An exact draw of all coefficients of a large system, whose prior is nearly a Kronecker product.

If every prior standard deviation were a row's factor times a column's, two eigendecompositions
would make the posterior precision diagonal. A Minnesota prior departs from that in a few entries of
each row. So the gradient is perturbed with noise whose covariance is the precision (Papandreou and
Yuille, 2010), and the system is solved by conjugate gradients, which meet those entries alone.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Float, Int, PRNGKeyArray

from nlmacro.sampling.equations import Information

# The most that all coefficients together may be off, in posterior standard deviations.
TOLERANCE = 1e-3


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
    spread = (1 + from_data) ** -0.5

    gradient = units * (information.score + (prior_noise - deviation / sd) / sd)
    gradient = left.T @ gradient @ right + jnp.sqrt(from_data) * data_noise
    excess = jnp.take_along_axis((units / sd) ** 2 - 1, form.exceptions, 1)
    reach = right[form.exceptions]

    def times_precision(whitened: Array) -> Array:
        at_exceptions = jnp.einsum("nk,nek->ne", left @ (spread * whitened), reach)
        return whitened + spread * (
            left.T @ jnp.einsum("ne,nek->nk", excess * at_exceptions, reach)
        )

    least_eigenvalue = 1 + jnp.minimum(excess.min(), 0)
    whitened, _ = cg(
        times_precision, spread * gradient, tol=0, atol=TOLERANCE * least_eigenvalue**0.5
    )
    return units * (left @ (spread * whitened) @ right.T)
