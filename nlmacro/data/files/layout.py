"""Finding the table in a file: its dates, its header, and where its titles and footnotes end."""

import re
from collections import Counter
from typing import NamedTuple

import pandas as pd

from nlmacro.data.datenumbers import run_like_dates
from nlmacro.data.dates import is_date
from nlmacro.data.files.cells import Reading, Row
from nlmacro.data.files.datecolumns import DATE_NAME, date_column, is_written_date
from nlmacro.data.files.values import is_missing, is_number
from nlmacro.data.periods import list_some
from nlmacro.errors import InputError

# Labels of the rows around the data. A row of codes is the header that users know series by.
_CODES = re.compile(r"cdid|(series|indicator|variable)?.?(id|code|key)|mnemonic|ticker", re.I)
_ABOUT = re.compile(r"(units?|source|freq\w*|transform|factors|notes?|description):?", re.I)
_TOTALS = re.compile(r"(grand )?totals?|sum(me)?|average|mean|median|min\w*|max\w*|count", re.I)
HEADER_ROWS = 200


class Table(NamedTuple):
    cells: pd.DataFrame
    """Text under the header's names. The index says where each row is, like "on line 7"."""
    dates: int | None
    """A column that holds dates, or years at least."""
    about: list[Row]
    """Between the header and the data, in the same columns."""


def find_table(rows: list[Row], reading: Reading) -> Table:
    if not rows:
        raise InputError("The file is empty.")
    if len(rows) == 1:
        raise InputError("The file has a header but no data.")
    column = date_column(rows, reading)
    if (top := _dates_across(rows, column)) is not None:
        body = _before_footnotes(rows[top + 1 :])
        return _table(rows, rows[top], body, None, reading)
    if column is None:
        return _undated(rows, reading)
    dated = [at for at, row in enumerate(rows) if _is_dated(row, column)]
    dated = dated or [at for at, row in enumerate(rows) if at and _is_data(row, column)]
    if not dated:
        raise InputError("The file holds no data, only names or dates.")
    header = _header(rows[: dated[0]], rows[dated[0] : dated[-1] + 1], column, rows[0])
    data = [at for at, row in enumerate(rows) if row.line > header.line and _is_data(row, column)]
    body = [
        row
        for row in rows[min(data, default=1) : max(data, default=0) + 1]
        if not _is_interlude(row, header)
    ]
    return _table(rows, header, body, column, reading)


def _is_dated(row: Row, column: int) -> bool:
    """A date alone on a line of its own is a title."""
    return (is_date(row.at(column)) or is_number(row.at(column))) and len(row.cells) > 1


def _is_data(row: Row, column: int) -> bool:
    """A row whose date is mistyped or lacking still counts, so that it is refused, not skipped."""
    label, others = row.at(column), row.cells[:column] + row.cells[column + 1 :]
    if is_written_date(label):
        return True
    if any(_TOTALS.fullmatch(cell.rstrip(":")) for cell in row.cells[: column + 1]):
        return False
    if is_number(label):
        return all(is_number(c) or is_missing(c) for c in others) or any(map(is_number, others))
    could_be_date = not label or (bool(re.search(r"\d", label)) and len(label) < 25)
    return could_be_date and any(map(is_number, others))


def _is_interlude(row: Row, header: Row) -> bool:
    """The header again, or a line of words alone."""
    words = [cell for cell in row.cells if cell]
    alone = len(words) == 1 and not is_number(words[0]) and not is_date(words[0])
    return row.cells == header.cells or alone


def _header(above: list[Row], body: list[Row], column: int, top: Row) -> Row:
    filled = {at for row in body[:HEADER_ROWS] for at, c in enumerate(row.cells) if is_number(c)}
    filled -= {column, 0}

    def names(row: Row) -> list[str]:
        return [row.at(at) for at in sorted(filled)] or row.cells

    def is_words(row: Row) -> bool:
        return all(names(row)) and not any(is_number(c) or is_missing(c) for c in names(row)[:1])

    plain = [row for row in above if is_words(row) and not _ABOUT.fullmatch(row.at(column))]
    named = [row for row in above if DATE_NAME.fullmatch(row.at(column)) and any(names(row))]
    named = [row for row in named if not any(map(is_written_date, names(row)[:1]))] or named
    coded = [row for row in plain if _CODES.fullmatch(row.at(column))]
    labelled = (
        [row for row in plain if row.at(column)] if plain and plain[0].at(column) else plain[:1]
    )
    for found in (named, coded, labelled, [row for row in above if sum(map(bool, row.cells)) > 1]):
        if found:
            return _with_groups(found[-1], above, filled)
    if above and not filled - {len(above[-1].cells)}:
        return above[-1]
    raise InputError(f"The first line must name the columns, but it holds {list_some(top.cells)}.")


def _with_groups(header: Row, above: list[Row], filled: set[int]) -> Row:
    """Names that repeat take the heading that spans them, as in "US.gdp"."""
    names, at = [header.at(column) for column in filled], above.index(header)
    if len(set(names)) == len(names) or not at or above[at - 1].line != header.line - 1:
        return header
    cells, group = list(header.cells), ""
    for column in sorted(filled):
        if not (group := above[at - 1].at(column) or group) or not header.at(column):
            return header
        cells[column] = f"{group}.{cells[column]}"
    return Row(header.line, cells)


def _dates_across(rows: list[Row], column: int | None) -> int | None:
    """The row of dates, if there is one and it has more than any column."""
    down = set() if column is None else {r.at(column) for r in rows if _is_dated(r, column)}
    if len(down) > 1 and any(DATE_NAME.fullmatch(r.at(column or 0)) for r in rows[:HEADER_ROWS]):
        return None
    for at, row in enumerate(rows[:HEADER_ROWS]):
        written = {cell for cell in row.cells if is_written_date(cell)}
        numbers = [cell for cell in row.cells if is_number(cell)]
        if len(written) < 2 and len(numbers) > 2 and not is_number(row.cells[0]):
            written = set(numbers) if run_like_dates(numbers) else written
        if len(written) > max(len(down), 1):
            return at
        if len(numbers) > 2:
            break
    return None


def _before_footnotes(rows: list[Row]) -> list[Row]:
    def has_values(row: Row) -> bool:
        cells = row.cells[1:] or row.cells
        return any(is_number(cell) or (cell and is_missing(cell)) for cell in cells)

    ends = [at for at, row in enumerate(rows) if has_values(row) or is_number(row.cells[0])]
    return rows[: max(ends, default=-1) + 1]


def _undated(rows: list[Row], reading: Reading) -> Table:
    width = Counter(sum(map(bool, row.cells)) for row in rows).most_common(1)[0][0]
    above: list[Row] = []
    for row in rows:
        if any(re.match(r"[+-]?[.,]?\d", cell) for cell in row.cells) and (
            above or all(is_number(cell) or is_missing(cell) for cell in row.cells)
        ):
            break
        above.append(row)
    full = [row for row in above if sum(map(bool, row.cells)) >= width - 1]
    words = [row for row in full or above if not all(map(is_missing, row.cells))]
    if not words:
        raise InputError(
            f"The first line must name the columns, but it holds {list_some(rows[0].cells)}."
        )
    header = max(words[::-1], key=lambda row: sum(map(bool, row.cells)))
    return _table(rows, header, _before_footnotes(rows[rows.index(header) + 1 :]), None, reading)


def _table(
    rows: list[Row], header: Row, body: list[Row], dates: int | None, reading: Reading
) -> Table:
    if not body:
        raise InputError("The file has a header but no data.")
    width = Counter(len(row.cells) for row in body).most_common(1)[0][0]
    counts = [[str(start + at) for at in range(len(body))] for start in (0, 1)]
    numbered = [row.cells[0] for row in body] in counts and width > 1
    names = [" ".join(name.split()) if "\n" in name else name for name in header.cells]
    if numbered and len(names) == width - 1:  # R names no column for its row numbers
        names = ["", *names]
    _check_lengths(body, Row(header.line, names), width)
    width = max(width, len(names))
    names = (names + [""] * width)[:width]
    index = [f"on line {row.line}" for row in body]
    table = pd.DataFrame([[r.at(at) for at in range(width)] for r in body], index, names, object)
    if numbered and (not names[0] or DATE_NAME.fullmatch(names[0])):
        table.isetitem(0, "")
        table.columns, dates = pd.Index(["", *names[1:]]), dates or None
    used = {header.line, *(row.line for row in body)}
    reading.notes["Header"] = f"line {header.line}"
    if skipped := [row.line for row in rows if row.line not in used]:
        reading.notes["Lines that are not data"] = list_some(skipped)
    return Table(table, dates, [row for row in rows if header.line < row.line < body[0].line])


def _check_lengths(body: list[Row], header: Row, usual: int) -> None:
    """A lost or stray separator moves values to other columns."""
    named = max((at + 1 for at, name in enumerate(header.cells) if name), default=0)
    lengths = [0, *(len(row.cells) for row in body), 0]
    for at, (line, cells) in enumerate(body, 1):
        # The ECB leaves out the last cells of the periods before those series start.
        trimmed = len(cells) in (lengths[at - 1], lengths[at + 1]) and cells[-1]
        fits = trimmed if len(cells) < named else len(cells) in (usual, named, len(header.cells))
        if not fits or any(map(is_number, cells[len(header.cells) :])):
            raise InputError(
                f"Line {line} has {len(cells)} cells, but the header on line {header.line} has "
                f"{len(header.cells)}. Look for a stray or missing separator."
            )
