"""What all kinds of file become: rows of text, within stated limits."""

import dataclasses
import datetime
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from nlmacro.errors import InputError

MOST_BYTES, MOST_ROWS, MOST_COLUMNS, MOST_CELLS = 500_000_000, 2_000_000, 50_000, 20_000_000
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\x1a"))


@dataclasses.dataclass(frozen=True)
class Reading:
    """The user's options, and a record of what the reader took the file to be."""

    freq: str | None = None
    sheet: str | int | None = None
    date: str | None = None
    dayfirst: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    missing: tuple[str, ...] = ()
    notes: dict[str, str] = dataclasses.field(default_factory=dict)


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
