"""Laws that change one thing about another: a floor, the size of a shock, or the count of rows."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from nlmacro.simulation.contract import Gaussian, Law, Outliers, PosteriorLaw
from nlmacro.simulation.paths import InSample


@dataclasses.dataclass(frozen=True)
class WrappedLaw:
    """The same as `inner`, but for what a subclass overrides."""

    inner: PosteriorLaw

    @property
    def linear(self) -> bool:
        return self.inner.linear

    @property
    def linear_part(self) -> Law | None:
        return None

    @property
    def homoskedastic(self) -> bool:
        return self.inner.homoskedastic

    @property
    def memory(self) -> int:
        return self.inner.memory

    @property
    def concurrent(self) -> bool:
        return self.inner.concurrent

    @property
    def workspace(self) -> int:
        return self.inner.workspace

    def prepare(self, key: PRNGKeyArray, draw: dict[str, Array]) -> PyTree:
        return self.inner.prepare(key, draw)

    def latent_at(self, params: PyTree, row: Int[Array, ""]) -> PyTree:
        return self.inner.latent_at(params, row)

    def innovation_count(self, params: PyTree) -> int:
        return self.inner.innovation_count(params)

    def advance(self, params: PyTree, latent: PyTree, normals: Array) -> PyTree:
        return self.inner.advance(params, latent, normals)

    def outliers(self, params: PyTree) -> Outliers:
        return self.inner.outliers(params)

    def step(self, params: PyTree, history: Array, latent: PyTree, exog: Array) -> Gaussian:
        return self.inner.step(params, history, latent, exog)

    def shock_covariance(self, params: PyTree) -> Float[Array, "n n"]:
        return self.inner.shock_covariance(params)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FlooredLaw(WrappedLaw):
    """The law of a forecast's *shadow values*: what the model gives before the floor acts.

    Each step reads its history with the floor applied, as in the censored VAR of Mavroeidis (2021).
    Steps are still Gaussian, so every method of conditioning serves. The latent state also counts
    the steps.
    """

    floor: Float[ArrayLike, "step n"]
    """Minus infinity where there is none."""

    @property
    def linear(self) -> bool:
        return False

    @property
    def linear_part(self) -> Law | None:
        part: Any = self.inner.linear_part
        return part and FlooredLaw(part, jnp.full(jnp.shape(self.floor), -jnp.inf))

    def latent_at(self, params: PyTree, row: Int[Array, ""]) -> PyTree:
        return self.inner.latent_at(params, row), jnp.array(-1)

    def advance(self, params: PyTree, latent: PyTree, normals: Array) -> PyTree:
        return self.inner.advance(params, latent[0], normals), latent[1] + 1

    def step(self, params: PyTree, history: Array, latent: PyTree, exog: Array) -> Gaussian:
        own, steps = latent
        past = steps[0] - 1 - jnp.arange(self.memory)
        floor = jnp.where(past[:, None] < 0, -jnp.inf, jnp.asarray(self.floor)[past])
        return self.inner.step(params, jnp.maximum(history, floor), own, exog)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class EraLaw(WrappedLaw):
    """Shocks of one standard deviation are those of some periods, not of the whole sample."""

    era: InSample

    def shock_covariance(self, params: PyTree) -> Float[Array, "n n"]:
        _, factor, scale = self.era.step(self.inner, params)
        return factor * jnp.mean(scale**2, axis=0) @ factor.T


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SkippingLaw(WrappedLaw):
    """Of a model that left out rows. Each of those has the latent state of the last one before."""

    rows: Int[ArrayLike, " row"]
    """The number that `inner` has for each row of the data."""

    @property
    def linear_part(self) -> Law | None:
        part: Any = self.inner.linear_part
        return part and SkippingLaw(part, self.rows)

    def latent_at(self, params: PyTree, row: Int[Array, ""]) -> PyTree:
        return self.inner.latent_at(params, jnp.asarray(self.rows)[row])


def unwrapped(law: PosteriorLaw) -> PosteriorLaw:
    return law.inner if isinstance(law, WrappedLaw) else law
