import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import nlmacro as nm
from tests.processes import COVARIANCE, linear_data, linear_fit, linear_mean, quarterly

Y = linear_data()
FIT = linear_fit(Y)


def test_tables_hold_the_draws_under_their_labels():
    forecast = FIT.forecast(3, draws=64)
    paths = forecast.draws.sel(variable="rate", time="2010Q2").to_numpy()
    assert forecast.quantiles().loc[("rate", "2010Q2"), 0.16] == np.quantile(paths, 0.16)
    assert forecast.to_frame().loc[(5, "2010Q2"), "rate"] == paths[5]

    response = FIT.girf(nm.Cholesky("output"), [2, -1], horizon=2)
    assert response.quantiles(0.5).loc[(-1, "prices", 0), 0.5] == pytest.approx(-0.3)
    assert response.to_frame().loc[(0, 2, 0), "rate"] == pytest.approx(0.7)

    last = linear_mean(Y.to_numpy()[-2:-5:-1])
    np.testing.assert_allclose(FIT.to_frame().iloc[-1], last)
    np.testing.assert_allclose(FIT.quantiles(0.5).xs("2009Q4", level="time")[0.5], last)
    np.testing.assert_allclose(FIT.covariance()[0], COVARIANCE)

    assert "64 paths, 2010Q1 to 2010Q3" in repr(forecast)
    assert "output shock of size 2, -1" in repr(response)
    assert "3 variables, 1980Q1 to 2009Q4" in repr(FIT)


def constant(level, lags):
    return level * jnp.ones(1)


@pytest.mark.parametrize(
    ("draws", "used"), [(None, [0, 1, 2, 3]), (2, [0, 2]), (6, [0, 1, 2, 3, 0, 2])]
)
def test_paths_spread_and_cycle_over_the_posterior(draws, used):
    fit = nm.from_draws(constant, np.arange(4.0), np.full((4, 1, 1), 1e-12), Y[["rate"]], 1)
    np.testing.assert_allclose(fit.forecast(1, draws=draws).draws.squeeze(), used, atol=1e-4)


def test_the_first_paths_do_not_depend_on_how_many_are_drawn():
    few, many = (FIT.forecast(3, draws=count).draws for count in (64, 1500))
    np.testing.assert_allclose(few, many[:64], atol=1e-12)


@pytest.mark.parametrize(
    "path",
    [
        [np.nan, 2, 3],
        np.array([np.nan, 2, 3]),
        {"2010Q3": 3, "2010 Q2": 2},
        {pd.Period("2010Q2"): 2, pd.Timestamp("2010-08-15"): 3, "2050Q1": None},
        pd.Series([2, 3], pd.period_range("2010Q2", periods=2, freq="Q")),
        pd.Series([None, 2, 3], pd.date_range("2010-01-01", periods=3, freq="QS"), "Float64"),
    ],
)
def test_every_form_of_a_path_means_the_same(path):
    draws = FIT.forecast(3, nm.Scenario().fix("rate", path), "recursive", 64).draws[:, :, 2]
    assert (draws[:, 1:] == [2, 3]).all()
    assert draws[:, 0].std() > 0.3


def test_adding_a_condition_leaves_the_first_scenario_alone():
    path = [1.0]
    first = nm.Scenario().fix("rate", path)
    first.fix("output", [0.0])
    path[0] = 5.0
    draws = FIT.forecast(3, first, "recursive", 64).draws
    assert (draws[:, 0, 2] == 1).all()
    assert draws[:, 0, 0].std() > 0.3


@pytest.mark.parametrize(
    "histories",
    [
        ["1990Q2", "1990Q1", pd.Period("1990Q3"), "1990Q4"],
        slice("1990Q1", "1990Q4"),
        Y.index[40:44],
        Y.index.year == 1990,
        (Y.index.year == 1990)[3:],
        pd.Series(Y.index.year == 1990, Y.index).iloc[::-1],
        pd.Series(1.0 * (Y.index.year == 1990), Y.index).iloc[30:],
    ],
)
def test_every_form_of_histories_means_the_same(histories):
    assert FIT.girf(nm.Cholesky("rate"), 1, 1, histories).histories.equals(Y.index[40:44])


@pytest.mark.parametrize(
    ("data", "first"),
    [
        (Y.to_timestamp(), pd.Period("2010Q1")),
        (Y.iloc[::-1], pd.Period("2010Q1")),
        (Y.to_numpy(), 120),
    ],
    ids=["timestamps", "newest first", "array"],
)
def test_other_kinds_of_data_give_the_same_forecast(data, first):
    draws = linear_fit(data).forecast(3, draws=64).draws
    assert draws.indexes["time"][0] == first
    np.testing.assert_array_equal(draws, FIT.forecast(3, draws=64).draws)


def passing_through(params, lags, exog):
    return exog[:1] - exog[1:]


def test_future_exogenous_values_replace_the_fits_own():
    exog = quarterly(np.column_stack([np.arange(122.0), np.zeros(122)]), ["a", "b"])
    fit = nm.from_draws(passing_through, None, np.full((1, 1, 1), 1e-12), Y[["rate"]], 1, exog=exog)

    def path(**options):
        return fit.forecast(3, **options).draws.squeeze()

    np.testing.assert_allclose(path(origin="2009Q3"), [119, 120, 121], atol=1e-4)
    future = quarterly([[1, 7], [2, 7]], ["b", "a"], "2010Q2")
    np.testing.assert_allclose(path(exog=future), [120, 6, 5], atol=1e-4)
    np.testing.assert_allclose(path(exog=np.eye(3, 2)), [1, -1, 0], atol=1e-4)
    with pytest.raises(nm.InputError, match="needs 'a' in 2010Q3"):
        path()


def explosive(gain, lags):
    return gain * lags[0] ** 2


def test_paths_that_explode_are_counted_and_left_out():
    y = quarterly([[10.0]] * 2, ["x"])
    fit = nm.from_draws(explosive, np.array([0.0, 1.0, 0.0]), np.ones((3, 1, 1)), y, 1)
    with pytest.warns(nm.SimulationWarning, match="1 of 3 paths"):
        assert list(fit.forecast(12).draws["draw"]) == [0, 2]
    with pytest.warns(nm.SimulationWarning, match="1 of 3 responses"):
        assert np.isfinite(fit.girf(nm.Cholesky("x"), horizon=12, paths=20).draws).all()
    with pytest.raises(nm.InputError, match="None of the 1 paths"):
        nm.from_draws(explosive, np.ones(1), np.ones((1, 1, 1)), y, 1).forecast(12)
