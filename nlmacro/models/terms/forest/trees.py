"""One regression tree as the sampler holds it, its prior, and the four moves on it.

A tree is the list of its splits, parents before children. It starts as leaf 0. Split k divides leaf
`source[k]`: rows that go left keep that label, and rows that go right become leaf k + 1.

Slots are the first axis, so that each operation runs along many trees.

The prior and the moves are those of Chipman, George and McCulloch (1998).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from nlmacro.runtime.compiling import as_one_kernel

ALPHA, BETA = 0.95, 2.0
UNUSED = -1
GROW, PRUNE, CHANGE, SWAP = range(4)
# As in Chipman, George and McCulloch (2010), then shared out among the moves that a tree allows.
MOVE_WEIGHTS = (0.25, 0.25, 0.40, 0.10)


class Tree(NamedTuple):
    """Slots for splits. The unused ones come last, and have `source == UNUSED`."""

    source: Int[Array, "slot *trees"]
    depth: Int[Array, "slot *trees"]
    variable: Int[Array, "slot *trees"]
    cut: Int[Array, "slot *trees"]

    @property
    def size(self) -> Int[Array, "*trees"]:
        """The number of splits."""
        return _count(self.source != UNUSED)


def split_probability(depth: Array) -> Array:
    """The prior probability that a node at this depth splits."""
    return ALPHA / (1.0 + depth) ** BETA


def propose(
    tree: Tree,
    uniform: Float[Array, "2 trees"],
    variable: Int[Array, " trees"],
    cut: Int[Array, " trees"],
) -> tuple[Tree, Float[Array, " trees"]]:
    """New trees, and the log of their prior ratio times their proposal ratio.

    The new rule comes from its prior, which is the same at every node. It cancels from
    the ratio, and change and swap, which keep the tree's shape, are symmetric.

    The choices are kernels of their own. XLA would otherwise make them anew for each slot of each
    field, in loops too tangled to vectorise.
    """
    slot, size = _slots(tree), tree.size
    move = as_one_kernel(_choose_move, uniform[0], size, len(slot))
    grows, prunes, changes, swaps = (move == kind for kind in (GROW, PRUNE, CHANGE, SWAP))

    # Grow picks a leaf, prune a twig, change any split, and swap any split but the root.
    twigs = _twigs(tree)
    twig_count = _count(twigs)
    pick = as_one_kernel(
        uniform_below, uniform[1], jnp.where(prunes, twig_count, size + grows - swaps)
    )
    rank = as_one_kernel(lambda: _count(twigs[:, None] & (slot[:, None] < slot)))
    twig = _largest(slot, twigs & (rank == pick))
    is_parent = slot == _largest(slot, _borders(tree, pick))
    leaf_depth = _largest(tree.depth, is_parent) + 1

    proposal = _put(tree, prunes & (slot >= twig), _moved_down(tree, twig))
    proposal = _put(proposal, grows & (slot == size), Tree(pick, leaf_depth, variable, cut))
    proposal = _put(proposal, changes & (slot == pick), tree._replace(variable=variable, cut=cut))
    proposal = _put(proposal, swaps, _swap(tree, pick + 1))

    log_growth = _log_growth_ratio(
        depth=jnp.where(grows, leaf_depth, _largest(tree.depth, slot == twig)),
        size=size - prunes,
        twigs=twig_count + grows - _count(grows & twigs & is_parent),
        slots=len(slot),
    )
    return proposal, jnp.where(grows, log_growth, jnp.where(prunes, -log_growth, 0))


def uniform_below(uniform: Array, count: Array | int) -> Array:
    """A uniform choice among 0, ..., count - 1."""
    return jnp.minimum((uniform * count).astype(jnp.int32), count - 1)


def _log_growth_ratio(depth: Array, size: Array, twigs: Array, slots: int) -> Array:
    """For splitting a leaf of a tree with `size` splits, which then has `twigs` twigs."""
    depth = depth.astype(jnp.float32)
    splits, child_splits = split_probability(depth), split_probability(depth + 1)
    prior = splits * (1 - child_splits) ** 2 / (1 - splits)
    forward = _move_probabilities(size, slots)[GROW] / (size + 1)
    backward = _move_probabilities(size + 1, slots)[PRUNE] / twigs
    return jnp.log(prior * backward / forward)


def _move_probabilities(size: Array, slots: int) -> list[Array]:
    allowed = (size < slots, size >= 1, size >= 1, size >= 2)
    weights = [jnp.float32(weight) * ok for weight, ok in zip(MOVE_WEIGHTS, allowed, strict=True)]
    return [weight / sum(weights) for weight in weights]


def _choose_move(uniform: Array, size: Array, slots: int) -> Array:
    grow, prune, change, _ = _move_probabilities(size, slots)
    is_change = (uniform < grow + prune + change) | (size < 2)
    keeps_shape = jnp.where(is_change, jnp.int32(CHANGE), SWAP)
    return jnp.where(uniform < grow, GROW, jnp.where(uniform < grow + prune, PRUNE, keeps_shape))


def _moved_down(tree: Tree, twig: Array) -> Tree:
    """Each slot's successor, with the labels that are left when this twig is pruned."""
    following = jax.tree.map(
        lambda field: jnp.pad(field[1:], ((0, 1), (0, 0)), constant_values=UNUSED), tree
    )
    return following._replace(source=following.source - (following.source > twig))


def _swap(tree: Tree, child: Array) -> Tree:
    """Exchange the rules of a split and its parent."""
    slot = _slots(tree)
    is_child = slot == child
    above = _borders(tree, _largest(tree.source, is_child)) & (slot < child)
    is_parent = slot == _largest(slot, above)

    def exchange(field: Array) -> Array:
        of_parent, of_child = _largest(field, is_parent), _largest(field, is_child)
        return jnp.where(is_child, of_parent, jnp.where(is_parent, of_child, field))

    return tree._replace(variable=exchange(tree.variable), cut=exchange(tree.cut))


def _borders(tree: Tree, leaf: Array) -> Bool[Array, "*leaves slot trees"]:
    """The splits that had this leaf's label on one of their sides."""
    return (tree.source != UNUSED) & ((tree.source == leaf) | (_slots(tree) + 1 == leaf))


def _twigs(tree: Tree) -> Bool[Array, "slot trees"]:
    """The splits whose two children are leaves."""
    slot = _slots(tree)
    split_again = _borders(tree, tree.source[:, None]) & (slot < slot[:, None])
    return (tree.source != UNUSED) & (_count(split_again) == 0)


def _slots(tree: Tree) -> Int[Array, "slot 1"]:
    return jnp.arange(len(tree.source), dtype=jnp.int32)[:, None]


def _count(marks: Array) -> Array:
    return jnp.sum(marks, axis=0, dtype=jnp.int32)


def _largest(values: Array, where: Array) -> Array:
    """The largest marked value, or -1. On a few slots this is much cheaper than indexing."""
    return jnp.max(jnp.where(where, values, -1), axis=0)


def _put(tree: Tree, where: Array, other: Tree) -> Tree:
    return jax.tree.map(lambda old, new: jnp.where(where, new, old), tree, other)
