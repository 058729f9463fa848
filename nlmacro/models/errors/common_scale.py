"""Errors with one covariance, which is constant or scaled up in outlier periods."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from nlmacro.data.sample import Sample
from nlmacro.models.design import Variables
from nlmacro.models.standardised import Disperse
from nlmacro.models.terms.base import Sum
from nlmacro.runtime.stepping import Draws
from nlmacro.sampling.covariance import Covariance, covariance_log_prior, update_covariance
from nlmacro.sampling.equations import Precision
from nlmacro.sampling.outliers import Outliers, outlier_log_prior, update_outliers
from nlmacro.simulation.common_scale import CommonScaleLaw
from nlmacro.simulation.contract import Law, static


class State(NamedTuple):
    covariance: Covariance
    outliers: Outliers | None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class CommonScaleErrors:
    prior_scale: Float[Any, " n"]
    usual_sd: Float[Any, " n"]
    """Chains start on either side of it."""
    used: Bool[Any, " time"]
    has_outliers: bool = static()
    anchored: bool = static()
    """Which prior of `sampling.covariance`."""
    visits: int = 100
    """It costs so little that it follows every pass."""

    def start(self, disperse: Disperse) -> State:
        variance = np.square(self.usual_sd * disperse(len(self.usual_sd)))
        mixing = None if self.anchored else 1 / variance
        covariance = Covariance._make([np.diag(variance), np.diag(1 / variance), mixing])
        ordinary = Outliers._make([np.ones(len(self.used)), np.asarray(0.02 * disperse())])
        return State(covariance, ordinary if self.has_outliers else None)

    def update(self, key: PRNGKeyArray, state: State, residuals: Float[Array, "time n"]) -> State:
        covariance_key, outlier_key = jax.random.split(key)
        scaled = residuals * jnp.sqrt(self._weights(state))[:, None]
        covariance = update_covariance(
            covariance_key, state.covariance, scaled, self.prior_scale, self.used.sum()
        )
        if state.outliers is None:
            return State(covariance, None)
        given = residuals, covariance.precision, self.used
        return State(covariance, update_outliers(outlier_key, state.outliers, *given))

    def precision(self, state: State) -> Precision:
        return Precision(state.covariance.precision[None], self._weights(state)[None])

    def variances(self, state: State) -> Float[Array, "time n"]:
        return jnp.diag(state.covariance.matrix) / self._weights(state)[:, None]

    def _weights(self, state: State) -> Float[Array, " time"]:
        """Each period's precision, relative to an ordinary period's."""
        return self.used * (jnp.ones(()) if state.outliers is None else state.outliers.scale**-2)

    def record(self, state: State) -> dict[str, Array]:
        kept = {"covariance": state.covariance.matrix}
        if state.covariance.mixing is not None:
            kept["covariance_mixing"] = state.covariance.mixing
        if state.outliers is not None:
            kept["outlier_scale"], kept["outlier_probability"] = state.outliers
        return kept

    def variables(self, draws: Draws, sample: Sample) -> Variables:
        y_scale = sample.y.std(axis=0)
        covariance = draws["covariance"] * np.outer(y_scale, y_scale)
        variables: Variables = {"covariance": (("variable", "variable_2"), covariance)}
        if not self.anchored:
            variables["covariance_mixing"] = ("variable",), draws["covariance_mixing"] / y_scale**2
        if self.has_outliers:
            variables["outlier_scale"] = ("time",), draws["outlier_scale"]
            variables["outlier_probability"] = (), draws["outlier_probability"]
        return variables

    def log_density(self, params: dict[str, Array], residuals: Array, sample: Sample) -> Array:
        (periods, n), prior_scale = residuals.shape, self.prior_scale * sample.y.std(axis=0)
        mixing = None if self.anchored else params["covariance_mixing"]
        log_prior = covariance_log_prior(params["covariance"], mixing, jnp.asarray(prior_scale))
        scale = jnp.ones(periods)
        if self.has_outliers:
            scale = params["outlier_scale"]
            log_prior += outlier_log_prior(Outliers(scale, params["outlier_probability"]))
        root = jnp.linalg.cholesky(params["covariance"])
        shocks = solve_triangular(root, residuals.T, lower=True) / scale
        log_volume = periods * jnp.sum(jnp.log(jnp.diag(root))) + n * jnp.sum(jnp.log(scale))
        return log_prior + jnp.sum(jax.scipy.stats.norm.logpdf(shocks)) - log_volume

    @staticmethod
    def law(mean: Sum, memory: int) -> "SumLaw":
        return SumLaw(memory=memory, terms=mean)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class SumLaw(CommonScaleLaw):
    terms: Sum

    @property
    def linear(self) -> bool:
        return self.terms.linear

    @property
    def linear_part(self) -> Law | None:
        part = self.terms.linear_part
        return None if part is None else dataclasses.replace(self, terms=part)

    def prepare_mean(self, key: PRNGKeyArray, draw: dict[str, Array]) -> PyTree:
        return self.terms.prepare(draw)

    def mean(self, params: Any, history: Array, exog: Array) -> Float[Array, "batch n"]:
        return self.terms.predict(params, history, exog)
