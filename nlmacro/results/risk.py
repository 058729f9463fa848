"""Tails, events and densities of simulated paths."""

import numbers
from collections.abc import Callable

import numpy as np
import pandas as pd
import xarray as xr

from nlmacro.errors import InputError, SimulationWarning, warn
from nlmacro.results.tables import quantile_table

Event = Callable[[xr.Dataset], xr.DataArray]

FEWEST_TAIL_PATHS = 10
GRID_POINTS = 256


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
    draws: xr.DataArray, history: pd.DataFrame, event: Event, periods: int
) -> pd.DataFrame | float:
    if not callable(event):
        raise InputError(f"`event` must be a function like lambda y: y['GDP'] < 0, not {event!r}.")
    time, past = draws.indexes["time"], history.tail(periods - 1)
    observed = np.broadcast_to(past.to_numpy(), (len(draws), *past.shape))
    labels = {"draw": draws["draw"], "time": past.index.append(time)}
    paths = np.concatenate([observed, draws], axis=1)
    series = xr.Dataset(
        {name: (tuple(labels), paths[..., at]) for at, name in enumerate(history.columns)}, labels
    )
    holds = event(series)
    dims = set(holds.dims) if isinstance(holds, xr.DataArray) and holds.dtype.kind == "b" else None
    if dims == {"draw"} and periods == 1:
        return float(holds.mean())
    if dims != {"draw", "time"}:
        raise InputError(
            "`event` must return True or False for each draw and period, like y['GDP'] < 0, or "
            "with periods=1 for each draw alone."
        )
    holds = holds.reindex(time=labels["time"], fill_value=False).transpose("draw", "time")
    padded = np.pad(holds, ((0, 0), (periods - 1 - len(past), 0)))
    ends = np.lib.stride_tricks.sliding_window_view(padded, periods, axis=1).all(axis=-1)
    ever = np.logical_or.accumulate(ends, axis=1)
    return pd.DataFrame({"then": ends.mean(axis=0), "by_then": ever.mean(axis=0)}, time)


def density_table(draws: xr.DataArray, bounds: xr.Dataset) -> pd.DataFrame:
    """Of one variable's (draw, time) values. A period whose value is fixed has no column."""
    from scipy.stats import gaussian_kde

    values = draws.to_numpy()
    varies = np.ptp(values, axis=0) > 1e-9 * np.abs(values).max(axis=0)
    if not varies.any():
        return pd.DataFrame()
    low, high = np.quantile(values[:, varies], [0.001, 0.999], axis=0)
    margin = 0.1 * (high.max() - low.min())
    grid = np.linspace(low.min() - margin, high.max() + margin, GRID_POINTS)
    columns = {}
    for at in np.flatnonzero(varies):
        sample, (lower, upper) = (
            values[:, at],
            (float(bounds[side][at]) for side in ("lower", "upper")),
        )
        # Silverman's rule, on the quartiles where fat tails would inflate the standard deviation.
        spread = np.ptp(np.quantile(sample, [0.25, 0.75])) / 1.34 / sample.std(ddof=1) or 1
        kernel = gaussian_kde(sample, 0.9 * min(spread, 1) * len(sample) ** -0.2)
        # What the kernel spills over a bound is mirrored back.
        mirrors = [2 * bound - grid for bound in (lower, upper) if np.isfinite(bound)]
        density = sum(kernel(points) for points in [grid, *mirrors])
        columns[draws.indexes["time"][at]] = density * ((lower <= grid) & (grid <= upper))
    return pd.DataFrame(columns, pd.Index(grid, name="value")).rename_axis(columns="time")
