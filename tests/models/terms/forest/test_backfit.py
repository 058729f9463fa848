import itertools
from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import nlmacro as nm
from nlmacro.data.sample import estimation_sample
from nlmacro.models.standardised import Standardised, dispersal
from nlmacro.models.terms.forest import backfit, trees
from nlmacro.models.terms.forest.term import Forest
from nlmacro.sampling.equations import Precision
from tests.models.terms.forest import reference
from tests.montecarlo import FALSE_ALARM, cases

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.optimised]


def shapes_with_prior(splits, depth=0):
    """Every tree shape with so many splits, as nested pairs, and its prior probability."""
    probability = 0.95 / (1 + depth) ** 2
    if splits == 0:
        yield (), 1 - probability
    for on_left in range(splits):
        sides = (shapes_with_prior(count, depth + 1) for count in (on_left, splits - 1 - on_left))
        for (left, p), (right, q) in itertools.product(*sides):
            yield (left, right), probability * p * q


def shape_of(source, label=0, first=0):
    for slot in range(first, len(source)):
        if source[slot] == label:
            return shape_of(source, label, slot + 1), shape_of(source, slot + 1, slot + 1)
    return ()


@pytest.mark.parametrize("max_leaves", cases([3, 8], [8]))
def test_given_no_data_the_sampler_returns_its_prior(max_leaves):
    count, chances = 30_000, np.array([0.6, 0.3, 0.1])
    zeros = jnp.zeros((max_leaves - 1, 1, count), jnp.int32)
    leaves = jnp.zeros((max_leaves, 1, count), jnp.float32)
    stumps = trees.Tree(zeros - 1, zeros, zeros, zeros)
    start = backfit.Forests(stumps, leaves, jnp.zeros((1, 1)), jnp.array([0.25]))
    # One row of weight zero is no data, and makes the trees independent of one another.
    rules = backfit.Rules(jnp.zeros((3, 1), jnp.int8), None, chances)
    no_data = jnp.zeros((1, 1)), rules, Precision(jnp.ones((1, 1, 1)), jnp.zeros((1, 1)))

    def sweep(number, state):
        return backfit.update_forests(jax.random.key(number), state, *no_data)

    end = jax.lax.fori_loop(0, 150, sweep, start)
    end = jax.tree.map(lambda array: np.squeeze(np.asarray(array)).T, end)

    prior = dict(pair for splits in range(max_leaves) for pair in shapes_with_prior(splits))
    expected = {shape: count * p / sum(prior.values()) for shape, p in prior.items()}
    found = Counter(map(shape_of, end.trees.source.tolist()))
    common = [shape for shape in expected if expected[shape] > 20]
    table = np.array([[found[shape], expected[shape]] for shape in common])
    if len(common) < len(expected):
        table = np.vstack([table, count - table.sum(axis=0)])
    used = end.trees.source >= 0
    p_values = [
        stats.chisquare(*table.T).pvalue,
        stats.chisquare(
            np.bincount(end.trees.variable[used], minlength=3), chances * used.sum()
        ).pvalue,
        stats.chisquare(np.bincount(end.trees.cut[used], minlength=100)).pvalue,
        stats.kstest(end.leaves[:, 0], stats.norm(0, 0.5 / 2 / np.sqrt(count)).cdf).pvalue,
    ]
    assert min(p_values) > FALSE_ALARM / len(p_values)


def canonical(tree, label=0, first=0):
    """A tree in slots as nested tuples, whatever the order of its splits."""
    for slot in range(first, len(tree.source)):
        if tree.source[slot] == label:
            sides = canonical(tree, label, slot + 1), canonical(tree, slot + 1, slot + 1)
            return int(tree.variable[slot]), int(tree.cut[slot]), *sides
    return 0


def test_the_moves_reach_exactly_the_trees_that_they_should():
    a, b, c, new = (1, 10), (2, 20), (3, 30), (0, 0)
    stump = (*new, 0, 0)
    start, _ = reference.in_slots([(*a, (*b, 0, (*c, 0, 0)), 0)], 8, (1,))
    start = jax.tree.map(lambda field: jnp.tile(field.T, 2000), start)
    uniform, zeros = jax.random.uniform(jax.random.key(0), (2, 2000)), jnp.zeros(2000, jnp.int32)
    proposals, _ = jax.device_get(jax.jit(trees.propose)(start, uniform, zeros, zeros))
    reached = {canonical(trees.Tree(*fields)) for fields in np.transpose(proposals, (2, 0, 1))}
    assert reached == {
        (*a, (*b, stump, (*c, 0, 0)), 0),  # grow
        (*a, (*b, 0, (*c, stump, 0)), 0),
        (*a, (*b, 0, (*c, 0, stump)), 0),
        (*a, (*b, 0, (*c, 0, 0)), stump),
        (*a, (*b, 0, 0), 0),  # prune
        (*new, (*b, 0, (*c, 0, 0)), 0),  # change
        (*a, (*new, 0, (*c, 0, 0)), 0),
        (*a, (*b, 0, (*new, 0, 0)), 0),
        (*b, (*a, 0, (*c, 0, 0)), 0),  # swap
        (*a, (*c, 0, (*b, 0, 0)), 0),
    }


def test_float32_is_enough_for_the_loop_over_trees():
    data = Standardised(estimation_sample(nm.datasets.us_macro().iloc[:258, 5:], None, 2))
    forest, error_sd = Forest.of(data, 250, 8, "range", alone=True), data.surprise_sd / 2
    precision = Precision(np.diag(error_sd**-2)[None], np.ones((1, len(data.y))))
    update, state = jax.jit(Forest.update), forest.start(dispersal(0, 0))
    for number in range(300):
        state = update(forest, jax.random.key(number), state, data.y, precision)
    single, double = (
        update(forest, jax.random.key(300), start, data.y, precision)
        for start in (state, state._replace(leaves=state.leaves.astype(float)))
    )
    np.testing.assert_array_equal(single.trees, double.trees)
    assert np.max(np.abs(single.total - double.total) / error_sd) < 1e-4
