"""Priors that give each coefficient a variance of its own. See `priors.Prior` for the methods.

Each also has `mixture`: nodes for a coefficient's variance given the global scale, and their
log-weights.

They are the horseshoe (Carvalho, Polson and Scott, 2010), the normal-gamma (Griffin and Brown,
2010) and the Dirichlet-Laplace (Bhattacharya and others, 2015).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from nlmacro.models.qr.priors import (
    VAGUE,
    Evidence,
    Scales,
    Squares,
    log_gamma_density,
    log_gamma_kernel,
)
from nlmacro.sampling import gig, mixtures, shrinkage
from nlmacro.sampling.mixtures import LOG_2PI, gamma_log_normaliser

# The log of a Dirichlet-Laplace scale has a mean of minus the number of coefficients. Below this it
# is as good as zero, and is kept from underflowing. Padding has this scale.
LOWEST_LOG_SCALE = -100.0
# The logs of local variances, at which expectation propagation sums over them.
SPACING = 0.5
NODES = np.arange(-24, 20, SPACING)


class Horseshoe(NamedTuple):
    """A half-Cauchy scale for each coefficient, times one for all. `shared` is its square."""

    def start(self, variance: np.ndarray) -> Scales:
        return Scales(np.log(variance), np.log(variance[0]))

    def improve(self, scales: Scales, squares: Squares) -> tuple[Scales, Array]:
        old, count = squares.total * jnp.exp(-scales.shared), squares.size.sum()
        local = mixtures.half_cauchy(1.0, old)
        overall = mixtures.half_cauchy(count, squares.size @ (squares.total / local.harmonic_mean))
        # Each evidence holds the coefficients' density, which counts once, as it now is.
        bound = squares.size @ (local.log_evidence + (old / local.harmonic_mean + LOG_2PI) / 2)
        shared = jnp.log(overall.harmonic_mean)
        return Scales(shared + jnp.log(local.harmonic_mean), shared), bound + overall.log_evidence

    def extrapolate(self, old: Scales, new: Scales, evidence: Evidence) -> Scales:
        return new

    def rescale(self, scales: Scales, evidence: Evidence) -> Scales:
        down = evidence.learnt.sum() + 2 * jax.nn.sigmoid(scales.shared)
        return self.shift_log_scale(scales, jnp.log((evidence.signal.sum() + 1) / down))[0]

    def mixture(self, scales: Scales, count: Array) -> tuple[Array, Array]:
        nodes = 1.5 * NODES + 10  # its tail reaches further
        log_density = nodes / 2 - jax.nn.softplus(nodes) + np.log(1.5 / np.pi)
        return jnp.exp(scales.shared + nodes), _log_weights(log_density)

    def draw(self, key: PRNGKeyArray, scales: Scales, squares: Squares) -> Scales:
        old = shrinkage.Horseshoe(
            jnp.exp(scales.shared / 2), jnp.exp((scales.variance - scales.shared) / 2)
        )
        overall, local = shrinkage.draw_horseshoe(key, old, squares.total, squares.size > 0)
        return Scales(2 * jnp.log(overall * local), 2 * jnp.log(overall))

    def shift_log_scale(self, scales: Scales, by: Array) -> tuple[Scales, Array]:
        shared = scales.shared + by
        return Scales(scales.variance + by, shared), shared / 2 - jax.nn.softplus(shared)

    def log_marginal(self, squares: Squares) -> Array:
        def given(shared: Array) -> Array:
            local = mixtures.half_cauchy(1.0, squares.total * jnp.exp(-shared)).log_evidence
            log_prior = shared / 2 - jax.nn.softplus(shared) - np.log(np.pi)
            return log_prior + squares.size @ (local - shared / 2)

        return mixtures.log_integral(given)


class NormalGamma(NamedTuple):
    """Variances are Gamma(theta, theta l / 2), and `shared` is l. The LASSO has theta = 1."""

    theta: float
    shape: float = VAGUE
    rate: float = VAGUE

    def start(self, variance: np.ndarray) -> Scales:
        return Scales(np.log(variance), np.log(2 / variance[0]))

    def improve(self, scales: Scales, squares: Squares) -> tuple[Scales, Array]:
        old = self.theta / 2 * jnp.exp(scales.shared)
        local, mean = mixtures.gamma(self.theta, old, 1.0, squares.total)
        shape, rate = self._given(squares.size.sum(), squares.size @ mean)
        bound = squares.size @ (local.log_evidence - self.theta * scales.shared + old * mean)
        bound += gamma_log_normaliser(shape, rate) - gamma_log_normaliser(self.shape, self.rate)
        return Scales(jnp.log(local.harmonic_mean), jnp.log(shape / rate)), bound

    def extrapolate(self, old: Scales, new: Scales, evidence: Evidence) -> Scales:
        up = evidence.signal.sum() + 2 * self.rate * jnp.exp(old.shared)
        return self.shift_log_scale(new, jnp.log(up / (evidence.learnt.sum() + 2 * self.shape)))[0]

    def rescale(self, scales: Scales, evidence: Evidence) -> Scales:
        return self.extrapolate(scales, scales, evidence)

    def mixture(self, scales: Scales, count: Array) -> tuple[Array, Array]:
        # The LASSO's thin tail pins a large coefficient's variance down, and needs closer nodes.
        closer = jnp.where(self.theta < 1, 1, 0.4)
        log_density = log_gamma_density(closer * NODES, self.theta, self.theta / 2)
        return jnp.exp(closer * NODES - scales.shared), _log_weights(log_density + jnp.log(closer))

    def draw(self, key: PRNGKeyArray, scales: Scales, squares: Squares) -> Scales:
        local_key, overall_key = jax.random.split(key)
        total = jnp.maximum(squares.total, np.exp(2 * LOWEST_LOG_SCALE))
        local = gig.draw_log(
            local_key, self.theta - 0.5, self.theta * jnp.exp(scales.shared), total
        )
        shape, rate = self._given(squares.size.sum(), squares.size @ jnp.exp(local))
        return Scales(local, jnp.log(jax.random.gamma(overall_key, shape) / rate))

    def shift_log_scale(self, scales: Scales, by: Array) -> tuple[Scales, Array]:
        shared = scales.shared - by
        return Scales(scales.variance + by, shared), log_gamma_kernel(shared, self.shape, self.rate)

    def log_marginal(self, squares: Squares) -> Array:
        def given(shared: Array) -> Array:
            rate = self.theta / 2 * jnp.exp(shared)
            local, _ = mixtures.gamma(self.theta, rate, 1.0, squares.total)
            return (
                log_gamma_density(shared, self.shape, self.rate) + squares.size @ local.log_evidence
            )

        return mixtures.log_integral(given)

    def _given(self, count: Array | int, total: Array) -> tuple[Array | float, Array]:
        return self.shape + self.theta * count, self.rate + self.theta / 2 * total


class DirichletLaplace(NamedTuple):
    """Laplace coefficients with Gamma(1 / count, 1 / 2) scales, which `shared` holds in a chain.

    Those are the paper's Dirichlet weights times its global scale.
    """

    def start(self, variance: np.ndarray) -> Scales:
        return Scales(np.log(variance), np.log(variance / 2) / 2)

    def improve(self, scales: Scales, squares: Squares) -> tuple[Scales, Array]:
        # One factor for a coefficient's two scales: their posterior at its root mean square.
        size, alpha = jnp.sqrt(squares.total), 1 / squares.size.sum()
        given = gig.moments(alpha - 1, 1.0, 2 * size)
        bound = squares.size @ (given.log_area - np.log(2) - gamma_log_normaliser(alpha, 0.5))
        return scales._replace(variance=jnp.log(size / given.inverse_mean)), bound

    def extrapolate(self, old: Scales, new: Scales, evidence: Evidence) -> Scales:
        share = jnp.minimum(evidence.learnt + 1 / evidence.size.sum(), 1)
        growth = jnp.maximum(jnp.expm1(new.variance - old.variance) / share, -0.8)
        return new._replace(variance=old.variance + jnp.log1p(growth))

    def rescale(self, scales: Scales, evidence: Evidence) -> Scales:
        return scales

    def mixture(self, scales: Scales, count: Array) -> tuple[Array, Array]:
        # The variance is a squared scale times an exponential variable of mean two.
        scale = np.arange(-16, 10, SPACING / 2)
        joint = log_gamma_density(scale, 1 / count, 0.5)
        joint += log_gamma_density(NODES[:, None] - 2 * scale, 1.0, 0.5)
        return jnp.exp(NODES), _log_weights(jax.nn.logsumexp(joint, axis=1, b=SPACING / 2))

    def draw(self, key: PRNGKeyArray, scales: Scales, squares: Squares) -> Scales:
        scale_key, variance_key = jax.random.split(key)
        total = jnp.maximum(squares.size * squares.total, np.exp(2 * LOWEST_LOG_SCALE))
        scale = gig.draw_log(scale_key, 1 / squares.size.sum() - 1, 1.0, 2 * jnp.sqrt(total))
        scale = jnp.where(squares.size, scale, LOWEST_LOG_SCALE)
        return Scales(gig.draw_log(variance_key, 0.5, jnp.exp(-2 * scale), total), scale)

    def shift_log_scale(self, scales: Scales, by: Array) -> tuple[Scales, Array]:
        new = Scales(scales.variance + by, scales.shared + by / 2)
        return new, log_gamma_kernel(jax.nn.logsumexp(new.shared), 1.0, 0.5)

    def log_marginal(self, squares: Squares) -> Array:
        return self.improve(self.start(np.ones(1)), squares)[1]

    def fresh(self, key: PRNGKeyArray, sizes: Array) -> Scales:
        """A draw from the prior."""
        scale_key, variance_key = jax.random.split(key)
        scale = jax.random.loggamma(scale_key, 1 / sizes.sum(), sizes.shape) + np.log(2)
        scale = jnp.where(sizes, jnp.maximum(scale, LOWEST_LOG_SCALE), LOWEST_LOG_SCALE)
        return Scales(
            2 * scale + jnp.log(2 * jax.random.exponential(variance_key, sizes.shape)), scale
        )


LocalPrior = Horseshoe | NormalGamma | DirichletLaplace


def _log_weights(log_density: Array) -> Array:
    """The first node also takes all that lies below it, which is as good as zero."""
    logs = log_density + np.log(SPACING)
    return logs.at[0].set(jnp.log(jnp.maximum(1 - jnp.exp(logs[1:]).sum(), jnp.exp(logs[0]))))
