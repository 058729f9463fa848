import numpy as np
import pytest

import nlmacro as nm
from tests import processes
from tests.processes import THRESHOLD_COVARIANCE, quick_fit, threshold_data


@pytest.fixture(scope="module")
def fit():
    model = nm.BARTVAR(lags=1, trees=50, volatility="constant")
    return quick_fit(model, threshold_data(800), draws=200, warmup=500, thin=5)


def test_it_recovers_the_asymmetry_of_a_threshold_process(fit):
    histories = fit.data.to_numpy()[1:, None]
    impact, rng = np.linalg.cholesky(THRESHOLD_COVARIANCE)[:, 0], np.random.default_rng(0)
    draws = fit.girf(nm.Cholesky("stress"), [-1.5, 1.5], horizon=3).draws.sel(variable="activity")
    for size in (-1.5, 1.5):
        truth, _ = processes.brute_force_response(
            processes.threshold_mean, THRESHOLD_COVARIANCE, histories, size * impact, 3, 500, rng
        )
        found = draws.sel(size=size)[:, 1:]
        assert (np.abs(found.mean("draw") - truth[:, 1]) < 4 * found.std("draw")).all()
    # A linear model has none. The truth is -0.67; the posterior must be sure of half of it.
    asymmetry = draws.sel(horizon=1).sum("size")
    assert asymmetry.quantile(0.999) < -0.34


def test_it_recovers_the_error_correlation(fit):
    found = fit.summary().loc["error correlation"].iloc[0]
    assert found["sd"] < 0.04
    assert abs(found["mean"] + 0.6) < 4 * found["sd"]


def test_variable_use_counts_the_splits_and_finds_the_driver(fit):
    use, stored = fit.posterior["variable_use"], fit.posterior["node_regressor"]
    np.testing.assert_array_equal(use.sel(regressor="activity.l1"), (stored == 2).sum("node"))
    of_stress = use.sel(variable="stress").mean(["chain", "draw"])
    assert of_stress.sel(regressor="stress.l1") > of_stress.sel(regressor="activity.l1")


def test_trees_that_press_against_their_size_limit_are_reported():
    with pytest.warns(nm.ModelWarning, match="max_leaves"):
        quick_fit(nm.BARTVAR(lags=1, trees=1, max_leaves=3), threshold_data(200), warmup=200)
