"""Nyström approximations of a large kernel matrix. What they leave is positive semi-definite.

Its leading eigenvectors come from a few steps of subspace iteration (Halko, Martinsson and Tropp,
2011, section 5.4). As a preconditioner, one speeds up exact solves (Cutajar and others, 2016).
"""

import jax.numpy as jnp
import numpy as np
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Float

from nlmacro.sampling.linalg import cholesky, invert_lower, solve_positive

SPARE_MODES, ITERATIONS = 16, 2
PRECONDITIONER_ROWS = 64
# Beyond so many rows, conjugate gradients are faster than a factorisation.
MOST_FACTORISED = 400
# The most that all fitted values together may be off, in standard deviations of their noise.
TOLERANCE = 0.01


def leading_modes(
    matrix: Float[np.ndarray, "time time"], rank: int
) -> tuple[Float[np.ndarray, " mode"], Float[np.ndarray, "mode time"]]:
    """Eigenvalues, the largest first, and their vectors. All of them if `rank` allows."""
    if rank + SPARE_MODES >= len(matrix):
        values, columns = np.linalg.eigh(matrix)
        return values[::-1][:rank].clip(0), columns.T[::-1][:rank]
    # Evenly spaced columns make a start that needs no seed.
    image = matrix[:, np.linspace(0, len(matrix) - 1, rank + SPARE_MODES).astype(int)]
    for _ in range(ITERATIONS):
        basis = np.linalg.qr(image)[0]
        image = matrix @ basis
    # The shift lets a matrix of lower rank be factorised.
    root = np.linalg.cholesky(basis.T @ image + 1e-12 * len(matrix) * np.eye(basis.shape[1]))
    _, singular, rows = np.linalg.svd(np.linalg.solve(root, image.T), full_matrices=False)
    return singular[:rank] ** 2, rows[:rank]


def solve_with_noise(
    kernel: Float[Array, "time time"], noise: Float[Array, " time"], right: Float[Array, " time"]
) -> Float[Array, " time"]:
    """`inv(kernel + diag(noise**2)) @ right`, by conjugate gradients if it is large."""
    if len(right) <= MOST_FACTORISED:
        # It is symmetric, and its transpose is already in LAPACK's order.
        return solve_positive((kernel + jnp.diag(noise**2)).T, right)
    rows = np.linspace(0, len(right) - 1, PRECONDITIONER_ROWS).astype(int)
    sizes, identity = jnp.diag(kernel).astype(float), jnp.eye(len(rows))
    # The shift is above the rounding errors of a kernel in float32.
    among = kernel[rows][:, rows] + (1e-4 * sizes.max() + 1e-30) * identity
    basis = invert_lower(cholesky(among)) @ kernel[rows] / noise
    diagonal = 1 + jnp.maximum(sizes / noise**2 - jnp.sum(basis**2, axis=0), 0)
    correction = invert_lower(cholesky(identity + basis / diagonal @ basis.T)) @ (basis / diagonal)
    solved, _ = cg(
        lambda vector: vector + kernel @ (vector / noise).astype(kernel.dtype) / noise,
        right / noise,
        tol=0,
        atol=TOLERANCE,
        M=lambda vector: vector / diagonal - correction @ vector @ correction,
    )
    return jnp.asarray(solved / noise)
