import jax
import numpy as np
import pytest

import nlmacro as nm
from nlmacro.models.terms.forest import nodes, prediction
from tests.models.terms.forest import reference
from tests.processes import linear_data, quick_fit

pytestmark = pytest.mark.usefixtures("x64")


def zigzag(depth):
    """The deepest tree with depth + 1 leaves, turning left and right in turn."""
    if depth == 0:
        return 7.0
    sides = zigzag(depth - 1), float(depth)
    return (depth % 4, 80, *sides) if depth % 2 else (depth % 4, 20, *sides[::-1])


@pytest.mark.parametrize("special", [None, zigzag(7), "no splits"], ids=["prior", "deep", "flat"])
def test_stored_forests_equal_the_trees_that_they_came_from(special):
    rng, (n, count) = np.random.default_rng(0), (3, 60)
    drawn = [reference.draw_tree(rng, 4, 1.0, 8) for _ in range(n * count)]
    if special == "no splits":
        drawn = list(rng.standard_normal(n * count))
    elif special:
        drawn[70] = special
    bins = rng.integers(0, 101, (4, 500))  # many sit exactly on a threshold
    expected = np.reshape([reference.value_of(t, bins) for t in drawn], (n, count, -1)).sum(axis=1)

    tree, leaves = reference.in_slots(drawn, 8, (n, count))
    regressor, value = nodes.pack_forests(tree.source, tree.variable, tree.cut, leaves)
    x = bins.T.astype(np.float32)
    groups = prediction.group_sizes(regressor[None], count, 7)
    forests = prediction.ForestPredictor(None, count, groups)
    prepared = jax.jit(forests.prepare)({"node_regressor": regressor, "node_value": value})
    walk = jax.jit(jax.vmap(lambda forest: nodes.walk(forest, x, count, 7)))

    for rows in (slice(None), slice(prediction.MANY_ROWS - 1)):
        found = prediction.evaluate(prepared, jax.numpy.asarray(x[rows]))
        np.testing.assert_allclose(found.T, expected[:, rows], atol=5e-5)
    np.testing.assert_allclose(walk(nodes.Nodes(regressor, value)), expected, atol=5e-5)


@pytest.mark.parametrize("linear", [None, "minnesota"])
def test_the_law_gives_the_fitted_values_that_the_sampler_had(linear):
    y = linear_data().round(1)  # ties, which quantile thresholds fall on
    model = nm.BARTVAR(lags=2, trees=20, linear=linear)
    fit = quick_fit(model, y)
    # The summary of a new fit is from the sampler's own values; a rebuilt fit has only the law.
    rebuilt = nm.Fit(model, fit._sample, fit.posterior)
    moments = ["mean", "sd", "5%", "95%"]
    np.testing.assert_allclose(rebuilt.summary()[moments], fit.summary()[moments], atol=2e-5)
