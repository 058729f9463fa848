"""Bayesian backfitting: every tree of every equation, given all the others.

Proposals, leaf memberships and random numbers do not depend on the residuals. They are made for a
whole forest at once, which leaves only a few small operations in the loop over its trees.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt8

from nlmacro.models.bart.trees import Tree, find_leaves, propose
from nlmacro.sampling.equations import update_equations

CUTS = 100
CURRENT, PROPOSED = 0, 1


class Forests(NamedTuple):
    trees: Tree
    leaves: Float[Array, "n trees leaf"]
    """Their precision is that of the whole loop over trees."""
    fitted: Float[Array, "time n"]


class Chances(NamedTuple):
    """The random numbers of one visit to a tree."""

    normal: Float[Array, "*trees 1 leaf"]
    hurdle: Float[Array, "*trees"]
    """The log marginal likelihood ratio above which the proposal is accepted."""


class Candidates(NamedTuple):
    """The current and the proposed version of a tree, ready to meet the residuals."""

    leaf: Int[Array, "*trees 2 time"]
    variance: Float[Array, "*trees 2 leaf"]
    """The posterior variance of each leaf value."""
    noise: Float[Array, "*trees 2 leaf"]
    hurdle: Float[Array, "*trees"]
    """The proposal is accepted if it improves the fit by more than this."""


def leaf_sd(trees: int) -> float:
    """Two prior standard deviations of a forest reach the ends of the data, -0.5 and 0.5."""
    return 0.25 / trees**0.5


def update_forests(
    key: PRNGKeyArray,
    state: Forests,
    y: Float[Array, "time n"],
    bins: UInt8[Array, "regressor time"],
    precision: Float[Array, "n n"],
    weights: Float[Array, " time"],
) -> Forests:
    """One Metropolis move and new leaf values for every tree. Errors have `weights * precision`."""
    dtype = state.leaves.dtype
    proposals, chances = _propose_all(key, state.trees, len(bins))
    both = jax.tree.map(lambda *pair: jnp.stack(pair, axis=2), state.trees, proposals)

    def update(equation: tuple[Any, ...], surprise: Array) -> tuple[tuple[Array, Array], Array]:
        both, chances, leaves, fitted, own_precision = equation
        row_precision = (own_precision * weights).astype(dtype)
        candidates = _weigh(both, chances, bins, row_precision)
        accepted, leaves, total = _backfit(
            candidates, leaves, surprise.astype(dtype), row_precision
        )
        return (accepted, leaves), total - fitted

    equations = (both, chances, state.leaves, state.fitted.T, jnp.diag(precision))
    (accepted, leaves), residuals = update_equations(update, equations, y - state.fitted, precision)
    trees = jax.tree.map(lambda a, b: jnp.where(accepted[..., None], a, b), proposals, state.trees)
    return Forests(trees, leaves, y - residuals)


def _propose_all(key: PRNGKeyArray, trees: Tree, regressors: int) -> tuple[Tree, Chances]:
    uniform_key, normal_key = jax.random.split(key)
    n, count, slots = trees.source.shape
    uniform = jax.random.uniform(uniform_key, (n, count, 5), jnp.float32)
    normal = jax.random.normal(normal_key, (n, count, 1, slots + 1), jnp.float32)
    propose_all = jax.vmap(jax.vmap(partial(propose, regressors=regressors, cuts=CUTS)))
    proposals, log_ratio = propose_all(trees, uniform[..., :4])
    return proposals, Chances(normal, jnp.log1p(-uniform[..., 4]) - log_ratio)


def _weigh(
    both: Tree, chances: Chances, bins: Array, row_precision: Float[Array, " time"]
) -> Candidates:
    """Everything about a forest's current and proposed trees that needs no residuals."""
    count, _, leaves = chances.normal.shape
    prior_variance = leaf_sd(count) ** 2
    leaf = jax.vmap(jax.vmap(partial(find_leaves, bins=bins)))(both)
    total = partial(_sum_by_leaf, values=row_precision, leaves=leaves)
    information = jax.lax.map(total, leaf, batch_size=2)  # small batches stay in the cache
    # An empty or unused leaf keeps its prior variance and adds nothing to the marginal likelihood.
    shrinkage = 1 + prior_variance * information
    occam = jnp.sum(jnp.log(shrinkage[:, PROPOSED] / shrinkage[:, CURRENT]), axis=-1) / 2
    variance = prior_variance / shrinkage
    hurdle = (chances.hurdle + occam).astype(variance.dtype)
    return Candidates(leaf, variance, jnp.sqrt(variance) * chances.normal, hurdle)


def _backfit(
    candidates: Candidates,
    leaves: Float[Array, "trees leaf"],
    residual: Float[Array, " time"],
    row_precision: Float[Array, " time"],
) -> tuple[Bool[Array, " trees"], Float[Array, "trees leaf"], Float[Array, " time"]]:
    """Visit the trees in turn. Returns what was accepted, the new leaves and their total fit."""

    # XLA's CPU runtime runs a loop body of at most eight kernels without its scheduler, which is
    # twice as fast. Carrying the residual weighted, and returning one array, keeps it at eight.
    def visit(weighted: Array, item: tuple[Candidates, Array]) -> tuple[Array, Array]:
        tree, old = item
        without = weighted + row_precision * _look_up(old, tree.leaf[CURRENT])
        score = _sum_by_leaf(tree.leaf, without, len(old))
        mean = tree.variance * score
        gain = mean * score / 2
        accept = jnp.sum(gain[PROPOSED] - gain[CURRENT]) > tree.hurdle
        new = _chosen(accept, mean + tree.noise)
        weighted = without - row_precision * _look_up(new, _chosen(accept, tree.leaf))
        return weighted, jnp.where(jnp.arange(2)[:, None] == 0, new, accept)

    _, outcome = jax.lax.scan(visit, row_precision * residual, (candidates, leaves))
    leaves, accepted = outcome[:, 0], outcome[:, 1, 0] == 1
    # Summing afresh keeps rounding errors from building up over sweeps.
    by_tree = jax.vmap(_look_up)(leaves, jax.vmap(_chosen)(accepted, candidates.leaf))
    return accepted, leaves, jnp.ones(len(leaves), leaves.dtype) @ by_tree


def _sum_by_leaf(
    leaf: Int[Array, "*trees time"], values: Float[Array, " time"], leaves: int
) -> Float[Array, "*trees leaf"]:
    member = leaf[..., None, :] == jnp.arange(leaves, dtype=leaf.dtype)[:, None]
    return member.astype(values.dtype) @ values


def _look_up(values: Float[Array, " leaf"], leaf: Int[Array, " time"]) -> Float[Array, " time"]:
    return values.at[leaf].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _chosen(accept: Bool[Array, ""], pair: Array) -> Array:
    return jnp.where(accept, pair[PROPOSED], pair[CURRENT])
