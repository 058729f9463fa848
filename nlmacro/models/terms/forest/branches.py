"""Stored forests rewritten as branches, the form in which they are quick to evaluate.

A branch is the conditions from a root down to a split with two leaves. A row collects the weight
of each condition on it until it fails one. With a constant, those weights add up to the forest's
value. Most trees are a single branch, so there is about one condition for each split.

This is done once for a fit, in NumPy. In JAX, every program would have to compile it.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from nlmacro.runtime.padding import padded_size

# Branches lie end to end in blocks of so many conditions, or of more if one is longer.
BLOCK = 8
# Enough for 20 trees, nearly always. Small forests then share compiled code.
FEWEST_BLOCKS = 10
# So many nodes are rewritten at once, which keeps the work in cache.
NODES_AT_ONCE = 2**18
# A condition's code is its regressor, counted from 0, followed by these two bits.
EXCEEDS, AT_ROOT, FLAG_BITS = 1, 2, 2


class Conditions(NamedTuple):
    """Padding has no weight."""

    code: Int[Any, "*place"]
    threshold: Float[Any, "*place"]
    weight: Float[Any, "*place"]


class Branches(NamedTuple):
    conditions: Conditions
    """By (draw, block, condition, equation). No branch crosses from one block to the next."""
    blocks: Int[Any, "*draw"]
    """Those that hold more than padding."""
    constant: Float[Any, "*draw n"]


class Splits(NamedTuple):
    """Those of many forests: one forest after another, and in each, level by level."""

    forest: Int[np.ndarray, " split"]
    code: Int[np.ndarray, " split"]
    threshold: Float[np.ndarray, " split"]
    parent: Int[np.ndarray, " split"]
    """Negative at a root."""
    side: Int[np.ndarray, " split"]
    """Of its parent: 0 for left and 1 for right."""
    ends: Bool[np.ndarray, "2 split"]
    """Whether the child on each side is a leaf."""
    steps: Float[np.ndarray, "2 split"]
    """From its own value to that of each child."""


class Chunk(NamedTuple):
    """The branches of some draws, not yet cut into blocks."""

    conditions: Conditions
    used: Int[np.ndarray, " draw"]
    constant: Float[np.ndarray, "draw n"]
    longest: int


def as_branches(
    regressor: Int[np.ndarray, "draw n node"], value: Float[np.ndarray, "draw n node"], trees: int
) -> Branches:
    """From the fields of `Nodes`, with room that is rounded up so that fits can share code."""
    count = min(-(-regressor.size // NODES_AT_ONCE), len(regressor))
    pieces = zip(np.array_split(regressor, count), np.array_split(value, count), strict=True)
    conditions, used, constant, longest = zip(*(_chunk(*own, trees) for own in pieces), strict=True)
    block = max(BLOCK, *longest)
    blocks = -(-np.concatenate(used) // block)
    room = padded_size(int(blocks.max()), FEWEST_BLOCKS)
    tables = (_in_blocks(chunks, room, block) for chunks in zip(*conditions, strict=True))
    return Branches(Conditions(*tables), blocks, np.concatenate(constant))


def _in_blocks(chunks: Sequence[np.ndarray], blocks: int, block: int) -> np.ndarray:
    ends, n = np.cumsum([len(chunk) for chunk in chunks]), chunks[0].shape[-1]
    table = np.zeros((ends[-1], blocks * block, n), np.result_type(*{c.dtype for c in chunks}))
    for end, chunk in zip(ends, chunks, strict=True):
        table[end - len(chunk) : end, : chunk.shape[1]] = chunk
    return table.reshape(-1, blocks, block, n)


def _chunk(
    regressor: Int[np.ndarray, "draw n node"], value: Float[np.ndarray, "draw n node"], trees: int
) -> Chunk:
    draws, n = regressor.shape[:2]
    splits, roots = _splits(regressor, value, trees)
    lowest = np.flatnonzero(splits.ends.all(axis=0))
    levels = list(_climb(splits, lowest))
    length = np.zeros(len(lowest), int)
    for branches, _ in levels:
        length[branches] += 1
    # Lengths that are powers of two, with the longest first, fill blocks without a gap.
    room, forest = 1 << np.frexp(length - 1)[1], splits.forest[lowest]
    used = np.bincount(forest, room, draws * n).astype(int)
    end = np.cumsum(used)[forest] - np.cumsum(room) + length
    shape = draws, used.max(), n
    last = (forest // n * shape[1] + end - 1) * n + forest % n
    tables = Conditions(*(np.zeros(shape, own.dtype) for own in (splits.code, value, value)))
    for height, (branches, conditions) in enumerate(levels):
        places = last[branches] - height * n
        for table, own in zip(tables, conditions, strict=True):
            table.ravel()[places] = own
    return Chunk(tables, used.reshape(draws, n).max(axis=1), roots, int(room.max(initial=1)))


def _splits(
    regressor: Int[np.ndarray, "draw n node"], value: Float[np.ndarray, "draw n node"], trees: int
) -> tuple[Splits, Float[np.ndarray, "draw n"]]:
    """Also the sum of each forest's roots. A split is given the value of a leaf just below it."""
    nodes, values, is_split = regressor.shape[-1], value.flatten(), regressor.ravel() > 0
    at = np.flatnonzero(is_split)
    forest, place = np.divmod(at, nodes)
    first = np.searchsorted(at, np.arange(0, len(values), nodes))[forest]
    children = at - place + trees + 2 * (np.arange(len(at)) - first) + np.arange(2)[:, None]
    ends, threshold = ~is_split[children], values[at]
    # Where both children split, branches take both sides, and any value will do.
    values[at] = own = np.select(list(ends), list(values[children]))
    is_root = place < trees
    fits = int(regressor.max()) << FLAG_BITS <= np.iinfo(np.int16).max
    code = (regressor.ravel()[at] - 1).astype(np.int16 if fits else np.int32) << FLAG_BITS
    code[is_root] += AT_ROOT
    parent, side = np.where(is_root, -1, first + ((place - trees) >> 1)), (place - trees) & 1
    splits = Splits(forest, code, threshold, parent, side, ends, values[children] - own)
    return splits, values.reshape(value.shape)[..., :trees].sum(axis=-1)


def _climb(
    splits: Splits, at: Int[np.ndarray, " branch"]
) -> Iterator[tuple[np.ndarray, Conditions]]:
    """From the lowest split of each branch upwards: those that go on, and their next condition."""
    branches, side, counts = np.arange(len(at)), np.ones_like(at), np.ones(len(at), bool)
    while len(at):
        code, weight = splits.code[at] + EXCEEDS * side, splits.steps[side, at] * counts
        yield branches, Conditions(code, splits.threshold[at], weight)
        # Of the branches that share a condition, the one furthest right has its weight.
        counts &= (side == 1) | splits.ends[1, at]
        goes_on = np.flatnonzero(splits.parent[at] >= 0)
        branches, counts, at = branches[goes_on], counts[goes_on], at[goes_on]
        side, at = splits.side[at], splits.parent[at]
