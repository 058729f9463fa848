"""Telling the kind of a file by its content, and finding its table."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from nlmacro.data.files import bulk
from nlmacro.data.files.archives import unpacked
from nlmacro.data.files.cells import Reading, Row, frame_rows
from nlmacro.data.files.frames import parquet_frame, stata_frame
from nlmacro.data.files.layout import Table, find_table
from nlmacro.data.files.matlab import matlab_frame
from nlmacro.data.files.rfiles import r_frame
from nlmacro.data.files.sheets import xls_rows, xlsx_rows
from nlmacro.data.files.text import Text
from nlmacro.errors import InputError

Reader = Callable[[bytes, Reading], list[Row] | pd.DataFrame]
# By how they start. Older Stata files have their version, their byte order and a one.
KINDS: dict[bytes, tuple[str, Reader]] = {
    rb"PK\x03\x04": ("xlsx", xlsx_rows),
    rb"\xd0\xcf\x11\xe0": ("xls", xls_rows),
    rb"PAR1": ("Parquet", parquet_frame),
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01": ("Stata", stata_frame),
    rb"RD[XA][23]\r?\n|X\n\x00\x00\x00[\x02\x03]|A\r?\n[23]\r?\n\d{6}\r?\n": ("R", r_frame),
    rb"(?s)MATLAB [57]\..{117}(IM|MI)": ("MATLAB", matlab_frame),
}
WITH_PARTS = "xlsx", "xls", "R", "MATLAB"


def read_table(path: Path, reading: Reading, interpret: Callable[[Table, Reading], Any]) -> Any:
    """`interpret` of the file's table. A large one is first tried in bulk."""
    content = unpacked(path, reading)
    kind, reader = next(
        (own for start, own in KINDS.items() if re.match(start, content)), ("text", None)
    )
    if reading.sheet is not None and kind not in WITH_PARTS:
        raise InputError(f"`sheet` was given, but a {kind} file has no sheets.")
    reading.notes["Format"] = kind
    source = Text.of(content, reading) if reader is None else _read(kind, reader, content, reading)
    if (
        not isinstance(source, list)
        and (found := bulk.attempt(source, reading, interpret)) is not None
    ):
        return found
    if isinstance(source, pd.DataFrame):
        source = frame_rows(source)
    return interpret(
        find_table(source.rows() if isinstance(source, Text) else source, reading), reading
    )


def _read(kind: str, reader: Reader, content: bytes, reading: Reading) -> list[Row] | pd.DataFrame:
    try:
        return reader(content, reading)
    except (InputError, Warning):
        raise
    except Exception as error:  # each library has errors of its own
        raise InputError(f"This {kind} file is damaged, or locked by a password: {error}") from None
