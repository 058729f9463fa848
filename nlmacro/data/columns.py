"""The checks on a user's columns that transforms and frequency conversion share."""

import os
from typing import Any

import numpy as np
import pandas as pd

from nlmacro.data.files.datecolumns import DATE_NAME
from nlmacro.data.periods import as_period_index
from nlmacro.errors import InputError, list_some


def as_frame(data: object) -> pd.DataFrame:
    """A DataFrame that has data and whose columns can be told apart; a Series is one column."""
    frame = data.to_frame() if isinstance(data, pd.Series) else data
    if type(data).__module__.startswith("polars."):
        frame = _from_polars(data)
    if not isinstance(frame, pd.DataFrame):
        raise InputError(
            f"The data must be a pandas or polars DataFrame, not a {type(data).__name__}."
            + " `nm.read_data` reads a file." * isinstance(data, str | os.PathLike)
        )
    if frame.empty:
        raise InputError("The data are empty.")
    if frame.columns.has_duplicates:
        raise InputError(f"Duplicate column name {frame.columns[frame.columns.duplicated()][0]!r}.")
    return frame


def unlisted(data: Any, argument: str) -> Any:
    """A list of numbers or of rows as an array, and a list of series as a frame."""
    if not isinstance(data, list | tuple):
        return data
    if data and all(isinstance(item, pd.Series | pd.DataFrame) for item in data):
        return pd.concat(data, axis=1)
    if data and all(isinstance(item, str) for item in data):
        raise InputError(
            f"`{argument}` takes the values, not their names: pass data[{list(data)}]."
        )
    try:
        return np.array(data, float)
    except (TypeError, ValueError):
        raise InputError(
            f"A list for `{argument}` must hold numbers, or rows of one length."
        ) from None


def _from_polars(data: Any) -> pd.DataFrame:
    """It has no index, so its one column of dates becomes that."""
    data = data.collect() if hasattr(data, "collect") else data
    frame = pd.DataFrame(data.to_pandas())
    dates = [
        name
        for name, column in frame.items()
        if not pd.api.types.is_numeric_dtype(column) or DATE_NAME.fullmatch(str(name))
    ]
    if len(dates) > 1:
        raise InputError(f"Only one column may hold dates or text, not {list_some(dates)}.")
    if not dates:
        return frame
    index = pd.Index(frame.pop(str(dates[0])))
    return frame.set_axis(as_period_index(index.astype(str) if index.dtype.kind in "iu" else index))


def as_floats(frame: pd.DataFrame) -> pd.DataFrame:
    """A copy in floats, each finite or missing. It has no `attrs`: the caller says what holds."""
    for name, dtype in frame.dtypes.items():
        if not pd.api.types.is_numeric_dtype(dtype):
            raise InputError(
                f"Column {name!r} holds {dtype} values, not numbers. Dates belong in the index."
            )
    values = frame.to_numpy(dtype=float, na_value=np.nan, copy=True)
    if np.isinf(values).any():
        row, column = np.argwhere(np.isinf(values))[0]
        raise InputError(f"Column {frame.columns[column]!r} is infinite in {frame.index[row]}.")
    return pd.DataFrame(values, index=frame.index, columns=frame.columns)
