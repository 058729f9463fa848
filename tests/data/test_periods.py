import datetime

import pandas as pd
import pytest

from nlmacro.data.periods import as_period, as_period_index
from nlmacro.errors import InputError


@pytest.mark.parametrize(
    ("spacing", "freq"),
    [
        ("B", "D"),
        ("W-FRI", "W-FRI"),
        ("MS", "M"),
        ("BME", "M"),
        ("QS", "Q"),
        ("QS-MAR", "Q"),
        ("QE", "Q"),
        ("YS", "Y"),
    ],
)
@pytest.mark.parametrize("spelling", [None, "%Y-%m-%d", "%m/%d/%Y", "%d/%m/%Y", "%d.%m.%Y"])
def test_frequency_and_day_order_come_from_the_spacing(spacing, freq, spelling):
    dates = pd.date_range("2001-01-01", periods=20, freq=spacing)
    dates = dates[[0, 1, 1, 2, *range(5, 20)]][::-1]  # a duplicate, a gap, newest first
    index = dates.strftime(spelling) if spelling else dates
    assert as_period_index(index).equals(dates.to_period(freq))


@pytest.mark.parametrize(
    ("labels", "first"),
    [
        (["2023Q4", "2024q1"], "2023Q4"),
        (["2023 Q4", "2024 Q1"], "2023Q4"),
        (["Q4 2023", "Q1 2024"], "2023Q4"),
        (["2023-12", "2024-03"], "2023Q4"),
        (["2023M12", "2024M01"], "2023-12"),
        (["12/2023", "1/2024"], "2023-12"),
        (["2023", "2024"], "2023"),
        ([datetime.date(2023, 12, 31), datetime.date(2024, 1, 31)], "2023-12"),
        (pd.DatetimeIndex(["2023-10-01", "2024-01-01"], tz="Asia/Tokyo"), "2023Q4"),
    ],
)
def test_spellings(labels, first):
    assert list(as_period_index(pd.Index(labels))) == [pd.Period(first), pd.Period(first) + 1]


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["1/1/2020", "2/1/2020", "3/1/2020"], "ambiguous"),
        # A stray date spoils the monthly reading; the daily one must not win by default.
        ([f"{m}/1/{y}" for y in (2020, 2021) for m in range(1, 13)] + ["3/5/2020"], "ambiguous"),
        (["2020Q4", "2020Q5"], "'2020Q5'"),
        (["2020-3", "2020-4"], "'2020-3'"),
        (["2020", "2020Q1"], "one spelling"),
        (["2020-01-01", "2020-07-01", "2021-01-01"], "2020-07-01"),
        (["2020-01-01", "2020-01-15", "2020-01-29"], "2020-01-15"),
        (["2020-01", "2020-04", "2020-07", "2020-08"], "2020-08"),
        (["2020-01-01"], "frequency"),
        (["2020Q1", None], "Row 2"),
        ([0, 1, 2], "not dates"),
    ],
)
def test_doubtful_indexes_are_refused(labels, message):
    with pytest.raises(InputError, match=message):
        as_period_index(pd.Index(labels))


@pytest.mark.parametrize(
    ("label", "freq", "expected"),
    [
        ("2024Q1", "Q", "2024Q1"),
        (" 2024 Q2", pd.Period("2000Q1").freq, "2024Q2"),
        (pd.Period("2024Q3"), "Q", "2024Q3"),
        (pd.Timestamp("2024-05-15"), "Q", "2024Q2"),
        (datetime.date(2024, 12, 31), "Q", "2024Q4"),
        ("2024-04-01", "Q", "2024Q2"),
        ("2024-01", pd.Period("2000-01").freq, "2024-01"),
        (2024, "A", "2024"),
    ],
)
def test_as_period(label, freq, expected):
    assert as_period(label, freq) == pd.Period(expected)


@pytest.mark.parametrize(
    "label", ["2024", 2024, 2024.25, "2024-01", pd.Period("2024-01"), "1/7/2024", "soon", pd.NaT]
)
def test_as_period_refuses_what_is_not_one_quarter(label):
    with pytest.raises(InputError, match="2024Q1"):
        as_period(label, "Q")
