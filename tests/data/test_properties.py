"""Tables are written in ways drawn at random. What is read must be what was written."""

import csv
import io
import warnings

import numpy as np
import pandas as pd
from hypothesis import assume, given
from hypothesis import strategies as st

import nlmacro as nm
from nlmacro.data.periods import from_labels

DAYS = ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%Y%m%d", "%d %b %Y", "%B %d, %Y", "serial"]
SPELLINGS = {
    "Q": ["%YQ%q", "%Y-Q%q", "Q%q %Y", "%Y:Q%q", "%Yq%q", "%Y:%q", "%qQ%Y", "%Y.%q", "decimal"],
    "M": ["%YM%m", "%Y %b", "%m/%Y", "%Y-%m", "%b-%Y", "%B %Y", "%Y%m", "%Ym%m", "decimal"],
    "Y": ["%Y"],
    "W-FRI": [],
}


@st.composite
def dates(draw):
    """Over a year of periods, which is what tells days from months."""
    freq = draw(st.sampled_from(list(SPELLINGS)))
    first = pd.Period(
        draw(st.dates(pd.Timestamp("1975").date(), pd.Timestamp("2030").date())), freq
    )
    periods = pd.period_range(first, periods=draw(st.integers(14, 30)))
    spelling, edge = draw(st.sampled_from(SPELLINGS[freq] + DAYS)), draw(st.sampled_from("SE"))
    days = periods.asfreq("D", "E" if freq == "W-FRI" else edge)
    if spelling == "decimal":
        labels = [f"{day.year + (day.month - 1) / 12:.4f}" for day in periods.asfreq("D", "S")]
    elif spelling == "serial":
        labels = [str(day.ordinal + 25569) for day in days]
    else:
        labels = list((days if spelling in DAYS else periods).strftime(spelling))
    return periods, list(map(draw(st.sampled_from([str, str.upper, str.lower])), labels))


@given(dates(), st.booleans())
def test_dates_come_back(written, newest_first):
    periods, labels = (each[:: -1 if newest_first else 1] for each in written)
    assert from_labels(labels).equals(periods)


@given(st.lists(st.text("0123456789QqMm-/.: JANW", max_size=11), min_size=1, max_size=4))
def test_any_labels_give_periods_or_an_input_error(labels):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nm.DataWarning)
        try:
            periods = from_labels(labels)
        except nm.InputError:
            return
    assert len(periods) == len(labels)
    assert not periods.hasnans


@st.composite
def files(draw):
    def pick(*options):
        return draw(st.sampled_from(options))

    periods, labels = draw(dates())
    names = draw(st.permutations(["GDP, real", "Öl (€)", "S&P 500", "h=1"]))[: pick(1, 2, 4)]
    rng = np.random.default_rng(draw(st.integers(0, 2**16)))
    values = (rng.normal(size=(len(periods), len(names))) * pick(1, 1e3, 1e7)).round(2)
    values[1:][rng.random(values[1:].shape) < 0.1] = np.nan
    group, decimal = pick(("", "."), (",", "."), ("", ","), (".", ","), ("\xa0", ","), ("'", "."))
    mark, flag = pick("", "NA", ".", "..", ":", "#N/A", "n/a"), pick("", " p", "*")

    def cell(value):
        text = f"{value:,.2f}".translate({44: group, 46: decimal}) + flag * (rng.random() < 0.2)
        return mark if np.isnan(value) else text

    rows = [[label, *map(cell, row)] for label, row in zip(labels, values, strict=True)]
    header, rows = [pick("date", "DATE", "Period"), *names], rows[:: pick(1, -1)]
    layout = pick("wide", "wide", "long", "across")
    if layout == "long":
        header = ["SERIES_KEY", "TIME_PERIOD", "OBS_VALUE", "OBS_STATUS"]
        rows = [[name, r[0], r[at], "AP"[at % 2]] for at, name in enumerate(names, 1) for r in rows]
    table = [header, *rows]
    if layout == "across":
        table = [list(row) for row in zip(["series", *names], *rows, strict=True)]
    elif layout == "wide":
        turn = draw(st.integers(0, len(names)))
        table = [[*row[1 : turn + 1], row[0], *row[turn + 1 :]] for row in table]
    if pick(False, True):
        table = [["Table 3: National accounts"], [], *table, [], ["Source: The office, 2024."]]
    if pick(False, True):
        table = [row + [""] * (max(map(len, table)) - len(row)) for row in table]
    margin, space = pick([], [""]), pick("", " ")
    text = io.StringIO()
    writer = csv.writer(text, delimiter=pick(*",;\t"), lineterminator=pick("\n", "\r\n", "\r"))
    writer.writerows([*margin, *(cell + space for cell in row), *margin] for row in table)
    content = text.getvalue().encode(pick("utf-8", "utf-8-sig", "utf-16", "cp1252"))
    return content, pd.DataFrame(values, periods, names)


@given(files())
def test_however_a_table_is_written_it_comes_back(tmp_path_factory, file):
    (path := tmp_path_factory.getbasetemp() / "table.csv").write_bytes(file[0])
    pd.testing.assert_frame_equal(nm.read_data(path), file[1], check_freq=False)


@given(files(), st.data())
def test_a_damaged_file_gives_a_table_or_an_input_error(tmp_path_factory, file, data):
    first = data.draw(st.integers(0, len(file[0])))
    content = (
        file[0][:first]
        + data.draw(st.binary(max_size=3))
        + file[0][first:][data.draw(st.integers(0, 2000)) :]
    )
    assume(content != file[0])
    (path := tmp_path_factory.getbasetemp() / "damaged.csv").write_bytes(content)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nm.DataWarning)
        try:
            frame = nm.read_data(path)
        except nm.InputError:
            return
    assert frame.index.is_monotonic_increasing
    assert (frame.dtypes == "float64").all()
