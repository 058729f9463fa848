"""A forecast's paths and history by calendar year."""

import numpy as np
import pandas as pd
import xarray as xr

from nlmacro.data.periods import PERIODS_PER_YEAR, frequency_name
from nlmacro.data.recipes import is_differenced, is_relative
from nlmacro.data.units import transforms_of
from nlmacro.errors import InputError
from nlmacro.results.tables import finite_draws
from nlmacro.scenarios.levels import Series, levels_if_known

PAST_YEARS = 14


def calendar_years(draws: xr.DataArray, history: pd.DataFrame) -> tuple[xr.DataArray, pd.DataFrame]:
    """See `Forecast.by_year`. A year that a gap touches is left out."""
    if (frequency := frequency_name(history.index)) not in PERIODS_PER_YEAR:
        raise InputError(f"Calendar years need monthly, quarterly or annual data, not {frequency}.")
    per_year, future = PERIODS_PER_YEAR[frequency], pd.PeriodIndex(draws.indexes["time"])
    history = history.tail(PAST_YEARS * per_year)
    time = pd.PeriodIndex(history.index.append(future))
    years = time if per_year == 1 else time.asfreq("M", "END").asfreq("Y")
    found = {name: _yearly(draws.sel(variable=name), history, years, per_year) for name in history}
    values, index = np.stack([own for own, _ in found.values()], axis=-1), years.unique()
    is_past = index < years[len(history)]
    is_known = ~is_past & np.isfinite(values).any(axis=0).all(axis=1)
    if not is_known.any():
        raise InputError(
            f"The forecast from {future[0]} to {future[-1]} completes no calendar year. Raise "
            "`horizon`."
        )
    kept = finite_draws(values[:, is_known], "paths", cause="their levels overflow")
    observed = pd.DataFrame(values[0, is_past], index[is_past], history.columns)
    observed.attrs["transforms"] = {name: unit for name, (_, unit) in found.items() if unit}
    labels = {"draw": draws["draw"][kept], "time": index[is_known], "variable": list(found)}
    return xr.DataArray(values[kept][:, is_known], labels), observed


def _yearly(
    paths: xr.DataArray, history: pd.DataFrame, years: pd.PeriodIndex, per_year: int
) -> tuple[np.ndarray, str]:
    """(draw, year), and their unit."""
    name = str(paths["variable"].item())
    transform = transforms_of(history).get(name, "")
    # A level cannot be carried across a gap.
    since = history.iloc[np.flatnonzero(history[name].isna()).max(initial=-1) + 1 :]
    own, levels = Series(history[name].to_numpy(), paths.to_numpy(), transform), None
    if len(since) and (is_relative(transform) or is_differenced(transform)):
        levels = levels_if_known(own._replace(past=since[name].to_numpy()), since, name)
    past = np.append(np.full(len(history), np.nan), (levels or own).past)[-len(history) :]
    whole = np.hstack([np.tile(past, (len(paths), 1)), (levels or own).paths])
    means = pd.DataFrame(whole.T).groupby(years).sum(min_count=per_year) / per_year
    if levels is None:
        return means.to_numpy().T, transform
    if is_relative(transform):
        return 100 * (means / means.shift() - 1).to_numpy().T, "annual growth"
    return means.diff().to_numpy().T, "annual change"
