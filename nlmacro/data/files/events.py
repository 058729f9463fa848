"""Events at irregular times, such as policy surprises, which only make a series once summed."""

import re

import numpy as np
import pandas as pd

from nlmacro.data.dates import CLOCK, date_readings, span_of
from nlmacro.data.files.cells import Reading
from nlmacro.data.periods import TARGETS
from nlmacro.errors import InputError

ADVICE = "If the rows are events, such as policy surprises, sum them with freq='M', how='sum'."
# Times after this hour may be the next day's midnight in another time zone.
LATE = 20


def event_days(labels: pd.Series, has_keys: bool, reading: Reading) -> pd.PeriodIndex | None:
    """The day of each row, if the rows are events and are to be summed."""
    distinct = pd.Series(labels.unique())
    if span_of(CLOCK.sub("", distinct[0])) != "D":
        return None
    is_timed = span_of(distinct[0]) is None or (
        ":" in "".join(distinct) and None in map(span_of, distinct)
    )
    if is_timed:
        hours = [int(found[1]) for found in map(CLOCK.search, distinct) if found]
        if not hours or min(hours) >= LATE or has_keys:
            return None
    if not (reading.freq and reading.how == "sum"):
        if is_timed:
            raise InputError(
                f"Its dates have times of day, such as {distinct.iloc[-1]!r}. {ADVICE}"
            )
        return None
    readings = date_readings([CLOCK.sub("", label) for label in labels], reading.dayfirst)
    if not (is_timed or (not has_keys and all(map(_are_irregular, readings)))):
        return None
    if not all(readings[0].equals(other) for other in readings):
        raise InputError("Nothing shows whether the day or the month comes first. Pass `dayfirst`.")
    return readings[0]


def without_clocks(cells: pd.DataFrame) -> pd.DataFrame:
    """A column of times of day says nothing once events are summed."""
    clock = re.compile(r"(\d\d?:\d\d(:\d\d)? ?([ap]\.?m\.?)?)?", re.I)
    is_clock = [
        own.dtype == object and any(own) and all(map(clock.fullmatch, own))
        for _, own in cells.items()
    ]
    return cells.loc[:, ~np.array(is_clock, bool)]


def summed(values: pd.DataFrame, days: pd.PeriodIndex, reading: Reading) -> pd.DataFrame:
    """A period without an event sums to zero, and one whose events all lack a value is missing."""
    periods = days.asfreq(TARGETS[reading.freq or "M"])
    calendar = pd.period_range(periods.min(), periods.max())
    sums = values.groupby(periods).sum(min_count=1)
    whole = sums.reindex(calendar, fill_value=0.0)
    known = sums.notna().reindex(calendar, fill_value=False)
    reading.notes["Rows"] = f"{len(days)} events, summed"
    return whole.where(known.cummax() & known[::-1].cummax())


def _are_irregular(days: pd.PeriodIndex) -> bool:
    """Whether they are neither daily nor weekly, and keep to no place in their months."""
    gaps = np.diff(np.sort(days.astype("int64")))
    if (gaps == 0).any():
        return True
    from_start, to_end = days.day, days.days_in_month - days.day
    return bool(len(gaps) and np.median(gaps) > 7 and min(np.ptp(from_start), np.ptp(to_end)) > 4)
