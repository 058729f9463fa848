"""Bayesian backfitting: every tree of every equation, given all the others.

Proposals and random numbers do not depend on the residuals, so they are made for all trees at once.
What is left of a visit to a tree is a few small matrix-vector products.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, UInt32

from nlmacro.models.bart.rowsets import indicators, pad_rows
from nlmacro.models.bart.trees import Tree, propose, rows_by_leaf
from nlmacro.sampling.compiling import as_one_kernel
from nlmacro.sampling.equations import update_equations

CUTS = 100
CURRENT, PROPOSED = 0, 1


class Forests(NamedTuple):
    trees: Tree
    leaves: Float[Array, "n trees leaf"]
    """Their precision is that of the whole loop over trees."""
    fitted: Float[Array, "time n"]


class Visit(NamedTuple):
    """All that the visit to one tree needs, apart from the residuals."""

    current: Tree
    proposed: Tree
    leaves: Float[Array, "*trees leaf"]
    normal: Float[Array, "*trees leaf"]
    hurdle: Float[Array, "*trees"]
    """The log marginal likelihood ratio above which the proposal is accepted."""


def leaf_sd(trees: int) -> float:
    """Two prior standard deviations of a forest reach the ends of the data, -0.5 and 0.5."""
    return 0.25 / trees**0.5


def update_forests(
    key: PRNGKeyArray,
    state: Forests,
    y: Float[Array, "time n"],
    exceeds: UInt32[Array, "regressor cut word"],
    precision: Float[Array, "n n"],
    weights: Float[Array, " time"],
) -> Forests:
    """One Metropolis move and new leaf values for every tree. Errors have `weights * precision`."""

    def update(equation: tuple[Any, ...], surprise: Array) -> tuple[tuple[Array, Array], Array]:
        visits, fitted, own_precision = equation
        by_row = pad_rows(jnp.stack([surprise, own_precision * weights]).astype(state.leaves.dtype))
        accepted, leaves, total = as_one_kernel(_backfit, visits, exceeds, *by_row)
        return (accepted, leaves), total[: len(y)] - fitted

    visits = _plan_visits(key, state, len(exceeds))
    equations = (visits, state.fitted.T, jnp.diag(precision))
    (accepted, leaves), residuals = update_equations(update, equations, y - state.fitted, precision)
    trees = jax.tree.map(
        lambda a, b: jnp.where(accepted[..., None], a, b), visits.proposed, state.trees
    )
    return Forests(trees, leaves, y - residuals)


def _plan_visits(key: PRNGKeyArray, state: Forests, regressors: int) -> Visit:
    uniform_key, normal_key = jax.random.split(key)
    uniform = jax.random.uniform(uniform_key, (*state.leaves.shape[:2], 5), jnp.float32)
    normal = jax.random.normal(normal_key, state.leaves.shape, jnp.float32)
    propose_all = jax.vmap(jax.vmap(partial(propose, regressors=regressors, cuts=CUTS)))
    proposals, log_ratio = propose_all(state.trees, uniform[..., :4])
    hurdle = jnp.log1p(-uniform[..., 4]) - log_ratio
    return Visit(state.trees, proposals, state.leaves, normal, hurdle.astype(state.leaves.dtype))


def _backfit(
    visits: Visit,
    exceeds: UInt32[Array, "regressor cut word"],
    residual: Float[Array, " time"],
    row_precision: Float[Array, " time"],
) -> tuple[Bool[Array, " trees"], Float[Array, "trees leaf"], Float[Array, " time"]]:
    """Visit one forest's trees in turn. Returns what was accepted, the leaves and their sum."""
    prior_variance = leaf_sd(len(visits.leaves)) ** 2

    def step(carry: tuple[Array, Array], visit: Visit) -> tuple[tuple, tuple]:
        weighted, total = carry
        rows = jnp.stack([rows_by_leaf(tree, exceeds) for tree in (visit.current, visit.proposed)])
        member = indicators(rows, residual.dtype)
        without = weighted + row_precision * (visit.leaves @ member[CURRENT])
        score = member @ without
        variance = 1 / (member @ row_precision + 1 / prior_variance)
        evidence = leaf_evidence(score, variance)
        accept = jnp.sum(evidence[PROPOSED] - evidence[CURRENT]) > visit.hurdle
        drawn = variance * score + jnp.sqrt(variance) * visit.normal
        new = jnp.where(jnp.arange(2)[:, None] == accept, drawn, 0)
        fit = new.ravel() @ member.reshape(new.size, -1)
        return (without - row_precision * fit, total + fit), (accept, new[CURRENT] + new[PROPOSED])

    # The total is summed afresh, so that rounding errors do not build up over sweeps.
    start = row_precision * residual, jnp.zeros_like(residual)
    (_, total), (accepted, leaves) = jax.lax.scan(step, start, visits)
    return accepted, leaves, total


def leaf_evidence(score: Array, variance: Array) -> Array:
    """A leaf's log marginal likelihood, from its weighted residual sum and posterior variance.

    The prior variance is left out, and cancels: both trees have the same number of leaf slots, and
    an unused slot counts as a leaf without rows.
    """
    return (jnp.log(variance) + variance * score**2) / 2
