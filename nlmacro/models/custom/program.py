"""The user's priors and mean function, joined into one NumPyro program with the VAR's errors."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.nn import logsumexp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray
from numpyro import handlers
from numpyro.infer import init_to_median, util

from nlmacro.data.sample import Sample
from nlmacro.errors import InputError
from nlmacro.models.custom.names import ERROR_DIMS
from nlmacro.models.usercode import Mean, mean_of_batch
from nlmacro.sampling.covariance import NU
from nlmacro.sampling.nuts import DIVERGING
from nlmacro.sampling.outliers import PRIOR_ORDINARY, PRIOR_OUTLIERS, scale_prior

RESERVED = {*ERROR_DIMS, DIVERGING, "chain", "draw", "time", "variable", "variable_2", "fitted"}
RESERVED.remove("covariance")


class Rows(NamedTuple):
    y: Float[ArrayLike, "time n"]
    history: Float[ArrayLike, "time lags n"]
    exog: Float[ArrayLike, "time exog"]
    used: Bool[ArrayLike, " time"]

    @classmethod
    def of(cls, sample: Sample) -> Self:
        history = sample.filled[sample.rows[:, None] - 1 - np.arange(sample.memory)]
        parts = sample.y, history, sample.exog.to_numpy()[sample.rows]
        return cls._make([*map(sample.padded, parts), sample.used])


@dataclasses.dataclass(frozen=True)
class Program:
    mean: Mean
    priors: Callable[[], Any]
    outliers: bool
    fingerprint: str = ""
    """Keeps compiled code apart when the functions are the same and their globals are not."""

    def __call__(self, position: dict[str, Array], rows: Rows) -> Array:
        """The log-density in unconstrained coordinates."""
        return -util.potential_energy(self.model, (rows,), {}, position)

    def model(self, rows: Rows) -> tuple[dict[str, Array], Float[Array, "time scale"]]:
        """A posterior draw's variables, and each period's log-odds of the outlier scales."""
        params, n, used = self.user_params(), jnp.shape(rows.y)[1], jnp.asarray(rows.used)
        errors: dict[str, Array] = {}
        if "covariance" in params:
            root = jnp.linalg.cholesky(params["covariance"])
        else:
            errors, root = _default_errors(jnp.std(rows.y, axis=0, where=used[:, None]))
            params["covariance"] = root @ root.T
        scales, log_mass = jnp.ones(1), jnp.zeros(1)
        if self.outliers:
            prior = dist.Beta(PRIOR_OUTLIERS, PRIOR_ORDINARY)
            errors["outlier_probability"] = jnp.asarray(
                numpyro.sample("outlier_probability", prior)
            )
            scales, log_mass = scale_prior(errors["outlier_probability"])
        residuals = rows.y - mean_of_batch(self.mean, params, rows.history, rows.exog)
        distance = jnp.sum(solve_triangular(root, residuals.T, lower=True) ** 2, axis=0)
        log_odds = log_mass - n * jnp.log(scales) - distance[:, None] / scales**2 / 2
        log_volume = jnp.sum(jnp.log(jnp.sqrt(2 * jnp.pi) * jnp.diag(root)))
        numpyro.factor(
            "likelihood of y", jnp.sum(logsumexp(log_odds, axis=1) - log_volume, where=used)
        )
        return params | errors, log_odds

    def user_params(self) -> dict[str, Array]:
        """Every site of `priors`, and whatever it returns."""
        with handlers.trace() as sites:
            returned = self.priors()
        params = {}
        for name, site in sites.items():
            latent = site["type"] == "sample" and not site["is_observed"]
            if site["type"] == "param" or (latent and site["fn"].support.is_discrete):
                raise InputError(f"{name!r} in `priors` needs a continuous prior, for NUTS.")
            if latent or site["type"] == "deterministic":
                params[name] = site["value"]
        if not isinstance(returned, Mapping | None):
            raise InputError(
                f"`priors` may return a dict or nothing, not {type(returned).__name__}."
            )
        for name, value in (returned or {}).items():
            if params.setdefault(name, value) is not value:
                raise InputError(f"`priors` returns {name!r} with another value than that site's.")
        if "cov" in params and "covariance" not in params:
            raise InputError(
                "'cov' would not be the errors' covariance. Name it 'covariance' if it is, and "
                "otherwise something else."
            )
        for name in params:
            if name in RESERVED or not (
                isinstance(name, str) and name.replace(".", "_").isidentifier()
            ):
                raise InputError(f"{name!r} cannot name a parameter. Choose another plain name.")
        return {name: jnp.asarray(value) for name, value in params.items()}

    def first_position(self, key: PRNGKeyArray, rows: Rows) -> dict[str, Array]:
        """Near the priors' medians, in unconstrained coordinates. It differs with the key."""
        started = handlers.substitute(handlers.seed(self.model, key), substitute_fn=init_to_median)
        return {
            name: dist.biject_to(site["fn"].support).inv(site["value"])
            for name, site in handlers.trace(started).get_trace(rows).items()
            if site["type"] == "sample" and not site["is_observed"]
        }

    def draw_at(
        self, key: PRNGKeyArray, position: dict[str, Array], rows: Rows
    ) -> dict[str, Array]:
        """The variables of a posterior draw. NUTS summed the outlier scales out, so draw them."""
        values = util.constrain_fn(self.model, (rows,), {}, position)
        draw, log_odds = handlers.substitute(self.model, values)(rows)
        if self.outliers:
            scales, _ = scale_prior(draw["outlier_probability"])
            draw["outlier_scale"] = scales[jax.random.categorical(key, log_odds)]
        return draw


def _default_errors(scale: Float[Array, " n"]) -> tuple[dict[str, Array], Float[Array, "n n"]]:
    """Half-t standard deviations, as in the other models, and uniform correlation matrices."""
    half_t = dist.FoldedDistribution(dist.StudentT(NU, 0, scale))
    sites = {"error_sd": jnp.asarray(numpyro.sample("error_sd", half_t))}
    factor = jnp.ones((1, 1))
    if len(scale) > 1:
        factor = jnp.asarray(
            numpyro.sample("error_correlation_factor", dist.LKJCholesky(len(scale)))
        )
        sites["error_correlation_factor"] = factor
    return sites, sites["error_sd"][:, None] * factor
