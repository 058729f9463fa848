"""Meeting the conditions that fall due in one step, one after another, for many particles.

This is the GHK simulator (Keane, 1994). Conditioning on a row is a rank-one update, so no
factorisation is needed. Batch axes come last, where they vectorise.
"""

import jax
import jax.numpy as jnp
from jax.scipy.stats import norm
from jaxtyping import Array, Float

from nlmacro.runtime.padding import scan_first
from nlmacro.sampling.interval import Interval, moments, quantile_offset

# A row that has lost all but this share of its variance is determined by the rows before it.
DETERMINED = 1e-12


def approximate_log_probability(
    lower: Float[Array, " q"],
    upper: Float[Array, " q"],
    mean: Float[Array, "q *batch"],
    covariance: Float[Array, "q q *#batch"],
) -> Float[Array, "*batch"]:
    """Roughly how likely Gaussian rows are to lie within their bounds.

    The formula for an interval is exact when it is narrow or far away, and otherwise within a
    factor of about two. The exact one costs too much for every option of every particle. The row
    that is hardest on average goes first, since meeting it may meet the others on the way.
    """
    by_row = mean.reshape(len(mean), -1)
    variances = jnp.diagonal(covariance).reshape(-1, len(mean)).T
    gaps = jnp.clip(by_row, lower[:, None], upper[:, None]) - by_row
    hardness = jnp.nanmean(gaps**2, axis=1) / jnp.nanmin(variances, axis=1)
    order = jnp.argsort(-jnp.where(lower == upper, jnp.inf, hardness))
    mean, left, total = mean[order], covariance[order][:, order], jnp.zeros(())
    # Unrolled, so that what is left shrinks, and is never copied out for every particle.
    for row in order:
        spread = left[0, 0] + DETERMINED * covariance[row, row]
        gap, width = jnp.clip(mean[0], lower[row], upper[row]) - mean[0], (upper - lower)[row]
        sd = jnp.sqrt(spread)
        inverse_mass = jnp.where(width == 0, sd, 0.5 + jnp.abs(gap) / sd + sd / width)
        total -= jnp.log(inverse_mass) + gap**2 / spread / 2
        # For the rows that follow, this one counts as a noisy observation of its nearest point.
        gain = left[0, 1:] / (spread + jnp.minimum(width**2 / 12, (spread / gap) ** 2))
        mean, left = mean[1:] + gain * gap, left[1:, 1:] - gain[:, None] * left[0, 1:]
    return total


def draw_constrained(
    lower: Float[Array, " q"],
    upper: Float[Array, " q"],
    mean: Float[Array, "q particle"],
    loadings: Float[Array, "q n particle"],
    normal: Float[Array, "n particle"],
    uniform: Float[Array, "q particle"],
) -> tuple[Float[Array, "n particle"], Float[Array, " particle"]]:
    """Shift standard normals so that `mean + loadings @ normal` holds; also give the log weight.

    Each row is drawn from its normal given those before it, within its interval and within those of
    later rows that it determines. The weight is the product of the intervals' probabilities and the
    fixed values' densities.
    """
    negligible = DETERMINED * jnp.sum(loadings**2, axis=1)

    def meet(state: tuple, row: Array) -> tuple[tuple, None]:
        normal, mean, left, total = state
        variance = jnp.sum(left**2, axis=1)
        free = variance > negligible
        direction = jnp.where(free[row], left[row] / jnp.sqrt(variance[row]), 0)
        slope = jnp.sum(left * direction, axis=1)

        def fixed() -> tuple[Array, Array]:
            value = (lower[row] - mean[row]) / slope[row]
            return value, norm.logpdf(value) - jnp.log(slope[row])

        def drawn() -> tuple[Array, Array]:
            bound = free & (variance - slope**2 <= negligible)
            ends = (lower[:, None] - mean) / slope, (upper[:, None] - mean) / slope
            low = jnp.max(jnp.minimum(*ends), axis=0, where=bound, initial=-jnp.inf)
            high = jnp.min(jnp.maximum(*ends), axis=0, where=bound, initial=jnp.inf)
            within = Interval(low, high, high - low)
            value = within.mode + quantile_offset(within, uniform[row])
            return value, jnp.where(low < high, moments(within).log_mass, -jnp.inf)

        value, log_weight = jax.lax.cond(lower[row] == upper[row], fixed, drawn)
        value, log_weight = jnp.where(free[row], value, 0), jnp.where(free[row], log_weight, 0)
        normal += direction * (value - jnp.sum(direction * normal, axis=0))
        left -= slope[:, None] * direction
        return (normal, mean + slope * value, left, total + log_weight), None

    start = normal, mean, loadings, jnp.zeros(normal.shape[1])
    count = jnp.sum(jnp.isfinite(lower) | jnp.isfinite(upper))  # the others only pad
    normal, *_, log_weight = scan_first(count, meet, start, jnp.arange(len(mean)))[0]
    return normal, log_weight
