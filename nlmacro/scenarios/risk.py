"""Tails and events of simulated paths."""

import numbers
from collections.abc import Callable

import numpy as np
import pandas as pd
import xarray as xr

from nlmacro.errors import DataWarning, InputError, SimulationWarning, list_some, warn
from nlmacro.results.tables import quantile_table
from nlmacro.scenarios.look_back import look_back

Event = Callable[[xr.Dataset], xr.DataArray]

FEWEST_TAIL_PATHS = 10
# The observed rows that are added to see whether an event depends on them.
LOOK_BACK = 24


def tail_table(draws: xr.DataArray, level: object) -> pd.DataFrame:
    if not (isinstance(level, numbers.Real) and 0 < (share := float(level)) < 1):
        raise InputError(f"`level` must be a probability between 0 and 1, not {level!r}.")
    quantile = quantile_table(draws, share, ["variable", "time"]).iloc[:, 0]
    ordered = np.sort(draws.transpose("draw", "variable", "time"), axis=0).reshape(len(draws), -1)
    if share > 0.5:
        ordered, share = ordered[::-1], 1 - share
    if (count := share * len(ordered)) < FEWEST_TAIL_PATHS - 1e-9:
        warn(f"The tail holds only {count:.1f} paths. Raise `draws`.", SimulationWarning)
    weights = np.clip(count - np.arange(len(ordered)), 0, 1)
    return pd.DataFrame({"at_risk": quantile, "shortfall": weights @ ordered / count})


def event_probability(
    draws: xr.DataArray, data: pd.DataFrame, event: Event, periods: int, history: int | None
) -> pd.DataFrame | float:
    if not callable(event):
        raise InputError(f"`event` must be a function like lambda y: y['GDP'] < 0, not {event!r}.")
    # A run that ends in the first period began earlier, and so looks back that much further.
    time, past = (
        draws.indexes["time"],
        data.tail(0 if history == 0 else (history or 0) + periods - 1),
    )
    holds = _evaluate(event, draws, past)
    is_one_number = holds.dims == ("draw",) and periods == 1
    if history or (history is None and is_one_number):
        _warn_if_short_sighted(look_back(event, _as_dataset(draws[:2], past)), history or 0)
    if is_one_number:
        return float(holds.mean())
    if holds.dims != ("draw", "time"):
        raise InputError(
            "`event` must return True or False for each draw and period, like y['GDP'] < 0, or "
            "with periods=1 for each draw alone."
        )
    if history is None and _changes_with_history(
        event, holds, draws, data.tail(len(past) + LOOK_BACK)
    ):
        raise InputError(
            "`event` depends on earlier periods. Say how many observed ones it should see, such "
            "as history=4 for a change on a year earlier, or history=0 for none."
        )
    if len(lacking := time.difference(holds.indexes["time"])):
        raise InputError(f"`event` says nothing of {list_some(lacking)}. Does it need `history`?")
    known = holds.reindex(time=past.index.append(time), fill_value=False).to_numpy()
    padded = np.pad(known, ((0, 0), (periods, 0)))[:, -(len(time) + periods - 1) :]
    ends = np.lib.stride_tricks.sliding_window_view(padded, periods, axis=1).all(axis=-1)
    ever = np.logical_or.accumulate(ends, axis=1)
    return pd.DataFrame({"then": ends.mean(axis=0), "by_then": ever.mean(axis=0)}, time)


def _warn_if_short_sighted(needed: int, history: int) -> None:
    if needed > history:
        warn(
            f"`event` looks back {needed} period{'s' * (needed > 1)}, but sees {history} observed "
            f"ones, so what happens at the start of the forecast is missed. Pass history={needed}, "
            "or history=0 if it should see none.",
            DataWarning,
        )


def _as_dataset(draws: xr.DataArray, past: pd.DataFrame) -> xr.Dataset:
    """The paths, after these observed rows."""
    observed = np.broadcast_to(past.to_numpy(), (len(draws), *past.shape))
    labels = {"draw": draws["draw"], "time": past.index.append(draws.indexes["time"])}
    paths = np.concatenate([observed, draws], axis=1)
    series = {name: (tuple(labels), paths[..., at]) for at, name in enumerate(past.columns)}
    return xr.Dataset(series, labels)


def _evaluate(event: Event, draws: xr.DataArray, past: pd.DataFrame) -> xr.DataArray:
    paths = _as_dataset(draws, past)
    try:
        holds = event(paths)
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"`event` failed on an xarray Dataset of {list_some(map(repr, past.columns))}, each "
            f"over (draw, time). Join conditions with & and |. {type(error).__name__}: {error}"
        ) from error
    if not (isinstance(holds, xr.DataArray) and holds.dtype.kind == "b"):
        raise InputError("`event` must return True or False, like y['GDP'] < 0.")
    return holds.transpose("draw", ..., missing_dims="ignore")


def _changes_with_history(
    event: Event, holds: xr.DataArray, draws: xr.DataArray, past: pd.DataFrame
) -> bool:
    try:
        with_more = _evaluate(event, draws, past)
    except InputError:
        return True
    times = holds.indexes["time"].intersection(with_more.indexes["time"])
    return bool((with_more.sel(time=times) != holds.sel(time=times)).any())
