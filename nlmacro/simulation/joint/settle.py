"""Meeting the conditions that fall due in one step, one after another, for many particles.

Conditioning on a row is a rank-one update, so no factorisation is needed. Batch axes come last,
where they vectorise.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.stats import norm
from jaxtyping import Array, Bool, Float

from nlmacro.sampling.interval import Interval, moments, quantile_offset


class Due(NamedTuple):
    """Rows that are linear in the step's shocks. Unused ones pad the step to a common size."""

    loadings: Float[Array, "q n"]
    used: Bool[Array, " q"]
    lower: Float[Array, " q"]
    upper: Float[Array, " q"]


def approximate_log_chance(
    due: Due, mean: Float[Array, "q *batch"], variance: Float[Array, "n *batch"]
) -> Float[Array, "*batch"]:
    """Roughly how likely the rows are to hold, for independent shocks of these variances.

    The formula for an interval is exact when it is narrow or far away, and otherwise within a
    factor of about two. The exact one costs too much for every option of every particle.
    """

    def observe(state: tuple, row: Array) -> tuple[tuple, None]:
        mean, covariance, total = state
        used, lower, upper = due.used[row], due.lower[row], due.upper[row]
        spread, width = jnp.where(used, covariance[row, row], 1), upper - lower
        gap = jnp.clip(mean[row], lower, upper) - mean[row]
        sd = jnp.sqrt(spread)
        thinness = jnp.where(width == 0, sd, 0.5 + jnp.abs(gap) / sd + sd / width)
        total -= jnp.where(used, jnp.log(thinness) + gap**2 / spread / 2, 0)
        # For the rows that follow, this one counts as a noisy observation of its nearest point.
        gain = used * covariance[row] / (spread + jnp.minimum(width**2 / 12, (spread / gap) ** 2))
        return (mean + gain * gap, covariance - gain[:, None] * covariance[row], total), None

    covariance = jnp.tensordot(due.loadings[:, None] * due.loadings, variance, 1)
    start = mean, covariance, jnp.zeros(mean.shape[1:])
    return jax.lax.scan(observe, start, jnp.arange(len(mean)))[0][2]


def settle(
    due: Due,
    mean: Float[Array, "q particle"],
    variance: Float[Array, "n particle"],
    free: Float[Array, "n particle"],
    uniform: Float[Array, "q particle"],
    has_intervals: bool,
) -> tuple[Float[Array, "n particle"], Float[Array, " particle"]]:
    """Shift the centred shocks `free` so that the rows hold; also give the log importance weight.

    Each row is drawn from its normal given those before it, truncated to its interval. The weight
    is the product of the intervals' probabilities and the fixed values' densities.
    """

    def meet(state: tuple, row: Array) -> tuple[tuple, None]:
        shocks, expected, with_shocks, total = state
        used, lower, upper = due.used[row], due.lower[row], due.upper[row]
        with_rows = due.loadings @ with_shocks[row]
        sd = jnp.sqrt(jnp.where(used, with_rows[row], 1))
        value, log_weight = lower, norm.logpdf(lower, expected[row], sd)
        if has_intervals:
            within = Interval(lower, upper, upper - lower).standardise(expected[row], sd)
            drawn = jnp.clip(expected[row], lower, upper) + sd * quantile_offset(
                within, uniform[row]
            )
            value = jnp.where(lower == upper, value, drawn)
            log_weight = jnp.where(lower == upper, log_weight, moments(within).log_mass)
        gain = used / sd**2
        shocks += with_shocks[row] * gain * (value - mean[row] - due.loadings[row] @ shocks)
        expected += with_rows * gain * (value - expected[row])
        with_shocks -= (with_rows * gain)[:, None] * with_shocks[row]
        return (shocks, expected, with_shocks, total + jnp.where(used, log_weight, 0)), None

    start = free, mean, due.loadings[:, :, None] * variance, jnp.zeros(free.shape[1])
    shocks, *_, log_weight = jax.lax.scan(meet, start, jnp.arange(len(mean)))[0]
    return shocks, log_weight
