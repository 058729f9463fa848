"""From a file to series on periods."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from nlmacro.data.dates import span_of
from nlmacro.data.files import events, shapes
from nlmacro.data.files.cells import Reading, Row
from nlmacro.data.files.datecolumns import of_one_frequency, take_dates
from nlmacro.data.files.grids import unfolded
from nlmacro.data.files.layout import Table
from nlmacro.data.files.markers import without_markers
from nlmacro.data.files.sources import read_table
from nlmacro.data.files.values import as_numbers, is_number
from nlmacro.data.frequency import AGGREGATIONS, convert_frequency
from nlmacro.data.periods import TARGETS, from_labels, in_calendar_order, refuse_duplicates
from nlmacro.errors import DataWarning, InputError, check_choice, list_some, warn, within


def read_data(
    path: str | os.PathLike[str],
    *,
    freq: str | None = None,
    how: str = "mean",
    sheet: str | int | None = None,
    date: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    missing: str | float | Sequence[str | float] = (),
) -> pd.DataFrame:
    """Read a table as a DataFrame of floats on a PeriodIndex, oldest row first.

    It reads CSV and other text, xlsx, xls, Stata, Parquet, R and MATLAB files, also packed, in wide
    or long form or with dates across. FRED's transformation codes go to `attrs["fred_codes"]`, and
    the name of a Federal Reserve scenario to `attrs["scenario"]`. A table without dates gets a
    RangeIndex. Options are needed only where a file is ambiguous, and the error then names the one
    that settles it.

    Args:
        path: The file.
        freq: "M", "Q" or "A". It picks among stacked frequencies, or else aggregates as
            `convert_frequency` does.
        how: "mean", "sum", "first" or "last". Events at irregular times need "sum".
        sheet: Of a workbook, a file of an archive, or an object of an R or MATLAB file: its name,
            or its number from 0.
        date: The name of the column of dates.
        dayfirst: Whether 01/02/2024 is in February.
        decimal: "." or ",".
        encoding: Of a text file, like "cp1250".
        missing: More marks for a missing value, like -999.

    Examples:
        >>> y.to_csv("series.csv")
        >>> nm.read_data("series.csv").index[0]
        Period('1990Q1', 'Q-DEC')
    """
    options = {"sheet": sheet, "date": date, "dayfirst": dayfirst, "decimal": decimal}
    return read_with_notes(path, freq, how, encoding=encoding, missing=missing, **options)[0]


def read_with_notes(
    path: object, freq: str | None = None, how: str = "mean", **options: Any
) -> tuple[pd.DataFrame, dict[str, str]]:
    """Also what the file was taken to be."""
    check_choice("aggregation", how, AGGREGATIONS)
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"`path` must be the name of a file, not a {type(path).__name__}.")
    reading = _checked(freq, how, **options)
    with within(path):
        frame = read_table(Path(path).expanduser(), reading, _interpret)
        return frame if freq is None else convert_frequency(frame, freq, how), reading.notes


def _checked(freq: str | None, how: str, missing: Any = (), **options: Any) -> Reading:
    if freq is not None:
        check_choice("frequency", freq, TARGETS)
    if options.get("decimal") is not None:
        check_choice("decimal mark", options["decimal"], [".", ","])
    kinds = {"sheet": (str, int), "date": (str,), "dayfirst": (bool,), "encoding": (str,)}
    for name, types in kinds.items():
        if (value := options.get(name)) is not None and type(value) not in types:
            wanted = " or ".join(kind.__name__ for kind in types)
            raise InputError(f"`{name}` must be a {wanted}, not {value!r}.")
    marks = missing if isinstance(missing, list | tuple | set) else [missing]
    return Reading(freq, how, missing=tuple(str(m).removesuffix(".0") for m in marks), **options)


def _interpret(table: Table, reading: Reading) -> pd.DataFrame:
    cells, attrs, labels = table.cells, dict[Any, Any](), None
    if table.across:
        labels, cells = shapes.turned(cells, reading)
    elif table.dates is not None:
        labels, cells = take_dates(cells, table.dates, reading)
    for name in cells.columns[cells.columns.str.casefold() == "scenario name"][:1]:
        attrs["scenario"] = ", ".join(filter(None, dict.fromkeys(cells[[name]].iloc[:, 0])))
        cells = cells.drop(columns=name) if labels is None or labels.is_unique else cells
    frame = _undated(cells, reading) if labels is None else _dated(labels, cells, reading)
    frame = without_markers(unfolded(frame, reading), reading)
    if codes := _fred_codes(table):
        attrs["fred_codes"] = codes
    frame.attrs = attrs
    return frame


def _dated(labels: pd.Series, cells: pd.DataFrame, reading: Reading) -> pd.DataFrame:
    chosen = of_one_frequency(labels, reading)
    reading.notes["First date"] = chosen.iloc[0]
    is_long = shapes.is_long(labels, events.without_clocks(cells))
    if (days := events.event_days(labels, is_long, reading)) is not None:
        values = _series(shapes.without_words(events.without_clocks(cells), reading), reading)
        return events.summed(without_markers(values, reading), days, reading)
    periods = _periods(chosen, is_long, reading)
    if not is_long:
        frame = _series(shapes.without_words(cells.loc[chosen.index], reading), reading)
        return in_calendar_order(frame.set_axis(periods))
    names, values = shapes.split_long(labels, cells, reading)
    if lost := sorted(set(names.unique()) - set(names.loc[chosen.index].unique())):
        warn(
            f"These series have another frequency, and are left out: {list_some(lost)}.",
            DataWarning,
        )
    values = _series(values.loc[chosen.index], reading)
    return in_calendar_order(shapes.widened(values, names.loc[chosen.index], periods))


def _periods(labels: pd.Series, is_long: bool, reading: Reading) -> pd.PeriodIndex:
    codes, texts = pd.factorize(labels)
    try:
        periods = from_labels(list(texts), reading.dayfirst)[codes]
        if not is_long:
            refuse_duplicates(periods)
    except InputError as error:
        may_be_events = len(texts) > 2 and all(span_of(text) == "D" for text in texts)
        raise InputError(f"{error} {events.ADVICE}" if may_be_events else str(error)) from None
    return periods


def _series(cells: pd.DataFrame, reading: Reading) -> pd.DataFrame:
    if cells.empty:
        raise InputError("The file holds no data, only names or dates.")
    if "" in cells.columns:
        raise InputError("A column of numbers has no name.")
    if cells.columns.has_duplicates:
        raise InputError(f"Duplicate column name {cells.columns[cells.columns.duplicated()][0]!r}.")
    return as_numbers(cells.set_axis([str(name) for name in cells.columns], axis=1), reading)


def _undated(cells: pd.DataFrame, reading: Reading) -> pd.DataFrame:
    """A column of text is refused here: it may hold dates in a spelling that is not known."""
    frame = _series(cells.loc[:, (cells.columns != "") | (cells != "").any().to_numpy()], reading)
    reading.notes["Dates"] = "none"
    # Without dates, nothing tells an empty line from a period whose values are all missing.
    lines = list(cells.index)
    if blank := sorted(set(range(lines[0], lines[-1])) - set(lines)):
        warn(
            f"Skipped blank lines in a table without dates: {list_some(blank)}. If they are "
            "periods with missing values, write NA in their cells.",
            DataWarning,
        )
    return frame.reset_index(drop=True)


def _fred_codes(table: Table) -> dict[str, int]:
    def is_codes(row: Row) -> bool:
        return row.at(table.dates or 0).casefold().rstrip(":") == "transform"

    rows, codes = list(filter(is_codes, table.about)), {}
    if len(rows) > 1:
        raise InputError(f"Line {rows[1].line} is a second row of transformation codes.")
    for at, name in enumerate(table.cells.columns if rows else ()):
        if at != table.dates and name and is_number(cell := rows[0].at(at)):
            if not re.fullmatch(r"[0-7]([.,]0*)?", cell):
                raise InputError(
                    f"Column {name!r} has the code {cell} on line {rows[0].line}, but FRED's "
                    "transformation codes run from 1 to 7."
                )
            codes[name] = int(cell[0])
    return {name: code for name, code in codes.items() if code}  # a zero says that there is none
