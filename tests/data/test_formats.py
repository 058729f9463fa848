import datetime
import gzip
import tracemalloc

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
import xlwt

import nlmacro as nm
from nlmacro.data.files import cells
from nlmacro.data.sample import labelled

EXPECTED = pd.DataFrame(
    {"a": [1.125, np.nan, 4.1], "b": [-2.0, 300, 5]}, pd.period_range("2020Q1", periods=3, freq="Q")
)
DATED = EXPECTED.to_timestamp().rename_axis("date")


def write_xls(path):
    book, style = xlwt.Workbook(), xlwt.easyxf(num_format_str="DD.MM.YY")
    sheet = book.add_sheet("data")
    sheet.write(0, 0, "A title")
    for at, name in enumerate(["date", *DATED]):
        sheet.write(2, at + 1, name)
    for row, (date, values) in enumerate(DATED.iterrows(), 3):
        sheet.write(row, 1, date, style)
        for at, value in enumerate(values):
            sheet.write(row, at + 2, "n.a." if np.isnan(value) else value)
    book.save(path)


WRITERS = {
    "xlsx": lambda path: DATED.to_excel(path, startrow=3, startcol=2, engine="openpyxl"),
    "xlsx across": lambda path: DATED.T.to_excel(path, engine="openpyxl"),
    "xls": write_xls,
    "Stata": lambda path: DATED.astype("float32").to_stata(path, convert_dates={"date": "tq"}),
    "newer Stata": lambda path: DATED.reset_index().to_stata(path, version=118),
    "Parquet on periods": EXPECTED.to_parquet,
    "Parquet in a time zone": DATED.tz_localize("Asia/Tokyo").to_parquet,
    "Parquet from polars": pl.from_pandas(DATED.reset_index()).write_parquet,
    "long Parquet": DATED.reset_index().melt("date").to_parquet,
}


@pytest.mark.parametrize("kind", WRITERS)
def test_every_kind_of_file_is_known_by_its_content(kind, tmp_path):
    WRITERS[kind](tmp_path / "file.xlsx")
    path = (tmp_path / "file.xlsx").rename(tmp_path / "download")
    pd.testing.assert_frame_equal(nm.read_data(path), EXPECTED)
    path.write_bytes(path.read_bytes()[:-300])
    if kind != "xls":  # which ends in padding
        with pytest.raises(nm.InputError, match="damaged"):
            nm.read_data(path)


def test_a_sheet_must_be_chosen_only_among_several_with_numbers(tmp_path):
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.Series(["From FRED", "Quarterly"]).to_excel(book, sheet_name="README", index=False)
        DATED.to_excel(book, sheet_name="Old")
    pd.testing.assert_frame_equal(nm.read_data(path), EXPECTED)
    with pd.ExcelWriter(path, mode="a") as book:
        (2 * DATED).to_excel(book, sheet_name="New")
    with pytest.raises(nm.InputError, match=r"'Old', 'New'.*`sheet`"):
        nm.read_data(path)
    with pytest.raises(nm.InputError, match="Did you mean 'New'"):
        nm.read_data(path, sheet="Neww")
    for sheet in ("New", 2):
        pd.testing.assert_frame_equal(nm.read_data(path, sheet=sheet), 2 * EXPECTED)


def workbook(path, **cells):
    book = openpyxl.Workbook()
    for row in [("date", "a"), (2020, 1.5), (2021, 2.5)]:
        book.active.append(row)
    for place, value in cells.items():
        book.active[place] = value
    book.save(path)
    return path


def test_formulas_that_were_never_calculated_are_not_silently_missing(tmp_path):
    with pytest.warns(nm.DataWarning, match="formulas without values"):
        nm.read_data(workbook(tmp_path / "book.xlsx", B3="=B2+1"))


def test_files_past_the_limits_are_refused_before_they_take_memory(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(cells.MOST_BYTES + 1)
    (tmp_path / "wide.csv").write_text(",".join(["1"] * (cells.MOST_COLUMNS + 1)))
    (tmp_path / "long.csv").write_text("1\n" * (cells.MOST_ROWS + 1))
    pl.DataFrame({"a": np.zeros(cells.MOST_ROWS + 1)}).write_parquet(tmp_path / "long.parquet")
    for path in tmp_path.iterdir():
        tracemalloc.start()
        with pytest.raises(nm.InputError, match="limit"):
            nm.read_data(path)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 50e6


def test_a_packed_file_is_held_to_the_limit_as_it_unpacks(tmp_path, monkeypatch):
    monkeypatch.setattr(cells, "MOST_BYTES", 10**6)
    (tmp_path / "data.gz").write_bytes(gzip.compress(bytes(10**7)))
    with pytest.raises(nm.InputError, match="over 1 MB"):
        nm.read_data(tmp_path / "data.gz")


COLUMNS = EXPECTED.to_dict("list")


@pytest.mark.parametrize(
    "data",
    [
        DATED,
        EXPECTED.set_axis([2020.0, 2020.25, 2020.5]),
        pl.DataFrame({**COLUMNS, "when": [datetime.date(2020, month, 1) for month in (1, 4, 7)]}),
        pl.LazyFrame({"when": ["2020Q1", "2020Q2", "2020Q3"], **COLUMNS}),
    ],
    ids=["timestamps", "decimal years", "polars", "lazy polars"],
)
def test_other_frames_give_the_same_sample(data):
    pd.testing.assert_frame_equal(labelled(data, "y"), EXPECTED, check_names=False)


def test_polars_frames_and_arrays_fit():
    y = np.random.default_rng(0).normal(size=(30, 2))
    frames = [y, pd.DataFrame(y, columns=["y1", "y2"]), pl.DataFrame(y, ["y1", "y2"])]
    found = [nm.from_draws(lambda _, lags: lags[0], None, np.eye(2)[None], f, 1) for f in frames]
    for fit in found:
        np.testing.assert_array_equal(fit.fitted()[0, 0], y[:-1])
    assert nm.transform(frames[2], {"y2": "diff"})["y2"].tolist() == np.diff(y[:, 1]).tolist()
