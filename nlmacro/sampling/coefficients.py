"""The coefficient matrix of a system of regressions, under a shrinkage prior.

One equation given the others' errors can hardly move when errors are highly correlated. So a small
system is drawn whole, and so is a large one that suits `kronecker.py`. Any other is drawn in blocks
that cut across each other: each equation, each regressor in all equations, and the combinations of
equations whose errors are uncorrelated.

An equation's conditional is the corrected one of Carriero, Chan, Clark and Marcellino (2022).
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from nlmacro.sampling.equations import Information
from nlmacro.sampling.kronecker import NearlyKronecker, draw_change
from nlmacro.sampling.regression import (
    Candidates,
    draw_deviations,
    draw_with_local_scales,
    log_evidence,
)
from nlmacro.sampling.shrinkage import (
    draw_signed_scale,
    update_overall_given_products,
    update_scale,
)

# The most coefficients that are drawn at once.
WHOLE_SYSTEM = 400
# A local scale from about this size has switched its coefficient on.
LARGE_LOCAL = 10.0


class Shrinkage(NamedTuple):
    """Coefficient (i, j) is Gaussian around `mean`, and its sd is `base_sd` times its scales.

    Each group shares a half-Cauchy scale. A horseshoe adds one for each coefficient.
    """

    mean: Float[Any, "n k"]
    base_sd: Float[Any, "n k"]
    """Zero leaves a regressor out."""
    groups: Bool[Any, "group n k"]
    """A coefficient is in one at most."""
    has_local: Bool[Any, "n k"] | None
    """The same for all members of a group."""
    form: NearlyKronecker | None = None
    """If the standard deviations are like that, whatever the groups' scales."""

    def sd(self, overall: Float[Array, " group"], local: Float[Array, "n k"]) -> Array:
        shared = jnp.prod(jnp.where(self.groups, overall[:, None, None], 1), axis=0)
        return self.base_sd * shared * local


class Coefficients(NamedTuple):
    values: Float[Any, "n k"]
    overall: Float[Any, " group"]
    local: Float[Any, "n k"]
    """One where a coefficient has none."""
    decay: Any = None
    """Of a Minnesota prior, if it is learnt. `decay.py` updates it, and nothing here keeps it."""


class _Block(NamedTuple):
    """What a draw of some coefficients needs of each, and changes."""

    deviation: Array
    local: Array
    shared_sd: Array
    has_local: Array | None


def update_coefficients(
    key: PRNGKeyArray,
    state: Coefficients,
    prior: Shrinkage,
    information: Information,
    swaps: bool = False,
) -> tuple[Coefficients, Information]:
    """The coefficients with their local scales, then the groups' scales.

    `swaps` is for regressors that may be nearly collinear: see `_swap_scales`.
    """
    value_key, scale_key = jax.random.split(key)
    new = _update_values(value_key, state, prior, information, swaps)
    return _update_overall(scale_key, new, prior, information.moved(new.values - state.values))


def _update_values(
    key: PRNGKeyArray, state: Coefficients, prior: Shrinkage, information: Information, swaps: bool
) -> Coefficients:
    order_key, *keys = jax.random.split(key, 4)
    shared_sd = prior.sd(state.overall, jnp.ones_like(state.local))
    block = _Block(state.values - prior.mean, state.local, shared_sd, prior.has_local)
    if prior.has_local is not None:  # the order decides which rivals are integrated out
        rows, columns = map(_shuffled, jax.random.split(order_key), state.values.shape)
        block = jax.tree.map(lambda leaf: leaf[rows][:, columns], block)
        information = Information(
            information.rows[:, rows][:, :, rows],
            information.columns[:, columns][:, :, columns],
            information.score[rows][:, columns],
        )
    if state.values.size <= WHOLE_SYSTEM or len(state.values) == 1:
        block = _draw_whole(keys[0], block, information, swaps)
    elif prior.form and prior.has_local is None and len(information.rows) == 1:
        overall, group = jnp.asarray(state.overall), prior.form.group
        scale = None if group is None else overall[group]
        change, scale = draw_change(
            keys[0], block.deviation, shared_sd, scale, prior.form, information
        )
        overall = overall if group is None else overall.at[group].set(scale)
        return Coefficients(state.values + change, overall, state.local)
    else:
        block, information = _draw_by_row(keys[0], block, information)
        if prior.has_local is None:
            block, information = _draw_by_direction(keys[1], block, information)
        across = _draw_by_row(keys[2], jax.tree.map(jnp.transpose, block), information.transposed)
        block = jax.tree.map(jnp.transpose, across[0])
    deviation, local = block[:2]
    if prior.has_local is not None:
        deviation, local = (part[rows.argsort()][:, columns.argsort()] for part in block[:2])
    return Coefficients(prior.mean + deviation, state.overall, local)


def _shuffled(key: PRNGKeyArray, count: int) -> Array:
    return jax.random.uniform(key, (count,), jnp.float32).argsort()


def _draw_whole(key: PRNGKeyArray, block: _Block, information: Information, swaps: bool) -> _Block:
    (swap_key, key), shape, size = (
        jax.random.split(key),
        block.deviation.shape,
        block.deviation.size,
    )
    gram = jnp.einsum("mij,mkl->ikjl", information.rows, information.columns).reshape(size, size)
    flat, score = jax.tree.map(jnp.ravel, block), information.score.ravel()
    if swaps and flat.has_local is not None:
        flat = _swap_scales(swap_key, flat, gram, score + gram @ flat.deviation, shape[1])
    drawn = _draw_block(_random_numbers(key, flat), flat, gram, score)
    return jax.tree.map(lambda leaf: leaf.reshape(shape), drawn)


def _swap_scales(key: PRNGKeyArray, block: _Block, gram: Array, score: Array, width: int) -> _Block:
    """Metropolis steps that exchange two local scales of an equation, with no coefficient given.

    One of two collinear regressors can so take over from the other without both being switched on,
    which a sparse prior all but forbids. A scale's chance to be picked moves with it, so the
    proposal is symmetric. The coefficients are void until they are drawn again.
    """
    place, movable = jnp.arange(len(score)), jnp.asarray(block.has_local)

    def pick(uniform: Array, weights: Array) -> Array:
        total = jnp.cumsum(weights)
        return jnp.sum(total[:-1] <= uniform * total[-1])

    def step(old: tuple[Array, Array], uniform: Array) -> tuple[tuple[Array, Array], None]:
        local, evidence = old
        one = pick(uniform[0], movable / (1 + (LARGE_LOCAL / local) ** 2))
        other = pick(uniform[1], movable & (place // width == one // width))
        local = jnp.select([place == one, place == other], [local[other], local[one]], local)
        new = local, log_evidence(gram, score, block.shared_sd * local)
        return jax.tree.map(
            partial(jnp.where, new[1] - evidence > jnp.log(uniform[2])), new, old
        ), None

    # Each takes a factorisation, so a large block gets fewer.
    uniforms = jax.random.uniform(key, (min(max(WHOLE_SYSTEM // len(score), 2), 8), 3))
    start = block.local, log_evidence(gram, score, block.shared_sd * block.local)
    return block._replace(local=jax.lax.scan(step, start, uniforms)[0][0])


def _draw_by_row(
    key: PRNGKeyArray, block: _Block, information: Information
) -> tuple[_Block, Information]:
    def step(score: Array, item: tuple[Any, ...]) -> tuple[Array, _Block]:
        i, random, old = item
        loadings = information.rows[:, i]
        gram = jnp.tensordot(loadings[:, i], information.columns, 1)
        new = _draw_block(random, old, gram, score[i])
        return score - loadings.T @ (information.columns @ (new.deviation - old.deviation)), new

    items = jnp.arange(len(block.deviation)), _random_numbers(key, block), block
    score, block = jax.lax.scan(step, information.score, items)
    return block, information._replace(score=score)


def _draw_by_direction(
    key: PRNGKeyArray, block: _Block, information: Information
) -> tuple[_Block, Information]:
    """Add to all equations at once, in proportion to an eigenvector of the errors' precision.

    Were the prior's sds a row's factor times a column's, these draws would be independent. The
    Minnesota prior is like that apart from own lags.
    """
    is_free = jnp.all(block.shared_sd > 0, axis=0)  # a column that some equation lacks stays
    sd = jnp.where(is_free, block.shared_sd, 1)
    prior_precision, units = sd**-2, jnp.exp(jnp.log(sd).mean(axis=1))
    average = jnp.tensordot(jnp.trace(information.columns, axis1=1, axis2=2), information.rows, 1)
    directions = jnp.linalg.eigh(average * jnp.outer(units, units))[1].T * units

    def step(carry: tuple[Array, Array], item: tuple[Array, Array]) -> tuple[tuple, None]:
        (deviation, score), (direction, normal) = carry, item
        loadings = information.rows @ direction
        gram = jnp.tensordot(loadings @ direction, information.columns, 1)
        gradient = direction @ (score - prior_precision * deviation)
        change = draw_deviations(
            normal, gram, gradient, is_free / (direction**2 @ prior_precision) ** 0.5
        )
        score -= loadings.T @ (information.columns @ change)
        return (deviation + jnp.outer(direction, change), score), None

    items = directions, jax.random.normal(key, block.deviation.shape)
    deviation, score = jax.lax.scan(step, (block.deviation, information.score), items)[0]
    return block._replace(deviation=deviation), information._replace(score=score)


def _random_numbers(key: PRNGKeyArray, block: _Block) -> tuple[Array, Candidates | None]:
    normal_key, candidate_key = jax.random.split(key)
    normal = jax.random.normal(normal_key, block.deviation.shape)
    if block.has_local is None:
        return normal, None
    return normal, Candidates.around(candidate_key, block.local, block.has_local)


def _draw_block(
    random: tuple[Array, Candidates | None], block: _Block, gram: Array, score: Array
) -> _Block:
    normal, candidates = random
    regression = normal, gram, score + gram @ block.deviation, block.shared_sd * block.local
    if candidates is None:
        return block._replace(deviation=draw_deviations(*regression))
    deviation, local = draw_with_local_scales(*regression, candidates)
    return block._replace(deviation=deviation, local=local)


def _update_overall(
    key: PRNGKeyArray, state: Coefficients, prior: Shrinkage, information: Information
) -> tuple[Coefficients, Information]:
    """Each group's scale given its coefficients, then given those divided by it.

    Either alone is slow with thousands of coefficients; Yu and Meng (2011) interweave them.
    """
    centred_key, product_key, rescale_key = jax.random.split(key, 3)
    (values, overall, local, _), groups = state, jnp.asarray(prior.groups)
    if not len(groups):
        return state, information
    sd = prior.sd(jnp.ones_like(overall), local)
    squares = jnp.sum(
        ((values - prior.mean) / sd) ** 2 * jnp.ones(groups.shape), (1, 2), where=groups
    )
    overall = update_scale(centred_key, overall, squares, groups.sum(axis=(1, 2)))
    if prior.has_local is not None:
        moved, local = update_overall_given_products(
            product_key, overall, local, groups & prior.has_local
        )
        # Without local scales to make up for it, the move would change the coefficients' prior.
        overall = jnp.where((groups & ~prior.has_local).any(axis=(1, 2)), overall, moved)

    def rescale(carry: tuple[Array, Information], item: tuple[Array, ...]) -> tuple[tuple, Array]:
        (values, information), (key, scale, members) = carry, item
        shape = members * (values - prior.mean) / scale
        pulled = information.times(shape)
        curvature = jnp.vdot(shape, pulled)
        score = jnp.vdot(shape, information.score) + curvature * scale
        new = draw_signed_scale(key, scale, curvature, score)
        moved = information._replace(score=information.score - (new - scale) * pulled)
        return (values + (new - scale) * shape, moved), jnp.abs(new)

    items = jax.random.split(rescale_key, len(groups)), overall, groups
    (values, information), overall = jax.lax.scan(rescale, (values, information), items)
    return Coefficients(values, overall, local), information
