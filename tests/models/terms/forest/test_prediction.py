import jax
import numpy as np
import pytest

import nlmacro as nm
from nlmacro.models.terms.forest import branches, nodes, prediction
from tests.models.terms.forest import reference
from tests.processes import linear_data, quick_fit

pytestmark = pytest.mark.usefixtures("x64")


def zigzag(depth):
    """The deepest tree with depth + 1 leaves, turning left and right in turn."""
    if depth == 0:
        return 7.0
    sides = zigzag(depth - 1), float(depth)
    return (depth % 4, 80, *sides) if depth % 2 else (depth % 4, 20, *sides[::-1])


def bushy(depth, path=0):
    """A tree in which every split but the lowest has two that split below it."""
    if depth == 0:
        return float(path)
    return (depth % 4, 40 + path, bushy(depth - 1, 2 * path), bushy(depth - 1, 2 * path + 1))


def chain(depth):
    """Deeper than a block is long. Rows reach each of its leaves."""
    return float(depth == 0) or (depth % 4, 100 - depth, chain(depth - 1), float(depth))


SPECIAL = {"prior": None, "deep": zigzag(7), "bushy": bushy(3), "long": chain(11), "flat": None}


@pytest.mark.parametrize("kind", SPECIAL)
def test_stored_forests_equal_the_trees_that_they_came_from(kind, monkeypatch):
    rng, shape = np.random.default_rng(0), (3, 2, 30)
    drawn = [reference.draw_tree(rng, 4, 1.0, 8) for _ in range(np.prod(shape))]
    if kind == "flat":
        drawn = list(rng.standard_normal(len(drawn)))
    drawn[70] = SPECIAL[kind] or drawn[70]
    bins = rng.integers(0, 101, (4, 500))  # many sit exactly on a threshold
    expected = np.reshape([reference.value_of(t, bins) for t in drawn], (*shape, -1)).sum(axis=2)

    tree, leaves = reference.in_slots(drawn, 12, (6, 30))
    stored = nodes.Nodes(*nodes.pack_forests(tree.source, tree.variable, tree.cut, leaves))
    monkeypatch.setattr(branches, "NODES_AT_ONCE", stored.value.size // 2)  # unequal chunks
    forests = branches.as_branches(*(part.reshape(3, 2, -1) for part in stored), 30)
    x = bins.T.astype(np.float32)
    for rows in (slice(None), slice(prediction.MANY_ROWS - 1)):
        found = jax.vmap(prediction.evaluate, (0, None))(forests, x[rows])
        np.testing.assert_allclose(found.mT, expected[..., rows], atol=5e-5)
    walk = jax.jit(jax.vmap(lambda forest: nodes.walk(forest, x, 30, 11)))
    np.testing.assert_allclose(walk(stored), expected.reshape(6, -1), atol=5e-5)


def test_branches_name_regressors_beyond_those_that_fit_a_short_code():
    regressor = np.array([[[9000, nodes.LEAF, nodes.LEAF]]], np.int16)
    forests = branches.as_branches(regressor, np.array([[[0, 1, 3]]], np.float32), 1)
    assert forests.conditions.code[0, 0, 0, 0] >> branches.FLAG_BITS == 8999


@pytest.mark.parametrize("linear", [None, "minnesota"])
def test_the_law_gives_the_fitted_values_that_the_sampler_had(linear):
    y = linear_data().round(1)  # ties, which quantile thresholds fall on
    model = nm.BARTVAR(lags=2, trees=20, linear=linear)
    fit = quick_fit(model, y)
    # The summary of a new fit is from the sampler's own values; a rebuilt fit has only the law.
    rebuilt = nm.Fit(model, fit._sample, fit.posterior)
    moments = ["mean", "sd", "5%", "95%"]
    np.testing.assert_allclose(rebuilt.summary()[moments], fit.summary()[moments], atol=2e-5)
