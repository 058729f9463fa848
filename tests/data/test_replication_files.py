"""R and MATLAB files and archives, and damaged files of every kind."""

import bz2
import contextlib
import gzip
import io
import lzma
import struct
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import nlmacro as nm
from nlmacro.data.files import cells
from tests.data.test_downloads import archive
from tests.data.test_formats import DATED, EXPECTED, WRITERS

CSV, VALUES = EXPECTED.to_csv().encode(), EXPECTED.to_numpy()
DAYS = DATED.index.to_numpy().astype("datetime64[D]").astype(float)


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, **options):
        (tmp_path / "file").write_bytes(content)
        return nm.read_data(tmp_path / "file", **options)

    return write_and_read


# R's serialisation, as section 1.8 of "R Internals" gives it.
def ints(*numbers):
    return struct.pack(f">{len(numbers)}i", *numbers)


def text(word):
    return ints(0x40009, len(word)) + word.encode()


def pairs(**named):
    entries = (
        ints(0x402, 1) + text(name.strip("_").replace("_", ".")) + own
        for name, own in named.items()
    )
    return b"".join(entries) + ints(254)


def r(values, **attributes):
    """A vector of texts, objects, whole numbers or reals."""
    kind = {str: 16, bytes: 19, int: 13}.get(type(values[0]), 14)
    write = {16: text, 19: bytes, 13: ints, 14: struct.Struct(">d").pack}[kind]
    flags = kind | 0x200 * bool(attributes) | 0x100 * ("class_" in attributes)
    return (
        ints(flags, len(values))
        + b"".join(map(write, values))
        + (pairs(**attributes) if attributes else b"")
    )


def rds(value):
    return b"X\n" + ints(2, 0x40300, 0x20300) + value


def rda(**named):
    return b"RDX2\n" + rds(pairs(**named))


def r_matrix(**attributes):
    return r(VALUES.T.ravel(), dim=r([3, 2]), dimnames=r([ints(254), r(["a", "b"])]), **attributes)


def r_frame(dates, classes=("data.frame",)):
    columns = [dates, *map(r, VALUES.T)]
    return r(columns, names=r(["when", "a", "b"]), class_=r(classes), row_names=r([-(2**31), -3]))


SERIES = r_matrix(tsp=r([2020.0, 2020.5, 4.0]), class_=r(["mts", "ts", "matrix"]))
YEARS = [2020.0, 2020.25, 2020.5]


def mat(**variables):
    savemat(content := io.BytesIO(), variables, do_compression=True)
    return content.getvalue()


NAMES = np.array(["a", "b"], object)
FILES = {
    "time series": gzip.compress(rda(y=SERIES, lags=r([4.0]))),
    "rds, xz": lzma.compress(rds(SERIES)),
    "in a list, bz2": bz2.compress(rds(r([r([1.0]), SERIES], names=r(["p", "y"])))),
    "dates": rds(r_frame(r(DAYS, class_=r(["Date"])))),
    "tibble in Tokyo": rds(
        r_frame(
            r(DAYS * 86400 - 9 * 3600, class_=r(["POSIXct", "POSIXt"]), tzone=r(["Asia/Tokyo"])),
            ["tbl_df", "tbl", "data.frame"],
        )
    ),
    "factor": rds(
        r_frame(r([3, 1, 2], levels=r(["2020Q2", "2020Q3", "2020Q1"]), class_=r(["factor"])))
    ),
    "zoo": rds(r_matrix(index=r(YEARS, class_=r(["yearqtr"])), class_=r(["zoo"]))),
    "xts": rds(r_matrix(index=r(DAYS * 86400), class_=r(["xts", "zoo"]))),
    "R matrix beside dates": rda(y=r_matrix(), time=r(YEARS)),
    "csv, xz": lzma.compress(CSV),
    "zip": archive({"x/README.txt": b"Hello", "x/data.csv": CSV, "__MACOSX/x/._data.csv": b"\0"}),
    "zip of an R file": archive({"run.R": b"1", "y.rds": gzip.compress(rds(SERIES))}),
    "MATLAB datenum": mat(y=VALUES, T=3, t=DAYS + 719529, names=NAMES, long=np.array(["Aa", "Bb"])),
    "MATLAB struct, by row": mat(
        s={"y": VALUES.T, "time": np.array(["2020Q1", "2020Q2", "2020Q3"], object), "v": NAMES}
    ),
    "MATLAB vectors": mat(a=VALUES[:, 0], b=VALUES[:, 1], dates=YEARS),
}


@pytest.mark.parametrize("kind", FILES)
def test_each_gives_the_table(read, kind):
    pd.testing.assert_frame_equal(read(FILES[kind]), EXPECTED, check_column_type=False)


@pytest.mark.parametrize(
    "content",
    [
        rda(x=r_matrix(), y=SERIES),
        mat(x=2 * VALUES, y=VALUES, dates=YEARS, names=NAMES),
        archive({"x.csv": b"a\n1", "y": CSV, "z.csv": b"a\n2"}),
    ],
    ids=["R", "MATLAB", "zip"],
)
def test_among_several_one_must_be_chosen(read, content):
    with pytest.raises(nm.InputError, match=r"more than one .+'x.+`sheet`"):
        read(content)
    pd.testing.assert_frame_equal(read(content, sheet="y"), EXPECTED, check_column_type=False)


def test_a_sheet_of_a_workbook_in_an_archive(read):
    with pd.ExcelWriter(book := io.BytesIO()) as sheets:
        (2 * DATED).to_excel(sheets, sheet_name="Old")
        DATED.to_excel(sheets, sheet_name="New")
    pd.testing.assert_frame_equal(read(archive({"b.xlsx": book.getvalue()}), sheet="New"), EXPECTED)
    both = archive({"b.xlsx": book.getvalue(), "c.csv": CSV})
    pd.testing.assert_frame_equal(read(both, sheet="b.xlsx/New"), EXPECTED)


def test_all_are_held_to_the_limit_as_they_unpack(read, monkeypatch):
    monkeypatch.setattr(cells, "MOST_BYTES", 10**6)
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as files:
        files.writestr("data.csv", zeros := bytes(3 * 10**6))
    for content in (
        packed.getvalue(),
        lzma.compress(zeros),
        bz2.compress(zeros),
        mat(y=np.zeros(10**6)),
    ):
        with pytest.raises(nm.InputError, match="over 1 MB"):
            read(content)
    symbols = b"".join(ints(2, 1) + text(word) for word in ("compact_intseq", "base"))
    sequence = ints(238) + symbols + ints(2) + r([13]) + ints(254) + r([2e9, 1.0, 1.0]) + ints(254)
    with pytest.raises(nm.InputError, match="2,000,000,000 rows"):
        read(rds(sequence))


def damaged(content, rng):
    at, change = rng.integers(len(content)), rng.bytes(rng.integers(1, 4))
    cut = rng.choice([0, len(change), len(change), len(content)])
    return content[:at] + change + content[at + cut :]


@pytest.mark.parametrize("rounds", [6, pytest.param(150, marks=pytest.mark.long)])
def test_damage_gives_a_table_or_an_input_error(read, tmp_path, rounds):
    """Where a checksum covers the values, that table is the right one."""
    rng, contents = np.random.default_rng(rounds), dict(FILES)
    for kind, write in WRITERS.items():
        write(tmp_path / "whole.xlsx")
        contents[kind] = (tmp_path / "whole.xlsx").read_bytes()
    for kind, content in contents.items():
        for _ in range(rounds // (6 if "MATLAB" in kind else 1)):
            with warnings.catch_warnings(), contextlib.suppress(nm.InputError):
                warnings.simplefilter("ignore")
                found = read(damaged(content, rng))
                assert (found.dtypes == "float64").all()
                if any(word in kind for word in ("xz", "bz2", "zip", "xlsx", "time series")):
                    pd.testing.assert_frame_equal(found, EXPECTED, check_column_type=False)
