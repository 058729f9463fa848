"""Spreadsheets: xlsx and xls."""

import io
import re
import warnings
import zipfile
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from nlmacro.data.datenumbers import run_like_dates, spelt_out
from nlmacro.data.files.cells import Reading, Row, Stored, as_rows, check_bytes
from nlmacro.data.files.datecolumns import DATE_NAME
from nlmacro.data.files.headers import HEADER_ROWS
from nlmacro.data.files.values import is_number
from nlmacro.errors import DataWarning, InputError, list_some, unknown, warn
from nlmacro.runtime.progress import progress_bar

DAYS_TO_1904 = 1462
# A workbook of so many bytes takes seconds, and shows its progress.
LARGE = 1_000_000
Sheets = dict[str, Callable[[], list[Row]]]
_UNCALCULATED = re.compile(rb'<c (?![^>]*t="str")[^>]*><f[^>]*>[^<]*</f>(<v ?/>|<v></v>)?</c>')


def xlsx_rows(content: bytes, reading: Reading) -> list[Row]:
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        check_bytes(sum(member.file_size for member in archive.infolist()))
        if not (parts := [name for name in archive.namelist() if name.startswith("xl/worksheets")]):
            raise InputError("The workbook has no sheet with cells.")
        if any(_UNCALCULATED.search(archive.read(name)) for name in parts):
            warn(
                "The workbook has formulas without values, which count as missing. Open it in a "
                "spreadsheet program, and save it.",
                DataWarning,
            )

    def rows(sheet: Any) -> list[Row]:
        sheet.reset_dimensions()  # the declared ones are often wrong
        with progress_bar("Reading", None, "row", len(content) > LARGE) as bar:
            bar.iterable = enumerate(sheet.iter_rows(values_only=True), 1)
            found = _filled(as_rows(bar))
        return _from_1904(found) if book.epoch.year == 1904 else found

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        hidden = [sheet.title for sheet in book.worksheets if sheet.sheet_state != "visible"]
        sheets: Sheets = {sheet.title: partial(rows, sheet) for sheet in book.worksheets}
        return _chosen(sheets, hidden, "xlsx", reading)


def xls_rows(content: bytes, reading: Reading) -> list[Row]:
    import xlrd

    book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO())

    def value(cell: Any) -> object:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        return None if cell.ctype == xlrd.XL_CELL_ERROR else cell.value

    def rows(sheet: Any) -> list[Row]:
        found = as_rows(enumerate((map(value, row) for row in sheet.get_rows()), 1))
        return _from_1904(found) if book.datemode else found

    hidden = [sheet.name for sheet in book.sheets() if sheet.visibility]
    return _chosen({s.name: partial(rows, s) for s in book.sheets()}, hidden, "xls", reading)


def _from_1904(rows: list[Row]) -> list[Row]:
    """Serial dates, down a column or along a row, as days. The workbook counts them from 1904."""
    table = np.array([row.cells for row in _filled(rows)], object).reshape(len(rows), -1)
    for line in [*table.T, *table[:HEADER_ROWS]]:
        serials = [
            at for at, cell in enumerate(line) if isinstance(cell, Stored) or cell.isdecimal()
        ]
        if not (serials and all(re.fullmatch(r"\d{2,5}", line[at]) for at in serials)):
            continue
        shifted = [str(int(line[at]) + DAYS_TO_1904) for at in serials]
        is_named = any(DATE_NAME.fullmatch(cell) for cell in line[: serials[0]]) and len(
            line
        ) == len(rows)
        days, other = spelt_out(shifted) or [""], spelt_out(list(line[serials])) or ["1900-01-01"]
        if len(days[0]) == len(other[0]) == 10 and (is_named or run_like_dates(shifted)):
            line[serials] = days
    return [Row(row.line, cells) for row, cells in zip(rows, table.tolist(), strict=True)]


def _filled(rows: list[Row]) -> list[Row]:
    width = max((len(row.cells) for row in rows), default=0)
    return [Row(line, cells + [""] * (width - len(cells))) for line, cells in rows]


def _chosen(sheets: Sheets, hidden: list[str], kind: str, reading: Reading) -> list[Row]:
    """The user's, or the only one that is more than notes."""
    names, wanted = list(sheets), reading.sheet
    if wanted is not None:
        name = names[wanted] if isinstance(wanted, int) and 0 <= wanted < len(names) else wanted
        if not isinstance(name, str) or name not in sheets:
            raise unknown("sheet", wanted, names)
        tables = {name: sheets[name]()}
    else:
        tables = {name: sheets[name]() for name in names if name not in hidden}
        full = {name: rows for name, rows in tables.items() if _holds_numbers(rows)}
        if len(full) > 1:
            raise InputError(
                f"Several sheets hold numbers: {list_some(map(repr, full))}. "
                "Choose one with `sheet`."
            )
        tables = full or tables
    name = max(tables, key=lambda name: len(tables[name]))
    reading.notes["Format"] = f"{kind}, sheet {name!r} of {list_some(map(repr, names))}"
    return tables[name]


def _holds_numbers(rows: list[Row]) -> bool:
    counts = [sum(map(is_number, row.cells[:100])) for row in rows[:500]]
    return sum(counts) >= 3
