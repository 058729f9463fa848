"""The errors that the BART-VAR and the BVAR share: one covariance, scaled up in outlier periods."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from nlmacro.sampling.covariance import Covariance, covariance_log_prior, update_covariance
from nlmacro.sampling.outliers import Outliers, outlier_log_prior, update_outliers
from nlmacro.sampling.runner import Draws

Variables = dict[str, tuple[tuple[str, ...], np.ndarray]]
"""Posterior variables by name: their dimensions after (chain, draw), and their values."""


class Noise(NamedTuple):
    covariance: Covariance
    outliers: Outliers | None

    def weights(self, periods: int, used: ArrayLike) -> Float[Array, " time"]:
        """Each period's precision, relative to an ordinary period's."""
        return (jnp.ones(periods) if self.outliers is None else self.outliers.scale**-2) * used


def initial_noise(scale: Float[ArrayLike, " n"], periods: int, outliers: bool) -> Noise:
    """Independent errors of the given size, and no outliers yet."""
    variance = np.square(scale)
    covariance = Covariance._make([np.diag(variance), np.diag(1 / variance), 1 / variance])
    ordinary = Outliers._make([np.ones(periods), np.array(0.02)])
    return Noise(covariance, ordinary if outliers else None)


def update_noise(
    key: PRNGKeyArray,
    state: Noise,
    residuals: Float[Array, "time n"],
    prior_scale: Float[Array, " n"],
    used: Bool[ArrayLike, "#time"],
) -> Noise:
    """The covariance, then the outliers."""
    covariance_key, outlier_key = jax.random.split(key)
    scaled = residuals * jnp.sqrt(state.weights(len(residuals), used))[:, None]
    used = jnp.broadcast_to(used, len(residuals))
    covariance = update_covariance(
        covariance_key, state.covariance, scaled, prior_scale, used.sum()
    )
    if state.outliers is None:
        return Noise(covariance, None)
    outliers = update_outliers(outlier_key, state.outliers, residuals, covariance.precision, used)
    return Noise(covariance, outliers)


def record_noise(state: Noise) -> dict[str, Array]:
    kept = {"covariance": state.covariance.matrix, "covariance_mixing": state.covariance.mixing}
    if state.outliers is not None:
        kept["outlier_scale"] = state.outliers.scale
        kept["outlier_probability"] = state.outliers.probability
    return kept


def noise_variables(draws: Draws, y_scale: np.ndarray) -> Variables:
    """The recorded draws in the user's units."""
    covariance = draws["covariance"] * np.outer(y_scale, y_scale)
    variables: Variables = {
        "covariance": (("variable", "variable_2"), covariance),
        "covariance_mixing": (("variable",), draws["covariance_mixing"] / y_scale**2),
    }
    if "outlier_scale" in draws:
        variables["outlier_scale"] = (("time",), draws["outlier_scale"])
        variables["outlier_probability"] = ((), draws["outlier_probability"])
    return variables


def noise_log_density(
    params: dict[str, Array],
    residuals: Float[Array, "time n"],
    prior_scale: Float[ArrayLike, " n"],
    outliers: bool,
) -> Float[Array, ""]:
    """The log-likelihood of the residuals, plus the log-prior of the covariance and outliers."""
    (periods, n), prior_scale = residuals.shape, jnp.asarray(prior_scale)
    log_prior = covariance_log_prior(params["covariance"], params["covariance_mixing"], prior_scale)
    scale = jnp.ones(periods)
    if outliers:
        scale = params["outlier_scale"]
        log_prior += outlier_log_prior(Outliers(scale, params["outlier_probability"]))
    root = jnp.linalg.cholesky(params["covariance"])
    shocks = solve_triangular(root, residuals.T, lower=True) / scale
    log_volume = periods * jnp.sum(jnp.log(jnp.diag(root))) + n * jnp.sum(jnp.log(scale))
    return log_prior + jnp.sum(jax.scipy.stats.norm.logpdf(shocks)) - log_volume
