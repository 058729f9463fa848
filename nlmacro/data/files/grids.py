"""Grids with a row for each year and a column for each month or quarter, as one series."""

import re
from itertools import chain

import pandas as pd

from nlmacro.data.dates import MONTHS
from nlmacro.data.files.cells import Reading
from nlmacro.errors import DataWarning, list_some, warn

_NUMBERED = re.compile(r"(?P<kind>m|month|q|qtr|quarter|)\.? ?0?(?P<number>1[0-3]|[1-9])", re.I)


def unfolded(frame: pd.DataFrame, reading: Reading) -> pd.DataFrame:
    """The frame as it is, unless it is such a grid. A key stands before a name, as in "US.Jan"."""
    if not (isinstance(frame.index, pd.PeriodIndex) and frame.index.freqstr == "Y-DEC"):
        return frame
    grids: dict[tuple[str, int], dict[int, str]] = {}
    for name in map(str, frame.columns):
        key, _, part = name.rstrip(".").rpartition(".")
        if place := _place(part):
            grids.setdefault((key, place[0]), {})[place[1]] = name
    # A thirteenth month is the year's mean. A fifth Q makes quintiles of them.
    whole = {at: own for at, own in grids.items() if set(own) - {13} == set(range(1, at[1] + 1))}
    if not whole:
        return frame
    count = max(count for _, count in whole)
    used = {
        key or "value": [own[at + 1] for at in range(count)]
        for (key, n), own in whole.items()
        if n == count
    }
    reading.notes["Layout"] = f"a grid of years by {'months' if count == 12 else 'quarters'}"
    if others := frame.columns.difference([*chain(*used.values())], sort=False).tolist():
        reading.notes["Columns left out"] = list_some(others)
    if len(others) > count * len(used):
        warn(f"Beside a grid of years by periods, {list_some(others)} are left out.", DataWarning)
    periods = pd.period_range(
        frame.index[0].start_time, periods=count * len(frame), freq="M" if count == 12 else "Q"
    )
    series = pd.DataFrame(
        {key: frame[names].to_numpy().ravel() for key, names in used.items()}, periods
    )
    return series.loc[series.first_valid_index() : series.last_valid_index()]


def _place(name: str) -> tuple[int, int] | None:
    """The periods in a year, and which of them this is."""
    if name.casefold() in MONTHS:
        return 12, MONTHS[name.casefold()]
    if numbered := _NUMBERED.fullmatch(name):
        return 4 if numbered["kind"].casefold().startswith("q") else 12, int(numbered["number"])
    return None
