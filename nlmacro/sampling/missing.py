"""An exact draw of the unobserved cells of a linear VAR, as in Chan, Poon and Zhu (2023).

The errors are linear in the unknowns, which are therefore Gaussian. Two unknowns meet in an error
only if they are near in time. So in order of time their precision is block tridiagonal, and it is
factorised a block at a time. In the first rows, which have no past, each value has a standard
normal prior around `centre`.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int, PRNGKeyArray

from nlmacro.runtime.padding import padded_size, padded_to
from nlmacro.sampling.equations import Precision

# Smaller blocks cost more in steps than they save in arithmetic.
SMALLEST_BLOCK = 16


class Cells(NamedTuple):
    """Each unknown adds a multiple of `pattern` to one series, from the row `start` on."""

    column: Int[Any, "*block unknown"]
    start: Int[Any, "*block unknown"]
    pattern: Float[Any, "*block unknown width"]
    """Zero for padding."""
    rows: Int[Any, "*block row"]
    """Those whose errors a block's unknowns move, and then -1."""

    @classmethod
    def of(
        cls, column: np.ndarray, start: np.ndarray, pattern: np.ndarray, lags: int, periods: int
    ) -> Self:
        order, reach = np.argsort(start, kind="stable"), pattern.shape[1] + lags
        column, start, pattern = column[order], start[order], pattern[order]
        neighbours = np.searchsorted(start, start + reach) - np.arange(len(start))
        size = padded_size(int(neighbours.max()), SMALLEST_BLOCK)
        blocks = -(-len(start) // size)
        touched = [
            np.unique((own[:, None] + np.arange(reach)).clip(max=periods - 1))
            for own in np.split(start, size * np.arange(1, blocks))
        ]
        room = padded_size(max(map(len, touched)), SMALLEST_BLOCK)
        by_block = (
            padded_to(part, (blocks * size,)).reshape(blocks, size, *part.shape[1:])
            for part in (column, start, pattern)
        )
        return cls._make([*by_block, np.stack([padded_to(own, (room,), -1) for own in touched])])


def draw_cells(
    key: PRNGKeyArray,
    series: Float[Array, "rows n"],
    cells: Cells,
    slopes: Float[Array, "n lagged"],
    residuals: Float[Array, "time n"],
    precision: Precision,
    centre: Float[Array, "lags n"],
) -> Float[Array, "rows n"]:
    """`residuals` are those of the present `series`, whose unknowns are all replaced."""
    (lags, n), (blocks, size, width) = centre.shape, jnp.shape(cells.pattern)
    errors = jnp.vstack([series[:lags] - centre, residuals])
    # What a unit of each series adds to the errors at each lag: with a past, and without one.
    by_lag = jnp.concatenate([jnp.eye(n)[:, None], -slopes.T.reshape(lags, n, n).swapaxes(0, 1)], 1)
    both = jnp.stack([by_lag, by_lag.at[:, 1:].set(0)], axis=1)

    def design(own: Cells, rows: Array) -> Float[Array, "row unknown n"]:
        effects = sum(
            own.pattern[:, at, None, None, None]
            * jnp.pad(both[own.column], ((0, 0), (0, 0), (at, width - at), (0, 0)))
            for at in range(width)
        )
        lag = rows[:, None] - own.start
        lag = jnp.where((lag < 0) | (lag > lags + width), lags + width, lag)  # the last is zero
        return jnp.asarray(effects)[jnp.arange(size), 1 * (rows[:, None] < lags), lag]

    def forward(carry: tuple[Cells, Array, Array], own: Cells) -> tuple[tuple, tuple]:
        (before, last_root, last_half), rows = carry, own.rows
        weights = precision.weights[:, rows - lags]
        matrices = jnp.where(
            rows[:, None, None] < lags, jnp.eye(n), jnp.tensordot(weights.T, precision.matrices, 1)
        )
        weighted = (x := design(own, rows)) @ matrices
        gram, beside = (jnp.einsum("ran,rbn->ab", z, weighted) for z in (x, design(before, rows)))
        link = solve_triangular(last_root, beside, lower=True)
        root = jnp.linalg.cholesky(gram - link.T @ link + jnp.diag(1.0 * ~own.pattern.any(axis=1)))
        score = -jnp.einsum("ran,rn->a", weighted, errors[rows]) - last_half @ link
        half = solve_triangular(root, score, lower=True)
        return (own, root, half), (root, link, half)

    def backward(pull: Array, now: tuple[Array, ...]) -> tuple[Array, Array]:
        root, link, half, normal = now
        change = solve_triangular(root, half + normal - pull, lower=True, trans="T")
        return link @ change, change

    nothing = jax.tree.map(lambda leaf: jnp.zeros_like(leaf[0]), cells)
    factors = jax.lax.scan(forward, (nothing, jnp.eye(size), jnp.zeros(size)), cells)[1]
    normals = jax.random.normal(key, (blocks, size))
    changes = jax.lax.scan(backward, jnp.zeros(size), (*factors, normals), reverse=True)[1]
    places = cells.start[..., None] + jnp.arange(width), cells.column[..., None]
    return series.at[places].add(changes[..., None] * cells.pattern, mode="drop")
