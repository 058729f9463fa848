"""The checks on a user's columns that transforms and frequency conversion share."""

import numpy as np
import pandas as pd

from nlmacro.errors import InputError


def as_frame(data: object) -> pd.DataFrame:
    """A DataFrame that has data and whose columns can be told apart; a Series is one column."""
    frame = data.to_frame() if isinstance(data, pd.Series) else data
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"The data must be a pandas DataFrame, not a {type(data).__name__}.")
    if frame.empty:
        raise InputError("The data are empty.")
    if frame.columns.has_duplicates:
        raise InputError(f"Duplicate column name {frame.columns[frame.columns.duplicated()][0]!r}.")
    return frame


def as_floats(frame: pd.DataFrame) -> pd.DataFrame:
    """A copy in floats, each finite or missing. It has no `attrs`: the caller says what holds."""
    for name, dtype in frame.dtypes.items():
        if not pd.api.types.is_numeric_dtype(dtype):
            raise InputError(
                f"Column {name!r} holds {dtype} values, not numbers. Dates belong in the index."
            )
    values = frame.to_numpy(dtype=float, na_value=np.nan, copy=True)
    for row, column in np.argwhere(np.isinf(values)):
        raise InputError(f"Column {frame.columns[column]!r} is infinite in {frame.index[row]}.")
    return pd.DataFrame(values, index=frame.index, columns=frame.columns)
