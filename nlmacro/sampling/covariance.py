"""The error covariance under the hierarchical inverse Wishart prior of Huang and Wand (2013).

    Sigma | a ~ IW(nu + n - 1, 2 nu diag(1 / a)),    a_i ~ IG(1/2, 1 / A_i^2)

With nu = 2 every correlation is uniform, and standard deviation i is half-t with scale A_i.

The anchored prior is a plain inverse Wishart with mean diag(A^2), and has no `a`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import multigammaln
from jax.scipy.stats import gamma
from jaxtyping import Array, Float, PRNGKeyArray

from nlmacro.sampling.gamma import draw_gamma
from nlmacro.sampling.linalg import solve_lower
from nlmacro.sampling.regression import cross_products

NU = 2.0
# The anchored prior weighs as much as so many rows of data.
ANCHOR_ROWS = 20


class Covariance(NamedTuple):
    matrix: Float[Array, "n n"]
    precision: Float[Array, "n n"]
    mixing: Float[Array, " n"] | None
    """The `a` of the prior. None under the anchored one."""


def update_covariance(
    key: PRNGKeyArray,
    state: Covariance,
    residuals: Float[Array, "time n"],
    prior_scale: Float[Array, " n"],
    periods: Array,
) -> Covariance:
    """Draw Sigma and then `a`, from residuals that are already divided by their outlier scale."""
    matrix_key, mixing_key = jax.random.split(key)
    n = residuals.shape[1]
    degrees, scatter = _inverse_wishart_prior(state.mixing, prior_scale)
    scatter = jnp.diag(scatter) + cross_products(residuals)
    matrix, precision = draw_inverse_wishart(matrix_key, degrees + periods, scatter)
    if state.mixing is None:
        return Covariance(matrix, precision, None)
    rate = 1 / prior_scale**2 + NU * jnp.diag(precision)
    mixing = rate / draw_gamma(mixing_key, jnp.full(n, mixing_shape(n, periods)))
    return Covariance(matrix, precision, mixing)


def _inverse_wishart_prior(mixing: Array | None, prior_scale: Array) -> tuple[float, Array]:
    """Its degrees of freedom, and the diagonal of its scatter matrix."""
    if mixing is None:
        return len(prior_scale) + 1 + ANCHOR_ROWS, ANCHOR_ROWS * prior_scale**2
    return NU + len(mixing) - 1, 2 * NU / mixing


def mixing_shape(n: int, periods: Array) -> float:
    """The shape of `a_i | Sigma`. The data do not enter: `a` meets them only through Sigma."""
    return (NU + n) / 2


def draw_inverse_wishart(
    key: PRNGKeyArray, degrees: Array | float, scatter: Float[Array, "n n"]
) -> tuple[Float[Array, "n n"], Float[Array, "n n"]]:
    """A draw and its inverse, both as products of factors, so that both stay positive definite."""
    diagonal_key, lower_key = jax.random.split(key)
    n = len(scatter)
    bartlett = jnp.tril(jax.random.normal(lower_key, (n, n)), -1)
    bartlett += jnp.diag(jnp.sqrt(2 * draw_gamma(diagonal_key, (degrees - jnp.arange(n)) / 2)))
    root = jnp.linalg.cholesky(scatter)
    covariance_root = solve_lower(bartlett, root.T)
    precision_root = solve_lower(root, bartlett, "T")
    return covariance_root.T @ covariance_root, precision_root @ precision_root.T


def covariance_log_prior(
    matrix: Float[Array, "n n"], mixing: Float[Array, " n"] | None, prior_scale: Float[Array, " n"]
) -> Float[Array, ""]:
    """The joint log-density of Sigma and `a`."""
    n, (degrees, scatter) = len(matrix), _inverse_wishart_prior(mixing, prior_scale)
    root = jnp.linalg.cholesky(matrix)
    inverse_wishart = (
        degrees / 2 * jnp.sum(jnp.log(scatter / 2))
        - multigammaln(degrees / 2, n)
        - (degrees + n + 1) * jnp.sum(jnp.log(jnp.diag(root)))
        - jnp.sum(solve_triangular(root, jnp.diag(jnp.sqrt(scatter)), lower=True) ** 2) / 2
    )
    if mixing is None:
        return inverse_wishart
    inverse_gamma = gamma.logpdf(1 / mixing, 0.5, scale=prior_scale**2) - 2 * jnp.log(mixing)
    return inverse_wishart + jnp.sum(inverse_gamma)
