"""Gibbs steps on several terms at once.

Two terms can fit the same function, as a forest can a line. Given each other, they trade it only by
a fraction of the smallest error at a time. Blocking them removes that (Liu, Wong and Kong, 1994).
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from nlmacro.models.terms.base import Level, TermSampler
from nlmacro.sampling.equations import Precision, score_of
from nlmacro.sampling.regression import cross_products, draw_deviations


def trade_levels(
    key: PRNGKeyArray, terms: Sequence[TermSampler], states: Sequence[PyTree]
) -> tuple[PyTree, ...]:
    """Draw the terms' constants from their priors given their sum, which is all the data see."""
    if len(levels := _levels(terms, states)) < 2:
        return tuple(states)
    old = jnp.stack([level.deviation for level in levels.values()])
    variances = jnp.stack([level.variance for level in levels.values()])
    changes = jnp.sqrt(variances) * jax.random.normal(key, old.shape) - old
    changes -= variances / variances.sum(axis=0) * changes.sum(axis=0)
    moved = {at: levels[at].move(change) for at, change in zip(levels, changes, strict=True)}
    return tuple(moved.get(at, state) for at, state in enumerate(states))


def draw_jointly(
    key: PRNGKeyArray,
    terms: Sequence[TermSampler],
    states: Sequence[PyTree],
    residuals: Float[Array, "time n"],
    precision: Precision,
) -> tuple[PyTree, ...]:
    """Draw all terms' coefficients in one equation.

    It is likely to be one whose smaller term is large beside its error. The step changes neither
    prior variances nor errors, so the choice may depend on them.
    """
    if len(levels := _levels(terms, states)) < 2:
        return tuple(states)
    choice_key, block_key, normal_key = jax.random.split(key, 3)
    smaller = jnp.min(jnp.stack([level.variance for level in levels.values()]), axis=0)
    own_precision = jnp.einsum("mii,mt->i", *precision)
    equation = jax.random.categorical(choice_key, jnp.log(smaller * own_precision))
    blocks = {
        at: block
        for at in levels
        if (block := terms[at].block(jax.random.fold_in(block_key, at), states[at], equation))
    }
    x, old, sd = map(jnp.hstack, zip(*(block[:3] for block in blocks.values()), strict=True))
    gram = cross_products(x, precision.own(equation))
    score = score_of(residuals.T, precision, equation) @ x + gram @ old
    new = draw_deviations(jax.random.normal(normal_key, old.shape), gram, score, sd)
    changes = jnp.split(new - old, np.cumsum([len(block.sd) for block in blocks.values()])[:-1])
    moved = {at: blocks[at].move(change) for at, change in zip(blocks, changes, strict=True)}
    return tuple(moved.get(at, state) for at, state in enumerate(states))


def _levels(terms: Sequence[TermSampler], states: Sequence[PyTree]) -> dict[int, Level]:
    found = (term.level(state) for term, state in zip(terms, states, strict=True))
    return {at: level for at, level in enumerate(found) if level is not None}
