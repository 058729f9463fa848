"""From one posterior draw to the impact of a structural shock of one standard deviation."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from nlmacro.sampling.linalg import cholesky, solve_positive
from nlmacro.simulation.contract import Law, static
from nlmacro.simulation.paths import InSample

ROTATIONS_AT_ONCE = 128
# Folded into a simulation's key, so that identification shares no random number with its paths.
OWN_STREAM = 2**31


class Found(NamedTuple):
    impact: Float[ArrayLike, "*draw n"]
    """NaN if the scheme found none."""
    evidence: Float[ArrayLike, "*draw count"]
    """Whatever the scheme reports of itself."""


class Recursive(NamedTuple):
    """The shock at `position` in `order`, which earlier variables do not feel on impact."""

    order: Int[ArrayLike, " n"]
    position: Int[ArrayLike, ""]

    def find(self, law: Law, params: PyTree, key: PRNGKeyArray) -> Found:
        return Found(recursive_impacts(law, params, self.order)[self.position], jnp.zeros(0))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Rotations:
    """Uniform rotations with the first shock's zeros, tried until the signs of all shocks hold."""

    signs: Float[ArrayLike, "shock n"]
    """1, -1, or 0 where the sign is free."""
    zeros: Int[ArrayLike, " zero"]
    tries: int = static()

    def find(self, law: Law, params: PyTree, key: PRNGKeyArray) -> Found:
        """The evidence is the number of rotations accepted, and the number tried."""
        root, signs = cholesky(law.shock_covariance(params)), jnp.asarray(self.signs)

        def try_more(found: Found) -> Found:
            tried = jnp.asarray(found.evidence)[1]
            impacts = self._propose(jax.random.fold_in(key, tried), root)
            # A shock and its negative are equally likely, so either may pass.
            agreement = jnp.sum(signs * jnp.sign(impacts), axis=-1)
            passes = jnp.all(jnp.abs(agreement) == jnp.abs(signs).sum(axis=-1), axis=-1)
            impact = (jnp.sign(agreement[:, :1]) * impacts[:, 0])[passes.argmax()]
            evidence = jnp.array([passes.sum(), tried + ROTATIONS_AT_ONCE])
            return Found(jnp.where(passes.any(), impact, jnp.nan), evidence)

        def searching(found: Found) -> Array:
            accepted, tried = jnp.asarray(found.evidence)
            return (accepted == 0) & (tried < self.tries)

        return jax.lax.while_loop(searching, try_more, Found(root[0], jnp.zeros(2, int)))

    def _propose(self, key: PRNGKeyArray, root: Array) -> Float[Array, "rotation shock n"]:
        normals = jax.random.normal(key, (ROTATIONS_AT_ONCE, *jnp.shape(self.signs)))
        columns: list[Array] = []
        for number, column in enumerate(normals.swapaxes(0, 1)):
            if number == 0 and jnp.size(self.zeros):
                rows = root[self.zeros]
                column -= column @ rows.T @ solve_positive(rows @ rows.T, rows)
            for earlier in columns:
                column -= earlier * jnp.sum(earlier * column, axis=-1, keepdims=True)
            columns.append(column / jnp.linalg.norm(column, axis=-1, keepdims=True))
        return (jnp.stack(columns, axis=1) @ root.T).at[:, 0, self.zeros].set(0)


class Proxy(NamedTuple):
    """The shock that an outside series is correlated with. It raises the one at `position`."""

    sample: InSample
    instrument: Float[ArrayLike, " row"]
    position: Int[ArrayLike, ""]

    def find(self, law: Law, params: PyTree, key: PRNGKeyArray) -> Found:
        """The evidence is the first stage's F statistic, robust to heteroskedasticity."""
        gaussian = self.sample.step(law, params)
        errors = jnp.asarray(self.sample.observed.y)[self.sample.rows] - gaussian.mean
        precision = gaussian.split()[1] ** -2

        def centred(values: Array, weights: Array) -> Array:
            return values - weights @ values / weights.sum()

        # A Bayesian bootstrap, so that the bands include the uncertainty about this covariance.
        weights = precision * jax.random.exponential(key, precision.shape)
        direction = (weights * centred(jnp.asarray(self.instrument), weights)) @ errors
        length = jnp.sqrt(direction @ solve_positive(law.shock_covariance(params), direction))

        z, own = (
            centred(jnp.asarray(x), precision) for x in (self.instrument, errors[:, self.position])
        )
        slope = (precision * z) @ own / ((precision * z) @ z)
        variance = jnp.sum((precision * z * (own - slope * z)) ** 2) / ((precision * z) @ z) ** 2
        strength = slope**2 / variance * (len(z) - 2) / len(z)
        return Found(jnp.sign(direction[self.position]) * direction / length, strength[None])


def identify(law: Law, params: PyTree, key: PRNGKeyArray, scheme: PyTree) -> Found:
    return scheme.find(law, params, jax.random.fold_in(key, OWN_STREAM))


def recursive_impacts(
    law: Law, params: PyTree, order: Int[ArrayLike, " n"]
) -> Float[Array, "shock n"]:
    """All the Cholesky shocks of this order, with the variables back in their own."""
    return cholesky(law.shock_covariance(params)[order][:, order])[jnp.argsort(order)].T


def completed(law: Law, params: PyTree, impact: Float[Array, " n"]) -> Float[Array, "shock n"]:
    """Uncorrelated shocks that make up the errors, the first of them in this direction."""
    covariance = law.shock_covariance(params)
    root = cholesky(covariance)
    first = root.T @ solve_positive(covariance, impact)
    # The reflection that swaps it with the nearest Cholesky shock moves the others least.
    nearest, unit = jnp.argmax(first), jnp.eye(len(root))
    mirror = first / jnp.linalg.norm(first) - unit[nearest]
    length = jnp.linalg.norm(mirror)
    mirror = jnp.where(length <= 1e-8, 0, mirror / length)
    return jnp.roll((unit - 2 * jnp.outer(mirror, mirror)) @ root.T, -nearest, axis=0)
