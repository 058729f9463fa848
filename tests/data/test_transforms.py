import json
from math import log

import numpy as np
import pandas as pd
import pytest

from nlmacro.data.reading import read_data
from nlmacro.data.transforms import transform
from nlmacro.errors import DataWarning, InputError


@pytest.fixture
def raw():
    frame = pd.DataFrame(
        {"a": [1.0, 2, 6, 3, 12], "b": [5.0, 4, 0, -1, 2]},
        pd.period_range("2020Q1", periods=5, freq="Q"),
    )
    frame.attrs["fred_codes"] = {"a": 6, "b": 2}
    return frame


RATIOS = np.array([2, 3, 0.5, 4])


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        (1, [1, 2, 6, 3, 12]),
        (2, [1, 4, -3, 9]),
        (3, [3, -7, 12]),
        (4, np.log([1, 2, 6, 3, 12])),
        (5, np.log(RATIOS)),
        (6, np.log([3 / 2, 0.5 / 3, 4 / 0.5])),
        (7, [1, -2.5, 3.5]),
        ("level", [1, 2, 6, 3, 12]),
        ("log", np.log([1, 2, 6, 3, 12])),
        ("diff", [1, 4, -3, 9]),
        ("log_diff", 100 * np.log(RATIOS)),
        ("percent", [100, 200, -50, 300]),
        ("annualized", 400 * np.log(RATIOS)),
        ("yoy", [100 * log(12)]),
    ],
)
def test_formulas(raw, code, expected):
    result = transform(raw[["a"]], code)["a"]
    np.testing.assert_allclose(result, expected)
    assert result.index.equals(raw.index[-len(expected) :])


def test_a_year_has_twelve_months():
    months = pd.date_range("2020-01", periods=14, freq="MS")
    prices = pd.DataFrame({"p": np.exp(0.01 * np.arange(14))}, months)
    np.testing.assert_allclose(transform(prices, "annualized")["p"], [12] * 13)
    np.testing.assert_allclose(transform(prices, "yoy")["p"], [12] * 2)


def test_columns_follow_the_dict_and_the_input_is_untouched(raw):
    before = raw.copy()
    result = transform(raw, {"b": "difference", "a": "annualised"})
    assert json.dumps(result.attrs) == '{"transforms": {"b": "diff", "a": "annualized"}}'
    assert list(result) == ["b", "a"]
    pd.testing.assert_frame_equal(raw, before)
    assert raw.attrs == {"fred_codes": {"a": 6, "b": 2}}


def test_own_codes_apply_once_and_only_where_they_exist(raw):
    result = transform(raw)
    assert result.attrs["transforms"] == {"a": "fred-6", "b": "fred-2"}
    assert result["b"].tolist() == [-4, -1, 3]
    with pytest.raises(InputError, match="already transformed"):
        transform(result)
    with pytest.raises(InputError, match="no FRED codes for c"):
        transform(raw.assign(c=1.0))


def test_a_second_transform_does_not_hide_the_first(raw):
    twice = transform(transform(raw, {"a": "log", "b": "diff"}), {"a": "diff", "b": "level"})
    assert twice.attrs["transforms"] == {"a": "log, then diff", "b": "diff"}


def test_differences_follow_the_calendar_not_the_rows(raw):
    with pytest.warns(DataWarning, match="2020Q3"):
        result = transform(raw.iloc[[4, 3, 1, 0]], {"a": "diff"})
    np.testing.assert_array_equal(result["a"], [1, np.nan, np.nan, 9])


def test_undated_data(raw):
    undated = raw.reset_index(drop=True)
    assert transform(undated, "diff")["a"].to_dict() == {1: 1, 2: 4, 3: -3, 4: 9}
    with pytest.raises(InputError, match="undated"):
        transform(undated, {"a": "annualized"})
    with pytest.raises(InputError, match="1 is followed by 3"):
        transform(undated.drop(2), "diff")


def test_percent_change_from_a_negative_value_is_flagged(raw):
    with pytest.warns(DataWarning, match="negative in 2020Q4"):
        transform(raw[3:], {"b": "percent"})


@pytest.mark.parametrize(
    ("codes", "message"),
    [
        ({"b": "log_diff"}, "'b' is 0 in 2020Q3.*log"),
        ({"b": 7}, "'b' is 0 in 2020Q3.*divides"),
        ({"A": "log"}, "Did you mean 'a'"),
        ("anualized", "Did you mean 'annualized'"),
        (8, "1 to 7"),
        (True, "1 to 7"),
        ([5, 2], "1 to 7"),
        ({}, "empty"),
    ],
)
def test_bad_codes(raw, codes, message):
    with pytest.raises(InputError, match=message):
        transform(raw, codes)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda raw: raw.assign(a="x"), "'a' holds"),
        (lambda raw: raw.replace(6, np.inf), "'a' is infinite in 2020Q3"),
        (lambda raw: raw.iloc[[0, 1, 1]], "Duplicate dates.*2020Q2"),
        (lambda raw: raw[["a", "a"]], "Duplicate column"),
        (lambda raw: raw[:1], "uses up 1 rows"),
        (lambda raw: raw.to_numpy(), "DataFrame"),
    ],
)
def test_bad_data(raw, spoil, message):
    with pytest.raises(InputError, match=message):
        transform(spoil(raw), "diff")


@pytest.mark.parametrize("name", ["2026-02-QD.csv", "QD-to-2021Q3.csv", "2026-02-MD.csv"])
def test_whole_fred_panels(real_data, name):
    raw = read_data(real_data / "fred" / name)
    panel = transform(raw)
    assert panel.index.equals(raw.index[2:])
    assert panel.columns.equals(raw.columns)
    assert panel.attrs["transforms"]["NONBORRES"] == "fred-7"
    a, b, c = raw["CPIAUCSL"][:3]
    assert panel["CPIAUCSL"].iloc[0] == pytest.approx(log(a * c / b**2))


def test_growth_agrees_with_the_feds_published_history(real_data):
    ours = transform(read_data(real_data / "fred/2026-02-QD.csv"), {"GDPC1": "annualized"})
    fed = read_data(real_data / "stress/2025-Table_1A_Historic_Domestic.csv")[:"2019Q4"]
    compounded = 100 * np.expm1(ours["GDPC1"][fed.index] / 100)
    np.testing.assert_allclose(compounded, fed["Real GDP growth"], atol=0.06)  # one decimal
