"""The GP-VAR's log-density, with its functions integrated out."""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import multivariate_normal, norm
from jaxtyping import Array, ArrayLike

from nlmacro.data.sample import Sample
from nlmacro.models.errors.triangular import errors_log_prior, log_variances, volatility_prior
from nlmacro.models.gp import scaled
from nlmacro.models.gp.grids import KERNELS, Grids
from nlmacro.models.gp.law import structural_errors
from nlmacro.models.standardised import Standardised
from nlmacro.models.terms import linear_prior
from nlmacro.models.terms.linear_prior import Prior


def log_density_of(
    sample: Sample, grids: Grids, units: np.ndarray | None, linear: Prior | None, linear_mean: bool
) -> Callable[[Mapping[str, ArrayLike]], Array]:
    prior, n = volatility_prior(grids.priors), len(sample.variables)
    distances = np.array([[grids.distance(j, name) for name in KERNELS] for j in range(n)])
    kernel_priors = {
        (name, at): grids.prior(name, distances[at])
        for name in ("kappa", "xi")
        for at in np.ndindex(n, len(KERNELS))
    }
    present, distances = np.isfinite(distances[..., :1, :1]), np.nan_to_num(distances, posinf=0)

    def log_likelihood(equation: tuple[Array, ...]) -> Array:
        total, relative_size, kappa, xi, distance = equation
        kernel = jnp.sum(xi * jnp.exp(-kappa / 2 * distance), axis=0)
        covariance = kernel * jnp.outer(relative_size, relative_size) + jnp.eye(len(total))
        return jnp.asarray(multivariate_normal.logpdf(total, 0 * total, covariance))

    def log_density(params: Mapping[str, ArrayLike]) -> Array:
        draw = {name: jnp.asarray(value) for name, value in params.items()}
        draw["contemporaneous"] = jnp.tril(draw["contemporaneous"], -1)
        if linear_mean:
            draw["linear_mean"] = scaled.lag_matrix(draw, sample)
        sd = jnp.exp(log_variances(draw, len(sample.y)) / 2)
        totals = structural_errors(draw, jnp.asarray(sample.x), jnp.asarray(sample.y)) / sd
        kappa, xi = (draw[name][..., None, None] for name in ("kappa", "xi"))
        sizes = (sd if units is None else units) / sd
        equations = totals.T, sizes.T, kappa, xi * present, distances
        total = jax.lax.map(log_likelihood, equations).sum() - jnp.log(sd).sum()
        total += sum(own.log_prob(draw[name][at]) for (name, at), own in kernel_priors.items())
        total += _linear_log_prior(draw, sample, linear, linear_mean, grids.allowed)
        return total + errors_log_prior(draw, prior, sample.y)

    return log_density


def _linear_log_prior(
    draw: dict[str, Array],
    sample: Sample,
    linear: Prior | None,
    linear_mean: bool,
    allowed: np.ndarray | None,
) -> Array:
    data, n = Standardised(sample), len(sample.variables)
    constant = -structural_errors(draw, data.scaling.x_centre[None], data.scaling.y_centre[None])[0]
    if linear:
        moved = draw["contemporaneous"] * scaled.persistence(sample)
        values = jnp.column_stack([draw["coefficients"].at[:, :n].add(moved), constant])
        prior = linear_prior.shrinkage_prior(linear, data, allowed)
        learnt = linear_prior.learnt_scales(linear), linear_prior.log_lags(linear, data)
        return linear_prior.coefficients_log_prior(prior, *learnt, data, draw, values)
    total = norm.logpdf(constant, 0, scaled.CONSTANT_SD * data.scaling.y_scale).sum()
    if linear_mean:
        total += norm.logpdf(draw["own_lag"], 1, scaled.OWN_LAG_SD).sum()
    return total
