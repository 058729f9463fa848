"""The periods in which a shock hits, and the groups over which its responses are averaged."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from nlmacro.data.sample import Sample
from nlmacro.errors import InputError, check_choice


class Groups(NamedTuple):
    rows: list[np.ndarray]
    labels: pd.Index | None
    """Named after the dimension that it becomes. None if there is just the overall average."""


def group_histories(sample: Sample, histories: object, by: object) -> Groups:
    timeline = sample.timeline
    rows = np.intersect1d(timeline.select(histories, sample.periods, "histories"), sample.rows)
    if not len(rows):
        raise InputError("A gap touches every period in `histories`, so the model left them out.")
    if by is None:
        return Groups([rows], None)
    if isinstance(by, Mapping) and by:
        for name, choice in by.items():
            if isinstance(choice, tuple) and len(choice) == 2:
                raise InputError(
                    f"`by[{name!r}]` could mean two periods or the span between them. Write "
                    f"{list(choice)!r} or slice{choice!r}."
                )
        groups = {
            name: np.intersect1d(timeline.select(choice, sample.periods, f"by[{name!r}]"), rows)
            for name, choice in by.items()
        }
        if empty := [name for name, members in groups.items() if not len(members)]:
            raise InputError(f"The group {empty[0]!r} has none of the periods in `histories`.")
        return Groups(
            list(groups.values()), pd.Index(list(groups), name="group", tupleize_cols=False)
        )
    if isinstance(by, pd.DataFrame) and by.shape[1] == 1:
        by = by.iloc[:, 0]
    if isinstance(by, pd.Series):
        labels, name = (
            by.set_axis(timeline.rows_of(by.index, "`by`")).reindex(rows).dropna(),
            "group",
        )
        if labels.empty:
            raise InputError("`by` has no label for any of the periods in `histories`.")
        labels = labels.astype(by.dtype)
    elif isinstance(by, str):
        check_choice("by", name := by, ["history", "year"])
        periods = timeline.labels(rows)
        if by == "history":
            return Groups(list(rows[:, None]), periods.rename(by))
        if not isinstance(periods, pd.PeriodIndex):
            raise InputError("by='year' needs dated data.")
        labels = pd.Series(periods.year, rows)
    else:
        raise InputError(
            "`by` must be 'history', 'year', a Series of labels by period, or a dict of histories "
            f"by name, not {by!r}."
        )
    codes, distinct = pd.factorize(labels, sort=True)
    members = [labels.index.to_numpy()[codes == code] for code in range(len(distinct))]
    return Groups(members, pd.Index(list(distinct), name=name))
