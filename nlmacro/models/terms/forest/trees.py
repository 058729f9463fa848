"""One regression tree as the sampler holds it, its prior, and the four moves on it.

A tree is the list of its splits, parents before children. It starts as leaf 0. Split k divides leaf
`source[k]`: rows that go left keep that label, and rows that go right become leaf k + 1.

The prior and the moves are those of Chipman, George and McCulloch (1998).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, UInt32

ALPHA, BETA = 0.95, 2.0
UNUSED = -1
GROW, PRUNE, CHANGE, SWAP = range(4)
# As in Chipman, George and McCulloch (2010), then shared out among the moves that a tree allows.
MOVE_WEIGHTS = (0.25, 0.25, 0.40, 0.10)


class Tree(NamedTuple):
    """Slots for splits. The unused ones come last, and have `source == UNUSED`."""

    source: Int[Array, "*trees slot"]
    depth: Int[Array, "*trees slot"]
    variable: Int[Array, "*trees slot"]
    cut: Int[Array, "*trees slot"]


def split_probability(depth: Array) -> Array:
    """The prior probability that a node at this depth splits."""
    return ALPHA / (1.0 + depth) ** BETA


def rows_by_leaf(
    tree: Tree, exceeds: UInt32[Array, "regressor cut word"]
) -> UInt32[Array, "leaf word"]:
    """The set of rows in each leaf, given the set that exceeds each cutpoint."""

    def split(slot: Array, rows: Array) -> Array:
        source = tree.source[slot]
        right = rows[source] & exceeds[tree.variable[slot], tree.cut[slot]]
        put = jax.lax.dynamic_update_index_in_dim
        return put(put(rows, rows[source] ^ right, source, 0), right, slot + 1, 0)

    empty = jnp.zeros((len(tree.source), exceeds.shape[-1]), exceeds.dtype)
    return jax.lax.fori_loop(
        0, jnp.sum(tree.source != UNUSED), split, jnp.vstack([~empty[0], empty])
    )


def propose(
    tree: Tree, uniform: Float[Array, " 4"], regressor_cdf: Float[Array, " regressor"], cuts: int
) -> tuple[Tree, Float[Array, ""]]:
    """A new tree, and the log of its prior ratio times its proposal ratio.

    New rules come from their prior, which is the same at every node. They cancel from
    the ratio, and change and swap, which keep the tree's shape, are symmetric.
    """
    slot = jnp.arange(len(tree.source), dtype=jnp.int32)
    size = jnp.sum(tree.source != UNUSED, dtype=jnp.int32)
    move = _choose_move(uniform[0], size, len(slot))
    method = "compare_all" if len(regressor_cdf) <= 32 else "scan"
    variable = jnp.searchsorted(regressor_cdf[:-1], uniform[1], "right", method=method).astype(
        jnp.int32
    )
    cut = _below(uniform[2], cuts)

    # Grow picks a leaf, prune a twig, change any split, and swap any split but the root.
    twigs = _twigs(tree)
    twig_count = jnp.sum(twigs, dtype=jnp.int32)
    pick = _below(uniform[3], jnp.select(_is(move), [size + 1, twig_count, size], size - 1))
    rank = jnp.sum(twigs & (slot < slot[:, None]), axis=1, dtype=jnp.int32)
    twig = _largest(slot, twigs & (rank == pick))
    leaf_depth = _largest(tree.depth, _borders(tree, pick)) + 1

    grown = _put(tree, slot == size, Tree(pick, leaf_depth, variable, cut))
    changed = _put(tree, slot == pick, tree._replace(variable=variable, cut=cut))
    options = (grown, _prune(tree, twig), changed, _swap(tree, pick + 1))
    proposal = jax.tree.map(lambda *field: jnp.select(_is(move), field[:3], field[3]), *options)

    grows = move == GROW
    log_growth = _log_growth_ratio(
        depth=jnp.where(grows, leaf_depth, _largest(tree.depth, slot == twig)),
        size=jnp.where(grows, size, size - 1),
        twigs=jnp.where(grows, jnp.sum(_twigs(grown)), twig_count),
        slots=len(slot),
    )
    return proposal, jnp.select([grows, move == PRUNE], [log_growth, -log_growth], 0.0)


def _log_growth_ratio(depth: Array, size: Array, twigs: Array, slots: int) -> Array:
    """For splitting a leaf of a tree with `size` splits, which then has `twigs` twigs."""
    splits, child_splits = split_probability(depth), split_probability(depth + 1)
    prior = splits * (1 - child_splits) ** 2 / (1 - splits)
    forward = _move_probabilities(size, slots)[GROW] / (size + 1)
    backward = _move_probabilities(size + 1, slots)[PRUNE] / twigs
    return jnp.log(prior * backward / forward)


def _move_probabilities(size: Array, slots: int) -> list[Array]:
    allowed = (size < slots, size >= 1, size >= 1, size >= 2)
    weights = [weight * ok for weight, ok in zip(MOVE_WEIGHTS, allowed, strict=True)]
    return [weight / sum(weights) for weight in weights]


def _choose_move(uniform: Array, size: Array, slots: int) -> Array:
    grow, prune, change, _ = _move_probabilities(size, slots)
    below = [uniform < grow, uniform < grow + prune, (uniform < grow + prune + change) | (size < 2)]
    return jnp.select(below, [GROW, PRUNE, CHANGE], SWAP)


def _prune(tree: Tree, twig: Array) -> Tree:
    """Drop a split. Later splits move down a slot, and their leaves down a label."""
    slot = jnp.arange(len(tree.source))
    following = jax.tree.map(lambda field: jnp.pad(field[1:], (0, 1)), tree)
    source = jnp.where(slot == slot[-1], UNUSED, following.source - (following.source > twig))
    return _put(tree, slot >= twig, following._replace(source=source))


def _swap(tree: Tree, child: Array) -> Tree:
    """Exchange the rules of a split and its parent."""
    slot = jnp.arange(len(tree.source))
    is_child = slot == child
    above = _borders(tree, _largest(tree.source, is_child)) & (slot < child)
    is_parent = slot == _largest(slot, above)

    def exchange(field: Array) -> Array:
        of_parent, of_child = _largest(field, is_parent), _largest(field, is_child)
        return jnp.select([is_child, is_parent], [of_parent, of_child], field)

    return tree._replace(variable=exchange(tree.variable), cut=exchange(tree.cut))


def _borders(tree: Tree, leaf: Array) -> Bool[Array, " slot"]:
    """The splits that had this leaf's label on one of their sides."""
    label = jnp.arange(1, len(tree.source) + 1)
    return (tree.source != UNUSED) & ((tree.source == leaf) | (label == leaf))


def _twigs(tree: Tree) -> Bool[Array, " slot"]:
    """The splits whose two children are leaves."""
    slot = jnp.arange(len(tree.source))
    split_again = jax.vmap(_borders, (None, 0))(tree, tree.source) & (slot < slot[:, None])
    return (tree.source != UNUSED) & ~jnp.any(split_again, axis=0)


def _is(move: Array) -> list[Array]:
    return [move == GROW, move == PRUNE, move == CHANGE]


def _below(uniform: Array, count: Array | int) -> Array:
    """A uniform choice among 0, ..., count - 1."""
    return jnp.minimum((uniform * count).astype(jnp.int32), count - 1)


def _largest(values: Array, where: Array) -> Array:
    """The largest marked value, or -1. On a few slots this is much cheaper than indexing."""
    return jnp.max(jnp.where(where, values, -1))


def _put(tree: Tree, where: Array, other: Tree) -> Tree:
    return jax.tree.map(lambda old, new: jnp.where(where, new, old), tree, other)
