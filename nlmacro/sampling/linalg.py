"""Factorisations that are safe under `vmap` while other cores are busy.

On a CPU, jaxlib deals a batch of LAPACK problems out to XLA's thread pool and waits for them on one
of that pool's threads. With such a call running on every core, all wait for ever. These versions
take a batch one matrix at a time there. Whatever the engine vectorises must use them, and so must
the steps of a sweep that do not wait for each other, since the batched path can run on a CPU too.
"""

import re
from collections.abc import Callable
from functools import partial, wraps

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Float

from nlmacro.runtime.devices import is_batched

_FACTORISATIONS = r"\b(cholesky|eigh?|hessenberg|lu|qr|schur|svd|triangular_solve|tridiagonal\w*)\b"


def calls_lapack(jaxpr: object) -> bool:
    """Whether traced code factorises or solves, and so might do it in batches."""
    return re.search(_FACTORISATIONS, str(jaxpr)) is not None


def _in_turn_on_a_cpu(function: Callable[..., Array]) -> Callable[..., Array]:
    in_turn = sequential_vmap(function)

    @wraps(function)
    def safely(*arrays: Array) -> Array:
        if is_batched():
            return jax.lax.platform_dependent(*arrays, cpu=in_turn, default=function)
        return in_turn(*arrays)

    return safely


@_in_turn_on_a_cpu
def cholesky(matrix: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """The lower factor, or NaN if the matrix is not positive definite."""
    return jax.lax.linalg.cholesky(matrix, symmetrize_input=False)


@_in_turn_on_a_cpu
def solve_positive(matrix: Float[Array, "d d"], right: Array) -> Array:
    """`inv(matrix) @ right` for a positive definite matrix, whatever the scale of its rows."""
    root = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    return jax.scipy.linalg.cho_solve((root, True), right)


@_in_turn_on_a_cpu
def solve(matrix: Float[Array, "d d"], right: Array) -> Array:
    """`inv(matrix) @ right`."""
    return jnp.linalg.solve(matrix, right)


def solve_lower(root: Float[Array, "d d"], right: Array, trans: str = "N") -> Array:
    """`inv(root) @ right` for a lower triangular matrix, or with "T" for its transpose."""
    triangular = partial(jax.scipy.linalg.solve_triangular, trans=trans, lower=True)
    return _in_turn_on_a_cpu(triangular)(root, right)


@_in_turn_on_a_cpu
def invert_lower(matrix: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """The inverse of a lower triangular matrix."""
    return jax.scipy.linalg.solve_triangular(matrix, jnp.eye(len(matrix)), lower=True)


def normal_log_kernel(covariance: Float[Array, "d d"], gap: Float[Array, " d"]) -> Float[Array, ""]:
    """A normal's log-density at this gap from its mean, up to a constant. Not for `vmap`."""
    root = cholesky(covariance)
    white = jax.scipy.linalg.solve_triangular(root, gap, lower=True)
    return -jnp.sum(jnp.log(jnp.diag(root)) + white**2 / 2)
