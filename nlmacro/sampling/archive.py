"""A proposal for a few parameters, built on the points that a chain has visited.

It mixes steps from any archived point, which jump across the posterior and between its modes, steps
from the present point, and draws as wide as the prior.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import logsumexp
from jax.scipy.stats import logistic, norm
from jaxtyping import Array, Bool, Float, PRNGKeyArray

ARCHIVE_SIZE = 512
# Of steps from the archive, steps from the present point, and wide draws.
EXPLORING, SETTLED = (0.3, 0.4, 0.3), (0.89, 0.08, 0.03)
# A step has one of these lengths, in standard deviations of the archive.
WIDTHS, WIDTH_SHARES = np.array([0.1, 0.35, 1.2]), np.array([0.25, 0.6, 0.15])


class Proposal(NamedTuple):
    archive: Float[Array, "size d"]
    log_weight: Float[Array, " size+2"]
    root: Float[Array, "d d"]
    inverse_root: Float[Array, "d d"]
    centre: Float[Array, " d"]
    spread: Float[Array, " d"]

    @classmethod
    def of(
        cls,
        archive: Float[Array, "size d"],
        used: Bool[Array, " size"],
        centre: Float[Array, " d"],
        spread: Float[Array, " d"],
        shares: Float[Array, "3"],
    ) -> Self:
        """`centre` and `spread` are the prior's."""
        weight = used / used.sum()
        deviation = archive - weight @ archive
        root = jnp.linalg.cholesky(deviation.T * weight @ deviation + jnp.diag((spread / 100) ** 2))
        log_weight = jnp.log(jnp.append(shares[0] * weight, shares[1:]))
        return cls(archive, log_weight, root, jnp.linalg.inv(root), centre, spread)

    def draw(self, key: PRNGKeyArray, present: Float[Array, " d"]) -> Float[Array, " d"]:
        uniform_key, normal_key = jax.random.split(key)
        uniform = jax.random.uniform(uniform_key, (len(present) + 2,), minval=1e-16)
        total = jnp.cumsum(jnp.exp(self.log_weight))
        source = jnp.sum(total < uniform[0] * total[-1])
        width = jnp.asarray(WIDTHS)[jnp.sum(WIDTH_SHARES.cumsum()[:-1] < uniform[1])]
        step = width * self.root @ jax.random.normal(normal_key, present.shape)
        wide = logistic.ppf(uniform[2:], self.centre, self.spread)
        near = jnp.vstack([self.archive, present, present])[source] + step
        return jnp.where(source > len(self.archive), wide, near)

    def log_density(self, present: Float[Array, " d"], new: Float[Array, " d"]) -> Float[Array, ""]:
        white = self.inverse_root @ (new - jnp.vstack([self.archive, present])).T
        log_scale = np.log(WIDTH_SHARES) + len(new) * norm.logpdf(0, 0, WIDTHS)
        steps = log_scale[:, None] - jnp.sum(white**2, axis=0) / (2 * WIDTHS[:, None] ** 2)
        near = logsumexp(steps + self.log_weight[:-1]) - jnp.log(jnp.diag(self.root)).sum()
        wide = self.log_weight[-1] + logistic.logpdf(new, self.centre, self.spread).sum()
        return jnp.logaddexp(near, wide)
