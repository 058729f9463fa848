"""The pull of later conditions on one step's shocks: the function psi of the particle filter."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int

from nlmacro.sampling.linalg import cholesky
from nlmacro.simulation.conditions import among
from nlmacro.simulation.contract import Outliers
from nlmacro.simulation.joint.lookahead import Lookahead


class Pull(NamedTuple):
    """psi as a function of the step's shocks u: exp(-|gap - design u|^2 / (2 inflation)).

    The shocks are rotated so that `design` has orthogonal columns. Their law given psi is then
    independent for every scale and inflation, and costs no factorisation per particle.
    """

    rotation: Float[Array, "n n"]
    curvature: Float[Array, " n"]
    score: Float[Array, "n particle"]
    distance: Float[Array, " particle"]
    rows: Int[Array, ""]

    def log_psi(self, shocks: Array, inflation: Array) -> Array:
        gained = jnp.sum(shocks * (2 * self.score - self.curvature[:, None] * shocks), axis=0)
        return -((self.distance - gained) / inflation + self.rows * jnp.log(inflation)) / 2

    def tilt(self, prior_variance: Array, inflation: Array) -> tuple[Array, Array, Array]:
        """The shocks' mean and variance, (n, option, particle), and the log of psi's mean."""
        shrinkage = 1 + self.curvature[:, None, None] * prior_variance / inflation
        variance = prior_variance / shrinkage
        mean = variance * self.score[:, None] / inflation
        misfit = (self.distance - jnp.sum(mean * self.score[:, None], axis=0)) / inflation
        log_volume = self.rows * jnp.log(inflation) + jnp.log(jnp.prod(shrinkage, axis=0))
        return mean, variance, -(misfit + log_volume) / 2


def pull_of(ahead: Lookahead, step: Array, later: Array, design: Array, expected: Array) -> Pull:
    """For the rows marked `later`, which this step's shocks move by `design`."""
    root = cholesky(among(later, ahead.remaining[step] + jnp.diag(ahead.slack)))
    whitener = solve_triangular(root, jnp.diag(later.astype(float)), lower=True)
    design, gap = whitener @ design, whitener @ (ahead.target - expected).T
    curvature, rotation = jnp.linalg.eigh(design.T @ design)
    score = (design @ rotation).T @ gap
    return Pull(rotation, jnp.maximum(curvature, 0), score, jnp.sum(gap**2, axis=0), later.sum())


def inflations_for(outliers: Outliers) -> tuple[Array, Array]:
    """Later outliers make far targets much likelier, so psi is a mixture over wider variances."""
    if len(outliers.scales) == 1:
        return jnp.ones(1), jnp.zeros(1)
    some = jnp.clip(-3 * jnp.expm1(outliers.log_mass[0]), 1e-6, 0.5)
    shares = jnp.stack([1 - some, 0.5 * some, 0.35 * some, 0.15 * some])
    return jnp.array([1.0, 3.0, 9.0, 27.0]), jnp.log(shares)
