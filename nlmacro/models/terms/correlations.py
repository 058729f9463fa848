"""The correlations of an equation's Gaussian processes in the sample, for each kappa of a grid.

They are held whole, or as leading modes plus a diagonal that keeps each row's variance (as in
Snelson and Ghahramani, 2006). The first costs the cube of the rows, and the second is linear.
"""

from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int, PRNGKeyArray

from nlmacro.sampling.equations import Information
from nlmacro.sampling.linalg import cholesky, solve_lower
from nlmacro.sampling.spectra import leading_modes

# Added to each correlation matrix, so that it has a Cholesky factor.
JITTER = 1e-10


class Hyperparameters(NamedTuple):
    """Each function's kernel."""

    kappa: Int[Array, " function"]
    """Its place on the grid."""
    variance: Float[Array, " function"]


class Marginal(NamedTuple):
    """The errors plus the functions. Times `weights` on both sides, their covariance is
    `root.T @ root`. With a `basis`, it is `I + basis.T @ basis`, and `root` is the factor of
    `I + basis @ basis.T`.
    """

    weights: Float[Array, " time"]
    root: Float[Array, "size size"]
    """Upper triangular, which in memory is the lower factor that LAPACK reads."""
    log_volume: Float[Array, ""]
    """Half the covariance's log-determinant, less that of the errors alone."""
    basis: Float[Array, "size time"] | None = None

    @classmethod
    def of(cls, weights: Array, products: Array, basis: Array | None = None) -> Self:
        matrix = products + jnp.eye(len(products), dtype=products.dtype)
        root = cholesky(matrix.T).T
        return cls(weights, root, jnp.sum(jnp.log(jnp.diag(root).astype(float))), basis)

    def whiten(self, values: Float[Array, "time column"]) -> Float[Array, "row column"]:
        """With a basis: what a ridge regression on it leaves, and then its coefficients."""
        weighted = self.weights[:, None] * values
        if self.basis is None:
            return self.divide(weighted, "N").astype(float)
        projected = self.basis @ weighted.astype(self.basis.dtype)
        coefficients = self.divide(self.divide(projected, "N"), "T")
        return jnp.vstack([weighted - self.basis.T @ coefficients, coefficients])

    def divide(self, values: Array, trans: str) -> Array:
        return solve_lower(self.root.T, values.astype(self.root.dtype), trans)

    def log_density(self, residuals: Float[Array, "time 1"]) -> Float[Array, ""]:
        """Up to what the errors' variances alone decide."""
        return -self.log_volume - jnp.sum(self.whiten(residuals) ** 2) / 2

    def information(self, x: Array, residuals: Float[Array, "time 1"]) -> Information:
        white = self.whiten(jnp.hstack([residuals, x]))
        products = white.T @ white
        return Information(jnp.ones((1, 1, 1)), products[None, 1:, 1:], products[:1, 1:])


class Whole(NamedTuple):
    kappa: Float[Any, "function kappa"]
    distances: Float[Any, "function time time"]
    """Infinite where a function is zero: in padded rows, or if it has no inputs."""
    roots: Float[Any, "function kappa time time"]
    """The Cholesky factors, in float32."""

    @classmethod
    def of(cls, distances: np.ndarray, kappa: np.ndarray, spare: int) -> Self:
        distances = np.pad(distances, ((0, 0), (0, spare), (0, spare)), constant_values=np.inf)
        roots = np.zeros((*kappa.shape, *distances.shape[1:]), np.float32)
        for at in np.ndindex(kappa.shape):
            matrix = np.exp(-kappa[at] / 2 * distances[at[0]])
            roots[at] = np.linalg.cholesky(matrix + JITTER * np.eye(len(matrix))) * np.diag(matrix)
        return cls(kappa, distances, roots)

    def marginal(self, choice: Hyperparameters, weights: Array, dtype: DTypeLike) -> Marginal:
        """`weights` are one over the errors' standard deviations."""
        rounded = weights.astype(dtype)
        return Marginal.of(weights, sum(self._kernels(choice, dtype)) * jnp.outer(rounded, rounded))

    def draw(self, key: PRNGKeyArray, choice: Hyperparameters) -> Float[Array, "function time"]:
        """From the prior."""
        normal = jax.random.normal(key, self.distances.shape[:2], jnp.float32)
        drawn = [self.roots[at, kappa] @ normal[at] for at, kappa in enumerate(choice.kappa)]
        return jnp.stack(drawn) * jnp.sqrt(choice.variance)[:, None]

    def means(
        self, choice: Hyperparameters, marginal: Marginal, total: Float[Array, "time 1"]
    ) -> Float[Array, "function time"]:
        """Of the functions, given their sum with the errors."""
        solved = marginal.weights * marginal.divide(marginal.whiten(total), "T")[:, 0]
        dtype = marginal.root.dtype
        return jnp.stack([kernel @ solved.astype(dtype) for kernel in self._kernels(choice, dtype)])

    def _kernels(
        self, choice: Hyperparameters, dtype: DTypeLike
    ) -> list[Float[Array, "time time"]]:
        cast = partial(jnp.asarray, dtype=dtype)
        return [
            cast(variance) * jnp.exp(cast(-self.kappa[at, kappa] / 2) * cast(self.distances[at]))
            for at, (kappa, variance) in enumerate(zip(*choice, strict=True))
        ]


class LowRank(NamedTuple):
    """`modes.T @ modes + diag(rest)`. It has the methods of `Whole`."""

    modes: Float[Any, "function kappa mode time"]
    """In float32."""
    rest: Float[Any, "function kappa time"]

    @classmethod
    def of(cls, distances: np.ndarray, kappa: np.ndarray, spare: int, rank: int) -> Self:
        periods = distances.shape[-1]
        modes = np.zeros((*kappa.shape, rank, periods + spare), np.float32)
        rest = np.zeros((*kappa.shape, periods + spare))
        for at in np.ndindex(kappa.shape):
            matrix = np.exp(-kappa[at] / 2 * distances[at[0]])
            values, vectors = leading_modes(matrix, rank)
            modes[at][:, :periods] = np.sqrt(values)[:, None] * vectors
            rest[at][:periods] = (np.diag(matrix) - values @ vectors**2).clip(0)
        return cls(modes, rest)

    def marginal(self, choice: Hyperparameters, weights: Array, dtype: DTypeLike) -> Marginal:
        modes, rest = self._kernels(choice, dtype)
        widening = 1 + weights**2 * rest.sum(axis=0)
        weights = weights / jnp.sqrt(widening)
        basis = jnp.concatenate(modes) * weights.astype(dtype)
        found = Marginal.of(weights, basis @ basis.T, basis)
        return found._replace(log_volume=found.log_volume + jnp.sum(jnp.log(widening)) / 2)

    def draw(self, key: PRNGKeyArray, choice: Hyperparameters) -> Float[Array, "function time"]:
        modes, rest = self._kernels(choice, jnp.float32)
        functions, rank, periods = modes.shape
        normal = jax.random.normal(key, (functions, rank + periods), jnp.float32)
        return jnp.einsum("fm,fmt->ft", normal[:, :rank], modes) + jnp.sqrt(rest) * normal[:, rank:]

    def means(
        self, choice: Hyperparameters, marginal: Marginal, total: Float[Array, "time 1"]
    ) -> Float[Array, "function time"]:
        modes, rest = self._kernels(choice, marginal.root.dtype)
        left, coefficients = jnp.split(marginal.whiten(total)[:, 0], [len(total)])
        coefficients = coefficients.reshape(modes.shape[:2]).astype(modes.dtype)
        return jnp.einsum("fm,fmt->ft", coefficients, modes) + rest * marginal.weights * left

    def _kernels(self, choice: Hyperparameters, dtype: DTypeLike) -> tuple[Array, Array]:
        at, variance = (jnp.arange(len(choice.kappa)), choice.kappa), choice.variance[:, None]
        return self.modes[at] * jnp.sqrt(variance[:, None]).astype(dtype), self.rest[at] * variance
