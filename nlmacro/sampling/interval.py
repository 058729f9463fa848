"""The standard normal on one interval: mass, moments and exact draws, however far out or narrow.

Points are given as offsets from the interval's mode, its point nearest to zero, and densities
relative to the density there. Far out, this keeps the digits that `mode + offset` would round away.
Every function works elementwise on arrays of intervals and needs float64.

Draws invert the distribution function, with the care for far tails of Botev and L'Ecuyer (2017).
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import erfc, ndtri
from jaxtyping import Array, Float, PRNGKeyArray
from numpy.polynomial.legendre import leggauss

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)

_DEPTH = 42.0  # integrals stop where the log density has fallen by this much: exp(-42) = 6e-19
_FAR = 30.0  # tail probabilities underflow from 37 on
_NARROW = 1e-5  # below this width the log density is a straight line to within 1e-11
_HALF_ULP = 2.0**-53
# The whole real line is the hardest case, and 48 nodes integrate it to rounding error.
_NODES, _WEIGHTS = leggauss(48)


class Interval(NamedTuple):
    """Bounds, and their distance, which `upper - lower` would lose once they have been shifted."""

    lower: Float[Array, "*batch"]
    upper: Float[Array, "*batch"]
    width: Float[Array, "*batch"]

    @property
    def mode(self) -> Float[Array, "*batch"]:
        """The point nearest to zero."""
        return jnp.clip(0.0, self.lower, self.upper)

    def standardise(
        self,
        location: Float[Array, "*#batch"] | float,
        scale: Float[Array, "*#batch"] | float = 1.0,
    ) -> "Interval":
        """The interval of `(x - location) / scale`."""
        lower, upper = self.lower - location, self.upper - location
        return Interval(lower / scale, upper / scale, self.width / scale)

    def offsets(self) -> tuple[Float[Array, "*batch"], Float[Array, "*batch"]]:
        """The two bounds, measured from the mode."""
        start = jnp.where(self.upper <= 0, -self.width, jnp.minimum(self.lower, 0.0))
        stop = jnp.where(self.lower >= 0, self.width, jnp.maximum(self.upper, 0.0))
        return start, stop


class Moments(NamedTuple):
    """What integration tells about the standard normal truncated to an interval."""

    mode: Float[Array, "*batch"]
    log_area: Float[Array, "*batch"]  # log of the mass divided by the normal density at the mode
    offset: Float[Array, "*batch"]  # mean - mode
    variance: Float[Array, "*batch"]

    @property
    def log_mass(self) -> Float[Array, "*batch"]:
        """Log probability of the interval."""
        return self.log_area - 0.5 * self.mode**2 - LOG_SQRT_2PI

    @property
    def mean(self) -> Float[Array, "*batch"]:
        """Mean of the truncated normal."""
        return self.mode + self.offset

    def log_density(self, offset: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
        """Log density of the truncated normal at `mode + offset`, a point of the interval."""
        return -_fall(self.mode, offset) - self.log_area


def moments(interval: Interval) -> Moments:
    """Mass, mean and variance, by one Gauss-Legendre rule over the part that holds the mass.

    The closed forms subtract nearly equal numbers for narrow intervals and for far ones, and each
    case would need its own series. Quadrature needs no cases and compiles faster.
    """
    mode = interval.mode
    start, stop = interval.offsets()
    reach = _offset_at_fall(jnp.abs(mode), _DEPTH)
    start, stop = jnp.maximum(start, -reach), jnp.minimum(stop, reach)
    middle, radius = (start + stop) / 2, (stop - start) / 2

    nodes, weights = _NODES, _WEIGHTS
    density = jnp.exp(-_fall(mode[..., None], middle[..., None] + radius[..., None] * nodes))
    sums = density @ jnp.stack([weights, weights * nodes, weights * nodes**2], axis=-1)
    area, first, second = sums[..., 0], sums[..., 1] / sums[..., 0], sums[..., 2] / sums[..., 0]
    variance = jnp.minimum(radius**2 * (second - first**2), 1.0)
    return Moments(mode, jnp.log(radius * area), middle + radius * first, variance)


def quantile_offset(
    interval: Interval, probability: Float[Array, "*#batch"]
) -> Float[Array, "*batch"]:
    """The quantile minus the mode: an exact draw when `probability` comes from `open_uniform`."""
    mirrored, lower, upper = _towards_upper_tail(interval)
    probability = jnp.where(mirrored, 1 - probability, probability)

    narrow = jnp.minimum(lower, 0.0) + _narrow_quantile(lower, interval.width, probability)
    central = _central_quantile(lower, upper, probability) - jnp.maximum(lower, 0.0)
    far = _far_quantile(lower, interval.width, probability)
    offset = jnp.where(interval.width < _NARROW, narrow, jnp.where(lower > _FAR, far, central))
    return jnp.clip(jnp.where(mirrored, -offset, offset), *interval.offsets())


def log_mass(interval: Interval) -> Float[Array, "*batch"]:
    """That of `moments` to ten digits, from what `quantile_offset` computes anyway."""
    (_, lower, upper), width = _towards_upper_tail(interval), interval.width
    central = (erfc(lower / 2**0.5) - erfc(upper / 2**0.5)) / 2
    # These two are over the density at `lower`.
    fall = jnp.maximum(_fall(lower, width), _HALF_ULP)
    narrow = -width * jnp.expm1(-fall) / fall
    far = -jnp.expm1(-_fall(_hazard_slope(lower, width), width)) / (lower + _hazard_excess(lower))
    is_central = (width >= _NARROW) & (lower <= _FAR)
    mass = jnp.where(is_central, central, jnp.where(width < _NARROW, narrow, far))
    return jnp.log(mass) - jnp.where(is_central, 0, lower**2 / 2 + LOG_SQRT_2PI)


def open_uniform(
    key: PRNGKeyArray, shape: tuple[int, ...] = (), precision: type = jnp.float64
) -> Float[Array, "..."]:
    """Uniform draws that are neither 0 nor 1, so that their quantiles are finite."""
    return (
        jax.random.uniform(key, shape, precision).astype(float)
        + float(jnp.finfo(precision).eps) / 2
    )


def _towards_upper_tail(interval: Interval) -> tuple[Array, Array, Array]:
    """Whether it was mirrored, and its bounds on the side where tails are small numbers."""
    mirrored = interval.upper < -interval.lower
    lower = jnp.where(mirrored, -interval.upper, interval.lower)
    return mirrored, lower, jnp.where(mirrored, -interval.lower, interval.upper)


def _central_quantile(lower: Array, upper: Array, probability: Array) -> Array:
    """The quantile itself, by inverting the upper tail probability."""
    tail = ((1 - probability) * erfc(lower / 2**0.5) + probability * erfc(upper / 2**0.5)) / 2
    # Its polynomials are loops otherwise, and `as_one_kernel` would compile each term apart.
    with jax.disable_jit():
        return -ndtri(jnp.minimum(tail, 1 - _HALF_ULP))


def _narrow_quantile(lower: Array, width: Array, probability: Array) -> Array:
    """Distance of the quantile from `lower`, where the density is an exponential."""
    fall = jnp.maximum(_fall(lower, width), _HALF_ULP)  # no 0 / 0 on a flat density
    return -width * _exponential_log_tail(fall, probability) / fall


def _far_quantile(lower: Array, width: Array, probability: Array) -> Array:
    """Distance of the quantile from `lower`, by inverting the integral of the hazard rate."""
    target = -_exponential_log_tail(_fall(_hazard_slope(lower, width), width), probability)
    guess = _offset_at_fall(lower + _hazard_excess(lower), target)
    # Each pass gains a factor of lower**4.
    return _offset_at_fall(_hazard_slope(lower, guess), target)


def _hazard_slope(lower: Array, offset: Array) -> Array:
    """The hazard's integral from `lower` to `lower + offset` is `_fall` of this and `offset`.

    The hazard at x is x plus a small, nearly constant excess, averaged here by Simpson's rule.
    """
    left, middle, right = map(_hazard_excess, (lower, lower + offset / 2, lower + offset))
    return lower + (left + 4 * middle + right) / 6


def _exponential_log_tail(length: Array, probability: Array) -> Array:
    """Minus the quantile of a unit exponential truncated to [0, length]."""
    return jnp.log1p(probability * jnp.expm1(-length))


def _hazard_excess(x: Array) -> Array:
    """Normal hazard rate minus x, from Laplace's continued fraction; for x beyond `_FAR`."""
    return 1 / (x + 2 / (x + 3 / (x + 4 / (x + 5 / x))))


def _fall(start: Array, offset: Array) -> Array:
    """By how much the log density falls from `start` to `start + offset`."""
    return offset * (start + offset / 2)


def _offset_at_fall(start: Array, fall: Array | float) -> Array:
    """The inverse of `_fall` for `start >= 0`: the root of a quadratic, free of cancellation."""
    return 2 * fall / (start + jnp.sqrt(start**2 + 2 * fall))
