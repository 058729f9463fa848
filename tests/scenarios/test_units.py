"""Conditions and read-outs in other units than the fitted ones."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import nlmacro as nm
from nlmacro.data.sample import observed_sample
from nlmacro.errors import collected_warnings
from nlmacro.scenarios.constraints import Constraints
from nlmacro.scenarios.options import Options
from nlmacro.scenarios.plausibility import warn_if_in_other_units
from tests import processes
from tests.simulation.answers import assert_close_in_law, known_bvar, threshold_paths

RNG = np.random.default_rng(2)
RAW = processes.quarterly(
    np.c_[80 * np.exp(RNG.normal(0.005, 0.01, 60).cumsum()), 5 + RNG.normal(0, 0.2, 60).cumsum()],
    ["gdp", "rate"],
    "1995Q1",
)
# Written out again, on a level with its past.
FORMULAS = {
    "level": lambda x: x,
    "log": np.log,
    "log100": lambda x: 100 * np.log(x),
    "diff": lambda x: x.diff(),
    "log_diff": lambda x: 100 * np.log(x).diff(),
    "percent": lambda x: 100 * x.pct_change(),
    "annualized": lambda x: 400 * np.log(x).diff(),
    "compounded": lambda x: 100 * ((x / x.shift()) ** 4 - 1),
    "yoy": lambda x: 100 * np.log(x).diff(4),
    "yoy_percent": lambda x: 100 * x.pct_change(4),
    "fred-6": lambda x: np.log(x).diff().diff(),
    "fred-7": lambda x: x.pct_change().diff(),
}
LOGS = ["log", "log100", "log_diff", "annualized", "yoy", "fred-6"]
LEVEL = pd.concat(
    [
        RAW["gdp"],
        processes.quarterly(
            RAW["gdp"].iloc[-1] * (1 + RNG.normal(0, 0.01, (8, 1))), ["gdp"], "2010Q1"
        )["gdp"],
    ]
)


def future(transform, level=LEVEL):
    return FORMULAS[transform](level)["2010Q1":]


def gaps(fitted, scenario, level=LEVEL, y=None):
    """How far a path lies outside each row of the scenario."""
    y = nm.transform(RAW, {"gdp": fitted, "rate": "level"}) if y is None else y
    rows = Constraints.of(scenario, observed_sample(y, None, 1), Options(8, 1)).rows
    values = np.array([row.weights[:, 0] @ future(fitted, level) for row in rows])
    return values - np.clip(values, [row.lower for row in rows], [row.upper for row in rows])


@pytest.mark.parametrize("fitted", FORMULAS)
def test_a_whole_path_in_any_units_fixes_the_same_levels(fitted):
    y = nm.transform(RAW, {"gdp": fitted, "rate": "level"})
    for units in FORMULAS:
        scenario = nm.Scenario().fix("gdp", future(units), units=units)
        found = Constraints.of(scenario, observed_sample(y, None, 1), Options(8, 1))
        weights = np.array([row.weights[:, 0] for row in found.rows])
        path = np.linalg.solve(weights, [row.lower for row in found.rows])
        np.testing.assert_allclose(path, future(fitted), 1e-7, 1e-9, err_msg=units)


@pytest.mark.parametrize("fitted", [*LOGS, "level", "diff"])
@pytest.mark.parametrize("units", ["level", "log100", "compounded", "yoy", "yoy_percent"])
def test_bounds_in_one_distant_period_hold_exactly_the_paths_that_they_should(fitted, units):
    value = future(units)["2011Q2"]
    for lower, upper, holds in [(-1e-4, 1e-4, True), (1e-4, 9, False), (-9, -1e-4, False)]:
        bounds = {"2011Q2": value + lower}, {"2011Q2": value + upper}
        assert (not gaps(fitted, nm.Scenario().between("gdp", *bounds, units=units)).any()) == holds


@pytest.mark.parametrize(
    ("fitted", "units"), [("compounded", "annualized"), ("yoy_percent", "yoy")]
)
def test_a_published_rate_takes_its_log_form(fitted, units):
    scenario = nm.Scenario().fix("gdp", future(units)[["2011Q2"]], units=units)
    np.testing.assert_allclose(gaps(fitted, scenario), 0, atol=1e-10)


@pytest.mark.parametrize("fitted", [*LOGS, "compounded"])
def test_annual_growth_is_that_of_the_years_average(fitted):
    years = LEVEL.groupby(LEVEL.index.year).mean()
    growth = 100 * years.pct_change()[[2010, 2011]]
    scenario = nm.Scenario().fix("gdp", growth, aggregate="annual")
    assert np.abs(gaps(fitted, scenario)).max() < 0.1  # it is true to first order
    if fitted in LOGS:
        scenario = nm.Scenario().fix("gdp", growth, aggregate="annual", units="yoy_percent")
        assert np.abs(gaps(fitted, scenario)).max() < 0.005


def test_an_average_level_and_a_sum_of_two_units():
    mean = nm.Scenario().fix("gdp", {"2011": LEVEL["2011"].mean()}, aggregate="mean", units="level")
    np.testing.assert_allclose(gaps("diff", mean), 0, atol=1e-10)
    real = nm.Scenario().fix({"rate": 1, "gdp": -1}, -future("yoy"), units={"gdp": "yoy"})
    np.testing.assert_allclose(gaps("annualized", real), 0, atol=1e-10)  # with a rate of zero


def test_a_rescaled_column_and_one_whose_units_are_only_stated():
    y = nm.transform(RAW, {"gdp": "annualized", "rate": "level"})
    scenario, options = nm.Scenario().fix("gdp", future("level"), units="level"), Options(8, 1)
    found = Constraints.of(scenario, observed_sample(y / 7 - 3, None, 1), options)
    np.testing.assert_allclose(found.lower[:, 0], future("annualized") / 7 - 3)
    by_hand = observed_sample(y + RNG.normal(size=y.shape), None, 1, {"gdp": "annualized"})
    found = Constraints.of(nm.Scenario().fix("gdp", [1.0], units="yoy"), by_hand, options)
    assert found.lower[0, 0] == pytest.approx(4 - by_hand.data["gdp"][-3:].sum())
    with pytest.raises(nm.InputError, match="takes the past levels of 'gdp'"):
        Constraints.of(scenario, by_hand, options)


@pytest.mark.parametrize(
    ("fitted", "options", "message"),
    [
        ("annualized", {"path": {"2011": 90}, "units": "level", "aggregate": "mean"}, "not linear"),
        ("percent", {"path": {"2011Q2": 90}, "units": "level"}, "every period from the first"),
        ("fred-7", {"path": {"2011": 2}, "aggregate": "annual"}, "not linear"),
        ("annualized", {"path": [0.0], "units": "level"}, "would not be positive"),
        ("annualized", {"path": [1.0], "units": "levels"}, "Did you mean 'level'"),
        ("log", {"path": {"2011": 9}, "units": "level", "aggregate": "annual"}, "aggregate='mean'"),
    ],
)
def test_what_is_not_linear_is_refused(fitted, options, message):
    with pytest.raises(nm.InputError, match=message):
        gaps(fitted, nm.Scenario().fix("gdp", **options))


def test_one_name_for_a_whole_table_warns_of_its_levels():
    table = pd.DataFrame({"gdp": [1.0], "rate": [5.0]}, ["2010Q1"])
    with pytest.warns(nm.DataWarning, match="also for 'rate', which was fitted as a level"):
        gaps("annualized", nm.Scenario.from_table(table, units="compounded"))
    gaps("annualized", nm.Scenario.from_table(table, units={"gdp": "compounded"}))


def test_nothing_after_an_origin_enters_a_conversion():
    y, options = nm.transform(RAW, "percent"), Options(4, 1, origin="2005Q4")
    sample, last = observed_sample(y, None, 1), RAW["gdp"]["2005Q4"]
    found = Constraints.of(nm.Scenario().fix("gdp", [1.02 * last], units="level"), sample, options)
    assert found.lower[0, 0] == pytest.approx(2)
    with pytest.raises(nm.InputError, match="not linear"):
        Constraints.of(nm.Scenario().fix("gdp", [None, last], units="level"), sample, options)


def test_a_level_in_a_nonlinear_process_equals_rejection_sampling():
    y = processes.threshold_data()
    raw = y.assign(activity=100 * np.exp(y["activity"].cumsum() / 400))
    y = nm.transform(raw, {"stress": "level", "activity": "annualized"})
    last = raw["activity"].iloc[-1]
    scenario = nm.Scenario().between("activity", [0.99 * last], units="level")
    scenario = scenario.between("activity", None, [None] * 3 + [0.975 * last], units="level")
    paths = threshold_paths(y)(500_000, 4, np.random.default_rng(0))
    levels = last * np.exp(paths[..., 1].cumsum(axis=1) / 400)
    expected = paths[(levels[:, 0] > 0.99 * last) & (levels[:, 3] < 0.975 * last)]
    assert len(expected) < 0.3 * len(paths)
    assert_close_in_law(
        processes.threshold_fit(y).forecast(4, scenario, draws=4800).draws, expected
    )


def fit_of(y):
    sd = y.std().to_numpy()
    return known_bvar(y, y.mean().to_numpy() / 2, [np.eye(2) / 2], np.diag(sd**2))


GROWTH = nm.transform(RAW, {"gdp": "annualized", "rate": "diff"})


def test_paths_are_read_in_any_units_also_after_a_save(tmp_path):
    fit_of(GROWTH.rename(columns=str.upper)).save(tmp_path / "fit.nc")
    fit = nm.load(tmp_path / "fit.nc")
    assert "annualized (% change, annual rate): GDP; diff (change): RATE" in repr(fit)
    scenario = nm.Scenario().fix("GDP", future("level")[["2010Q2", "2011Q4"]], units="level")
    forecast = fit.forecast(8, scenario, "recursive", draws=16)
    assert "annual rate" in repr(forecast)
    assert forecast.quantiles().attrs["units"] == {"GDP": "% change, annual rate", "RATE": "change"}
    levels = LEVEL.copy()
    levels["2010Q1":] = RAW["gdp"].iloc[-1] * np.exp(forecast.draws[0, :, 0].values.cumsum() / 400)
    np.testing.assert_allclose(levels[["2010Q2", "2011Q4"]], LEVEL[["2010Q2", "2011Q4"]])
    for units in FORMULAS:
        found = forecast.in_units({"GDP": units}).draws[0]
        np.testing.assert_allclose(found[:, 0], future(units, levels), 1e-8, 1e-10)
        np.testing.assert_array_equal(found[:, 1], forecast.draws[0, :, 1])
    (axis,) = forecast.in_units("level").plot("GDP").axes
    marks = next(line for line in axis.lines if line.get_label() == "Fixed value")
    np.testing.assert_allclose(marks.get_ydata(), LEVEL[["2010Q2", "2011Q4"]])
    plt.close("all")


def test_levels_are_never_infinite():
    y = RAW.assign(gdp=100 * np.log(RAW["gdp"] * 300) + RNG.normal(size=60))
    forecast = fit_of(y).forecast(8, draws=16)
    with pytest.raises(nm.InputError, match=r"'gdp' cannot be 'log'.*log100"):
        forecast.levels(codes={"gdp": "log"})
    found = forecast.levels(codes={"gdp": "log100"}).draws
    np.testing.assert_allclose(found[..., 0], np.exp(forecast.draws[..., 0] / 100))


def test_what_depends_on_unknown_units_says_so():
    y = GROWTH.assign(rate=RNG.normal(size=59))
    fit, remedy = fit_of(y), r"'rate'.*transforms=\{'rate'"
    response = fit.girf(nm.Cholesky("gdp"), horizon=3)
    with pytest.warns(nm.DataWarning, match=f"{remedy}"):
        summed = response.cumulate()
    np.testing.assert_allclose(summed.draws[0, 0, :, 0], response.draws[0, 0, :, 0].cumsum() / 4)
    for request in [
        lambda: response.cumulate("rate"),
        lambda: fit.forecast(8, draws=16).levels(),
        lambda: gaps("annualized", nm.Scenario().fix("rate", {2010: 1}, aggregate="annual"), y=y),
        lambda: gaps("annualized", nm.Scenario().fix("rate", [1], units="level"), y=y),
    ]:
        with pytest.warns(nm.DataWarning, match=remedy):
            request()
    with pytest.raises(nm.InputError, match=remedy):
        gaps("annualized", nm.Scenario().fix("rate", [1], units="yoy"), y=y)


US = nm.datasets.us_macro(transformed=False)


def heard(transform, name, path, end="2019Q4", **options):
    sample = observed_sample(nm.transform(US[:end], {name: transform}), None, 1)
    with collected_warnings() as warnings:
        scenario = nm.Scenario().fix(name, path, **options)
        warn_if_in_other_units(Constraints.of(scenario, sample, Options(8, 1)))
    return " ".join(message for _, message in warnings)


def test_a_level_for_a_differenced_series_warns_and_a_severe_change_does_not():
    assert "units='level'" in heard("diff", "UNRATE", [5.6, 6.8, 8.1, 9.2], "2023Q4")
    assert "units='level'" in heard("diff", "UNRATE", {"2021Q4": 4.5})
    assert "units='level'" in heard("diff", "FEDFUNDS", [1.5] * 6)
    assert "units='level'" in heard("annualized", "GDPC1", [21000, 20800])
    assert "same base" in heard("annualized", "GDPC1", {"2021Q4": 100}, units="level")
    assert not heard("diff", "UNRATE", [1.9, 1.2, 1.3, 1.1], "2023Q4")
    assert not heard("diff", "UNRATE", [5.6, 6.8, 8.1, 9.2], "2023Q4", units="level")
    assert not heard("diff", "FEDFUNDS", [0.75, 1.5, 1.5, 0.75], "2022Q1")
    assert not heard("annualized", "GDPC1", [-11.6, -6.7, -8.0], units="compounded")
    assert not heard("annualized", "CPIAUCSL", [9.0] * 8)
