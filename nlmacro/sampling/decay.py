"""The power of the lag with which a Minnesota prior's standard deviations fall."""

import jax
import jax.numpy as jnp
from jax.scipy.stats import gamma
from jaxtyping import Array, Float, PRNGKeyArray

from nlmacro.sampling.equations import Information

# Of its Gamma prior, whose mean is one.
SHAPE = 4.0
# The standard deviation of a step in its log is log-uniform between these.
SHORTEST_STEP, LONGEST_STEP, ROUNDS = 0.03, 1.0, 3


def decay_log_prior(decay: Array) -> Array:
    return gamma.logpdf(decay, SHAPE, scale=1 / SHAPE)


def update_decay(
    key: PRNGKeyArray,
    decay: Float[Array, ""],
    deviation: Float[Array, "n k"],
    sd: Float[Array, "n k"],
    log_lags: Float[Array, " k"],
    information: Information,
) -> tuple[Float[Array, ""], Float[Array, "n k"]]:
    """Metropolis steps given the coefficients, and given those over their standard deviations.

    `sd` is at the present decay. Also returns the new deviations from the prior mean.
    """

    def log_target(power: Array, values: Array, is_centred: Array) -> Array:
        logs = (power - decay) * log_lags
        of_prior = jnp.sum(logs - (values / sd * jnp.exp(logs)) ** 2 / 2, where=sd > 0)
        change = values - deviation
        of_data = jnp.vdot(change, information.score - information.times(change) / 2)
        return jnp.where(is_centred, of_prior, of_data) + decay_log_prior(power) + jnp.log(power)

    def step(old: tuple[Array, Array], now: tuple[Array, ...]) -> tuple[tuple, None]:
        (power, values), (move, hurdle, is_centred) = old, now
        proposed = power * jnp.exp(move)
        new = proposed, values * jnp.where(is_centred, 1, jnp.exp((power - proposed) * log_lags))
        accepted = log_target(*new, is_centred) - log_target(*old, is_centred) > hurdle
        return jax.tree.map(lambda a, b: jnp.where(accepted, a, b), new, old), None

    normal_key, uniform_key = jax.random.split(key)
    lengths, hurdles = jax.random.uniform(uniform_key, (2, 2 * ROUNDS))
    moves = SHORTEST_STEP * (LONGEST_STEP / SHORTEST_STEP) ** lengths
    moves *= jax.random.normal(normal_key, moves.shape)
    steps = moves, jnp.log(hurdles), jnp.arange(len(moves)) % 2 == 0
    return jax.lax.scan(step, (decay, deviation), steps)[0]
