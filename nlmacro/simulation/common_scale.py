"""The law of most models: any mean, and one covariance that outliers scale up."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from nlmacro.sampling.linalg import cholesky
from nlmacro.sampling.outliers import scale_prior
from nlmacro.simulation.contract import Gaussian, Law, Outliers, static


class CommonScaleParams(NamedTuple):
    mean: PyTree
    factor: Float[Array, "n n"]
    outlier_scale: Float[Array, " time"] | None
    outlier_probability: Float[Array, ""] | None


@dataclasses.dataclass(frozen=True, kw_only=True)
class CommonScaleLaw:
    """Any mean, with one covariance that outliers, if the draws have them, scale up.

    The latent state is the outlier scale in a row of the data, and 1 in a new period.
    Subclasses supply `mean`.
    """

    homoskedastic: ClassVar[bool] = True
    workspace: ClassVar[int] = 0
    memory: int = static()

    @property
    def linear(self) -> bool:
        return False

    @property
    def linear_part(self) -> Law | None:
        return None

    @property
    def concurrent(self) -> bool:
        return True

    def prepare_mean(self, key: PRNGKeyArray, draw: dict[str, Array]) -> PyTree:
        return draw

    def mean(
        self, params: Any, history: Float[Array, "batch memory n"], exog: Float[Array, "batch exog"]
    ) -> Float[Array, "batch n"]:
        raise NotImplementedError

    def prepare(self, key: PRNGKeyArray, draw: dict[str, Array]) -> CommonScaleParams:
        return CommonScaleParams(
            self.prepare_mean(key, draw),
            cholesky(draw["covariance"]),
            draw.get("outlier_scale"),
            draw.get("outlier_probability"),
        )

    def latent_at(self, params: CommonScaleParams, row: Int[Array, ""]) -> Float[Array, ""]:
        if params.outlier_scale is None:
            return jnp.ones(())
        return jnp.where(row < self.memory, 1.0, params.outlier_scale[row - self.memory])

    def innovation_count(self, params: CommonScaleParams) -> int:
        return 0

    def advance(self, params: CommonScaleParams, latent: Array, normals: Array) -> Array:
        return jnp.ones(())

    def outliers(self, params: CommonScaleParams) -> Outliers:
        if params.outlier_probability is None:
            return Outliers.never()
        return Outliers(*scale_prior(params.outlier_probability))

    def step(
        self,
        params: CommonScaleParams,
        history: Float[Array, "batch memory n"],
        latent: Float[Array, " batch"],
        exog: Float[Array, "batch exog"],
    ) -> Gaussian:
        return Gaussian(self.mean(params.mean, history, exog), params.factor, latent[:, None])

    def shock_covariance(self, params: CommonScaleParams) -> Float[Array, "n n"]:
        return params.factor @ params.factor.T
