"""Trees the obvious way: nested tuples (variable, cut, left, right), and numbers for leaves."""

from bisect import bisect

import numpy as np

from nlmacro.models.terms.forest.trees import Tree


def draw_tree(rng, regressors, sd, max_leaves, chances=None):
    """From the prior of Chipman, George and McCulloch, given the limit on leaves."""
    cdf = None if chances is None else np.cumsum(chances)

    def node(depth):
        if rng.random() >= 0.95 / (1 + depth) ** 2:
            return rng.normal(0, sd)
        variable = rng.integers(regressors) if chances is None else bisect(cdf, rng.random())
        return variable, rng.integers(100), node(depth + 1), node(depth + 1)

    while len(leaves_of(tree := node(0))) > max_leaves:
        pass
    return tree


def leaves_of(tree):
    return leaves_of(tree[2]) + leaves_of(tree[3]) if isinstance(tree, tuple) else [tree]


def value_of(tree, bins):
    if not isinstance(tree, tuple):
        return np.full(bins.shape[1], tree)
    variable, cut, left, right = tree
    return np.where(bins[variable] > cut, value_of(right, bins), value_of(left, bins))


def log_prior_of(tree, chances, sd, depth=0):
    splits = 0.95 / (1 + depth) ** 2
    if not isinstance(tree, tuple):
        return np.log((1 - splits) * np.exp(-((tree / sd) ** 2) / 2) / (sd * np.sqrt(2 * np.pi)))
    children = sum(log_prior_of(child, chances, sd, depth + 1) for child in tree[2:])
    return np.log(splits * chances[tree[0]] / 100) + children


def in_slots(trees, max_leaves, shape):
    """The sampler's `Tree` and leaf values of a list of trees, but with the slots last."""
    fields = np.zeros((4, len(trees), max_leaves - 1), np.int32)
    fields[0] = -1
    values = np.zeros((len(trees), max_leaves), np.float32)
    for number, tree in enumerate(trees):
        waiting, slot = [(tree, 0, 0)], 0
        while waiting:
            node, label, depth = waiting.pop()
            if isinstance(node, tuple):
                fields[:, number, slot] = label, depth, node[0], node[1]
                slot += 1
                waiting += [(node[2], label, depth + 1), (node[3], slot, depth + 1)]
            else:
                values[number, label] = node
    return Tree(*fields.reshape(4, *shape, -1)), values.reshape(*shape, -1)


def from_nodes(regressor, value, trees):
    """Stored nodes as tuples (regressor from 0, threshold, left, right), as the manual reads."""
    splits = list(np.flatnonzero(regressor > 0))

    def node(at):
        if regressor[at] <= 0:
            return float(value[at])
        left = trees + 2 * splits.index(at)
        return regressor[at] - 1, value[at], node(left), node(left + 1)

    return [node(root) for root in range(trees)]
