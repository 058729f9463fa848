"""Spreadsheets: xlsx and xls."""

import io
import re
import warnings
import zipfile
from collections.abc import Callable
from functools import partial
from typing import Any

from nlmacro.data.files.cells import Reading, Row, as_rows, check_bytes
from nlmacro.data.files.values import is_number
from nlmacro.errors import DataWarning, InputError, list_some, unknown, warn

Sheets = dict[str, Callable[[], list[Row]]]
_UNCALCULATED = re.compile(rb'<c (?![^>]*t="str")[^>]*><f[^>]*>[^<]*</f>(<v ?/>|<v></v>)?</c>')


def xlsx_rows(content: bytes, reading: Reading) -> list[Row]:
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        check_bytes(sum(member.file_size for member in archive.infolist()))
        if not (parts := [name for name in archive.namelist() if name.startswith("xl/worksheets")]):
            raise InputError("It is a zip archive, but not xlsx. Unpack it, or save it as xlsx.")
        if any(_UNCALCULATED.search(archive.read(name)) for name in parts):
            warn(
                "The workbook has formulas without values, which count as missing. Open it in a "
                "spreadsheet program, and save it.",
                DataWarning,
            )

    def rows(sheet: Any) -> list[Row]:
        sheet.reset_dimensions()  # the declared ones are often wrong
        return _filled(as_rows(enumerate(sheet.iter_rows(values_only=True), 1)))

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
        return as_rows(enumerate((map(value, row) for row in sheet.get_rows()), 1))

    hidden = [sheet.name for sheet in book.sheets() if sheet.visibility]
    return _chosen({s.name: partial(rows, s) for s in book.sheets()}, hidden, "xls", reading)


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
