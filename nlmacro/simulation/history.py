"""The sample's structural shocks, and its path without some of them.

In a nonlinear model shocks interact. Each is then given its Shapley (1953) value: what it adds to
the path, averaged over the orders in which the shocks could be switched on. Those values sum to the
data less the path without shocks, and in a linear model they are the usual contributions.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree
from scipy.special import comb

from nlmacro.runtime.padding import scan_first
from nlmacro.sampling.linalg import solve
from nlmacro.simulation.contract import Law, static
from nlmacro.simulation.paths import InSample, Observed, latent_in, push


class Replay(NamedTuple):
    observed: Observed
    rows: Int[Any, " step"]
    steps: Int[Any, ""]
    """Any further rows only pad."""
    muted_steps: Int[Any, ""]
    """After so many, all shocks are as they were."""
    members: Float[Any, "source shock"]
    """The shocks that are switched off together."""

    @property
    def y(self) -> Float[Array, "step n"]:
        return jnp.asarray(self.observed.y)[self.rows]


class Coalitions(NamedTuple):
    """Paths that lack some sources, and the sources' values as weighted sums of their gaps."""

    muted: Bool[Any, "path source"]
    weights: Float[Any, "source path"]

    @classmethod
    def additive(cls, count: int) -> "Coalitions":
        return cls(np.eye(count, dtype=bool), -np.eye(count))

    @classmethod
    def all(cls, count: int) -> "Coalitions":
        muted = np.arange(1, 2**count)[:, None] >> np.arange(count) & 1 > 0
        others = count - muted.sum(axis=1, keepdims=True) - ~muted
        return cls(muted, (np.where(muted, -1, 1) / count / comb(count - 1, others)).T)

    @classmethod
    def sampled(cls, key: PRNGKeyArray, count: int, orders: int) -> "Coalitions":
        """Each order comes with its reverse, which makes interactions of two shocks exact."""
        ranks = jax.random.uniform(key, (-(-orders // 2), count)).argsort(axis=1)
        ranks, present = jnp.vstack([ranks, count - 1 - ranks])[:, None], jnp.arange(count)[:, None]
        weights = (1.0 * (ranks + 1 == present) - (ranks == present)) / len(ranks)
        return cls((ranks >= present).reshape(-1, count), weights.reshape(-1, count).T)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Attribution:
    replay: Replay
    coalitions: Coalitions | None
    """None samples so many `orders` for each draw."""
    orders: int = static()


def structural_shocks(
    law: Law, params: PyTree, key: PRNGKeyArray, task: InSample, matrix: Float[Array, "shock n"]
) -> Float[Array, "row shock"]:
    errors = jnp.asarray(task.observed.y)[task.rows] - task.step(law, params).mean
    return solve(matrix.T, errors.T).T


def counterfactual_path(
    law: Law, params: PyTree, key: PRNGKeyArray, task: Replay, matrix: Float[Array, "shock n"]
) -> Float[Array, "rows n"]:
    """All rows of the data, without any of the task's sources."""
    gaps = _gaps(law, params, task, matrix, jnp.ones((1, len(task.members)), bool))
    return jnp.asarray(task.observed.y).at[task.rows].add(gaps[:, 0])


def contributions(
    law: Law, params: PyTree, key: PRNGKeyArray, task: Attribution, matrix: Float[Array, "shock n"]
) -> Float[Array, "step n part"]:
    """Of each source, and then the path without any."""
    replay = task.replay
    muted, weights = task.coalitions or Coalitions.sampled(key, len(replay.members), task.orders)
    values = jnp.einsum("sp,tpn->tns", weights, _gaps(law, params, replay, matrix, muted))
    return jnp.concatenate([values, (replay.y - values.sum(axis=2))[..., None]], axis=2)


def _gaps(
    law: Law, params: PyTree, task: Replay, matrix: Array, muted: Bool[Array, "path source"]
) -> Float[Array, "step path n"]:
    """From the data. The data go along as a first path, so that rounding cannot open a gap."""
    lacking = jnp.pad(muted @ task.members, ((1, 0), (0, 0)))
    inverse = solve(matrix, jnp.eye(len(matrix)))

    def advance(history: Array, now: tuple[Array, ...]) -> tuple[Array, Array]:
        step, row, y = now
        rows = jnp.repeat(row, len(history))
        mean, _, scale = law.step(
            params, history, latent_in(law, params, rows), task.observed.exog_at(rows)
        )
        # Where the history sets the errors' size, a shock keeps its value in standard deviations.
        error, ratio = y - mean[0], scale[:, :1] / scale[0, 0]
        removed = (lacking * (step < task.muted_steps) * (error @ inverse)) @ matrix
        gaps = mean - mean[0] + (ratio - 1) * error - ratio * removed
        return push(history, y + gaps), gaps[1:]

    start = task.observed.history(jnp.repeat(task.rows[0] - 1, len(lacking)), law.memory)
    return scan_first(task.steps, advance, start, (jnp.arange(len(task.rows)), task.rows, task.y))[
        1
    ]
