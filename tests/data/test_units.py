"""A fit knows its units, whatever pandas has done on the way, and never believes stale ones."""

import pickle

import numpy as np
import pandas as pd
import pytest

import nlmacro as nm
from nlmacro.data import records
from nlmacro.data.recipes import RECIPES
from nlmacro.data.sample import observed_sample
from nlmacro.data.units import past_levels
from tests import processes

RNG = np.random.default_rng(22)
DATES = pd.period_range("1990Q1", periods=80, freq="Q")
RAW = pd.DataFrame(
    {"gdp": 50 * np.exp(RNG.normal(0.005, 0.01, 80).cumsum()), "rate": RNG.uniform(1, 8, 80)}, DATES
)
OTHER = pd.DataFrame({"other": RNG.normal(size=80)}, DATES)


@pytest.fixture(autouse=True)
def nothing_is_remembered():
    records._LATEST.clear()


def made(gdp="annualized"):
    return nm.transform(RAW, {"gdp": gdp, "rate": "level"})


def units(y, **stated):
    return observed_sample(y, None, 1, stated or None).transforms


def edited(y):
    y = y.copy()
    y.loc["2000Q1":"2001Q2", "gdp"] = 0.0
    return y


STEPS = {
    "join": lambda y: y.join(OTHER),
    "joined to": lambda y: OTHER.join(y, how="inner"),
    "concat": lambda y: pd.concat([OTHER, y], axis=1).dropna(),
    "merge": lambda y: OTHER.merge(y, left_index=True, right_index=True),
    "assign": lambda y: OTHER[1:].assign(gdp=y["gdp"]),
    "from columns": lambda y: pd.DataFrame({"gdp": y["gdp"], "other": OTHER["other"]}).dropna(),
    "slice": lambda y: y.loc["1995Q1":"2005Q4", ["rate", "gdp"]],
    "a few rows": lambda y: y[-3:],
    "rounded": lambda y: y.round(2),
    "float32": lambda y: y.astype("float32").join(OTHER),
    "timestamps": lambda y: y.to_timestamp().join(OTHER.to_timestamp()),
    "edited": lambda y: edited(y).join(OTHER),
}


@pytest.mark.parametrize("step", STEPS)
def test_units_and_levels_survive(step):
    sample = observed_sample(STEPS[step](made()), None, 1)
    assert sample.transforms["gdp"] == "annualized"
    assert "other" not in sample.transforms
    expected = RAW["gdp"][: sample.data.index[-1]].to_numpy()[-5:]
    np.testing.assert_allclose(past_levels(sample.data, "gdp")[-5:], expected)


def test_they_follow_the_values_and_not_the_names_or_dates():
    y = made().rename(columns={"gdp": "rate", "rate": 7}).shift(40, freq="Q")
    records._LATEST.clear()
    sample = observed_sample(pickle.loads(pickle.dumps(y)), None, 1)
    assert sample.transforms == {"rate": "annualized", "7": "level"}
    assert past_levels(sample.data, "rate")[-1] == RAW["gdp"].iloc[-1]


@pytest.mark.parametrize(
    ("made_as", "change", "expected"),
    [
        ("log", lambda x: 100 * x, "log100"),
        (5, lambda x: 100 * x, "log_diff"),
        ("log_diff", lambda x: 4 * x, "annualized"),
        ("annualized", lambda x: x / 400, "fred-5"),
        ("level", lambda x: x / 1000 + 1, "level"),
        ("annualized", lambda x: x / 100 - 2, "annualized, then times 0.01 plus -2"),
        ("log", lambda x: x.diff(), None),
        ("level", np.sqrt, None),
        ("annualized", lambda x: x.rolling(4).mean(), None),
        ("annualized", lambda x: x + RNG.normal(size=len(x)), None),
    ],
)
def test_arithmetic_is_followed_or_ends_the_record(made_as, change, expected):
    y = made(made_as)
    y["gdp"] = change(y["gdp"])
    joined = y.join(nm.transform(OTHER, "diff"))
    assert units(y.dropna()).get("gdp") == units(joined.dropna()).get("gdp") == expected


def test_one_growth_rate_is_not_taken_for_another():
    percent = made("percent").join(OTHER)
    made("log_diff"), made("annualized")
    assert units(percent)["gdp"] == "percent"


@pytest.mark.parametrize("rows", [2, 20])
def test_spliced_vintages_have_the_level_of_the_later_one(rows):
    old = RAW.assign(gdp=RAW["gdp"] * 0.9 * np.exp(RNG.normal(0, 5e-4, 80)))[:-rows]
    y = pd.concat([nm.transform(own, "annualized") for own in (old, RAW[-rows - 1 :])])
    assert past_levels(observed_sample(y, None, 1).data, "gdp")[-1] == RAW["gdp"].iloc[-1]


def test_a_rebased_copy_does_not_lend_its_level():
    y, base = made(), RAW["gdp"].iloc[-1]
    nm.transform(RAW * 3.7, "annualized")
    assert past_levels(observed_sample(y.join(OTHER), None, 1).data, "gdp")[-1] == base
    y = nm.transform(RAW, "percent")
    nm.transform(RAW * 2, "percent")  # to the last digit, the same growth
    assert np.isnan(past_levels(observed_sample(y.join(OTHER), None, 1).data, "gdp")[-1])


def test_a_series_that_only_resembles_a_record_is_not_taken_for_it():
    nm.transform(100 * np.exp(OTHER.cumsum() / 400), "annualized")
    assert not units(OTHER)


def test_a_row_that_was_added_carries_the_level_on():
    y = made()
    y.loc[DATES[-1] + 1] = [-8.0, 1.0]
    level = past_levels(observed_sample(y, None, 1).data, "gdp")[-1]
    assert level == pytest.approx(RAW["gdp"].iloc[-1] * np.exp(-0.02))


def test_without_dates_an_annual_rate_is_a_multiple_of_the_change():
    assert units(made().reset_index(drop=True))["gdp"] == "log_diff, then times 4 plus 0"


def test_growth_that_is_passed_through_as_a_level_stays_growth():
    assert units(nm.transform(made().join(OTHER), "level"))["gdp"] == "annualized"


def test_units_can_be_stated_and_a_contradiction_warns():
    y = made().join(OTHER)
    assert units(y, other="yoy", rate="compounded", gdp="annualised") == {
        "gdp": "annualized",
        "rate": "compounded",
        "other": "yoy",
    }
    with pytest.warns(nm.DataWarning, match=r"'gdp' is 'log_diff'.*gave as 'annualized'"):
        assert units(y, gdp="log_diff")["gdp"] == "log_diff"
    with pytest.raises(nm.InputError, match="column in `transforms` 'GDP'"):
        units(y, GDP="yoy")


def test_a_frame_can_still_be_written(tmp_path):
    made().to_parquet(tmp_path / "y.parquet")
    records._LATEST.clear()
    assert units(pd.read_parquet(tmp_path / "y.parquet")) == {"gdp": "annualized", "rate": "level"}


def test_the_published_forms():
    x, y = RAW["gdp"], {name: made(name)["gdp"] for name in RECIPES}
    np.testing.assert_allclose(y["log100"], 100 * np.log(x))
    np.testing.assert_allclose(y["compounded"], 100 * ((1 + x.pct_change()) ** 4 - 1)[1:])
    np.testing.assert_allclose(y["yoy_percent"], 100 * x.pct_change(4)[4:])


def test_compounded_growth_is_that_of_the_feds_tables(real_data):
    """The table is rounded to a tenth. Later vintages revise only the latest years."""
    fed = nm.read_data(real_data / "stress" / "2025-Table_1A_Historic_Domestic.csv")
    raw = nm.datasets.us_macro(transformed=False)
    ours = nm.transform(raw, {"GDPC1": "compounded"})["GDPC1"]["1976Q1":"2019Q4"]
    assert (ours - fed["Real GDP growth"]).abs().max() < 0.06


def test_raw_data_stay_without_units_when_a_series_of_them_has_been_kept_as_a_level():
    raw = processes.linear_data(seed=41)
    nm.transform(raw, {"rate": "level", "output": "diff"})
    assert processes.linear_fit(raw).transforms == {}
