"""From one posterior draw to the impact matrix of structural shocks, with the named one first.

A scheme is a pytree with a method `find`. The recursive one is that of Sims (1980), and the proxy
that of Mertens and Ravn (2013). `rotations.py` and `long_run.py` serve the other schemes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from nlmacro.sampling.linalg import cholesky, solve_positive
from nlmacro.simulation.contract import Law
from nlmacro.simulation.paths import InSample

# Folded into a simulation's key, so that identification shares no random number with its paths.
OWN_STREAM = 2**31


class Found(NamedTuple):
    matrix: Float[ArrayLike, "*draw shock n"]
    """The impacts of shocks of one standard deviation. NaN if the scheme found none."""
    diagnostics: Float[ArrayLike, "*draw count"]
    """Whatever the scheme reports of itself."""


class Recursive(NamedTuple):
    """The shock at `position` in `order`, which earlier variables do not feel on impact."""

    order: Int[ArrayLike, " n"]
    position: Int[ArrayLike, ""]

    def find(self, law: Law, params: PyTree, key: PRNGKeyArray) -> Found:
        covariance = law.shock_covariance(params)[self.order][:, self.order]
        matrix = cholesky(covariance)[jnp.argsort(self.order)].T
        return Found(jnp.roll(matrix, -jnp.asarray(self.position), axis=0), jnp.zeros(0))


class Given(NamedTuple):
    """The shock in the direction of this impact."""

    impact: Float[ArrayLike, " n"]

    def find(self, law: Law, params: PyTree, key: PRNGKeyArray) -> Found:
        covariance = law.shock_covariance(params)
        impact = _of_unit_size(covariance, jnp.asarray(self.impact))
        return Found(completed(covariance, impact[None]), jnp.zeros(0))


class Proxy(NamedTuple):
    """The shock that an outside series is correlated with. It raises the one at `position`."""

    sample: InSample
    instrument: Float[ArrayLike, " row"]
    position: Int[ArrayLike, ""]

    def find(self, law: Law, params: PyTree, key: PRNGKeyArray) -> Found:
        """The diagnostics are that series' errors, and then the periods' precisions."""
        gaussian = self.sample.step(law, params)
        errors = jnp.asarray(self.sample.observed.y)[self.sample.rows] - gaussian.mean
        precision = gaussian.split()[1] ** -2
        # A Bayesian bootstrap, so that the bands include the uncertainty about this covariance.
        weights = precision * jax.random.exponential(key, precision.shape)
        centre = weights @ self.instrument / weights.sum()
        direction = (weights * (self.instrument - centre)) @ errors
        covariance = law.shock_covariance(params)
        impact = _of_unit_size(covariance, direction) * jnp.sign(direction[self.position])
        own = jnp.concatenate([errors[:, self.position], precision])
        return Found(completed(covariance, impact[None]), own)


def identify(law: Law, params: PyTree, key: PRNGKeyArray, scheme: PyTree) -> Found:
    return scheme.find(law, params, jax.random.fold_in(key, OWN_STREAM))


def complete(
    law: Law, params: PyTree, key: PRNGKeyArray, task: None, impacts: Float[Array, "named n"]
) -> Float[Array, "n n"]:
    return completed(law.shock_covariance(params), impacts)


def completed(
    covariance: Float[Array, "n n"], impacts: Float[Array, "named n"]
) -> Float[Array, "n n"]:
    """These uncorrelated shocks of one standard deviation, then others that make up the errors."""
    others = cholesky(covariance).T
    for weights in solve_positive(covariance, impacts.T).T:
        coordinates, unit = others @ weights, jnp.eye(len(others))
        # The Householder reflection that swaps it with the nearest of the others moves them least.
        nearest = jnp.argmax(coordinates)
        mirror = coordinates / jnp.linalg.norm(coordinates) - unit[nearest]
        length = jnp.linalg.norm(mirror)
        mirror = jnp.where(length <= 1e-8, 0, mirror / length)
        others = jnp.roll((unit - 2 * jnp.outer(mirror, mirror)) @ others, -nearest, axis=0)[1:]
    return jnp.vstack([impacts, others])


def _of_unit_size(
    covariance: Float[Array, "n n"], impact: Float[Array, " n"]
) -> Float[Array, " n"]:
    return impact / jnp.sqrt(impact @ solve_positive(covariance, impact))
