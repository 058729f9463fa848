"""The twisting function psi of `filter.py`, as a function of one step's shocks."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from nlmacro.sampling.linalg import cholesky, invert_lower
from nlmacro.simulation.conditional.gaussian import among
from nlmacro.simulation.conditional.smc.lookahead import Lookahead

# A last component has the variances of the one before it widened, which limits the weights where
# the others are wrong.
WIDENING = 6.0


class Twist(NamedTuple):
    """Each component's psi, as a function of the step's shocks u: exp(-|gap - design u|^2 / 2).

    The shocks are rotated so that `design` has orthogonal columns. Their law given psi is then
    independent for every scale, and costs no factorisation per particle.
    """

    rotation: Float[Array, "component n n"]
    curvature: Float[Array, "component n"]
    score: Float[Array, "component n particle"]
    distance: Float[Array, "component particle"]

    def of(self, parent: Array) -> "Twist":
        return self._replace(score=self.score[..., parent], distance=self.distance[:, parent])

    def log_psi(self, shocks: Float[Array, "n particle"]) -> Float[Array, "component particle"]:
        rotated = self.rotation.swapaxes(1, 2) @ shocks
        gained = rotated * (2 * self.score - self.curvature[..., None] * rotated)
        return (gained.sum(axis=1) - self.distance) / 2

    def tilt(
        self, prior_variance: Float[Array, "scale #particle"]
    ) -> tuple[
        Float[Array, "component scale n #particle"], Float[Array, "component scale particle"]
    ]:
        """The rotated shocks' variance given psi, and the log of psi's mean."""
        shrinkage = 1 + self.curvature[:, None, :, None] * prior_variance[:, None]
        variance = prior_variance[:, None] / shrinkage
        gained = jnp.einsum("ksnp,knp->ksp", variance, self.score**2)
        return variance, (gained - self.distance[:, None] - jnp.log(shrinkage).sum(axis=2)) / 2

    def moments(
        self, rows: Float[Array, "q n"], variance: Float[Array, "component scale n #particle"]
    ) -> tuple[
        Float[Array, "q component scale particle"], Float[Array, "q q component scale #particle"]
    ]:
        """The mean and covariance of linear functions of the tilted shocks."""
        reach = rows @ self.rotation
        if variance.shape[-1] == 1:
            shared = reach[:, :, None] * variance[:, None, ..., 0]
            mean = jnp.einsum("kqsn,knp->qksp", shared, self.score)
        else:
            mean = jnp.einsum("kqn,ksnp->qksp", reach, variance * self.score[:, None])
        return mean, jnp.einsum("kqrn,ksnp->qrksp", reach[:, :, None] * reach[:, None], variance)


def twist_at(
    ahead: Lookahead,
    step: Array,
    later: Bool[Array, " d"],
    design: Float[Array, "d n"],
    expected: Float[Array, "d particle"],
) -> Twist:
    """For the rows marked `later`, which this step's shocks move by `design`."""

    def of_component(component: tuple[Array, Array]) -> Twist:
        remaining, target = component
        both = jnp.where(later[:, None], jnp.hstack([design, target[:, None] - expected]), 0)
        both = invert_lower(cholesky(among(later, remaining))) @ both  # faster than a solve
        white, gap = jnp.split(both, design.shape[1:], axis=1)
        curvature, rotation = jnp.linalg.eigh(white.T @ white)
        score = (white @ rotation).T @ gap
        return Twist(rotation, jnp.maximum(curvature, 0), score, jnp.sum(gap**2, axis=0))

    twists = jax.lax.map(of_component, (ahead.remaining[step], ahead.target))
    rotation, *parts = (jnp.concatenate([part, part[-1:]]) for part in twists)
    return Twist(rotation, *(part.at[-1].divide(WIDENING) for part in parts))
