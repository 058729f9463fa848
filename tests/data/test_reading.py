import gzip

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
        CLEAN.encode("utf-16-le"),
        gzip.compress(CLEAN.encode(), mtime=0),
        "sep=|\n" + CLEAN.replace(",", "|"),
        "date  a  b\n2020Q1  1.5  -2\n2020Q2  NA  300\n2020Q3  4  5",
        "date,a,b\n2020Q1,1.5 p,-2*\n2020Q2,: m,300 (e)\n2020Q3 (p),4%,5r",
        "Title\nSource:,Us\n\ndate,a,b\nUnit,%,$\n" + CLEAN[9:] + "Total,5.5,303\n1 A note.\n",
        "year,quarter,a,b\n2020,1,1.5,-2\n,2,,300\n,3,4,5",
        "DATE,TIME PERIOD,a,b\n2020-03-31,2020Q1,1.5,-2\n2020-06-30,2020Q2,,300\n"
        "2020-09-30,2020Q3,4,5",
        "t,a,b\n43831,1.5,-2\n43922,,300\n44013,4,5",
        "a,b,date\n1,1.5,-2,2020Q1\n2,,300,2020Q2\n3,4,5,2020Q3",
        "date,a,a_FLAGS,country,b\n2020Q1,1.5,,US,-2\n2020Q2,,No value,US,300\n2020Q3,4,P,US,5",
        "freq,geo\\TIME_PERIOD\t2020-Q1 \t2020-Q2 \t2020-Q3\nQ,a\t1.5 \t: \t4 p\nQ,b\t-2\t300\t5",
        "FREQ,GEO,Geo,TIME_PERIOD,OBS_VALUE,OBS_STATUS,DECIMALS\nQ,a,A,2020-Q1,1.5,A,1\n"
        "Q,a,A,2020-Q3,4,P,1\nQ,b,B,2020-Q1,-2,A,0\nQ,b,B,2020-Q2,300,A,0\nQ,b,B,2020-Q3,5,A,0",
        "# date a b\n2020Q1 1.5 -2\n2020Q2 nan 300\n2020Q3 4 5",
        "March 2024,,\n" + CLEAN + "\n15 March 2024,,\n",
        "year,q,a,b\n2020,Q1,1.5,-2\n2020,Q2,,300\n2020,Q3,4,5",
        "Line,,2020,,\n,,Q1,Q2,Q3\n1,a,1.5,,4\n2,b,-2,300,5",
        "geo,TIME,Value,Flag Codes,\na,2020Q1,1.5,,\nA,2020Q3,4,E,\nb,2020Q1,-2,,\n,2020Q2,300,,\n"
        ",2020Q3,5,,",
        "date,a,b\n1,2020Q1,1.5,-2\n2,2020Q2,NA,300\n3,2020Q3,4,5",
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
        (CLEAN.replace("1.5", "1.5m"), "'a' has '1.5m' on line 2"),
        ('date,a\n2020Q1,"1,500"\n2020Q2,900', "'1,500'.*decimal="),
        ("date;a\n2020Q1;1.500\n2020Q2;2.250", "'1.500'.*decimal="),
        ("date;a\n2020Q1;1,5\n2020Q2;2.25", "'2.25' on line 3"),
        (CLEAN.replace("1.5", "(1.5)"), "'\\(1.5\\)'"),
        (CLEAN.replace("1.5", '"1.5'), "Line 2 opens a quotation"),
        *[(CLEAN.replace(f"2020Q{q}", "2020Q5"), "'2020Q5' as a date") for q in (1, 2, 3)],
        (CLEAN.replace("2020Q3", ""), "Line 4 has no date"),
        ("t,a\nw1 2020,1\nw2 2020,2\n", "'w1 2020'"),
        ("date,a\n2019-12-31 23:00,1\n2020-01-31 23:00,2\n", "as a date"),
        ("date,a\n1/1/2020,1\n2/1/2020,2\n3/1/2020,3", "dayfirst="),
        ("date,period,a\n2020-01-01,2020Q2,1\n2020-04-01,2020Q3,2", "differ.*`date`"),
        ("date,geo,value\n2020Q1,AT,1\n2020Q1,BE,2\n2020Q1,AT,3", "'AT' has more than one"),
        ("<html><body>Not found</body></html>", "web page"),
        (b"PK\3\4 and no more", "xlsx file is damaged"),
        (b"PAR1 and no more", "Parquet file is damaged"),
        (b"\x89PNG\0\0\1\2", "binary"),
        (CLEAN.replace("1.5", "inf"), "'inf'"),
        (CLEAN.replace("1.5", "1,5"), "Line 2 has 4 cells"),
        (CLEAN.replace("4,5", "4"), "Line 4 has 2 cells"),
        (CLEAN.replace("2020Q2", ""), "Line 3 has no date"),
        (CLEAN.removeprefix("date,a,b\n"), "must name the columns"),
        ("1.5,2\n3,4\n", "must name the columns"),
        ("year,a\n2018,1\n2019,2\n2020,(3.1)", "'\\(3.1\\)'"),
        ("date,a\n2019 Dec,1\n2020 Jan,2\nFeb,3", "'Feb' as a date"),
        ("date,a,b\n2018,1,2\n2019,2\n2020,2\n2021,1,2", "Line 3 has 2 cells"),
        ("date,a,date,b\n2020Q1,1,2020Q3,5\n2020Q2,2,2020Q4,6\n2020Q3,3,,", "their own"),
        ("s,2019,2020,2020\na,1,2,3\nb,4,5,6", "Duplicate dates"),
        ("s,2O19Q4,2020Q1,2020Q2\na,1,2,3", "'2O19Q4' as a date"),
        (CLEAN.replace("1.5", "1.5(bn)"), "bn"),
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


def assert_same_values(frame, expected, first, last):
    assert (str(frame.index[0]), str(frame.index[-1])) == (first, last)
    np.testing.assert_array_equal(frame, np.array(expected, float).reshape(frame.shape))


def test_publishers_files_match_pandas_told_the_layout(real_data):
    folder = real_data / "publishers"
    (path,) = folder.glob("BBEX3*")
    rates = pd.read_csv(path, sep=";", skiprows=9, header=None, decimal=",", na_values=".")[1]
    assert_same_values(read_data(path), rates, "1999-01-01", "2022-04-14")

    path = folder / "GDPC1.xls"
    assert_same_values(read_data(path), pd.read_excel(path, skiprows=10).GDPC1, "1947Q1", "2018Q1")

    path = folder / "ecb_portal.csv"
    assert_same_values(read_data(path), pd.read_csv(path).iloc[:, 2:], "1999Q1", "2025Q2")

    (path,) = folder.glob("estat*")
    table = pd.read_csv(path, sep="\t", index_col=0, dtype=str).T
    expected = table.map(lambda cell: cell.split()[0].replace(":", "nan"))
    assert_same_values(read_data(path), expected, "1980-01", "2025-10")
    assert list(read_data(path)) == [key.split(",")[-1] for key in table]


def test_stacked_frequencies_need_a_choice(real_data):
    path = real_data / "publishers" / "ons_mgsx.csv"
    with pytest.raises(InputError, match=r"stacks monthly and quarterly and annual.*freq='Q'"):
        read_data(path)
    rows = pd.read_csv(path, skiprows=8, header=None, index_col=0)[1]
    assert_same_values(read_data(path, freq="Q"), rows.filter(like=" Q"), "1971Q1", "2022Q3")
    assert_same_values(
        read_data(path, freq="M"), rows.filter(regex="[A-Z]{3}"), "1971-02", "2022-09"
    )
    assert_same_values(read_data(path, freq="A"), rows.filter(regex=r"^\d+$"), "1971", "2021")
    assert list(read_data(path, freq="A")) == ["MGSX"]


@pytest.mark.parametrize(
    ("content", "options", "first", "values"),
    [
        ("date;a\n2020Q1;1.500\n2020Q2;2.250", {"decimal": ","}, "2020Q1", [1500, 2250]),
        ("date;a\n2020Q1;1.500\n2020Q2;2.250", {"decimal": "."}, "2020Q1", [1.5, 2.25]),
        ("date,a\n1/2/2020,1\n1/3/2020,2", {"dayfirst": True}, "2020-02", [1, 2]),
        ("date,a\n1/2/2020,1\n1/3/2020,2", {"dayfirst": False}, "2020-01-02", [1, 2]),
        ("date,a\n2020,-999\n2021,-", {"missing": [-999, "-"]}, "2020", [np.nan, np.nan]),
        ("date,period,a\n2001,2020,1\n2002,2021,2", {"date": "period"}, "2020", [1, 2]),
        ("date,a\n2020,1\n2021,2".encode("cp500"), {"encoding": "cp500"}, "2020", [1, 2]),
    ],
)
def test_options_settle_what_is_ambiguous(read, content, options, first, values):
    frame = read(content, **options)
    assert str(frame.index[0]) == first
    np.testing.assert_array_equal(frame["a"], values)


@pytest.mark.parametrize(
    ("content", "message", "first"),
    [
        ("date,a\n2020,-\n2021,1", "Dashes", "2020"),
        ("date,a\n2020,-999\n2021,1", r"missing=\['-999'\]", "2020"),
        ("date,a\n21915,1\n22006,2\n22097,3", "Stata counts from 1960", "1959Q4"),
        ("date,a\nDec-99,1\nJan-00,2", "read as 1999 to 2000", "1999-12"),
        ("date,a,mood\n2020,1,good\n2021,2,poor", "left out: mood", "2020"),
        ("date,Безработица\n2020,1\n2021,2".encode("cp1251"), "cp1251", "2020"),
    ],
)
def test_what_is_likely_but_not_certain_warns(read, content, message, first):
    with pytest.warns(DataWarning, match=message):
        assert str(read(content).index[0]) == first


@pytest.mark.parametrize(
    "content",
    [
        "x\n1.5\n2.5",
        "gdp,emp\n1.5,2001\n2.5,2002\n3.5,2003",
        "a,b\n1,2\n3,4\nNA,",
        "a,b,c,d\nNA,2001,2002,2003\n1,2,3,4",
        "mean,5%,95%\n1,2,3\n4,5,6",
        "may10,mes\n1,2\n3,4",
        "date,obs_value,MES,time\n2020Q1,1,2.5,38.2\n2020Q2,3,4.5,38.1",
    ],
)
def test_series_are_not_taken_for_dates_or_keys(read, tmp_path, content):
    frame = read(content)
    expected = pd.read_csv(tmp_path / "data.csv").select_dtypes("number").astype(float)
    pd.testing.assert_frame_equal(frame.reset_index(drop=True), expected)


def test_the_world_banks_years_run_across(read):
    frame = read("Country,Code,2019 [YR2019],2020 [YR2020]\nChad,TCD,1,..\n,,,\nFrom: WDI,,,")
    assert_same_values(frame[["TCD"]], [1, np.nan], "2019", "2020")


def test_the_keys_of_an_sdmx_table_may_be_numbers(read):
    frame = read("REF_AREA,TIME_PERIOD,OBS_VALUE,POWER\n111,2020,1,6\n111,2021,2,6\n134,2020,3,9")
    assert frame.iloc[0].to_dict() == {"111": 1, "134": 3}


def test_a_panel_and_grouped_headers_give_joint_names(read):
    panel = read("geo,year,gdp,cpi\nUS,2020,1,2\nUS,2021,3,4\nUK,2020,5,6\nUK,2021,7,8")
    grouped = read(",US,,UK,\nyear,gdp,cpi,gdp,cpi\n2020,1,2,5,6\n2021,3,4,7,8")
    pd.testing.assert_frame_equal(panel, grouped)
    assert panel.iloc[1].to_dict() == {"US.gdp": 3, "US.cpi": 4, "UK.gdp": 7, "UK.cpi": 8}
