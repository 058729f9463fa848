import numpy as np
import pandas as pd
import pytest

from nlmacro.data.reading import read_data
from nlmacro.errors import DataWarning, InputError

CLEAN = "date,a,b\n2020Q1,1.5,-2\n2020Q2,,3e2\n2020Q3,4,5\n"
EXPECTED = pd.DataFrame(
    {"a": [1.5, np.nan, 4], "b": [-2.0, 300, 5]}, pd.period_range("2020Q1", periods=3, freq="Q")
)


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_data(path, **options)

    return write_and_read


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\n\n,,\n"),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace(",", " , "),
        CLEAN.replace("-", "\N{MINUS SIGN}"),
        CLEAN.replace("date", ""),
        *[CLEAN.replace(",,", f",{mark},") for mark in (".", "NA", "#N/A", "NaN")],
        "date,a,b\n2020Q3,4,5\n2020Q2,,300\n2020Q1,1.5,-2",
        "DATE,a,b\n2020-01-01,1.5,-2\n2020-04-01,.,300\n2020-07-01,4,5",
        '"",a,when,b\n1,1.5,2020 Q1,-2\n2,NA,2020 Q2,300\n3,4,2020 Q3,5',
    ],
)
def test_however_it_was_saved(read, content):
    pd.testing.assert_frame_equal(read(content), EXPECTED)


def test_fred_codes_and_factors_are_not_data(read):
    frame = read(
        "sasdate,a,b\nfactors,0,1\ntransform,5,2\n"
        "3/1/2020,1.5,-2\n6/1/2020,,300\n9/1/2020,4,5\n,,\n"
    )
    pd.testing.assert_frame_equal(frame, EXPECTED)
    assert frame.attrs == {"fred_codes": {"a": 5, "b": 2}}


def test_years_under_any_name_are_dates(read):
    assert read("Jahr,a\n1999,1\n2000,2\n").index.equals(pd.period_range("1999", "2000", freq="Y"))


def test_a_skipped_period_becomes_a_missing_row(read):
    with pytest.warns(DataWarning, match="2020Q2"):
        frame = read("date,a\n2020Q1,1.5\n2020Q3,4\n")
    pd.testing.assert_frame_equal(frame, EXPECTED[["a"]])


def test_a_blank_line_among_undated_rows_is_flagged(read):
    with pytest.warns(DataWarning, match="without dates: 3"):
        assert read("a\n1\n\n2\n")["a"].tolist() == [1, 2]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("\n", "empty"),
        ("date,a\n", "no data"),
        ("date\n2020Q1\n", "no data"),
        (CLEAN + "2020Q2,1,1\n", "Duplicate dates.*2020Q2"),
        (CLEAN.replace("a,b", "b,b"), "Duplicate column name 'b'"),
        (CLEAN.replace("a,b", "a,"), "no name"),
        (CLEAN.replace("1.5", "1.5p"), "'a' has '1.5p' on line 2"),
        (CLEAN.replace("1.5", '"1,500"'), "'1,500'"),
        ("Title,,\n" + CLEAN, "not a title"),
        ("a,b\n-,-\n1,2\n", "'-' on line 2"),
        (CLEAN.replace("1.5", "inf"), "'inf'"),
        (CLEAN.replace("1.5", "1,5"), "Line 2 has 4 cells"),
        (CLEAN.replace("4,5", "4"), "Line 4 has 2 cells"),
        (CLEAN.replace("2020Q2", ""), "Line 3 has no date"),
        (CLEAN.replace(",", ";"), "semicolons"),
        (CLEAN.replace("b", "é").encode("cp1252"), "encoding"),
        (CLEAN.removeprefix("date,a,b\n"), "must name the columns"),
        ("1.5,2\n3,4\n", "must name the columns"),
        ("id,2020Q1,2020Q2\n1,2,3\n", "across the columns"),
        ("year,quarter,a\n2020,1,1\n2020,2,2\n", "More than one column"),
        ("t,a\n2020.0,1\n2020.25,2\n", "as a date"),
        ("t,a\n202001,1\n202002,2\n", "as a date"),
        ("sasdate,a\ntransform,8\n2020Q1,1\n", "code 8 on line 2"),
    ],
)
def test_bad_files_are_refused_with_the_cause(read, content, message):
    with pytest.raises(InputError, match=rf"data\.csv: .*{message}"):
        read(content)


def test_missing_file(tmp_path):
    with pytest.raises(InputError, match=r"absent\.csv: No such file"):
        read_data(tmp_path / "absent.csv")


@pytest.mark.parametrize(
    ("name", "first", "last", "code_rows"),
    [
        ("fred/2026-02-QD.csv", "1959Q1", "2025Q4", [1, 2]),
        ("fred/QD-to-2021Q3.csv", "1959Q1", "2021Q3", [1, 2]),
        ("fred/2026-02-MD.csv", "1959-01", "2026-01", [1]),
        ("us/NFCI.csv", "1971-01-02/1971-01-08", "2025-10-18/2025-10-24", []),
        ("us/USREC.csv", "1854-12", "2024-12", []),
        ("us/ebp_csv.csv", "1973-01", "2026-04", []),
        ("stress/2024-Table_3A*", "2024Q1", "2027Q1", []),
        ("stress/2024-Table_4A*", "2024Q1", "2027Q1", []),
        ("stress/2025-Table_1A*", "1976Q1", "2024Q4", []),
        ("stress/2025-Table_1B*", "1976Q1", "2024Q4", []),
        ("stress/2025-Table_2A*", "2025Q1", "2028Q1", []),
        ("stress/2025-Table_3A*", "2025Q1", "2028Q1", []),
        ("uncertainty/panel.csv", "1965Q1", "2019Q4", []),
        ("uncertainty/BB_realization.csv", "0", "123", []),
        ("publishers/MacroUncertainty*", "1960-07", "2018-06", []),
    ],
)
def test_real_files_match_pandas_told_the_layout(real_data, name, first, last, code_rows):
    (path,) = real_data.glob(name)
    frame = read_data(path)
    expected = pd.read_csv(path, skiprows=code_rows).dropna(how="all").select_dtypes("number")
    assert (str(frame.index[0]), str(frame.index[-1])) == (first, last)
    pd.testing.assert_frame_equal(frame.reset_index(drop=True), expected.astype(float))


def test_scenario_name_goes_to_attrs(real_data):
    (path,) = real_data.glob("stress/2024-Table_4A*")
    assert read_data(path).attrs == {"scenario": "Supervisory Severely Adverse"}


@pytest.mark.parametrize("name", ["BBEX3*", "GDPC1.xls", "ecb*", "estat*", "ons*"])
def test_other_publishers_layouts_are_refused(real_data, name):
    (path,) = real_data.glob(f"publishers/{name}")
    with pytest.raises(InputError):
        read_data(path)
