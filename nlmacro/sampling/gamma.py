"""Gamma draws by the rejection method of Marsaglia and Tsang (2000).

JAX's own nests three loops, and runs them for one number after another. This is one loop over the
whole array, which is faster both to compile and to run.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray


def draw_gamma(key: PRNGKeyArray, shape: Float[ArrayLike, "*size"]) -> Float[Array, "*size"]:
    """With a rate of one."""
    shape, (key, boost_key) = jnp.asarray(shape, float), jax.random.split(key)
    # Below one, a draw is one of the next whole shape times a power of a uniform.
    is_small = shape < 1
    centre = shape + is_small - 1 / 3

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        number, cubes = state
        normal_key, hurdle_key = jax.random.split(jax.random.fold_in(key, number))
        normal = jax.random.normal(normal_key, shape.shape)
        cube = (1 + normal / jnp.sqrt(9 * centre)) ** 3
        log_ratio = normal**2 / 2 + centre * (1 - cube + jnp.log(cube))
        is_refused = (cube <= 0) | (log_ratio < -jax.random.exponential(hurdle_key, shape.shape))
        return number + 1, jnp.where((cubes != 0) | is_refused, cubes, cube)

    start = jnp.array(0), jnp.zeros_like(shape)
    _, cubes = jax.lax.while_loop(lambda state: jnp.any(state[1] == 0), attempt, start)
    boost = jnp.exp(-jax.random.exponential(boost_key, shape.shape) / shape)
    return centre * cubes * jnp.where(is_small, boost, 1)
