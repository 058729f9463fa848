"""The GP-VAR's log-density, with its functions integrated out."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import multivariate_normal, norm
from jaxtyping import Array, ArrayLike

from nlmacro.data.sample import Sample
from nlmacro.models.errors.triangular import errors_log_prior, log_variances, volatility_prior
from nlmacro.models.gp import problem
from nlmacro.models.gp.grids import KERNELS
from nlmacro.models.gp.law import structural_errors
from nlmacro.models.standardised import Standardised
from nlmacro.models.terms.linear import coefficients_log_prior

if TYPE_CHECKING:
    from nlmacro.models.gp.model import GPVAR


def log_density_of(model: "GPVAR", sample: Sample) -> Callable[[Mapping[str, ArrayLike]], Array]:
    grids, prior, units = model._grids(sample), volatility_prior(model.priors), model._units(sample)
    n = len(sample.variables)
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
        if model.linear_mean:
            draw["linear_mean"] = problem.lag_matrix(draw, sample)
        sd = jnp.exp(log_variances(draw, len(sample.y)) / 2)
        totals = structural_errors(draw, jnp.asarray(sample.x), jnp.asarray(sample.y)) / sd
        kappa, xi = (draw[name][..., None, None] for name in ("kappa", "xi"))
        sizes = (sd if units is None else units) / sd
        equations = totals.T, sizes.T, kappa, xi * present, distances
        total = jax.lax.map(log_likelihood, equations).sum() - jnp.log(sd).sum()
        total += sum(own.log_prob(draw[name][at]) for (name, at), own in kernel_priors.items())
        return (
            total + _linear_log_prior(model, draw, sample) + errors_log_prior(draw, prior, sample.y)
        )

    return log_density


def _linear_log_prior(model: "GPVAR", draw: dict[str, Array], sample: Sample) -> Array:
    data, n = Standardised(sample), len(sample.variables)
    constant = -structural_errors(draw, data.scaling.x_centre[None], data.scaling.y_centre[None])[0]
    if model.linear:
        moved = draw["contemporaneous"] * problem.persistence(sample)
        values = jnp.column_stack([draw["coefficients"].at[:, :n].add(moved), constant])
        return coefficients_log_prior(model.linear, data, draw, values)
    total = norm.logpdf(constant, 0, problem.CONSTANT_SD * data.scaling.y_scale).sum()
    if model.linear_mean:
        total += norm.logpdf(draw["own_lag"], 1, problem.OWN_LAG_SD).sum()
    return total
