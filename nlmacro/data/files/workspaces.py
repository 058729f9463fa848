"""The named arrays of an R or MATLAB file, put together as one table."""

import re
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from nlmacro.data.datenumbers import run_like_dates
from nlmacro.data.files.cells import Reading, check_shape, chosen_part
from nlmacro.data.files.datecolumns import DATE_NAME, is_written_date
from nlmacro.errors import DataWarning, InputError, list_some, warn

Variables = dict[str, pd.DataFrame | np.ndarray]
# MATLAB counts days from the year 0. These are 1600, 1970 and 2200.
FIRST_DATENUM, EPOCH_DATENUM, LAST_DATENUM = 584_389, 719_529, 803_535
_NAMES = re.compile(
    r"(var\w*?|col\w*?|series_?)?(names?|labels?|mnem\w*|headers?)|vars|variables", re.I
)
_DATES = re.compile(r".*(date|time|year|period).*", re.I)


def flattened(value: object, name: str = "") -> Iterator[tuple[str, pd.DataFrame | np.ndarray]]:
    """The tables, numbers and texts within lists and structs, by names like "model.data"."""
    if isinstance(value, Mapping):
        for key, inner in value.items():
            yield from flattened(inner, f"{name}.{key}".lstrip("."))
    elif isinstance(value, pd.DataFrame):
        yield name or "data", value
    elif isinstance(value, np.ndarray) and value.dtype.kind in "biufUM" and value.size:
        array = np.atleast_1d(value.squeeze())
        if array.ndim <= 2:
            yield name or "data", array


def one_table(variables: Variables, reading: Reading) -> pd.DataFrame:
    """A table or a matrix, with any dates and names that fit it. Or else vectors of one length."""
    vectors = {n: v for n, v in variables.items() if isinstance(v, np.ndarray) and v.ndim == 1}
    numeric = (
        n for n, v in variables.items() if isinstance(v, pd.DataFrame) or v.dtype.kind in "biuf"
    )
    tables = [name for name in numeric if name not in vectors]
    if not tables and reading.sheet is None and (lengths := [len(v) for v in vectors.values()]):
        columns = {name: v for name, v in vectors.items() if len(v) == max(lengths)}
        _warn_of_others(
            [n for n, v in vectors.items() if v.dtype.kind == "f" and max(lengths) > len(v) > 12]
        )
        return _dated(pd.DataFrame(columns), vectors)
    name = chosen_part("table or matrix", tables, reading, dict.fromkeys(variables, ""))
    if isinstance(table := variables[name], np.ndarray):
        if table.dtype.kind not in "biuf":
            raise InputError(f"{name!r} does not hold numbers.")
        table = _named(name, table.reshape(len(table), -1), vectors)
    check_shape(*table.shape)
    has_dates = any(
        column.dtype.kind not in "biuf" or DATE_NAME.fullmatch(str(own))
        for own, column in table.items()
    )
    return table if has_dates else _dated(table, vectors)


def _named(name: str, matrix: np.ndarray, vectors: dict[str, np.ndarray]) -> pd.DataFrame:
    lengths = {len(vector) for own, vector in vectors.items() if _as_dates(own, vector) is not None}
    if len(matrix) not in lengths and matrix.shape[1] in lengths:  # a row for each series
        matrix = matrix.T
    texts = {
        own: vector
        for own, vector in vectors.items()
        if vector.dtype.kind == "U"
        and len({*vector}) == len(vector) == matrix.shape[1]
        and _as_dates(own, vector) is None
    }
    named = {own: text for own, text in texts.items() if _NAMES.fullmatch(own.split(".")[-1])}
    numbered = [f"{name}{number + 1}" for number in range(matrix.shape[1])]
    shortest = min((named or texts).values(), key=lambda text: len("".join(text)), default=numbered)
    return pd.DataFrame(matrix, columns=[str(own).strip() for own in shortest])


def _dated(table: pd.DataFrame, vectors: dict[str, np.ndarray]) -> pd.DataFrame:
    """Several vectors of dates all go in, and must then agree."""
    found = {n: _as_dates(n, v) for n, v in vectors.items() if len(v) == len(table)}
    dates = [(name, values) for name, values in found.items() if values is not None]
    table = table.drop(columns=[name for name, _ in dates], errors="ignore")
    for name, values in dates:
        plain = name.split(".")[-1]
        table.insert(
            0, plain if DATE_NAME.fullmatch(plain) else "date", values, allow_duplicates=True
        )
    return table


def _as_dates(name: str, vector: np.ndarray) -> np.ndarray | None:
    if vector.dtype.kind == "M" or len(vector) < 2:
        return vector if len(vector) > 1 else None
    if vector.dtype.kind == "U":
        return vector if all(is_written_date(text.strip()) for text in vector[:100]) else None
    if vector.min() > FIRST_DATENUM and vector.max() < LAST_DATENUM and not (vector % 1).any():
        days = (vector - EPOCH_DATENUM).astype("int64").astype("datetime64[D]")
        if _DATES.fullmatch(name) or (
            run_like_dates([str(day).replace("-", "") for day in days[:1000]])
            and (np.diff(vector) > 0).all()
        ):
            return days
    labels = [f"{number:.10g}" for number in vector[:1000]]
    return vector if run_like_dates(labels) or DATE_NAME.fullmatch(name.split(".")[-1]) else None


def _warn_of_others(names: list[str]) -> None:
    if names:
        warn(
            f"These series have another length, and are left out: {list_some(names)}.", DataWarning
        )
