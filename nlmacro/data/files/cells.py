"""What all kinds of file become: rows of text, within stated limits."""

import dataclasses
import datetime
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from nlmacro.errors import InputError, list_some, unknown

MOST_BYTES, MOST_ROWS, MOST_COLUMNS, MOST_CELLS = 500_000_000, 2_000_000, 50_000, 20_000_000
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\x1a"))


@dataclasses.dataclass
class Reading:
    """The user's options, and a record of what the reader took the file to be."""

    freq: str | None = None
    how: str = "mean"
    sheet: str | int | None = None
    """None again once it has chosen a file of an archive, or an object."""
    date: str | None = None
    dayfirst: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    missing: tuple[str, ...] = ()
    notes: dict[str, str] = dataclasses.field(default_factory=dict)

    def copy(self) -> "Reading":
        return dataclasses.replace(self, notes=dict(self.notes))


class Stored(str):
    """A number that the file held as one, so that no decimal mark is in doubt."""


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def filled(self) -> int:
        return len(self.cells) - self.cells.count("")

    def at(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


def check_bytes(size: int) -> None:
    if size > MOST_BYTES:
        raise InputError(
            f"It holds over {MOST_BYTES // 10**6} MB, which is the limit. Export only the series "
            "that you need."
        )


def check_shape(rows: int, columns: int) -> None:
    for count, most, what in [
        (rows, MOST_ROWS, "rows"),
        (columns, MOST_COLUMNS, "columns"),
        (rows * columns, MOST_CELLS, "cells"),
    ]:
        if count > most:
            raise InputError(
                f"The table has {count:,} {what} or more, and the limit is {most:,}. Export only "
                "the series that you need."
            )


def chosen_part(
    kind: str, likely: Sequence[str], reading: Reading, known: Mapping[str, str]
) -> str:
    """The one that `sheet` names, by its name or its short one, or else the only likely one.

    Where a file of an archive has sheets, `sheet` is like "book.xlsx/Data", or just the sheet.
    """
    wanted = reading.sheet
    if isinstance(wanted, int) and 1 < len(likely) > wanted >= 0:
        wanted = likely[wanted]
    for name, short in known.items():
        if own := next(
            (own for own in (name, short) if own and f"{wanted}/".startswith(f"{own}/")), None
        ):
            reading.sheet, likely = str(wanted)[len(own) + 1 :] or None, [name]
            break
    if not likely:
        raise InputError(f"It holds no {kind} with data. It has: {list_some(known) or 'nothing'}.")
    if len(likely) > 1:
        if wanted is not None:
            raise unknown(kind, wanted, likely)
        raise InputError(
            f"It holds more than one {kind}: {list_some(map(repr, likely))}. Choose one with "
            "`sheet`."
        )
    reading.notes[kind.capitalize()] = likely[0]
    return likely[0]


def place(label: object) -> str:
    """Of a row of cells, for a message. Its label is its line, or for dates across their column."""
    return label if isinstance(label, str) else f"on line {label}"


def frame_rows(frame: pd.DataFrame, lines: Iterable[int] | None = None) -> list[Row]:
    """A typed table, as if its names stood on the first line."""
    table = np.column_stack([column_text(column) for _, column in frame.items()] or [np.zeros(0)])
    table[(table == "").all(axis=1)] = "NA"  # such a row is a period, not an empty line
    numbers = range(2, len(table) + 2) if lines is None else map(int, lines)
    return as_rows([(1, map(str, frame.columns))]) + list(map(Row, numbers, table.tolist()))


def column_text(column: pd.Series) -> np.ndarray:
    if isinstance(column.dtype, pd.PeriodDtype):
        calendar = column.dtype.name in ("period[M]", "period[Q-DEC]", "period[Y-DEC]")
        column = column.astype(str) if calendar else column.dt.end_time.dt.normalize()
    codes, values = pd.factorize(column)
    distinct = np.asarray(values, None if column.dtype == "float32" else object)
    return np.array([*map(_as_text, distinct), ""], object)[codes]


def as_rows(numbered: Iterable[tuple[int, Iterable[object]]]) -> list[Row]:
    """Without those that are blank. It stops as soon as there are too many."""
    rows, width = [], 0
    for line, values in numbered:
        if any(cells := list(map(_as_text, values))):
            rows.append(Row(line, cells))
            check_shape(len(rows), width := max(width, len(cells)))
    return rows


def _as_text(value: object) -> str:
    if isinstance(value, str):
        text = (value if value.isascii() else value.translate(_INVISIBLE)).strip().strip("\x1a")
        return text[2:-1] if text.startswith('="') and text.endswith('"') else text
    if value is None or value is pd.NaT or value is pd.NA:
        return ""
    if isinstance(value, datetime.datetime):
        return value.replace(tzinfo=None).isoformat().removesuffix("T00:00:00")
    if isinstance(value, bool | np.bool_):
        return Stored(int(value))
    if isinstance(value, float | np.floating):  # float32 keeps its own shortest digits
        return "" if math.isnan(value) else Stored(str(value).removesuffix(".0"))
    return Stored(value) if isinstance(value, int | np.integer) else str(value).strip()
