"""Factorisations that are safe under `vmap` while other cores are busy.

On a CPU, jaxlib deals a batch of LAPACK problems out to XLA's thread pool and waits for them on one
of that pool's threads. With such a call running on every core, all wait for ever. These versions
take a batch one matrix at a time instead. Whatever the engine vectorises must use them.
"""

import jax
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Float


@sequential_vmap
def cholesky(matrix: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """The lower factor, or NaN if the matrix is not positive definite."""
    return jax.lax.linalg.cholesky(matrix, symmetrize_input=False)


@sequential_vmap
def solve_positive(matrix: Float[Array, "d d"], right: Array) -> Array:
    """`inv(matrix) @ right` for a positive definite matrix, whatever the scale of its rows."""
    root = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    return jax.scipy.linalg.cho_solve((root, True), right)
