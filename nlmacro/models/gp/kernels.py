"""One Gaussian kernel on its grid: `xi * exp(-kappa / 2 * distance)`.

An eigendecomposition for each kappa serves every xi, and with it the function can be integrated
out or drawn by products with vectors alone.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

# Each update looks at so many values of kappa, one of these strides apart, and at every xi.
WINDOW, STRIDES = 3, (1, 1, 2, 5)


class Choice(NamedTuple):
    """A place on the grid."""

    kappa: Int[Array, ""]
    xi: Int[Array, ""]


class Kernel(NamedTuple):
    kappa: Float[Array, " kappa"]
    xi: Float[Array, " xi"]
    vectors: Float[Array, "kappa mode time"]
    values: Float[Array, "kappa mode"]
    log_weight: Float[Array, "kappa xi"]
    """The log-prior, less half the log-determinant of the kernel plus the identity."""

    def spectrum(self, at: Choice) -> Float[Array, " mode"]:
        return self.xi[at.xi] * self.values[at.kappa]

    def to_modes(self, kappa: Array, series: Float[Array, "*row time"]) -> Array:
        return jnp.inner(series.astype(self.vectors.dtype), self.vectors[kappa])

    def from_modes(self, kappa: Array, modes: Float[Array, " mode"]) -> Float[Array, " time"]:
        return (modes.astype(self.vectors.dtype) @ self.vectors[kappa]).astype(float)


def squared_distances(inputs: Float[np.ndarray, "time input"]) -> Float[np.ndarray, "time time"]:
    """Infinite throughout if there are no inputs, which makes the kernel zero."""
    from scipy.spatial.distance import pdist, squareform

    if not inputs.shape[1]:
        return np.full((len(inputs),) * 2, np.inf)
    return squareform(pdist(inputs, "sqeuclidean"))


def median_heuristic(distance: Float[np.ndarray, "time time"]) -> float:
    """The median of one over the distance, among rows that differ."""
    apart = distance[(distance > 1e-20) & (distance < np.inf)]
    return float(np.median(apart**-0.5)) if len(apart) else 1.0


def decompose(
    distance: np.ndarray,
    kappa: np.ndarray,
    xi: np.ndarray,
    log_prior: np.ndarray,
    dtype: Any,
    spare: int = 0,
) -> Kernel:
    size, real = len(distance) + spare, slice(len(distance))
    vectors, values = np.zeros((len(kappa), size, size), dtype), np.zeros((len(kappa), size))
    for at, rate in enumerate(kappa):
        spectrum, columns = np.linalg.eigh(np.exp(-rate / 2 * distance))
        values[at, real], vectors[at, real, real] = spectrum[::-1], columns.T[::-1]
    values = values.clip(0)
    log_weight = log_prior - np.log1p(xi[:, None] * values[:, None]).sum(axis=-1) / 2
    return Kernel._make([kappa, xi, vectors, values.astype(dtype), log_weight])


def update_choice(
    uniforms: Float[Array, "3"], at: Choice, kernel: Kernel, target: Float[Array, " time"]
) -> tuple[Choice, Float[Array, " mode"]]:
    """A Gibbs step for `target = function + standard normal`, with the function integrated out.

    The window lies at random around the present kappa, so every kappa in it would have chosen it
    as often. Also returns the target in the modes of the new kappa.
    """
    stride, place, pick = uniforms
    stride = jnp.array(STRIDES)[(stride * len(STRIDES)).astype(int)]
    window = at.kappa + stride * (jnp.arange(WINDOW) - (place * WINDOW).astype(int))
    on_grid = window.clip(0, len(kernel.values) - 1)
    modes = jax.lax.map(lambda kappa: kernel.to_modes(kappa, target), on_grid)
    variance = 1 + kernel.xi[:, None].astype(modes.dtype) * kernel.values[on_grid, None]
    log_odds = kernel.log_weight[on_grid] - jnp.sum(modes[:, None] ** 2 / variance, axis=-1) / 2
    row, xi = choose(pick, jnp.where((window == on_grid)[:, None], log_odds, -jnp.inf))
    return Choice(on_grid[row], xi), modes[row]


def choose(uniform: Float[Array, ""], log_odds: Float[Array, "row column"]) -> tuple[Array, Array]:
    """A cell, by inverting the distribution function."""
    total = jnp.cumsum(jnp.exp(log_odds - log_odds.max()).ravel())
    return jnp.divmod(jnp.sum(total <= uniform * total[-1]), log_odds.shape[1])


def draw_modes(
    normal: Float[Array, " mode"], spectrum: Float[Array, " mode"], modes: Float[Array, " mode"]
) -> Float[Array, " mode"]:
    """The function's modes, given those of its sum with standard normals."""
    share = spectrum / (1 + spectrum)
    return share * modes + jnp.sqrt(share) * normal
