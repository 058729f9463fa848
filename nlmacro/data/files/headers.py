"""Which of the rows above the data names the series."""

import re
from collections import Counter

from nlmacro.data.files.cells import Row
from nlmacro.data.files.datecolumns import DATE_NAME, is_written_date
from nlmacro.data.files.values import is_missing, is_number
from nlmacro.errors import DataWarning, InputError, list_some, warn

HEADER_ROWS, STACKED_ROWS = 200, 5
ABOUT = re.compile(
    r"(units?|sources?|freq(uency)?|transform|factors|(foot)?notes?|description)\b", re.I
)
# Where there is a row of codes, users know the series by those.
_CODES = re.compile(r"cdid|(series|indicator|variable)?.?(id|code|key)|mnemonic|ticker", re.I)
_UNIT = re.compile(r"[(\[]?(%|[$€£]|bn|mn|index|per ?cent|[mb]illions?|thousands?)[)\]]?", re.I)


def dated_header(above: list[Row], body: list[Row], column: int) -> Row:
    filled = {at for row in body[:HEADER_ROWS] for at, c in enumerate(row.cells) if is_number(c)}
    columns = sorted(filled - {column, 0} or filled - {column})

    def names(row: Row) -> list[str]:
        return [row.at(at) for at in columns] or row.cells

    def is_plain(row: Row) -> bool:
        first = names(row)[0]
        is_value = (
            is_number(first) or is_written_date(first) or (is_missing(first) and first != "x")
        )
        return all(names(row)) and not is_value and not ABOUT.match(row.at(column))

    above = [row for row in above if row.line < body[0].line] or _no_header(above[0])
    plain = list(filter(is_plain, above))
    named = [row for row in above if DATE_NAME.fullmatch(row.at(column)) and any(names(row))]
    named = [
        r for r in named if not (is_written_date(names(r)[0]) and plain and plain[-1].line > r.line)
    ]
    if known := named or [row for row in plain if _CODES.fullmatch(row.at(column))]:
        return _with_groups(known[-1], above, columns)
    if plain and not plain[0].at(column) and plain[0] is above[0]:
        distinct = (row for row in plain if _tells_apart(row, columns) and not row.at(column))
        return _with_groups(next(distinct, plain[0]), above, columns)
    header = _likeliest(plain or [row for row in above if row.filled > 1][-1:] or above[-1:])
    return _with_groups(header, above, columns)


def undated_header(rows: list[Row]) -> Row:
    def is_values(row: Row) -> bool:
        return all(is_number(cell) or is_missing(cell) for cell in row.cells) and row.cells != ["x"]

    first, width = rows[0], Counter(row.filled for row in rows).most_common(1)[0][0]
    if is_values(first) and "x" not in first.cells:
        _no_header(first)
    starts = (at for at, row in enumerate(rows) if at and any(map(_begins_as_number, row.cells)))
    above = rows[: next(starts, 1)]
    words = [row for row in above if row is first or not is_values(row)]
    return _likeliest(
        [row for row in words if row.filled >= min(width, max(r.filled for r in words))]
    )


def _begins_as_number(cell: str) -> bool:
    return is_number(cell) or bool(re.match(r"[+-]?[.,]?\d", cell))


def _no_header(row: Row) -> list[Row]:
    raise InputError(f"The first line must name the columns, but it holds {list_some(row.cells)}.")


def _likeliest(rows: list[Row]) -> Row:
    """The last that is no row of units."""
    rows = [row for row in rows if row is rows[0] or not any(map(_UNIT.fullmatch, row.cells))]
    if len(rows) > 1 and rows[-2].line == rows[-1].line - 1 and rows[-1].filled > 1:
        warn(
            f"Lines {rows[-2].line} and {rows[-1].line} could each be the header, and the second "
            "is taken. If that is wrong, delete it.",
            DataWarning,
        )
    return rows[-1]


def _with_groups(header: Row, above: list[Row], columns: list[int]) -> Row:
    """Names that repeat take a heading that spans them, as in "US.gdp", or the words above."""
    if _tells_apart(header, columns):
        return header
    stack = [
        row
        for row in above
        if 0 <= header.line - row.line == above.index(header) - above.index(row)
    ][-STACKED_ROWS:]
    grouped, group = list(header.cells), ""
    for column in columns if len(stack) > 1 else ():
        group = stack[-2].at(column) or group
        grouped[column : column + 1] = [
            group and header.at(column) and f"{group}.{header.at(column)}"
        ]
    joined, names = list(header.cells), [header.at(column) for column in columns]
    for column in columns:
        if names.count(header.at(column)) > 1 or not header.at(column):
            joined[column : column + 1] = [
                " ".join(filter(None, (row.at(column) for row in stack)))
            ]
    options = Row(header.line, grouped), Row(header.line, joined)
    return next((row for row in options if _tells_apart(row, columns)), header)


def _tells_apart(header: Row, columns: list[int]) -> bool:
    return len({header.at(column) for column in columns} - {""}) == len(columns)
