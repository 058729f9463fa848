import jax
import numpy as np
import pytest

from nlmacro.models.terms.forest import partition
from tests.models.terms.forest import reference


def full_tree(rng, depth):
    if not depth:
        return rng.normal()
    return depth - 1, rng.integers(30, 70), full_tree(rng, depth - 1), full_tree(rng, depth - 1)


@pytest.mark.parametrize("batched", ["0", "1"])
def test_rows_fall_into_the_leaves_of_the_nested_tree(batched, monkeypatch):
    monkeypatch.setenv("NLMACRO_BATCHED", batched)
    rng = np.random.default_rng(0)
    bins, weights = rng.integers(0, 101, (6, 130), np.int8), rng.random(130, np.float32)

    @jax.jit
    def values_and_sums(tree, leaves):
        [labels] = partition.label_rows([tree], tree.size, bins)
        sums = partition.map_leaves(lambda leaf: (labels == leaf) @ weights, tree.size, len(leaves))
        return partition.values_by_row(leaves, tree.size, labels), sums

    for depth in (0, 2, 6):
        nested = full_tree(rng, depth)
        tree, leaves = reference.in_slots([nested], 64, ())
        values, sums = values_and_sums(tree, leaves)
        expected = reference.value_of(nested, bins).astype(np.float32)
        np.testing.assert_array_equal(values, expected)
        np.testing.assert_allclose(sums, (leaves[:, None] == expected) @ weights, 1e-5)
