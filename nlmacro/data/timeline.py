"""Between users' period labels and row numbers, inside the data and beyond it."""

import numbers
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nlmacro.data.dates import date_readings
from nlmacro.data.periods import (
    PERIODS_PER_YEAR,
    are_days,
    as_period,
    frequency_advice,
    frequency_name,
    frequency_of,
    is_finer,
)
from nlmacro.errors import DataWarning, InputError, list_some, warn


class Timeline(NamedTuple):
    """Consecutive periods, or whole numbers for undated data. Row 0 is `first`."""

    first: Any

    @property
    def frequency(self) -> str:
        return frequency_name(self.first)

    @property
    def periods_per_year(self) -> int:
        """One, unless the data are monthly or quarterly."""
        return PERIODS_PER_YEAR.get(self.frequency, 1)

    def labels(self, rows: np.ndarray) -> pd.Index:
        if isinstance(self.first, pd.Period):
            ordinals = self.first.ordinal + np.asarray(rows)
            return pd.PeriodIndex.from_ordinals(ordinals, freq=self.first.freqstr, name="time")
        return pd.Index(int(self.first) + np.asarray(rows), name="time")

    def label(self, row: int) -> Any:
        return self.labels(np.array([row]))[0]

    def row(self, label: object) -> int:
        if isinstance(self.first, pd.Period):
            return as_period(label, self.first.freqstr).ordinal - self.first.ordinal
        if isinstance(label, numbers.Integral) and not isinstance(label, bool):
            return int(label) - int(self.first)
        raise InputError(f"The data have no dates, so a period is a row number, not {label!r}.")

    def span(self, label: object) -> tuple[int, int]:
        """The first and last row of a pair of periods, or of a longer period such as a year."""
        if isinstance(label, tuple) and len(label) == 2:
            first, last = self.span(label[0])[0], self.span(label[1])[1]
            if first > last:
                raise InputError(f"The span {label!r} ends before it starts.")
            return first, last
        if not isinstance(self.first, pd.Period):
            return self.row(label), self.row(label)
        period = label
        if isinstance(label, str | numbers.Integral):
            period = date_readings([str(label).strip()])[0][0]
        if isinstance(period, pd.Period) and frequency_name(period) in PERIODS_PER_YEAR:
            if PERIODS_PER_YEAR[frequency_name(period)] < self.periods_per_year:
                return self.row(period.start_time), self.row(period.end_time)
            return self.row(label), self.row(label)
        raise InputError(f"A span is a year, a quarter or (first, last), not {label!r}.")

    def row_within(self, label: object, first: int, last: int, argument: str) -> int:
        row = self.row(label)
        if not first <= row <= last:
            raise InputError(
                f"`{argument}` must lie from {self.label(first)} to {self.label(last)}, "
                f"not in {self.label(row)}."
            )
        return row

    def rows_of(
        self, index: Iterable[object], subject: str = "The series", advice: str = ""
    ) -> np.ndarray:
        """The rows of a series' labels, none of which may come twice."""
        labels = list(index)
        given, ours = frequency_of(labels) or "", self.frequency
        advice = advice or frequency_advice(given, ours)
        differs = is_finer(given, ours) or is_finer(ours, given)
        refusal = InputError(f"{subject} is {given}, but the data are {ours}. {advice}")
        if differs and not are_days(labels):
            raise refusal
        rows = np.array([self.row(label) for label in labels], int)
        distinct, counts = np.unique(rows, return_counts=True)
        if (counts > 1).any():
            period = self.label(distinct[counts > 1][0])
            repeated = f"Duplicate dates: more than one entry falls in {period}."
            raise InputError(f"{repeated} {refusal}" if differs else repeated)
        if differs:
            warn(
                f"{subject} has {given} dates, but the data are {ours}. Each date stands for the "
                f"one period that it falls in: {list_some(self.labels(rows), 4)}. {advice} To mean "
                f"just those periods, write them like '{self.label(rows[0])}'.",
                DataWarning,
            )
        return rows

    def select(self, choice: Any, rows: np.ndarray, argument: str) -> np.ndarray:
        """Those of the consecutive `rows` that are chosen by labels, a slice or a mask."""
        if not len(rows):
            raise InputError(f"The data have no period for `{argument}`: they hold only lags.")
        if choice is None:
            return rows
        if isinstance(choice, pd.DataFrame) and choice.shape[1] == 1:
            choice = choice.iloc[:, 0]
        if isinstance(choice, slice):
            first = rows[0] if choice.start is None else self.ends(choice.start)[0]
            last = rows[-1] if choice.stop is None else self.ends(choice.stop)[1]
            if choice.step == 0 or not isinstance(choice.step, numbers.Integral | None):
                raise InputError(f"`{argument}` cannot have a step of {choice.step!r}.")
            chosen = rows[(first <= rows) & (rows <= last)][:: choice.step]
        elif isinstance(choice, str) or not isinstance(choice, Iterable):
            return self.select([choice], rows, argument)
        elif _is_mask(choice := choice if isinstance(choice, pd.Series) else list(choice)):
            chosen = self._masked(choice, rows, argument)
        else:
            chosen = np.unique([self.row_within(at, rows[0], rows[-1], argument) for at in choice])
        if not len(chosen):
            span = f"{self.label(rows[0])} to {self.label(rows[-1])}"
            raise InputError(f"`{argument}` selects none of the periods from {span}.")
        return chosen

    def ends(self, label: object) -> tuple[int, int]:
        """As in pandas, a year in a slice stands for all of its periods."""
        if not are_days([label]) and is_finer(self.frequency, frequency_of([label]) or ""):
            return self.span(label)
        return self.row(label), self.row(label)

    def _masked(self, mask: pd.Series | list, rows: np.ndarray, argument: str) -> np.ndarray:
        values = pd.Series(mask).astype(float).fillna(0).to_numpy()
        if len(between := values[(values > 0) & (values < 1)]):
            raise InputError(
                f"The mask for `{argument}` holds shares such as {between[0]:.2g}, as one that was "
                "averaged to longer periods does. Say which count: `mask > 0` takes every period "
                "that it touches, and `mask >= 0.5` those that it mostly covers."
            )
        if isinstance(mask, pd.Series):
            at = self.rows_of(mask.index, f"The mask for `{argument}`")
            return np.intersect1d(at[values == 1], rows)
        if len(values) not in (len(rows), rows[-1] + 1):
            raise InputError(
                f"A mask for `{argument}` needs one entry for each of the {rows[-1] + 1} rows "
                f"of the data, or of the {len(rows)} after the first lags, not {len(values)}."
            )
        return rows[values[-len(rows) :] == 1]


def _is_mask(choice: pd.Series | list) -> bool:
    """A list of one or two whole numbers holds the rows 0 and 1."""
    values = pd.Series(choice).dropna().infer_objects()
    if values.dtype.kind not in "biuf" or not values.between(0, 1).all():
        return False
    return isinstance(choice, pd.Series) or values.dtype.kind in "bf" or len(values) > 2
