"""From a table of text cells to series on periods."""

import math
import os
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from nlmacro.data.cells import read_cells
from nlmacro.data.dates import is_date
from nlmacro.data.frequency import AGGREGATIONS, convert_frequency
from nlmacro.data.periods import as_period_index, in_calendar_order, list_some
from nlmacro.errors import DataWarning, InputError, check_choice, warn

_DATE_NAME = re.compile(r"(sas|observation.)?dates?|(time.)?period|time|year|quarter|month", re.I)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.I)
# A dash is not among these: statistical tables also use it for zero.
_MISSING = {"", ".", "..", "...", ":", "na", "n/a", "n.a.", "#n/a", "nan", "nd", "null"}


def read_data(
    path: str | os.PathLike[str], *, freq: str | None = None, how: str = "mean"
) -> pd.DataFrame:
    """Read a CSV file as a DataFrame of floats on a PeriodIndex, oldest row first.

    Reads plain tables, FRED downloads, FRED-QD and FRED-MD (their transformation codes go to
    `attrs["fred_codes"]`) and the Federal Reserve's scenario tables (`attrs["scenario"]`). The
    frequency comes from the spacing of the dates; a table without dates gets a RangeIndex.

    Args:
        path: The file.
        freq: "M", "Q" or "A" to aggregate to that frequency, as `convert_frequency` does.
        how: "mean", "sum", "first" or "last".
    """
    check_choice("aggregation", how, AGGREGATIONS)
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"`path` must be the name of a file, not a {type(path).__name__}.")
    try:
        frame = _interpret(read_cells(Path(path).expanduser()))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return frame if freq is None else convert_frequency(frame, freq, how)


def _interpret(cells: pd.DataFrame) -> pd.DataFrame:
    cells = _without_row_numbers(cells)
    _check_header(cells)
    attrs: dict[Any, Any] = {}
    for name in cells.columns[cells.columns.str.casefold() == "scenario name"]:
        attrs["scenario"] = ", ".join(filter(None, cells.pop(name).unique()))

    date_column = _find_dates(cells)
    if date_column is None:
        frame = _undated(cells)
    else:
        labels = cells.pop(date_column)
        row_kind = labels.str.casefold().str.rstrip(":")
        if (row_kind == "transform").any():
            attrs["fred_codes"] = _fred_codes(cells[row_kind == "transform"])
        observed = ~row_kind.isin(["transform", "factors"])
        frame = _dated(cells[observed], labels[observed])
    frame.attrs = attrs
    return frame


def _without_row_numbers(cells: pd.DataFrame) -> pd.DataFrame:
    """R and pandas write their row numbers as a first column without a name."""
    counts = [[str(start + row) for row in range(len(cells))] for start in (0, 1)]
    numbered = cells.columns[0] == "" and cells.iloc[:, 0].tolist() in counts
    return cells.iloc[:, 1:] if numbered and cells.shape[1] > 1 else cells


def _check_header(cells: pd.DataFrame) -> None:
    names = cells.columns
    if is_date(names[0]) or all(
        _NUMBER.fullmatch(name) or is_date(name) or name.casefold() in _MISSING for name in names
    ):
        raise InputError(f"The first line must name the columns, but it holds {list_some(names)}.")
    if sum(map(is_date, names)) > 1:
        raise InputError("The dates run across the columns. Give each period a row.")
    if "" in names[1:]:
        raise InputError("A column has no name. The first line must be the header, not a title.")
    if names.has_duplicates:
        raise InputError(f"Duplicate column name {names[names.duplicated()][0]!r}.")


def _find_dates(cells: pd.DataFrame) -> str | None:
    """The column of dates, known by its name or else by what it holds."""
    found = [name for name in cells.columns if _DATE_NAME.fullmatch(name)]
    found = found or [name for name in cells.columns if _holds_written_dates(cells[name])]
    if len(found) > 1:
        raise InputError(
            f"More than one column holds dates: {list_some(found)}. Keep one, written like "
            "2024Q1 or 2024-01-31."
        )
    if not found and cells.shape[1] > 1 and _holds_numeric_dates(cells.iloc[:, 0]):
        return cells.columns[0]
    return found[0] if found else None


def _holds_written_dates(column: pd.Series) -> bool:
    return any(not _NUMBER.fullmatch(cell) and is_date(cell) for cell in column.head())


def _holds_numeric_dates(column: pd.Series) -> bool:
    """Dates like 1990, 1990.25 or 199001 must not pass for a series of an undated table."""
    if len(column) < 2 or not column.str.fullmatch(r"(1[89]|20)\d\d(\.\d+|\d\d|\d{4})?").all():
        return False
    step = column.astype(float).diff().abs().median()
    return bool(np.isclose(step, [0, 1 / 12, 0.1, 0.25, 1, 3, 7, 100, 300], rtol=0.05).any())


def _fred_codes(rows: pd.DataFrame) -> dict[str, int]:
    if len(rows) > 1:
        raise InputError(f"Line {rows.index[1]} is a second row of transformation codes.")
    codes = _numbers(rows).iloc[0].dropna()
    for name, code in codes.items():
        if code not in range(1, 8):
            raise InputError(
                f"Column {name!r} has the code {code:g} on line {rows.index[0]}, "
                "but FRED's transformation codes run from 1 to 7."
            )
    return {str(name): int(code) for name, code in codes.items()}


def _dated(cells: pd.DataFrame, labels: pd.Series) -> pd.DataFrame:
    if (labels == "").any():
        raise InputError(f"Line {(labels == '').idxmax()} has no date.")
    if cells.empty:
        raise InputError("The file holds no data, only names or dates.")
    periods = as_period_index(pd.Index(labels.tolist()))
    return in_calendar_order(_numbers(cells).set_axis(periods))


def _undated(cells: pd.DataFrame) -> pd.DataFrame:
    frame = _numbers(cells).reset_index(drop=True)
    # Without dates, nothing tells an empty line from a period whose values are all missing.
    if blank := sorted(set(range(cells.index[0], cells.index[-1])) - set(cells.index)):
        warn(
            f"Skipped blank lines in a table without dates: {list_some(blank)}. If they are "
            "periods with missing values, write NA in their cells.",
            DataWarning,
        )
    return frame


def _numbers(cells: pd.DataFrame) -> pd.DataFrame:
    if "" in cells.columns:
        raise InputError("The first column has no name, and does not hold dates.")
    columns = {
        name: [_number(cell, name, line) for line, cell in cells[name].items()]
        for name in cells.columns
    }
    return pd.DataFrame(columns, index=cells.index, dtype=float)


def _number(cell: str, column: str, line: object) -> float:
    text = cell.replace("\N{MINUS SIGN}", "-")
    if _NUMBER.fullmatch(text) and math.isfinite(value := float(text)):
        return value
    if text.casefold() in _MISSING:
        return math.nan
    raise InputError(
        f"Column {column!r} has {cell!r} on line {line}, which is not a number. Write numbers "
        "like 1234.5, and leave a cell empty where the value is missing."
    )
