import numpy as np
import optax
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import pdist

import nlmacro as nm
from nlmacro.data.midas import side_by_side
from nlmacro.models.qr import bases, estimation
from nlmacro.models.qr.padding import Padded
from nlmacro.models.qr.priors import Ridge
from nlmacro.models.qr.regression import Part
from tests.models.qr.answers import LEVELS, fit, panel

RNG = np.random.default_rng(0)
X, ROWS, NEW = RNG.standard_normal((30, 2)), np.arange(30), 2 * RNG.standard_normal((5, 2))


@pytest.mark.parametrize("basis", bases.BASES)
def test_each_basis_learns_a_curve_and_predicts_beyond_the_data(basis):
    data = panel(300, 2)
    data["growth"] = 4 * data["stress"].shift().fillna(0) ** 2 + np.random.default_rng(1).normal(
        0, 0.3, 301
    )
    found = fit(data, basis=basis, levels=[0.5], settings={"clip": None})
    new = data[:11].assign(growth=1.0, stress=[*np.linspace(-0.9, 0.9, 9), -30, 30])
    predicted = found.predict(new).quantiles()[0.5].to_numpy()
    line = found.coefficients()[0.5]["stress"] * 60
    if basis == "polynomial":
        assert predicted[9:].mean() == pytest.approx(4 * 30**2, rel=0.1)
    else:  # only the line goes on
        assert predicted[10] - predicted[9] == pytest.approx(
            line, abs=2 * (basis == "spline") + 1e-6
        )
    np.testing.assert_allclose(predicted[:9], 4 * new["stress"][:9] ** 2, atol=0.3)


def test_the_gaussian_process_basis_has_the_kernels_covariances():
    basis, bandwidth = bases.GaussianProcess(X, ROWS, []), np.median(pdist(X) ** 2)
    for points in (X, NEW):
        kernel = np.exp(-np.sum((points[:, None] - X) ** 2, axis=-1) / bandwidth / 2)
        np.testing.assert_allclose(basis(points, ROWS) @ basis(X, ROWS).T, kernel, atol=1e-4)


def test_splines_sum_to_one_end_flat_and_take_dummies():
    x = np.column_stack([X[:, 0], X[:, 1] > 0])
    basis = bases.Spline(x, ROWS, ["a", "b"])
    values = basis(x, ROWS) + basis.centre
    np.testing.assert_allclose(values.reshape(30, 2, 9).sum(axis=-1), 1)
    assert np.linalg.matrix_rank(values[:, :9]) == 9
    edge = basis(x.max(axis=0) + np.array([[-1e-4], [0], [50]]), ROWS)
    np.testing.assert_allclose(edge, edge[[1, 1, 1]], atol=1e-5)


def test_time_varying_coefficients_equal_section_4s_large_matrix():
    data = panel(30, 3)
    found = fit(data, levels=[0.3], settings={"time_varying": True, "clip": None}, tolerance=1e-9)
    x = ((data - data[:-1].mean()) / data[:-1].std(ddof=0)).to_numpy()
    with_constant, y = np.column_stack([np.ones(31), x]), data["growth"].values[1:]
    Z = (np.tri(31, 30)[:, :, None] * with_constant[:, None]).reshape(31, -1)
    Z /= np.sqrt(np.sum(Z[:30] ** 2) / 30)
    parts = [Part.intercept(30), *(Part.pooled(f[:30].T, Ridge()) for f in (x, Z))]
    search = estimation.Iterations(optax.sgd(1.0), 1e-10, 100_000, 0, False)
    regression = Padded.of(stats.zscore(y), parts, False)
    explicit = estimation.closed_form(regression, [0.3], search)["coefficients"][0]
    expected = y.mean() + y.std() * np.hstack([with_constant, Z]) @ explicit
    np.testing.assert_allclose(found.predict(data).quantiles()[0.3], expected, atol=1e-5)
    for row in (3, 30):
        line = found.coefficients(data.index[row])[0.3]
        assert line @ np.append(1, data.iloc[row]) == pytest.approx(expected[row], abs=1e-5)


def test_new_rows_without_dates_count_as_the_latest():
    values = panel(60, 3).to_numpy()
    model = nm.QuantileRegression("data1", quantiles=LEVELS, time_varying=True)
    found = model.fit(values, progress=False)
    again = found.predict(values[-1:]).to_frame()
    np.testing.assert_allclose(again, found.predict().to_frame())
    assert again["outcome"].isna().all()


def test_months_and_weeks_go_to_their_own_quarter():
    quarters = pd.period_range("2020Q4", "2021Q4", freq="Q")
    months = pd.period_range("2021-01", "2021-11", freq="M")
    weeks = pd.period_range("2021-01-01", "2021-12-31", freq="W-FRI")
    tables = [
        pd.DataFrame({"a": months.month}, months),
        pd.Series(weeks.day_of_year, weeks, name="b"),
    ]
    wide = side_by_side(tables, quarters)
    assert wide.loc["2020Q4"].isna().all()
    np.testing.assert_array_equal(wide.loc["2021Q4", :"a.m3"], [10, 11, np.nan])
    np.testing.assert_array_equal(wide.loc["2021Q1", "b.w1":], np.arange(1, 86, 7))
    np.testing.assert_array_equal(wide.loc["2021Q4", "b.w1":], np.arange(281, 366, 7))  # of 14


def test_the_last_month_of_a_quarter_can_predict():
    data = panel(200, 3)
    monthly = pd.Series(
        np.random.default_rng(1).standard_normal(603),
        pd.period_range("1700-01", periods=603, freq="M"),
        name="pmi",
    )
    data.iloc[1:, 0] += 3 * monthly.values[2:-3:3]
    found = fit(data, "horseshoe", high_frequency=monthly)
    effects = found.coefficients().loc["pmi.m1":"pmi.m3", 0.5]
    np.testing.assert_allclose(effects, [0, 0, 3], atol=0.35)  # four standard errors
    assert list(found.shrinkage().columns) == ["linear", "high frequency"]
    again = found.predict(data[-1:], high_frequency=monthly)
    pd.testing.assert_frame_equal(again.quantiles(), found.predict().quantiles())
    with pytest.raises(nm.InputError, match=r"lack predictors of the fit: pmi\.m1"):
        found.predict(data)
    with pytest.warns(nm.DataWarning, match="not used: 1750-01, 1750-02"):
        fit(data[:-1], "minnesota-gamma", high_frequency=monthly[:-1])


def test_gaps_are_filled_by_the_rule_and_reported():
    data = panel(150, 6)
    data.iloc[:40, 2] = data.iloc[-3:, 3] = data.iloc[5:, 4] = np.nan
    data["x5"] = 1.0
    with pytest.warns(nm.DataWarning, match="2 with missing.*x2, x3.*2 left out.*x4, x5"):
        found = fit(data)
    expected = [[40, 0, ""], [2, 1, ""], [145, 1, "under 10 values"], [0, 0, "constant"]]
    assert found.gaps.to_numpy().tolist() == expected
    with pytest.warns(nm.DataWarning, match="count as their mean: x3, in 1737Q3"):
        predicted = found.predict().quantiles()
    filled = data[-1:].fillna(data[:-1].mean())
    pd.testing.assert_frame_equal(predicted, found.predict(filled.iloc[0]).quantiles())


def test_predictors_are_clipped_unless_told_otherwise():
    data = panel()
    stress = data["stress"][:-1]
    new = data.iloc[[-1] * 3].set_axis(data.index[-3:])
    new["stress"] = stress.mean() + stress.std(ddof=0) * np.array([2, 3, 10])
    with pytest.warns(nm.DataWarning, match="stop at `clip`: stress"):
        clipped = fit(data).predict(new).quantiles()[0.5]
    free = fit(data, settings={"clip": None}).predict(new).quantiles()[0.5]
    assert clipped.iloc[0] > clipped.iloc[1] == pytest.approx(clipped.iloc[2])
    assert free.iloc[2] < free.iloc[1] - 5


def test_a_horizon_pairs_each_row_with_a_later_outcome():
    data = panel()
    data["growth"] = data["stress"].shift(4) + np.random.default_rng(1).normal(0, 0.01, 151)
    found = nm.QuantileRegression("growth", 4, LEVELS).fit(data[4:], progress=False)
    predicted = found.predict().quantiles()
    assert predicted.index.equals(data.index[-4:] + 4)
    np.testing.assert_allclose(predicted[0.5], data["stress"][-4:], atol=0.02)


def test_a_rare_dummy_keeps_its_effect():
    data = panel().assign(strike=np.arange(151) % 50 == 7)
    data["growth"] -= 10 * data["strike"].shift(fill_value=False)
    assert fit(data, "flat").coefficients().loc["strike", 0.5] == pytest.approx(-10, abs=2.5)


def test_periods_without_predictors_are_reported():
    data = panel()
    data.iloc[20:23] = np.nan
    with pytest.warns(nm.DataWarning, match="1705Q4 are not estimated on"):
        fit(data)
    data = panel()
    data.iloc[-3:, 1] = np.nan
    with pytest.warns(nm.DataWarning, match="1737Q2, 1737Q3 are not estimated on"):
        found = nm.ABG("growth", conditions="stress").fit(data.assign(remark="text"))
    with pytest.warns(nm.DataWarning, match="missing values"):
        assert list(found.predict().quantiles().index) == [data.index[-1] + 1]


@pytest.mark.parametrize("method", ["vb", "mcmc"])
def test_the_target_can_be_its_only_predictor(method):
    data = panel()[["growth"]]
    found = fit(data, "minnesota-gamma", levels=[0.5], method=method)
    assert found.quantiles().mean().item() == pytest.approx(data["growth"].median(), abs=0.2)
