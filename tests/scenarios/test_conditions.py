"""Spreads, averages, uncertain values, tables and ragged data."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import nlmacro as nm
from nlmacro.data.sample import observed_sample
from nlmacro.scenarios.constraints import Constraints
from nlmacro.scenarios.options import Options
from tests import processes
from tests.montecarlo import assert_gaussian_moments, assert_mean
from tests.processes import COVARIANCE, INTERCEPT, LAGS, linear_data, linear_fit
from tests.simulation.answers import (
    assert_close_in_law,
    dense_law,
    given_rows,
    known_bvar,
    threshold_paths,
)

Y = linear_data().loc[:"2009Q2"]
MODEL = Y, INTERCEPT, LAGS, COVARIANCE
STEPS = 6


def rows_of(*terms):
    """Each row is a list of (step, variable, weight)."""
    rows = np.zeros((len(terms), STEPS, 3))
    for row, entries in zip(rows, terms, strict=True):
        for step, variable, weight in entries:
            row[step, variable] = weight
    return rows.reshape(len(terms), -1)


@pytest.mark.parametrize(
    "black_box",
    [False, pytest.param(True, marks=pytest.mark.long)],
    ids=["closed form", "black box"],
)
def test_every_kind_of_value_equals_the_dense_formula(black_box):
    scenario = (
        nm.Scenario()
        .fix({"rate": 1, "prices": -1}, {"2009Q4": 3.0})
        .fix("output", {2010: -2.0}, aggregate="mean")
        .fix("output", {"2010Q4": 1.0})
        .fix("prices", {"2009": 4.0}, aggregate="sum")
        .fix("rate", {"2010Q3": 2.0}, sd=0.4)
    )
    rows = rows_of(
        [(1, 2, 1), (1, 1, -1)],
        [(step, 0, 0.25) for step in range(2, 6)],
        [(5, 0, 1)],
        [(0, 1, 1), (1, 1, 1)],
        [(4, 2, 1)],
    )
    values = np.array([3, -2, 1, 4 - Y["prices"].iloc[-2:].sum(), 2])
    mean, covariance, slopes = given_rows(*dense_law(*MODEL, STEPS), rows, values)
    covariance += 0.4**2 * np.outer(slopes[:, 4], slopes[:, 4])

    count = 3000 if black_box else 30_000
    fit = (linear_fit if black_box else known_bvar)(*MODEL)
    paths = fit.forecast(STEPS, scenario, draws=count).draws.values.reshape(count, -1)
    np.testing.assert_allclose(paths @ rows[:4].T, np.tile(values[:4], (count, 1)), atol=1e-11)
    assert_gaussian_moments(paths, mean, covariance)


def test_annual_growth_is_that_of_the_years_average_level():
    scenario = nm.Scenario().fix("output", {"2009": 1.5, "2010": -3.0}, aggregate="annual")
    with pytest.warns(nm.DataWarning, match="takes 'output' to be growth at an annual rate"):
        paths = known_bvar(*MODEL).forecast(STEPS, scenario, draws=8).to_frame()["output"]
    for _, path in paths.groupby("draw"):
        level = pd.concat([Y["output"], path.droplevel("draw")]).cumsum() / 4
        growth = level.groupby(level.index.year).mean().diff()
        np.testing.assert_allclose(growth.loc[2009:], [1.5, -3.0])


def test_annual_growth_of_quarterly_rates_is_that_of_the_levels():
    raw = np.exp(Y.cumsum() / 100)
    y = nm.transform(raw, {"output": "log_diff", "prices": "yoy", "rate": "level"})
    fit = known_bvar(y, *MODEL[1:])
    forecast = fit.forecast(STEPS, nm.Scenario().fix("output", {2010: -3}, aggregate="annual"))
    level = 100 * np.log(pd.concat([raw, forecast.levels(raw).to_frame().loc[0]])["output"])
    assert level.loc["2010"].mean() - level.loc["2009"].mean() == pytest.approx(-3)


@pytest.mark.optimised
@pytest.mark.long
def test_one_bound_that_nearly_meets_another():
    """Given a + b >= 9 for standard normals, a - b is free, and b >= 3 hardly binds."""
    y = processes.quarterly(np.zeros((2, 1)), ["a"], "2009Q3")
    fit = linear_fit(y, np.zeros(1), np.zeros((1, 1, 1)), np.eye(1))
    scenario = nm.Scenario().between("a", [None, 3])
    scenario = scenario.between("a", {("2010Q1", "2010Q2"): 9}, aggregate="sum")
    rng = np.random.default_rng(0)
    total = stats.truncnorm.rvs(9 / 2**0.5, np.inf, size=100_000, random_state=rng)
    gap = rng.standard_normal(100_000)
    exact = np.column_stack([total + gap, total - gap])[..., None] / 2**0.5
    assert_close_in_law(fit.forecast(2, scenario, draws=6000).draws, exact[exact[:, 1, 0] >= 3])


def test_a_spread_and_an_uncertain_value_in_the_recursive_method():
    scenario = nm.Scenario().fix({"rate": 2, "prices": -1}, [1.0]).fix("output", [0.5], sd=[2.0])
    paths = known_bvar(*MODEL).forecast(1, scenario, "recursive", 30_000).draws[:, 0]
    rows = np.array([[0, -1, 2.0], [1, 0, 0]])
    mean, covariance, slopes = given_rows(*dense_law(*MODEL, 1), rows, np.array([1, 0.5]))
    assert_gaussian_moments(paths, mean, covariance + 4 * np.outer(slopes[:, 1], slopes[:, 1]))


def floors_and_a_mean(paths):
    mean = paths[:, :4, 1].mean(axis=1)
    spread = paths[:, 1, 0] - paths[:, 1, 1]
    return (paths[:, :4, 1] > -2.5).all(axis=1) & (mean > -2) & (mean < -1.7) & (spread > 2)


def a_far_sum(paths):
    return paths[:, 3:6, 1].sum(axis=1) < -11


NONLINEAR = {
    "bounds on every period and on their mean": (
        nm.Scenario()
        .between("activity", [-2.5] * 4)
        .between("activity", {"1815": -2}, {"1815": -1.7}, aggregate="mean")
        .between({"stress": 1, "activity": -1}, {"1815Q2": 2}),
        floors_and_a_mean,
    ),
    "a rare sum far ahead": (
        nm.Scenario().between("activity", upper={("1815Q4", "1816Q2"): -11}, aggregate="sum"),
        a_far_sum,
    ),
}


@pytest.mark.long
@pytest.mark.parametrize("case", NONLINEAR)
def test_a_threshold_process_equals_rejection_sampling(case):
    (scenario, meets), y = NONLINEAR[case], processes.threshold_data()
    free = threshold_paths(y)(3_000_000, 7, np.random.default_rng(0))
    paths = processes.threshold_fit(y).forecast(7, scenario, draws=6000).draws.values
    assert meets(paths).all()
    assert_close_in_law(paths, free[meets(free)])


def test_the_feds_file_goes_straight_in(real_data):
    file = real_data / "stress" / "2024-Table_4A_Supervisory_Severely_Adverse_Domestic.csv"
    columns = {"Unemployment rate": "UNRATE", "10-year Treasury yield": "GS10"}
    scenario = nm.Scenario.from_table(file, columns, within={"GS10": 0.25})
    sample = observed_sample(nm.datasets.us_macro().loc[:"2023Q4", ["UNRATE", "GS10"]], None, 1)
    constraints = Constraints.of(scenario, sample, Options(13, 1))
    table = pd.read_csv(file)[list(columns)].to_numpy()
    np.testing.assert_allclose(constraints.lower, table - [0, 0.25])
    np.testing.assert_allclose(constraints.upper, table + [0, 0.25])  # noqa: RUF005


def test_a_ragged_edge_gives_a_nowcast(tmp_path):
    edge = processes.quarterly([[np.nan, 2, -1], [np.nan, np.nan, 3], [np.nan] * 3], start="2009Q3")
    fit = known_bvar(pd.concat([Y, edge]), *MODEL[1:])
    fit.save(tmp_path / "fit.nc")
    fit = nm.load(tmp_path / "fit.nc")
    assert fit.data.index[-1] == Y.index[-1]
    assert "incomplete rows of 2009Q3, 2009Q4" in repr(fit)

    forecast = fit.forecast(STEPS, nm.Scenario().fix("output", {"2010Q1": 0}), draws=30_000)
    rows = rows_of([(0, 1, 1)], [(0, 2, 1)], [(1, 2, 1)], [(2, 0, 1)])
    mean, covariance, _ = given_rows(*dense_law(*MODEL, STEPS), rows, np.array([2, -1, 3, 0]))
    assert_gaussian_moments(forecast.draws.values.reshape(30_000, -1), mean, covariance)
    assert "given the data of 2009Q3, 2009Q4, output" in repr(forecast)

    blind = fit.forecast(STEPS, origin="2009Q2", draws=30_000).draws.values.reshape(30_000, -1)
    assert_mean(blind, dense_law(*MODEL, STEPS)[0])
