"""The log of likelihood times prior for one whole draw, and the least-squares estimates."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import multigammaln
from jaxtyping import Array, Float

from nlmacro.errors import InputError
from nlmacro.models.design import Variables
from nlmacro.models.st.conjugate import SPARE_DEGREES, Design, Point
from nlmacro.models.st.regression import Regression
from nlmacro.models.st.restrictions import Restrictions
from nlmacro.models.st.sampler import PointPrior
from nlmacro.sampling.priors import ScalarPrior


def point_log_prior(point: Point, prior: PointPrior) -> Float[Array, ""]:
    """A parameter that is fixed adds nothing."""
    pairs = [
        (p, at) for p, at in zip(prior.parts, point, strict=True) if isinstance(p, ScalarPrior)
    ]
    return jnp.asarray(sum(p.log_density(at) - p.log_mass for p, at in pairs), float)


def regimes_log_density(
    draw: Mapping[str, Array],
    regression: Regression,
    design: Design,
    restrictions: Restrictions | None,
) -> Float[Array, ""]:
    """Of the data, the coefficients and the covariance, given the point. In the user's units."""
    scaling, (n, m) = regression.scaling, design.prior_mean.shape
    point, slopes = Point._make(draw[name] for name in Point._fields), draw["coefficients"]
    constant = scaling.standardise_y(draw["intercept"] + slopes @ scaling.x_centre)
    units = np.outer(scaling.y_scale, 1 / np.append(scaling.x_scale, 1))
    coefficients = jnp.dstack([slopes / units[:, :-1], constant])
    typical = point.typical_variance(design)
    root = jnp.linalg.cholesky(typical * draw["covariance"]) / scaling.y_scale[:, None]

    high, low = coefficients - design.prior_mean
    (weight, variance), x = point.regime(design.z), design.table[:, :m].T
    errors = (design.table[:, m:].T - weight * (high @ x) - (1 - weight) * (low @ x)) * (
        typical / variance
    ) ** 0.5
    loading = design.loading(point.gamma)
    loading = jnp.diag(loading) if loading.ndim == 1 else loading
    white = jnp.linalg.solve(loading, jnp.hstack([(high + low) / 2, high - low]).T).T
    # The likelihood and both priors have the same form in the covariance.
    columns, degrees = jnp.hstack([errors, white, jnp.diag(design.scatter**0.5)]), n + SPARE_DEGREES
    normals = design.used.sum() + 2 * m
    total = (
        -jnp.sum(solve_triangular(root, columns, lower=True) ** 2) / 2
        - (normals + degrees + n + 1) * jnp.log(jnp.diag(root)).sum()
        - n * normals * np.log(2 * np.pi) / 2
        + n * (n + 1) / 2 * jnp.log(typical)
        - n * jnp.linalg.slogdet(loading)[1]
        + degrees / 2 * jnp.log(design.scatter / 2).sum()
        - multigammaln(degrees / 2, n)
    )
    total += (
        regression.log_units - 2 * np.log(units).sum() - (n + 1) * np.log(scaling.y_scale).sum()
    )
    return (
        total
        if restrictions is None
        else jnp.where(restrictions.hold(coefficients), total, -jnp.inf)
    )


def least_squares(regression: Regression, weight: np.ndarray, variance: np.ndarray) -> Variables:
    """Equations (A.18) and (A.19)."""
    scaling, scale = regression.scaling, variance[:, None] ** -0.5
    x = np.column_stack([scaling.standardise_x(regression.x), np.ones(len(weight))]) * scale
    both = np.hstack([weight[:, None] * x, (1 - weight[:, None]) * x])
    y = scaling.standardise_y(regression.sample.y) * scale
    if len(y) <= both.shape[1]:
        raise InputError(f"{len(y)} rows cannot give {both.shape[1]} coefficients an equation.")
    stacked, _, rank, _ = np.linalg.lstsq(both, y, rcond=1e-7)
    if rank < both.shape[1]:
        raise InputError(
            "The regimes cannot be told apart at this gamma and c: their weight, from "
            f"{weight.min():.3g} to {weight.max():.3g}, hardly moves, or one has too few periods."
        )
    errors = y - both @ stacked
    covariance = errors.T @ errors / (len(y) - len(stacked))
    return regression.variables(np.stack(np.split(stacked.T, 2, axis=1)), covariance)
