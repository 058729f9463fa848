"""Between users' period labels and row numbers, inside the data and beyond it."""

import numbers
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nlmacro.data.dates import date_readings
from nlmacro.data.periods import PERIODS_PER_YEAR, as_period, frequency_name
from nlmacro.errors import InputError


class Timeline(NamedTuple):
    """Consecutive periods, or whole numbers for undated data. Row 0 is `first`."""

    first: Any

    @property
    def periods_per_year(self) -> int:
        """One, unless the data are monthly or quarterly."""
        dated = isinstance(self.first, pd.Period)
        return PERIODS_PER_YEAR.get(frequency_name(self.first), 1) if dated else 1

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

    def rows_of(self, index: Iterable[object]) -> np.ndarray:
        """The rows of an index's labels, none of which may come twice."""
        rows = np.array([self.row(label) for label in index], int)
        distinct, counts = np.unique(rows, return_counts=True)
        if (counts > 1).any():
            row = distinct[counts > 1][0]
            raise InputError(f"Duplicate dates: more than one entry falls in {self.label(row)}.")
        return rows

    def select(self, choice: Any, rows: np.ndarray, argument: str) -> np.ndarray:
        """Those of the consecutive `rows` that are chosen by labels, a slice or a mask."""
        if not len(rows):
            raise InputError(f"The data have no period for `{argument}`: they hold only lags.")
        if choice is None:
            return rows
        if isinstance(choice, slice):
            first = rows[0] if choice.start is None else self.row(choice.start)
            last = rows[-1] if choice.stop is None else self.row(choice.stop)
            if choice.step == 0 or not isinstance(choice.step, numbers.Integral | None):
                raise InputError(f"`{argument}` cannot have a step of {choice.step!r}.")
            chosen = rows[(first <= rows) & (rows <= last)][:: choice.step]
        elif isinstance(choice, pd.Series) and choice.dropna().isin([0, 1]).all():
            chosen = np.intersect1d(self.rows_of(choice.index)[choice.fillna(0) == 1], rows)
        elif isinstance(choice, str) or not isinstance(choice, Iterable):
            return self.select([choice], rows, argument)
        elif (labels := list(choice)) and all(isinstance(at, bool | np.bool_) for at in labels):
            values = np.array(labels)
            if len(values) not in (len(rows), rows[-1] + 1):
                raise InputError(
                    f"A mask for `{argument}` needs one entry for each of the {rows[-1] + 1} rows "
                    f"of the data, or of the {len(rows)} after the first lags, not {len(values)}."
                )
            chosen = rows[values[-len(rows) :]]
        else:
            chosen = np.unique([self.row_within(at, rows[0], rows[-1], argument) for at in labels])
        if not len(chosen):
            span = f"{self.label(rows[0])} to {self.label(rows[-1])}"
            raise InputError(f"`{argument}` selects none of the periods from {span}.")
        return chosen
