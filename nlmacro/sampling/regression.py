"""Coefficients of a Gaussian regression with independent Gaussian priors."""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, PRNGKeyArray


def draw_coefficients(
    key: PRNGKeyArray,
    gram: Float[Array, "k k"],
    score: Float[Array, " k"],
    prior_mean: Float[Array, " k"],
    prior_sd: Float[Array, " k"],
) -> Float[Array, " k"]:
    """One posterior draw, given `gram = X'WX` and `score = X'Wy` for error precisions W."""
    # In units of prior standard deviations the precision has no eigenvalue below one, however
    # hard a shrinkage prior pulls and however collinear the regressors are.
    precision = gram * jnp.outer(prior_sd, prior_sd) + jnp.eye(len(score))
    root = jax.lax.linalg.cholesky(precision, symmetrize_input=False)
    half = solve_triangular(root, prior_sd * (score - gram @ prior_mean), lower=True)
    noise = jax.random.normal(key, score.shape)
    return prior_mean + prior_sd * solve_triangular(root, half + noise, lower=True, trans="T")
