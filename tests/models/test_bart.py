import numpy as np
import pytest

import nlmacro as nm
from benchmarks import recovery
from tests import processes
from tests.montecarlo import cases
from tests.processes import THRESHOLD_COVARIANCE, quick_fit, threshold_data

pytestmark = pytest.mark.optimised
MODELS = {
    "recommended": (nm.BARTVAR(1, volatility="constant", linear="minnesota"), {"warmup": 100}),
    "paper": (nm.BARTVAR(1, 50, "constant"), {"warmup": 500, "thin": 5}),
}


@pytest.fixture(scope="module", params=cases(MODELS, ["recommended"]))
def fit(request):
    model, options = MODELS[request.param]
    return quick_fit(model, threshold_data(800), draws=200, **options)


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
    # Beside a linear term, only the kinked equation leaves anything for the trees.
    found = use.sel(variable="activity" if fit.model.linear else "stress").mean(["chain", "draw"])
    assert found.sel(regressor="stress.l1") > found.sel(regressor="activity.l1")


def test_the_nonlinear_share_is_that_of_the_process(fit):
    if not fit.model.linear:
        with pytest.raises(nm.InputError, match="with `linear`"):
            fit.nonlinear_share()
        return
    x = fit.data.to_numpy()[:-1]
    mean, lines = processes.threshold_mean(x[:, None])[:, 1], np.column_stack([x, np.ones(len(x))])
    curved = np.var(mean - lines @ np.linalg.lstsq(lines, mean)[0])
    low, high = fit.nonlinear_share([0.0, 1.0]).loc["activity"]
    assert 0.15 < low < curved / (curved + THRESHOLD_COVARIANCE[1, 1]) < high < 0.45
    assert fit.nonlinear_share().loc["stress", 0.95] < 0.03


@pytest.mark.long
def test_a_kink_is_found_in_one_equation_of_25():
    fit = quick_fit(
        nm.BARTVAR(4, linear="minnesota"), y := recovery.planted_kink(), draws=200, warmup=200
    )
    found = recovery.kink_in(fit.fitted().mean(["chain", "draw"]).to_numpy()[:, 0], y)
    assert found < -1.5 * 2 / 3
    assert fit.nonlinear_share(0.5)[0.5].idxmax() == "y0"


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"linear": "Minesota"}, "Did you mean 'minnesota'"),
        ({"linear": True}, "Unknown linear True"),
        ({"covariance_prior": "wishart"}, "Choose from: hierarchical, anchored"),
        ({"covariance_prior": "anchored", "volatility": "stochastic"}, "is for one covariance"),
        ({"linear": "minnesota", "trees": 0}, "`trees` must be"),
    ],
)
def test_mistakes_are_named(settings, message):
    with pytest.raises(nm.InputError, match=message):
        nm.BARTVAR(**settings)


def test_trees_that_press_against_their_size_limit_are_reported():
    with pytest.warns(nm.ModelWarning, match="max_leaves"):
        quick_fit(nm.BARTVAR(lags=1, trees=1, max_leaves=3), threshold_data(200), warmup=200)
