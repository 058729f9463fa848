import numpy as np
import pandas as pd
import pytest
import scoringrules
import statsmodels.api as sm
import xarray as xr
from scipy import stats
from statsmodels.tsa.ar_model import AutoReg

import nlmacro as nm
from nlmacro.evaluation.scores import diebold_mariano
from tests.montecarlo import assert_mean
from tests.processes import linear_data

LEVELS = np.arange(1, 20) / 20
RNG = np.random.default_rng(0)
CENTRE, SCALE = RNG.normal(size=600), RNG.uniform(0.5, 2, 600)
OUTCOMES = RNG.logistic(CENTRE, SCALE)
TRUE = stats.logistic.ppf(LEVELS, CENTRE[:, None], SCALE[:, None])
NARROW = 0.5 + CENTRE[:, None] + (TRUE - CENTRE[:, None]) / 3


def record(outcomes=OUTCOMES, **forecasts):
    time = pd.period_range("1800Q1", periods=len(outcomes), freq="Q", name="time")
    labels = {"model": list(forecasts), "horizon": [1, 4], "time": time, "quantile": LEVELS}
    values = xr.DataArray([[own, own] for own in forecasts.values()], labels)
    remarks = pd.DataFrame(columns=["model", "origin", "kind", "message"])
    return nm.Backtest(values, pd.Series(outcomes, time, name="y"), remarks)


def test_scores_agree_with_scoringrules():
    result = record(true=TRUE)
    found = result.scores().loc["true", 1]
    each = scoringrules.quantile_score(OUTCOMES[:, None], TRUE, LEVELS)
    np.testing.assert_allclose(result.quantile_scores().loc["true", 1], each.mean(axis=0))
    expected = {
        "crps": scoringrules.crps_quantile(OUTCOMES, TRUE, LEVELS).mean(),
        "crps_left": 2 * np.mean(each * (1 - LEVELS) ** 2),
        "crps_right": 2 * np.mean(each * LEVELS**2),
        "crps_tails": 2 * np.mean(each * (2 * LEVELS - 1) ** 2),
        "log_score": scoringrules.logs_logistic(OUTCOMES, CENTRE, SCALE).mean(),
        "rmse": np.sqrt(np.mean((OUTCOMES - CENTRE) ** 2)),
    }
    np.testing.assert_allclose(found[list(expected)], list(expected.values()))
    pit = stats.logistic.cdf(OUTCOMES, CENTRE, SCALE)
    np.testing.assert_allclose(result.by_period()["pit"][:600], pit)
    assert found["coverage_90"] == np.mean(np.abs(pit - 0.5) < 0.45)
    assert found["coverage_50"] == np.mean(np.abs(pit - 0.5) < 0.25)


@pytest.mark.parametrize(("steps", "periods"), [(1, 122), (4, 600), (4, 122), (4, 30), (8, 122)])
def test_diebold_mariano_has_the_right_size(steps, periods):
    noise = np.random.default_rng(0).standard_normal((4000, 2, periods - 1 + steps))
    errors = np.lib.stride_tricks.sliding_window_view(noise, steps, axis=-1).sum(axis=-1)
    gaps = np.abs(errors[:, 0]) - np.abs(errors[:, 1])
    p = np.array([diebold_mariano(own, steps) for own in gaps])
    assert_mean(p[:, None] < [0.05, 0.1], np.array([0.05, 0.1]))


def test_comparisons_match_a_t_test_and_a_robust_regression():
    result = record(true=TRUE, narrow=NARROW)
    table = result.compare("true", "1810Q1", "1829Q4", degrees_of_freedom="harvey")
    ours, theirs = (
        scoringrules.crps_quantile(OUTCOMES, own, LEVELS)[40:120] for own in (NARROW, TRUE)
    )
    np.testing.assert_allclose(table.loc["narrow", "crps"], ours.mean() / theirs.mean())
    assert table.loc[("narrow", 1), "p_crps"] == pytest.approx(stats.ttest_rel(ours, theirs).pvalue)
    options = {"maxlags": 3, "kernel": "uniform", "use_correction": False}
    t = sm.OLS(ours - theirs, np.ones(80)).fit(cov_type="HAC", cov_kwds=options).tvalues[0]
    harvey = t * np.sqrt((80 + 1 - 8 + 12 / 80) / 80)
    assert table.loc[("narrow", 4), "p_crps"] == pytest.approx(2 * stats.t.sf(abs(harvey), 79))


def test_rounding_and_ties_give_no_false_findings():
    same = record(a=TRUE, b=TRUE, c=TRUE).pool(["a", "b", "c"]).compare("a")
    assert same.filter(like="p_").isna().all(axis=None)
    with pytest.warns(nm.ModelWarning, match="no density"):
        record(point=0 * TRUE).scores()


def test_recalibration_mends_bands_that_are_too_narrow():
    covered = (
        record(narrow=NARROW).recalibrate("narrow", "mended").by_period("1825Q1")["coverage_90"]
    )
    assert covered["narrow", 1].mean() < 0.6
    assert_mean(covered["mended", 1], 0.9)


def test_a_pool_leans_towards_the_better_model():
    result = (
        record(true=TRUE, far=TRUE + 20)
        .pool(["true", "far"])
        .pool(["true", "far"], "w", weights="crps")
    )
    medians = result.quantiles()[0.5]
    np.testing.assert_allclose(medians["pool", 1], CENTRE + 10)
    good, bad = result.scores(end="1949Q3")["crps"].xs(1, level="horizon")[:2]
    assert medians["w", 1].iloc[-1] == pytest.approx(CENTRE[-1] + 20 * good / (good + bad))


def test_mending_uses_only_outcomes_known_at_the_origin():
    def mended(outcomes):
        result = record(outcomes, true=TRUE[:90], narrow=NARROW[:90]).recalibrate(
            "narrow", "r", window=30
        )
        return (
            result.pool(["true", "r"], weights="crps")
            .quantiles()
            .loc[["r", "pool"]]
            .values.reshape(2, 2, 90, 19)
        )

    changed = mended(OUTCOMES[:90]) != mended(OUTCOMES[:90] + 50 * (np.arange(90) >= 60))
    assert changed.any(axis=-1).argmax(axis=-1).tolist() == [[61, 64], [61, 64]]


def test_models_are_judged_on_the_same_periods():
    gappy = np.where(np.arange(600)[:, None] < 100, np.nan, TRUE)
    table = record(true=TRUE, gappy=gappy, failed=np.nan * TRUE).scores()
    assert (table["periods"] == 500).all()
    pd.testing.assert_frame_equal(table.loc["true"], table.loc["gappy"])


def test_the_ready_benchmarks_match_other_packages():
    y = linear_data()
    models = {"ar": nm.Autoregression(3), "past": nm.HistoricalQuantiles()}
    found = nm.backtest(models, y, "rate", "2005Q1", "2005Q1", [1, 3], progress=False).quantiles()
    for steps in (1, 3):
        past = y["rate"].to_numpy()[: 101 - steps]
        forecast = AutoReg(past, 3).fit().get_prediction(len(past), 100)
        sd = forecast.se_mean[-1] * np.sqrt((len(past) - 3) / (len(past) - 7))
        expected = stats.norm.ppf(LEVELS, forecast.predicted_mean[-1], sd)
        np.testing.assert_allclose(found.loc[("ar", steps, "2005Q1")], expected)
        np.testing.assert_allclose(found.loc[("past", steps, "2005Q1")], np.quantile(past, LEVELS))


def test_figures_show_the_scores():
    result = record(true=TRUE, narrow=NARROW)
    last = result.plot("true").axes[0].lines[1].get_ydata()[-1]
    assert last == pytest.approx(result.compare("true").loc[("narrow", 1), "crps"])
    shares = result.plot_calibration().axes[1].lines[1].get_ydata()
    np.testing.assert_allclose(shares, (OUTCOMES[:, None] <= NARROW).mean(axis=0))
