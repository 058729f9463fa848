"""Lags of exogenous series: those that a model adds, and copies that a user has made by hand."""

import dataclasses
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nlmacro.data.sample import FEWEST_ROWS, Sample
from nlmacro.errors import InputError

LONGEST_COPY = 24


class Lag(NamedTuple):
    column: str
    of: str
    periods: int


def with_lags(sample: Sample, count: int, unlagged: Collection[str] = ()) -> Sample:
    """Where they reach further back than the model's own, the sample starts later."""
    if not count:
        return sample
    if not (names := [name for name in sample.exog if name not in unlagged]):
        raise InputError(f"The model has exog_lags={count}, so it needs `exog`.")
    lags = {
        f"{name}.l{lag}": sample.exog[name].shift(lag, fill_value=sample.exog[name].iloc[0])
        for lag in range(1, count + 1)
        for name in names
    }
    if taken := [name for name in lags if name in sample.exog or name in sample.data]:
        raise InputError(f"Duplicate column name {taken[0]!r}: `exog_lags` also gives one.")
    if len(sample.data) < count:
        raise InputError(f"Too few rows: exog_lags={count} needs as many, not {len(sample.data)}.")
    exog, skipped = sample.exog.assign(**lags), max(count - sample.memory, 0)
    data, exog = sample.data.iloc[skipped:], exog.iloc[skipped:]
    quarterly = {
        name: own._replace(values=own.values[skipped:]) for name, own in sample.quarterly.items()
    }
    missing = sample.missing if data.isna().any(axis=None) else None
    changed: dict[str, Any] = {"exog_lags": count, "quarterly": quarterly, "missing": missing}
    return dataclasses.replace(sample, data=data, exog=exog, **changed)


def added_lags(sample: Sample) -> list[Lag]:
    """Those from `with_lags`."""
    lags = range(1, sample.exog_lags + 1)
    possible = (Lag(f"{name}.l{lag}", str(name), lag) for name in sample.exog for lag in lags)
    return [lag for lag in possible if lag.column in sample.exog]


def own_columns(sample: Sample) -> list[str]:
    """The exogenous series that the user gave."""
    return list(sample.exog.columns.drop([lag.column for lag in added_lags(sample)]))


def lagged_copies(sample: Sample) -> list[Lag]:
    """The user's exogenous columns that repeat another series some periods later, in any scale."""
    copies = sample.exog[own_columns(sample)].iloc[: len(sample.data)]
    originals, found = pd.concat([sample.data, copies], axis=1), dict[tuple[str, str], Lag]()
    for lag in range(1, min(LONGEST_COPY, len(copies) - 2 * FEWEST_ROWS) + 1):
        # The copy's first values are left out, since they may have been filled in.
        correlations = _unit(copies.to_numpy()[lag:]).T @ _unit(originals.to_numpy()[:-lag])
        for copy, original in np.argwhere(np.abs(correlations) > 1 - 1e-8):
            pair = str(copies.columns[copy]), str(originals.columns[original])
            found.setdefault(pair, Lag(*pair, lag))
    return [lag for lag in found.values() if lag.column != lag.of]


def _unit(values: np.ndarray) -> np.ndarray:
    centred = values - values.mean(axis=0)
    return centred / np.linalg.norm(centred, axis=0).clip(1e-300)
