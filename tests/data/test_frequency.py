import numpy as np
import pandas as pd
import pytest

from nlmacro.data.frequency import convert_frequency
from nlmacro.data.reading import read_data
from nlmacro.errors import DataWarning, InputError


def counting(start, end, spacing):
    dates = pd.date_range(start, end, freq=spacing)
    return pd.DataFrame({"a": np.arange(1.0, len(dates) + 1)}, dates)


def by_label(frame, column="a"):
    return frame[column].rename(str).to_dict()


@pytest.mark.parametrize(
    ("how", "values"), [("mean", [2, 5]), ("sum", [6, 15]), ("first", [1, 4]), ("last", [3, 6])]
)
def test_months_to_quarters(how, values):
    result = convert_frequency(counting("2020-01", "2020-06", "MS"), "Q", how)
    assert by_label(result) == {"2020Q1": values[0], "2020Q2": values[1]}


@pytest.mark.parametrize("freq", ["A", "Y"])
def test_quarters_to_years(freq):
    assert by_label(convert_frequency(counting("2020-01", "2020-12", "QS"), freq)) == {"2020": 2.5}


def test_incomplete_periods_are_missing_in_their_own_column_with_one_warning():
    months = counting("2019-12", "2020-10", "MS").assign(b=1.0)
    months.loc["2020-05", "a"] = np.nan
    with pytest.warns(DataWarning, match="2019Q4, 2020Q2, 2020Q4") as caught:
        result = convert_frequency(months, "Q", "sum")
    assert len(caught) == 1
    np.testing.assert_array_equal(result, [[9, 3], [np.nan, 3], [27, 3]])


def test_a_period_with_no_observation_does_not_sum_to_zero():
    months = counting("2020-01", "2020-06", "MS").assign(b=[np.nan] * 3 + [1] * 3)
    np.testing.assert_array_equal(convert_frequency(months, "Q", "sum")["b"], [np.nan, 3])


def test_a_week_belongs_to_the_month_of_its_date():
    weeks = counting("2021-09-03", "2021-10-29", "W-FRI")  # the fifth is dated 1 October
    assert by_label(convert_frequency(weeks, "M", "sum")) == {"2021-09": 10, "2021-10": 35}
    with pytest.warns(DataWarning, match="2021-10"):
        assert by_label(convert_frequency(weeks[:-1], "M")) == {"2021-09": 2.5}


def test_a_weekly_date_moved_by_a_holiday():
    weeks = counting("2021-11-04", "2021-12-30", "W-THU")
    weeks = weeks.rename({pd.Timestamp("2021-11-25"): pd.Timestamp("2021-11-24")})
    assert by_label(convert_frequency(weeks, "M", "sum")) == {"2021-11": 10, "2021-12": 35}


def test_holidays_spoil_a_daily_sum_but_not_a_mean():
    days = counting("2021-01-01", "2021-02-28", "B").assign(a=2.0)
    days.loc["2021-01-01", "a"] = np.nan
    assert by_label(convert_frequency(days, "M")) == {"2021-01": 2, "2021-02": 2}
    with pytest.warns(DataWarning, match="2021-01"):
        assert by_label(convert_frequency(days, "M", "sum")) == {"2021-02": 40}


@pytest.mark.parametrize("absent", [slice("2021-03-31", None), slice("2021-03-08", "2021-03-12")])
def test_daily_data_that_stop_early_or_lack_a_week(absent):
    days = counting("2021-02-01", "2021-03-31", "B")
    with pytest.warns(DataWarning, match="2021-03"):
        result = convert_frequency(days.drop(days.loc[absent].index), "M", "last")
    assert by_label(result) == {"2021-02": 20}


def test_codes_survive_but_the_record_of_transforms_does_not():
    months = counting("2020-01", "2020-06", "MS")
    months.attrs = {"fred_codes": {"a": 5}, "transforms": {"a": "log_diff"}}
    assert convert_frequency(months, "Q").attrs == {"fred_codes": {"a": 5}}
    assert convert_frequency(months, "M").attrs == months.attrs


@pytest.mark.parametrize(
    ("freq", "how", "message"),
    [
        ("M", "mean", "higher frequency"),
        ("W", "mean", "Unknown frequency"),
        ("A", "means", "Did you mean 'mean'"),
        ("A", "mean", "no whole period"),
    ],
)
def test_refusals(freq, how, message):
    with pytest.raises(InputError, match=message):
        convert_frequency(counting("2020-01", "2020-09", "QS"), freq, how)


def test_fred_md_in_quarters_is_fred_qd(real_data):
    with pytest.warns(DataWarning, match="2025Q4, 2026Q1"):
        ours = read_data(real_data / "fred/2026-02-MD.csv", freq="Q")
    theirs = read_data(real_data / "fred/2026-02-QD.csv")
    theirs.loc["2025Q4", ["UNRATE", "CPIAUCSL"]] = np.nan  # FRED-QD averages two months there
    columns = ["UNRATE", "CPIAUCSL", "PAYEMS", "FEDFUNDS", "GS10"]
    pd.testing.assert_frame_equal(ours[columns], theirs[columns], atol=1e-3, rtol=0)


def test_weekly_nfci_in_quarters(real_data):
    path = real_data / "us/NFCI.csv"
    with pytest.warns(DataWarning, match="1971Q1, 2025Q4"):
        ours = read_data(path, freq="Q")
    theirs = pd.read_csv(path, index_col=0, parse_dates=True).resample("QE").mean().to_period()
    pd.testing.assert_frame_equal(ours, theirs[1:-1], check_names=False)
