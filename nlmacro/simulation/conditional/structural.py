"""Structural scenarios, in which only the named shocks may move to deliver the conditions.

All else keeps its own law (Antolin-Diaz, Petrella and Rubio-Ramirez, 2021): the other shocks, the
volatility and the outliers are drawn first. Given those, the named shocks drive a model of their
own, which every method of conditioning takes like any other.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from nlmacro.runtime.padding import scan_first
from nlmacro.sampling.linalg import solve, solve_positive
from nlmacro.simulation.contract import Gaussian, Law, Outliers
from nlmacro.simulation.forecasts import Window
from nlmacro.simulation.paths import Innovations, push


class DrivenParams(NamedTuple):
    inner: PyTree
    impacts: Float[Array, "shock n"]
    future: Innovations
    settled: Int[ArrayLike, ""]
    """In so many first steps the named shocks keep their values too: the data have shown them."""


@dataclasses.dataclass(frozen=True)
class DrivenLaw:
    """One future of `inner`, but for the named shocks. Its latent state is the step's number."""

    inner: Law
    linear_part: ClassVar[None] = None

    @property
    def linear(self) -> bool:
        return self.inner.linear

    @property
    def homoskedastic(self) -> bool:
        return self.inner.homoskedastic or self.inner.linear

    @property
    def memory(self) -> int:
        return self.inner.memory

    def latent_at(self, params: DrivenParams, row: Int[Array, ""]) -> Int[Array, ""]:
        return jnp.array(-1)

    def innovation_count(self, params: DrivenParams) -> int:
        return 0

    def advance(self, params: DrivenParams, latent: Array, normals: Array) -> Array:
        return latent + 1

    def outliers(self, params: DrivenParams) -> Outliers:
        return Outliers.never()

    def step(
        self,
        params: DrivenParams,
        history: Float[Array, "batch memory n"],
        latent: Int[Array, " batch"],
        exog: Float[Array, "batch exog"],
    ) -> Gaussian:
        innovations = jax.tree.map(lambda by_step: by_step[latent[0]], params.future)
        shared = jax.tree.map(lambda leaf: jnp.repeat(leaf, len(history), 0), innovations.latent)
        root, size, _ = (gaussian := self.inner.step(params.inner, history, shared, exog)).split()
        named = solve(root, params.impacts.T)
        driving = root @ named @ solve_positive(named.T @ named, named.T)
        driving *= latent[0] >= params.settled
        scale = innovations.outlier * size[:, None]
        others = scale * (innovations.normal @ (root - driving).T)
        return Gaussian(gaussian.mean + others, driving, scale)

    def shock_covariance(self, params: DrivenParams) -> Float[Array, "n n"]:
        return self.inner.shock_covariance(params.inner)


def driven(
    law: Law,
    params: PyTree,
    impacts: Float[Array, "shock n"],
    future: Innovations,
    settled: ArrayLike = 0,
) -> tuple[Law, PyTree, Innovations]:
    """The law that remains, its parameters, and the future that gives the same free path."""
    steps = jnp.arange(len(future.normal))[:, None]
    remaining = Innovations(steps, jnp.ones_like(future.outlier), future.normal)
    return DrivenLaw(law), DrivenParams(params, impacts, future, jnp.asarray(settled)), remaining


def largest_shock(
    law: Law, params: PyTree, window: Window, path: Float[Array, "step n"]
) -> Float[Array, ""]:
    """Of the named shocks behind a path of a driven law, in standard deviations, outliers apart."""

    def advance(history: Array, step: Array) -> tuple[Array, Array]:
        gaussian = law.step(params, history, step[None], window.exog(step, 1))
        return push(history, path[step][None]), ((path[step] - gaussian.mean) / gaussian.scale)[0]

    _, errors = scan_first(window.horizon, advance, window.start(law), window.steps)
    squares = jnp.sum(errors.T * solve_positive(law.shock_covariance(params), errors.T), axis=0)
    return jnp.sqrt(squares.max())
