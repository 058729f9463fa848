"""Bayesian backfitting: every tree of every equation, given all the others.

Proposals and random numbers do not depend on the residuals, so they are made for all trees at once.
What is left of a visit to a tree is a few small matrix-vector products.

The algorithm is that of Chipman, George and McCulloch (2010).
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, UInt32

from nlmacro.models.terms.forest.rowsets import indicators, pad_rows
from nlmacro.models.terms.forest.trees import UNUSED, Tree, propose, rows_by_leaf
from nlmacro.runtime.compiling import as_one_kernel
from nlmacro.sampling.equations import Precision, update_equations
from nlmacro.sampling.shrinkage import update_normal_scale

CUTS = 100
CURRENT, PROPOSED = 0, 1


class Rules(NamedTuple):
    """What a tree may split on."""

    exceeds: UInt32[Any, "regressor cut word"]
    """The set of rows above each threshold."""
    thresholds: Float[Any, "regressor cut"]
    """In units where each regressor runs from -0.5 to 0.5."""
    chances: Float[Any, "*n regressor"]
    """The prior probability that a split is on each, by equation if it differs."""
    fewest_rows: int | None = None
    """If given, the prior is cut down to the trees that have so many rows in every leaf."""


class Forests(NamedTuple):
    trees: Tree
    leaves: Float[Array, "n trees leaf"]
    """Their precision is that of the whole loop over trees."""
    total: Float[Array, "time n"]
    scale: Float[Array, " n"]
    """The prior standard deviation of the total."""


class Visit(NamedTuple):
    """All that the visit to one tree needs, apart from the residuals."""

    current: Tree
    proposed: Tree
    leaves: Float[Array, "*trees leaf"]
    normal: Float[Array, "*trees leaf"]
    hurdle: Float[Array, "*trees"]
    """The log marginal likelihood ratio above which the proposal is accepted."""


def update_forests(
    key: PRNGKeyArray,
    state: Forests,
    target: Float[Array, "time n"],
    rules: Rules,
    precision: Precision,
) -> Forests:
    """One Metropolis move and new leaf values for every tree."""

    def update(equation: tuple[Any, ...], *by_row: Array) -> tuple[tuple[Array, Array], Array]:
        visits, old, leaf_variance = equation
        padded = pad_rows(jnp.stack(by_row).astype(state.leaves.dtype))
        accepted, leaves, total = as_one_kernel(
            _backfit, visits, rules.exceeds, rules.fewest_rows, leaf_variance, *padded
        )
        return (accepted, leaves), total[: len(target)] - old

    *keys, latent_key = jax.random.split(key, 3)
    visits, count = _plan_visits(keys, state, rules.chances), state.leaves.shape[1]
    equations = visits, state.total.T, (state.scale**2 / count).astype(state.leaves.dtype)
    (accepted, leaves), residuals = update_equations(
        latent_key, update, equations, target - state.total, precision
    )
    trees = jax.tree.map(
        lambda a, b: jnp.where(accepted[..., None], a, b), visits.proposed, state.trees
    )
    return Forests(trees, leaves, target - residuals, state.scale)


def update_scales(
    key: PRNGKeyArray,
    state: Forests,
    target: Float[Array, "time n"],
    precision: Precision,
    width: Float[Array, " n"],
) -> Forests:
    """Each forest's half-normal scale: given its leaves, and then given the leaves over it.

    The first step moves a strong forest's scale and the second a weak one's (Yu and Meng, 2011).
    The data see only the sum of the trees' levels. So the first step integrates the rest of them
    out and then draws them anew, where single trees could trade levels only in tiny steps.
    """
    centred_key, level_key, normal_key, latent_key = jax.random.split(key, 4)
    (is_leaf, levels, spread), count = tree_levels(state), state.leaves.shape[1]
    within = state.leaves - levels[..., None]
    squares = jnp.sum(within**2, (1, 2), where=is_leaf) + levels.sum(1) ** 2 / spread.sum(1)
    freedom = is_leaf.sum((1, 2)) - count + 1
    scale = update_normal_scale(centred_key, state.scale, squares * count, freedom, width)
    drawn = scale[:, None] * jnp.sqrt(spread / count) * jax.random.normal(level_key, levels.shape)
    drawn += spread * ((levels - drawn).sum(1) / spread.sum(1))[:, None]
    leaves = jnp.where(is_leaf, within + drawn[..., None], state.leaves)

    def rescale(equation: tuple[Array, ...], score: Array, own: Array) -> tuple[Array, Array]:
        total, prior_precision, normal = equation
        curvature = own @ total**2
        variance = 1 / (curvature + prior_precision)
        factor = variance * (score @ total + curvature) + jnp.sqrt(variance) * normal
        return factor, (factor - 1) * total

    equations = state.total.T, (scale / width) ** 2, jax.random.normal(normal_key, scale.shape)
    factor, _ = update_equations(latent_key, rescale, equations, target - state.total, precision)
    leaves = (leaves * factor[:, None, None]).astype(state.leaves.dtype)
    return Forests(state.trees, leaves, state.total * factor, scale * jnp.abs(factor))


def tree_levels(
    state: Forests,
) -> tuple[Bool[Array, "n trees leaf"], Float[Array, "n trees"], Float[Array, "n trees"]]:
    """The slots that hold leaves, each tree's mean leaf, and its prior variance over a leaf's."""
    is_leaf = jnp.pad(state.trees.source != UNUSED, ((0, 0), (0, 0), (1, 0)), constant_values=True)
    return is_leaf, jnp.mean(state.leaves, 2, float, where=is_leaf), 1 / is_leaf.sum(axis=2)


def _plan_visits(keys: list[PRNGKeyArray], state: Forests, chances: Array) -> Visit:
    uniform_key, normal_key = keys
    uniform = jax.random.uniform(uniform_key, (*state.leaves.shape[:2], 5), jnp.float32)
    normal = jax.random.normal(normal_key, state.leaves.shape, jnp.float32)
    cdf = jnp.cumsum(chances, axis=-1).astype(jnp.float32)
    of_forest = jax.vmap(partial(propose, cuts=CUTS), (0, 0, None))
    propose_all = jax.vmap(of_forest, (0, 0, 0 if cdf.ndim > 1 else None))
    proposals, log_ratio = propose_all(state.trees, uniform[..., :4], cdf)
    hurdle = jnp.log1p(-uniform[..., 4]) - log_ratio
    return Visit(state.trees, proposals, state.leaves, normal, hurdle.astype(state.leaves.dtype))


def _backfit(
    visits: Visit,
    exceeds: UInt32[Array, "regressor cut word"],
    fewest_rows: int | None,
    prior_variance: Float[Array, ""],
    row_score: Float[Array, " time"],
    row_precision: Float[Array, " time"],
) -> tuple[Bool[Array, " trees"], Float[Array, "trees leaf"], Float[Array, " time"]]:
    """Visit one forest's trees in turn. Returns what was accepted, the leaves and their sum."""

    is_real = (row_precision > 0).astype(row_precision.dtype)

    def step(carry: tuple[Array, Array], visit: Visit) -> tuple[tuple, tuple]:
        weighted, total = carry
        rows = jnp.stack([rows_by_leaf(tree, exceeds) for tree in (visit.current, visit.proposed)])
        member = indicators(rows, row_score.dtype)
        without = weighted + row_precision * (visit.leaves @ member[CURRENT])
        score = member @ without
        variance = 1 / (member @ row_precision + 1 / prior_variance)
        evidence = leaf_evidence(score, variance)
        accept = jnp.sum(evidence[PROPOSED] - evidence[CURRENT]) > visit.hurdle
        if fewest_rows is not None:
            accept &= _are_large(visit.proposed, member[PROPOSED] @ is_real, fewest_rows)
        drawn = variance * score + jnp.sqrt(variance) * visit.normal
        new = jnp.where(jnp.arange(2)[:, None] == accept, drawn, 0)
        fit = new.ravel() @ member.reshape(new.size, -1)
        return (without - row_precision * fit, total + fit), (accept, new[CURRENT] + new[PROPOSED])

    # The total is summed afresh, so that rounding errors do not build up over sweeps.
    start = row_score, jnp.zeros_like(row_score)
    (_, total), (accepted, leaves) = jax.lax.scan(step, start, visits)
    return accepted, leaves, total


def _are_large(tree: Tree, counts: Float[Array, " leaf"], fewest_rows: int) -> Bool[Array, ""]:
    return jnp.all((counts >= fewest_rows) | jnp.pad(tree.source == UNUSED, (1, 0)))


def leaf_evidence(score: Array, variance: Array) -> Array:
    """A leaf's log marginal likelihood, from its weighted residual sum and posterior variance.

    The prior variance is left out, and cancels: both trees have the same number of leaf slots, and
    an unused slot counts as a leaf without rows.
    """
    return (jnp.log(variance) + variance * score**2) / 2
