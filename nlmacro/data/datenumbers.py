"""Dates that are written as numbers. Only a whole column shows what they mean."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

SERIAL_ORIGIN = np.datetime64("1899-12-30")
# From 1 March 1900, where spreadsheets start to count rightly, to 2100.
SERIALS = 61, 73_415
_NUMBER = re.compile(r"\d{2,8}([.,]\d+)?")


def spelt_out(labels: Sequence[str]) -> list[str] | None:
    """1990, 1990.25, 1990.2, 1990.02, 19902, 199002, 19900228 or a serial, in a usual spelling."""
    if not all(map(_NUMBER.fullmatch, labels)):
        return None
    values = np.array([float(label.replace(",", ".")) for label in labels])
    if (values % 1).any():
        return _fractional(values) if 1000 <= values.min() <= values.max() < 3000 else None
    whole = values.astype(int)
    steps = np.diff(np.unique(whole))
    if 1000 <= whole.min() <= whole.max() < 3000:
        return [str(year) for year in whole]
    for digits, most, form in [(1, 4, "{}Q{}"), (2, 12, "{}-{:02}"), (4, 1231, "{}-{:05.2f}")]:
        years, rest = np.divmod(whole, 10**digits)
        if ((years >= 1600) & (years < 2200) & (rest >= 1) & (rest <= most)).all():
            rest = rest / 100 if digits == 4 else rest
            return [form.format(*pair).replace(".", "-") for pair in zip(years, rest, strict=True)]
    # A counter of rows is no daily serial of the year 1900.
    lowest = SERIALS[0] if len(steps) and steps.min() >= 28 else 10_000
    if lowest <= whole.min() <= whole.max() <= SERIALS[1]:
        return list((SERIAL_ORIGIN + whole).astype(str))
    return None


def run_like_dates(labels: Sequence[str]) -> bool:
    """Whether numbers step so much like dates that they need no date's name above them."""
    if len(distinct := sorted(set(spelt_out(labels) or ()))) < 2:
        return False
    if not "1600" <= distinct[0] <= distinct[-1] < "2200":
        return False
    span = "Q" if "Q" in distinct[0] else {4: "Y", 7: "M", 10: "D"}[len(distinct[0])]
    try:
        periods = pd.PeriodIndex(distinct, freq=span)
    except ValueError:
        return False
    steps = np.diff(periods.astype("int64"))
    if span != "D":
        return bool(np.mean(steps == 1) > 0.6 or np.mean(steps == 3) > 0.6)
    if len(labels[0]) == 8 and labels[0].isdigit():
        return bool(np.median(steps) <= 366)
    at_edge = (periods.day == 1).all() or (periods.day == periods.days_in_month).all()
    regular = (steps == 7).all() or (set(steps) >= {1, 3} and np.isin(steps, [1, 3]).mean() > 0.9)
    return bool(at_edge or (regular and len(steps) >= 8))


def _fractional(values: np.ndarray) -> list[str] | None:
    """The share of the year that has passed, or else a period's number after the point."""
    years, shares = np.divmod(values, 1)
    years = years.astype(int)
    readings = [
        (4, shares * 4 + 1, 0.001),
        (4, shares * 4 + 0.5, 0.001),
        (4, shares * 10, 1e-6),
        (12, shares * 100, 1e-6),
        (12, shares * 12 + 1, 0.061),
        (12, shares * 12 + 0.5, 0.061),
    ]
    for count, numbers, slack in readings:
        whole = numbers.round().astype(int)
        if (np.abs(numbers - whole) <= slack).all() and 1 <= whole.min() <= whole.max() <= count:
            form = "{}Q{}" if count == 4 else "{}-{:02}"
            return [form.format(*pair) for pair in zip(years, whole, strict=True)]
    return _drifting(values)


def _drifting(values: np.ndarray) -> list[str] | None:
    """Months that were made by adding a rounded twelfth again and again, from a true first one."""
    distinct = np.unique(values)
    steps, first = np.diff(distinct), distinct[0] * 12
    if len(steps) < 2 or np.ptp(steps) > 1e-6 or abs(12 * steps[0] - 1) > 0.005:
        return None
    if min(abs(first - round(first)), abs(first % 1 - 0.5)) > 0.061:
        return None
    months = int(first + 0.25) + np.searchsorted(distinct, values)
    return [f"{month // 12}-{month % 12 + 1:02}" for month in months]
