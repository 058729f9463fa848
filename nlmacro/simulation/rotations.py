"""Shocks whose responses have given signs, by accepting or rejecting uniform rotations.

Rotations are drawn as in Rubio-Ramirez, Waggoner and Zha (2010). A shock with zeros is uniform in
the space that they leave, as in Arias, Rubio-Ramirez and Waggoner (2018, algorithm 2).

Any column of a rotation may serve any shock, with either sign. Each shock in turn looks at one of
`slots` places in the list of free columns that suit it. So every assignment that passes has the
same chance, and the distribution stays that of plain rejection. A column cannot suit two shocks
whose signs exclude each other, so such shocks need fewer slots, and pass more often.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from nlmacro.runtime.random import faster
from nlmacro.sampling.linalg import cholesky, invert_lower
from nlmacro.simulation.contract import Law, static
from nlmacro.simulation.identification import OWN_STREAM
from nlmacro.simulation.narrative import Narratives
from nlmacro.simulation.responses import ResponseTask, responses_of

AT_ONCE = 128
# In the joint method, a posterior draw that is resampled several times has so many rotations.
PICKS = 8
# A response that other restrictions force to zero must not pass by its rounding error.
ROUNDING = 1e-10


class SignTable(NamedTuple):
    """Each row's weighted sum of its shock's responses must be positive."""

    weights: Float[Any, "row step n"]
    owner: Float[Any, "shock row"]


class Search(NamedTuple):
    impacts: Float[Any, "*draw pick shock n"]
    """NaN if none passed."""
    passed: Float[Any, "*draw"]
    """Of the candidates, in expectation."""
    weight: Float[Any, "*draw"]
    """The sum of their importance weights."""
    hits: Int[Any, "*draw"]
    """The batches that gave one."""
    batches: Int[Any, "*draw"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Rotations:
    screen: SignTable
    """The rows that are linear in the impact."""
    verified: SignTable | None
    """The others, which are simulated for one candidate of each batch."""
    size: Float[Any, " shock"]
    responses: ResponseTask | None
    """None if all signs are on impact."""
    slots: Int[Any, " free"]
    """Of the shocks without zeros, which come last."""
    narratives: Narratives | None
    batches: int
    """The most to try. The joint method tries them all."""
    zeros: tuple[tuple[int, ...], ...] = static()
    """For each of the first shocks, the variables that it does not move on impact."""
    joint: bool = static()


def search(
    law: Law, params: PyTree, key: PRNGKeyArray, task: Rotations, fixed: Float[Array, "fixed n"]
) -> Search:
    """The shocks are uncorrelated with those whose impacts are `fixed`."""
    root, count = cholesky(law.shock_covariance(params)), len(task.size)
    narrative_key, own_key = jax.random.split(faster(jax.random.fold_in(key, OWN_STREAM)))
    inverse, by_column = invert_lower(root), root.T[:, None]
    if task.responses is not None and task.verified is None:
        by_column = responses_of(law, params, key, task.responses, root.T)[0, 0]
    rows = jnp.einsum(
        "rhn,chn->rc", task.screen.weights, by_column[:, : task.screen.weights.shape[1]]
    )
    given = law, params, narrative_key, root, inverse
    events = task.narratives.of_draw(*given) if task.narratives else None

    def weight_of(columns: Float[Array, "column n"]) -> Array:
        weight = jnp.ones(()) if events is None else 1 / events.probability(columns)
        if task.verified is None or task.responses is None:
            return weight
        # With the key of a response, so that its default futures have these signs exactly.
        impacts = task.size[:, None] * columns[:count] @ root.T
        found = responses_of(law, params, key, task.responses, impacts)[0, 0]
        weights, owner = task.verified
        values = jnp.einsum("rhn,shn,sr->r", weights, found[:, : weights.shape[1]], owner)
        return weight * jnp.all(values > 0)

    def try_batch(state: Search) -> Search:
        keys = jax.random.split(jax.random.fold_in(own_key, state.batches), 4)
        earlier = _repeated(fixed @ inverse.T)
        columns, passes = _assign(keys[0], _propose(keys[1], root, earlier, task), rows, task)
        if events is not None:
            columns = _completed(keys[2], jnp.concatenate([columns, earlier]), task)
            passes &= events.hold(columns)
        chosen = columns[..., passes.argmax()]
        weight = passes.sum() * jax.lax.cond(
            passes.any(), weight_of, lambda _: jnp.zeros(()), chosen
        )
        total, uniform = (
            state.weight + weight,
            jax.random.uniform(keys[3], (len(state.impacts), 1, 1)),
        )
        impacts = jnp.where(uniform * total < weight, chosen[:count] @ root.T, state.impacts)
        passed = state.passed + passes.sum() * (weight > 0)
        return Search(impacts, passed, total, state.hits + (weight > 0), state.batches + 1)

    def goes_on(state: Search) -> Array:
        return (state.batches < task.batches) & (task.joint | (state.hits == 0))

    unfound = jnp.full((PICKS if task.joint else 1, count, len(root)), jnp.nan)
    start = Search(unfound, *jnp.zeros(2), *jnp.zeros(2, int))
    return jax.lax.while_loop(goes_on, try_batch, start)


def _repeated(vectors: Float[Array, "*column n"]) -> Float[Array, "*column n rotation"]:
    return jnp.broadcast_to(vectors[..., None], (*vectors.shape, AT_ONCE))


def _orthonormal(vector: Array, basis: Float[Array, "column n rotation"], unless: float) -> Array:
    """What is orthogonal to the basis, at a length of one: `unless` nothing is."""
    left = vector - jnp.sum(basis * jnp.sum(basis * vector, axis=1, keepdims=True), axis=0)
    squares = jnp.sum(left**2, axis=0)
    return jnp.where(squares > 1e-14 * jnp.sum(vector**2, axis=0), left / squares**0.5, unless)[
        None
    ]


def _propose(
    key: PRNGKeyArray, root: Array, earlier: Array, task: Rotations
) -> Float[Array, "shock n rotation"]:
    normals = jax.random.normal(key, (len(task.size), len(root), AT_ONCE), jnp.float32)
    for number, normal in enumerate(normals.astype(float)):
        basis = earlier
        for variable in task.zeros[number] if number < len(task.zeros) else ():
            basis = jnp.concatenate([basis, _orthonormal(_repeated(root[variable]), basis, 0)])
        earlier = jnp.concatenate([earlier, _orthonormal(normal, basis, jnp.nan)])
    return earlier[-len(normals) :]


def _completed(key: PRNGKeyArray, columns: Array, task: Rotations) -> Array:
    """With uniform unnamed shocks, if a narrative compares with each of them."""
    count, n, _ = columns.shape
    if task.narratives is not None and task.narratives.compares:
        for normal in jax.random.normal(key, (n - count, n, AT_ONCE), jnp.float32).astype(float):
            columns = jnp.concatenate([columns, _orthonormal(normal, columns, jnp.nan)])
    return columns


def _assign(
    key: PRNGKeyArray, columns: Array, rows: Float[Array, "row n"], task: Rotations
) -> tuple[Float[Array, "shock n rotation"], Bool[Array, " rotation"]]:
    """A column for each shock, with the sign that suits it, and whether all have one."""
    owner, values = task.screen.owner, jnp.einsum("rn,cnk->rck", rows, columns)
    least = ROUNDING * jnp.linalg.norm(rows, axis=1)[:, None, None]
    as_is, flipped = (jnp.tensordot(owner, 1.0 * ~(v > least), 1) == 0 for v in (values, -values))
    suits = (as_is | flipped) & jnp.isfinite(columns[:, 0])
    places, tied = jnp.arange(len(columns))[:, None], len(task.zeros)
    slots = jax.random.randint(key, (len(task.slots), AT_ONCE), 0, task.slots[:, None])
    is_free, found, passes = places >= tied, [], jnp.ones(AT_ONCE, bool)
    for number in range(len(columns)):
        if number < tied:
            taken = suits[number] & (places == number)
        else:
            options = suits[number] & is_free
            taken = options & (jnp.cumsum(options, axis=0) == slots[number - tied] + 1)
        is_free, passes = is_free & ~taken, passes & taken.any(axis=0)
        found.append(jnp.sum((taken * jnp.where(as_is[number], 1, -1))[:, None] * columns, axis=0))
    return jnp.stack(found), passes
