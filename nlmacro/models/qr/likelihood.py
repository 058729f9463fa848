"""Errors that are Gaussian given their latent variables.

The mixture is that of Kozumi and Kobayashi (2011).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from nlmacro.models.qr.priors import VAGUE
from nlmacro.sampling import gig, interval, mixtures
from nlmacro.sampling.mixtures import gamma_log_normaliser


class Latent(NamedTuple):
    """The logs of 1 / v and of 1 / sigma: of draws, or of their variational means."""

    rows: Float[Any, " time"]
    precision: Float[Any, ""]


class Laplace(NamedTuple):
    """The asymmetric Laplace, as theta v + tau sqrt(sigma v) u with v exponential of mean sigma."""

    level: float
    shape: float = VAGUE
    rate: float = VAGUE
    used: Float[Any, "#time"] = 1.0
    """Zero for rows that only pad a fit."""

    @property
    def theta(self) -> float:
        return (1 - 2 * self.level) / (self.level * (1 - self.level))

    @property
    def tau_squared(self) -> float:
        return 2 / (self.level * (1 - self.level))

    def start(self, y: np.ndarray) -> Latent:
        errors = y - np.quantile(y, self.level)
        rows = np.log(self.tau_squared / 2 / np.hypot(errors, 0.3))
        return Latent(rows, -np.log(np.mean(errors * (self.level - (errors < 0))) + 1e-3))

    def as_gaussian(self, latent: Latent, y: Array) -> tuple[Array, Array]:
        """Each row's weight and target."""
        weights = jnp.exp(latent.rows + latent.precision) / self.tau_squared
        return jnp.where(self.used, weights, 1e-30), y - self.theta * jnp.exp(-latent.rows)

    def improve(self, latent: Latent, errors: Array, variances: Array) -> tuple[Latent, Array]:
        """Section 2.5's updates of v and then sigma, and their terms of the ELBO after that."""
        theta, tau_squared = self.theta, self.tau_squared
        squares = jnp.where(self.used, errors**2 + variances, 1)
        a = jnp.exp(latent.precision) * (2 + theta**2 / tau_squared)
        inverse = jnp.sqrt((2 * tau_squared + theta**2) / squares)
        mean = 1 / inverse + 1 / a
        costs = mean + (inverse * squares - 2 * theta * errors + mean * theta**2) / 2 / tau_squared
        count = self._count(errors)
        shape, rate = self.shape + 1.5 * count, self.rate + jnp.sum(self.used * costs)
        bound = count * (1 - jnp.log(a * tau_squared)) / 2
        bound += gamma_log_normaliser(shape, rate) - gamma_log_normaliser(self.shape, self.rate)
        return Latent(self.used * jnp.log(inverse), jnp.log(shape / rate)), bound

    def draw(self, key: PRNGKeyArray, errors: Array) -> Latent:
        """Sigma with v integrated out, then v."""
        precision_key, rows_key = jax.random.split(key)
        shape, rate = self.precision_given(errors)
        precision = jax.random.gamma(precision_key, shape) / rate
        a = precision * (2 + self.theta**2 / self.tau_squared)
        b = precision * jnp.maximum(errors**2, 1e-30) / self.tau_squared
        return Latent(-self.used * gig.draw_log(rows_key, 0.5, a, b), jnp.log(precision))

    def tilt(self, mean: Array, variance: Array, log_precision: Array) -> tuple[Array, ...]:
        """The mean and variance of Gaussian errors once weighted by this density, and an EM step
        for the log of 1 / sigma. On each side of zero they are a truncated Gaussian."""
        sd, sign = jnp.sqrt(variance), np.array([[1], [-1]])
        slope = jnp.stack([self.level, 1 - self.level])[:, None]
        z = sign * mean / sd - slope * jnp.exp(log_precision) * sd
        endless, inside = jnp.full_like(z, jnp.inf), jnp.maximum(z, 0)
        side = interval.moments(interval.Interval(-z, endless, endless))
        weights = jax.nn.softmax(side.log_area + inside**2 / 2, axis=0)
        size = sd * (inside + side.offset)
        within = variance * jnp.sum(weights * side.variance, axis=0)
        between = weights.prod(axis=0) * size.sum(axis=0) ** 2
        loss = jnp.sum(self.used * weights * slope * size)
        new = jnp.log((self.shape + self._count(mean)) / (self.rate + loss))
        return jnp.sum(weights * sign * size, axis=0), within + between, new

    def precision_given(self, errors: Array) -> tuple[Array, Array]:
        """The shape and rate of 1 / sigma."""
        loss = jnp.sum(self.used * errors * (self.level - (errors < 0)))
        return self.shape + self._count(errors), self.rate + loss

    def log_density(self, errors: Array, scale: Array) -> Array:
        """Of the errors and of sigma, with v integrated out."""
        shape, rate = self.precision_given(errors)
        constant = self._count(errors) * jnp.log(self.level * (1 - self.level))
        constant -= gamma_log_normaliser(self.shape, self.rate)
        safe = jnp.where(scale > 0, scale, 1)
        return jnp.where(scale > 0, constant - (shape + 1) * jnp.log(safe) - rate / safe, -jnp.inf)

    def log_evidence(self, errors: Array) -> Array:
        """With sigma and v integrated out."""
        ratio = gamma_log_normaliser(*self.precision_given(errors)) - gamma_log_normaliser(
            self.shape, self.rate
        )
        return ratio + self._count(errors) * jnp.log(self.level * (1 - self.level))

    def _count(self, errors: Array) -> Array:
        return jnp.sum(self.used * jnp.ones_like(errors))


class Normal(NamedTuple):
    """With an inverse gamma variance, for variational fits alone."""

    shape: float
    rate: float

    def start(self, y: np.ndarray) -> Latent:
        return Latent(np.zeros(0), np.log(self.shape / self.rate))

    def as_gaussian(self, latent: Latent, y: Array) -> tuple[Array, Array]:
        return jnp.full(len(y), jnp.exp(latent.precision)), y

    def improve(self, latent: Latent, errors: Array, variances: Array) -> tuple[Latent, Array]:
        squares = jnp.sum(errors**2 + variances)
        given = mixtures.inverse_gamma(self.shape, self.rate, len(errors), squares)
        return latent._replace(precision=-jnp.log(given.harmonic_mean)), given.log_evidence
