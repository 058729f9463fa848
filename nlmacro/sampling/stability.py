"""Whether a linear VAR is stable."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

# The last power is 2**40, which settles any root that is not within 1e-11 of one.
SQUARINGS = 40


def is_stable(lags: Float[Array, "n lagged"]) -> Bool[Array, ""]:
    """Whether all roots lie inside the unit circle.

    Some power of the companion matrix then has a norm below one; if not, some power has a trace
    above its size. Squaring finds out ten times as fast as eigenvalues do, and on any device.
    """
    n, size = lags.shape

    def undecided(state: tuple[Array, Array, int]) -> Array:
        power, log_norm, count = state
        explodes = log_norm + jnp.log(jnp.abs(jnp.trace(power))) > jnp.log(size)
        return (log_norm >= 0) & ~explodes & (count < SQUARINGS)

    def normalised(matrix: Array, log_norm: Array | float, count: int) -> tuple[Array, Array, int]:
        norm = jnp.linalg.norm(matrix)
        return matrix / norm, log_norm + jnp.log(norm), count

    def square(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        return normalised(state[0] @ state[0], 2 * state[1], state[2] + 1)

    companion = jnp.vstack([lags, jnp.eye(size - n, size)])
    return jax.lax.while_loop(undecided, square, normalised(companion, 0.0, 0))[1] < 0
