"""One Gaussian kernel on its grid: `xi * exp(-kappa / 2 * distance)`.

An eigendecomposition for each kappa serves every xi, and with it the function can be integrated
out or drawn by products with vectors alone.

A long sample keeps only the leading eigenvectors, and gives all others their mean eigenvalue
(Tipping and Bishop, 1999). A series' modes are then its leading ones, followed by what they leave
of each row. Sums of squares and products are the same as in any eigenvectors.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from nlmacro.runtime.devices import map_independent
from nlmacro.sampling.spectra import leading_modes

# Each update looks at so many values of kappa, one of these strides apart, and at every xi.
WINDOW, STRIDES = 3, (1, 1, 2, 5)


class Choice(NamedTuple):
    """A place on the grid."""

    kappa: Int[Array, ""]
    xi: Int[Array, ""]


class Kernel(NamedTuple):
    kappa: Float[Array, " kappa"]
    xi: Float[Array, " xi"]
    vectors: Float[Array, "kappa vector time"]
    values: Float[Array, "kappa mode"]
    log_weight: Float[Array, "kappa xi"]
    """The log-prior, less half the log-determinant of the kernel plus the identity."""
    used: Bool[Array, " time"]
    """False for rows that only pad, where the vectors are zero."""

    def spectrum(self, at: Choice) -> Float[Array, " mode"]:
        return self.xi[at.xi] * self.values[at.kappa]

    def to_modes(self, kappa: Array, series: Float[Array, "*row time"]) -> Array:
        series, vectors = series.astype(self.vectors.dtype), self.vectors[kappa]
        leading = jnp.inner(series, vectors)
        if self._is_whole:
            return leading
        return jnp.hstack([leading, self.used * series - leading @ vectors])

    def from_modes(self, kappa: Array, modes: Float[Array, " mode"]) -> Float[Array, " time"]:
        modes, vectors = modes.astype(self.vectors.dtype), self.vectors[kappa]
        if self._is_whole:
            return (modes @ vectors).astype(float)
        leading, rest = jnp.split(modes, [len(vectors)])
        return ((leading - vectors @ rest) @ vectors + rest).astype(float)

    @property
    def _is_whole(self) -> bool:
        return self.values.shape[1] == self.vectors.shape[1]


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
    rank: int | None = None,
) -> Kernel:
    periods, kept = len(distance), rank or len(distance)
    size, log_volume = periods + spare, np.zeros((len(kappa), len(xi)))
    vectors = np.zeros((len(kappa), rank or size, size), dtype)
    values = np.zeros((len(kappa), (rank or 0) + size), dtype)
    for at, rate in enumerate(kappa):
        matrix = np.exp(-rate / 2 * distance)
        spectrum, vectors[at, :kept, :periods] = leading_modes(matrix, kept)
        values[at, :kept] = spectrum
        if rank:
            values[at, rank:][:periods] = rest = mean_of_others(matrix, spectrum)
            spectrum = np.append(spectrum, np.full(periods - rank, rest))
        log_volume[at] = np.log1p(np.outer(xi, spectrum)).sum(axis=1) / 2
    return Kernel._make(
        [kappa, xi, vectors, values, log_prior - log_volume, np.arange(size) < periods]
    )


def mean_of_others(matrix: np.ndarray, eigenvalues: np.ndarray) -> float:
    return max(np.trace(matrix) - eigenvalues.sum(), 0) / (len(matrix) - len(eigenvalues))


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
    modes = map_independent(lambda kappa: kernel.to_modes(kappa, target), on_grid)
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
