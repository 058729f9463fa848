"""Everything given (gamma, c, psi): the evidence (A.46), and the draws (A.44) and (A.45).

Coefficients are written as the regimes' average and their gap, so that the mean is
`x (average + (g - 1/2) gap)`, and in units of their prior. No matrix then becomes singular as gamma
falls to zero or c leaves the data.

The prior is on the covariance of a typical period. On the high regime's, psi would double as a
tightness of the coefficients, and linear data would seem to have two variances.

Equation numbers are those of Bruns and Piffer (2023).
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import multigammaln
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from nlmacro.sampling.covariance import draw_inverse_wishart
from nlmacro.simulation.contract import static

# The inverse Wishart has this many degrees of freedom beyond the number of variables.
SPARE_DEGREES = 2


class Point(NamedTuple):
    gamma: Float[Array, ""]
    c: Float[Array, ""]
    psi: Float[Array, ""]

    def regime(self, z: Array) -> tuple[Array, Array]:
        """The weight g on the high regime, and the variance factor h."""
        high, low = (jax.nn.sigmoid(side * self.gamma * (z - self.c)) for side in (1, -1))
        return high, high + jnp.exp(self.psi) * low

    def typical_variance(self, design: "Design") -> Array:
        """The geometric mean of h over the sample."""
        return jnp.exp(jnp.log(self.regime(design.z)[1]).mean(axis=-1, where=design.used))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Design:
    """Standardised data, and the normal-inverse-Wishart prior."""

    table: Float[Array, "time m+n"]
    """The regressors, then the series less their prior means."""
    products: Float[Array, "m+n m+n"]
    z: Float[Array, " time"]
    used: Bool[Array, " time"]
    """False for rows that only pad. The table is zero there."""
    prior_mean: Float[Array, "n m"]
    average_sd: Float[Array, " m"]
    gap_sd: Float[Array, " m"]
    spread: Float[Array, ""]
    """Multiplies the gap."""
    scatter: Float[Array, " n"]
    own_covariance: Callable[[Array, Array], Array] | None = static()

    def loading(self, gamma: Array) -> Array:
        """A root of V(gamma) for the average and the gap: a vector, if it is diagonal."""
        if self.own_covariance is None:
            return jnp.append(self.average_sd, self.spread * gamma / (1 + gamma) * self.gap_sd)
        covariance = self.own_covariance(gamma, jnp.diag(self.average_sd**2))
        high, low = jnp.split(jnp.linalg.cholesky(covariance), 2)
        return jnp.vstack([(high + low) / 2, self.spread * (high - low)])


class Conditional(NamedTuple):
    log_evidence: Float[Array, ""]
    """The log-density of the standardised data given the point."""
    root: Float[Array, "2m+n 2m+n"]
    """Its first block is a root of the coefficients' precision, and its last one of S*."""
    loading: Array


def condition(point: Point, design: Design) -> Conditional:
    (n, m), periods = design.prior_mean.shape, design.used.sum()
    tilt, variance = jnp.tanh(point.gamma * (design.z - point.c) / 2) / 2, point.regime(design.z)[1]
    typical = point.typical_variance(design)
    weighted = (tilt * typical / variance)[:, None] * design.table
    first, second = weighted.T @ design.table, (tilt[:, None] * weighted).T @ design.table
    # The variance is linear in the tilt, which spares the third product.
    plain = (
        (typical * design.products + jnp.expm1(point.psi) * first) / (1 + jnp.exp(point.psi)) * 2
    )
    gram = jnp.block([[plain[:m, :m], first[:m, :m]], [first[:m, :m], second[:m, :m]]])
    cross, loading = jnp.hstack([plain[m:, :m], first[m:, :m]]), design.loading(point.gamma)
    gram, cross = _times(_times(gram, loading).T, loading), _times(cross, loading)
    joint = jnp.block(
        [[gram + jnp.eye(2 * m), cross.T], [cross, plain[m:, m:] + jnp.diag(design.scatter)]]
    )
    root = jax.lax.linalg.cholesky(joint, symmetrize_input=False)
    logs, degrees = jnp.log(jnp.diag(root)), n + SPARE_DEGREES
    log_evidence = (
        multigammaln((degrees + periods) / 2, n)
        - multigammaln(degrees / 2, n)
        + degrees / 2 * jnp.log(design.scatter).sum()
        - (degrees + periods) * logs[2 * m :].sum()
        - n * (logs[: 2 * m].sum() + periods * np.log(np.pi) / 2)
    )
    return Conditional(log_evidence, root, loading)


class Regimes(NamedTuple):
    coefficients: Float[Array, "2 n m"]
    """Of the high regime, then of the low one."""
    covariance: Float[Array, "n n"]
    """Of a typical period."""


def draw_regimes(key: PRNGKeyArray, given: Conditional, design: Design) -> Regimes:
    covariance_key, coefficient_key = jax.random.split(key)
    (n, m), root = design.prior_mean.shape, given.root
    degrees, last = n + SPARE_DEGREES + design.used.sum(), root[2 * m :, 2 * m :]
    covariance, _ = draw_inverse_wishart(covariance_key, degrees, last @ last.T)
    noise = jnp.linalg.cholesky(covariance) @ jax.random.normal(coefficient_key, (n, 2 * m))
    right = (root[2 * m :, : 2 * m] + noise).T
    white = solve_triangular(root[: 2 * m, : 2 * m], right, lower=True, trans="T")
    average, gap = jnp.split(_times(white.T, given.loading.T), 2, axis=1)
    return Regimes(
        design.prior_mean + jnp.stack([average + gap / 2, average - gap / 2]), covariance
    )


def _times(matrix: Array, loading: Array) -> Array:
    return matrix * loading if loading.ndim == 1 else matrix @ loading
