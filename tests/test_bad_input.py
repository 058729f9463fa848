"""Mistakes are refused, by name, before anything compiles."""

import jax
import numpy as np
import pandas as pd
import pytest

import nlmacro as nm
from tests.processes import COVARIANCE, linear_data, linear_fit

Y = linear_data()
OIL = linear_data(seed=1)["rate"].rename("oil")
FIT = linear_fit(Y)
RAGGED = linear_fit(Y.assign(output=Y["output"][:-1]))
RATE, SPREAD = nm.Cholesky("rate"), {"rate": 1, "prices": -1}
MIXED = Y.assign(output=Y["output"][2::3]).set_axis(
    pd.period_range("2000-01", periods=120, freq="M")
)


@pytest.fixture(autouse=True)
def nothing_compiles(compilations):
    yield
    assert not compilations


def test_the_watch_on_compilation_sees_one(compilations):
    jax.jit(lambda x: x + 1)(np.ones(3))
    assert compilations
    compilations.clear()


def told(*events):
    return nm.Signs({"rate": "+"}, narrative=events)


def with_value(value):
    y = Y.copy()
    y.loc["1999Q3", "prices"] = value
    return y


@pytest.mark.parametrize("model", [nm.BARTVAR(), nm.BVAR()], ids=["bart", "bvar"])
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": with_value(np.nan)}, "missing values: 'prices' in 1999Q3"),
        ({"y": Y.assign(prices=Y["prices"][:-5])}, "missing values: 'prices' in 2008Q4"),
        ({"y": with_value(np.inf)}, "'prices' is infinite in 1999Q3"),
        ({"y": Y.assign(flat=0.1)}, "'flat' is constant"),
        ({"y": Y.assign(twin=Y["rate"] * 3 + 1)}, "'twin' duplicates 'rate'"),
        ({"y": Y.assign(real=Y["rate"] - Y["prices"])}, "'real' duplicates 'prices', 'rate'"),
        ({"y": Y.assign(change=Y["rate"].diff())[1:]}, "'change' follows exactly from .*rate"),
        ({"y": Y.assign(trend=range(120))}, "'trend' follows exactly"),
        ({"y": Y[["rate", "rate"]]}, "Duplicate column name 'rate'"),
        ({"y": Y.assign(note="x")}, "'note' holds"),
        ({"y": Y.drop(pd.Period("1999Q3"))}, "gap.*1999Q3"),
        ({"y": Y.drop(pd.Period("1999Q3")).to_timestamp()}, "gap.*1999Q3"),
        ({"y": pd.concat([Y, Y.iloc[[5]]])}, "more than one row for 1981Q2"),
        ({"y": Y.iloc[:13]}, "Too few rows.*at least 14, not 13"),
        ({"y": Y.iloc[:0]}, "empty"),
        ({"y": "data.csv"}, "DataFrame"),
        ({"exog": OIL.iloc[:-1]}, "`exog` has missing values: 'oil' in 2009Q4"),
        ({"exog": OIL * 0}, "'oil' is constant"),
        ({"exog": Y["rate"]}, "'rate'.*both"),
        ({"exog": OIL.reset_index(drop=True)}, "`exog` is undated"),
        ({"draws": 0}, "`draws`"),
        ({"warmup": -1}, "`warmup`"),
        ({"thin": 1.5}, "`thin`"),
        ({"chains": True}, "`chains`"),
        ({"seed": None}, "`seed`"),
    ],
)
def test_fit(model, arguments, message):
    with pytest.raises(nm.InputError, match=message):
        model.fit(**{"y": Y} | arguments)


def scenario(build):
    return lambda: FIT.forecast(4, build(nm.Scenario()), "recursive")


def from_draws(**changes):
    good = {
        "mean": lambda gain, lags: gain * lags[0],
        "params": np.ones(1),
        "cov": COVARIANCE[None],
    }
    return lambda: nm.from_draws(**good | changes, data=Y, lags=1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: nm.BARTVAR(lags=0), "`lags`"),
        (lambda: nm.BARTVAR(trees=2.5), "`trees`"),
        (lambda: nm.BARTVAR(volatility="outliers"), "Did you mean 'outlier'"),
        (lambda: nm.BVAR(prior="Minesota"), "Did you mean 'minnesota'"),
        (scenario(lambda s: s.fix("prises", [1])), "Did you mean 'prices'"),
        (scenario(lambda s: s.fix("rate", [1] * 5)), "'rate' in 2011Q1 is outside the horizon"),
        (scenario(lambda s: s.fix("rate", {"2009Q4": 1})), "2009Q4 is outside the horizon"),
        (scenario(lambda s: s.fix("rate", {"2010": 1})), "is annual, but the data are"),
        (scenario(lambda s: s.fix("rate", {"2010Q1": 1, "2010 Q1": 2})), "more than one"),
        (scenario(lambda s: s.fix("rate", [np.inf])), "infinite"),
        (scenario(lambda s: s.fix("rate", ["high"])), "must hold numbers"),
        (scenario(lambda s: s.fix("rate", Y)), "DataFrame of shape"),
        (scenario(lambda s: s.between("rate", None, None)), "no value"),
        (scenario(lambda s: s.between("rate", [0, 2], 1)), "Crossed bounds: in 2010Q2, 'rate'"),
        (scenario(lambda s: s.fix("rate", [1]).fix("rate", [2])), "Crossed bounds: in 2010Q1"),
        (scenario(lambda s: s.fix({"rate": 1, "prise": -1}, 0)), "Did you mean 'prices'"),
        (scenario(lambda s: s.fix({"rate": 0}, 0)), "weight that is not zero"),
        (scenario(lambda s: s.fix({"rate": "a"}, 0)), "finite numbers"),
        (scenario(lambda s: s.fix("rate", 1, sd=-1)), "`sd`"),
        (scenario(lambda s: s.fix("rate", [1], sd=[1, 1])), "no value in 2010Q2"),
        (scenario(lambda s: s.fix("rate", [1], sd=1).between("rate", 0)), "with an `sd` cannot"),
        (scenario(lambda s: s.fix("rate", [1], aggregate="mean")), "dict by year"),
        (scenario(lambda s: s.fix("rate", {2010: 1}, aggregate="average")), "Unknown aggregate"),
        (scenario(lambda s: s.fix("rate", {2011: 1}, aggregate="sum")), "2011Q4 is outside"),
        (scenario(lambda s: s.fix("rate", {2009: 1}, aggregate="sum")), "2009Q4 is outside"),
        (scenario(lambda s: s.fix("rate", {(1970, 2010): 1}, aggregate="sum")), "before the data"),
        (scenario(lambda s: s.fix("rate", {(2011, 2010): 1}, aggregate="sum")), "ends before"),
        (scenario(lambda s: s.fix("rate", {2010: 1}, aggregate="sum")), "spans several periods"),
        (
            scenario(lambda s: s.fix("rate", 1).fix("rate", {2010: 2}, aggregate="mean")),
            "cannot all hold: 'rate' in 2010Q1, .*'mean rate' from 2010Q1 to 2010Q4",
        ),
        (
            scenario(lambda s: s.between("rate", 0).between("prices", 0).between(SPREAD, 0)),
            "combination of the others",
        ),
        (scenario(lambda s: s.fix("rate", 1).driven_by("rate")), "nm.Cholesky"),
        (lambda: nm.Scenario.from_table(Y, {"Rate": "rate"}), "Did you mean 'rate'"),
        (lambda: nm.Scenario.from_table(Y, within=-1), "`within`"),
        (lambda: nm.Scenario.from_table(Y, within={"rat": 1}), "Did you mean 'rate'"),
        (lambda: RAGGED.forecast(4, nm.Scenario().fix("rate", [9])), "already hold its value"),
        (lambda: FIT.effect(nm.Scenario()), "with conditions"),
        (lambda: FIT.implausibility(nm.Scenario().fix("rate", 1), draws=100), "at least 260"),
        (lambda: nm.Signs({"rate": "up"}), "Sign restrictions"),
        (lambda: nm.Signs({"rate": 0}), "at least one sign"),
        (lambda: nm.Signs({"rate": 1}, others=[{"rate": 1, "prices": 0}]), "zero restrictions"),
        (lambda: FIT.girf(nm.Signs({"rat": 1})), "Did you mean 'rate'"),
        (lambda: FIT.girf(nm.Cholesky("rate", ["rate", "rate"])), "twice"),
        (lambda: FIT.girf(nm.Impact([1, 2])), "needs 3 numbers"),
        (lambda: FIT.girf(nm.Impact({"rate": np.nan})), "finite number"),
        (lambda: FIT.girf(nm.Impact({"rate": 1}), unit="prices"), "no impact on 'prices'"),
        (lambda: FIT.girf(nm.Instrument(OIL[-5:], "rate")), "values in 5 of the periods"),
        (lambda: FIT.girf(nm.Instrument(OIL * 0, "rate")), "constant"),
        (lambda: FIT.girf(nm.Instrument(OIL.to_timestamp().asfreq("MS"), "rate")), "monthly"),
        (lambda: FIT.girf(RATE, hold="rate"), "`hold` cannot include 'rate'"),
        (lambda: FIT.girf(RATE, hold=["price"]), "Did you mean 'prices'"),
        (lambda: FIT.girf(nm.Signs({"rate": 1}), hold="rate"), "defined to move"),
        (lambda: FIT.girf(nm.Impact({"rate": 1}), hold="rate"), "every variable that"),
        (lambda: nm.Cholesky("rate", {"prices", "output"}), "a set has no order"),
        (lambda: FIT.girf(told(nm.Narrative("1979Q4", "+"))), "1979Q4 .* outside the sample"),
        (lambda: FIT.girf(told(nm.Narrative("1980Q2", "+"))), "explains 1980Q4 to 2009Q4"),
        (lambda: FIT.girf(told(nm.Narrative("1990Q1", dominates="rat"))), "Did you mean 'rate'"),
        (
            lambda: FIT.girf(told(nm.Narrative("1990Q1", "+"), nm.Narrative("1990Q1", "-"))),
            "cannot hold together: a shock cannot have both signs",
        ),
        (lambda: nm.Narrative("1990Q1"), "needs a `sign`"),
        (lambda: nm.Signs({"rate": 1}, horizons=5), "the first and the last"),
        (lambda: nm.Signs({"rate": 1}, horizons=(3, 1)), "`horizons`"),
        (lambda: nm.Signs({"rate": 1}, cumulative="prices"), "restricted variable 'prices'"),
        (lambda: FIT.girf([nm.Signs({"rate": 1}), nm.Signs({"prices": 1})]), "both called"),
        (
            lambda: FIT.shocks(
                [nm.Signs({"rate": 1, "prices": 0, "output": 0}, name=n) for n in "ab"]
            ),
            "cannot hold together: the b shock has too many zeros",
        ),
        (lambda: FIT.historical_decomposition(start="2020Q1"), "`start` must lie"),
        (lambda: FIT.counterfactual(RATE, "2000Q1", "1999Q1"), "`end` must lie"),
        (lambda: FIT.nowcast(), "fit with `quarterly`"),
        (lambda: nm.Minnesota(0), "`tightness`"),
        (lambda: nm.BVAR(2, nm.Minnesota(own_mean={"rat": 1})).fit(Y), "Did you mean 'rate'"),
        (lambda: nm.BVAR(2, "conjugate", "stochastic"), "one covariance"),
        (lambda: nm.BVAR(30, "flat").fit(Y), "Lower `lags`"),
        (lambda: nm.BVAR(exogenous_block="rat").fit(Y), "Did you mean 'rate'"),
        (lambda: nm.BVAR(exogenous_block=list(Y)).fit(Y), "every series"),
        (lambda: nm.BVAR().fit(Y.assign(new=np.nan), missing="allow"), "'new' is all gaps"),
        (lambda: nm.BVAR().fit(Y, quarterly={"output": "mean"}), "for monthly data"),
        (lambda: nm.BVAR().fit(MIXED.shift(), quarterly={"output": "mean"}), "value in 2000-04"),
        (lambda: nm.BVAR().fit(MIXED, quarterly={"output": "avg"}), "rule for 'output'"),
        (lambda: nm.BARTVAR().fit(MIXED, quarterly={"output": "mean"}), "Only a BVAR"),
        (lambda: nm.BARTVAR().fit(MIXED, missing="allow"), "nowhere has"),
        (lambda: nm.compare({"one": FIT}), "two or more"),
        (lambda: nm.compare({"one": FIT, "two": FIT}), "cannot be fitted again"),
        (lambda: FIT.girf(RATE, by={"a": ("2000Q1", "2003Q1")}), "two periods or the span"),
        (lambda: FIT.variance_decomposition(paths=1), "`paths`"),
        (
            scenario(lambda s: s.fix("rate", {("2010Q1", "2010Q2"): 1}, aggregate="annual")),
            "over one year",
        ),
        (lambda: linear_fit(Y.assign(output=Y["output"][:-2])).forecast(1), "at least 2"),
        (lambda: FIT.girf(RATE, by="years"), "Did you mean 'year'"),
        (lambda: FIT.girf(RATE, by=OIL.shift(500, freq="Q")), "no label"),
        (lambda: FIT.girf(RATE, histories="2000Q1", by={"a": "2001Q1"}), "group 'a' has none"),
        (lambda: FIT.girf(RATE, by="history", draws=10**6), "would take 88 GB"),
        (lambda: FIT.variance_decomposition(RATE, order=["rate"]), "not both"),
        (lambda: FIT.variance_decomposition(size=0), "`size`"),
        (lambda: FIT.forecast(0), "`horizon`"),
        (lambda: FIT.forecast(4, {"rate": [1]}), "must be a Scenario"),
        (lambda: FIT.forecast(method="recursiv"), "Did you mean 'recursive'"),
        (lambda: FIT.forecast(origin="2010Q1"), "`origin` must lie from 1980Q3 to 2009Q4"),
        (lambda: FIT.forecast(origin="1980Q2"), "`origin` must lie"),
        (lambda: FIT.forecast(exog=OIL), "no exogenous"),
        (lambda: FIT.girf("rate"), "Cholesky"),
        (lambda: FIT.girf(nm.Cholesky("RATE")), "Did you mean 'rate'"),
        (lambda: FIT.girf(nm.Cholesky("rate"), []), "`sizes`"),
        (lambda: FIT.girf(nm.Cholesky("rate"), [1, 1]), "twice"),
        (lambda: FIT.girf(nm.Cholesky("rate"), histories=["2020Q1"]), "not in 2020Q1"),
        (lambda: FIT.girf(nm.Cholesky("rate"), histories=[True, False]), "A mask"),
        (lambda: FIT.girf(nm.Cholesky("rate"), histories=Y["rate"] > 99), "selects none"),
        (from_draws(cov=COVARIANCE), r"shape \(draws, 3, 3\)"),
        (from_draws(cov=np.ones((1, 3, 3))), r"cov\[0\].*positive definite"),
        (from_draws(cov=np.linalg.cholesky(COVARIANCE)[None]), "symmetric"),
        (from_draws(params={"gain": np.ones(2)}), r"params\['gain'\].*leading axis of 1"),
        (from_draws(params=np.array([np.nan])), "not finite in draw 0"),
        (from_draws(mean=lambda gain, lags: lags), r"return shape \(3,\).*not \(1, 3\)"),
        (from_draws(mean=lambda gain, lags: np.tanh(lags[0])), "written in JAX"),
    ],
)
def test_models_and_questions(call, message):
    with pytest.raises(nm.InputError, match=message):
        call()


def test_the_usual_first_mistakes_get_one_line_that_helps():
    y = nm.datasets.us_macro()
    for mistake, advice in [
        (lambda: nm.BVAR(y), "not a DataFrame"),
        (lambda: nm.QuantileRegression(y["GDPC1"]), "not a Series"),
        (lambda: nm.BVAR().fit("data.csv"), "read_data"),
        (lambda: nm.backtest({"a": nm.BVAR}, y, "GDPC1", "2020Q1"), "not a class"),
    ]:
        with pytest.raises(nm.InputError, match=advice) as caught:
            mistake()
        assert "\n" not in str(caught.value)
