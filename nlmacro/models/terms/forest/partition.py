"""The leaf that each row falls into, and loops over a tree's leaves.

Most trees have two or three leaves. So a CPU loops over those in use, and each step is one
vectorised pass over the rows. An accelerator takes all slots at once.
"""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, Int8, PyTree

from nlmacro.models.terms.forest.trees import Tree
from nlmacro.runtime.devices import is_batched
from nlmacro.runtime.padding import entry, with_entry


def label_rows(
    trees: Sequence[Tree], size: Int[Array, ""], bins: Int8[Array, "regressor time"]
) -> Int8[Array, "trees time"]:
    """Each row's leaf in each of these trees, which have at most `size` splits."""

    def split(slot: Array, tree: Tree, labels: Array) -> Array:
        source, _, variable, cut = entry(tree, slot)
        is_above = entry(bins, variable.astype(jnp.uint32)) > cut.astype(jnp.int8)
        goes_right = (labels == source.astype(jnp.int8)) & is_above
        return jnp.where(goes_right, (slot + 1).astype(jnp.int8), labels)

    def split_each(slot: Array, labels: list[Array]) -> list[Array]:
        return list(map(partial(split, slot), trees, labels))

    roots = [jnp.zeros(bins.shape[1], jnp.int8)] * len(trees)
    return jnp.stack(_loop(0, size, split_each, roots))


def values_by_row(
    leaves: Float[Array, " leaf"], size: Int[Array, ""], labels: Int8[Array, " time"]
) -> Float[Array, " time"]:
    """`leaves[labels]`, where no label is above `size`."""
    if is_batched():
        return leaves[labels]

    def fill(leaf: Array, values: Array) -> Array:
        return jnp.where(labels == leaf.astype(jnp.int8), entry(leaves, leaf), values)

    return _loop(1, size + 1, fill, jnp.full(labels.shape, leaves[0]))


def map_leaves(function: Callable[[Array], PyTree], size: Int[Array, ""], slots: int) -> PyTree:
    """`function(leaf)` for the leaves that `size` splits make. Other slots have that, or zero."""
    leaf = jnp.arange(slots, dtype=jnp.uint32)
    if is_batched():
        return jax.vmap(function)(leaf)
    function = jax.jit(function)  # traced once, for both uses
    zeros = jax.tree.map(
        lambda one: jnp.zeros((slots, *one.shape), one.dtype), function.eval_shape(leaf[0])
    )
    return _loop(0, size + 1, lambda at, found: with_entry(found, at, function(at)), zeros)


def _loop(
    start: int, stop: Array, step: Callable[[Array, PyTree], PyTree], carry: PyTree
) -> PyTree:
    """An unsigned counter spares half the checks of an index."""
    return lax.fori_loop(np.uint32(start), stop.astype(jnp.uint32), step, carry)
