"""Cells of the data that are not observed: plain gaps, and the months of a quarterly series."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import splu

from nlmacro.data.periods import frequency_name
from nlmacro.errors import InputError, check_choice, list_some

# A quarter's value from its months, oldest first. Growth is as in Mariano and Murasawa (2003).
WEIGHTS = {
    "growth": np.array([1, 2, 3, 2, 1]) / 3,
    "mean": np.ones(3) / 3,
    "sum": np.ones(3),
    "last": np.ones(1),
}
FEWEST_VALUES = 10
PERSISTENCES = 0.0, 0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 0.98, 0.99, 0.999


class Quarterly(NamedTuple):
    rule: str
    values: np.ndarray
    """By month: NaN except in the last month of a quarter."""


class Unknowns(NamedTuple):
    """The series that agree with what is observed are `known + directions @ anything`."""

    known: np.ndarray
    directions: sparse.csc_array
    """(row, unknown). Each touches at most four neighbouring rows."""


def unknowns(values: np.ndarray, rule: str = "last") -> Unknowns:
    """A quarter's first month is in no other quarter's value, so it makes up for the others."""
    weights, count = WEIGHTS[rule], len(values)
    ends = np.flatnonzero(np.isfinite(values))
    ends, back = ends[ends >= len(weights) - 1], min(len(weights) - 1, 2)
    pivots, own = ends - back, weights[-1 - back]
    known = np.zeros(count)
    known[pivots] = values[ends] / own
    months = ends[:, None] + np.arange(1 - len(weights), 1)
    places = np.repeat(pivots, len(weights)), months.ravel()
    offsets = sparse.csc_array((np.tile(weights / own, len(ends)), places), (count, count))
    free = np.setdiff1d(np.arange(count), pivots)
    return Unknowns(known, (sparse.eye_array(count, format="csc") - offsets)[:, free])


def stand_in(values: np.ndarray, rule: str = "last") -> np.ndarray:
    """A fixed draw from an AR(1) given the observations, for starting values and priors' scales.

    An interpolation would be too smooth, and so make the series' errors look too small.
    """
    (known, directions), count = unknowns(values, rule), len(values)
    if not (free := directions.shape[1]):
        return known
    deviation = known - np.nanmean(values) / WEIGHTS[rule].sum()

    def fitted(persistence: float) -> tuple[float, np.ndarray]:
        first = np.append(np.sqrt(1 - persistence**2), np.ones(count - 1))
        errors = sparse.diags_array([first, np.full(count - 1, -persistence)], offsets=[0, -1])
        design, target = errors @ directions, -(errors @ deviation)
        factor = splu((design.T @ design).tocsc())
        left = target - design @ factor.solve(design.T @ target)
        sd = np.sqrt(left @ left / (count - free)) + 1e-300
        log_volume = np.log(np.abs(factor.U.diagonal())).sum() / 2 - np.log(first[0])
        target += sd * np.random.default_rng(0).standard_normal(count)
        return (count - free) * np.log(sd) + log_volume, factor.solve(design.T @ target)

    drawn = min(map(fitted, PERSISTENCES), key=lambda found: found[0])[1]
    return np.asarray(known + directions @ drawn)


def split_quarterly(
    frame: pd.DataFrame, rules: object
) -> tuple[pd.DataFrame, dict[str, Quarterly]]:
    """The monthly values that are observed, and the quarterly series."""
    if not isinstance(rules, Mapping):
        raise InputError(f"`quarterly` must be a dict like {{'GDPC1': 'growth'}}, not {rules!r}.")
    if (frequency := frequency_name(frame.index)) != "monthly":
        raise InputError(f"`quarterly` is for monthly data, and `y` is {frequency}.")
    monthly, found = frame.copy(), {}
    for name, rule in rules.items():
        check_choice("column in `quarterly`", name := str(name), frame.columns)
        check_choice(f"rule for {name!r} in `quarterly`", rule, WEIGHTS)
        dates = pd.PeriodIndex(frame[name].dropna().index)
        if len(wrong := dates[dates.month % 3 != 0]):
            raise InputError(
                f"The quarterly {name!r} has a value in {list_some(wrong, 4)}. Each belongs in its "
                "quarter's last month, where `series.asfreq('M', how='end')` puts it, and the "
                "other months stay empty."
            )
        found[name] = Quarterly(rule, frame[name].to_numpy())
        if rule != "last":
            monthly[name] = np.nan
    # What `transform` recorded is true of the quarters, not of the months.
    known = frame.attrs.get("transforms", {})
    monthly.attrs = {"transforms": {name: known[name] for name in known if name not in found}}
    return monthly, found


def refuse_empty(frame: pd.DataFrame) -> None:
    for name, count in frame.count().items():
        if count < FEWEST_VALUES:
            what = f"has only {count} values" if count else "is all gaps"
            raise InputError(f"Column {name!r} {what}, and needs {FEWEST_VALUES} values. Drop it.")
        if frame[name].min() == frame[name].max():
            raise InputError(f"Column {name!r} is constant wherever it is observed.")


def ends_complete_run(frame: pd.DataFrame, length: int) -> np.ndarray:
    """Whether each row is the last of so many without a gap."""
    return frame.notna().all(axis=1).astype(float).rolling(length).min().eq(1).to_numpy()
