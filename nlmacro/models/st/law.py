"""The smooth-transition VAR's one-step law."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from nlmacro.models.design import regressors
from nlmacro.models.st.conjugate import Point
from nlmacro.sampling.linalg import cholesky
from nlmacro.simulation.contract import Gaussian, Outliers, static

HELD_WEIGHTS = {"high": 1.0, "low": 0.0}


class RegimeParams(NamedTuple):
    point: Point
    intercept: Float[Array, "2 n"]
    coefficients: Float[Array, "2 n regressor"]
    factor: Float[Array, "n n"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class RegimeLaw:
    """The regime's weight follows each path, unless it is `held`. It is then the latent state."""

    concurrent: ClassVar[bool] = True
    workspace: ClassVar[int] = 0
    linear_part: ClassVar[None] = None
    weights: Float[ArrayLike, " memory"]
    """With `offset`, they turn the transition variable's lags into the standardised z."""
    offset: Float[ArrayLike, ""]
    z: Float[ArrayLike, " time"]
    """NaN in rows that only pad."""
    memory: int = static()
    lags: int = static()
    column: int | None = static()
    """Of the transition variable. If it is exogenous, its lags are the last inputs."""
    homoskedastic: bool = static()
    held: str | None = static()

    @property
    def linear(self) -> bool:
        return self.held in HELD_WEIGHTS

    def prepare(self, key: PRNGKeyArray, draw: dict[str, Array]) -> RegimeParams:
        point = Point._make(draw[name] for name in Point._fields)
        factor = cholesky(draw["covariance"])
        return RegimeParams(point, draw["intercept"], draw["coefficients"], factor)

    def latent_at(self, params: RegimeParams, row: Int[Array, ""]) -> Float[Array, ""]:
        if self.held == "initial":
            return params.point.regime(jnp.asarray(self.z)[row - self.memory])[0]
        return jnp.array(HELD_WEIGHTS.get(self.held or "", 0.0))

    def innovation_count(self, params: RegimeParams) -> int:
        return 0

    def advance(self, params: RegimeParams, latent: Array, normals: Array) -> Array:
        return latent

    def outliers(self, params: RegimeParams) -> Outliers:
        return Outliers.never()

    def step(
        self,
        params: RegimeParams,
        history: Float[Array, "batch memory n"],
        latent: Float[Array, " batch"],
        exog: Float[Array, "batch exog"],
    ) -> Gaussian:
        if self.column is None:
            exog, past = jnp.split(exog, [exog.shape[1] - self.memory], axis=1)
        else:
            past = history[:, :, self.column]
        weight, variance = params.point.regime(past @ self.weights + self.offset)
        if self.held:
            weight, variance = latent, latent + jnp.exp(params.point.psi) * (1 - latent)
        x = regressors(history[:, : self.lags], exog)
        high, low = params.intercept[:, None] + x @ params.coefficients.swapaxes(1, 2)
        return Gaussian(
            low + weight[:, None] * (high - low), params.factor, jnp.sqrt(variance)[:, None]
        )

    def shock_covariance(self, params: RegimeParams) -> Float[Array, "n n"]:
        return (
            jnp.nanmean(params.point.regime(jnp.asarray(self.z))[1])
            * params.factor
            @ params.factor.T
        )
