"""The flat and the conjugate prior, set against one sample."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nlmacro.models.minnesota import autoregression_sds
from nlmacro.models.standardised import Standardised
from nlmacro.models.terms.linear_prior import CONJUGATE_SCALES, FLAT_SD, shrinkage_prior
from nlmacro.sampling import conjugate
from nlmacro.sampling.conjugate import ConjugatePrior

# Beyond the number of series. So many make the covariance's prior mean its scatter.
SPARE_DEGREES = 2


def conjugate_prior(name: str, data: Standardised) -> ConjugatePrior:
    """For the standardised columns of `x`, a constant, and the series less their prior mean."""
    (_, n), lagged, size = data.y.shape, data.lagged.shape[1], data.x.shape[1] + 1
    if name == "flat":  # the density is the determinant of the covariance to the -(n + 1) / 2
        zero = np.zeros(size + n)
        return ConjugatePrior(zero, zero, np.zeros((2, size + n, size + n)), np.array(-1.0 * size))
    variance, scaling = autoregression_sds(data.lagged, data.y) ** 2, data.scaling
    lag, series = np.divmod(range(lagged), n)
    precision = (
        variance[series] * ((lag + 1) * scaling.y_scale[series] / scaling.x_scale[:lagged]) ** 2
    )
    fixed = np.r_[np.zeros(lagged), np.full(size - lagged, FLAT_SD**-2), variance]
    dummies = _dummies(data, shrinkage_prior(name, data).mean)
    return ConjugatePrior(
        fixed,
        np.pad(precision, (0, size + n - lagged)),
        np.stack([rows.T @ rows for rows in dummies]),
        np.array(float(n + SPARE_DEGREES + sum(map(len, dummies)))),
    )


def _dummies(data: Standardised, mean: np.ndarray) -> list[np.ndarray]:
    """Rows in which each persistent series alone, and then all together, stay where they began."""
    sample, scaling = data.sample, data.scaling
    first, inputs = (part[: sample.memory].mean(0) for part in (sample.filled, sample.exog.values))

    def rows(y: np.ndarray, constant: float) -> np.ndarray:
        x = np.hstack([np.tile(y, sample.memory), np.tile(constant * inputs, (len(y), 1))])
        x = (x - constant * scaling.x_centre) / scaling.x_scale
        x = np.column_stack([x, np.full(len(y), constant)])
        return np.hstack([x, (y - constant * scaling.y_centre) / scaling.y_scale - x @ mean.T])

    return [rows(np.diag(first)[np.diag(mean) != 0], 0), rows(first[None], 1)]


def log_prior(name: str, data: Standardised, params: Mapping[str, Array]) -> Float[Array, ""]:
    """Of one draw's coefficients, covariance and hyperparameters, in the user's units."""
    (_, n), scaling, slopes = data.y.shape, data.scaling, params["coefficients"]
    if name == "flat":
        return -(n + 1) / 2 * jnp.linalg.slogdet(params["covariance"])[1]
    at_centre = params["intercept"] + slopes @ scaling.x_centre - scaling.y_centre
    units = np.outer(scaling.y_scale, 1 / np.append(scaling.x_scale, 1))
    deviation = jnp.column_stack([slopes, at_centre]) / units - shrinkage_prior(name, data).mean
    covariance = params["covariance"] / np.outer(scaling.y_scale, scaling.y_scale)
    prior, scales = conjugate_prior(name, data), jnp.stack([params[at] for at in CONJUGATE_SCALES])
    given = prior.products(scales), prior.degrees
    density = conjugate.log_kernel(deviation, covariance, *given)
    density += conjugate.log_hyperprior(scales) - conjugate.log_integral(*given, n)
    return density - np.log(units).sum() - (n + 1) * np.log(scaling.y_scale).sum()
