"""Growth rates, differences and FRED's seven transformation codes."""

import numbers
from collections.abc import Hashable, Mapping
from copy import deepcopy
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from nlmacro.data.columns import as_floats, as_frame
from nlmacro.data.periods import PERIODS_PER_YEAR, frequency_name, in_calendar_order
from nlmacro.errors import DataWarning, InputError, list_some, unknown, warn

Code = int | str


class Recipe(NamedTuple):
    """Take `base` of the series, difference it so many times, and multiply by `scale`."""

    base: Literal["level", "log", "growth"]
    differences: int = 0
    scale: int = 1
    yearly: Literal["scale", "lag", None] = None  # what grows with the periods in a year


RECIPES = {
    "level": Recipe("level"),
    "log": Recipe("log"),
    "diff": Recipe("level", 1),
    "log_diff": Recipe("log", 1, scale=100),
    "percent": Recipe("growth", scale=100),
    "annualized": Recipe("log", 1, scale=100, yearly="scale"),
    "yoy": Recipe("log", 1, scale=100, yearly="lag"),
    "fred-1": Recipe("level"),
    "fred-2": Recipe("level", 1),
    "fred-3": Recipe("level", 2),
    "fred-4": Recipe("log"),
    "fred-5": Recipe("log", 1),
    "fred-6": Recipe("log", 2),
    "fred-7": Recipe("growth", 1),
}
_SYNONYMS = {"difference": "diff", "log_difference": "log_diff", "annualised": "annualized"}


def transform(data: pd.DataFrame, codes: Mapping[Any, Code] | Code | None = None) -> pd.DataFrame:
    """Transform series, and drop the leading rows that differencing costs.

    Args:
        data: Series in columns. It is not modified.
        codes: A dict gives those columns, in that order. One code or name applies to every
            column. None takes the codes of the FRED-QD or FRED-MD file that `data` came from.
            Names are "level", "log", "diff", "log_diff", "percent", "annualized" and "yoy", the
            last four in percent. Codes 1 to 7 are McCracken and Ng's, with no factor of 100.

    Returns:
        A new frame, whose `attrs["transforms"]` names what was done to each column.

    Examples:
        >>> raw = nm.datasets.us_macro(transformed=False)
        >>> nm.transform(raw, {"GDPC1": "annualized"}).attrs["transforms"]
        {'GDPC1': 'annualized'}
    """
    data = as_frame(data)
    names = {column: canonical(code) for column, code in _codes_by_column(data, codes).items()}
    levels = _in_order(as_floats(data[list(names)]))

    columns, lost = {}, 0
    for column, name in names.items():
        columns[column], rows = apply_recipe(name, levels[column])
        lost = max(lost, rows)
    if lost >= len(levels):
        raise InputError(f"Differencing uses up {lost} rows, and the data have {len(levels)}.")

    result = pd.DataFrame(columns).iloc[lost:]
    result.attrs = deepcopy(data.attrs)
    result.attrs.pop("fred_codes", None)  # they are instructions for the levels
    earlier = data.attrs.get("transforms", {})
    result.attrs["transforms"] = {
        str(column): _chain(earlier.get(str(column)), name) for column, name in names.items()
    }
    return result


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
            "carry them, and joining frames loses them. Say what to do with each column, as in "
            f"transform(data, {{{lacking[0]!r}: 'log_diff'}})."
        )
    return {column: own[column] for column in data.columns}


def canonical(code: object) -> str:
    if isinstance(code, str):
        name = _SYNONYMS.get(code.casefold(), code.casefold())
        if name not in RECIPES:
            raise unknown("transform", code, RECIPES)
        return name
    if isinstance(code, numbers.Real) and not isinstance(code, bool) and code in range(1, 8):
        return f"fred-{float(code):.0f}"
    raise InputError(
        f"A transform is a name such as 'log_diff' or a FRED code from 1 to 7, not {code!r}."
    )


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


def apply_recipe(name: str, series: pd.Series) -> tuple[pd.Series, int]:
    """The transformed series, and the number of leading rows that it has lost."""
    base, differences, scale, yearly = RECIPES[name]
    lag = _periods_per_year(name, series) if yearly == "lag" else 1
    scale *= _periods_per_year(name, series) if yearly == "scale" else 1
    if base == "log":
        _refuse(series, series <= 0, f"{name!r} takes its log")
        series = series.transform(np.log)
    elif base == "growth":
        divisor = series.iloc[:-1]
        _refuse(divisor, divisor == 0, f"{name!r} divides by it")
        if name == "percent" and (divisor < 0).any():
            warn(
                f"Column {series.name!r} is negative in {list_some(divisor.index[divisor < 0])}: "
                "its percent change in the next period has the opposite sign to its change.",
                DataWarning,
            )
        series = series / series.shift() - 1
    for _ in range(differences):
        series = series.diff(lag)
    return scale * series, differences * lag + (base == "growth")


def _refuse(series: pd.Series, bad: pd.Series, reason: str) -> None:
    if bad.any():
        raise InputError(
            f"Column {series.name!r} is {series[bad].iloc[0]:g} in {bad.idxmax()}, but {reason}. "
            "Use 'level' or 'diff' for a series that is not always positive."
        )


def _periods_per_year(name: str, series: pd.Series) -> int:
    frequency = frequency_name(series.index)
    if frequency not in PERIODS_PER_YEAR:
        raise InputError(
            f"{name!r} needs monthly, quarterly or annual data, but {series.name!r} is {frequency}."
        )
    return PERIODS_PER_YEAR[frequency]


def _chain(earlier: str | None, name: str) -> str:
    """A second transform must not hide the first: the level of a growth rate is a growth rate."""
    if earlier is None or RECIPES.get(earlier) == RECIPES["level"]:
        return name
    return earlier if RECIPES[name] == RECIPES["level"] else f"{earlier}, then {name}"
