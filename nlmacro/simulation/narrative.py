"""Narrative restrictions, as in Antolin-Diaz and Rubio-Ramirez (2018).

They truncate the likelihood. So a rotation that passes weighs one over the probability that it
would have passed with new shocks in those periods, which is simulated.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from nlmacro.simulation.contract import Law, static
from nlmacro.simulation.paths import InSample

SIMULATIONS = 4096


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Narratives:
    sample: InSample
    """Each of their periods, once."""
    period: Int[Any, " event"]
    shock: Int[Any, " event"]
    sign: Float[Any, " event"]
    """Zero if it is free."""
    variable: Int[Any, " event"]
    """The one whose surprise the shock dominates, or -1."""
    over_all: Bool[Any, " event"]
    """Whether it outweighs the other shocks together, and not only each of them."""
    compares: bool = static()
    """Whether any has a variable."""

    def of_draw(
        self, law: Law, params: PyTree, key: PRNGKeyArray, root: Array, inverse: Array
    ) -> "Events":
        mean, factor, scale = self.sample.step(law, params)
        errors = jnp.asarray(self.sample.observed.y)[self.sample.rows] - mean
        normals = jax.random.normal(key, (*errors.shape, SIMULATIONS), jnp.float32)
        simulated = inverse @ factor @ (scale[..., None] * normals)
        return Events(self, root[self.variable], errors @ inverse.T, simulated)


class Events(NamedTuple):
    """Narratives in one posterior draw. Errors are in the coordinates of its Cholesky shocks."""

    narratives: Narratives
    loadings: Float[Array, "event n"]
    errors: Float[Array, "period n"]
    simulated: Float[Array, "period n simulation"]

    def hold(self, columns: Float[Array, "column n rotation"]) -> Bool[Array, " rotation"]:
        vectors = self.errors[self.narratives.period], self.loadings
        return self._met(*(jnp.einsum("en,cnk->eck", own, columns) for own in vectors)).all(axis=0)

    def probability(self, columns: Float[Array, "column n"]) -> Float[Array, ""]:
        period = self.narratives.period
        met = self._met((columns @ self.simulated)[period], (self.loadings @ columns.T)[..., None])
        of_period = period == jnp.arange(len(self.errors))[:, None]
        count = jnp.sum(jnp.all(met | ~of_period[..., None], axis=1), axis=1)
        # One over this is unbiased for one over the probability, unless that is tiny.
        return jnp.prod((count + 1) / (SIMULATIONS + 1))

    def _met(
        self, shocks: Float[Array, "event column case"], impacts: Float[Array, "event column #case"]
    ) -> Bool[Array, "event case"]:
        given, sizes = self.narratives, jnp.abs(shocks * impacts)
        is_own = (given.shock[:, None] == jnp.arange(shocks.shape[1]))[..., None]
        others = jnp.where(is_own, 0, sizes)
        rival = jnp.where(given.over_all[:, None], others.sum(axis=1), others.max(axis=1))
        dominates = (given.variable[:, None] < 0) | (jnp.sum(sizes * is_own, axis=1) > rival)
        return dominates & (given.sign[:, None] * jnp.sum(shocks * is_own, axis=1) >= 0)
