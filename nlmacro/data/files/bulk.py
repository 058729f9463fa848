"""Large tables, read at the speed of compiled code.

The layout is found on the first and last rows, as for any file. All rows between are then converted
column by column. If anything among them is irregular, the file is read row by row instead.
"""

import contextlib
import io
import re
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from nlmacro.data.files.cells import Reading, Row, column_text, frame_rows
from nlmacro.data.files.datecolumns import DATE_NAME
from nlmacro.data.files.layout import Table, find_table
from nlmacro.data.files.text import Text
from nlmacro.data.files.values import DASHES, MISSING, is_missing, is_number, plain_mark
from nlmacro.errors import InputError, collected_warnings, warn_again

FEWEST_CELLS = 50_000
# The rows at each end that show the layout: fewer in a wide table.
MOST_SAMPLED, FEWEST_SAMPLED, SAMPLED_CELLS = 200, 20, 5_000
_KEY = re.compile(r"(.*[ _.])?(id|code|key)|q|mon?|day|tag|jour", re.I)


def attempt(
    source: Text | pd.DataFrame, reading: Reading, interpret: Callable[[Table, Reading], Any]
) -> Any:
    """`interpret` of the table, or None if it is small or not regular."""
    rows, width = source.shape
    count = max(min(MOST_SAMPLED, SAMPLED_CELLS // max(width, 1)), FEWEST_SAMPLED)
    if rows * width < FEWEST_CELLS or rows < 4 * count:
        return None
    trial, found = reading.copy(), None
    with collected_warnings() as warnings, contextlib.suppress(InputError):
        if isinstance(source, Text):
            table = _of_text(source, count, trial)
        else:
            table = _of_frame(source, count, trial)
        found = table and interpret(table, trial)
    if found is not None:
        reading.notes.update(trial.notes)
        warn_again(warnings)
    return found


def _of_frame(frame: pd.DataFrame, count: int, reading: Reading) -> Table | None:
    ends = np.r_[:count, len(frame) - count : len(frame)]
    table = _layout(frame_rows(frame.take(ends), ends + 2), count, reading)
    if table is None or table.cells.shape != (2 * count, frame.shape[1]):
        return None
    columns = [
        column.to_numpy(float)
        if is_value and column.dtype in ("float64", "int64")
        else column_text(column)
        for is_value, (_, column) in zip(_are_values(table), frame.items(), strict=True)
    ]
    return _with_body(table, columns)


def _of_text(text: Text, count: int, reading: Reading) -> Table | None:
    import pyarrow as pa
    from pyarrow import csv

    if text.separator == " " or not (table := _layout(text.ends(count), count, reading)):
        return None
    are_values, lines = _are_values(table), table.cells.index
    if not (mark := plain_mark(table.cells.loc[:, are_values], reading)):
        return None
    words = pa.dictionary(pa.int32(), pa.string())
    types = {str(at): pa.float64() if is_value else words for at, is_value in enumerate(are_values)}
    marks = [case(own) for own in MISSING - DASHES for case in (str.lower, str.upper, str.title)]
    body = text.between(lines[0], lines[-1]).encode()
    try:
        with text.progress() as bar:
            batches = []
            for batch in csv.open_csv(
                io.BytesIO(body),
                csv.ReadOptions(column_names=list(types), block_size=2**24),
                csv.ParseOptions(delimiter=text.separator, ignore_empty_lines=False),
                csv.ConvertOptions(
                    column_types=types,
                    null_values=[*marks, "NaN", *reading.missing],
                    decimal_point=mark,
                ),
            ):
                batches.append(batch)
                bar.update(len(batch))
            bar.update(bar.total - bar.n)
    except pa.ArrowException:
        return None
    whole = pa.Table.from_batches(batches)
    if len(whole) != lines[-1] + 1 - lines[0]:
        return None
    columns = [
        column.to_numpy() if is_value else column_text(column.to_pandas())
        for is_value, column in zip(are_values, whole.columns, strict=True)
    ]
    return _with_body(table, columns)


def _layout(rows: list[Row], count: int, reading: Reading) -> Table | None:
    """Of a table with dates down a column, that runs from the first of these rows to the last."""
    table = find_table(rows, reading)
    lines = table.cells.index
    is_whole = np.count_nonzero(np.diff(lines) > 1) == 1 and lines[0] < count < lines[-1]
    in_one_block = "Columns" not in reading.notes
    return table if is_whole and in_one_block and table.dates is not None else None


def _are_values(table: Table) -> list[bool]:
    """Whether each column holds plain values. Whole numbers beside keys may be keys too."""

    def are_numbers(cells: Iterable[str]) -> bool:
        return all(is_number(cell) or is_missing(cell) for cell in cells)

    columns = [(str(name), set(column)) for name, column in table.cells.items()]
    found = [
        at != table.dates
        and bool(name)
        and not (DATE_NAME.fullmatch(name) or _KEY.fullmatch(name))
        and are_numbers(cells)
        for at, (name, cells) in enumerate(columns)
    ]
    has_keys = sum(found) + 1 < len(found)
    return [
        is_value and not ((has_keys or at == 0) and all(len(c) < 2 or c.isdecimal() for c in cells))
        for at, (is_value, (_, cells)) in enumerate(zip(found, columns, strict=True))
    ]


def _with_body(table: Table, columns: list[np.ndarray]) -> Table | None:
    names, lines = table.cells.columns, table.cells.index
    if any(column.dtype == float and np.isinf(column).any() for column in columns):
        return None
    if not names[0] and not any(table.cells.iloc[:, 0]):  # row numbers, which are no series
        columns[0] = np.full(len(columns[0]), "", object)
    index = pd.RangeIndex(lines[0], lines[-1] + 1)
    body = {at: pd.Series(own, index, own.dtype, copy=False) for at, own in enumerate(columns)}
    return table._replace(cells=pd.DataFrame(body, copy=False).set_axis(names, axis=1))
