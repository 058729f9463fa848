import warnings

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest

import nlmacro as nm
from tests.models.qr.answers import panel
from tests.montecarlo import cases, critical
from tests.processes import COVARIANCE, linear_data, linear_mean

Y = linear_data(70)
MONTHLY = pd.Series(
    np.sin(np.arange(210) ** 2), pd.period_range("1980-01", periods=210, freq="M"), name="m"
)
SHORT = {"draws": 40, "warmup": 40}


def own_mean(params, lags):
    return params["slope"] * jnp.tanh(lags[0])


def own_priors():
    numpyro.sample("slope", dist.Normal(0, 1))


MODELS = {
    "bart": (nm.BARTVAR(2, 20), SHORT),
    "bvar": (nm.BVAR(2, "minnesota"), SHORT),
    "gp": (nm.GPVAR(2), SHORT),
    "st": (nm.STVAR(2, nm.Transition("output")), SHORT),
    "numpyro": (nm.NumPyroVAR(own_mean, own_priors), SHORT),
    "splines": (nm.QuantileRegression("output", basis="spline"), {"high_frequency": MONTHLY}),
    "kernels": (nm.QuantileRegression("output", 1, None, "lasso", "gp", time_varying=True), {}),
    "gibbs": (nm.QuantileRegression("output", 1, [0.1, 0.5, 0.9]), {"method": "mcmc", **SHORT}),
    "propagation": (nm.QuantileRegression("output", prior="lasso"), {"method": "ep"}),
    "abg": (nm.ABG("output", conditions="rate"), {}),
    "history": (nm.HistoricalQuantiles(), {}),
    "ar": (nm.Autoregression(), {}),
}


def quietly(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nm.NlmacroWarning)
        return nm.backtest(*arguments, progress=False, **options)


@pytest.mark.parametrize("name", cases(MODELS, ["bvar", "splines", "abg", "history", "ar"]))
def test_nothing_after_an_origin_reaches_its_forecast(name):
    model, options = MODELS[name]

    def forecasts(y, monthly):
        given = {
            name: options | {"high_frequency": monthly} if "high_frequency" in options else options
        }
        result = quietly({name: model}, y, "output", "1995Q1", "1995Q2", window=50, options=given)
        assert result.failures.empty
        return result.quantiles().to_numpy()

    changed = Y.where(pd.Series(Y.index <= "1994Q4", Y.index), 9 * Y + 5, axis=0)
    first = forecasts(Y, MONTHLY)
    second = forecasts(changed, MONTHLY.where(MONTHLY.index <= "1994-12", 7))
    np.testing.assert_array_equal(first[0], second[0])
    assert (first[1] != second[1]).any()


@pytest.mark.optimised
@pytest.mark.parametrize(
    "prior",
    cases(["ridge", "lasso", "minnesota-gamma", "horseshoe", "dirichlet-laplace"], ["ridge"]),
)
def test_padded_and_warm_fits_equal_separate_ones_and_compile_once(prior, compilations):
    data = panel(60, 70)
    data.iloc[:44, 5] = np.nan  # it has its ten values only at the later origins
    model = nm.QuantileRegression("growth", prior=prior)
    options = {"tolerance": 1e-8}
    quietly({"q": model}, data, "growth", "1713Q1", "1713Q1", options={"q": options})
    compilations.clear()
    result = quietly(
        {"q": model}, data, "growth", "1713Q1", horizons=[1, 2], options={"q": options}
    )
    assert not compilations
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nm.NlmacroWarning)
        model = nm.QuantileRegression("growth", 2, model.quantiles, prior)
        alone = model.fit(data.loc[:"1714Q2"], progress=False, **options).predict().quantiles()
    found = result.forecast("q", 2).quantiles(model.quantiles)
    np.testing.assert_allclose(found.loc["1714Q4"], alone.loc["1714Q4"], atol=1e-4)


def test_padded_fits_of_a_few_predictors_equal_separate_ones():
    """With more rows than padded coefficients, the regression takes its other route."""
    data, model = panel(110), nm.QuantileRegression("growth")
    found = quietly({"q": model}, data, "growth", data.index[-2]).quantiles()
    alone = model.fit(data[:-1], progress=False).predict().quantiles()
    np.testing.assert_allclose(found[-1:], alone, atol=1e-4)


def test_a_var_forecasts_the_right_period_from_its_own_columns():
    y = linear_data(3000).assign(text_free=np.nan)
    y.iloc[:3, 1] = np.nan
    y.iloc[-1, 0] = np.nan  # a ragged edge, from which the other series are known
    columns, model = {"var": ["output", "prices", "rate"]}, nm.BVAR(3, "minnesota", "constant")
    result = quietly(
        {"var": model},
        y,
        "rate",
        y.index[-1] + 1,
        y.index[-1] + 1,
        columns=columns,
        options={"var": {"draws": 200, "warmup": 100}},
    )
    lags = y.to_numpy()[-1:-5:-1, :3].copy()
    mean = linear_mean(lags[1:])
    lags[0, 0] = mean[0] + COVARIANCE[0, 1:] @ np.linalg.solve(
        COVARIANCE[1:, 1:], lags[0, 1:] - mean[1:]
    )
    # Ten coefficients from 3,000 rows, and a median of 4,000 paths.
    se = np.sqrt(COVARIANCE[2, 2] * (10 / 3000 + 1.6 / 4000))
    assert result.quantiles()[0.5].item() == pytest.approx(
        linear_mean(lags[:3])[2], abs=critical(1) * se
    )
    assert result.to_frame()["outcome"].isna().all()


def test_origins_can_roll_and_be_thinned():
    result = nm.backtest(
        {"past": nm.HistoricalQuantiles()},
        Y,
        "rate",
        "1995Q1",
        horizons=[1, 2],
        window=20,
        every=4,
        progress=False,
    )
    medians = result.quantiles().loc["past", 0.5]
    expected = Y["rate"].rolling(20).median()["1994Q4"::4]
    for horizon in (1, 2):
        assert medians[horizon].index.equals(expected.index + horizon)
        np.testing.assert_allclose(medians[horizon], expected)


def test_a_failed_origin_is_reported_and_costs_no_other():
    y = Y.copy()
    y.loc["1996Q1", "rate"] = np.nan
    with pytest.warns(nm.ModelWarning, match="'ar' failed at 1 of 10 origins"):
        result = nm.backtest({"ar": nm.Autoregression()}, y, "rate", "1995Q1", progress=False)
    assert list(result.failures["origin"]) == [pd.Period("1996Q2")]
    assert len(result.quantiles()) == 9
    both = quietly(
        {"ar": nm.Autoregression(), "past": nm.HistoricalQuantiles()}, y, "rate", "1995Q1"
    )
    assert both.compare("ar").loc[("past", 1), "periods"] == 8
    assert both.select(["past"]).scores()["periods"].item() == 9


def test_a_failed_horizon_costs_no_other():
    models = {"abg": nm.ABG("rate", conditions="output")}
    both, first = (quietly(models, Y, "rate", "1995Q1", horizons=h, window=14) for h in ([1, 5], 1))
    assert both.failures["message"].str.startswith("Too few rows").sum() == 14
    pd.testing.assert_frame_equal(both.quantiles(), first.quantiles())
    models["past"] = nm.HistoricalQuantiles()
    result = quietly(models, Y, "rate", "1995Q1", horizons=[1, 5], window=14)
    assert list(result.compare("past").index) == [("abg", 1), ("past", 1), ("past", 5)]
    assert list(result.compare("abg").index) == [("abg", 1), ("past", 1)]
    assert len(result.plot("abg").axes) == len(result.plot_calibration().axes) == 2


def test_between_refits_the_last_fit_predicts(tmp_path):
    model = nm.ABG("rate", conditions="output")
    quietly({"abg": model}, Y, "rate", "1995Q1", checkpoint=tmp_path)  # these must not be reused
    result = quietly({"abg": model}, Y, "rate", "1995Q1", "1996Q2", refit=3, checkpoint=tmp_path)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nm.DataWarning)
        expected = [
            model.fit(Y[:first]).predict(Y[first:][:3]).quantiles()
            for first in ("1994Q4", "1995Q3")
        ]
    np.testing.assert_allclose(result.quantiles(), pd.concat(expected))


def test_a_horizons_forecasts_do_not_depend_on_the_others():
    models = {"abg": nm.ABG("rate", 4, [0.05], "output")}
    own, both = (quietly(models, Y, "rate", "1992Q1", horizons=h, every=3) for h in (None, [2, 4]))
    pd.testing.assert_frame_equal(own.quantiles(), both.quantiles().query("horizon == 4"))
    with pytest.warns(nm.ModelWarning, match="Nothing was recalibrated"):
        own.recalibrate("abg")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"models": [nm.BVAR()]}, "dict by name"),
        ({"models": {"a": nm.BVAR}}, "has not been fitted"),
        ({"models": {"a": nm.ABG("rate")}}, "predicts 'rate'"),
        ({"models": {"a": nm.ABG("output")}}, "^Unknown column for 'a' 'NFCI'"),
        ({"target": "outptu"}, "Did you mean 'output'"),
        ({"start": "1970Q1"}, "`start` must lie"),
        ({"end": "1990Q1"}, "before its `start`"),
        ({"horizons": [0]}, "whole number"),
        ({"columns": {"b": ["output"]}}, "Unknown model in `columns`"),
        ({"columns": {"a": ["rate"]}}, "must include the target"),
        ({"options": {"a": {"darws": 5}}}, "Did you mean 'draws'"),
        ({"options": {"a": {"exog": Y}}}, "takes no `exog`"),
        ({"checkpoint": True}, "path of a folder"),
        ({"executor": 4}, "must be a concurrent"),
        ({"window": 5}, "Every origin failed.*Too few rows"),
    ],
)
def test_bad_input_is_named(options, message):
    given = {"models": {"a": nm.BVAR(2)}, "data": Y, "target": "output", "start": "1995Q1"}
    with pytest.raises(nm.InputError, match=message):
        nm.backtest(**given | options, progress=False)
