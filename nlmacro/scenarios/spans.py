"""From the labels of a path to the periods that they mean."""

import numpy as np
import pandas as pd

from nlmacro.data.frequency import convert_frequency
from nlmacro.data.periods import are_days, as_period, frequency_of, is_finer
from nlmacro.data.timeline import Timeline
from nlmacro.errors import InputError
from nlmacro.scenarios.conditions import Values

Span = tuple[int, int]
"""The first and last row of the data."""

FREQS = {"monthly": "M", "quarterly": "Q", "annual": "Y"}
# The months in which a date stands for its calendar year: the first, or that of the last period.
YEARLY_MONTHS = {1, 10, 12}
ADVICE = "For values that describe the longer periods, pass `aggregate=`, such as 'mean'."


def by_span(
    path: Values, timeline: Timeline, first: int, quantity: str, aggregate: str | None = None
) -> dict[Span, float]:
    """The values that are given for particular periods. A list starts in the row `first`."""
    if path.ndim == 0:
        return {}
    if not isinstance(path, pd.Series):
        spans = [(row, row) for row in range(first, first + len(path))]
    elif aggregate:
        path = _on_whole_periods(path, timeline, quantity, aggregate)
        spans = [timeline.span(label) for label in path.index]
        if len(set(spans)) < len(spans):
            raise InputError(f"Duplicate dates: two of {list(path.index)} are the same periods.")
    else:
        rows = timeline.rows_of(path.index, f"The path of {quantity!r}", ADVICE)
        spans = [(row, row) for row in rows]
    return {at: value for at, value in zip(spans, path, strict=True) if not np.isnan(value)}


def elsewhere(path: Values, free: float) -> float:
    """The value in periods that have none of their own."""
    return free if path.ndim or np.isnan(path) else float(path.item())


def _on_whole_periods(path: pd.Series, timeline: Timeline, quantity: str, how: str) -> pd.Series:
    """Dates a year or a quarter apart as those periods, and a finer path as the data's."""
    labels = list(path.index)
    given = (
        "annual"
        if how == "annual" and are_days(labels) and len(labels) == 1
        else frequency_of(labels)
    )
    if given and is_finer(given, timeline.frequency):
        if how == "annual" or timeline.frequency not in FREQS:
            raise InputError(
                f"The path of {quantity!r} is {given}, and the data {timeline.frequency}."
            )
        finer = path.set_axis(pd.Index(labels)).to_frame(quantity)
        return convert_frequency(finer, FREQS[timeline.frequency], how)[quantity]
    if not are_days(labels):
        return path
    months = {as_period(label, "M").month for label in labels}
    if given not in FREQS or (given == "annual" and not months <= YEARLY_MONTHS):
        raise InputError(
            f"The dates of {quantity!r} do not show which periods they stand for. Write "
            "years, like {'2027': 1.5}, or spans, like {('2026Q3', '2027Q2'): 1.5}."
        )
    return path.set_axis([as_period(label, FREQS[given]) for label in labels])
