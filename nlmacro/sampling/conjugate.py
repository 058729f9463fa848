"""A system of regressions under a normal-inverse-Wishart prior, or a flat one.

The prior, its dummy observations and the hyperpriors are those of Giannone, Lenza and Primiceri
(2015). Everything follows from the Cholesky factor of one matrix: the cross products of
`[x, y - x @ mean.T]`, with the prior's added.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import multigammaln
from jax.scipy.stats import gamma
from jaxtyping import Array, Float, PRNGKeyArray

from nlmacro.sampling.covariance import Covariance, draw_inverse_wishart

# Of the Gamma priors on the tightness, and on the scales of the two kinds of dummy observation.
MODES, SDS = np.array([0.2, 1.0, 1.0]), np.array([0.4, 1.0, 1.0])
# Typical Metropolis steps in their logs, and how often a sweep takes each.
STEPS, ROUNDS = np.array([0.2, 1.0, 1.0]), 2


class ConjugatePrior(NamedTuple):
    fixed: Float[Any, " size"]
    """The diagonal's part that no hyperparameter scales. It ends in the errors' prior scatter."""
    lags: Float[Any, " size"]
    """The lags' prior precisions at a tightness of one."""
    dummies: Float[Any, "2 size size"]
    """The cross products of the sum-of-coefficients and of the initial-observation dummies."""
    degrees: Float[Any, ""]
    """Of the inverse Wishart, dummies included."""

    def products(self, scales: Float[Array, " 3"]) -> Float[Array, "size size"]:
        diagonal = self.fixed + self.lags / scales[0] ** 2
        return jnp.diag(diagonal) + jnp.tensordot(scales[1:] ** -2, self.dummies, 1)


def log_integral(products: Float[Array, "size size"], degrees: Any, n: int) -> Float[Array, ""]:
    """Of the normal-inverse-Wishart kernel with these cross products."""
    logs, k = jnp.log(jnp.diag(jnp.linalg.cholesky(products))), len(products) - n
    constant = n * (k * np.log(2 * np.pi) + degrees * np.log(2)) / 2 + multigammaln(degrees / 2, n)
    return jnp.asarray(constant - n * logs[:k].sum() - degrees * logs[k:].sum())


def log_marginal_likelihood(
    prior: ConjugatePrior, scales: Array, products: Array, periods: Any, n: int
) -> Float[Array, ""]:
    """Of rows with these cross products, given the hyperparameters."""
    own = prior.products(scales)
    gain = log_integral(own + products, prior.degrees + periods, n)
    return gain - log_integral(own, prior.degrees, n) - n * periods * np.log(2 * np.pi) / 2


def log_hyperprior(scales: Float[Array, " 3"]) -> Float[Array, ""]:
    scale = (np.sqrt(MODES**2 + 4 * SDS**2) - MODES) / 2
    return jnp.sum(gamma.logpdf(scales, 1 + MODES / scale, scale=scale))


def update_scales(
    key: PRNGKeyArray, scales: Array, prior: ConjugatePrior, products: Array, periods: Any, n: int
) -> Float[Array, " 3"]:
    """Metropolis steps in each one's log, with coefficients and covariance integrated out."""

    def log_target(scales: Array) -> Array:
        log_prior = log_hyperprior(scales) + jnp.log(scales).sum()
        return log_prior + log_marginal_likelihood(prior, scales, products, periods, n)

    def step(old: tuple[Array, Array], now: tuple[Array, Array]) -> tuple[tuple, None]:
        move, hurdle = now
        new = (proposed := old[0] * jnp.exp(move)), log_target(proposed)
        accepted = new[1] - old[1] > hurdle
        return jax.tree.map(lambda a, b: jnp.where(accepted, a, b), new, old), None

    (normal_key, uniform_key), moves = jax.random.split(key), np.tile(np.diag(STEPS), (ROUNDS, 1))
    lengths, hurdles = jax.random.uniform(uniform_key, (2, len(moves)))
    sizes = jax.random.normal(normal_key, lengths.shape) * jnp.exp(2 * lengths - 1)
    steps = sizes[:, None] * moves, jnp.log(hurdles)
    return jax.lax.scan(step, (scales, log_target(scales)), steps)[0][0]


def draw_parameters(
    key: PRNGKeyArray, products: Float[Array, "size size"], degrees: Any, n: int
) -> tuple[Float[Array, "n k"], Covariance]:
    """The coefficients less their prior mean, and the covariance."""
    (covariance_key, normal_key), k = jax.random.split(key), len(products) - n
    root = jnp.linalg.cholesky(products)
    scatter = root[k:, k:] @ root[k:, k:].T
    matrix, precision = draw_inverse_wishart(covariance_key, degrees, scatter)
    noise = jnp.linalg.cholesky(matrix) @ jax.random.normal(normal_key, (n, k))
    deviation = solve_triangular(root[:k, :k], (root[k:, :k] + noise).T, lower=True, trans="T").T
    return deviation, Covariance(matrix, precision, None)


def log_kernel(
    deviation: Float[Array, "n k"], covariance: Float[Array, "n n"], products: Array, degrees: Any
) -> Float[Array, ""]:
    """What `log_integral` integrates."""
    (n, k), root = deviation.shape, jnp.linalg.cholesky(covariance)
    rows = solve_triangular(root, jnp.hstack([-deviation, jnp.eye(n)]), lower=True)
    log_volume = (degrees + n + k + 1) * jnp.sum(jnp.log(jnp.diag(root)))
    return jnp.asarray(-log_volume - jnp.vdot(rows @ products, rows) / 2)
