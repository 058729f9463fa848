"""Forests as they are stored: the nodes of an equation's trees in one list, level by level.

The roots come first. The children of the j-th node that splits are at `trees + 2 j` (left) and the
place after it (right), so no pointers are kept. A row goes right if it exceeds the threshold.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from nlmacro.models.terms.forest.backfit import CUTS
from nlmacro.models.terms.forest.trees import split_probability

PADDING, LEAF = 0, -1


class Nodes(NamedTuple):
    """One forest."""

    regressor: Int[Array, " node"]
    """A split's regressor, counted from 1. Otherwise LEAF, or PADDING after the last node."""
    value: Float[Array, " node"]
    """The threshold of a split, or the value of a leaf."""


def pack_forests(
    source: Int[np.ndarray, "forest trees slot"],
    variable: Int[np.ndarray, "forest trees slot"],
    cut: Int[np.ndarray, "forest trees slot"],
    leaves: Float[np.ndarray, "forest trees leaf"],
) -> tuple[np.ndarray, np.ndarray]:
    """The `regressor` and `value` arrays, (forest, node), of forests in the sampler's form.

    The value of a split is still the number of its cutpoint.
    """
    forests, trees, slots = source.shape
    pending = source.reshape(-1, slots).copy()
    tree = np.arange(forests * trees)
    label = np.zeros(len(tree), source.dtype)
    regressor = np.zeros((forests, trees * (2 * slots + 1)), np.int16)
    value = np.zeros(regressor.shape, np.float32)
    filled = np.zeros(forests, int)
    while len(tree):
        # A node is split by the first split not yet placed whose source is its label.
        slot = np.argmax(pending[tree] == label[:, None], axis=1)
        at = tree * slots + slot
        splits = pending.ravel()[at] == label
        forest = tree // trees
        level_size = np.bincount(forest, minlength=forests)
        place = np.arange(len(tree)) + (filled - np.cumsum(level_size) + level_size)[forest]
        regressor[forest, place] = np.where(splits, variable.ravel()[at] + 1, LEAF)
        leaf_value = leaves.ravel()[tree * (slots + 1) + label]
        value[forest, place] = np.where(splits, cut.ravel()[at], leaf_value)
        filled += level_size
        pending.ravel()[at[splits]] = -1
        tree = np.repeat(tree[splits], 2)
        label = np.column_stack([label[splits], slot[splits] + 1]).ravel().astype(source.dtype)
    return regressor[:, : filled.max()].copy(), value[:, : filled.max()].copy()


def left_children(nodes: Nodes, trees: int) -> Int[Array, " node"]:
    """Where each split's left child is. A leaf is given its own place."""
    splits = nodes.regressor > 0
    rank = jnp.cumsum(splits, dtype=jnp.int32) - 1
    return jnp.where(splits, trees + 2 * rank, jnp.arange(len(splits), dtype=jnp.int32))


def walk(
    nodes: Nodes, x: Float[Array, "row regressor"], trees: int, depth: int
) -> Float[Array, " row"]:
    """A forest's value, by walking down each tree. Plain and differentiable, but slow."""
    left = left_children(nodes, trees)

    def descend(_: int, at: Array) -> Array:
        regressor = nodes.regressor[at]
        goes_right = jnp.take_along_axis(x, regressor - 1, axis=1) > nodes.value[at]
        return left[at] + (goes_right & (regressor > 0))

    roots = jnp.broadcast_to(jnp.arange(trees, dtype=jnp.int32), (len(x), trees))
    return jnp.sum(nodes.value[jax.lax.fori_loop(0, depth, descend, roots)], axis=1, dtype=float)


def forest_log_prior(
    nodes: Nodes, chances: Array, trees: int, depth: int, leaf_sd: Array
) -> Float[Array, ""]:
    """The log-prior of a forest's shapes, rules and leaves, ignoring the limits on sizes."""
    splits, place = nodes.regressor > 0, jnp.arange(len(nodes.regressor))
    ends = [jnp.asarray(trees)]
    for _ in range(depth):
        ends.append(trees + 2 * jnp.sum(splits & (place < ends[-1])))
    probability = split_probability(jnp.sum(place[:, None] >= jnp.stack(ends), axis=1))
    of_split = jnp.log(probability * jnp.asarray(chances)[nodes.regressor - 1] / CUTS)
    of_leaf = jnp.log1p(-probability) + jax.scipy.stats.norm.logpdf(
        nodes.value.astype(float), scale=leaf_sd
    )
    return jnp.sum(jnp.select([splits, nodes.regressor == LEAF], [of_split, of_leaf], 0.0))
