"""Bayesian backfitting: every tree of every equation, given all the others.

Proposals and random numbers do not depend on the residuals, so they are made for all trees at once.
What is left of a visit to a tree is a few passes over the rows for each of its leaves.

The algorithm is that of Chipman, George and McCulloch (2010).
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Int8, PRNGKeyArray, UInt32

from nlmacro.models.terms.forest.partition import label_rows, map_leaves, values_by_row
from nlmacro.models.terms.forest.trees import UNUSED, Tree, propose, uniform_below
from nlmacro.runtime.compiling import as_one_kernel
from nlmacro.runtime.padding import entry
from nlmacro.sampling.equations import Precision, update_equations
from nlmacro.sampling.shrinkage import update_normal_scale

CUTS = 100
CURRENT, PROPOSED = 0, 1


class Rules(NamedTuple):
    """What a tree may split on."""

    bins: Int8[Any, "regressor time"]
    """How many thresholds each value exceeds."""
    thresholds: Float[Any, "regressor cut"]
    """In units where each regressor runs from -0.5 to 0.5."""
    chances: Float[Any, "*n regressor"]
    """The prior probability that a split is on each, by equation if it differs."""
    fewest_rows: int | None = None
    """If given, the prior is cut down to the trees that have so many rows in every leaf."""


class Forests(NamedTuple):
    trees: Tree
    leaves: Float[Array, "leaf n trees"]
    """Their precision is that of the whole loop over trees."""
    total: Float[Array, "time n"]
    scale: Float[Array, " n"]
    """The prior standard deviation of the total."""


class Visit(NamedTuple):
    """All that the visit to one tree needs, apart from the residuals."""

    current: Tree
    proposed: Tree
    size: Int[Array, "*trees"]
    """The splits of the larger."""
    proposed_size: Int[Array, "*trees"]
    leaves: Float[Array, "leaf *trees"]
    normal: Float[Array, "leaf *trees"]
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

    def update(equation: tuple[Array, ...], *by_row: Array) -> tuple[tuple[Array, Array], Array]:
        numbers, old, leaf_variance = equation
        given = (values.astype(state.leaves.dtype) for values in (leaf_variance, *by_row))
        accepted, leaves, total = _backfit(visits, numbers, rules, *given)
        return (accepted, leaves), total - old

    *keys, latent_key = jax.random.split(key, 3)
    visits, (_, n, count) = _plan_visits(keys, state, rules.chances), state.leaves.shape
    numbers = jnp.arange(n * count, dtype=jnp.uint32).reshape(n, count)
    equations = numbers, state.total.T, state.scale**2 / count
    (accepted, leaves), residuals = as_one_kernel(
        update_equations, latent_key, update, equations, target - state.total, precision
    )
    trees = jax.tree.map(
        lambda new, old: jnp.where(accepted.ravel(), new, old).reshape(-1, n, count),
        visits.proposed,
        visits.current,
    )
    return Forests(trees, jnp.moveaxis(leaves, 2, 0), target - residuals, state.scale)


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
    (is_leaf, levels, spread), count = tree_levels(state), state.leaves.shape[2]
    within = state.leaves - levels
    squares = jnp.sum(within**2, (0, 2), where=is_leaf) + levels.sum(1) ** 2 / spread.sum(1)
    freedom = is_leaf.sum((0, 2)) - count + 1
    scale = update_normal_scale(centred_key, state.scale, squares * count, freedom, width)
    drawn = scale[:, None] * jnp.sqrt(spread / count) * jax.random.normal(level_key, levels.shape)
    drawn += spread * ((levels - drawn).sum(1) / spread.sum(1))[:, None]
    leaves = jnp.where(is_leaf, within + drawn, state.leaves)

    def rescale(equation: tuple[Array, ...], score: Array, own: Array) -> tuple[Array, Array]:
        total, prior_precision, normal = equation
        curvature = own @ total**2
        variance = 1 / (curvature + prior_precision)
        factor = variance * (score @ total + curvature) + jnp.sqrt(variance) * normal
        return factor, (factor - 1) * total

    equations = state.total.T, (scale / width) ** 2, jax.random.normal(normal_key, scale.shape)
    factor, _ = as_one_kernel(
        update_equations, latent_key, rescale, equations, target - state.total, precision
    )
    leaves = (leaves * factor[:, None]).astype(state.leaves.dtype)
    return Forests(state.trees, leaves, state.total * factor, scale * jnp.abs(factor))


def tree_levels(
    state: Forests,
) -> tuple[Bool[Array, "leaf n trees"], Float[Array, "n trees"], Float[Array, "n trees"]]:
    """The slots that hold leaves, each tree's mean leaf, and its prior variance over a leaf's."""
    is_leaf = jnp.pad(state.trees.source != UNUSED, ((1, 0), (0, 0), (0, 0)), constant_values=True)
    return is_leaf, jnp.mean(state.leaves, 0, float, where=is_leaf), 1 / is_leaf.sum(axis=0)


def _plan_visits(keys: list[PRNGKeyArray], state: Forests, chances: Array) -> Visit:
    """For the trees of all equations, along one axis."""
    uniform_key, normal_key = keys
    trees, leaves = jax.tree.map(lambda field: field.reshape(len(field), -1), state[:2])
    # Apart, or XLA would make them anew in every operation that reads them.
    uniform = as_one_kernel(jax.random.uniform, uniform_key, (5, leaves.shape[1]), jnp.float32)
    normal = jax.random.normal(normal_key, leaves.shape, jnp.float32)
    variable = _choose_regressors(uniform[2].reshape(len(state.scale), -1), chances).ravel()
    proposals, log_ratio = propose(trees, uniform[:2], variable, uniform_below(uniform[3], CUTS))
    hurdle = jnp.log1p(-uniform[4]) - log_ratio
    size = jnp.maximum(trees.size, proposals.size)
    return Visit(trees, proposals, size, proposals.size, leaves, normal, hurdle)


def _choose_regressors(uniform: Float[Array, "n trees"], chances: Array) -> Int[Array, "n trees"]:
    cdf = jnp.cumsum(chances, axis=-1).astype(jnp.float32)[..., :-1]
    method = "compare_all" if cdf.shape[-1] < 32 else "scan"
    search = partial(jnp.searchsorted, side="right", method=method)
    return (jax.vmap(search) if cdf.ndim > 1 else search)(cdf, uniform).astype(jnp.int32)


def _backfit(
    visits: Visit,
    numbers: UInt32[Array, " trees"],
    rules: Rules,
    prior_variance: Float[Array, ""],
    row_score: Float[Array, " time"],
    row_precision: Float[Array, " time"],
) -> tuple[Bool[Array, " trees"], Float[Array, "trees leaf"], Float[Array, " time"]]:
    """Visit one forest's trees in turn. Returns what was accepted, the leaves and their sum."""

    is_real = (row_precision > 0).astype(row_precision.dtype)

    def step(carry: tuple[Array, Array], number: Array) -> tuple[tuple, tuple]:
        (weighted, total), visit = carry, entry(visits, number, axis=-1)
        labels = label_rows([visit.current, visit.proposed], visit.size, rules.bins)
        old_fit = values_by_row(visit.leaves, visit.size, labels[CURRENT])
        without = weighted + row_precision * old_fit

        def compare(leaf: Array) -> tuple[Float[Array, ""], Float[Array, " 2"]]:
            """This leaf's term of the log likelihood ratio, and its new value in either tree."""
            # XLA vectorises products in all its versions, and masked sums only in some.
            member = (labels == leaf.astype(labels.dtype)).astype(without.dtype)
            score = member @ without
            variance = 1 / (member @ row_precision + 1 / prior_variance)
            log_ratio = log_evidence_ratio(score, variance)
            if rules.fewest_rows is not None:
                is_small = _is_small((member @ is_real)[PROPOSED], rules.fewest_rows)
                log_ratio = jnp.where(is_small & (leaf <= visit.proposed_size), -jnp.inf, log_ratio)
            return log_ratio, variance * score + jnp.sqrt(variance) * entry(visit.normal, leaf)

        log_ratios, leaves = map_leaves(compare, visit.size, len(visit.leaves))
        accept = jnp.sum(log_ratios) > visit.hurdle
        new, rows = entry((leaves.T, labels), accept.astype(jnp.uint32))
        fit = values_by_row(new, visit.size, rows)
        return (without - row_precision * fit, total + fit), (accept, new)

    # The total is summed afresh, so that rounding errors do not build up over sweeps.
    start = row_score, jnp.zeros_like(row_score)
    (_, total), (accepted, leaves) = jax.lax.scan(step, start, numbers)
    return accepted, leaves, total


def _is_small(count: Array, fewest_rows: int) -> Array:
    return count < fewest_rows


def log_evidence_ratio(score: Float[Array, " 2"], variance: Float[Array, " 2"]) -> Array:
    """Of a proposed leaf to a current one, from weighted residual sums and posterior variances.

    The prior variance cancels. A leaf that one of the trees lacks counts as one without rows.
    """
    fit = variance * score**2
    return (jnp.log(variance[PROPOSED] / variance[CURRENT]) + fit[PROPOSED] - fit[CURRENT]) / 2
