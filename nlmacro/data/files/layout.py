"""Finding the table in a file: where it starts and ends, and which way its dates run."""

import re
from collections import Counter
from itertools import pairwise
from statistics import median_low
from typing import NamedTuple

import numpy as np
import pandas as pd

from nlmacro.data.datenumbers import run_like_dates
from nlmacro.data.dates import CLOCK, is_date
from nlmacro.data.files.blocks import one_block
from nlmacro.data.files.cells import Reading, Row
from nlmacro.data.files.datecolumns import DATE_NAME, date_column, is_part_of_year, is_written_date
from nlmacro.data.files.headers import ABOUT, HEADER_ROWS, dated_header, undated_header
from nlmacro.data.files.values import is_missing, is_number
from nlmacro.errors import InputError, list_some

_NOT_DATA = re.compile(
    r"((grand )?totals?|sum(me)?|average|mean|median|min(imum)?|max(imum)?|count)\b|"
    r"[©*†#(\[]|\d[).]? [^\d\s]{3}",
    re.I,
)
_SUMMARY = re.compile(
    r"\b(means?|averages?|avg|medians?|totals?|std|st\.? ?dev\w*|deviation|variance|sample|"
    r"past|last|since|memo|obs\w*)\b|[12]\d{3}.{0,5}(-|\N{EN DASH}|to) ?\w{0,3} ?[12]\d{3}",
    re.I,
)


class Table(NamedTuple):
    cells: pd.DataFrame
    """Text under the header's names. The index has each row's line."""
    about: list[Row]
    """The other rows after the header."""
    dates: int | None = None
    """A column that holds dates, or years at least."""
    across: bool = False


def find_table(rows: list[Row], reading: Reading) -> Table:
    if not rows:
        raise InputError("The file is empty.")
    if len(rows) == 1:
        raise InputError("The file has a header but no data.")
    counted = all(row.cells[0] == str(at) for at, row in enumerate(rows) if at)
    if counted and 1 < len(rows[0].cells) == len(rows[1].cells) - 1:  # R's row numbers have no name
        rows = [Row(rows[0].line, ["", *rows[0].cells]), *rows[1:]]
    column = date_column(rows := one_block(rows, reading), reading)
    if across := _dates_across(rows, column):
        header, body = across
        return _table(rows, header, _before_footnotes(body, 1), None, reading)._replace(across=True)
    if column is None:
        header = undated_header(rows)
        return _table(
            rows, header, _before_footnotes(rows[rows.index(header) + 1 :], 0), None, reading
        )
    named = next((at for at, row in enumerate(rows) if DATE_NAME.fullmatch(row.at(column))), 0)
    dated = [at for at, row in enumerate(rows) if at >= named and _is_dated(row, column)]
    dated = dated or [at for at, row in enumerate(rows) if at and _is_data(row, column)]
    if not dated:
        raise InputError("The file holds no data, only names or dates.")
    header = dated_header(rows[: dated[0]] or rows[:1], [rows[at] for at in dated], column)
    return _table(rows, header, _body(rows, header, rows[dated[0]], column), column, reading)


def _is_dated(row: Row, column: int) -> bool:
    """A date on a line of its own may be a title."""
    return (is_written_date(row.at(column)) or is_number(row.at(column))) and row.filled > 1


def _is_data(row: Row, column: int) -> bool:
    """A row whose date is mistyped or lacking still counts, so that it is refused, not skipped."""
    label, first = row.at(column), next(filter(None, row.cells))
    if is_date(CLOCK.sub("", label)) or re.fullmatch(r"\d{5,8}|\d{4}[.,]\d+", label):
        return True
    others = row.cells[:column] + row.cells[column + 1 :]
    return any(map(is_number, others)) and not (ABOUT.match(first) or _NOT_DATA.match(first))


def _body(rows: list[Row], header: Row, first_dated: Row, column: int) -> list[Row]:
    def describes(row: Row) -> bool:  # like "Decimals;4"
        return row.line < first_dated.line and bool(re.fullmatch(r"\D+", row.at(column)))

    def is_heading(row: Row) -> bool:
        alone = row.filled == 1 and not any(is_number(c) or is_date(c) for c in row.cells)
        return alone or row.cells == header.cells or (bool(ABOUT.match(row.at(column))))

    data = [r for r in rows if r.line > header.line and _is_data(r, column) and not describes(r)]
    data = _without_summaries(data, column)
    gaps = [later.line - row.line for row, later in pairwise(data)]
    if gaps and data[-1].filled == 1 and gaps[-1] > median_low(gaps):  # the date of publication
        data.pop()
    return [
        r for r in rows if data and data[0].line <= r.line <= data[-1].line and not is_heading(r)
    ]


def _without_summaries(data: list[Row], column: int) -> list[Row]:
    """Rows under the last date that stand apart, or name a statistic or a span of periods."""
    dated = [at for at, row in enumerate(data) if _is_dated(row, column) or is_date(row.at(column))]
    for at in range(dated[-1] + 1 if dated else len(data), len(data)):
        words = " ".join(cell for cell in data[at].cells if not is_number(cell))
        is_apart = at > 1 and data[at].line - data[at - 1].line > data[1].line - data[0].line
        if _SUMMARY.search(words) or (is_apart and re.search("[a-z]{3}", words, re.I)):
            return data[:at]
    return data


def _dates_across(rows: list[Row], column: int | None) -> tuple[Row, list[Row]] | None:
    """The row of dates and those below it, if it has more dates than any column."""
    down = set() if column is None else {r.at(column) for r in rows if _is_dated(r, column)}
    if down and any(DATE_NAME.fullmatch(row.at(column or 0)) for row in rows[:HEADER_ROWS]):
        return None
    for at, (row, below) in enumerate(pairwise(rows[:HEADER_ROWS])):
        if two_rows := sum(map(is_part_of_year, below.cells)) > 2:
            row = _under_years(row, below)
        dates = [cell for cell in row.cells if is_written_date(cell)]
        numbers = [cell for cell in row.cells if is_number(cell)]
        if len(dates) < 2 and len(numbers) > 1 and _run_like_dates(numbers):
            dates = numbers
        if len(set(dates)) > max(len(down), 1):
            body, first = rows[at + 1 + two_rows :], row.cells.index(dates[0])
            keys = (cell for other in body for cell in other.cells[:first] + other.cells[-1:])
            return (
                (row, body) if any(not is_number(c) and not is_missing(c) for c in keys) else None
            )
        if len(numbers) > 2:
            break
    return None


def _run_like_dates(numbers: list[str]) -> bool:
    """Also as the World Bank writes years: "2019 [YR2019]"."""
    return run_like_dates([number.split(" [")[0] for number in numbers])


def _under_years(years: Row, parts: Row) -> Row:
    cells, year = [], ""
    for at, part in enumerate(parts.cells):
        year = years.at(at) or year
        cells.append(f"{year} {part}" if is_part_of_year(part) else years.at(at) or part)
    return Row(years.line, cells)


def _before_footnotes(rows: list[Row], keys: int) -> list[Row]:
    def has_values(row: Row) -> bool:
        return any(is_number(cell) or (cell and is_missing(cell)) for cell in row.cells[keys:])

    rows = rows[: max((at + 1 for at, row in enumerate(rows) if has_values(row)), default=0)]
    for at in range(1, len(rows) * keys):  # across, a note may hold a number
        if rows[at].line > rows[at - 1].line + 1 and all(row.filled <= 2 for row in rows[at:]):
            return rows[:at] if rows[at - 1].filled > 2 else rows
    return rows


def _table(
    rows: list[Row], header: Row, body: list[Row], dates: int | None, reading: Reading
) -> Table:
    if not body:
        raise InputError("The file has a header but no data.")
    width = Counter(len(row.cells) for row in body).most_common(1)[0][0]
    names = [" ".join(name.split()) if "\n" in name else name for name in header.cells]
    first = [row.cells[0] for row in body]
    numbered = width > 1 and all(map(str.isdecimal, first)) and len(first[-1]) < 8
    numbered = (
        numbered and int(first[0]) < 1000 and all(int(a) < int(b) for a, b in pairwise(first))
    )
    counts = numbered and int(first[-1]) <= len(body)
    # R gives its row names no heading. Decimal commas would look the same, but have no points.
    points = "commas" not in reading.notes["Format"] or any("." in c for r in body for c in r.cells)
    if len(names) == width - 1 and (points and (numbered or dates == 0)):
        names = ["", *names] if numbered or not DATE_NAME.fullmatch(names[0]) else names
    _check_lengths(body, Row(header.line, names), width, reading)
    width = max(width, len(names))
    names, index = (names + [""] * width)[:width], [row.line for row in body]
    table = pd.DataFrame([[r.at(at) for at in range(width)] for r in body], index, names, object)
    if (numbered and not names[0] and (counts or dates)) or (
        counts and DATE_NAME.fullmatch(names[0])
    ):
        table.isetitem(0, "")
        table.columns, dates = pd.Index(["", *names[1:]]), dates or None
    used = {header.line, *(row.line for row in body)}
    reading.notes["Header"] = f"line {header.line}"
    if skipped := [row for row in rows if row.line not in used]:
        reading.notes["Lines that are not data"] = list_some(row.line for row in skipped)
    return Table(table, [row for row in skipped if row.line > header.line], dates)


def _check_lengths(body: list[Row], header: Row, usual: int, reading: Reading) -> None:
    """A lost or stray separator moves values to other columns."""
    named = max((at + 1 for at, name in enumerate(header.cells) if name), default=0)
    lengths = np.minimum([len(row.cells) for row in body], named)
    # The ECB leaves out the last cells of periods before those series start, or after they end.
    rising, falling = np.maximum.accumulate(lengths), np.maximum.accumulate(lengths[::-1])[::-1]
    at_an_end = lengths == np.minimum(rising, falling)
    trims = (
        lengths.max() == named
        and (lengths < named).sum() > 1
        and "spaces" not in reading.notes["Format"]
    )
    for (line, cells), may_be_short in zip(body, at_an_end & trims, strict=True):
        fits = len(cells) in (usual, named, len(header.cells))
        if len(cells) < named:
            fits = may_be_short and bool(cells[-1])
        if not fits or any(map(is_number, cells[len(header.cells) :])):
            raise InputError(
                f"Line {line} has {len(cells)} cells, but the header on line {header.line} has "
                f"{len(header.cells)}. Look for a stray or missing separator."
            )
