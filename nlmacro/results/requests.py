"""Checking what a user asks of a fit, and turning it into arrays for the engine."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from nlmacro.data.sample import Sample, labelled
from nlmacro.errors import InputError, check_count, list_some, unknown
from nlmacro.results.tables import as_numbers
from nlmacro.simulation.paths import Observed


def observed(sample: Sample) -> Observed:
    return Observed._make(map(sample.padded, (sample.data.to_numpy(), sample.inputs(sample.exog))))


def draw_count(draws: object) -> int | None:
    return None if draws is None else check_count("draws", draws)


def forecast_rows(sample: Sample, horizon: object, origin: object) -> np.ndarray:
    """The rows after the origin, which is the last period that the forecast knows."""
    last = len(sample.data) - 1
    if origin is not None:
        last = sample.timeline.row_within(origin, sample.memory - 1, last, "origin")
    return last + 1 + np.arange(check_count("horizon", horizon))


def observed_through(sample: Sample, rows: np.ndarray, exog: object) -> Observed:
    """The data, with exogenous values for all of `rows`: those in `exog`, else the fit's own."""
    names = sample.exog.columns
    if names.empty:
        if exog is not None:
            raise InputError("`exog` was given, but the model has no exogenous regressors.")
        return observed(sample)
    known = sample.exog.reindex(sample.timeline.labels(np.arange(rows[-1] + 1)))
    if exog is not None:
        known.update(_future_exog(sample, rows, exog))
    known.loc[known.index[-1:], list(sample.delayed)] = 0  # no step reads the last one
    for name in names[known.isna().any()]:
        raise InputError(
            f"Missing future exogenous values: the forecast needs {name!r} in "
            f"{list_some(known.index[known[name].isna()])}. Pass them as `exog=`."
        )
    return Observed(sample.data.to_numpy(), sample.inputs(known))


def _future_exog(sample: Sample, rows: np.ndarray, exog: object) -> pd.DataFrame:
    names, frame = sample.exog.columns, labelled(exog, "exog")
    unnamed = isinstance(exog, np.ndarray) or (isinstance(exog, pd.Series) and exog.name is None)
    if unnamed:
        if frame.shape[1] != len(names):
            raise InputError(f"`exog` needs {len(names)} columns, not {frame.shape[1]}.")
        frame = frame.set_axis(names, axis=1)
    for name in frame.columns.difference(names):
        raise unknown("exogenous regressor", name, names)
    by_step = isinstance(exog, np.ndarray)
    at = rows[0] + np.arange(len(frame)) if by_step else sample.timeline.rows_of(frame.index)
    if not np.isin(at, rows).any():
        span = list_some(sample.timeline.labels(rows))
        raise InputError(f"`exog` has no row for any of the periods to forecast: {span}.")
    return frame.set_axis(sample.timeline.labels(at))[np.isin(at, rows)]


def names(value: object, argument: str) -> list[str]:
    """One variable's name, or several."""
    if isinstance(value, str):
        return [value]
    if not isinstance(value, Iterable):
        raise InputError(f"`{argument}` must be a list of variables, not {value!r}.")
    return [str(name) for name in value]


def ordered_names(order: object) -> list[str]:
    if isinstance(order, set | frozenset):
        raise InputError("`order` must be a list: a set has no order.")
    return names(order, "order")


def ordering(sample: Sample, order: object) -> np.ndarray:
    """The columns that `order` names, and then the rest."""
    first = [] if order is None else [sample.position(name) for name in ordered_names(order)]
    if len(set(first)) < len(first):
        raise InputError(f"`order` names a variable twice: {order!r}.")
    return np.array(first + [at for at in range(len(sample.variables)) if at not in first])


def shock_sizes(sizes: Sequence[float] | float) -> np.ndarray:
    values = as_numbers(sizes)
    if not np.isfinite(values).all():
        raise InputError(f"`sizes` must be one or more finite numbers, not {sizes!r}.")
    if len(np.unique(values)) < len(values):
        raise InputError(f"`sizes` has the same size twice: {sizes!r}.")
    return values
