"""Layouts that publishers use, each with the table that it must give."""

import datetime
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt
from openpyxl.utils.datetime import MAC_EPOCH

import nlmacro as nm

RNG = np.random.default_rng(23)
MONTHS = pd.DataFrame(
    (100 + RNG.normal(size=(36, 2)).cumsum(axis=0)).round(2),
    pd.period_range("2001-01", periods=36, freq="M"),
    ["a", "b"],
)
QUARTERS = MONTHS[:12].set_axis(pd.period_range("2001Q1", periods=12, freq="Q"))
NAMES = [f"{month:%b}" for month in MONTHS.index[:12].to_timestamp()]


@pytest.fixture
def read(tmp_path):
    def write_and_read(rows, **options):
        (tmp_path / "file.csv").write_text("\n".join(",".join(map(str, row)) for row in rows))
        return nm.read_data(tmp_path / "file.csv", **options)

    return write_and_read


def assert_same(found, expected):
    pd.testing.assert_index_equal(found.index, expected.index, check_names=False)
    np.testing.assert_allclose(found, expected)


def body(frame, label=str):
    return [
        [label(period), *values] for period, values in zip(frame.index, frame.values, strict=True)
    ]


@pytest.mark.parametrize(
    ("month", "others"),
    [("M{:02}", ["M13", "S01", "S02", "S03"]), ("M{:02}", ["H1", "H2"]), ("{}", ["13"])],
)
def test_means_and_half_years_among_months(read, month, others):
    rows = [[at.year, month.format(at.month), value] for at, value in MONTHS["a"].items()]
    rows += [[year, part, 7.5] for year in (2001, 2002) for part in others]
    assert_same(
        read([["year", "period", "value"], *sorted(rows, key=lambda row: row[0])]), MONTHS[["a"]]
    )


def test_a_series_of_half_years_alone_is_named_and_means_can_be_asked_for(read):
    rows = [["id", "year", "period", "value"]]
    rows += [["US", at.year, f"M{at.month:02}", value] for at, value in MONTHS["a"].items()]
    rows += [["US", year, "M13", year - 2000.5] for year in (2001, 2002)]
    halves = [["Hawaii", year, part, 9.5] for year in (2001, 2002) for part in ("S01", "S02")]
    with pytest.warns(nm.DataWarning, match=r"another frequency.+Hawaii"):
        assert_same(read(rows + halves), MONTHS[["a"]])
    assert read(rows, freq="A").iloc[:, 0].tolist() == [0.5, 1.5]
    with pytest.raises(nm.InputError, match="half-years"):
        read(rows[:1] + halves)


@pytest.mark.parametrize("marker", [123456789, -999, -99.9, 999.9, 1e30, -1, 8888])
def test_a_repeated_marker_is_missing(read, marker):
    marked = MONTHS.assign(b=MONTHS["b"].mask(np.arange(36) % 9 < 2))
    with pytest.warns(nm.DataWarning, match=r"'b' has .+ in 8 rows"):
        assert_same(read([["date", "a", "b"], *body(marked.fillna(marker))]), marked)
    with pytest.warns(nm.DataWarning, match="If that stands for no value"):
        kept = read([["date", "a", "b"], *body(marked.fillna(marker))], missing="NA")
    assert_same(kept, marked.fillna(marker))


@pytest.mark.parametrize(
    "values",
    [
        np.arange(36) % 7 == 0,
        np.maximum(RNG.normal(3, 4, 36), 0.125),
        np.r_[[0] * 9, RNG.normal(1000, 1, 27)],
        np.r_[[0] * 30, 500, 500, 1, 2, 3, 2],
        np.r_[[360] * 12, RNG.normal(300, 5, 24)],
        np.r_[99, 99, RNG.uniform(100, 101, 34)],
        np.r_[-0.5, -0.5, -0.5, RNG.uniform(0.25, 4, 33)],
    ],
    ids=["dummy", "floor", "zeros", "events", "peg", "index", "negative rate"],
)
def test_what_only_repeats_is_no_marker(read, values):
    frame = MONTHS.assign(b=values.astype(float))
    assert_same(read([["date", "a", "b"], *body(frame)]), frame)


@pytest.mark.parametrize("edge", ["start", "end"])
@pytest.mark.parametrize("kind", ["xlsx", "xlsx across", "xlsx unnamed", "xls"])
def test_serials_from_1904(tmp_path, kind, edge):
    def serial(period):
        return (getattr(period, f"{edge}_time") - datetime.datetime(1904, 1, 1)).days

    rows = [["" if "unnamed" in kind else "date", "a", "b"], *body(QUARTERS, serial)]
    if kind == "xls":
        sheet = (book := xlwt.Workbook()).add_sheet("data")
        book.dates_1904 = 1
        for (row, column), value in np.ndenumerate(np.array(rows, object)):
            sheet.write(row, column, value)
    else:
        (book := openpyxl.Workbook()).epoch = MAC_EPOCH
        for row in zip(*rows, strict=True) if "across" in kind else rows:
            book.active.append(row)
    book.save(tmp_path / "book")
    assert_same(nm.read_data(tmp_path / "book"), QUARTERS)


def test_statas_weeks_end_six_days_after_they_start(tmp_path, read):
    starts = pd.date_range("2019-01-01", periods=52, freq="7D")
    weeks = pd.DataFrame({"a": np.arange(52.0)}, starts.to_period("W-MON"))
    assert weeks.index[0].start_time == starts[0]
    weeks.set_axis(starts.rename("week")).to_stata(
        tmp_path / "weeks.dta", convert_dates={"week": "tw"}
    )
    assert_same(nm.read_data(tmp_path / "weeks.dta"), weeks)
    rows = [[f"{year}w{week + 1}", week] for year in (2019, 2020) for week in range(52)]
    assert_same(read([["week", "a"], *rows[:52]]), weeks)
    with pytest.warns(nm.DataWarning, match="another weekday"):
        assert read([["week", "a"], *rows]).index.equals(
            pd.period_range(weeks.index[0], periods=104)
        )


def test_grids(read):
    years, values = [2001, 2002, 2003], MONTHS["a"].to_numpy().reshape(3, 12)
    rows = [[year, *own, 1.5, 2.5] for year, own in zip(years, values, strict=True)]
    for names in (NAMES, range(1, 13), [f"M{at:02}" for at in range(1, 13)]):
        assert_same(read([["Year", *names, "Annual", "DJF"], *rows]), MONTHS[["a"]])
    assert_same(read([["", *years], *zip(NAMES, *values, strict=True)]), MONTHS[["a"]])
    keyed = [
        [name, year, *own]
        for name in "ab"
        for year, own in zip(years, QUARTERS[name].to_numpy().reshape(3, 4), strict=True)
    ]
    keyed[2][-1] = keyed[5][-1] = ""
    found = read([["series", "year", "Q1", "Q2", "Q3", "Q4"], *keyed])
    pd.testing.assert_frame_equal(found, QUARTERS[:-1])
    quintiles = [["year", "Q1", "Q2", "Q3", "Q4", "Q5"], *([year, *range(5)] for year in years)]
    assert read(quintiles).shape == (3, 5)


@pytest.mark.parametrize("code", ["0", "", "0.0"])
def test_a_fred_file_with_a_column_that_has_no_code(read, code):
    found = read([["sasdate", "a", "b"], ["Transform:", 5, code], *body(MONTHS)])
    assert_same(found, MONTHS)
    assert nm.transform(found[["a"]]).attrs["transforms"] == {"a": "fred-5"}
    with pytest.raises(nm.InputError, match="no FRED codes for b"):
        nm.transform(found)


@pytest.mark.parametrize(
    ("first", "step"), [(1947.0, 0.0833), (1947.5, 0.083), (1947.042, 0.08333)]
)
def test_decimal_years_that_drift(read, first, step):
    found = read([["date", "a"], *([f"{first + step * at:.5f}", at] for at in range(900))])
    start = "1947-07" if first == 1947.5 else "1947-01"
    assert found.index.equals(pd.period_range(start, periods=900, freq="M"))


def test_a_year_and_month_under_names_that_are_stacked(read):
    header = [
        ["", "", "Real", ""],
        ["", "S&P", "Total", "Date"],
        ["Date", "Price", "Price", "Fraction"],
    ]
    rows = [
        [f"{at.year + at.month / 100:g}", *own, at.year + (at.month - 0.5) / 12]
        for at, *own in body(MONTHS, lambda at: at)
    ]
    found = read(header + rows)
    assert_same(found.iloc[:, :2], MONTHS)
    assert list(found.columns[:2]) == ["S&P.Price", "Total.Price"]


def test_long_and_short_names_and_metadata_with_dates(read):
    assert_same(read([["", "Output", "Output"], ["", "a", "b"], *body(MONTHS)]), MONTHS)
    about = [["Frequency", "Month", "Month"], ["Start", "2001-01-01", "2001-01-01"]]
    about += [
        ["End", "2003-12-01", "2003-12-01"],
        ["Updated", "2004-02-03", "2004-01-29"],
        ["No. Obs", 36, 36],
    ]
    for names in (["", "a", "b"], ["Title", "a", "b"]):
        pd.testing.assert_frame_equal(
            read([names, *about, ["Series ID", "a", "b"], *body(MONTHS)]), MONTHS
        )
    pd.testing.assert_frame_equal(read([["date", "a", "b"], *about, *body(MONTHS)]), MONTHS)


@pytest.mark.parametrize(
    "below",
    [
        [["Full sample mean", 1, 2], ["2001:1-2002:4", 1, 2]],
        [["2001-2002", 1, 2], ["Std. dev.", 1, 2]],
        [[], ["Mittelwert", 1, 2]],
    ],
)
def test_statistics_under_the_data(read, below):
    assert_same(read([["date", "a", "b"], *body(QUARTERS), *below]), QUARTERS)


def test_tables_side_by_side(read):
    years = nm.convert_frequency(QUARTERS, "A")
    pairs = zip(body(QUARTERS), body(years) + [["", "", ""]] * 9, strict=True)
    rows = [
        ["Quarter", "a", "b", "", "Year", "a", "b"],
        *([*left, "", *right] for left, right in pairs),
    ]
    with pytest.raises(nm.InputError, match=r"side by side.+freq='Q' or freq='A'"):
        read(rows)
    assert_same(read(rows, freq="Q"), QUARTERS)
    assert_same(read(rows, freq="A"), years)


@pytest.mark.parametrize("form", ["{} 14:00", "{}T08:30:00-05:00", "{},2:15 PM", "{}"])
def test_events_are_summed(read, form):
    days = ["2001-01-03", "2001-01-31", "2001-03-20", "2001-03-20", "2001-04-18", "2001-06-27"]
    rows = [["date", *["time"] * ("," in form), "early", "late"]]
    rows += [[form.format(day), 2**at, 1 if at > 2 else ""] for at, day in enumerate(days)]
    with pytest.raises(nm.InputError, match="freq='M', how='sum'"):
        read(rows)
    expected = MONTHS[:6].assign(a=[3, 0, 12, 16, 0, 32], b=[np.nan, np.nan, 1, 1, 0, 1])
    assert_same(read(rows, freq="M", how="sum"), expected)
    del rows[3]
    assert read(rows, freq="Q", how="sum")["early"].tolist() == [11, 48]


def test_a_month_that_is_skipped_is_not_taken_for_one_without_events(read):
    rows = body(MONTHS.drop(MONTHS.index[4]), lambda at: f"{at.end_time:%Y-%m-%d}")
    with pytest.warns(nm.DataWarning, match="skip 2001-05"):
        assert read([["date", "a", "b"], *rows], freq="M", how="sum").iloc[4].isna().all()


def test_any_run_of_dots_is_missing(read):
    found = read([["date", "a"], [2001, "....."], [2002, "…."], [2003, ". . ."], [2004, 1.5]])
    assert found["a"].count() == 1


def test_the_classic_studies(real_data):
    for path in (real_data / "svar").glob("*.xlsx"):
        expected = pd.read_excel(
            io.BytesIO(path.read_bytes()), header=1, index_col=0, na_values=123456789
        )
        found = nm.read_data(path, missing=123456789)
        np.testing.assert_array_equal(found, expected)
        assert found.index[0] == pd.Period(expected.index[0].replace("m", "-"))
    monetary = nm.read_data(real_data / "svar" / "monetary.rda")
    uhlig = nm.read_data(real_data / "svar" / "Uhlig2005_Data.xlsx")
    assert (monetary["fedfunds"] - uhlig["Fed. Funds Rate"]).abs().max() < 1e-9


def test_serials_from_1904_that_are_stored_as_text(tmp_path):
    (book := openpyxl.Workbook()).epoch = MAC_EPOCH
    days = body(QUARTERS, lambda at: str((at.start_time - datetime.datetime(1904, 1, 1)).days))
    for row in [["date", "a", "b"], *days]:
        book.active.append(row)
    book.save(tmp_path / "book")
    assert_same(nm.read_data(tmp_path / "book"), QUARTERS)


@pytest.mark.parametrize("line", [2, 4])
def test_a_first_or_last_event_that_is_no_number_is_refused(tmp_path, line):
    values = ["about 1" if at == line else "0.5" for at in (2, 3, 4)]
    rows = [f"1990-0{month}-10 14:00:00,{value}" for month, value in enumerate(values, 1)]
    (path := tmp_path / "events.csv").write_text("\n".join(["start,surprise", *rows]))
    with pytest.raises(nm.InputError, match=f"'about 1' on line {line}"):
        nm.read_data(path, freq="M", how="sum")
