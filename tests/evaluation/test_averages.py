"""Average growth as the target, far quantiles, and tests by quantile."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.regression.quantile_regression import QuantReg
from statsmodels.tsa.stattools import acovf

import nlmacro as nm
from nlmacro.evaluation.recalibration import recalibrated
from nlmacro.quantiles.distribution import LEVELS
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


def test_few_past_errors_do_not_pull_a_far_quantile_in():
    """Exact quantiles of noise stay calibrated, although 20 errors cannot show a 1% tail."""
    levels = np.union1d(LEVELS, [0.01, 0.99])
    exact, rng = np.tile(stats.norm.ppf(levels), (21, 1)), np.random.default_rng(0)
    last = np.array(
        [recalibrated(exact, rng.normal(size=21), 1, None, levels)[-1] for _ in range(50)]
    )
    np.testing.assert_allclose(last[:, 1] - last[:, 0], exact[0, 1] - exact[0, 0])
    np.testing.assert_allclose(last[:, -1] - last[:, -2], exact[0, -1] - exact[0, -2])


def test_quantile_tests_of_overlapping_forecasts_against_a_benchmark():
    models = {"ar": nm.Autoregression(), "history": nm.HistoricalQuantiles()}
    result = nm.backtest(models, Y, "output", "2005Q1", horizons=2, average=True, progress=False)
    frame, row = result.to_frame(), result.quantile_tests("history").loc["ar", 2, 0.25]
    errors = (frame["outcome"] - frame[0.25]).unstack("model").droplevel("horizon")
    np.testing.assert_allclose(frame["outcome"]["ar"], Y["output"].rolling(2).mean()[errors.index])
    gaps = (errors * (0.25 - (errors <= 0))).to_numpy() @ [1, -1]
    first, second = acovf(gaps, nlag=1)
    count = len(gaps)
    statistic = gaps.mean() / np.sqrt((first + 2 * second) / count)
    statistic *= np.sqrt((count - 3 + 2 / count) / count)
    assert row["p_score"] == pytest.approx(2 * stats.t.sf(abs(statistic), (count - 1) / 3))
    halves = [errors["ar"][start::2] < 0 for start in (0, 1)]
    smallest = min(stats.binomtest(own.sum(), len(own), 0.25).pvalue for own in halves)
    assert row["p_coverage"] == pytest.approx(min(2 * smallest, 1))
