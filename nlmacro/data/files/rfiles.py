"""R's saved objects. `rdata` only parses them, so no code in a file can run."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from nlmacro.data.files.cells import MOST_CELLS, Reading, check_shape
from nlmacro.data.files.workspaces import flattened, one_table
from nlmacro.errors import InputError

Attributes = Mapping[str, Any]
FORMS = {1: "{}", 4: "{}Q{}", 12: "{}-{:02}"}


def r_frame(content: bytes, reading: Reading) -> pd.DataFrame:
    import rdata

    constructors = {
        "data.frame": _data_frame,
        "factor": _factor,
        "ts": _time_series,
        "zoo": _zoo,
        "Date": lambda days, _: _times(days, "D"),
        "POSIXct": _date_times,
        "yearqtr": lambda years, _: _periods(np.asarray(years), 4),
        "yearmon": lambda years, _: _periods(np.asarray(years), 12),
    }
    expanders = dict(rdata.parser.DEFAULT_ALTREP_MAP)
    for name in (b"compact_intseq", b"compact_realseq"):
        expanders[name] = _limited(expanders[name])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # of classes, which mean nothing here
        parsed = rdata.parser.parse_data(content, altrep_constructor_dict=expanders)
        objects = rdata.conversion.convert(parsed, constructors, default_encoding="utf-8")
    return one_table(dict(flattened(_plain(objects))), reading)


def _limited(expand: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """R stores 1:n as three numbers."""

    def checked(state: Any) -> Any:
        if state.value[0] > MOST_CELLS:
            check_shape(int(state.value[0]), 1)
        return expand(state)

    return checked


def _plain(value: Any) -> Any:
    """A matrix with names becomes a table, and a missing whole number NaN."""
    if isinstance(value, dict):
        return {str(name): _plain(inner) for name, inner in value.items()}
    if isinstance(value, xr.DataArray) and value.ndim == 2:
        table = _columns(value)
        if value.dims[0] in value.coords:
            table.insert(0, "", value[value.dims[0]].to_numpy())
        return table
    if isinstance(value, np.ma.MaskedArray):
        return np.ma.filled(value.astype(float), np.nan)
    return value.to_numpy() if isinstance(value, xr.DataArray) else value


def _columns(value: Any) -> pd.DataFrame:
    has_names = (
        isinstance(value, xr.DataArray) and value.ndim == 2 and value.dims[1] in value.coords
    )
    matrix = np.reshape(_plain(np.ma.asarray(value)), (len(value), -1))
    numbered = (
        [f"value{at + 1}" for at in range(matrix.shape[1])] if matrix.shape[1] > 1 else ["value"]
    )
    return pd.DataFrame(matrix, columns=value[value.dims[1]].to_numpy() if has_names else numbered)


def _data_frame(columns: Mapping[str, Any], attributes: Attributes) -> pd.DataFrame:
    table, labels = {}, np.asarray(attributes["row.names"])
    if labels.dtype.kind == "U":
        table[""] = labels
    for name, column in columns.items():
        if isinstance(column, pd.DataFrame):  # a time series, which brings its dates
            table = {"date": column["date"].to_numpy(), **table}
            column = column.iloc[:, -1].to_numpy()
        table[str(name)] = _plain(column)
    return pd.DataFrame(table)


def _factor(codes: Any, attributes: Attributes) -> np.ndarray:
    return np.append("", attributes["levels"])[np.ma.filled(codes, 0).clip(0)]


def _time_series(values: Any, attributes: Attributes) -> pd.DataFrame:
    start, _, frequency = attributes["tsp"]
    table = _columns(values)
    years = start + np.arange(len(table)) / frequency
    if frequency not in FORMS:
        raise InputError(
            f"Its time series has {frequency:g} periods a year, which show no dates. Save it with "
            "a column of them."
        )
    if start >= 1000:  # R starts at 1 if it is not told
        table.insert(0, "date", _periods(years, int(frequency)))
    return table


def _zoo(values: Any, attributes: Attributes) -> pd.DataFrame:
    """An xts counts seconds."""
    table, index = _columns(values), _plain(attributes["index"])
    if "xts" in attributes["class"] and index.dtype.kind != "M":
        index = _times(np.round(index / 86_400), "D")  # midnight anywhere, to the nearest day
    table.insert(0, "date", index)
    return table


def _periods(years: np.ndarray, per_year: int) -> np.ndarray:
    counts = np.round(years * per_year).astype(int)
    return np.array([FORMS[per_year].format(at // per_year, at % per_year + 1) for at in counts])


def _times(counts: Any, unit: Any) -> np.ndarray:
    return pd.to_datetime(_plain(counts).astype(float), unit=unit).to_numpy()


def _date_times(seconds: Any, attributes: Attributes) -> np.ndarray:
    zone = str(next(iter(attributes.get("tzone", [])), "")) or "UTC"
    times = pd.DatetimeIndex(_times(seconds, "s")).tz_localize("UTC").tz_convert(zone)
    return times.tz_localize(None).to_numpy()
