"""What every prior on a part's coefficients can do, and the priors that have no local scales.

Each serves all methods. The Gibbs sampler's `Scales` are draws, and those of expectation
propagation are modes. The variational ones are the expectations that the other factors read, such
as the harmonic mean of each variance.
"""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from nlmacro.sampling import gig, mixtures
from nlmacro.sampling.mixtures import LOG_2PI, gamma_log_normaliser

# The shape and the rate of the paper's gamma and inverse gamma priors.
VAGUE = 0.01
OWN_VARIANCE, CROSS_FACTOR = 0.04, 0.25


class Scales(NamedTuple):
    """In logs."""

    variance: Float[Any, " group"]
    shared: Float[Any, "..."]
    """What else the prior needs."""


class Squares(NamedTuple):
    """A group is one coefficient, unless the prior pools them. Padding has size zero."""

    total: Float[Array, " group"]
    size: Float[Array, " group"]


class Evidence(NamedTuple):
    """A variance should rise if the first is larger (MacKay, 1992)."""

    signal: Float[Array, " group"]
    """The squared posterior means, over their prior variance."""
    learnt: Float[Array, " group"]
    size: Float[Array, " group"]


class Prior(Protocol):
    def start(self, variance: np.ndarray) -> Scales:
        """At about these variances."""

    def improve(self, scales: Scales, squares: Squares) -> tuple[Scales, Array]:
        """Update its variational factors in turn. Also give its terms of the ELBO after that."""

    def extrapolate(self, old: Scales, new: Scales, evidence: Evidence) -> Scales:
        """A longer step than `improve` took, with the same points of rest. It may lose."""

    def rescale(self, scales: Scales, evidence: Evidence) -> Scales:
        """A step towards the mode of the log global scales, with the coefficients averaged out."""

    def draw(self, key: PRNGKeyArray, scales: Scales, squares: Squares) -> Scales:
        """A Gibbs update."""

    def shift_log_scale(self, scales: Scales, by: Array) -> tuple[Scales, Array]:
        """Add to all log-variances. Also give the log-prior then, with the move's Jacobian."""

    def log_marginal(self, squares: Squares) -> Array:
        """The coefficients' log-density, with all scales integrated out."""


class Fixed(NamedTuple):
    variance: Float[Any, " group"]

    def start(self, variance: np.ndarray) -> Scales:
        return Scales(np.log(self.variance), np.zeros(0))

    def improve(self, scales: Scales, squares: Squares) -> tuple[Scales, Array]:
        log = jnp.log(self.variance)
        bound = -jnp.sum(squares.size * (LOG_2PI + log) + squares.total / self.variance) / 2
        return scales._replace(variance=log), bound

    def extrapolate(self, old: Scales, new: Scales, evidence: Evidence) -> Scales:
        return new

    def rescale(self, scales: Scales, evidence: Evidence) -> Scales:
        return scales

    def draw(self, key: PRNGKeyArray, scales: Scales, squares: Squares) -> Scales:
        return scales

    def shift_log_scale(self, scales: Scales, by: Array) -> tuple[Scales, Array]:
        return scales, jnp.where(by == 0, 0, -jnp.inf)

    def log_marginal(self, squares: Squares) -> Array:
        return self.improve(self.start(self.variance), squares)[1]


class Ridge(NamedTuple):
    """One inverse gamma variance."""

    shape: float = VAGUE
    rate: float = VAGUE

    def start(self, variance: np.ndarray) -> Scales:
        return Scales(np.log(variance), np.zeros(0))

    def improve(self, scales: Scales, squares: Squares) -> tuple[Scales, Array]:
        given = mixtures.inverse_gamma(self.shape, self.rate, squares.size, squares.total)
        return scales._replace(variance=jnp.log(given.harmonic_mean)), given.log_evidence.sum()

    def extrapolate(self, old: Scales, new: Scales, evidence: Evidence) -> Scales:
        return self.rescale(old, evidence)

    def rescale(self, scales: Scales, evidence: Evidence) -> Scales:
        up = evidence.signal + 2 * self.rate / jnp.exp(scales.variance)
        down = evidence.learnt + 2 * self.shape
        return scales._replace(variance=scales.variance + jnp.log(up / down))

    def draw(self, key: PRNGKeyArray, scales: Scales, squares: Squares) -> Scales:
        gamma = jax.random.gamma(key, self.shape + squares.size / 2)
        return scales._replace(variance=jnp.log((self.rate + squares.total / 2) / gamma))

    def shift_log_scale(self, scales: Scales, by: Array) -> tuple[Scales, Array]:
        new = scales.variance + by
        return scales._replace(variance=new), log_gamma_kernel(-new, self.shape, self.rate).sum()

    def log_marginal(self, squares: Squares) -> Array:
        given = mixtures.inverse_gamma(self.shape, self.rate, squares.size, squares.total)
        return given.log_evidence.sum()


class MinnesotaGamma(NamedTuple):
    """The target's own lag has variance l1, and all others l1 l2. `shared` is l2.

    Both are exponential, with these means.
    """

    own: float = OWN_VARIANCE
    cross: float = CROSS_FACTOR

    def start(self, variance: np.ndarray) -> Scales:
        return Scales(np.log([self.own, variance[1]]), np.log(variance[1] / self.own))

    def improve(self, scales: Scales, squares: Squares) -> tuple[Scales, Array]:
        (own, cross), count = squares
        cross += 1e-8 * (count[1] == 0)  # with no other predictor, l2 must still be defined
        old = cross * jnp.exp(-scales.shared)
        first, _ = mixtures.gamma(1.0, 1 / self.own, count.sum(), own + old)
        second, _ = mixtures.gamma(1.0, 1 / self.cross, count[1], cross / first.harmonic_mean)
        # Each evidence holds the cross coefficients' density, which counts once, as it now is.
        twice = (old / first.harmonic_mean + count[1] * LOG_2PI) / 2
        logs = jnp.log(first.harmonic_mean), jnp.log(second.harmonic_mean)
        return self._scales(*logs), first.log_evidence + second.log_evidence + twice

    def extrapolate(self, old: Scales, new: Scales, evidence: Evidence) -> Scales:
        return new

    def rescale(self, scales: Scales, evidence: Evidence) -> Scales:
        own, cross = jnp.exp(scales.variance[0]) / self.own, jnp.exp(scales.shared) / self.cross
        up = evidence.signal + 2 * jnp.stack([cross, 1.0])
        down = evidence.learnt + 2 * jnp.stack([own, cross])
        first, both = scales.variance + jnp.log(up / down)
        return self._scales(first, both - first)

    def draw(self, key: PRNGKeyArray, scales: Scales, squares: Squares) -> Scales:
        (own, cross), count, keys = *squares, jax.random.split(key, 3)
        cross += 1e-8 * (count[1] == 0)
        total = own + cross * jnp.exp(-scales.shared)
        first = gig.draw_log(keys[0], 1 - count.sum() / 2, 2 / self.own, total)
        both = first + gig.draw_log(
            keys[1], 1 - count[1] / 2, 2 / self.cross, cross / jnp.exp(first)
        )
        # Many coefficients pin the product down, so l1 is also drawn given that.
        first = gig.draw_log(
            keys[2], -count[0] / 2, 2 / self.own, own + 2 * jnp.exp(both) / self.cross
        )
        return self._scales(first, both - first)

    def shift_log_scale(self, scales: Scales, by: Array) -> tuple[Scales, Array]:
        new = jnp.asarray(scales.variance) + by
        return scales._replace(variance=new), log_gamma_kernel(new[0], 1.0, 1 / self.own)

    def log_marginal(self, squares: Squares) -> Array:
        (own, cross), count = squares
        cross += 1e-30 * (count[1] == 0)

        def given(log_first: Array) -> Array:
            first = jnp.exp(log_first)
            others, _ = mixtures.gamma(1.0, 1 / self.cross, count[1], cross / first)
            normal = -(count[0] * LOG_2PI + own / first + count.sum() * log_first) / 2
            crossed = jnp.where(count[1] > 0, others.log_evidence, 0)
            return log_gamma_density(log_first, 1.0, 1 / self.own) + normal + crossed

        return mixtures.log_integral(given)

    @staticmethod
    def _scales(first: Array, second: Array) -> Scales:
        return Scales(jnp.stack([first, first + second]), second)


def log_gamma_kernel(log_value: ArrayLike, shape: ArrayLike, rate: ArrayLike) -> Array:
    """The log-density of the log of a gamma variable, up to a constant."""
    return jnp.asarray(shape * log_value - rate * jnp.exp(log_value))


def log_gamma_density(log_value: ArrayLike, shape: Array | float, rate: float) -> Array:
    return log_gamma_kernel(log_value, shape, rate) - gamma_log_normaliser(shape, rate)
