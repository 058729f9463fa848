"""Predictions of stored forests, which are written as weighted sums of indicators.

A tree equals its leftmost leaf plus, for each split at which a row turns right, the step from the
leftmost leaf on the split's left to the leftmost leaf on its right. An indicator is a few
comparisons of whole rows of regressors, which vectorise; walking down trees does not.
"""

import dataclasses
from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from nlmacro.models.design import Scaling
from nlmacro.models.terms.forest.nodes import Nodes, left_children
from nlmacro.runtime.padding import padded_size
from nlmacro.simulation.contract import static

# Splits deeper than this are few, and share one group.
SEPARATE_LEVELS = 3
# For the splits of each level below the roots: enough for 20 trees, nearly always.
LEAST_ROOM = 24, 16, 8
# Terms are added in blocks. With many rows, it pays to stop where a draw's padding begins.
BLOCK_CONDITIONS, MANY_ROWS = 8, 32


class Terms(NamedTuple):
    """Indicators with the same number of conditions, and their weights."""

    regressor: Int[Array, "term condition *n"]
    threshold: Float[Array, "term condition *n"]
    exceeds: Bool[Array, "term condition *n"]
    weight: Float[Array, "term *n"]


class Indicators(NamedTuple):
    constant: Float[Array, "*n"]
    groups: tuple[Terms, ...]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ForestPredictor:
    linear: ClassVar[bool] = False
    scaling: Scaling
    trees: int = static()
    groups: tuple[tuple[int, int], ...] = static()
    """The room that any stored forest needs: (conditions, terms) for each group."""

    def prepare(self, draw: dict[str, Array]) -> Indicators:
        nodes = Nodes(draw["node_regressor"], draw["node_value"])
        return jax.vmap(lambda forest: _indicators(forest, self.trees, self.groups), out_axes=-1)(
            nodes
        )

    def predict(
        self, params: Indicators, x: Float[Array, "batch regressor"]
    ) -> Float[Array, "batch n"]:
        # Thresholds are float32, and the sampler compared them with regressors rounded likewise.
        rounded = self.scaling.standardise_x(x).astype(jnp.float32)
        return self.scaling.restore_y(evaluate(params, rounded))


def evaluate(forests: Indicators, x: Float[Array, "row regressor"]) -> Float[Array, "row n"]:
    """Every equation's forest on every row."""
    by_regressor = x.T

    def add_block(blocks: Terms, number: Array, total: Array) -> Array:
        pick = partial(jax.lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
        for *conditions, weight in zip(*(pick(part, number) for part in blocks), strict=True):
            holds = jnp.asarray(True)
            for regressor, threshold, exceeds in zip(*conditions, strict=True):
                values = by_regressor.at[regressor].get(mode="promise_in_bounds")
                holds &= (values > threshold[:, None]) == exceeds[:, None]
            total += jnp.where(holds, weight[:, None], 0)
        return total

    total = jnp.broadcast_to(forests.constant[:, None], (len(forests.constant), len(x)))
    for terms in forests.groups:
        size = max(BLOCK_CONDITIONS // terms.regressor.shape[1], 1)
        blocks = Terms._make(part.reshape(-1, size, *part.shape[1:]) for part in terms)
        count: Array | int = len(blocks.weight)
        if len(x) >= MANY_ROWS:
            count = jnp.max(blocks.weight.any(axis=(1, 2)) * jnp.arange(1, count + 1))
        total = jax.lax.fori_loop(0, count, partial(add_block, blocks), total)
    return total.T


def group_sizes(
    regressor: Int[np.ndarray, "draw n node"], trees: int, deepest: int
) -> tuple[tuple[int, int], ...]:
    """The `groups` that hold these forests, rounded up so that fits can share code."""
    by_level = [0] * (SEPARATE_LEVELS + 1)
    for draws in np.array_split(regressor, len(regressor) // 64 + 1):
        splits_up_to = np.cumsum(draws > 0, axis=-1, dtype=np.int32)
        placed, level = np.zeros((*draws.shape[:2], 1), np.int32), 0
        total = splits_up_to[..., -1:]
        while (placed < total).any():
            reached = np.take_along_axis(splits_up_to, trees + 2 * placed - 1, axis=-1)
            count = (reached if level < SEPARATE_LEVELS else total) - placed
            by_level += [0] * (level + 1 - len(by_level))
            by_level[level] = max(by_level[level], int(count.max()))
            placed, level = reached, level + 1
    conditions = [*range(1, SEPARATE_LEVELS + 1), max(deepest, len(by_level))]
    rooms = trees, *map(padded_size, by_level[1:], LEAST_ROOM)
    return tuple((depth, -(-room // 8) * 8) for depth, room in zip(conditions, rooms, strict=True))


def _indicators(nodes: Nodes, trees: int, groups: tuple[tuple[int, int], ...]) -> Indicators:
    left = left_children(nodes, trees)
    is_split = nodes.regressor > 0
    # The place of the j-th split, which is also the parent of places trees + 2 j and the next.
    place = jnp.arange(len(left), dtype=jnp.int32)
    rank = jnp.where(is_split, (left - trees) // 2, len(left))
    splits = jnp.zeros_like(place).at[rank].set(place, mode="drop")
    deepest = groups[-1][0]

    def leftmost(at: Array) -> Array:
        return nodes.value[jax.lax.fori_loop(0, deepest, lambda _, at: left[at], at)]

    def terms_of(at: Array, used: Array, conditions: int) -> Terms:
        def climb(position: tuple[Array, Array], _: None) -> tuple[tuple, tuple]:
            at, exceeds = position
            # At the root the climb stops, and repeats its last condition.
            is_root = at < trees
            parent = jnp.where(is_root, at, splits[(at - trees) // 2])
            return (parent, jnp.where(is_root, exceeds, (at - trees) % 2 == 1)), position

        _, (path, exceeds) = jax.lax.scan(climb, (at, jnp.ones_like(used)), length=conditions)
        step = leftmost(left[at] + 1) - leftmost(left[at])
        regressor = jnp.maximum(nodes.regressor[path.T].astype(jnp.int32) - 1, 0)
        return Terms(regressor, nodes.value[path.T], exceeds.T, jnp.where(used, step, 0))

    grouped, first = [], jnp.asarray(0)
    for level, (conditions, room) in enumerate(groups):
        within = place < (trees + 2 * first if level < SEPARATE_LEVELS else len(place))
        end = jnp.sum(is_split & within)
        ranks = first + jnp.arange(room)
        grouped.append(terms_of(splits[ranks], ranks < end, conditions))
        first = end
    return Indicators(jnp.sum(leftmost(place[:trees])), tuple(grouped))
