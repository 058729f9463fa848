import functools
import itertools
from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import nlmacro as nm
from nlmacro.data.sample import estimation_sample
from nlmacro.models.bart import backfit, sampler, trees
from nlmacro.models.bart.rowsets import pack_rows
from tests.models import geweke
from tests.models.bart import reference
from tests.montecarlo import FALSE_ALARM, cases

pytestmark = pytest.mark.usefixtures("x64")

N, TREES, PERIODS, REGRESSORS, MAX_LEAVES = 2, 2, 8, 2, 5
NOISE_SCALE = np.array([0.1, 0.2])


@functools.cache
def prior_forests(chains):
    rng = np.random.default_rng(0)
    bins = rng.integers(0, 101, (REGRESSORS, PERIODS)).astype(np.uint8)
    sd = 0.5 / (2 * np.sqrt(TREES))
    drawn = [
        reference.draw_tree(rng, REGRESSORS, sd, MAX_LEAVES) for _ in range(chains * N * TREES)
    ]
    values = np.reshape([reference.value_of(tree, bins) for tree in drawn], (chains, N, TREES, -1))
    slots = reference.in_slots(drawn, MAX_LEAVES, (chains, N, TREES))
    exceeds = pack_rows(jnp.asarray(bins[:, None] > np.arange(100)[:, None]))
    return backfit.Forests(*slots, values.sum(axis=2).swapaxes(1, 2)), exceeds


def drift(with_outliers, chains=15_000, rounds=8):
    forests, exceeds = prior_forests(chains)
    noise = geweke.noise_prior(
        np.random.default_rng(1), chains, PERIODS, NOISE_SCALE, with_outliers
    )

    def statistics(state, y):
        tree, fitted = state.forests.trees, state.forests.fitted
        used = tree.source >= 0
        size = used.sum(axis=-1)
        shape = [jnp.mean(size == count) for count in range(MAX_LEAVES)]
        rules = [jnp.sum(used * field) for field in (tree.depth, tree.variable, tree.cut)]
        moments = [fitted.mean(), jnp.mean(fitted**2), jnp.var(fitted, axis=0)]
        against_data = [
            jnp.tanh(jnp.mean(fitted * y)),
            jnp.tanh(jnp.var(y, axis=0).sum()) * size.sum(),
        ]
        return jnp.hstack([*shape, *rules, *moments, *against_data, fitted[0, 0] * fitted[0, 1]])

    return geweke.drift(
        lambda key, state, y: sampler.sweep(
            key, state, sampler.Data(y, exceeds, None, NOISE_SCALE)
        ),
        lambda state: state.forests.fitted,
        statistics,
        sampler.State(forests, noise),
        rounds,
    )


def test_the_sweep_keeps_the_joint_distribution():
    largest, bound = drift(with_outliers=True)
    assert largest < bound


@pytest.mark.long
@pytest.mark.parametrize("with_outliers", [True, False])
def test_the_sweep_keeps_the_joint_distribution_closely(with_outliers):
    largest, bound = drift(with_outliers, chains=100_000, rounds=20)
    assert largest < bound


MUTANTS = geweke.MISPRINTS | {
    "probability of ending for splitting": (
        trees,
        "split_probability",
        lambda depth: 1 - 0.95 / (1.0 + depth) ** 2,
    ),
    "equations all at once": (backfit, "update_equations", geweke.all_at_once),
    "marginal likelihood without its determinant": (
        backfit,
        "leaf_evidence",
        lambda score, variance: variance * score**2 / 2,
    ),
}
QUICK = ["sign of the adjustment"]


@pytest.mark.parametrize("mutant", cases(MUTANTS, QUICK))
def test_a_wrong_conditional_is_caught(mutant, monkeypatch):
    monkeypatch.setattr(*MUTANTS[mutant])
    largest, bound = drift(with_outliers=True)
    assert largest > bound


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


@pytest.mark.parametrize("max_leaves", [3, 8])
def test_given_no_data_the_sampler_returns_its_prior(max_leaves):
    count, regressors = 30_000, 3
    zeros = jnp.zeros((1, count, max_leaves - 1), jnp.int32)
    leaves = jnp.zeros((1, count, max_leaves), jnp.float32)
    start = backfit.Forests(trees.Tree(zeros - 1, zeros, zeros, zeros), leaves, jnp.zeros((1, 1)))
    # One row of weight zero is no data, and makes the trees independent of one another.
    exceeds = jnp.zeros((regressors, 100, 1), jnp.uint32)
    no_data = jnp.zeros((1, 1)), exceeds, jnp.eye(1), jnp.zeros(1)

    def sweep(number, state):
        return backfit.update_forests(jax.random.key(number), state, *no_data)

    end = jax.tree.map(lambda array: np.asarray(array[0]), jax.lax.fori_loop(0, 150, sweep, start))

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
        stats.chisquare(np.bincount(end.trees.variable[used], minlength=regressors)).pvalue,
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
    start = jax.tree.map(lambda field: jnp.asarray(field[0]), start)
    uniform = jax.random.uniform(jax.random.key(0), (2000, 4))
    proposals, _ = jax.device_get(jax.vmap(lambda u: trees.propose(start, u, 1, 1))(uniform))
    reached = {canonical(trees.Tree(*fields)) for fields in zip(*proposals, strict=True)}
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
    sample = estimation_sample(nm.datasets.us_macro().iloc[:, 5:], None, 2)
    state, data = jax.device_put(nm.BARTVAR(lags=2)._problem(sample))
    sweep = jax.jit(sampler.sweep)
    for number in range(300):
        state = sweep(jax.random.key(number), state, data)
    wide = state._replace(forests=state.forests._replace(leaves=state.forests.leaves.astype(float)))
    single, double = (sweep(jax.random.key(300), start, data) for start in (state, wide))

    np.testing.assert_array_equal(single.forests.trees, double.forests.trees)
    error_sd = np.sqrt(np.diag(double.noise.covariance.matrix))
    assert np.max(np.abs(single.forests.fitted - double.forests.fitted) / error_sd) < 1e-4
