"""The spellings of a date. Nothing is guessed: a label fits a listed spelling or is refused."""

import re
from collections.abc import Sequence
from datetime import datetime
from itertools import takewhile

import pandas as pd

from nlmacro.errors import InputError

# Each spelling, with the span of time it names. strptime has no directive for a quarter, so
# the quarter's number is read as a month and moved to its place afterwards.
_SPELLINGS = {
    **dict.fromkeys(["%YQ%m", "%Y Q%m", "%Y-Q%m", "%Y:Q%m", "Q%m %Y"], "Q"),
    **dict.fromkeys(["%Y-%m-%d", "%Y-%m-%d 00:00:00", "%Y-%m-%dT00:00:00", "%Y/%m/%d"], "D"),
    **dict.fromkeys(["%m/%d/%Y", "%d/%m/%Y", "%d.%m.%Y"], "D"),
    **dict.fromkeys(["%Y-%m", "%YM%m", "%m/%Y"], "M"),
    "%Y": "Y",
}


def is_date(label: str) -> bool:
    """Whether the label is a date in any known spelling."""
    return any(_parse(label, spelling) for spelling in _SPELLINGS)


def date_readings(labels: Sequence[str]) -> list[pd.PeriodIndex]:
    """The labels as days, months, quarters or years, under each spelling that fits them all.

    There are two readings where day and month can change places, and otherwise one.
    """
    readings, furthest = [], 0
    for spelling, span in _SPELLINGS.items():
        dates = list(takewhile(bool, (_parse(label, spelling) for label in labels)))
        furthest = max(furthest, len(dates))
        if len(dates) == len(labels):
            readings.append(pd.PeriodIndex(dates, freq=span))
    if readings:
        return readings
    label = labels[furthest]
    if is_date(label):
        raise InputError(
            f"The date {label!r} is not written like those before it, such as "
            f"{labels[furthest - 1]!r}. Use one spelling and one frequency throughout."
        )
    raise InputError(
        f"Cannot read {label!r} as a date. Write dates like 2024Q1, 2024-01, 2024-01-31 or "
        "1/31/2024, with all four digits of the year."
    )


def _parse(label: str, spelling: str) -> datetime | None:
    if re.fullmatch(r"\d{4}-\d", label):  # 2024-3 may be a month or a quarter
        return None
    try:
        date = datetime.strptime(label, spelling)
        if _SPELLINGS[spelling] == "Q":
            date = date.replace(month=3 * date.month)
    except ValueError:
        return None
    return date if 1000 <= date.year < 3000 else None
