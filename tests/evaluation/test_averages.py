"""Average growth as the target, far quantiles, and tests by quantile."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.regression.quantile_regression import QuantReg

import nlmacro as nm
from tests.montecarlo import critical
from tests.processes import linear_data, quarterly

Y = linear_data(200)


def test_an_average_target_is_the_mean_of_the_next_periods(tmp_path):
    model = nm.ABG(
        "output", conditions="rate", horizon=4, average=True, quantiles=[0.01, 0.5, 0.99]
    )
    model.fit(Y).save(tmp_path / "fit.nc")
    forecast = nm.load(tmp_path / "fit.nc").predict()
    later = pd.concat([Y["output"].shift(-step) for step in range(1, 5)], axis=1).mean(axis=1)
    x = Y[["output", "rate"]].assign(constant=1.0)
    for level, found in forecast.quantiles().iloc[-1].items():
        expected = QuantReg(later[:-4], x[:-4]).fit(level, max_iter=50_000).predict(x[-1:])
        assert found == pytest.approx(expected.item(), abs=1e-3)
    assert "mean of 4 periods" in repr(forecast)


@pytest.mark.long
def test_every_model_of_a_backtest_forecasts_the_average_and_its_far_quantiles():
    """The mean of four independent standard normals has a standard deviation of one half."""
    y = quarterly(np.random.default_rng(0).standard_normal((1200, 2)), ["a", "b"], "1700Q1")
    models = {
        "var": nm.BVAR(1, "flat", "constant"),
        "ridge": nm.QuantileRegression("a", horizon=4, average=True),
        "abg": nm.ABG("a", conditions="b"),
    }
    result = nm.backtest(
        models, y, "a", "1990Q1", horizons=4, every=20, quantiles=[0.01, 0.99], progress=False
    )
    frame = result.to_frame()
    for level in (0.01, 0.5, 0.99):
        # Overlapping outcomes: at worst a quarter of the rows count.
        error = 0.5 * (level * (1 - level) / 290) ** 0.5 / stats.norm.pdf(stats.norm.ppf(level))
        assert (abs(frame[level] - 0.5 * stats.norm.ppf(level)) < critical(9) * error).all()
    outcomes = y["a"].rolling(4).mean()[frame.index.get_level_values("time")]
    np.testing.assert_allclose(frame["outcome"], outcomes)


def test_the_tests_by_quantile():
    models = {"abg": nm.ABG("output", conditions="rate")}
    result = nm.backtest(models, Y, "output", "2005Q1", refit=100, quantiles=0.01, progress=False)
    frame, table = result.to_frame(), result.quantile_tests().droplevel(["model", "horizon"])
    for level in (0.01, 0.25):
        errors = frame["outcome"] - frame[level]
        assert table.loc[level, "share_below"] == (errors < 0).mean()
        assert table.loc[level, "score"] == pytest.approx(result.quantile_scores()[level].item())
        exact = stats.binomtest((errors < 0).sum(), len(errors), level).pvalue
        assert table.loc[level, "p_coverage"] == pytest.approx(exact)
