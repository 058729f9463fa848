"""The periods that a forecast covers, and its exogenous inputs in them."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from nlmacro.data.columns import unlisted
from nlmacro.data.exogenous import added_lags, lagged_copies, own_columns
from nlmacro.data.sample import Sample, labelled
from nlmacro.errors import DataWarning, InputError, check_choice, list_some, warn
from nlmacro.results.arguments import observed
from nlmacro.scenarios.conditions import read_path
from nlmacro.scenarios.spans import elsewhere
from nlmacro.simulation.forecasts import Window
from nlmacro.simulation.paths import Observed


def forecast_window(sample: Sample, horizon: int, origin: object, exog: object) -> Window:
    """The rows after the origin, which is the last period that the forecast knows."""
    last = len(sample.data) - 1
    if origin is not None:
        last = sample.timeline.row_within(origin, sample.memory - 1, last, "origin")
    rows = last + 1 + np.arange(horizon)
    ragged = len(sample.ragged) if origin is None else 0
    return Window(_observed_through(sample, rows, exog, ragged), rows, horizon)


def _observed_through(sample: Sample, rows: np.ndarray, exog: object, ragged: int) -> Observed:
    """The data, with exogenous values for all of `rows`: those in `exog`, else the fit's own."""
    if sample.exog.columns.empty:
        if exog is not None:
            raise InputError("`exog` was given, but the model has no exogenous regressors.")
        return observed(sample)
    known = sample.exog.reindex(sample.timeline.labels(np.arange(rows[-1] + 1)))
    if exog is not None:
        for name, path in _paths(sample, exog).items():
            known[name] = _updated(known[name], path, sample, rows, ragged)
        _warn_if_copies_differ(sample, known)
    known.loc[known.index[-1:], list(sample.delayed)] = 0  # no step reads the last one
    for name in own_columns(sample):
        if len(lacking := known.index[known[name].isna()]):
            raise InputError(
                f"Missing future exogenous values: the forecast needs {name!r} in "
                f"{list_some(lacking)}. Pass them as `exog=`."
            )
    for column, of, periods in added_lags(sample):
        known[column] = known[of].shift(periods).fillna(known[column])
    return observed(sample)._replace(exog=sample.inputs(known))


def _paths(sample: Sample, exog: object) -> dict[str, pd.Series | np.ndarray]:
    """By regressor: values by period, by step, or one for all steps."""
    names, exog = own_columns(sample), unlisted(exog, "exog")
    if isinstance(exog, Mapping):
        paths = {str(name): read_path(path, str(name)) for name, path in exog.items()}
    else:
        if isinstance(exog, pd.Series | pd.DataFrame) and isinstance(exog.index, pd.DatetimeIndex):
            dates, frame = exog.index, labelled(exog.reset_index(drop=True), "exog")
            frame = frame.set_axis(dates)
        else:
            frame = labelled(exog, "exog")
        is_dated = isinstance(sample.data.index, pd.PeriodIndex)
        if (
            is_dated
            and isinstance(getattr(exog, "index", None), pd.RangeIndex)
            and 0 in frame.index
        ):
            raise InputError(
                "`exog` has no dates. Give it some, or pass a list or a dict of lists."
            )
        if isinstance(exog, np.ndarray) or (isinstance(exog, pd.Series) and exog.name is None):
            if frame.shape[1] != len(names):
                raise InputError(f"`exog` needs {len(names)} columns, not {frame.shape[1]}.")
            frame = frame.set_axis(names, axis=1)
        by_step = isinstance(exog, np.ndarray)
        paths = {str(name): own.to_numpy() if by_step else own for name, own in frame.items()}
    for name, path in paths.items():
        check_choice("exogenous regressor", name, names)
        if np.isinf(path).any():
            raise InputError(f"The path of {name!r} has an infinite value.")
    return paths


def _updated(
    known: pd.Series, path: pd.Series | np.ndarray, sample: Sample, rows: np.ndarray, ragged: int
) -> pd.Series:
    """One number leaves the `ragged` first steps as they were observed. An array starts in them."""
    values, edge = known.to_numpy(copy=True), rows[:ragged]
    if path.ndim == 0:
        later = np.setdiff1d(rows, edge[np.isfinite(values[edge])])
        at, given = later, np.full(len(later), elsewhere(path, np.nan))
    elif isinstance(path, pd.Series):
        at, given = sample.timeline.rows_of(path.index, "`exog`"), path.to_numpy()
    else:
        at, given = rows[0] + np.arange(len(path)), path
    if not (inside := np.isin(at, rows)).any():
        span = list_some(sample.timeline.labels(rows))
        raise InputError(f"`exog` has no row for any of the periods to forecast: {span}.")
    inside &= np.isfinite(given)
    values[at[inside]] = given[inside]
    changed = edge[np.abs(values[edge] - known.to_numpy()[edge]) > 0]
    if len(changed) and not isinstance(path, pd.Series):
        warn(
            f"`exog` starts in {known.index[rows[0]]}, the first incomplete row of the data, and "
            f"so replaces the observed {known.name!r} in {list_some(known.index[changed])}. To "
            "start later, give `exog` by period, or begin it with NaN.",
            DataWarning,
        )
    return pd.Series(values, known.index)


def _warn_if_copies_differ(sample: Sample, known: pd.DataFrame) -> None:
    for copy, of, periods in lagged_copies(sample):
        if of in known and abs(known[copy].corr(known[of].shift(periods))) < 1 - 1e-8:
            warn(
                f"In the data, {copy!r} is {of!r} at a lag of {periods}, but with this `exog` it "
                f"is not. Drop it, and give the model `exog_lags={periods}` or more.",
                DataWarning,
            )
            return
