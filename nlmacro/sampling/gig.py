"""The generalised inverse Gaussian: a density in proportion to x^(order-1) exp(-(a x + b/x) / 2).

The log of x has a concave log-density. Moments and draws both work with its distance from its mode,
which stays accurate where Bessel functions overflow. All functions work elementwise, in float64.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

# Integrals stop where the log-density has fallen by this much.
DEPTH = 26.0
GRID = np.linspace(0, 1, 96)


class Moments(NamedTuple):
    log_area: Array
    """The log of the density's normalising integral."""
    mean: Array
    inverse_mean: Array


class _LogConcave(NamedTuple):
    """At a distance t from its mode, the log-density is lower by `fall(t)`."""

    mode: Array
    right: Array
    left: Array

    @classmethod
    def of(cls, order: ArrayLike, a: ArrayLike, b: ArrayLike) -> "_LogConcave":
        root = jnp.sqrt(a) * jnp.sqrt(b)
        larger = (jnp.hypot(order, root) + jnp.abs(order)) / 2
        smaller = root**2 / 4 / larger
        right = jnp.where(jnp.asarray(order) > 0, larger, smaller)
        left = jnp.where(jnp.asarray(order) > 0, smaller, larger)
        return cls(jnp.log(2 * right / a), right, left)

    def fall(self, t: Array) -> Array:
        return self.right * (jnp.expm1(t) - t) + self.left * (jnp.expm1(-t) + t)

    def reach(self, depth: float) -> tuple[Array, Array]:
        """Distances to the left and right at which it has fallen by `depth`, or a little more."""
        left = jnp.minimum(steep_reach(depth / self.left), gentle_reach(depth / self.right))
        return left, jnp.minimum(steep_reach(depth / self.right), gentle_reach(depth / self.left))


def steep_reach(depth: ArrayLike) -> Array:
    """A t at which exp(t) - 1 - t has just passed `depth`."""
    return jnp.log1p(depth + jnp.sqrt(2 * depth))


def gentle_reach(depth: ArrayLike) -> Array:
    """The same for exp(-t) - 1 + t."""
    return jnp.minimum(jnp.sqrt(2 * depth), 1) + depth


def moments(order: ArrayLike, a: ArrayLike, b: ArrayLike) -> Moments:
    """By the trapezoid rule, which converges geometrically on such an integrand."""
    lowest, highest = _LogConcave.of(order - 1, a, b), _LogConcave.of(order + 1, a, b)
    mode, right, left = _LogConcave.of(order, a, b)
    start = lowest.mode - lowest.reach(DEPTH)[0] - mode
    width = highest.mode + highest.reach(DEPTH)[1] - mode - start
    t = start[..., None] + width[..., None] * GRID
    ratio = jnp.exp(t)
    fall = right[..., None] * (ratio - 1 - t) + left[..., None] * (1 / ratio - 1 + t)
    # Without the barrier, each sum would compute the exponentials again.
    ratio, density = jax.lax.optimization_barrier((ratio, jnp.exp(-fall)))
    area, above, below = (jnp.sum(density * power, axis=-1) for power in (1, ratio, 1 / ratio))
    log_area = order * mode - right - left + jnp.log(area * width * GRID[1])
    return Moments(log_area, jnp.exp(mode) * above / area, jnp.exp(-mode) * below / area)


def moments_of_one_half(a: ArrayLike, b: ArrayLike) -> Moments:
    """At the order 1/2 they have a closed form."""
    inverse_mean = jnp.sqrt(a / b)
    log_area = jnp.log(2 * np.pi / a) / 2 - jnp.sqrt(a * b)
    return Moments(log_area, 1 / inverse_mean + 1 / a, inverse_mean)


def draw_log(key: PRNGKeyArray, order: ArrayLike, a: ArrayLike, b: ArrayLike) -> Array:
    """The log of an exact draw, by rejection under a flat top and two tangents (Devroye, 2014)."""
    density = _LogConcave.of(order, a, b)
    left, right = density.reach(1.0)
    touch = jnp.stack([-left, right])
    fall, slope = jax.jvp(density.fall, (touch,), (jnp.ones_like(touch),))
    edge, tail = touch - fall / slope, 1 / jnp.abs(slope)
    top = edge[1] - edge[0]

    def attempt(state: tuple[int, Array, Array]) -> tuple[int, Array, Array]:
        number, kept, done = state
        place, height = jax.random.uniform(jax.random.fold_in(key, number), (2, *top.shape))
        place = place * (tail[0] + top + tail[1]) - tail[0]
        outside = jnp.maximum(-place / tail[0], (place - top) / tail[1])
        drop = -jnp.log1p(-jnp.maximum(outside, 0))
        t = edge[0] + jnp.clip(place, 0, top) + drop * jnp.where(place < 0, -tail[0], tail[1])
        passes = (jnp.log(height) < drop - density.fall(t)) | ~jnp.isfinite(top)
        return number + 1, jnp.where(done, kept, t), done | passes

    start = 0, jnp.zeros_like(top), jnp.zeros(top.shape, bool)
    return density.mode + jax.lax.while_loop(lambda state: ~state[2].all(), attempt, start)[1]
