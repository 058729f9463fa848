"""Extreme units, a rate stuck at zero, and draws that explode."""

import warnings

import numpy as np
import pytest

import nlmacro as nm
from tests.montecarlo import cases
from tests.processes import COVARIANCE, linear_data, quick_fit, var_mean

Y = linear_data()
SCALE = np.array([1e-6, 1e12, 1.0])
VARS = {
    "bart": nm.BARTVAR(2, 20),
    "bvar": nm.BVAR(2, "minnesota"),
    "bvar-sv": nm.BVAR(2, volatility="stochastic"),
    "gp": nm.GPVAR(2),
    "st": nm.STVAR(2, nm.Transition("rate")),
}


@pytest.mark.parametrize("name", cases(VARS, ["bvar"]))
def test_extreme_units_and_a_rate_stuck_at_zero_for_years_leave_sound_results(name):
    y = Y.assign(rate=Y["rate"] + 5)
    y.iloc[-28:, 2] = 0.0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nm.ModelWarning)
        fit = quick_fit(VARS[name], y * SCALE, draws=200, warmup=500)
    low, median, high = fit.forecast(1).quantiles([0.05, 0.5, 0.95]).to_numpy().T / SCALE
    assert abs(median[2]) < 1
    # The other series have errors of 1 and 0.7, so 90% bands of about 3.3 and 2.3.
    ratios = (high - low)[:2] / (3.29 * np.diag(COVARIANCE)[:2] ** 0.5)
    assert ((ratios > 0.5) & (ratios < 2)).all()
    assert np.isfinite(fit.girf(nm.Cholesky("rate"), horizon=4, draws=50).draws).all()


@pytest.mark.parametrize("name", cases(["bvar", "bart", "st"], ["bvar"]))
def test_joint_scenarios_hold_in_any_units(name):
    def paths(scale):
        fit = quick_fit(VARS[name], Y * scale)
        scenario = (
            nm.Scenario().fix("output", [None, scale[0]]).between("prices", upper=[0, -scale[1]])
        )
        return fit.forecast(2, scenario).draws / scale

    np.testing.assert_allclose(paths(SCALE), paths(np.ones(3)), atol=1e-4)


@pytest.mark.parametrize("scale", SCALE[:2])
@pytest.mark.long
def test_quantile_regressions_and_their_scores_hold_in_any_units(scale):
    def crps(scale):
        models = {
            "ridge": nm.QuantileRegression("output"),
            "abg": nm.ABG("output", 1, None, "rate"),
        }
        models["ar"] = nm.Autoregression()
        y = Y * [scale, 1 / scale, scale]
        return nm.backtest(models, y, "output", "2009Q1", progress=False).scores()["crps"] / scale

    np.testing.assert_allclose(crps(scale), crps(1), rtol=1e-4)


@pytest.mark.parametrize("ask", ["forecast", "scenario", "girf"])
def test_draws_that_explode_are_counted_and_left_out(ask):
    lags = np.tile(0.5 * np.eye(3), (40, 1, 1, 1))
    lags[:3] *= 1e200
    params = {"intercept": np.zeros((40, 3)), "lags": lags}
    fit = nm.from_draws(var_mean, params, np.tile(COVARIANCE, (40, 1, 1)), Y, 1)
    questions = {
        "forecast": lambda: fit.forecast(4),
        "scenario": lambda: fit.forecast(4, nm.Scenario().fix("rate", [0, 0, 0, 1])),
        "girf": lambda: fit.girf(nm.Cholesky("rate"), horizon=4),
    }
    with pytest.warns(nm.SimulationWarning, match="3 of 40 .* left out"):
        result = questions[ask]()
    assert list(result.draws["draw"]) == list(range(3, 40))
    assert np.isfinite(result.quantiles()).all(axis=None)


def test_a_factorisation_that_fails_is_counted_and_left_out():
    fit = quick_fit(VARS["bvar"], Y)
    fit.posterior["covariance"][0, :2] *= -1
    with pytest.warns(nm.SimulationWarning, match="2 of 80 paths were left out"):
        assert np.isfinite(fit.forecast(2).quantiles()).all(axis=None)


def test_a_scenario_in_levels_for_a_model_of_growth_warns():
    y = nm.datasets.us_macro()[["GDPC1"]]
    fit = nm.from_draws(lambda slope, lags: slope * lags[0], np.zeros(2), np.ones((2, 1, 1)), y, 1)
    fit.forecast(1, nm.Scenario().between("GDPC1", -40, 24_000))
    with pytest.warns(nm.DataWarning, match="'GDPC1' look like its level.*units='level'"):
        fit.forecast(1, nm.Scenario().fix("GDPC1", [24_000]))


@pytest.mark.filterwarnings("ignore::nlmacro.ConvergenceWarning")
def test_trees_warn_of_a_trend():
    levels = nm.datasets.us_macro(transformed=False)[["GDPC1", "UNRATE"]]
    with pytest.warns(nm.ModelWarning, match="a trend in 'GDPC1'. Trees"):
        nm.BARTVAR(1, 50).fit(levels, draws=4, warmup=0, progress=False)


def test_responses_that_holding_makes_unstable_warn():
    """The VAR is stable. But to hold b takes an error of -0.9 a, and so a grows by 1.22."""
    slopes = np.array([[[0.5, 0.0], [0.9, 0.0]]])
    covariance = np.array([[[1.0, -0.8], [-0.8, 1.0]]])
    y = np.random.default_rng(0).standard_normal((30, 2))
    fit = nm.from_draws(lambda slopes, lags: slopes @ lags[0], slopes, covariance, y, 1)
    fit.girf(nm.Cholesky("y1"), horizon=10)
    with pytest.warns(nm.SimulationWarning, match="drift apart"):
        held = fit.girf(nm.Cholesky("y1"), horizon=10, hold="y2")
    np.testing.assert_allclose(held.draws.sel(variable="y1").squeeze(), 1.22 ** np.arange(11))
