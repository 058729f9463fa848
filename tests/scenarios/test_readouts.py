"""What is read off forecasts: effects, tails, events, densities, levels and implausibility."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import nlmacro as nm
from tests import processes
from tests.montecarlo import assert_mean, critical
from tests.processes import COVARIANCE, INTERCEPT, LAGS, linear_data, linear_fit
from tests.simulation.answers import (
    bounds,
    dense_law,
    given_values,
    known_bvar,
    survivors,
    threshold_paths,
)

Y = linear_data()
MODEL = Y, INTERCEPT, LAGS, COVARIANCE
FIT = known_bvar(*MODEL)
PATHS = 40_000
MEAN, PATH_COVARIANCE = dense_law(*MODEL, 4)
SD = np.sqrt(np.diag(PATH_COVARIANCE))


@pytest.fixture(scope="module")
def free():
    return FIT.forecast(4, draws=PATHS)


def rate_in_third_step(value):
    values = np.full(12, np.nan)
    values[8] = value
    return nm.Scenario().fix("rate", [None, None, value]), given_values(
        MEAN, PATH_COVARIANCE, values
    )[0]


def test_a_linear_effect_is_exact():
    (high, high_mean), (low, low_mean) = map(rate_in_third_step, (5.0, -1.0))
    np.testing.assert_allclose(
        FIT.effect(high, 4, draws=2).draws.values.reshape(2, -1), [high_mean - MEAN] * 2
    )
    effect = FIT.effect(high, 4, baseline=low, draws=2)
    np.testing.assert_allclose(effect.draws[0].values.ravel(), high_mean - low_mean)
    np.testing.assert_allclose(
        effect.cumulate({"rate": "diff"}).draws[0, :, 2], effect.draws[0, :, 2].cumsum()
    )


@pytest.mark.long
def test_a_nonlinear_effect_equals_brute_force_with_narrow_bands():
    y, box = processes.threshold_data(), bounds(4, 2, (2, 1, -np.inf, -2.5))
    stressed = survivors(threshold_paths(y), *box, 1)
    usual = threshold_paths(y)(2_000_000, 4, np.random.default_rng(1))
    scenario = nm.Scenario().between("activity", upper=[None, None, -2.5])
    found = processes.threshold_fit(y).effect(scenario, 4, draws=60, paths=400).draws
    se = np.sqrt(stressed.var(axis=0) / len(stressed) + usual.var(axis=0) / len(usual))
    assert_mean(found, stressed.mean(axis=0) - usual.mean(axis=0), se)
    assert (found.std("draw") < 0.2 * usual.std(axis=0)).all()


@pytest.mark.parametrize("level", [0.05, 0.9])
def test_tails_equal_the_normals(free, level):
    table = free.at_risk(level).swaplevel().sort_index(level="time", sort_remaining=False)
    z, tail = stats.norm.ppf(level), min(level, 1 - level)
    beyond = np.sign(z) * stats.norm.pdf(z) / tail
    quantile_se = np.sqrt(level * (1 - level) / PATHS) / stats.norm.pdf(z)
    shortfall_se = np.sqrt(
        (1 + z * beyond - beyond**2 + (1 - tail) * (beyond - z) ** 2) / tail / PATHS
    )
    found = (table.to_numpy() - MEAN[:, None]) / SD[:, None]
    assert (
        np.abs(found - [z, beyond]) < critical(24) * np.array([quantile_se, shortfall_se])
    ).all()


def test_a_thin_tail_is_doubted():
    with pytest.warns(nm.SimulationWarning, match="only 3.2 paths"):
        FIT.forecast(4, draws=64).at_risk()


@pytest.mark.parametrize("begun", [True, False])
def test_runs_equal_the_multivariate_normal(free, begun):
    limit = Y["output"].iloc[-1] + (0.3 if begun else -0.3)

    def all_below(*steps):
        at = 3 * np.array(steps)
        return stats.multivariate_normal(MEAN[at], PATH_COVARIANCE[at][:, at]).cdf(
            [limit] * len(at)
        )

    found = free.probability(lambda y: y["output"] < limit, periods=2)
    then = np.array([begun * all_below(0), all_below(0, 1), all_below(1, 2), all_below(2, 3)])
    by_third = all_below(1, 2) - all_below(0, 1, 2) + (all_below(0) if begun else all_below(0, 1))
    allowed = critical(6) * np.sqrt(0.25 / PATHS)
    np.testing.assert_allclose(found["then"], then, atol=allowed)
    assert found["by_then"].iloc[2] == pytest.approx(by_third, abs=allowed)
    always = free.probability(lambda y: y["output"].max("time") < limit)
    assert always == pytest.approx(all_below(0, 1, 2, 3), abs=allowed)


def test_an_event_that_looks_back_must_say_how_far(free):
    def fallen(y):
        return y["output"] < y["output"].shift(time=4)

    with pytest.raises(nm.InputError, match="depends on earlier periods"):
        free.probability(fallen)
    expected = stats.norm.cdf(Y["output"].iloc[-4:], MEAN[::3], SD[::3])
    found = free.probability(fallen, history=4)["then"]
    np.testing.assert_allclose(found, expected, atol=critical(4) * np.sqrt(0.25 / PATHS))
    with pytest.raises(nm.InputError, match="KeyError"):
        free.probability(lambda y: y["outptu"] < 0)


def test_densities_respect_bounds_and_fixed_values():
    scenario = nm.Scenario().between("output", [MEAN[0]]).fix("output", [None, 1.0])
    table = FIT.forecast(2, scenario, "recursive", PATHS).density("output")
    assert list(table.columns) == [pd.Period("2010Q1")]
    table = table.iloc[1:-1]  # the ends only bring the curve down to zero
    expected = stats.halfnorm(MEAN[0], SD[0]).pdf(table.index)
    # The estimate's variance is density / (2 sqrt(pi) bandwidth paths), and twice that at a bound.
    se = np.sqrt(2 * expected.max() / (2 * np.sqrt(np.pi) * 0.06 * PATHS))
    np.testing.assert_allclose(table.iloc[:, 0], expected, atol=critical(256) * se)


RAW = np.exp(Y.cumsum() / 50)


@pytest.mark.parametrize(
    "codes",
    [
        ["log"],
        ["diff"],
        ["log_diff"],
        ["percent"],
        ["annualized"],
        ["yoy"],
        [3],
        [6],
        [7],
        ["yoy", "diff"],
    ],
    ids=str,
)
def test_levels_undo_each_transform(codes):
    y = RAW
    for code in codes:
        y = nm.transform(y, code)
    fit = known_bvar(y.iloc[-110:], np.zeros(3), LAGS, 1e-4 * COVARIANCE)
    forecast = fit.forecast(6, origin="2008Q4", draws=2)
    path = forecast.levels(RAW).to_frame().loc[1]
    again = pd.concat([RAW.loc[:"2008Q4"], path])
    for code in codes:
        again = nm.transform(again, code)
    np.testing.assert_allclose(again.iloc[-6:], forecast.draws[1], atol=1e-9)

    if codes[0] in ("log", "diff", "log_diff", "percent", "annualized"):
        origin = RAW.loc["2008Q4"]
        expected = {"log": path, "diff": path - origin}.get(codes[0], 100 * path / origin)
        np.testing.assert_allclose(forecast.levels().draws[1], expected)
    else:
        np.testing.assert_allclose(forecast.levels().draws[1], path)
    with pytest.raises(nm.InputError, match="not the levels behind 'output'"):
        forecast.levels(RAW**2)


def assert_implausibility(found, distance, binding):
    # The error of an estimated standard deviation, and that of the mean.
    se = np.hypot(distance / np.sqrt(2), 1) / np.sqrt(PATHS)
    assert found.distance == pytest.approx(distance, abs=critical(1) * se)
    assert found.binding == binding
    share = stats.chi2(binding).sf(found.distance**2)
    assert found.tail_share == pytest.approx(share, abs=critical(1) * np.sqrt(share / PATHS))


def test_implausibility_is_the_mahalanobis_distance_of_the_binding_conditions():
    at, gap = [2, 5, 9], np.array([1.0, 1.5, -2.0])
    scenario = nm.Scenario().fix("rate", MEAN[at[:2]] + gap[:2]).between("prices", -50)
    scenario = scenario.between("output", upper=[None, None, None, MEAN[9] + gap[2]])
    distance = np.sqrt(gap @ np.linalg.solve(PATH_COVARIANCE[at][:, at], gap))
    assert_implausibility(FIT.implausibility(scenario, 4, draws=PATHS), distance, 3)
    assert FIT.implausibility(nm.Scenario().between("prices", -50), 4, draws=PATHS) == (0, 0, 1)


def test_a_structural_scenario_is_as_implausible_as_the_shocks_that_it_needs():
    shocks = np.array([1.0, -2.0])
    path = MEAN + np.linalg.cholesky(PATH_COVARIANCE)[:, [1, 4]] @ shocks
    scenario = nm.Scenario().fix("rate", path[[2, 5]]).driven_by(nm.Cholesky("prices"))
    found = linear_fit(*MODEL).implausibility(scenario, 2, draws=PATHS)
    # The baseline's mean is known only to its own spread, which is that of all shocks.
    assert found.distance == pytest.approx(
        np.linalg.norm(shocks), abs=critical(1) * 4 / np.sqrt(PATHS)
    )
