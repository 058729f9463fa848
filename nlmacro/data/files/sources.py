"""Telling the kind of a file by its content, and reading those that hold typed columns."""

import gzip
import io
import zlib
from collections.abc import Callable
from itertools import chain
from pathlib import Path

import pandas as pd

from nlmacro.data.datenumbers import run_like_dates
from nlmacro.data.files.cells import MOST_BYTES, Reading, Row, as_rows, check_bytes, check_shape
from nlmacro.data.files.datecolumns import DATE_NAME
from nlmacro.data.files.sheets import xls_rows, xlsx_rows
from nlmacro.data.files.text import text_rows
from nlmacro.errors import InputError

Reader = Callable[[bytes, Reading], list[Row]]


def read_rows(path: Path, reading: Reading) -> list[Row]:
    content = _content(path)
    kinds: dict[bytes, tuple[str, Reader]] = {
        b"PK\3\4": ("xlsx", xlsx_rows),
        b"\xd0\xcf\x11\xe0": ("xls", xls_rows),
        b"PAR1": ("Parquet", _parquet_rows),
        b"<stata_dta>": ("Stata", _stata_rows),
        # Older Stata files start with their version, their byte order and a one.
        **{bytes([v, o, 1]): ("Stata", _stata_rows) for v in range(104, 116) for o in (1, 2)},
    }
    kind, reader = next((k for m, k in kinds.items() if content.startswith(m)), ("text", text_rows))
    if reading.sheet is not None and not kind.startswith("xls"):
        raise InputError(f"`sheet` was given, but a {kind} file has no sheets.")
    reading.notes["Format"] = kind
    try:
        return reader(content, reading)
    except InputError:
        raise
    except Exception as error:  # each library has errors of its own
        if kind == "text" or isinstance(error, Warning):
            raise
        raise InputError(f"This {kind} file is damaged, or locked by a password: {error}") from None


def _content(path: Path) -> bytes:
    try:
        check_bytes(path.stat().st_size)
        with path.open("rb") as file:
            packed = file.peek(2).startswith(b"\x1f\x8b")
            stream, parts = gzip.GzipFile(fileobj=file) if packed else file, []
            # In parts, since neither a pipe nor a packed file tells its size.
            while part := stream.read(MOST_BYTES // 100):
                parts.append(part)
                check_bytes(sum(map(len, parts)))
        return b"".join(parts)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{getattr(error, 'strerror', None) or error}.") from None


def _parquet_rows(content: bytes, reading: Reading) -> list[Row]:
    from pyarrow import parquet

    file = parquet.ParquetFile(io.BytesIO(content))
    check_shape(file.metadata.num_rows, file.metadata.num_columns)
    frame = file.read().to_pandas()
    numbers = pd.api.types.is_integer_dtype(frame.index) and frame.index.name is None
    if (
        not (numbers and not run_like_dates(list(map(str, frame.index))))
        and frame.index.name not in frame
    ):
        frame = frame.reset_index(names=[name or "date" for name in frame.index.names])
    return _frame_rows(frame)


def _stata_rows(content: bytes, reading: Reading) -> list[Row]:
    """Value labels name the units of a panel. Elsewhere the numbers behind them are wanted."""
    frame = pd.read_stata(io.BytesIO(content), convert_categoricals=False)
    check_shape(*frame.shape)
    dates = [
        c for name, c in frame.items() if c.dtype.kind == "M" or DATE_NAME.fullmatch(str(name))
    ]
    if dates and pd.concat(dates, axis=1).duplicated().any():
        frame = pd.read_stata(io.BytesIO(content))
    if "index" in frame and frame["index"].tolist() == list(range(len(frame))):
        frame = frame.drop(columns="index")  # pandas writes its row numbers so
    return _frame_rows(frame)


def _frame_rows(frame: pd.DataFrame) -> list[Row]:
    columns = []
    for _, column in frame.items():
        if isinstance(column.dtype, pd.PeriodDtype):
            calendar = column.dtype.name in ("period[M]", "period[Q-DEC]", "period[Y-DEC]")
            column = column.astype(str) if calendar else column.dt.end_time.dt.normalize()
        columns.append(column.to_numpy(None if column.dtype == "float32" else object))
    blank = frame.isna().all(axis=1)  # such a row is a period, not an empty line
    rows = (
        ["NA"] * len(columns) if empty else row for empty, *row in zip(blank, *columns, strict=True)
    )
    return as_rows(enumerate(chain([list(map(str, frame.columns))], rows), 1))
