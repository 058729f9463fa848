"""Sizes that a user edits are data. Arrays are padded to a few sizes, and loops stop early."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree


def padded_size(count: int, smallest: int) -> int:
    """The first of 1, 1.5, 2, 3, 4, 6 and so on times `smallest` that is enough."""
    size = smallest << (max(count - 1, 0) // smallest).bit_length()
    return size * 3 // 4 if size > smallest and count <= size * 3 // 4 else size


def padded_to(values: ArrayLike, shape: tuple[int, ...], fill: float = 0) -> np.ndarray:
    """Along the first axes."""
    array = np.asarray(values)
    padded = np.full((*shape, *array.shape[len(shape) :]), fill, array.dtype)
    padded[tuple(map(slice, array.shape))] = array
    return padded


def scan_first(
    count: ArrayLike,
    step: Callable[[PyTree, PyTree], tuple[PyTree, PyTree]],
    carry: PyTree,
    items: PyTree,
    reverse: bool = False,
) -> tuple[PyTree, PyTree]:
    """`lax.scan` over the first `count` items alone. The other outputs are zero."""
    step, length = jax.jit(step), len(jax.tree.leaves(items)[0])  # traced once, for both uses
    carry, items = jax.tree.map(jnp.asarray, (carry, items))

    def body(number: Array, state: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        number = count - 1 - number if reverse else number
        carry, new = step(state[0], entry(items, number))
        return carry, with_entry(state[1], number, new)

    shapes = jax.eval_shape(step, carry, entry(items, 0))[1]
    outputs = jax.tree.map(lambda one: jnp.zeros((length, *one.shape), one.dtype), shapes)
    return jax.lax.fori_loop(0, count, body, (carry, outputs))


def entry(arrays: PyTree, at: ArrayLike, axis: int = 0) -> PyTree:
    """`array[at]` of each. In a small loop, the checks of ordinary indexing cost more than that."""
    take = partial(jax.lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
    return jax.tree.map(lambda array: take(array, at, axis), arrays)


def with_entry(arrays: PyTree, at: ArrayLike, values: PyTree) -> PyTree:
    """The same for `array.at[at].set(value)`."""
    put = partial(jax.lax.dynamic_update_index_in_dim, allow_negative_indices=False)
    return jax.tree.map(
        lambda array, value: put(array, jnp.asarray(value, array.dtype), at, 0), arrays, values
    )
