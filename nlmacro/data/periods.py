"""From dates and labels to periods, with the frequency taken from their spacing."""

import datetime
import numbers
import re
from collections.abc import Sequence
from contextlib import suppress
from statistics import median_low

import numpy as np
import pandas as pd

from nlmacro.data.datenumbers import run_like_dates, spelt_out
from nlmacro.data.dates import date_readings, has_short_year, is_date, span_of
from nlmacro.errors import DataWarning, InputError, list_some, warn

PERIODS_PER_YEAR = {"monthly": 12, "quarterly": 4, "annual": 1}
# The frequencies that data can be converted to, by the names that a user gives.
TARGETS = {"M": "M", "Q": "Q-DEC", "A": "Y-DEC", "Y": "Y-DEC"}

LAST_STATA_DAY = "27000"  # in 2033

_FREQUENCY_NAMES = {"D": "daily", "W": "weekly", "M": "monthly", "Q": "quarterly", "Y": "annual"}
_STATA_WEEK = re.compile(r"([12]\d{3})w([1-9]|[1-4]\d|5[0-2])")
_DAYS = datetime.date | np.datetime64
_FREQ_BY_MONTHS = {1: "M", 3: "Q", 12: "Y"}


def as_period_index(index: pd.Index) -> pd.PeriodIndex:
    """The index as periods, in the same order. Gaps and duplicates are the caller's to report."""
    if isinstance(index, pd.PeriodIndex):
        return index
    if isinstance(index, pd.MultiIndex) or index.empty:
        raise InputError("The index must be one column of dates, with at least one row.")
    if index.hasnans:
        raise InputError(f"Row {index.isna().argmax() + 1} has no date.")
    if index.inferred_type in ("datetime64", "datetime", "date"):
        return _by_spacing(pd.DatetimeIndex(index).tz_localize(None).to_period("D"))
    if index.inferred_type in ("string", "period"):
        return from_labels([str(label).strip() for label in index])
    if any(dated := [isinstance(label, pd.Period | datetime.date) for label in index]):
        return _with_added_rows(index, dated)
    if index.inferred_type == "floating" and run_like_dates(labels := list(map(str, index))):
        return from_labels(labels)
    raise InputError(
        f"The index holds values like {index[0]}, not dates. Give the data a PeriodIndex, such "
        "as pd.period_range('1990Q1', periods=len(data), freq='Q')."
    )


def _with_added_rows(index: pd.Index, dated: list[bool]) -> pd.PeriodIndex:
    """Dates, among which some rows have been given other labels."""
    freq, periods = as_period_index(pd.Index(list(index[dated]))).freqstr, []
    for number, label in enumerate(index, 1):
        try:
            periods.append(as_period(label, freq))
        except InputError:
            raise InputError(
                f"Row {number} is labelled {label!r}, and has no date like the other rows. To add "
                "the next period, write `y.loc[y.index[-1] + 1] = ...`. To ask what if, use a "
                "Scenario."
            ) from None
    return pd.PeriodIndex(periods)


def as_period(label: object, freq: str | pd.offsets.BaseOffset) -> pd.Period:
    """The one period of frequency `freq` that the label names, or that a date falls in."""
    example = pd.period_range("2024-01-01", periods=1, freq="Y" if freq == "A" else freq)[0]
    freq = example.freqstr
    if isinstance(label, pd.Period) and label.freqstr == freq:
        return label
    if isinstance(label, _DAYS) and not pd.isna(label):
        return pd.Timestamp(label).tz_localize(None).to_period(freq)
    if isinstance(label, str | numbers.Integral) and not (
        has_short_year(str(label)) and is_date(str(label))
    ):
        periods = set()
        for (named,) in date_readings([str(label).strip()]):
            if frequency_name(named) in ("daily", frequency_name(example)):
                periods.add(pd.Period(str(named), freq=freq))
        if len(periods) == 1:
            return periods.pop()
    raise InputError(
        f"{label!r} does not name exactly one period of {frequency_name(example)} data. "
        f"Write it like '{str(example).split('/')[-1]}'."
    )


def frequency_name(periods: pd.Period | pd.Index) -> str:
    """The frequency in a word, such as "quarterly", or "undated"."""
    if not isinstance(periods, pd.Period | pd.PeriodIndex):
        return "undated"
    return _FREQUENCY_NAMES.get(periods.freqstr.split("-")[0], periods.freqstr)


def is_finer(frequency: str, other: str) -> bool:
    order = list(_FREQUENCY_NAMES.values())
    return {frequency, other} <= {*order} and order.index(frequency) < order.index(other)


def frequency_advice(given: str, wanted: str) -> str:
    """The remedy for a series at another frequency than the data's."""
    if is_finer(given, wanted):
        freq = next(code for code, name in _FREQUENCY_NAMES.items() if name == wanted)
        return f"Aggregate it with `nm.convert_frequency(series, {freq!r}, how=...)`."
    return f"Give it a value for each {wanted} period." * is_finer(wanted, given)


def are_days(labels: Sequence[object]) -> bool:
    """Whether they are calendar dates, which do not say what period they stand for."""
    return all(
        span_of(label) == "D" if isinstance(label, str) else isinstance(label, _DAYS)
        for label in labels
    )


def frequency_of(labels: Sequence[object]) -> str | None:
    """That of periods, or the one that the distances of calendar dates suggest, if any."""
    if not are_days(labels):
        named = {
            frequency_name(at)
            if isinstance(at, pd.Period)
            else _FREQUENCY_NAMES.get(span_of(str(at)) or "")
            for at in labels
        }
        return named.pop() if len(named) == 1 else None
    days = (
        pd.PeriodIndex([as_period(label, "D") for label in labels], freq="D").unique().sort_values()
    )
    if len(days) < 2:
        return None
    if (closest := np.diff(days.astype("int64")).min()) <= 31:
        return "monthly" if closest >= 28 else "weekly" if closest >= 7 else "daily"
    months = np.gcd.reduce(np.diff(days.asfreq("M").astype("int64")))
    return "annual" if months % 12 == 0 else "quarterly" if months % 3 == 0 else None


def in_calendar_order(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame on periods, oldest first, with an empty row for each period that it skips.

    Neighbouring rows are then neighbouring periods, so no difference can span a gap. Daily data
    keep their rows, since they skip weekends and holidays by nature.
    """
    periods = as_period_index(frame.index)
    if periods.empty or periods.hasnans:
        raise InputError("The data need at least one row, and a date in every row.")
    refuse_duplicates(periods)
    frame = frame.set_axis(periods).sort_index()
    if frequency_name(periods) == "daily":
        return frame
    calendar = pd.period_range(periods.min(), periods.max(), name=periods.name)
    if len(skipped := calendar.difference(periods)):
        warn(f"The dates skip {list_some(skipped)}: filled with missing values.", DataWarning)
    return frame.reindex(calendar)


def refuse_duplicates(periods: pd.PeriodIndex) -> None:
    if periods.has_duplicates:
        repeated = periods[periods.duplicated()].unique()
        raise InputError(f"Duplicate dates: more than one row for {list_some(repeated)}.")


def from_labels(labels: Sequence[str], dayfirst: bool | None = None) -> pd.PeriodIndex:
    """Dates as people write them."""
    if all(weeks := [_STATA_WEEK.fullmatch(label) for label in labels]):
        return _stata_weeks([(int(week[1]), int(week[2])) for week in weeks if week])
    may_be_other_days = all(len(label) == 5 and label < LAST_STATA_DAY for label in labels)
    labels = spelt_out(labels) or labels
    if may_be_other_days and len(labels[0]) == 10 and not all(at.endswith("-01") for at in labels):
        warn(
            f"The dates are read as a spreadsheet counts them, which gives {min(labels)} to "
            f"{max(labels)}. Stata counts from 1960, and R from 1970: from those, export written "
            "dates.",
            DataWarning,
        )
    periods = _evenly_spaced(date_readings(labels, dayfirst), labels)
    if has_short_year(labels[0]):
        warn(
            f"The years have two digits, and are read as {periods.min().year} to "
            f"{periods.max().year}.",
            DataWarning,
        )
    return periods


def _stata_weeks(weeks: list[tuple[int, int]]) -> pd.PeriodIndex:
    """Stata starts each year's 52 weeks on 1 January. Each becomes the nearest true week."""
    starts = pd.DatetimeIndex(
        [datetime.date(year, 1, 1) + datetime.timedelta(weeks=week - 1) for year, week in weeks]
    )
    last_day = (starts.min() + pd.Timedelta(days=6)).day_name()[:3].upper()
    if starts.year.nunique() > 1:
        warn(
            "Stata's weeks begin on another weekday in each year. They are read as the nearest "
            f"weeks that end on {last_day.title()}, which moves some by up to three days.",
            DataWarning,
        )
    return (starts + pd.Timedelta(days=3)).to_period(f"W-{last_day}")


def _evenly_spaced(readings: list[pd.PeriodIndex], labels: Sequence[str]) -> pd.PeriodIndex:
    """Where day and month can change places, the reading that is evenly spaced."""
    if len(readings) == 1:
        return _by_spacing(readings[0])
    spaced = []
    for reading in readings:
        with suppress(InputError):
            spaced.append(_by_spacing(reading))
    # Read the wrong way round, monthly dates are twelve days in January and a gap of a year.
    dense = [periods for periods in spaced if _share_present(periods) > 0.5]
    if dense and all(dense[0].equals(other) for other in dense):
        return dense[0]
    raise InputError(
        f"Dates from {labels[0]!r} to {labels[-1]!r} are ambiguous: their spacing does not show "
        "whether the day or the month comes first. Write them like 2024-01-31, or give "
        "`read_data` dayfirst=True or dayfirst=False."
    )


def _share_present(periods: pd.PeriodIndex) -> float:
    return periods.nunique() / (periods.max().ordinal - periods.min().ordinal + 1)


def _by_spacing(periods: pd.PeriodIndex) -> pd.PeriodIndex:
    """Days or months that stand for longer periods, as those periods."""
    distinct = periods.unique().sort_values()
    if periods.freqstr != "D" and (periods.freqstr != "M" or len(distinct) == 1):
        return periods
    if len(distinct) == 1:
        raise InputError(
            f"One date, {distinct[0]}, does not show the frequency. Write a period, like 2024Q1."
        )

    days = np.diff(distinct.asfreq("D").astype("int64"))
    if median_low(days) == 1:
        return periods
    if median_low(days) == 7:
        # A week is made to end on its date. Where holidays move the weekday, days keep the dates.
        weekday = distinct[0].to_timestamp().day_name()[:3].upper()
        return periods if (days % 7).any() else periods.asfreq(f"W-{weekday}")

    months = np.diff(distinct.asfreq("M").astype("int64"))
    step = median_low(months)
    uneven = (months == 0) | (months % step != 0) if step in _FREQ_BY_MONTHS else months == step
    if uneven.any():
        at = int(uneven.argmax())
        raise InputError(
            "The dates are not daily, weekly, monthly, quarterly or annual throughout: "
            f"{distinct[at]} is followed by {distinct[at + 1]}."
        )
    return periods.asfreq(_FREQ_BY_MONTHS[step])
