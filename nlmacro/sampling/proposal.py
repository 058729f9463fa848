"""A proposal for a few parameters, built on points of their posterior.

It mixes steps from any of those points, which jump across the posterior and between its modes,
steps from the present point, and draws as wide as the prior.

It serves in Metropolis-Hastings as a mixture of kernels does in Tierney (1994).
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import logsumexp
from jax.scipy.stats import logistic, norm
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

NEIGHBOURS = 32
# A step has one of these lengths, in units of the scatter of its point's neighbours.
WIDTHS, WIDTH_SHARES = np.array([0.3, 0.9, 2.5]), np.array([0.2, 0.65, 0.15])


class Proposal(NamedTuple):
    points: Float[ArrayLike, "point d"]
    roots: Float[ArrayLike, "point+1 d d"]
    """Of each point's steps, and last of those from the present point."""
    inverse_roots: Float[ArrayLike, "point+1 d d"]
    shares: Float[ArrayLike, "point+2"]
    """Of each point, of the present one, and of the wide draws."""
    centre: Float[ArrayLike, " d"]
    spread: Float[ArrayLike, " d"]

    @classmethod
    def around(
        cls,
        points: Float[np.ndarray, "point d"],
        centre: Float[np.ndarray, " d"],
        spread: Float[np.ndarray, " d"],
        present: float,
        wide: float,
    ) -> Self:
        """`centre` and `spread` are the prior's; `present` and `wide` are shares."""
        distinct, floor = np.unique(points, axis=0), np.diag((spread / 1000) ** 2)
        gaps = distinct - points[:, None]
        metric = np.linalg.inv(np.cov(points.T, ddof=0) + floor)
        nearest = np.sum(gaps @ metric * gaps, axis=-1).argsort(axis=1)[:, : NEIGHBOURS + 1]
        gaps = np.take_along_axis(gaps, nearest[..., None], axis=1)
        scatter = gaps.swapaxes(1, 2) @ gaps / gaps.shape[1] + floor
        roots = np.linalg.cholesky(np.concatenate([scatter, scatter.mean(axis=0)[None]]))
        shares = np.append(
            np.full(len(points), (1 - present - wide) / len(points)), [present, wide]
        )
        return cls(points, roots, np.linalg.inv(roots), shares, centre, spread)

    def draw(self, key: PRNGKeyArray, present: Float[Array, " d"]) -> Float[Array, " d"]:
        uniform_key, normal_key = jax.random.split(key)
        uniform = jax.random.uniform(uniform_key, (len(present) + 2,), minval=1e-16)
        source = jnp.sum(jnp.cumsum(self.shares)[:-1] < uniform[0])
        width = jnp.asarray(WIDTHS)[jnp.sum(WIDTH_SHARES.cumsum()[:-1] < uniform[1])]
        origins = jnp.vstack([self.points, present])
        normal = jax.random.normal(normal_key, present.shape)
        at = jnp.minimum(source, len(origins) - 1)
        near = origins[at] + width * jnp.asarray(self.roots)[at] @ normal
        return jnp.where(source == at, near, logistic.ppf(uniform[2:], self.centre, self.spread))

    def log_density(self, present: Float[Array, " d"], new: Float[Array, " d"]) -> Float[Array, ""]:
        inverse, log_shares = jnp.asarray(self.inverse_roots), jnp.log(self.shares)
        white = jnp.sum(inverse * (new - jnp.vstack([self.points, present]))[:, None], axis=-1)
        log_scale = np.log(WIDTH_SHARES) + len(new) * norm.logpdf(0, 0, WIDTHS)
        steps = log_scale[:, None] - jnp.sum(white**2, axis=1) / (2 * WIDTHS[:, None] ** 2)
        volumes = jnp.log(jnp.diagonal(inverse, axis1=1, axis2=2).prod(axis=1))
        wide = log_shares[-1] + logistic.logpdf(new, self.centre, self.spread).sum()
        return jnp.logaddexp(logsumexp(steps + volumes + log_shares[:-1]), wide)
