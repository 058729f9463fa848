"""Finding the modes of a posterior with a few parameters, by tempered importance sampling.

Each round draws around the points that matter so far. The likelihood's power rises only as fast as
enough points keep their weight, so a narrow mode is not lost to a wide one that was seen first.

This is adaptive importance sampling (Cornuet and others, 2012) with the tempering of Herbst and
Schorfheide (2014).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree
from scipy.special import logsumexp, softmax

from nlmacro.runtime.compiling import compiled
from nlmacro.sampling.proposal import Proposal

BATCH, POINTS, FEWEST_EFFECTIVE = 160, 256, 60
WIDE_SHARE = 0.2
POWERS = np.append(0, np.geomspace(1e-5, 1, 60))

Density = Callable[[Array, PyTree], tuple[Array, Array]]
"""`(point, data) -> (log-prior, log-likelihood)`, pure."""


def explore(
    density: Density,
    data: PyTree,
    key: PRNGKeyArray,
    centre: np.ndarray,
    spread: np.ndarray,
    evaluations: int,
) -> Float[np.ndarray, "point d"]:
    """Points that roughly follow the posterior. `centre` and `spread` are the prior's."""
    rounds = max(evaluations // BATCH, 2)
    points = centre + spread * np.linspace(-1, 1, POINTS)[:, None]
    proposals, batches = [], []
    log_mixture: list[np.ndarray] = []
    for number in range(rounds):
        proposal = Proposal.around(points, centre, spread, 0, WIDE_SHARE if number else 1)
        proposals.append(jax.device_put(proposal))
        batches.append(importance_batch(density, data, jax.random.fold_in(key, number), proposal))
        # Every point is weighed as a draw from the mixture of all rounds.
        log_mixture = [
            np.logaddexp(old, _log_proposal(proposals[-1], batch))
            for old, batch in zip(log_mixture, batches, strict=False)
        ]
        log_mixture.append(logsumexp([_log_proposal(p, batches[-1]) for p in proposals], axis=0))
        drawn, log_prior, log_likelihood, _ = map(np.concatenate, zip(*batches, strict=True))
        possible = np.isfinite(log_prior + log_likelihood)
        base = (log_prior - np.concatenate(log_mixture))[possible]
        if not possible.any():
            continue
        weights = softmax(base + POWERS[:, None] * log_likelihood[possible], axis=1)
        enough = np.flatnonzero(np.sum(weights**2, axis=1) <= 1 / FEWEST_EFFECTIVE)
        power = -1 if number >= rounds - 3 else max(enough, default=0)
        picks = np.searchsorted(weights[power].cumsum(), (np.arange(POINTS) + 0.5) / POINTS)
        points = drawn[possible][picks]
    return points


class Batch(NamedTuple):
    points: Float[np.ndarray, "draw d"]
    log_prior: Float[np.ndarray, " draw"]
    log_likelihood: Float[np.ndarray, " draw"]
    log_proposal: Float[np.ndarray, " draw"]


def importance_batch(
    density: Density, data: PyTree, key: PRNGKeyArray, proposal: Proposal
) -> Batch:
    """The proposal must give the present point no share."""
    return Batch(*map(np.asarray, compiled(_draw_batch)(density, data, key, proposal)))


def _draw_batch(density: Density, data: PyTree, key: PRNGKeyArray, proposal: Proposal) -> tuple:
    points = jax.vmap(proposal.draw, (0, None))(
        jax.random.split(key, BATCH), jnp.zeros_like(proposal.centre)
    )
    values = jax.lax.map(lambda point: density(point, data), points)
    return points, *values, _densities(None, proposal, points)


def _log_proposal(proposal: Proposal, batch: Batch) -> np.ndarray:
    return np.asarray(compiled(_densities)(None, proposal, batch.points))


def _densities(_: None, proposal: Proposal, points: Array) -> Array:
    return jax.vmap(proposal.log_density)(points, points)
