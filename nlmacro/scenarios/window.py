"""The periods that a forecast covers, and its exogenous inputs in them."""

import numpy as np
import pandas as pd

from nlmacro.data.sample import Sample, labelled
from nlmacro.errors import InputError, check_choice, list_some
from nlmacro.results.arguments import observed
from nlmacro.simulation.forecasts import Window
from nlmacro.simulation.paths import Observed


def forecast_window(sample: Sample, horizon: int, origin: object, exog: object) -> Window:
    """The rows after the origin, which is the last period that the forecast knows."""
    last = len(sample.data) - 1
    if origin is not None:
        last = sample.timeline.row_within(origin, sample.memory - 1, last, "origin")
    rows = last + 1 + np.arange(horizon)
    return Window(_observed_through(sample, rows, exog), rows)


def _observed_through(sample: Sample, rows: np.ndarray, exog: object) -> Observed:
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
    if len(lacking := names[known.isna().any()]):
        name = lacking[0]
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
    for name in frame.columns:
        check_choice("exogenous regressor", name, names)
    by_step = isinstance(exog, np.ndarray)
    at = rows[0] + np.arange(len(frame)) if by_step else sample.timeline.rows_of(frame.index)
    if not np.isin(at, rows).any():
        span = list_some(sample.timeline.labels(rows))
        raise InputError(f"`exog` has no row for any of the periods to forecast: {span}.")
    return frame.set_axis(sample.timeline.labels(at))[np.isin(at, rows)]
