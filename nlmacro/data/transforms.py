"""Growth rates, differences and FRED's seven transformation codes."""

from collections.abc import Hashable, Mapping
from copy import deepcopy
from typing import Any

import numpy as np
import pandas as pd

from nlmacro.data import units
from nlmacro.data.columns import as_floats, as_frame
from nlmacro.data.periods import in_calendar_order
from nlmacro.data.recipes import (
    Code,
    canonical,
    chained,
    is_differenced,
    is_level,
    rows_lost,
    steps,
)
from nlmacro.data.records import Record, remember
from nlmacro.errors import DataWarning, InputError, list_some, unknown, warn


def transform(data: pd.DataFrame, codes: Mapping[Any, Code] | Code | None = None) -> pd.DataFrame:
    """Transform series, and drop the leading rows that differencing costs.

    Args:
        data: Series in columns. It is not modified.
        codes: A dict gives those columns, in that order. One code or name applies to every
            column. None takes the codes of the FRED-QD or FRED-MD file that `data` came from.
            Names are "level", "log", "log100", "diff", and the growth rates in percent: "log_diff",
            "annualized" and "yoy" from logs, and "percent", "compounded" and "yoy_percent" as they
            are published. Codes 1 to 7 are McCracken and Ng's, with no factor of 100.

    Returns:
        A new frame, whose `attrs["transforms"]` names what was done to each column. A fit knows
        that, and the original levels, also after the frame is sliced, joined or renamed.

    Examples:
        >>> raw = nm.datasets.us_macro(transformed=False)
        >>> nm.transform(raw, {"GDPC1": "annualized"}).attrs["transforms"]
        {'GDPC1': 'annualized'}
    """
    data = as_frame(data)
    names = {column: canonical(code) for column, code in _codes_by_column(data, codes).items()}
    levels = _in_order(as_floats(data[list(names)]))
    earlier = units.with_units(levels, data)
    records = {column: _record(name, column, earlier, data) for column, name in names.items()}
    per_year = units.periods_per_year(levels.index)
    if (lost := max(rows_lost(name, per_year) for name in names.values())) >= len(levels):
        raise InputError(f"Differencing uses up {lost} rows, and the data have {len(levels)}.")

    columns = {column: record.values[-len(levels) :] for column, record in records.items()}
    result = pd.DataFrame(columns, levels.index).iloc[lost:]
    result.attrs = deepcopy(data.attrs)
    result.attrs.pop("fred_codes", None)  # they are instructions for the levels
    result.attrs["transforms"] = {str(column): record for column, record in records.items()}
    remember(records.values())
    return result


def _record(name: str, column: Any, earlier: pd.DataFrame, data: pd.DataFrame) -> Record:
    """A series that `data` do not say to be transformed counts as a level, unless it is growth."""
    series, per_year = earlier[column], units.periods_per_year(earlier.index)
    before = units.transforms_of(earlier).get(str(column), "")
    if not (str(column) in units.transforms_of(data) or is_differenced(before)):
        before = ""
    levels = series.to_numpy(copy=True)
    if before and not is_level(before):
        levels = units.past_levels(earlier.rename(columns=str), str(column))
    return Record.ending_in(chained(before, name), checked_values(name, series), levels, per_year)


def _codes_by_column(data: pd.DataFrame, codes: object) -> Mapping[Hashable, object]:
    if codes is None:
        return _own_codes(data)
    if not isinstance(codes, Mapping):
        return dict.fromkeys(data.columns, codes)
    if not codes:
        raise InputError("`codes` is empty: name at least one column.")
    for column in codes:
        if column not in data.columns:
            raise unknown("column", column, data.columns)
    return codes


def _own_codes(data: pd.DataFrame) -> dict[Hashable, object]:
    if "transforms" in data.attrs:
        raise InputError("These data are already transformed. Start from the data as read.")
    own = data.attrs.get("fred_codes", {})
    if lacking := [column for column in data.columns if column not in own]:
        raise InputError(
            f"There are no FRED codes for {list_some(lacking)}: only FRED-QD and FRED-MD files "
            "carry them, some have a zero or a blank, and joining frames loses them. Say what to "
            "do with each column, as in "
            f"transform(data, {{{lacking[0]!r}: 'log_diff'}})."
        )
    return {column: own[column] for column in data.columns}


def _in_order(data: pd.DataFrame) -> pd.DataFrame:
    if not pd.api.types.is_integer_dtype(data.index):
        return in_calendar_order(data)
    if (skips := np.diff(data.index) != 1).any():
        at = int(skips.argmax())
        raise InputError(
            "Rows without dates must be numbered consecutively, but "
            f"{data.index[at]} is followed by {data.index[at + 1]}."
        )
    return data


def checked_values(transform: str, series: pd.Series) -> np.ndarray:
    """The transformed series, if the transform suits it."""
    units.check_frequency(transform, series.name, series.index)
    per_year = units.periods_per_year(series.index)
    for recipe in steps(transform):
        divisor = series.iloc[: -recipe.lag(per_year)]
        if recipe.base == "log":
            _refuse(series, series <= 0, f"{transform!r} takes its log")
        elif recipe.yearly == "power":
            _refuse(series, series <= 0, f"{transform!r} compounds its growth")
        elif recipe.base == "growth":
            _refuse(divisor, divisor == 0, f"{transform!r} divides by it")
            if not recipe.differences and (divisor < 0).any():
                warn(
                    f"Column {series.name!r} is negative in "
                    f"{list_some(divisor.index[divisor < 0])}: its percent change from there has "
                    "the opposite sign to its change.",
                    DataWarning,
                )
        series = pd.Series(
            recipe.apply(series.to_numpy(), per_year), series.index, name=series.name
        )
    return series.to_numpy(copy=True)


def _refuse(series: pd.Series, bad: pd.Series, reason: str) -> None:
    if bad.any():
        raise InputError(
            f"Column {series.name!r} is {series[bad].iloc[0]:g} in {bad.idxmax()}, but {reason}. "
            "Use 'level' or 'diff' for a series that is not always positive."
        )
