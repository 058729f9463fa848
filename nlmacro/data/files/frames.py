"""Parquet and Stata files, whose columns have types."""

import io

import numpy as np
import pandas as pd

from nlmacro.data.datenumbers import run_like_dates
from nlmacro.data.files.cells import Reading, check_shape
from nlmacro.data.files.datecolumns import DATE_NAME


def parquet_frame(content: bytes, reading: Reading) -> pd.DataFrame:
    from pyarrow import parquet

    file = parquet.ParquetFile(io.BytesIO(content))
    check_shape(file.metadata.num_rows, file.metadata.num_columns)
    frame: pd.DataFrame = file.read().to_pandas()
    numbers = pd.api.types.is_integer_dtype(frame.index) and frame.index.name is None
    is_count = numbers and not run_like_dates(list(map(str, frame.index[:1000])))
    if not is_count and frame.index.name not in frame:
        frame = frame.reset_index(names=[name or "date" for name in frame.index.names])
    return frame


def stata_frame(content: bytes, reading: Reading) -> pd.DataFrame:
    """Value labels name the units of a panel. Elsewhere the numbers behind them are wanted."""
    frame = pd.read_stata(io.BytesIO(content), convert_categoricals=False)
    check_shape(*frame.shape)
    timed = [name for name, column in frame.items() if column.dtype.kind == "M"]
    dates = [name for name in frame if name in timed or DATE_NAME.fullmatch(str(name))]
    if dates and frame[dates].duplicated().any():
        frame = pd.read_stata(io.BytesIO(content))
    if "index" in frame and frame["index"].tolist() == list(range(len(frame))):
        frame = frame.drop(columns="index")  # pandas writes its row numbers so
    if timed:
        counts = pd.read_stata(io.BytesIO(content), convert_dates=False, convert_categoricals=False)
        frame = frame.assign(
            **{str(name): _as_written(frame[name], counts[name]) for name in timed}
        )
    return frame


def _as_written(days: pd.Series, counts: pd.Series) -> pd.Series:
    """pandas gives a week as its first day, which would pass for its last. Its count shows it."""
    years, weeks = days.dt.year, (days.dt.day_of_year - 1) // 7
    if not np.array_equal((years - 1960) * 52 + weeks, counts, equal_nan=True):
        return days
    return pd.Series(
        [f"{y:.0f}w{w + 1:.0f}" if y > 0 else "" for y, w in zip(years, weeks, strict=True)]
    )
