"""Aggregation to a lower frequency, in which no partly observed period passes for a whole one."""

from copy import deepcopy

import numpy as np
import pandas as pd

from nlmacro.data.columns import as_floats, as_frame
from nlmacro.data.periods import TARGETS, as_period_index, frequency_name, in_calendar_order
from nlmacro.errors import DataWarning, InputError, check_choice, list_some, warn

AGGREGATIONS = ("mean", "sum", "first", "last")

_HIGH_TO_LOW = ["D", "M", "Q-DEC", "Y-DEC"]


def convert_frequency(frame: pd.DataFrame, freq: str, how: str = "mean") -> pd.DataFrame:
    """Aggregate to months ("M"), quarters ("Q") or years ("A" or "Y").

    `how` is "mean", "sum", "first" or "last". A week belongs to the period of its own date.
    Where a column covers only part of a period its value is missing, and one DataWarning names
    the periods. Rows at either end in which no column has a value are dropped.

    Returns:
        A new frame, with a row for each longer period.

    Examples:
        >>> nm.convert_frequency(y, "A").shape
        (30, 3)
    """
    check_choice("frequency", freq, TARGETS)
    check_choice("aggregation", how, AGGREGATIONS)
    data = in_calendar_order(as_floats(as_frame(frame)))
    periods, target = as_period_index(data.index), TARGETS[freq]
    weekly = frequency_name(periods) == "weekly"
    source = "D" if weekly else periods.freqstr
    if source not in _HIGH_TO_LOW:
        raise InputError(f"Cannot convert periods of {source!r}: use calendar quarters or years.")
    if _HIGH_TO_LOW.index(source) > _HIGH_TO_LOW.index(target):
        raise InputError(
            f"Cannot convert {frequency_name(periods)} data to the higher frequency {freq!r}."
        )

    attrs = deepcopy(frame.attrs)
    if source != target:
        data = _aggregate(data.set_axis(periods.asfreq(source, "E")), target, how, weekly)
        attrs.pop("transforms", None)  # the mean of monthly growth is not quarterly growth
    data.attrs = attrs
    return data


def _aggregate(data: pd.DataFrame, target: str, how: str, weekly: bool) -> pd.DataFrame:
    periods = as_period_index(data.index)
    source = periods.freqstr
    first, last = periods[0].asfreq(target), periods[-1].asfreq(target)
    calendar = pd.period_range(first.asfreq(source, "S"), last.asfreq(source, "E"))
    data, groups = data.reindex(calendar), calendar.asfreq(target).rename(periods.name)

    observed = covered = data.notna()
    if source == "D":
        covered = observed.apply(_days_covered, weekly=weekly, allow_holidays=how != "sum")
    started, complete = observed.groupby(groups).any(), covered.groupby(groups).all()
    result = data.groupby(groups).agg(how).where(started & complete)
    if result.isna().all(axis=None):
        raise InputError(f"The data from {periods[0]} to {periods[-1]} cover no whole period.")

    partial = started & ~complete
    if partial.any(axis=None):
        warn(
            f"Incomplete periods have no {how} and are left missing, or dropped at the ends: "
            f"{list_some(partial.index[partial.any(axis=1)])}. "
            f"Columns affected: {list_some(partial.columns[partial.any()])}.",
            DataWarning,
        )
    return result.loc[result.first_valid_index() : result.last_valid_index()]


def _days_covered(observed: pd.Series, weekly: bool, allow_holidays: bool) -> pd.Series:
    """For each calendar day: was it observed, or was no observation due?"""
    spacing = np.diff(np.flatnonzero(observed))
    if weekly or (spacing.size and np.median(spacing) == 7):
        return _within(observed, days=6)
    weekend = as_period_index(observed.index).day_of_week >= 5
    closed = weekend & ~observed[weekend].any()
    if not allow_holidays:
        return observed | closed
    # After the last observation, a holiday cannot be told from a day not yet published.
    not_ended = observed[::-1].cummax()[::-1]
    return (_within(observed, days=3) & not_ended) | closed


def _within(observed: pd.Series, days: int) -> pd.Series:
    return observed.rolling(2 * days + 1, center=True, min_periods=1).sum() > 0
