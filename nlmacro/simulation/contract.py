"""The one-step contract: all that the engine knows about a model.

Given its history, a latent volatility state and exogenous inputs, the next observation is Gaussian.
A law is a pytree: arrays that all draws share are its leaves, and its settings are static.
"""

import dataclasses
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree


class Gaussian(NamedTuple):
    """A batch of next observations: `mean + factor @ (scale * standard normal)`.

    One factor serves the whole batch, so a step costs a single matrix product. `scale` carries what
    depends on the history or the latent state. The history may scale all shocks alike; only the
    latent state may scale them one by one.
    """

    mean: Float[Array, "batch n"]
    factor: Float[Array, "n n"]
    scale: Float[Array, "batch #n"]

    def realise(self, normal: Float[Array, "batch n"]) -> Float[Array, "batch n"]:
        return self.mean + (self.scale * normal) @ self.factor.T

    def split(self) -> tuple[Float[Array, "n n"], Float[Array, " batch"], Float[Array, "batch #n"]]:
        """Each row's root as `root * size * shape`, where only per-shock scales give a shape."""
        typical = jnp.nanmean(self.scale, axis=0)
        size = jnp.sqrt(jnp.mean((self.scale / typical) ** 2, axis=1))
        return self.factor * typical, size, self.scale / typical / size[:, None]


class Outliers(NamedTuple):
    """Factors on all of a new period's errors, independent over time. The first is 1."""

    scales: Float[Array, " scale"]
    log_mass: Float[Array, " scale"]

    @classmethod
    def never(cls) -> "Outliers":
        return cls(jnp.ones(1), jnp.zeros(1))


class Law(Protocol):
    """The model's transition kernel. Every method is pure, and works on one posterior draw."""

    @property
    def linear(self) -> bool:
        """Whether a shock's effect depends neither on the history nor on the latent state."""

    @property
    def linear_part(self) -> "Law | None":
        """If it has one: a linear law with the same parameters, latent state and errors."""

    @property
    def homoskedastic(self) -> bool:
        """Whether all paths have the same errors in a new period, outliers apart."""

    @property
    def memory(self) -> int:
        """The rows of history that a step reads, which may exceed the lag order."""

    def latent_at(self, params: PyTree, row: Int[Array, ""]) -> PyTree:
        """The latent state in one row of the data."""

    def innovation_count(self, params: PyTree) -> int:
        """How many standard normal innovations move the latent state in a period.

        A law with outliers must have none: the particle filter steers one or the other.
        """

    def advance(self, params: PyTree, latent: PyTree, normals: Float[Array, " normals"]) -> PyTree:
        """One path's latent state, a period later."""

    def outliers(self, params: PyTree) -> Outliers:
        """Kept apart from the latent state, so that a scenario can try every scale at once."""

    def step(
        self,
        params: PyTree,
        history: Float[Array, "batch memory n"],
        latent: PyTree,
        exog: Float[Array, "batch exog"],
    ) -> Gaussian:
        """The next observation, given its `latent` and `exog`. History is newest first."""

    def shock_covariance(self, params: PyTree) -> Float[Array, "n n"]:
        """The covariance that defines a shock of one standard deviation."""


class PosteriorLaw(Law, Protocol):
    """A law that a model gives the engine, together with its posterior draws."""

    @property
    def concurrent(self) -> bool:
        """Whether chunks of draws may run side by side: see `sampling.linalg`."""

    @property
    def workspace(self) -> int:
        """The bytes that one draw needs while it is prepared, beyond its own."""

    def prepare(self, key: PRNGKeyArray, draw: dict[str, Array]) -> PyTree:
        """The `params` of the other methods. All paths of a draw share whatever `key` decides."""


def static(default: Any = dataclasses.MISSING) -> Any:
    """Mark a field of a law as a setting, for which code is compiled."""
    return dataclasses.field(default=default, metadata={"static": True})
